"""The SQL in the manual runs, prints what the manual shows, and names exactly the public objects."""

import re
import subprocess

import pytest
from psycopg.conninfo import make_conninfo
from psycopg.errors import InsufficientPrivilege

import sidecar as sc
from sidecar.schema.migrations import install, install_script
from tests.support import CHECKOUT
from tests.support.cli import environment, sidecar
from tests.support.plain_sql import column, connect, events, rows, value

SQL_PAGE = (CHECKOUT / "docs" / "sql.md").read_text()
SECURITY_PAGE = (CHECKOUT / "docs" / "security.md").read_text()


def examples(page):
    """Each SQL block, and the output that follows it, if any."""
    return re.findall(r"^```sql\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", page, re.DOTALL | re.MULTILINE)


def psql(pg_bin, dsn, script):
    command = [pg_bin / "psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-P", "footer=off", "-d", dsn]
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return "\n".join(line.rstrip() for line in done.stdout.splitlines())


def documented(heading):
    """The first two cells of each row of the table under a heading."""
    section = SQL_PAGE.split(f"# {heading}\n")[1].split("\n#")[0]
    return re.findall(r"^\| `([\w.]+)` \| ?`?([^|`]*?)`? \|", section, re.MULTILINE)


@pytest.fixture
def owner_dsn(db, dsn, make_role):
    owner = make_role("owner")
    db.execute(f"ALTER DATABASE {db.info.dbname} OWNER TO {owner}")
    return make_conninfo(dsn, user=owner)


def test_the_sql_page_runs_for_an_ordinary_owner(owner_dsn, make_database, pg_bin):
    psql(pg_bin, owner_dsn, install_script())
    assert sum(bool(shown) for _, shown in examples(SQL_PAGE)) == SQL_PAGE.count("```text") > 0
    for script, shown in examples(SQL_PAGE):
        printed = psql(pg_bin, owner_dsn, script)
        assert printed.endswith(shown)

    (recipe,) = re.findall(r"^pg_dump .*", SQL_PAGE, re.MULTILINE)
    copy = make_database()
    env = environment(PATH=f"{pg_bin}:{environment()['PATH']}", SOURCE=owner_dsn, COPY=copy)
    subprocess.run(["bash", "-eo", "pipefail", "-c", recipe], env=env, check=True, capture_output=True)
    with connect(owner_dsn) as source, connect(copy) as restored:
        assert events(restored, "*") == events(source, "*") != []
    sidecar("verify", "--dsn", copy)


@pytest.mark.parametrize("view", ["crud_event", "row_change"])
def test_the_views_have_the_documented_columns(db, view):
    install(db)
    columns = "SELECT attname, format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = $1::regclass"
    assert sorted(documented(view)) == sorted(rows(db, columns, f"sidecar.{view}"))


def test_the_public_objects_exist_and_are_the_ones_marked_so(db):
    install(db)
    marked = rows(
        db,
        "SELECT DISTINCT 'sidecar.' || proname, coalesce(array_to_string(proargnames[1:pronargs], ', '), '')"
        " FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace"
        " AND obj_description(oid, 'pg_proc') LIKE 'Public.%'"
        " UNION ALL SELECT oid::regclass::text, '' FROM pg_class WHERE relnamespace = 'sidecar'::regnamespace"
        " AND obj_description(oid, 'pg_class') LIKE 'Public.%'",
    )
    assert sorted(marked) == sorted(documented("Public objects"))


