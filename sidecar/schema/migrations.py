"""Installing and upgrading the schema `sidecar`."""

from sidecar.database.sessions import Connection
from sidecar.sqlfile import migration_files


def install(connection: Connection) -> None:
    with connection.transaction():
        if connection.execute("SELECT to_regnamespace('sidecar')").fetchall()[0][0]:
            return
        connection.execute(
            "CREATE SCHEMA sidecar; CREATE TABLE sidecar.migration (version integer PRIMARY KEY)"
        )
        for version, path in migration_files().items():
            connection.execute(path.read_text(encoding="utf-8"))
            connection.execute("INSERT INTO sidecar.migration VALUES (%s)", [version])
