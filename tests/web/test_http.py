"""The FastAPI router, called in process."""

import asyncio
import json
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Annotated, Any

import httpx
import pytest
from fastapi import Depends, FastAPI, Header, HTTPException, Request
from fastapi.security import APIKeyQuery
from psycopg.conninfo import make_conninfo
from pydantic import ConfigDict, Field, JsonValue, SecretStr, field_serializer, field_validator

import sidecar as sc
from sidecar.web import router

TABLES = """
CREATE TABLE sale (id serial PRIMARY KEY, tenant text, label text UNIQUE, total numeric, doc jsonb, day date,
                   pin text, card text);
CREATE TABLE note (id serial PRIMARY KEY, n numeric, doc jsonb, raw bytea);
CREATE TABLE other (id serial PRIMARY KEY);
"""
DIGITS = "12345678901234567890.1234567890123456789000"


class Sale(sc.Model, scope={"tenant": lambda ctx: ctx.items.get("tenant")}):
    id: int
    label: str | None
    total: Decimal | None
    day: date | None
    pin: SecretStr | None
    card: str | None

    @field_serializer("card")
    def last_digits(self, card) -> str | None:
        return card and card[-2:]


class CreateSale(sc.Create[Sale]):
    """Records a sale."""

    label: str | None = None
    total: Decimal | None = None
    doc: Any = None
    pin: SecretStr | None = None
    card: str | None = None

    @field_validator("label")
    @classmethod
    def exclaim(cls, label):
        return f"{label}!"

    @field_validator("pin", mode="before")
    @classmethod
    def only_digits(cls, pin):
        if not str(pin).isdigit():
            raise ValueError(f"{pin!r} is not a number")
        return pin


class StrictSale(sc.Create[Sale]):
    model_config = ConfigDict(strict=True)
    day: date
    total: int = 0
    doc: JsonValue = None


class PatchSale(sc.Patch[Sale], roles=["clerk"]):
    id: int
    label: str | None = Field(None, max_length=5)


class Rename(sc.Patch[Sale]):
    id: int
    label: str


class FindSales(sc.Query[Sale]):
    label: str | None = None
    total: Decimal | None = None
    id__in: list[int] | None = None


class FindByPin(sc.Query[Sale]):
    pin: SecretStr


def current_user(x_user: Annotated[str | None, Header()] = None):
    if x_user == "banned":
        raise HTTPException(401, "Banned.")
    return x_user and sc.User(x_user, roles=[x_user])


def tenant(x_tenant: Annotated[str, Header()] = "a"):
    return {"tenant": x_tenant}


@pytest.fixture
def app(dsn, db):
    db.execute(TABLES)
    types = [CreateSale, StrictSale, PatchSale, FindSales, FindByPin]
    with sc.App(dsn, requests=types, max_body_size=20_000, max_take=50) as app:
        app.handler(Rename)(lambda request, ctx: ctx.execute(PatchSale(id=request.id, label=request.label)))
        app.install()
        app.track("note")
        app.track("other")
        yield app


class Client:
    def __init__(self, app, *, dependencies=(), peer="192.0.2.1", **options):
        self.api = FastAPI()
        options = {"user": current_user, "items": tenant, **options}
        self.api.include_router(router(app, **options), prefix="/api", dependencies=dependencies)
        self.transport = httpx.ASGITransport(self.api, client=(peer, 1))

    def send(self, method, path, **options):
        async def call():
            async with httpx.AsyncClient(transport=self.transport, base_url="http://test/api") as client:
                return await client.request(method, path, **options)

        return asyncio.run(call())

    def get(self, path, **headers):
        return self.send("GET", path, headers=_headers(headers))

    def post(self, path, body, **headers):
        content = json.dumps(body) if isinstance(body, dict) else body
        return self.send(
            "POST", path, content=content, headers=_headers({"content_type": "application/json"} | headers)
        )


def _headers(named):
    return {name.replace("_", "-"): value for name, value in named.items()}


@pytest.fixture
def client(app):
    return Client(app, generated=["CreateNote", "QueryNote"], admin_role="admin")


def exact(response):
    assert response.status_code == 200, response.text
    return json.loads(response.text, parse_float=Decimal)


