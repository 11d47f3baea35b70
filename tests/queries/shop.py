"""The tables and query types that the tests of queries share."""

from datetime import date
from decimal import Decimal
from enum import Enum
from typing import Annotated

from hypothesis import strategies as st
from pydantic import Field, SecretStr, create_model, field_validator

import sidecar as sc

TABLES = r"""
CREATE TYPE size AS ENUM ('small', 'large');
CREATE TYPE pair AS (a int, b int);
CREATE TABLE item (id serial PRIMARY KEY, name text, cost numeric, stock smallint, size size, due date,
                   code char(6), pin text, margin int, take int);
INSERT INTO item (name, cost, stock, size, due, code, pin, margin, take)
SELECT (ARRAY['Ann', 'anna', 'BOB', '50%', '50x', 'a_b', 'axb', 'a\b', '', NULL, 'it''s'])[1 + n * 7 % 11],
       nullif(n * 13 % 9, 8) * 1.25, nullif(n % 5, 4), (ARRAY['small', 'large', NULL])[1 + n % 3]::size,
       date '2024-01-01' + n % 7, 'c' || n % 4, 'pin' || n, n, n % 2
FROM generate_series(1, 130) n;
UPDATE item SET margin = margin WHERE id % 3 = 0;  -- So that the order on disk is not the key's.
CREATE TABLE odd (id int PRIMARY KEY, doc json, tags text[], at point, pair pair, span interval, flag bool,
                  "Mixed, ""case" text, a int, a__in int, sizes size[] DEFAULT '{large}');
INSERT INTO odd VALUES
    (1, '{"n": 0.10000000000000000001}', '{a,b}', '(1,2)', '(,)', '1 mon', true, 'x', 1, 2),
    (2, '{ "n":0.10000000000000000001 }', '{b}', '(1,2)', '(1,2)', '2 mon', false, 'y', 2, 1),
    (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
"""


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


class Item(sc.Model):
    id: int
    name: str | None
    cost: Decimal | None
    stock: int | None
    size: Size | None
    due: date | None
    label: Annotated[str, sc.Column("code")]
    pin: SecretStr
    take: int = Field(exclude=True)


PLAIN = {"eq": "=", "gt": ">", "gte": ">=", "lt": "<", "lte": "<=", "ne": "IS DISTINCT FROM"}
VALUES = {
    "name": st.sampled_from(
        ["Ann", "ann", "50%", "a_b", "a\\b", "", "it's", "%", "_", "\\", "A", "b", "NULL"]
    ),
    "cost": st.sampled_from([Decimal(text) for text in ("0", "1.25", "2.5", "5.001", "100")]),
    "stock": st.sampled_from([-1, 0, 1, 3, 100_000]),
    "size": st.sampled_from(["small", "large"]),
    "due": st.dates(date(2023, 12, 31), date(2024, 1, 8)),
}
TEXT = {
    "contains": "strpos(lower(name), lower(%s)) > 0",
    "startswith": "starts_with(lower(name), lower(%s))",
    "endswith": "starts_with(reverse(lower(name)), reverse(lower(%s)))",
}


def field_name(column, suffix):
    return column if suffix == "eq" else f"{column}__{suffix}"


NAMES = [field_name(c, s) for c in VALUES for s in (*PLAIN, "in", "between", "isnull")]
NAMES += [f"name__{suffix}" for suffix in (*TEXT, "like")]
EITHER = {name for name in NAMES if name.startswith(("size", "due"))}
FindItems = create_model(
    "FindItems",
    __base__=sc.Query[Item],
    **{name: (Annotated[object, sc.Or()] if name in EITHER else object, None) for name in NAMES},
)


class Search(sc.Query[Item]):
    label__endswith: str | None = None
    called: Annotated[str | None, sc.Column("name")] = None
    text__contains: Annotated[str | None, sc.Column("name")] = None
    margin__lt: int | None = None
    pin: SecretStr | None = None
    take: int | None = None
    worth: Annotated[int | None, sc.Where("cost * stock >= $1 -- at least")] = None
    about: Annotated[str | None, sc.Where("name = $1 OR code = $1 OR name = ')$1;'")] = None
    dear: Annotated[bool | None, sc.Where("cost > 5")] = None
    reason: Annotated[str | None, sc.Unwritten()] = None


class Defaults(sc.Query[Item]):
    stock__gte: int | None = 3
    name: Annotated[str | None, sc.Default(lambda ctx: ctx.user.name)] = None


class ShoutedItem(sc.Model, table="item"):
    id: int
    name: str | None

    @field_validator("name")
    @classmethod
    def shout(cls, name, info):
        return f"{name}!{info.data['id']}"


class FindShouted(sc.Query[ShoutedItem]):
    pass


def ids(app, query, **options):
    return [row.id for row in app.query(query, **{"take": 200, **options}).rows]
