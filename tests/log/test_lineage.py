"""Which changes are one row's, against a column that never changes."""

import random
from collections import defaultdict

import psycopg
import pytest

from sidecar.database.sessions import snapshot
from sidecar.log.layouts import read_layouts
from sidecar.log.lineage import Lineage
from tests.support.past import tracked

pytestmark = pytest.mark.installed

TABLES = {
    "deferred key": ("(who serial, id int PRIMARY KEY DEFERRABLE, a int, seen int)", "ignore => '{seen}'"),
    "shared key": ("(who serial, id int, a int, seen int)", "key => '{id}', ignore => '{seen}'"),
    "partitioned": (
        """(who serial, id int, a int, seen int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF item FOR VALUES FROM (0) TO (2);
        CREATE TABLE rest PARTITION OF item DEFAULT""",
        "key => '{id}'",
    ),
}
REWRITE = """
CREATE FUNCTION rewrite() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    UPDATE item SET a = 0 WHERE who = NEW.who AND a = 2; RETURN NULL;
END $$;
CREATE TRIGGER rewrite AFTER INSERT OR UPDATE ON item FOR EACH ROW EXECUTE FUNCTION rewrite()"""


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("seed", range(2))
def test_each_row_gets_its_own_changes_in_order(db, kind, seed):
    columns, options = TABLES[kind]
    tracked(db, f"CREATE TABLE item {columns}", options)
    if kind != "partitioned":
        db.execute(REWRITE)
    chance = random.Random(seed)
    for number in range(80):
        one, other, value = chance.randrange(5), chance.randrange(5), chance.randrange(3)
        statement = chance.choice(
            [f"INSERT INTO item (id, a) VALUES ({one}, {value})"] * 3
            + [f"UPDATE item SET a = {value} WHERE id >= {one}"] * 2
            + [f"UPDATE item SET id = {one + other} - id WHERE id IN ({one}, {other})"] * 2
            + [f"UPDATE item SET seen = {number}", f"DELETE FROM item WHERE id = {one}"]
            + [f"ALTER TABLE item ADD c{number} int DEFAULT 1"]
            + (["UPDATE item SET id = (id + 1) % 5"] if kind != "partitioned" else [])
        )
        if kind == "partitioned" and "- id" in statement:  # A statement that only moves rows.
            statement = f"UPDATE item SET id = {one % 2} WHERE id = {2 + other % 3}"
        try:
            db.execute(statement)
        except psycopg.errors.UniqueViolation:
            continue
    expected = defaultdict(set)
    for who, event_id, position in db.execute(
        "SELECT (sidecar.image_cells(coalesce(new, old)))[1], id, position"
        " FROM sidecar.change JOIN sidecar.event USING (token)"
    ):
        expected[who].add((event_id, position))

    with snapshot(db):
        lineage = Lineage(db, list(read_layouts(db).values()))
        rows = {tuple(row) for key in "01234" for row in lineage.rows(key)}

    assert len(expected) > 5
    assert sorted(sorted(step[:2] for step in row) for row in rows) == sorted(map(sorted, expected.values()))
    for row in rows:
        assert row[0].inserts
        assert [step.event_id for step in row] == sorted(step.event_id for step in row)


def test_earlier_keys_go_back_through_every_row_that_came(db):
    tracked(db, f"CREATE TABLE item {TABLES['partitioned'][0]}", "key => '{id}'")
    db.execute("INSERT INTO item (id) VALUES (0), (9)")
    for key in (1, 5, 6):
        db.execute("UPDATE item SET id = %s WHERE who = 1", [key])
    with snapshot(db):
        lineage = Lineage(db, list(read_layouts(db).values()))
        assert (lineage.earlier_keys(["5"]), lineage.earlier_keys(["9"])) == ({"0", "1", "5"}, {"9"})