def test_a_write_records_the_callers_own_input_user_and_address(client, app, db):
    made = exact(client.post("/CreateSale", {"label": "a", "pin": "4711"}, x_user="7", x_tenant="t"))
    assert (made["id"], made["count"], made["row"]["label"], made["row"]["pin"]) == (1, 1, "a!", "**********")
    recorded = (
        "SELECT request_body, user_auth_id, remote_ip FROM sidecar.crud_event WHERE event_type = 'Create'"
    )
    assert db.execute(recorded).fetchall() == [({"label": "a", "pin": "[masked]"}, "7", "192.0.2.1")]
    assert db.execute("SELECT tenant FROM sale").fetchall() == [("t",)]
    assert app.verify(replay=True).ok


def test_numbers_keep_every_digit_in_and_out(client, app, db):
    sale = exact(client.post("/CreateSale", f'{{"total": {DIGITS}, "doc": [{DIGITS}]}}'))
    note = exact(client.post("/CreateNote", f'{{"n": {DIGITS}, "doc": [{DIGITS}], "raw": "\\\\xff"}}'))
    stored = "SELECT total::text, doc::text FROM sale UNION ALL SELECT n::text, doc::text FROM note"
    assert db.execute(stored).fetchall() == [(DIGITS, f"[{DIGITS}]")] * 2
    assert sale["row"]["total"] == DIGITS
    assert note["row"] == {"id": 1, "n": Decimal(DIGITS), "doc": [Decimal(DIGITS)], "raw": "\\xff"}
    assert exact(client.get(f"/QueryNote?n={DIGITS}&doc=[{DIGITS}]"))["rows"] == [note["row"]]
    assert exact(client.post("/FindSales?aggregates=sum(total)", f'{{"total": {DIGITS}}}'))["aggregates"] == {
        "sum(total)": DIGITS
    }
    assert app.verify(replay=True).ok


def test_a_strict_type_takes_jsons_spellings_and_no_others(client, db):
    exact(client.post("/StrictSale", {"day": "2024-01-02", "doc": {"x": 0.5}}))
    assert db.execute("SELECT day, doc FROM sale").fetchall() == [(date(2024, 1, 2), {"x": 0.5})]
    assert client.post("/StrictSale", {"day": "2024-01-02", "total": "1"}).status_code == 422


def test_each_error_has_its_status(client):
    client.post("/CreateSale", {"label": "a"})
    cases = [
        (401, client.post("/PatchSale", {"id": 1})),
        (401, client.post("/CreateSale", {}, x_user="banned")),
        (403, client.post("/PatchSale", {"id": 1}, x_user="guest")),
        (404, client.post("/PatchSale", {"id": 1}, x_user="clerk", x_tenant="b")),
        (409, client.post("/CreateSale", {"label": "a"})),
        (413, client.post("/CreateSale", {"label": "a" * 20_000})),
        (413, client.post("/CreateSale", '{"doc": ' + "[" * 200 + "]" * 200 + "}")),
        (413, client.post("/CreateSale", '{"doc": ' + "[" * 9000 + "]" * 9000 + "}")),
        (422, client.post("/PatchSale", {"id": 10**12}, x_user="clerk")),
        (422, client.post("/Rename", {"id": 1, "label": "too long"}, x_user="clerk")),
        (422, client.post("/CreateSale", {}, content_type="text/plain")),
        (422, client.post("/CreateSale", {}, idempotency_key="k" * 256)),
    ]
    assert [(r.status_code, bool(r.json()["detail"])) for _, r in cases] == [(s, True) for s, _ in cases]


def test_bad_bodies_are_refused_and_write_nothing(client, db):
    bodies = [
        *("", "{", "[]", "null", b'{"label": "\xff"}', '{"label": "a", "label": "b"}', '{"lable": "a"}'),
        *(
            '{"total": NaN}',
            '{"total": 1e999999999}',
            '{"total": 1e99999999999999999999}',
            '{"total": "1e999999"}',
        ),
        *('{"doc": ' + "9" * 5000 + "}", r'{"card": "\u0000"}', r'{"doc": "\ud800"}', r'{"\ud800": 1}'),
    ]
    assert [client.post("/CreateSale", body).status_code for body in bodies] == [422] * len(bodies)
    assert db.execute("SELECT count(*) FROM sale").fetchone() == (0,)


@pytest.mark.parametrize(("headers", "most_read"), [({}, 21), ({"content_length": "1000000"}, 0)])
def test_a_large_body_is_refused_before_it_is_read(client, headers, most_read):
    read = []

    async def chunks():
        for _ in range(1000):
            read.append(1)
            yield b" " * 1000

    assert client.post("/CreateSale", chunks(), **headers).status_code == 413
    assert len(read) == most_read


