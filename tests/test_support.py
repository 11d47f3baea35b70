"""The helpers that other tests lean on do what those tests assume."""

import subprocess

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from tests.support import require
from tests.support.cluster import Cluster, require_bin
from tests.support.databases import temporary_database, temporary_role


def value(dsn, query, *parameters):
    with psycopg.connect(dsn) as connection:
        return connection.execute(query, parameters).fetchone()[0]


def test_a_database_is_dropped_even_while_in_use(server_dsn):
    with temporary_database(server_dsn) as dsn:
        connection = psycopg.connect(dsn)
    connection.close()
    name = conninfo_to_dict(dsn)["dbname"]
    assert value(server_dsn, "SELECT count(*) FROM pg_database WHERE datname = %s", name) == 0


def test_a_role_is_ordinary_and_is_dropped_though_it_owns_things(server_dsn, dsn, db):
    with temporary_role(server_dsn, "Owner") as role:
        db.execute(f"CREATE TABLE t (); ALTER TABLE t OWNER TO {role}")
        assert value(make_conninfo(dsn, user=role), "SHOW is_superuser") == "off"
    assert value(dsn, "SELECT count(*) FROM pg_roles WHERE rolname = %s", role) == 0


def test_pgbouncer_shares_one_backend_between_clients(dsn, make_role, pgbouncer):
    role = make_role("writer")
    pooled = pgbouncer(make_conninfo(dsn, user=role), default_pool_size=1)
    query = "SELECT pg_backend_pid(), session_user, current_database()"
    with psycopg.connect(pooled, autocommit=True) as one, psycopg.connect(pooled, autocommit=True) as two:
        first, second = one.execute(query).fetchone(), two.execute(query).fetchone()
    assert first == second
    assert first[1:] == (role, conninfo_to_dict(dsn)["dbname"])


def test_pg_dump_can_talk_to_the_server(db, dsn, pg_bin):
    db.execute("CREATE TABLE dumped ()")
    assert "CREATE TABLE public.dumped" in subprocess.check_output([pg_bin / "pg_dump", dsn], text=True)


@pytest.mark.parametrize("major", [15, 16, 18])
def test_a_cluster_survives_kill_and_restart_and_has_a_standby(major):
    with Cluster(require_bin(major)) as cluster:
        dsn = cluster.dsn
        with psycopg.connect(dsn, autocommit=True) as connection:
            assert connection.info.server_version // 10000 == major
            connection.execute("CREATE TABLE kept AS SELECT 7 AS n")
            cluster.kill()
            with pytest.raises(psycopg.OperationalError):
                connection.execute("SELECT 1")
        cluster.start()
        assert "automatic recovery" in cluster.log.read_text()
        cluster.restart()
        assert value(dsn, "SELECT n FROM kept") == 7
        with cluster.standby() as replica:
            assert value(replica.dsn, "SELECT n FROM kept WHERE pg_is_in_recovery()") == 7
    assert not cluster.folder.exists()


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail.Exception), ("", pytest.skip.Exception)])
def test_a_missing_requirement_skips_except_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="no data") as raised:
        require(False, "no data")
    assert raised.type is outcome
