"""The version of the schema `sidecar`, and whether this package can work with it.

The package and the schema are upgraded at different moments. So the package works with older schemas back
to `OLDEST_VERSION`, and with any newer one unless a migration that it lacks is marked as breaking.
"""

from typing import NamedTuple

from sidecar.database.sessions import Connection, run
from sidecar.errors import SetupError
from sidecar.sqlfile import migration_files, statements_beside

SQL = statements_beside(__file__)
SCHEMA_VERSION = max(migration_files())
"""The version that `install` brings a database to."""
OLDEST_VERSION = 11
"""The oldest schema on which this package runs requests: that of the first release."""


class SchemaVersion(NamedTuple):
    """What the table `sidecar.migration` says. Both numbers are 0 where there is no log."""

    installed: int
    last_breaking: int

    def refuse_newer(self) -> None:
        """Raise `SetupError` if the schema has changed in a way that this package cannot follow."""
        if self.last_breaking > SCHEMA_VERSION:
            raise too_new(self.installed)

    def require(self, oldest: int = OLDEST_VERSION) -> None:
        """Raise `SetupError` unless this package can use the schema, and it is at least version `oldest`."""
        self.refuse_newer()
        if not self.installed:
            raise SetupError("Sidecar is not installed in this database. Run `sidecar install`.")
        if self.installed < oldest:
            raise SetupError(f"The log has the old schema version {self.installed}. Run `sidecar install`.")


def read_version(connection: Connection) -> SchemaVersion:
    """Read the installed version. This needs no privilege."""
    if not has_schema(connection):
        return SchemaVersion(0, 0)
    return SchemaVersion(*run(connection, SQL["version"]).fetchall()[0])


def require_installed(connection: Connection, oldest: int = OLDEST_VERSION) -> None:
    """Raise `SetupError` unless the database has a usable log of at least version `oldest`."""
    read_version(connection).require(oldest)


def has_schema(connection: Connection) -> bool:
    """Say whether the log's schema exists, even if a schema-only dump has left it with no version."""
    return bool(run(connection, SQL["has_schema"]).fetchall()[0][0])


def too_new(installed: int) -> SetupError:
    """The error for a schema that takes a newer package."""
    return SetupError(
        f"The log has schema version {installed}, and this Sidecar knows only {SCHEMA_VERSION}. "
        "Upgrade the crud-sidecar package."
    )
