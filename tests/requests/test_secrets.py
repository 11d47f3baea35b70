"""A secret reaches its column, and neither the log nor an error."""

import dataclasses
import traceback
from collections import deque
from collections.abc import Iterable
from typing import Annotated, Any, Generic, NamedTuple, NewType, TypeVar

import pytest
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    Json,
    PlainValidator,
    Secret,
    SecretBytes,
    SecretStr,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)
from typing_extensions import TypeAliasType, TypedDict

import sidecar as sc
from tests.requests.support import logged, select

SECRET = "hunter2"
ACCOUNT = """
    CREATE TABLE account (
        id serial PRIMARY KEY, name text CHECK (name <> 'bad'), password text UNIQUE, pin int, keys jsonb);
    CREATE TABLE visit (id serial PRIMARY KEY, n int)
"""


class Account(sc.Model):
    id: int
    password: SecretStr | None


class Keys(BaseModel):
    token: SecretStr


class CreateAccount(sc.Create[Account]):
    name: Any = None
    password: SecretStr | None = Field(None, alias="pw", min_length=3)
    pin: SecretStr | None = None
    keys: Keys | None = None
    again: Annotated[SecretStr | None, sc.Unwritten] = None

    @model_validator(mode="before")
    @classmethod
    def old_spelling(cls, data):
        return {"pw" if key == "passwd" else key: value for key, value in data.items()}


class Visit(sc.Model):
    id: int


class LogIn(sc.Create[Visit]):
    password: str


@pytest.fixture
def accounts(make_app, db):
    app = make_app(ACCOUNT, CreateAccount, models=[Visit])
    yield app
    log = "SELECT e::text FROM sidecar.event e UNION ALL SELECT c::text FROM sidecar.change c"
    assert SECRET not in "".join(select(db, log))


def refused(kind, function, *args, **options):
    with pytest.raises(kind) as caught:
        function(*args, **options)
    printed = "".join(traceback.format_exception(caught.value))
    assert SECRET not in printed
    return str(caught.value)


def test_secrets_are_written_and_not_logged(accounts, db):
    changed = CreateAccount(pw=SECRET + "c")
    changed.password = SecretStr(SECRET + "d")
    requests = [
        CreateAccount(pw=SECRET, keys={"token": SECRET}, again=SECRET),
        CreateAccount(passwd=SECRET + "b"),
        changed,
        CreateAccount.model_construct(password=SECRET + "e"),
    ]
    secret_item = {"token": SecretStr(SECRET)}
    accounts.execute_many(requests, items=secret_item, user=sc.User("1", attributes=secret_item))
    assert select(db, "SELECT password FROM account ORDER BY id") == [SECRET + end for end in ("", *"bde")]
    assert select(db, "SELECT keys FROM account WHERE id = 1") == [{"token": SECRET}]
    assert logged(db, "request_body")[0] == dict.fromkeys(["pw", "keys", "again"], "[masked]")


def test_a_secret_is_refused_where_the_log_would_show_it(accounts):
    for value in (SecretStr(SECRET), [SecretStr(SECRET)]):
        assert "does not mask column name" in refused(
            sc.InvalidRequest, accounts.execute, CreateAccount(name=value)
        )
    refused(sc.InvalidRequest, accounts.execute, CreateAccount(), meta={"a": SecretStr(SECRET)})


@pytest.mark.parametrize("path", ["plain", "batch", "filtered"])
def test_errors_name_the_cause_and_not_the_value(accounts, path):
    run = (lambda request: accounts.execute_many([request])) if path == "batch" else accounts.execute
    if path == "filtered":
        accounts.event_filter(lambda event, ctx: event)
    for password in (SECRET, "account"):
        run(CreateAccount(pw=password))
        assert '"account_password_key"' in refused(sc.Conflict, run, CreateAccount(pw=password))
    assert "account_name_check" in refused(sc.InvalidRequest, run, CreateAccount(name="bad", pw=SECRET))
    assert "Field pin" in refused(sc.InvalidRequest, run, CreateAccount(pin=SECRET))
    refused(ValidationError, CreateAccount, pin=[SECRET], unknown=SECRET)


