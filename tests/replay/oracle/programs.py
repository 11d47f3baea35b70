"""An app for a generated schema. Each validator and handler has a fault, which a later version can mend."""

from typing import Any

import psycopg
from pydantic import create_model, field_validator

import sidecar as sc
from tests.replay.oracle.sites import model, value

HANDLERS = ("family", "tally", "label", "upsert", "claim", "attempt", "shift", "move", "purge")


class Rate(sc.Model, table="rate"):
    id: int
    factor: int


class SaveRate(sc.Save[Rate]):
    id: int
    factor: int


def deploy(site, schema, mended):
    """Deploys the version without the faults in `mended`. Gives its request types, such as "entry.patch"."""
    types = {"rate.save": SaveRate}
    codes = [TableCode(table, mended, types) for table in schema.tables]
    app = site.deploy(requests=[kind for name, kind in types.items() if not name.endswith(HANDLERS)])
    for code in codes:
        for name in HANDLERS:
            handle = getattr(code, name)
            register = app.handler(types[f"{code.table.name}.{name}"])
            register(lambda request, ctx, handle=handle: handle(ctx, **request.arguments))
    return types


class TableCode:
    """The request types and handlers of one table. A fault is named after the type that has it."""

    def __init__(self, table, mended, types):
        self.table, self.types = table, types
        self.mended = {fault.split(".")[1] for fault in mended if fault.startswith(f"{table.name}.")}
        row = model(table.name)
        text, number = (str | None, None), (int | None, None)
        self._declare("create", sc.Create[row], code=str, parent_id=(Any, None), amount=int, kind=text)
        self._declare("patch", sc.Patch[row], id=Any, amount=number, kind=text)
        self._declare("delete", sc.Delete[row], id=Any)
        self._declare("sweep", sc.Delete[row], kind=str, amount=list[int])
        for name in HANDLERS:
            self._declare(name, sc.Create[row], arguments=dict[str, Any])

    def _declare(self, name, base, **fields):
        def round_up(cls, amount):
            return amount + amount % 2  # So a fix changes only some of the events.

        validators = {}
        if name in ("create", "patch") and name in self.mended:
            validators["round_up"] = field_validator("amount")(round_up)
        self.types[f"{self.table.name}.{name}"] = create_model(
            f"{name}_{self.table.name}", __base__=base, __validators__=validators, **fields
        )

    def _insert(self, ctx, code, amount, parent_id, *, table=None, clause=""):
        insert = f"INSERT INTO {table or self.table.name} AS t (code, amount, parent_id) VALUES (%s, %s, %s)"
        ctx.connection.execute(f"{insert} {clause}", [code, amount, parent_id])

    def family(self, ctx, code, parent_id, amounts, nested):
        """Makes a row and its children, which it prices at the rate."""
        child = self.table.children[0].name
        made = ctx.execute(self.types[f"{self.table.name}.create"](code=code, parent_id=parent_id, amount=1))
        factor = ctx.get(Rate, 1).factor + ("family" in self.mended)
        lines = [(f"{code}-{place}", amount * factor) for place, amount in enumerate(amounts)]
        if len(amounts) == 2 and "blank_line" not in self.mended:
            lines.insert(0, (f"blank {code}", 0))
        if len(amounts) == 3 and "lost_line" not in self.mended:
            del lines[amounts[0] % 3]
        for line, amount in lines:
            if nested:
                ctx.execute(self.types[f"{child}.create"](code=line, parent_id=made.id, amount=amount))
            else:
                self._insert(ctx, line, amount, made.id, table=child)
        return made

    def tally(self, ctx, code, parent_id, of):
        """Stores what it reads from another table."""
        cells = "amount + total + coalesce(gross, derived, 0)" if "tally" in self.mended else "amount + total"
        found = value(ctx, f"SELECT coalesce(sum({cells}), 0) + (SELECT count(*) FROM ledger) FROM {of}")
        self._insert(ctx, code, abs(found) % 50, parent_id)

    def label(self, ctx, names):
        upsert = """INSERT INTO tag (code, uses) SELECT unnest(%s::text[]), 1
                    ON CONFLICT (code) DO UPDATE SET uses = tag.uses + 1"""
        ctx.connection.execute(
            upsert, [[name.lower() for name in names] if "label" in self.mended else names]
        )

    def upsert(self, ctx, shared, amount, parent_id):
        merged = "t.amount + excluded.amount" if "upsert" in self.mended else "excluded.amount"
        clause = f"ON CONFLICT {self.table.unique} DO UPDATE SET amount = {merged}"
        self._insert(ctx, shared, amount, parent_id, clause=clause)

    def claim(self, ctx, code, shared, amount, parent_id):
        """Takes the shared code if it is free, and else one of its own."""
        ctx.connection.execute("SAVEPOINT claim")
        try:
            self._insert(ctx, shared, amount, parent_id)
        except psycopg.errors.UniqueViolation:
            ctx.connection.execute("ROLLBACK TO claim")
            self._insert(ctx, f"spare {code}", amount + ("claim" in self.mended), parent_id)

    def attempt(self, ctx, code, amount, parent_id):
        """Inserts a row, and takes that back if the triggers made it too large."""
        ctx.connection.execute("SAVEPOINT attempt")
        self._insert(ctx, f"tried {code}", amount, parent_id)
        stored = value(ctx, f"SELECT amount FROM {self.table.name} WHERE code = %s", f"tried {code}")
        if stored > (25 if "attempt" in self.mended else 15):
            ctx.connection.execute("ROLLBACK TO attempt")
        self.label(ctx, ["attempts"])

    def shift(self, ctx, parent_id, amount):
        """Updates many rows at once."""
        update = f"UPDATE {self.table.name} SET amount = amount + %s WHERE parent_id IS NOT DISTINCT FROM %s"
        ctx.connection.execute(update, [amount * (1 + ("shift" in self.mended)), parent_id])

    def move(self, ctx, id, parent_id):
        fee = int("move" in self.mended)
        update = f"UPDATE {self.table.name} SET parent_id = %s, amount = amount - %s WHERE id = %s"
        ctx.connection.execute(update, [parent_id, fee, id])

    def purge(self, ctx, code, id):
        """Deletes a row, and then counts what its cascade left."""
        ctx.execute(self.types[f"{self.table.name}.delete"](id=id))
        counted = "parent_id" if "purge" in self.mended else "*"
        left = value(ctx, f"SELECT count({counted}) FROM {self.table.children[0].name}")
        self._insert(ctx, code, left, None)
