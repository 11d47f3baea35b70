"""Builds a scope from the log, and compares it with the live rows."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from sidecar.database.sessions import Connection, Progress, run
from sidecar.replay.asides import Aside, Asides, earlier_asides
from sidecar.replay.findings import Findings, compare
from sidecar.replay.folding import Folder, as_recorded, from_images
from sidecar.replay.records import Reader, Record
from sidecar.replay.report import Report
from sidecar.replay.rerunning import NeedsWorkspace
from sidecar.replay.running import Code, CodeRunner, allowed_until
from sidecar.replay.scopes import Scope, names_in_full
from sidecar.replay.spill import Row, States
from sidecar.replay.survey import Survey, survey_row, survey_table
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_ROWS_BY_KEY = 5000


@dataclass
class Build:
    connection: Connection
    scope: Scope
    progress: Progress
    code: Code | None = None
    """None builds from the images alone."""
    aside: Aside | None = None

    def run(self, *, with_masked: bool = False) -> tuple[Findings, Report]:
        scope = self.scope
        self._reader = Reader(self.connection, scope.layouts)
        self._report = report = Report(problems=scope.drift + scope.broken_triggers)
        if self.code is None:
            survey = self._survey(scope.tables)
            states = self._fold_images(survey)
        else:
            survey, states = self._run_code(self.code)
        findings = Findings(scope.tables, with_masked=with_masked)
        compare(self.connection, findings, survey, states, scope.key)
        report.rows, report.differences = survey.rows, findings.differences
        report.unlogged = self._named(survey.unlogged)
        report.problems += [
            f"{name}: several rows have the key {key}, so the log cannot tell them apart. "
            f"Make the key unique, and run `sidecar baseline {name}`."
            for name, key in self._named(survey.shared_keys)
        ]
        return findings, report

    def _named(self, rows: Collection[Row]) -> list[tuple[str, str]]:
        tables, only = self.scope.tables, self.scope.key
        return sorted(
            (tables[table].name, key) for table, key in rows if table in tables and only in (None, key)
        )

    def _survey(self, tables: Collection[int], *, wide: bool = False) -> Survey:
        scope, survey = self.scope, Survey()
        for done, table in enumerate(scope.every_table[id] for id in tables):
            self.progress("Checking tables", done, len(tables))
            if scope.key is None or wide:
                with names_in_full(self.connection):
                    survey_table(self.connection, scope, table, survey)
            if scope.key is not None and table.id in scope.tables:
                survey_row(self.connection, scope, table, scope.key, survey)
        self.progress("Checking tables", len(tables), len(tables))
        return survey

    def _fold_images(self, survey: Survey) -> States:
        """An earlier replay's images already hold what it set aside."""
        folder = Folder(
            self.scope, survey, survey.starting_states(), Asides([self.aside] if self.aside else [])
        )
        if self.scope.key is not None or (not self.aside and len(survey.broken) <= _MOST_ROWS_BY_KEY):
            pages = self._reader.of_rows(survey.broken) if survey.broken else iter(())
        else:
            pages = self._reader.of_tables(self.scope.tables)
        for page in self._counted(pages, "Folding images"):
            for record in page:
                folder.fold(record, as_recorded if record.type == "Replay" else from_images)
        if self.scope.key is None:
            self._report.events = self._total()
        survey.shared_keys |= folder.shared_keys()
        return folder.states

    def _run_code(self, code: Code) -> tuple[Survey, States]:
        if not self._meets_handlers(code):
            try:
                return self._run_code_over(code, wide=False)
            except NeedsWorkspace:
                pass  # A filter reads the database.
        return self._run_code_over(code, wide=True)

    def _run_code_over(self, code: Code, *, wide: bool) -> tuple[Survey, States]:
        """`wide` builds every table, so that handlers can read them."""
        connection, scope = self.connection, self.scope
        tables = scope.every_table if wide else scope.tables
        survey = self._survey(tables, wide=wide)
        asides = earlier_asides(connection, scope.layouts) + ([self.aside] if self.aside else [])
        folder = Folder(scope, survey, survey.starting_states(), Asides(asides))
        # Rolling back is what drops the temporary tables, which hide the real ones.
        with connection.transaction(force_rollback=True):
            runner = CodeRunner(connection, code, scope, self._reader, folder)
            if wide:
                runner.open_workspace()
            by_key = scope.key is not None and not wide
            pages = (
                self._reader.of_rows(survey.broken)
                if by_key
                else self._reader.of_tables(tables, idle_too=wide)
            )
            for page in self._counted(pages, "Replaying events"):
                runner.run_page(page)
        survey.shared_keys |= folder.shared_keys()
        self._report.notes += runner.notes.worded() + ([] if code.images else self._out_of_reach())
        return survey, folder.states

    def _out_of_reach(self) -> list[str]:
        scope = self.scope
        layouts = [scope.layouts[table].id for table in scope.tables]
        return [
            f"{scope.tables[table].name} is built from its baseline, event {baseline}. "
            "The requests before that were not run again."
            for table, baseline in run(self.connection, SQL["requests_before_baselines"], layouts)
        ]

    def _meets_handlers(self, code: Code) -> bool:
        engine = code.engine
        names = [
            name
            for name, known in (engine.declared | engine.former_names).items()
            if known in engine.handlers
        ]
        if code.images:
            return False
        if not names or code.allow_other_tables or allowed_until(self.connection).keys() & self.scope.tables:
            return bool(names)
        layouts = [self.scope.layouts[table].id for table in self.scope.tables]
        return bool(run(self.connection, SQL["meets_handlers"], names, layouts).rowcount)

    def _total(self) -> int:
        tables = list(self.scope.tables)
        return int(run(self.connection, SQL["count"], tables).fetchall()[0][0])

    def _counted(self, pages: Iterator[list[Record]], stage: str) -> Iterator[list[Record]]:
        done, last, total = 0, None, None
        for page in pages:
            yield page
            ids = {record.id for record in page}
            done += len(ids - {last})
            last = page[-1].id if page else last
            if total is None and done > 2000:
                total = self._total()
            self.progress(stage, done, total and max(total, done))
        self._report.events = done
