"""requests, exec and import."""

import json
from datetime import date
from decimal import Decimal

import pytest

from tests.support.cli import sidecar, track_booking, write_app

pytestmark = pytest.mark.installed

SHOP = """
    from typing import Annotated

    class Booking(sc.Model):
        id: int
        guest: str
        cost: Decimal | None
        note: str | None

    class CreateBooking(sc.Create[Booking]):
        name: Annotated[str, sc.Column("guest")]
        cost: Decimal | None = None
        extra: JsonValue = None

        @field_validator("name")
        @classmethod
        def shout(cls, name):
            return name.upper()

    class Strictly(sc.Patch[Booking], roles=["manager"]):
        model_config = ConfigDict(strict=True)
        id: int
        cost: Decimal
        day: Annotated[date, sc.Column("note")]

    app = sc.App(requests=[CreateBooking, Strictly])

    @app.request_filter
    def faulty(ctx):
        if getattr(ctx.request, "name", None) == "PROBE":
            ctx.items["tenant"]
"""


@pytest.fixture(autouse=True)
def booking(db, dsn, monkeypatch):
    track_booking(db, dsn, monkeypatch)


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.setenv("SIDECAR_APP", write_app(tmp_path, monkeypatch, SHOP))


@pytest.fixture
def load(tmp_path):
    def load(content, *options, table="booking", status=0):
        path = tmp_path / "rows"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sidecar("import", table, path, *options, status=status)

    return load


def rows(db, columns="id, guest", table="booking"):
    return db.execute(f"SELECT {columns} FROM {table} ORDER BY id").fetchall()


def requests_recorded(db):
    return db.execute("SELECT count(*) FROM sidecar.crud_event WHERE request_type IS NOT NULL").fetchone()[0]


def test_requests_lists_the_generated_types():
    listed = {kind["name"]: kind for kind in sidecar("requests", "--format", "json").json}
    assert set(listed) == {
        f"{verb}Booking" for verb in ("Create", "Update", "Patch", "Delete", "Save", "Query")
    }
    assert listed["PatchBooking"]["fields"][0] == {"name": "id", "type": "integer", "required": True}
    assert "PatchBooking   id [guest] [cost] [note] [extra]\n" in sidecar("requests").out


def test_requests_lists_only_the_declared_types_of_a_model(shop):
    assert [kind["name"] for kind in sidecar("requests", "--format", "json").json] == [
        "CreateBooking",
        "Strictly",
    ]
    assert "  name   str  (required)\n  cost   Decimal | None\n" in sidecar("requests", "CreateBooking").out


def test_exec_keeps_every_digit(db):
    digits = "12345678901234567890.12345678901234567890"
    done = sidecar("exec", "CreateBooking", f'{{"guest": "Ada", "cost": {digits}, "extra": [{digits}]}}')
    assert rows(db, "cost::text, extra::text") == [(digits, f"[{digits}]")]
    number = Decimal(digits)
    row = {"id": 1, "guest": "Ada", "cost": number, "note": None, "extra": [number]}
    assert json.loads(done.out, parse_float=Decimal) == {"id": 1, "count": 1, "row": row}


def test_exec_records_the_caller_and_honours_an_idempotency_key(db):
    options = ["--user", "7", "--user-name", "desk", "--meta", '{"ticket": 5}', "--idempotency-key", "k"]
    for encoding in ("utf-8-sig", "utf-16"):
        body = '{"guest": "Zoë"}'.encode(encoding)
        assert sidecar("exec", "CreateBooking", "-", *options, stdin=body).json["id"] == 1
    assert rows(db) == [(1, "Zoë")]
    recorded = rows(db, "user_auth_id, user_auth_name, meta", "sidecar.crud_event")
    assert recorded == [("7", "desk", {"ticket": 5})]


def test_exec_queries(db):
    db.execute("INSERT INTO booking (guest, cost) SELECT 'g' || n, n FROM generate_series(1, 9) n")
    query = ["exec", "QueryBooking", '{"cost__gt": 2.5}', "--order-by", "-cost", "--fields", "id,guest"]
    page = sidecar(*query, "--skip", "1", "--take", "2", "--total", "--aggregate", "sum(cost)").json
    assert page["rows"] == [{"id": 8, "guest": "g8"}, {"id": 7, "guest": "g7"}]
    assert (page["total"], list(page["aggregates"].values())) == (7, [42])
    assert sidecar(*query, "--take", "2", "--format", "csv").out == "id,guest\n9,g9\n8,g8\n"
    assert sidecar(*query, "--take", "1", "--format", "table").out == "id  guest\n9   g9\n"
    assert sidecar(*query, "--take", "0", "--total").json == {"rows": [], "total": 7}


