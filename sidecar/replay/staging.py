"""SQL that turns images back into typed rows."""

from itertools import count

from sidecar.catalog.tables import Table, quote
from sidecar.database.sessions import Connection, run
from sidecar.replay.triggers import loose_type

_types = count()


def image_type(connection: Connection, table: Table) -> str:
    """Makes a temporary row type to which the table's images can be cast."""
    name = f"pg_temp.sidecar_image_{next(_types)}"
    columns = [f"{quote(c)} {'text' if c in table.masked else loose_type(table, c)}" for c in table.stored]
    run(connection, f"CREATE TEMP TABLE {name} ({', '.join(columns)}) ON COMMIT DROP")
    return name


def typed_images(row_type: str, source: str, image: str = "image") -> str:
    """A FROM item `w`: the columns of `source`, and the typed row `r`. OFFSET keeps the cast to one a row."""
    return f"(SELECT *, {image}::{row_type} AS r FROM {source} OFFSET 0) w"


def same_key(table: Table, row: str) -> str:
    """That the live row `t` has the key of this typed row."""
    if table.unique_key and all(table.columns[name].not_null for name in table.key):
        return " AND ".join(f"t.{quote(name)} = {row}.{quote(name)}" for name in table.key)
    cells = [f"concat(ROW({alias}.{quote(name)}))" for name in table.key for alias in ("t", row)]
    return " AND ".join(f"{cells[n]} = {cells[n + 1]}" for n in range(0, len(cells), 2))
