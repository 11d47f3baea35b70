"""A past value comes back with nothing rounded, and looks like no other value."""

from datetime import timedelta
from decimal import Decimal

import pytest

import sidecar as sc
from sidecar.commands import run as sidecar_command
from tests.support.past import tracked, write

LONG = "12345678901234567.89"


@pytest.mark.parametrize(
    ("kind", "literal", "expected"),
    [
        ("jsonb", f"'[{LONG}, 0.1, 2]'", [Decimal(LONG), 0.1, 2]),
        ("json", "'[1e999, 1e-999, 1.50, \"é\"]'", [Decimal("1e999"), Decimal("1e-999"), 1.5, "é"]),
        ("jsonb[]", f"ARRAY['{LONG}'::jsonb, NULL]", [Decimal(LONG), None]),
        ("json", "'[1e99999999999999999999]'", "[1e99999999999999999999]"),
        ("interval", "'1 year'", "1 year"),
        ("interval", "'-30 hours'", timedelta(hours=-30)),
        ("interval[]", "'{1 mon, 36 hours}'", ["1 mon", timedelta(hours=36)]),
    ],
)
def test_python_gets_the_usual_type_unless_that_would_round(dsn, db, kind, literal, expected):
    tracked(db, f"CREATE TABLE item (id int PRIMARY KEY, held {kind})")
    event = write(db, f"INSERT INTO item VALUES (1, {literal})")
    with sc.App(dsn) as app:
        assert repr(list(app.as_of("item", at=event))) == repr([{"id": 1, "held": expected}])
        assert repr(app.blame("item", 1)["held"].value) == repr(expected)


@pytest.fixture
def command(dsn, capsys):
    def printed(*arguments):
        assert sidecar_command([*arguments, "--dsn", dsn]) == 0
        return capsys.readouterr().out

    return printed


def test_commands_round_nothing_inside_an_array(db, command):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY, docs jsonb[], spans interval[])")
    write(db, f"INSERT INTO item VALUES (1, ARRAY['{LONG}'::jsonb], '{{1 mon}}')")
    row = f'{{"id": 1, "docs": [{LONG}], "spans": ["1 mon"]}}\n'
    assert command("as-of", "item", "--at", "now", "--format", "jsonl") == row
    assert command("exec", "PatchItem", '{"id": 1, "docs": [' + LONG + "]}", "--format", "jsonl") == row


def test_different_values_print_differently(db, command):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY, doc jsonb, note text)")
    write(
        db, """INSERT INTO item VALUES (1, 'null', 'NULL'), (2, NULL, NULL), (3, '"7"', 'a'), (4, '7', 'a')"""
    )
    assert command("as-of", "item", "--at", "now").splitlines() == [
        "id  doc   note",
        '1   null  "NULL"',
        "2   NULL  NULL",
        '3   "7"   a',
        "4   7     a",
    ]
    with db.cursor().copy("COPY (SELECT * FROM item ORDER BY id) TO STDOUT (FORMAT csv, HEADER)") as copy:
        assert command("as-of", "item", "--at", "now", "--format", "csv") == b"".join(copy).decode()
    assert [line.split()[-1] for line in command("blame", "item", "1").splitlines()[2:]] == ["null", '"NULL"']
