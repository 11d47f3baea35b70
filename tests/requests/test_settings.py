"""A row comes back the same whatever the connection's IntervalStyle and DateStyle."""

import random
from datetime import UTC, date, datetime, timedelta

import psycopg
import pytest

import sidecar as sc

TABLE = "CREATE TABLE stay (id serial PRIMARY KEY, span interval, spans interval[], at timestamptz, day date)"
STYLES = ["postgres", "iso_8601", "sql_standard", "postgres_verbose"]


class Stay(sc.Model):
    id: int
    span: timedelta | None
    spans: list[timedelta] | None
    at: datetime | None
    day: date | None


class CreateStay(sc.Create[Stay]):
    span: timedelta | str | None = None
    spans: list[timedelta] | None = None
    at: datetime | None = None
    day: date | None = None


class FindStay(sc.Query[Stay]):
    id: int


def configured(dsn, **settings):
    return psycopg.conninfo.make_conninfo(dsn, options=" ".join(f"-c{k}={v}" for k, v in settings.items()))


def intervals():
    chance = random.Random(1)
    sizes = {"years": 3, "mons": 11, "days": 400, "hours": 30, "mins": 59, "microseconds": 59_000_000}
    yield "0 days"
    for _ in range(120):
        units = chance.sample(list(sizes), chance.randint(1, 6))
        sign = chance.choice(["+", "-", "+-"])
        yield " ".join(f"{chance.choice(sign)}{chance.randint(1, sizes[unit])} {unit}" for unit in units)


def length_of(db, interval):
    """From the server's fields, so that it does not rest on the loader under test."""
    fields = ["year", "month", "day", "hour", "minute", "microseconds"]
    query = "SELECT date_part(field, %s::interval) FROM unnest(%s::text[]) field"
    years, months, days, hours, minutes, micros = (n for (n,) in db.execute(query, [interval, fields]))
    return timedelta(365 * years + 30 * months + days, hours=hours, minutes=minutes, microseconds=micros)


@pytest.mark.parametrize("own_connection", [False, True])
@pytest.mark.parametrize("style", STYLES)
def test_an_interval_comes_back_in_every_style(make_app, db, dsn, style, own_connection):
    styled = configured(dsn, IntervalStyle=style)
    app = make_app(TABLE, CreateStay, FindStay, dsn=styled)
    with psycopg.connect(styled, autocommit=True) as theirs:
        conn = theirs if own_connection else None
        for text in intervals():
            expected = length_of(db, text)
            made = app.execute(CreateStay(span=text, spans=[expected, -expected]), conn=conn)
            assert (made.row.span, made.row.spans) == (expected, [expected, -expected]), text
        assert app.query(FindStay(id=made.id), conn=conn).rows == [made.row]


@pytest.mark.parametrize("style", STYLES)
def test_a_handler_may_change_the_interval_style(make_app, style):
    class Restyle(sc.Create[Stay]):
        pass

    app, span = make_app(TABLE, CreateStay), timedelta(days=-1, hours=-2)

    @app.handler(Restyle)
    def restyle(request, ctx):
        ctx.execute(CreateStay(span=span))
        ctx.connection.execute(f"SET LOCAL IntervalStyle = {style}")
        return ctx.execute(CreateStay(span=span))

    assert app.execute(Restyle()).row.span == span


@pytest.mark.parametrize("style", ["SQL,DMY", "SQL,MDY", "German", "Postgres,DMY", "Postgres,MDY"])
def test_a_time_comes_back_in_every_style_on_the_callers_connection(make_app, dsn, style):
    app = make_app(TABLE, CreateStay)
    twice_half_past_two = [datetime(2025, 10, 26, hour, 30, tzinfo=UTC) for hour in (0, 1)]
    with psycopg.connect(configured(dsn, DateStyle=style, TimeZone="Europe/Berlin")) as conn:
        for at in (datetime(2025, 3, 4, 5, 6, 7, 890, UTC), *twice_half_past_two):
            row = app.execute(CreateStay(at=at, day=at.date()), conn=conn).row
            assert (row.at.astimezone(UTC), row.day) == (at, at.date())
