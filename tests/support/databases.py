"""Throwaway databases and roles. Fixtures of a wider scope than one test can use these directly."""

import re
import secrets
from contextlib import contextmanager

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.sql import SQL, Identifier


def _run(dsn, statement):
    with psycopg.connect(dsn, autocommit=True) as connection:
        connection.execute(statement)


@contextmanager
def temporary_database(server_dsn, template="template0"):
    """Yield the DSN of a new database: empty, or a clone of the database named `template`."""
    name = f"sidecar_test_{secrets.token_hex(6)}"
    create = SQL("CREATE DATABASE {} TEMPLATE {} ENCODING 'UTF8' STRATEGY file_copy")
    _run(server_dsn, create.format(Identifier(name), Identifier(template)))
    try:
        yield make_conninfo(server_dsn, dbname=name)
    finally:
        _run(server_dsn, SQL("DROP DATABASE IF EXISTS {} WITH (FORCE)").format(Identifier(name)))


@contextmanager
def temporary_role(server_dsn, name_hint="role"):
    """Yield the name of a new, ordinary login role. Connect with `make_conninfo(dsn, user=name)`."""
    name = f"{re.sub('[^a-z0-9_]', '_', name_hint.lower())[:40]}_{secrets.token_hex(6)}"
    password = conninfo_to_dict(server_dsn).get("password")
    _run(server_dsn, SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(Identifier(name), password))
    try:
        yield name
    finally:
        _drop_role(server_dsn, name)


def _drop_role(server_dsn, name):
    with psycopg.connect(server_dsn, autocommit=True) as connection:
        role = connection.execute("SELECT oid FROM pg_roles WHERE rolname = %s", [name]).fetchone()
        if role is None:
            return
        databases = connection.execute(
            "SELECT DISTINCT coalesce(datname, current_database())"
            " FROM pg_shdepend LEFT JOIN pg_database d ON d.oid = dbid"
            " WHERE refclassid = 'pg_authid'::regclass AND refobjid = %s",
            role,
        ).fetchall()
        disown = SQL("REASSIGN OWNED BY {0} TO CURRENT_USER; DROP OWNED BY {0}").format(Identifier(name))
        for (database,) in databases:
            _run(make_conninfo(server_dsn, dbname=database), disown)
        connection.execute(SQL("DROP ROLE {}").format(Identifier(name)))
