"""Installing the log, and choosing what it tracks."""

from collections.abc import Sequence

from sidecar.app.base import Base, ModelRef, table_name
from sidecar.app.twins import in_thread_twin
from sidecar.catalog.tables import column_names, read_tables
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import Connection, transaction
from sidecar.pipeline.binding import secret_columns
from sidecar.pipeline.databases import Database
from sidecar.requests.base import Model
from sidecar.requests.declaration import reading_declaration, table_of
from sidecar.requests.rules import User
from sidecar.schema import migrations, status, tracking
from sidecar.schema.status import Status


class Tracking(Base):
    def install(self, *, connection: str | None = None) -> None:
        """Installs the log in each database, tracks the app's models, and checks its types against them.

        When all is in place it changes and locks nothing, so call it whenever the app starts.
        """
        for database in self._every(connection):
            with database.pool.connection() as opened:
                migrations.install(opened)
                for model in self._engine.models_in(database.name):
                    self._track_model(opened, database, model)
                self._check_types(opened, database)

    def uninstall(self, *, drop_events: bool = False, connection: str | None = None) -> None:
        """Removes the triggers and the log. It refuses a log that has events, unless `drop_events`."""
        with self._database(connection) as opened:
            migrations.uninstall(opened, drop_events=drop_events)
        self._engine.forget_tables()

    def status(self, *, connection: str | None = None) -> Status:
        with self._database(connection) as opened:
            return status.status(opened)

    def track(
        self,
        model: ModelRef,
        *,
        key: Sequence[str] | None = None,
        mask: Sequence[str] | None = None,
        ignore: Sequence[str] | None = None,
        strict: bool | None = None,
        unmask: Sequence[str] | None = None,
        unignore: Sequence[str] | None = None,
        user: User | None = None,
        connection: str | None = None,
    ) -> int | None:
        """Starts recording the table, or amends its options. Returns the Baseline's id, if one was needed.

        `mask` and `ignore` add to the columns that it has. Only `unmask` and `unignore` take any away.
        """
        with self._chosen(model, connection).pool.connection() as opened:
            event_id = tracking.track(
                opened,
                table_name(model),
                key=key,
                mask=mask,
                ignore=ignore,
                strict=strict,
                unmask=unmask,
                unignore=unignore,
                user=user,
            )
        self._engine.forget_tables()
        return event_id

    def untrack(self, model: ModelRef, *, connection: str | None = None) -> None:
        """Stops recording the table, and keeps its history."""
        with self._chosen(model, connection).pool.connection() as opened:
            tracking.untrack(opened, table_name(model))
        self._engine.forget_tables()

    def baseline(self, model: ModelRef, *, user: User | None = None, connection: str | None = None) -> int:
        """Accepts the table's live rows as the truth, and returns the id of the event that records them."""
        with self._chosen(model, connection).pool.connection() as opened:
            event_id = tracking.baseline(opened, table_name(model), user=user)
        self._engine.forget_tables()
        return event_id

    install_async = in_thread_twin(install)
    uninstall_async = in_thread_twin(uninstall)
    status_async = in_thread_twin(status)
    track_async = in_thread_twin(track)
    untrack_async = in_thread_twin(untrack)
    baseline_async = in_thread_twin(baseline)

    def _track_model(self, opened: Connection, database: Database, model: type[Model]) -> None:
        name, engine = table_of(model), self._engine
        secrets: set[str] = set()
        for known in (*map(reading_declaration, engine.models), *engine.declared.values()):
            secrets |= secret_columns(known) if known.table == name else set()
        tracked = read_tables(opened, name)
        masked = set(tracked[0].masked if tracked else ())
        # A handler's secret field need not be a column.
        secrets &= set(column_names(opened, name)) if secrets else set()
        if not tracked or secrets - masked:
            try:
                with transaction(opened):  # A type with a mistake in it must leave no mask behind.
                    tracking.track(opened, name, mask=sorted(secrets))
                    self._check_types(opened, database, name)
            finally:
                engine.forget_tables()

    def _check_types(self, opened: Connection, database: Database, only: str | None = None) -> None:
        engine, runner = self._engine, SyncRunner(opened)
        engine.forget_tables()
        models = [model for model in engine.models_in(database.name) if only in (None, table_of(model))]
        declared = [declaration for declaration in engine.declared.values() if declaration.model in models]
        for declaration in (*map(reading_declaration, models), *declared):
            binding = runner.run(database.bind(declaration, declaration in engine.handlers))
            if declaration.operation == "Query" and declaration in declared and only is None:
                from sidecar.pipeline.querying import check_query

                runner.run(check_query(binding, database))
