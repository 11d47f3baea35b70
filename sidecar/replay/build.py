"""A build: a scope's rows as the log gives them, through today's code or not, compared with the live rows.

It starts with no sandbox. If an event turns out to need one, it starts again with one.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from sidecar.database.sessions import Connection, Progress, run
from sidecar.log.reading import pruned_until
from sidecar.replay.choices import NOW, Choices, Exclusions
from sidecar.replay.comparison import Findings, Survey, compare, survey_row, survey_table
from sidecar.replay.folding import Folder, as_recorded, from_images
from sidecar.replay.records import Pages, Reader, Record
from sidecar.replay.report import Report
from sidecar.replay.requests import NeedsSandbox
from sidecar.replay.routes import Router
from sidecar.replay.scope import Scope
from sidecar.replay.spill import Row, States
from sidecar.replay.triggers import Routines
from sidecar.replay.workspace import Code, Workspace
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_ROWS_BY_KEY = 5000


@dataclass
class Build:
    """One build of a scope. `run` gives the findings and the report."""

    connection: Connection
    scope: Scope
    progress: Progress
    code: Code | None = None
    """None builds from the images alone."""
    choices: Choices = field(default_factory=lambda: Choices({}))
    dry_run: bool = True
    """Whether to go on past a refusal, so as to list them all."""
    true_keys: bool = False
    new_rows: Collection[tuple[int, int, str]] = ()
    drawn: dict[str, int] = field(default_factory=dict)
    """How far the new rows have taken each sequence."""

    def run(self, *, with_masked: bool = False) -> tuple[Findings, Report]:
        scope = self.scope
        self._reader = Reader(self.connection, scope.layouts)
        self._report = report = Report(problems=scope.damage + scope.drift + scope.broken_triggers)
        survey, states = self._fold_images() if self.code is None else self._run_code(self.code)
        findings = Findings(scope.tables, with_masked=with_masked)
        compare(self.connection, findings, survey, states, scope.keys is not None)
        report.rows, report.differences = survey.rows, findings.differences
        report.unlogged = self._named(survey.unlogged)
        report.problems += [
            f"{name}: several rows have the key {key}, so the log cannot tell them apart. "
            f"Make the key unique, and run `sidecar baseline {name}`."
            for name, key in self._named(survey.shared_keys)
        ]
        report.notes += [  # A mistyped key must not pass for a row that is as it should be.
            f"Neither {name} nor its log since the baseline has a row with the key {key}."
            for name, key in self._named(survey.unknown)
        ]
        return findings, report

    def _named(self, rows: Collection[Row]) -> list[tuple[str, str]]:
        return sorted((self.scope.tables[row[0]].name, row[1]) for row in rows if row in self.scope)

    def _survey(self, tables: Collection[int], *, every_row: bool = False) -> Survey:
        scope, survey = self.scope, Survey()
        for done, table in enumerate(scope.every_table[id] for id in tables):
            self.progress("Checking tables", done, len(tables))
            if scope.keys is None or every_row:
                survey_table(self.connection, scope, table, survey)
            if scope.keys is not None and table.id in scope.tables:
                survey_row(self.connection, scope, table, scope.keys, survey)
        self.progress("Checking tables", len(tables), len(tables))
        return survey

    def _fold_images(self) -> tuple[Survey, States]:
        """An earlier replay's images already hold what it left out."""
        scope, survey = self.scope, self._survey(self.scope.tables)
        exclusions = [found for found in self.choices.exclusions if found.by == NOW]
        folder = Folder(scope, survey, survey.starting_states(), Exclusions(exclusions))

        def fold(page: list[Record]) -> None:
            for record in page:
                folder.fold(record, as_recorded if record.type == "Replay" else from_images)

        if scope.keys is None and (exclusions or len(survey.broken) > _MOST_ROWS_BY_KEY):
            self._go_through(self._reader.of_tables(scope.tables), "Folding images", fold)
        elif survey.broken:
            self._go_through(self._reader.of_rows(survey.broken), "Folding images", fold)
        if scope.keys is None:
            self._report.events = self._total()
        survey.shared_keys |= folder.shared_keys()
        return survey, folder.states

    def _run_code(self, code: Code) -> tuple[Survey, States]:
        scope, routines = self.scope, Routines(self.connection, self.scope.every_table)
        tied = routines.connected(scope.tables)
        copied: Collection[int] = ()
        if not code.images and self._meets_handlers(code, tied):
            copied = scope.every_table
        elif not code.images and any(
            routines.tracked(routines.fired(table).written) & scope.tables.keys()
            for table in tied - scope.tables.keys()
        ):
            copied = tied
        while True:
            try:
                return self._run_over(code, routines, copied)
            except NeedsSandbox as need:
                copied = scope.every_table if need.every_table else tied

    def _run_over(self, code: Code, routines: Routines, copied: Collection[int]) -> tuple[Survey, States]:
        """The tables that are `copied` are built whole, in scope or not, so that requests can read them."""
        connection, scope, report = self.connection, self.scope, self._report
        survey = self._survey(copied or scope.tables, every_row=bool(copied))
        folder = Folder(scope, survey, survey.starting_states(), Exclusions(self.choices.exclusions))
        with Workspace(connection, code, scope, self.choices, survey, folder, routines).opened() as work:
            if copied:
                sandbox = work.open_sandbox(sorted(copied), true_keys=self.true_keys)
                deferred = bool(sandbox.deferred_triggers) or any(c.deferred for c in sandbox.constraints)
                pages = self._reader.of_tables(copied, idle_too=True, transactions=deferred)
            elif scope.keys is not None:
                pages = self._reader.of_rows(survey.broken)
            else:
                idle = not code.images and run(connection, SQL["empty_deletes"], list(scope.tables)).rowcount
                pages = self._reader.of_tables(scope.tables, idle_too=bool(idle))
            router = Router(work, dry_run=self.dry_run)
            self._go_through(pages, "Replaying events", router.take)
            router.finish(report)
            self.new_rows, self.drawn = router.runs.new_rows, sandbox.drawn() if router.runs.new_rows else {}
        survey.shared_keys |= folder.shared_keys()
        if not code.images:
            report.notes += [*self.choices.notes(), *self._out_of_reach()]
        return survey, folder.states

    def _out_of_reach(self) -> Iterator[str]:
        scope, pruned = self.scope, pruned_until(self.connection)
        layouts = [scope.layouts[table].id for table in scope.tables]
        for table, baseline in run(self.connection, SQL["requests_before_baselines"], layouts):
            yield (
                f"{scope.tables[table].name} is built from its baseline, event {baseline}. "
                "The requests before that were not run again."
            )
        if pruned:
            yield f"The events up to {pruned} were pruned, so their requests were not run again."

    def _meets_handlers(self, code: Code, tables: Collection[int]) -> bool:
        engine, choices = code.engine, self.choices
        names = [
            name
            for name, known in (engine.declared | engine.former_names).items()
            if known in engine.handlers
        ]
        if not names or "other_tables" in choices.context or choices.other_tables_until.keys() & tables:
            return bool(names)
        layouts = [self.scope.layouts[table].id for table in tables]
        return bool(run(self.connection, SQL["meets_handlers"], names, layouts).rowcount)

    def _total(self) -> int:
        return int(run(self.connection, SQL["count"], list(self.scope.tables)).fetchall()[0][0])

    def _go_through(self, pages: Pages, stage: str, take: Callable[[list[Record]], None]) -> None:
        done, last, total = 0, None, None
        with closing(pages):
            for page in pages:
                take(page)
                done += len({record.id for record in page} - {last})
                last = page[-1].id if page else last
                if total is None and done > 2000:
                    total = self._total()
                self.progress(stage, done, total and max(total, done))
        self._report.events = done