def test_a_declared_type_validates_as_from_json(shop, db):
    sidecar("exec", "CreateBooking", '{"name": "ada", "cost": 0.100000000000000000001, "extra": {"a": 1.5}}')
    assert rows(db, "guest, cost::text, extra") == [("ADA", "0.100000000000000000001", {"a": 1.5})]
    body, manager = '{"id": 1, "cost": 5, "day": "2025-03-01"}', ["--user", "1", "--role", "manager"]
    assert "manager" in sidecar("exec", "Strictly", body, "--user", "7", status=2).err
    assert "Strictly: id: " in sidecar("exec", "Strictly", body.replace("1,", '"1",'), *manager, status=2).err
    sidecar("exec", "Strictly", body, *manager)
    assert rows(db, "cost, note") == [(5, "2025-03-01")]


def test_exec_prints_no_secret(db, tmp_path, monkeypatch):
    source = """
        class Booking(sc.Model):
            id: int
            note: SecretStr

        class Book(sc.Create[Booking]):
            guest: str
            note: SecretStr = Field(max_length=7)

        app = sc.App(requests=[Book])
    """
    monkeypatch.setenv("SIDECAR_APP", write_app(tmp_path, monkeypatch, source))
    sidecar("install")
    assert sidecar("exec", "Book", '{"guest": "Ada", "note": "hunter2"}').json["row"]["note"] == "[masked]"
    assert "hunter2" not in sidecar("exec", "Book", '{"guest": "Ada", "note": "hunter22"}', status=2).err
    assert rows(db, "note") == [("hunter2",)]


def test_exec_mistakes_name_their_cause_and_leave_nothing(db):
    for arguments, complaint in [
        (["CreateBoking", "{}"], "no request type CreateBoking"),
        (["CreateBooking", "{guest: 'Ada'}"], "line 1, column 2"),
        (["CreateBooking", "[]"], "must be a JSON object"),
        (["CreateBooking", '{"guest": "a", "guest": "b"}'], "'guest' twice"),
        (["CreateBooking", '{"guest": "a", "cost": NaN}'], "NaN"),
        (["CreateBooking", '{"guest": "a", "cost": 1e99999999999999999999}'], "exponent"),
        (["CreateBooking", '{"gest": "a"}'], "gest: no such field"),
        (["CreateBooking", '{"guest": "a\\u0000"}'], "guest"),
        (["CreateBooking", '{"guest": "a", "cost": -1}'], "booking_cost_check"),
        (["CreateBooking", '{"guest": "a", "extra": ' + "[" * 101 + "]" * 101 + "}"], "nested"),
        (["CreateBooking", "[" * 200_000], "nested"),
        (["CreateBooking", '{"guest": "a"}', "--skip", "0"], "--skip is for a query"),
        (["CreateBooking", '{"guest": "a"}', "--role", "x"], "need --user"),
        (["CreateBooking", '{"guest": "a"}', "--meta", "5"], "--meta must be"),
        (["PatchBooking", '{"id": 99, "guest": "a"}'], "no booking with id 99"),
        (["DeleteBooking"], "DeleteBooking"),
    ]:
        done = sidecar("exec", *arguments, status=2)
        assert complaint in done.err
        assert done.out == ""
    assert "limit" in sidecar("exec", "CreateBooking", "-", stdin=b" " * (8 * 2**20 + 1), status=2).err
    assert (rows(db), requests_recorded(db)) == ([], 0)


def test_import_makes_a_request_of_each_row_and_moves_the_sequence(db, load):
    done = load('ID;Guest;Cost;Extra\n5;Ada;1.234,50;"{""a"": 1.10}"\n9;Grace;;"""text"""\n', "--user", "7")
    assert "Imported 2 rows" in done.err
    assert rows(db, "id, cost::text, extra::text") == [(5, "1234.50", '{"a": 1.10}'), (9, None, '"text"')]
    assert rows(db, "request_type, user_auth_id", "sidecar.crud_event") == [("CreateBooking", "7")] * 2
    assert sidecar("exec", "CreateBooking", '{"guest": "Alan"}').json["id"] == 10
    sidecar("verify", "--replay")


