"""Keeping a table's sequences ahead of keys that were written without them."""

from sidecar.database.pool import Pool
from sidecar.database.steps import Steps, fetch
from sidecar.errors import Forbidden
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def advance_sequences(pool: Pool, table: str, also_used: str | None = None) -> Steps[None]:
    """Move each sequence that feeds the table past the values in use, so that the next key is unused.

    `also_used` is a query whose column `image` holds more of the table's rows, such as deleted ones.
    """
    for sequence, rising, allowed, last, column, relation, position in (
        yield from fetch(pool, SQL["feeding"], table)
    ).rows:
        extreme = "max" if rising else "min"
        used = f"SELECT {extreme}({column})::numeric AS n FROM {relation}"
        if also_used:
            in_images = SQL["in_images"].format(extreme=extreme, position=position, images=also_used)
            used += f" UNION ALL {in_images}"
        furthest = (
            yield from fetch(pool, SQL["furthest"].format(extreme=extreme, used=used), sequence)
        ).rows[0][0]
        if furthest is None or (last is not None and (furthest <= last if rising else furthest >= last)):
            continue
        if not allowed:
            raise Forbidden(
                f"Sequence {sequence} must move past {furthest}, and this role may not update it."
            )
        yield from fetch(pool, "SELECT pg_catalog.setval($1::regclass, $2::bigint)", sequence, furthest)
