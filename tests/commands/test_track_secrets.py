"""`track` warns of columns that look secret, and masks them if asked."""

import re
import shlex
import subprocess
import sys

import pytest

import sidecar as sc
from tests.support import CHECKOUT
from tests.support.cli import environment, sidecar
from tests.support.plain_sql import column, value

pytestmark = pytest.mark.installed

SECRET = """password password_hash passwordHash hashed_password encrypted_password pw user_pass passwd PWD
    api_key apiKey2 APIKey secret client_secret access_token refreshtoken token reset_password_token
    private_key salt otp_secret pin card_number cvv ssn credentials recovery_codes session_key"""
HARMLESS = """name email key value data hash pinned shipping passenger bypass_reason secretary
    token_type token_id password_hint keyword public_key session_id tokenizer pass_rate"""
LOGIN = """
from django.contrib.sessions.backends.db import SessionStore
session = SessionStore(); session["cart"] = 1; session.create()
print(session.session_key, User.objects.create_user("{}", password="hush").password)
"""


@pytest.fixture(autouse=True)
def configured(dsn, monkeypatch):
    monkeypatch.setenv("SIDECAR_DSN", dsn)


def masks():
    return {table["name"]: table["masked"] for table in sidecar("status", "--format", "json").json["tables"]}


def warned(text):
    return re.findall(r"Warning: (.+?) (?:looks secret|is masked in)", text)


def logged(db):
    return value(db, "SELECT concat(string_agg(c::text, '')) FROM sidecar.change c")


def manage(dsn, *arguments):
    command = [sys.executable, "manage.py", *arguments, "-v0"]
    folder, env = CHECKOUT / "examples" / "django_app", environment(SIDECAR_DSN=dsn)
    return subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True, text=True).stdout


def test_a_django_database(db, dsn):
    manage(dsn, "migrate")
    secrets = manage(dsn, "shell", "-c", LOGIN.format("ada")).split()
    said = sidecar("track", "--all", "--mask-secrets").err
    assert "Left out django_session: its key, session_key, looks secret" in said
    assert warned(said) == []
    assert {name: masked for name, masked in masks().items() if masked} == {"auth_user": ["password"]}
    assert sidecar("status", "--format", "json").json["untracked"] == ["django_session"]
    secrets += manage(dsn, "shell", "-c", LOGIN.format("bob")).split()
    assert (len(secrets), "ada" in logged(db), "bob" in logged(db)) == (4, True, True)
    assert [secret for secret in secrets if secret in logged(db)] == []

    sidecar("uninstall", "--drop-events", "--yes")
    sidecar("install")
    said = sidecar("track", "--all").err
    assert warned(said) == ["auth_user.password", "django_session.session_key", "django_session.session_data"]
    assert "`sidecar untrack django_session`" in said


def test_which_names_look_secret(db):
    columns = ", ".join(f'"{name}" text' for name in (SECRET + " " + HARMLESS).split())
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, {columns}, door_pin int,
                        has_password bool, password_changed timestamptz, max_token int, secret_level numeric);
        CREATE TABLE authtoken_token (key text PRIMARY KEY, user_id int);
        CREATE TABLE session (sid text PRIMARY KEY, sess json);
        CREATE TABLE talk_session (id text PRIMARY KEY, title text)""")
    said = sidecar("track", "--all", "--mask-secrets").err
    assert masks() == {"t": [*SECRET.split(), "door_pin"], "talk_session": []}
    assert re.findall(r"Left out (\w+)", said) == ["authtoken_token", "session"]


def test_the_warnings_advice_works(db):
    db.execute("""CREATE TABLE "my users" (id int PRIMARY KEY, "the password" text)""")
    db.execute("""INSERT INTO "my users" VALUES (1, 'hush')""")
    for _ in range(2):
        mask, erase = re.findall("`sidecar (.*?)`", sidecar("track", "my users").err)
    assert "hush" in logged(db)
    assert warned(sidecar(*shlex.split(mask)).err) == []
    db.execute("""UPDATE "my users" SET "the password" = 'new'""")
    sidecar(*shlex.split(erase.replace("KEY", "1")), "--yes")
    assert "hush" not in logged(db)


def test_a_column_that_is_masked_in_a_table_of_the_same_name(db):
    for tenant in "abc":
        db.execute(f"CREATE SCHEMA {tenant}; CREATE TABLE {tenant}.account (id int PRIMARY KEY, word text)")
    db.execute("CREATE TABLE other (id int PRIMARY KEY, word text); INSERT INTO c.account VALUES (1, 'hush')")
    assert warned(sidecar("track", "b.account", "other").err) == []
    assert "b.account.word is masked in a.account" in sidecar("track", "a.account", "--mask", "word").err
    said = sidecar("track", "--all", "--mask-secrets").err
    assert "b.account.word that were recorded before stay" in said
    assert masks() == {"a.account": ["word"], "b.account": ["word"], "c.account": ["word"], "other": []}
    assert "hush" not in logged(db)


def test_a_secret_key(db):
    db.execute("CREATE TABLE login (token text PRIMARY KEY, n int, pw text)")
    db.execute("CREATE TABLE t (id int PRIMARY KEY)")
    assert "Left out login" in sidecar("track", "login", "--mask-secrets", status=2).err
    assert "Left out login" in sidecar("track", "login", "t", "--mask-secrets").err
    assert masks() == {"t": []}
    # One that is being recorded is not dropped on a guess.
    sidecar("track", "login")
    assert warned(sidecar("track", "--all", "--mask-secrets").err) == ["login.token"]
    assert masks()["login"] == ["pw"]
    sidecar("track", "login", "--key", "n", "--mask-secrets")
    assert sorted(masks()["login"]) == ["pw", "token"]


def test_masking_secrets_asks_before_it_accepts_a_bypass(db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, pw text); SELECT sidecar.track('t')")
    db.execute("SET session_replication_role = replica; INSERT INTO t VALUES (1)")
    assert warned(sidecar("track", "t").err) == ["t.pw"]
    assert "--yes" in sidecar("track", "t", "--mask-secrets", status=2).err
    assert masks() == {"t": []}


def test_from_python_and_sql(db, dsn, caplog):
    for table in ("one", "two", "account", "three"):
        db.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, pw text)")
    db.execute("CREATE TABLE login (token text PRIMARY KEY)")

    class Account(sc.Model):
        id: int

    with sc.App(dsn, models=[Account]) as app:
        app.install()
        app.track("one")
        app.track("two", mask_secrets=True)
        db.execute("ALTER TABLE two RENAME pw TO password")
        assert app.track("two", mask_secrets=True) is None
        with pytest.raises(sc.SetupError, match="Left out login"):
            app.track("login", mask_secrets=True)
    assert warned(caplog.text) == ["account.pw", "one.pw"]
    hints = []
    db.add_notice_handler(lambda notice: hints.append(notice.message_hint))
    db.execute("SELECT sidecar.track('three')")
    db.execute(hints[0].split(" masks it")[0])
    assert len(hints) == 1
    masked = "SELECT name FROM sidecar.model JOIN sidecar.layout l ON l.id = layout_id WHERE masked = '{pw}'"
    assert sorted(column(db, masked)) == ["three", "two"]