def test_the_security_page_gives_each_role_what_it_says(owner_dsn, dsn, make_role, pg_bin):
    names = {name: make_role(name) for name in ("shop", "auditor")}
    grants, own_view, revokes = (
        re.sub(r"\b(shop|auditor)\b", lambda found: names[found[0]], script)
        for script, _ in examples(SECURITY_PAGE)
    )
    shop_dsn, auditor_dsn = (make_conninfo(dsn, user=name) for name in names.values())
    psql(pg_bin, owner_dsn, install_script() + grants)

    class Booking(sc.Model):
        id: int

    class Book(sc.Create[Booking]):
        guest: str

    with sc.App(shop_dsn, requests=[Book]) as app:
        app.install()
        app.execute(Book(guest="Ada"), user=sc.User("7"), idempotency_key="a")
    for line in (
        "status",
        "history",
        "show 1",
        "as-of booking --at 1",
        "blame booking 1",
        "export",
        "verify",
    ):
        sidecar(*line.split(), "--dsn", auditor_dsn)
    for line in ("history", "show 1", "as-of booking --at 1", "blame booking 1", "export", "verify"):
        assert "permission denied" in sidecar(*line.split(), "--dsn", shop_dsn, status=2).err

    with connect(shop_dsn) as shop, connect(auditor_dsn) as auditor:
        assert rows(auditor, "SELECT * FROM sidecar.problems()") == []
        assert rows(auditor, "SELECT * FROM sidecar.as_of(NULL::booking, now())") == [(1, "Ada")]
        psql(pg_bin, owner_dsn, own_view)
        assert column(shop, "SELECT new FROM booking_history") == [{"id": 1, "guest": "Ada"}]
        psql(pg_bin, owner_dsn, revokes)
        with pytest.raises(InsufficientPrivilege):
            shop.execute("SELECT sidecar.suppress_request()")
        shop.execute("SELECT sidecar.set_context('8'); DELETE FROM booking")
        assert value(auditor, "SELECT count(*) FROM sidecar.crud_event") == 2


def test_a_restore_without_privileges_is_named_until_they_are_reset(
    db, dsn, make_database, make_role, pg_bin
):
    writer, copy = make_role("writer"), make_database()
    install(db)
    db.execute("CREATE TABLE t (id int PRIMARY KEY) PARTITION BY LIST (id); SELECT sidecar.track('t')")
    dump = subprocess.run([pg_bin / "pg_dump", "-Ox", dsn], capture_output=True, text=True, check=True)
    psql(pg_bin, copy, dump.stdout)
    with connect(copy) as owner, connect(copy, user=writer) as other:
        owner.execute(f"ALTER TABLE t OWNER TO {writer}; GRANT CREATE ON SCHEMA public TO {writer}")
        for half_mended in ("SELECT", "GRANT USAGE ON SCHEMA sidecar TO PUBLIC"):
            owner.execute(half_mended)
            assert "reset_privileges" in value(owner, "SELECT problem FROM sidecar.problems()")
            assert "reset_privileges" in sidecar("status", "--dsn", copy, status=1).out
        with pytest.raises(InsufficientPrivilege, match="only the log's owner"):
            other.execute("SELECT sidecar.reset_privileges()")

        owner.execute("SELECT sidecar.reset_privileges()")
        sidecar("status", "--dsn", copy)
        other.execute("CREATE TABLE p PARTITION OF t DEFAULT")
        other.execute("SELECT sidecar.set_context('7'); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)")
        assert events(owner, "user_auth_id, db_user") == [("7", writer)] * 2
        with pytest.raises(InsufficientPrivilege):
            other.execute("SELECT sidecar.suppress_request()")


def test_a_schema_only_restore_is_named_and_can_be_uninstalled(db, dsn, make_database, pg_bin):
    install(db)
    db.execute("CREATE TABLE t (id int PRIMARY KEY); SELECT sidecar.track('t')")
    dump = subprocess.run([pg_bin / "pg_dump", "-s", dsn], capture_output=True, text=True, check=True)
    psql(pg_bin, copy := make_database(), dump.stdout)
    with connect(copy) as restored:
        restored.execute("INSERT INTO t VALUES (1)")
        assert "without its rows" in value(restored, "SELECT problem FROM sidecar.problems()")
        assert "sidecar uninstall" in sidecar("install", "--dsn", copy, status=2).err
        assert "has events" in sidecar("uninstall", "--dsn", copy, status=2).err
        for line in ("uninstall --drop-events --yes", "install", "track t", "verify"):
            sidecar(*line.split(), "--dsn", copy)
        assert events(restored) == [("Baseline", "t", None, 1)]


def test_a_table_made_again_gets_its_rows_back(db, dsn):
    table = "CREATE TABLE t (id serial PRIMARY KEY)"
    install(db)
    db.execute(f"{table}; SELECT sidecar.track('t'); INSERT INTO t DEFAULT VALUES; DROP TABLE t; {table}")
    assert set(column(db, "SELECT model FROM sidecar.problems()")) == {"t"}
    for line in ("track t", "replay --yes", "status"):
        sidecar(*line.split(), "--dsn", dsn)
    db.execute("INSERT INTO t DEFAULT VALUES")
    assert column(db, "SELECT id FROM t ORDER BY id") == [1, 2]