def test_a_handlers_sql_does_not_give_a_secret_away(accounts, db):
    statements = ["INSERT INTO account (password) VALUES (%s)"] * 2 + [
        "INSERT INTO account (pin) VALUES (%s)"
    ]
    accounts.handler(LogIn)(
        lambda request, ctx: ctx.connection.execute(statements.pop(0), [request.password])
    )
    accounts.execute(LogIn(password=SECRET))
    refused(sc.Conflict, accounts.execute, LogIn(password=SECRET))
    refused(sc.InvalidRequest, accounts.execute, LogIn(password=SECRET))


def test_a_column_masked_under_a_running_app(accounts, db, dsn):
    accounts.execute(CreateAccount(name="A"))
    with sc.App(dsn) as operator:
        operator.track("account", mask=["name", "password", "pin", "keys"])
        operator.execute(operator.request_type("CreateAccount")(name=SECRET))
    accounts.execute(CreateAccount(name=SECRET))
    assert logged(db, "request_body")[-2:] == [{"name": "[masked]"}] * 2


T = TypeVar("T")
Bound = TypeVar("Bound", bound=SecretStr)
Password = NewType("Password", SecretStr)


class Token(SecretStr):
    pass


class Pin(Secret[str]):
    pass


class Holder(BaseModel, Generic[T]):
    held: T


class BoundHolder(BaseModel, Generic[Bound]):
    held: Bound


class Pair(NamedTuple):
    held: Password


class Labelled(TypedDict):
    held: Password


@dataclasses.dataclass(slots=True)
class Slotted:
    held: Any


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, SecretStr]


class Private(BaseModel):
    _held: SecretStr

    @model_validator(mode="wrap")
    @classmethod
    def keep(cls, data, validate):
        made = validate({})
        made._held = SecretStr(data)
        return made


def hide(text: "NotImported") -> "SecretStr | None":  # noqa: F821
    return SecretStr(text)


HELD = {"held": SECRET}
DECLARED = {
    "NewType": (Password, SECRET),
    "NewType of a NewType, optional": (NewType("Other", Password) | None, SECRET),
    "alias": (TypeAliasType("Alias", Password), SECRET),
    "generic alias": (TypeAliasType("Several", list[T], type_params=(T,))[Password], [SECRET]),
    "bytes": (NewType("Key", SecretBytes), SECRET),
    "generic secret": (NewType("Code", Secret[str]), SECRET),
    "subclass": (Token, SECRET),
    "subclass of a generic secret": (Pin, SECRET),
    "generic model": (Holder[Password], HELD),
    "bound of a TypeVar": (BoundHolder, HELD),
    "named tuple": (Pair, [SECRET]),
    "typed dict": (Labelled, HELD),
    "deque": (deque[Password], [SECRET]),
    "extra fields": (Open, HELD),
    "JSON text": (Json[Holder[Password]], f'{{"held": "{SECRET}"}}'),
    "the class as a validator": (Annotated[str, AfterValidator(SecretStr)], SECRET),
    "a validator's return type": (Annotated[Any, PlainValidator(hide)], SECRET),
    "default": (Annotated[Any, Field(default=SecretStr("none"))], SECRET),
    "default of Sidecar's": (Annotated[Any, sc.Default(SecretStr("none"))], SECRET),
}
UNDECLARED = {
    "lambda": (Annotated[str, AfterValidator(lambda text: SecretStr(text))], SECRET),
    "nested lambda": (Holder[Annotated[str, AfterValidator(lambda text: SecretStr(text))]], HELD),
    "into slots": (Annotated[str, AfterValidator(lambda text: Slotted(SecretStr(text)))], SECRET),
    "into a key": (Annotated[str, AfterValidator(lambda text: {SecretStr(text): 1})], SECRET),
    "private attribute": (Private, SECRET),
}


@pytest.fixture
def logins(dsn, db):
    """Runs requests of a type that has a handler, and returns their bodies."""

    def run(*requests):
        db.execute(ACCOUNT)
        with sc.App(dsn, requests=[type(requests[0])]) as app:
            app.handler(type(requests[0]))(lambda request, ctx: None)
            app.install()
            app.execute_many(requests)
        assert SECRET not in "".join(select(db, "SELECT e::text FROM sidecar.event e"))
        return logged(db, "request_body")[-len(requests) :]

    return run


