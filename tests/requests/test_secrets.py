"""A secret reaches its column, and neither the log nor an error."""

import traceback
from typing import Annotated, Any

import pytest
from pydantic import BaseModel, Field, SecretStr, ValidationError, model_validator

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