def test_a_refusal_never_quotes_a_secret(client):
    bodies = [{"pin": "hunter2"}, {"pin": ["hunter2"]}, {"pin": "1", "pni": "hunter2"}, '{"pin": "hunter2",}']
    for body in bodies:
        response = client.post("/CreateSale", body)
        assert (response.status_code, "hunter2" in response.text) == (422, False)
    assert client.post("/CreateSale", bodies[0]).json()["errors"] == [
        {"loc": ["pin"], "msg": "Value error, '[masked]' is not a number", "type": "value_error"}
    ]
    assert client.get("/FindByPin?pin=1").status_code == 405


def test_an_idempotency_key_makes_a_retry_safe(client, db):
    def send(total, **headers):  # No unique column is set, so a 409 can only be the key's.
        return client.post("/CreateSale", {"total": total}, idempotency_key="k", **headers)

    assert exact(send(1)) == exact(send(1))
    for refused in (send(2), send(1, x_user="another")):
        assert (refused.status_code, "idempotency key" in refused.text) == (409, True)
    assert exact(send(1, x_tenant="b"))["id"] == 2
    assert db.execute("SELECT tenant FROM sale ORDER BY id").fetchall() == [("a",), ("b",)]


def test_queries_by_url_and_by_body(client, db):
    db.execute(
        "INSERT INTO sale (tenant, label, total, card) "
        "VALUES ('a', 'x', 5, '1234'), ('a', NULL, 5, NULL), ('a', 'z', 7, NULL), ('b', 'w', 5, NULL)"
    )

    def ids(response):
        return [row["id"] for row in exact(response)["rows"]]

    assert ids(client.get("/FindSales")) == [1, 2, 3]
    assert ids(client.get("/FindSales", x_tenant="b")) == [4]
    assert ids(client.get("/FindSales?id__in=1&id__in=3&order_by=-id")) == [3, 1]
    assert ids(client.post("/FindSales", {"label": None})) == [2]
    assert ids(client.post("/FindSales", {"id__in": []})) == []
    # The field named total keeps its name, and the option steps aside.
    assert exact(client.get("/FindSales?total=5&$total=true&take=1&fields=total,card")) == {
        "rows": [{"total": "5", "card": "34"}],
        "total": 2,
        "aggregates": {},
    }
    bad = [
        "lable=x",
        "label=x&label=z",
        "take=51",
        "take=-1",
        "take=",
        "skip=٣e",
        "distinct=2",
        "order_by=pin",
    ]
    for parameters in (*bad, "label=%00", "id__in=x", "aggregates=sum(label)", "user=admin"):
        assert client.get(f"/FindSales?{parameters}").status_code == 422, parameters
    assert client.post("/FindSales?label=x", {}).status_code == 422


def test_the_apps_own_url_parameters_are_not_taken_for_filters(app):
    def by_parameter(org: str):
        return {"tenant": org}

    client = Client(app, items=by_parameter, dependencies=[Depends(APIKeyQuery(name="key"))])
    assert exact(client.get("/FindSales?org=a&key=1"))["rows"] == []
    assert client.get("/FindSales?org=a&key=1&kye=1").status_code == 422


def test_only_the_types_named_are_served(client, app):
    assert client.post("/CreateOther", {}).status_code == client.post("/DeleteNote", {}).status_code == 404
    narrow = Client(app, exclude=[CreateSale])
    assert narrow.post("/CreateSale", {}).status_code == 404
    assert narrow.get("/events", x_user="admin").status_code == 404
    with pytest.raises(sc.Forbidden):
        router(app, generated=["DeleteSale"])
    for options in ({"admin_role": "admin"}, {"trusted_proxies": ["proxy"]}, {"exclude": [Sale]}):
        with pytest.raises(sc.SetupError):
            router(app, **options)


def test_events_are_for_admins_and_come_in_pages(client):
    for label in "abc":
        client.post("/CreateSale", {"label": label}, x_user=label)
    for path in ("/events", "/events/1"):
        assert (client.get(path).status_code, client.get(path, x_user="clerk").status_code) == (401, 403)

    def read(path):
        return client.get(path, x_user="admin")

    first = exact(read("/events?type=CreateSale&limit=2"))
    rest = exact(read(f"/events?type=CreateSale&limit=2&after={first['next']}"))
    assert [event["user_auth_id"] for event in first["events"] + rest["events"]] == ["a", "b", "c"]
    assert rest["next"] is None
    [event] = exact(read("/events?model=sale&key=2"))["events"]
    assert (event["request_body"], event["changes"][0]["new"]["label"]) == ({"label": "b"}, "b!")
    assert exact(read(f"/events/{event['id']}")) == event
    assert "record" not in {*event, *event["changes"][0]}
    assert read("/events/999").status_code == 404
    for parameters in (
        "modle=sale",
        "key=1",
        "user=%00",
        "connection=x",
        "since=2024-01-01T00:00",
        "limit=51",
    ):
        assert read(f"/events?{parameters}").status_code == 422, parameters


