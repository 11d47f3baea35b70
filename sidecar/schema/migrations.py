"""Installing, upgrading and removing the schema `sidecar`.

The schema comes from two folders. `sql/migrations` changes tables and types, in numbered files that are only
added to. `sql/definitions` has today's functions and views, and is edited in place. Every change to either
takes a new migration, so one number tells whether an upgrade is due, and which of two packages is the newer.
An upgrade runs the missing migrations, then all the definitions, and then writes each table's capture
function again.
"""

import hashlib
import re
from graphlib import TopologicalSorter

from sidecar.catalog.version import SQL as VERSION_SQL
from sidecar.catalog.version import has_schema as has_schema
from sidecar.catalog.version import read_version, too_new
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import SetupError
from sidecar.sqlfile import definition_files, migration_files, statements_beside

SQL = statements_beside(__file__)


def install(connection: Connection) -> None:
    """Install the schema, or bring it up to date. When nothing is due, take no lock and need no privilege."""
    newest = max(migration_files())
    version = read_version(connection)
    version.refuse_newer()
    if version.installed < newest:
        # The migrations hold writers back until they commit. The capture functions can follow after that.
        _run_script(connection, install_script(capture_functions=False))
    if 0 < version.installed <= newest and run(connection, _outdated_captures(newest)).rowcount:
        _run_script(connection, install_script())


def install_script(*, capture_functions: bool = True) -> str:
    """Return the one SQL statement that installs or upgrades the schema."""
    migrations = {version: path.read_text(encoding="utf-8") for version, path in migration_files().items()}
    definitions = _definitions()
    steps = [
        SQL["migration"].format(version=version, breaking=bool(_header(text, "breaking")), text=text)
        for version, text in migrations.items()
    ]
    steps += [SQL["definition"].format(text=text) for text in definitions]
    script = SQL["script"].format(
        newest=max(migrations),
        read_version=VERSION_SQL["version"],
        views=", ".join(re.findall(r"^CREATE OR REPLACE VIEW sidecar\.(\w+)", "".join(definitions), re.M)),
        steps=",\n".join(steps),
        capture_functions=capture_functions,
        outdated_captures=_outdated_captures(max(migrations)),
    )
    return script + ";\n"


def uninstall(connection: Connection, *, drop_events: bool = False) -> None:
    """Remove the triggers and the schema, or else raise `SetupError` and remove nothing."""
    with transaction(connection):
        run(connection, SQL["lock"])
        if not has_schema(connection):
            return
        # Only the package that made them can tell a newer schema's objects from the user's.
        if (installed := read_version(connection).installed) > max(migration_files()):
            raise too_new(installed)
        _refuse_loss(connection, drop_events)
        run(connection, SQL["stop_tracking"])
        # Dropping the triggers waited for the writers, who may have added the first events.
        _refuse_loss(connection, drop_events)
        connection.execute(SQL["drop"], prepare=False)


def definitions_digest() -> str:
    """Hash the definitions. The newest migration states this, so that no edit goes without a new version."""
    return hashlib.sha256("".join(_definitions()).encode()).hexdigest()[:16]


def _definitions() -> list[str]:
    """The text of each definition file, after those that its line `-- after:` names."""
    texts = {topic: path.read_text(encoding="utf-8") for topic, path in definition_files().items()}
    order = TopologicalSorter({topic: _header(text, "after").split() for topic, text in texts.items()})
    return [texts[topic] for topic in order.static_order()]


def _header(text: str, name: str) -> str:
    found = re.search(rf"^-- {name}: (.*)", text, re.MULTILINE)
    return found[1] if found else ""


def _outdated_captures(version: int) -> str:
    return SQL["outdated_captures"].format(version=version)


def _run_script(connection: Connection, script: str) -> None:
    with transaction(connection):
        connection.execute(script, prepare=False)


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
