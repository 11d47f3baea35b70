"""Orders and their lines, written by code whose arithmetic a test can mend."""

from typing import Annotated

from pydantic import field_validator

import sidecar as sc
from tests.replay.oracle.sites import model, trigger

Order, Line = model("orders"), model("line")
ORDERS = """
    CREATE TABLE orders (id serial PRIMARY KEY, total numeric(8, 2) NOT NULL DEFAULT 0, note text);
    CREATE TABLE line (id serial PRIMARY KEY, order_id int REFERENCES orders ON DELETE CASCADE,
                       item text, amount int);
    CREATE TABLE rate (id int PRIMARY KEY, factor int);"""
KEEP_TOTAL = trigger(
    "keep_total",
    "AFTER INSERT OR UPDATE OR DELETE ON line",
    """UPDATE orders SET total = total - OLD.amount WHERE id = OLD.order_id;
       UPDATE orders SET total = total + NEW.amount WHERE id = NEW.order_id""",
)


class PatchOrder(sc.Patch[Order]):
    id: int
    total: int | None = None
    note: str | None = None


class AddLine(sc.Create[Line]):
    order_id: int


class PatchLine(sc.Patch[Line]):
    id: int
    amount: int


class DeleteLine(sc.Delete[Line]):
    id: int


def deploy_writer(site, how, table, column, change, **constants):
    """Deploys code that inserts `change(n)` in the column, and gives a function of n that calls it."""
    others = [PatchOrder, AddLine, PatchLine, DeleteLine]

    class Write(
        sc.Create[{"orders": Order, "line": Line}[table]],
        populate={column: lambda ctx: ctx.request.n, **constants},
    ):
        n: Annotated[int, sc.Unwritten()]

        @field_validator("n")
        @classmethod
        def changed(cls, n):
            return change(n)

    def handle(ctx, n):
        if how == "nested request":
            ctx.execute(Write(n=n))
        else:
            names, places = ", ".join([column, *constants]), ", ".join(["%s"] * (1 + len(constants)))
            insert = f"INSERT INTO {table} ({names}) VALUES ({places})"
            ctx.connection.execute(insert, [change(n), *constants.values()])

    site.deploy(handle, on=table, requests=[Write, *others])
    return lambda n: site.send(Write(n=n)) if how == "validator" else site.call(n=n)


def totals(site):
    return site.column("SELECT total FROM orders ORDER BY id")