@pytest.mark.parametrize("spelling", [*DECLARED, *UNDECLARED])
def test_whatever_ends_up_as_a_secret_is_masked_in_the_body(logins, spelling):
    annotation, value = (DECLARED | UNDECLARED)[spelling]
    kind = create_model("Enter", __base__=sc.Create[Visit], word=annotation, n=int)
    replaced = kind(word=value, n=2)
    replaced.word = None
    bodies = logins(kind(word=value, n=1), replaced)
    assert bodies == [{"word": "[masked]", "n": 1}, {"word": None, "n": 2}]


@pytest.mark.parametrize("spelling", DECLARED)
def test_install_masks_the_column_of_a_secret_however_it_is_spelt(make_app, db, spelling):
    annotation, value = DECLARED[spelling]
    model = create_model("Account", __base__=sc.Model, id=int)
    kind = create_model("Enter", __base__=sc.Create[model], keys=annotation)
    make_app(ACCOUNT, kind).execute(kind(keys=value))
    stored = select(db, "SELECT keys::text FROM account")[0]
    assert SECRET in stored or SECRET.encode().hex() in stored
    assert select(db, "SELECT new ->> 'keys' FROM sidecar.row_change") == ["[masked]"]
    assert logged(db, "request_body")[-1] == {"keys": "[masked]"}


def test_a_secret_that_only_its_value_shows_needs_a_masked_column(make_app, db):
    class CreateQuietly(sc.Create[create_model("Account", __base__=sc.Model, id=int)]):
        name: str

        @field_validator("name")
        @classmethod
        def hide_some(cls, name) -> str | SecretStr:
            return SecretStr(name) if name == SECRET else name

    app = make_app(ACCOUNT, CreateQuietly)
    app.execute(CreateQuietly(name="ada"))
    assert "does not mask column name" in refused(sc.InvalidRequest, app.execute, CreateQuietly(name=SECRET))
    assert logged(db, "request_body")[-1] == {"name": "ada"}


def test_input_that_a_validator_moves_into_a_secret_is_masked(logins):
    class Enter(sc.Create[Visit]):
        n: int
        old: str | None = None
        word: Any = None

        @model_validator(mode="before")
        @classmethod
        def move(cls, data):
            return {"n": data["n"], "word": SecretStr(data.get("old") or data["older"])}

    assert logins(Enter(n=1, old=SECRET), Enter(n=2, older=SECRET)) == [
        {"n": 1, "old": "[masked]"},
        {"n": 2, "older": "[masked]"},
    ]


def test_a_secret_in_a_private_attribute_is_masked_after_requests_without_one(make_app, db):
    class CreateVisit(sc.Create[Visit]):
        n: int
        _word: Any = None

        @model_validator(mode="wrap")
        @classmethod
        def keep(cls, data, validate):
            made = validate({"n": data["n"]})
            made._word = SecretStr(data["word"]) if data["word"] else None
            return made

    app = make_app(ACCOUNT, CreateVisit)
    for word in ("", "", SECRET):
        app.execute(CreateVisit(n=1, word=word))
    assert logged(db, "request_body")[-1] == {"n": 1, "word": "[masked]"}


@pytest.mark.parametrize("fields", [{"names": ["a"]}, {"doc": ["a"]}, {"counts": {"a": 1, "b": 2}}])
def test_a_secret_is_never_written_as_asterisks(make_app, db, fields):
    class Vault(sc.Model):
        id: int

    class Put(sc.Create[Vault]):
        names: Iterable[SecretStr] | None = None
        doc: Iterable[SecretStr] | None = None
        counts: dict[SecretStr, int] | None = None

    app = make_app("CREATE TABLE vault (id serial PRIMARY KEY, names text[], doc jsonb, counts jsonb)", Put)
    with pytest.raises(sc.InvalidRequest, match=f"{next(iter(fields))}.*secret"):
        app.execute(Put(**fields))
    assert db.execute("SELECT FROM vault").fetchall() == []