@pytest.mark.parametrize(("peer", "recorded"), [("10.0.0.5", "198.51.100.7"), ("192.0.2.1", "192.0.2.1")])
def test_forwarded_addresses_count_only_from_trusted_proxies(app, peer, recorded):
    client = Client(app, peer=peer, trusted_proxies=["10.0.0.0/8"])
    client.post("/CreateSale", {}, x_forwarded_for="203.0.113.1, 198.51.100.7, 10.0.0.9")
    assert [event.remote_ip for event in app.events(type="CreateSale")] == [recorded]


def test_an_unreachable_database_is_a_503_that_names_no_host(tmp_path):
    response = Client(sc.App(f"host={tmp_path}", requests=[CreateSale])).post("/CreateSale", {})
    assert (response.status_code, tmp_path.name in response.text) == (503, False)


def test_a_statement_timeout_is_a_503(app, db, dsn):
    with sc.App(
        make_conninfo(dsn, options="-c statement_timeout=300"), requests=[CreateSale, FindSales]
    ) as app:
        app.handler(Rename)(lambda _, ctx: ctx.connection.execute("UPDATE sale SET label = 'b'"))
        client = Client(app, admin_role="admin")
        with db.transaction():
            db.execute("LOCK sale, sidecar.event")
            responses = [
                client.post("/CreateSale", {"label": "a"}),
                client.post("/CreateSale", {"pin": "1"}, idempotency_key="k"),
                client.post("/Rename", {"id": 1, "label": "b"}),
                client.get("/FindSales"),
                client.get("/events", x_user="admin"),
            ]
    assert [response.status_code for response in responses] == [503] * 5
    assert db.execute("SELECT count(*) FROM sale").fetchone() == (0,)


@pytest.mark.parametrize("condition", ["disk_full", "out_of_memory", "io_error", "read_only_sql_transaction"])
def test_a_server_that_cannot_write_now_is_a_503(client, db, condition):
    db.execute(f"""
        CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE {condition}; END';
        CREATE TRIGGER fail BEFORE INSERT ON sale FOR EACH ROW EXECUTE FUNCTION fail();
        CREATE TRIGGER fail BEFORE INSERT ON note FOR EACH ROW EXECUTE FUNCTION fail()""")
    calls = [("/CreateSale", {"pin": "1"}), ("/CreateNote", {})]
    assert [client.post(path, body).status_code for path, body in calls] == [503, 503]


def test_the_apps_own_fault_is_left_to_fastapi(client, db):
    db.execute("ALTER TABLE sale DROP label")
    with pytest.raises(sc.SetupError, match="label"):
        client.post("/CreateSale", {"label": "a"})


class Picky(sc.Model, table="other"):
    id: int

    @field_validator("id")
    @classmethod
    def checked(cls, id):
        if id < 3:
            raise [ValueError, KeyError][id - 1]
        return id

    @field_serializer("id")
    def spelled(self, id) -> int:
        return id // (id - 3)


class CreatePicky(sc.Create[Picky]):
    pass


def test_a_write_that_has_committed_is_a_200_whatever_its_row_is(app, db, dsn, caplog):
    with sc.App(dsn, requests=[CreatePicky]) as app:
        answers = [exact(Client(app).post("/CreatePicky", {})) for _ in range(4)]
    rows = [None, None, None, {"id": 4}]
    assert answers == [{"id": n, "count": 1, "row": row, "value": None} for n, row in enumerate(rows, 1)]
    assert db.execute("SELECT count(*) FROM other").fetchone() == (4,)
    assert caplog.text.count("CreatePicky has committed") == 3


@dataclass
class Receipt:
    pin: SecretStr


@pytest.mark.parametrize(
    ("value", "given"), [(object(), None), (Receipt(SecretStr("1")), {"pin": "**********"})]
)
def test_a_handlers_value_neither_fails_the_write_nor_shows_a_secret(app, db, dsn, value, given):
    with sc.App(dsn) as app:

        @app.handler(Rename)
        def rename(request, ctx):
            ctx.execute(CreateSale(label=request.label))
            return value

        answer = exact(Client(app).post("/Rename", {"id": 1, "label": "a"}))
    assert (answer["row"]["label"], answer["value"]) == ("a!", given)
    assert db.execute("SELECT label FROM sale").fetchall() == [("a!",)]


