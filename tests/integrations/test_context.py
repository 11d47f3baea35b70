"""Forwarded addresses, which statements get a context, and packages that will not do."""

import subprocess
import sys

import pytest

import sidecar as sc
from sidecar.integrations.context import client_address
from sidecar.integrations.orm import Effect, effect_of


@pytest.mark.parametrize(
    ("peer", "forwarded_for", "trusted", "expected"),
    [
        ("203.0.113.9", "198.51.100.1", [], "203.0.113.9"),
        ("203.0.113.9", "198.51.100.1", ["10.0.0.0/8"], "203.0.113.9"),
        ("10.0.0.1", "198.51.100.1, 203.0.113.9, 10.0.0.2", ["10.0.0.0/8"], "203.0.113.9"),
        ("10.0.0.1", "10.0.0.3,10.0.0.2", "10.0.0.0/8", "10.0.0.3"),
        ("10.0.0.1", None, ["10.0.0.1"], "10.0.0.1"),
        ("10.0.0.1", "203.0.113.9, unknown", ["10.0.0.1"], None),
        ("::ffff:10.0.0.1", "203.0.113.9:443", ["10.0.0.1"], "203.0.113.9"),
        ("::1", "[2001:DB8::1%<b>]:443", ["::1"], "2001:db8::1"),
        ("", "203.0.113.9", ["10.0.0.1"], None),
        (None, "203.0.113.9", ["unix"], "203.0.113.9"),
        ("testclient", "203.0.113.9", ["unix"], None),
    ],
)
def test_forwarded_addresses_count_only_from_trusted_proxies(peer, forwarded_for, trusted, expected):
    assert client_address(peer, forwarded_for, trusted) == expected


def test_a_bad_proxy_is_named():
    with pytest.raises(sc.SetupError, match="nginx"):
        client_address("10.0.0.1", None, ["nginx"])


@pytest.mark.parametrize(
    ("sql", "effect"),
    [
        ('SELECT COUNT(*) FROM "t" WHERE ("t"."a" IN (%(a)s) AND b = \'f(;\')', Effect.NONE),
        ("VACUUM t", Effect.NONE),
        ("CREATE INDEX CONCURRENTLY ON t (a)", Effect.NONE),
        ("BEGIN; DELETE FROM t", Effect.NONE),
        ("SET TRANSACTION READ WRITE; DELETE FROM t", Effect.NONE),
        ("", Effect.NONE),
        ("/* a /* b */ select */ -- c\n delete from t;", Effect.WRITE),
        ("INSERT INTO t VALUES ('; commit', E'\\'; commit', $a$; commit $$ $a$)", Effect.WRITE),
        ("WITH gone AS (DELETE FROM t RETURNING a) SELECT a FROM gone", Effect.WRITE),
        ("SELECT * FROM settle (1)", Effect.WRITE),
        ('(SELECT "Settle"())', Effect.WRITE),
        ("SELECT mine.count(1)", Effect.WRITE),
        ("SELECT 1; TRUNCATE t", Effect.SCRIPT),
        ("DO $$ BEGIN DELETE FROM t; END $$", Effect.SCRIPT),
        ("/*/* a */ select */ DELETE FROM t", Effect.SCRIPT),
        ("SELECT 'not closed; (", Effect.SCRIPT),
        pytest.param(f"SELECT a FROM t WHERE a IN ({'%s, ' * 5000}%s)", Effect.NONE, id="long list"),
        pytest.param(f"SELECT a FROM t WHERE a IN ({'%s, ' * 5000}f(1))", Effect.WRITE, id="call in a list"),
        pytest.param(f"SELECT a FROM t WHERE ({'a OR ' * 5000}a)", Effect.WRITE, id="long query"),
        pytest.param(f"INSERT INTO t VALUES ('{'a; ' * 5000}')", Effect.SCRIPT, id="long write"),
        pytest.param(f"INSERT INTO t VALUES ('{'a; ' * 5000}'); /**/ COMMIT", Effect.NONE, id="long script"),
    ],
)
def test_which_statements_get_a_context(sql, effect):
    assert effect_of(sql) is effect


@pytest.mark.parametrize(
    ("setup", "module", "message"),
    [
        (
            "import sqlalchemy as p; p.__version__ = '1.4.54'; del p.Connection",
            "integrations.sqlalchemy",
            "needs SQLAlchemy 2.0 or later, and 1.4.54 is installed",
        ),
        ("import django as p; p.__version__ = '3.2.25'", "integrations.django", "needs Django 4.1 or later"),
        ("import sys; sys.modules['jinja2'] = None", "web", "pip install 'crud-sidecar[web]'"),
    ],
)
def test_an_old_or_missing_package_is_named(setup, module, message):
    script = f"{setup}\ntry: import sidecar.{module}\nexcept ImportError as error: print(error)"
    assert message in subprocess.check_output([sys.executable, "-c", script], text=True)
