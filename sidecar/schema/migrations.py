"""Installing, upgrading and removing the schema `sidecar`."""

import re

from sidecar.catalog.tables import check_version
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import SetupError
from sidecar.sqlfile import migration_files, statements_beside

SQL = statements_beside(__file__)


def install(connection: Connection) -> None:
    """Applies the migrations that are missing. When none is, it takes no lock and needs no privilege."""
    applied = applied_versions(connection)
    _refuse_newer(applied)
    if applied != set(migration_files()):
        with transaction(connection):
            connection.execute(install_script(), prepare=False)


def install_script() -> str:
    """What `install` runs, as plain SQL."""
    files = migration_files()
    steps = [
        SQL["step"].format(version=version, text=path.read_text(encoding="utf-8")) + ";"
        for version, path in files.items()
    ]
    return SQL["script"].format(versions=", ".join(map(str, files)), steps="\n\n".join(steps)) + ";\n"


def uninstall(connection: Connection, *, drop_events: bool = False) -> None:
    """Removes the triggers and the schema, or nothing at all."""
    with transaction(connection):
        run(connection, SQL["lock"])
        if not has_schema(connection):
            return
        _refuse_newer(applied_versions(connection))
        _refuse_loss(connection, drop_events)
        run(connection, SQL["stop_tracking"])
        # Dropping the triggers waited for the writers, who may have added the first events.
        _refuse_loss(connection, drop_events)
        connection.execute(SQL["drop"], prepare=False)


def has_schema(connection: Connection) -> bool:
    """True too for one that a schema-only dump left with no versions."""
    return bool(run(connection, SQL["has_ledger"]).fetchall()[0][0])


def applied_versions(connection: Connection) -> set[int]:
    """Empty when Sidecar is not installed."""
    if not has_schema(connection):
        return set()
    return {version for (version,) in run(connection, SQL["versions"])}


def _refuse_newer(applied: set[int]) -> None:
    if applied and max(applied) > max(migration_files()):
        check_version(max(applied))


def _refuse_loss(connection: Connection, drop_events: bool) -> None:
    if not drop_events and run(connection, SQL["has_events"]).fetchall()[0][0]:
        raise SetupError(
            "The log has events, and uninstalling would destroy them. Keep them with `sidecar export`, "
            "then pass --drop-events (drop_events=True)."
        )
    our_names = sorted(set(re.findall(r"\bsidecar\.(\w+)", install_script())))
    if theirs := [name for (name,) in run(connection, SQL["dependents"], our_names)]:
        raise SetupError(
            f"Uninstalling would also drop these, which are not Sidecar's: {'; '.join(theirs)}. "
            "Drop or change them first."
        )