class FindAsClerk(sc.Query[Sale], roles=["clerk"]):
    id: int


class FindIfClerk(sc.Query[Sale], allow=lambda ctx: ctx.user and ctx.user.id == "clerk"):
    id: int


async def is_clerk(ctx):
    return ctx.user and "clerk" in ctx.user.roles and ctx.items["tenant"] == "a"


class PatchIfClerk(sc.Patch[Sale], allow=is_clerk):
    id: int


class PatchOwn(sc.Patch[Sale], allow=lambda ctx: ctx.request.id == 1):
    id: int


@pytest.mark.parametrize(("write", "query"), [(PatchSale, FindAsClerk), (PatchIfClerk, FindIfClerk)])
def test_a_caller_who_may_not_use_a_route_is_told_only_that(app, dsn, write, query):
    with sc.App(dsn, requests=[write, query], max_body_size=100) as app:
        client, write, query = Client(app), f"/{write.__name__}", f"/{query.__name__}"
        for user, status in ({}, 401), ({"x_user": "guest"}, 403), ({"x_user": "clerk"}, 422):
            responses = [
                *(
                    client.post(path, body, **user)
                    for path in (write, query)
                    for body in ({"id": "x"}, "{", "")
                ),
                client.post(write, {"id": 1}, content_type="text/plain", **user),
                client.post(write, {"id": 1}, idempotency_key="k" * 256, **user),
                *(client.get(f"{query}?{text}", **user) for text in ("", "id=x", "id=1&a=1", "id=1&take=-1")),
            ]
            assert [response.status_code for response in responses] == [status] * 12
            assert any(response.json()["errors"] for response in responses) == (status == 422)
            too_large = client.post(write, " " * 101, **user)
            assert too_large.status_code == (413 if status == 422 else status)


def test_a_rule_that_needs_the_request_or_a_filter_refuses_nobody_unasked(app, dsn):
    with sc.App(dsn, requests=[PatchOwn, FindIfClerk]) as app:
        assert Client(app).post("/PatchOwn", {"id": "x"}).status_code == 422
        app.request_filter(lambda ctx: setattr(ctx, "user", sc.User("clerk")))
        assert [Client(app).get(f"/FindIfClerk?id={id}").status_code for id in "1x"] == [200, 422]


def test_the_apps_dependencies_refuse_before_the_input_is_judged(app):
    async def signed(http: Request):
        if await http.body() != b"signed":
            raise HTTPException(403)

    client = Client(app, dependencies=[Depends(signed)])
    assert [client.post("/CreateSale", body).status_code for body in ("{", "signed")] == [403, 422]
    assert client.post("/CreateSale", " " * 20_001).status_code == 413
    assert Client(app).post("/CreateSale", "{", x_user="banned").status_code == 401

    def required_user(x_user: Annotated[str, Header()]):
        return sc.User(x_user)

    def required_tenant(x_tenant: Annotated[str, Header()]):
        return {"tenant": x_tenant}

    client = Client(app, user=required_user, items=required_tenant, admin_role="admin")
    assert (client.post("/PatchSale", {}).status_code, client.get("/events").status_code) == (401, 401)
    assert client.post("/PatchSale", {}, x_user="guest").status_code == 403
    assert client.post("/CreateSale", {}).status_code == 422


def test_openapi_describes_bodies_parameters_and_errors(client):
    document = client.api.openapi()
    schemas, write = document["components"]["schemas"], document["paths"]["/api/CreateSale"]["post"]
    assert (write["operationId"], write["description"]) == ("CreateSale", "Records a sale.")
    assert write["requestBody"]["content"]["application/json"]["schema"] == {
        "$ref": "#/components/schemas/CreateSale"
    }
    assert list(schemas["CreateSale"]["properties"]) == ["label", "total", "doc", "pin", "card"]
    assert schemas["CreateSale"]["additionalProperties"] is False
    assert {"200", "401", "403", "404", "409", "413", "422"} <= write["responses"].keys()
    assert "idempotency-key" in [parameter["name"] for parameter in write["parameters"]]
    read = {p["name"]: p["schema"] for p in document["paths"]["/api/FindSales"]["get"]["parameters"]}
    assert (read["id__in"]["items"], read["take"]["maximum"]) == ({"type": "integer"}, 50)
    assert read["fields"]["items"]["enum"] == ["id", "label", "total", "day", "card"]