def test_import_passes_on_its_options(db, load):
    db.execute("CREATE TABLE stay (id serial PRIMARY KEY, guest text, day date, cost numeric)")
    sidecar("track", "stay")
    content = "id,guest\nguest~day~cost~junk\nZoë~01/02/2024~1,234~x\n".encode("cp1252")
    options = "--format csv --encoding cp1252 --delimiter ~ --decimal comma --date-order dmy --header-line 2"
    load(content, *options.split(), "--skip-column", "junk", table="stay")
    assert rows(db, "guest, day, cost", "stay") == [("Zoë", date(2024, 2, 1), Decimal("1.234"))]


def test_import_save_updates_and_inserts(db, load):
    load('[{"id": 1, "guest": "Ada", "note": "kept"}]')
    load('{"id": 1, "guest": "Ada L"}\n{"id": 2, "guest": "Grace"}\n', "--save")
    assert rows(db, "id, guest, note") == [(1, "Ada L", "kept"), (2, "Grace", None)]


@pytest.mark.parametrize("place", [0, 499, 500, 1199])
@pytest.mark.parametrize(("bad", "complaint"), [("-1", "booking_cost_check"), ("n/a", "'n/a'")])
def test_a_failed_import_names_the_line_and_leaves_nothing(db, load, place, bad, complaint):
    lines = [f'"two\nlines",{bad if number == place else 1}' for number in range(1200)]
    said = load("\n".join(["guest,cost", *lines]), status=2).err
    assert said.startswith((f"Error: line {2 + 2 * place}:", f"Error: line {2 + 2 * place},"))
    assert complaint in said
    assert "index" not in said
    assert (rows(db), requests_recorded(db)) == ([], 0)


def test_import_never_quotes_a_masked_value(load):
    sidecar("track", "booking", "--mask", "cost", "--mask", "extra")
    for content in ("guest,cost\nAda,hunter2\n", "guest,extra\nAda,hunter2\n"):
        said = load(content, status=2).err
        assert "line 2" in said
        assert "hunter2" not in said


def test_import_explains_a_generated_column(db, load):
    db.execute("CREATE TABLE room (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text)")
    sidecar("track", "room")
    assert "--save to keep the file's keys" in load("id,name\n7,Blue\n", table="room", status=2).err
    load("id,name\n7,Blue\n", "--save", table="room")
    load("id,name\n7,Red\n", "--skip-column", "id", table="room")
    assert rows(db, "*", "room") == [(7, "Blue"), (8, "Red")]


def test_import_goes_through_the_apps_type(shop, db, load):
    load('Name,cost,extra\nada,1.50,"{""a"": [1.5]}"\n')
    assert rows(db, "guest, cost::text, extra") == [("ADA", "1.50", {"a": [1.5]})]
    assert "line 3: CreateBooking: name: " in load("name,cost\nalan,1\n,2\n", status=2).err
    assert "has no field note, only name, cost" in load("name,note\nalan,x\n", status=2).err
    assert "line 3: KeyError" in load("name\nalan\nprobe\ngrace\n", status=2).err
    assert "no Save type" in load("name\nalan\n", "--save", status=2).err
    load("id,cost,day\n1,2,2025-03-01\n", "--type", "Strictly", "--user", "1", "--role", "manager")
    assert rows(db, "guest, cost, note") == [("ADA", 2, "2025-03-01")]
    sidecar("verify", "--replay")


def test_a_declared_field_gets_the_value_that_a_cell_spells(db, load, tmp_path, monkeypatch):
    db.execute("CREATE TABLE scan (id serial PRIMARY KEY, data bytea, tags text[], sizes int[])")
    source = """
        class Scan(sc.Model):
            id: int

        class AddScan(sc.Create[Scan]):
            data: bytes
            tags: list[str | None]
            sizes: list[int]

        class AddBlankScan(sc.Create[Scan]):
            pass

        app = sc.App(requests=[AddScan, AddBlankScan])
    """
    monkeypatch.setenv("SIDECAR_APP", write_app(tmp_path, monkeypatch, source))
    sidecar("install")
    content = 'data,tags,sizes\n\\x00ff,"{é,""b,c"",NULL}","{1,2}"\n'
    assert "--type AddScan or --type AddBlankScan" in load(content, table="scan", status=2).err
    load(content, "--type", "AddScan", table="scan")
    assert rows(db, "data, tags, sizes", "scan") == [(b"\x00\xff", ["é", "b,c", None], [1, 2])]


def test_import_mistakes(load, tmp_path):
    assert "missing.csv" in sidecar("import", "booking", tmp_path / "missing.csv", status=2).err
    assert "no table boking" in load("guest\nAda\n", table="boking", status=2).err
    assert "does not write" in load("guest\nAda\n", "--type", "QueryBooking", status=2).err
    assert "Imported 0 rows" in load("guest,cost\n").err
