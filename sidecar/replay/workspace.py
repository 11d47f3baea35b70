"""What the three routes share during one pass over the events."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from sidecar.catalog.images import split_image
from sidecar.database.sessions import Connection
from sidecar.pipeline.engine import Engine
from sidecar.replay.choices import Choices
from sidecar.replay.comparison import Survey
from sidecar.replay.folding import Folder
from sidecar.replay.records import Reader, changed_positions
from sidecar.replay.report import Notes
from sidecar.replay.requests import Rebuilder
from sidecar.replay.rewriting import Rewriter
from sidecar.replay.sandbox import Sandbox
from sidecar.replay.scope import Scope
from sidecar.replay.triggers import Routines


@dataclass(frozen=True)
class Code:
    """The app whose code a build runs."""

    engine: Engine
    database: str
    images: bool = False
    """No request is run. Leaving Sql events out still takes triggers, and earlier replays undone."""


@dataclass
class Workspace:
    """The rows, tables, choices and notes of one pass. Use it inside `opened`."""

    connection: Connection
    code: Code
    scope: Scope
    choices: Choices
    survey: Survey
    folder: Folder
    routines: Routines
    sandbox: Sandbox | None = None
    diverged: set[int] = field(default_factory=set)
    """The tables in which some row has been built otherwise than it was recorded."""
    unsettled: set[int] = field(default_factory=set)
    """The tables on which any request may now meet a constraint, or a cascade, otherwise than it did."""

    def __post_init__(self) -> None:
        self.tables, self.notes = self.scope.every_table, Notes()
        self.reader, self.rewriter = Reader(self.connection, self.scope.layouts), Rewriter(self.routines)
        self.rebuilder = Rebuilder(
            self.connection, self.code.engine, self.code.database, self.scope, self.reader
        )

    @contextmanager
    def opened(self) -> Iterator["Workspace"]:
        """Rolling back is what drops the temporary tables, which hide the real ones."""
        try:
            with self.connection.transaction(force_rollback=True):
                yield self
        finally:
            if self.sandbox:
                self.sandbox.close()

    def open_sandbox(self, tables: list[int], *, true_keys: bool = False) -> Sandbox:
        """From here on, every row of these tables must be built."""
        self.sandbox = Sandbox(self.rewriter, {id: self.tables[id] for id in tables}, true_keys=true_keys)
        self.folder.watcher = self.sandbox.saw
        return self.sandbox

    def is_constrained(self, table_id: int, recorded: str | None, image: str | None) -> bool:
        """Whether a row departs from its record in something that a constraint looks at."""
        if recorded is None or image is None:
            return recorded != image
        table, cells, names = self.tables[table_id], split_image(image), self.routines.constrained[table_id]
        derived = any(table.columns[name].generated for name in names)
        return any(
            derived
            or table.stored[n] in names
            or (cells[n] is None and table.columns[table.stored[n]].not_null)
            for n in changed_positions(recorded, image)
        )

    def unsettle(self, table: int) -> None:
        """Takes in the table's children and parents, and whatever can cascade into it."""
        references = self.routines.references
        found = {table} | {parent for child, parent, _ in references if child == table}
        while more := {parent for child, parent, acts in references if acts and child in found} - found:
            found |= more
        self.unsettled |= found | {child for child, parent, _ in references if parent == table}
