"""Installing the log, and choosing what it tracks."""

import logging
from collections.abc import Sequence

import psycopg

from sidecar.app.base import Base, ModelRef, table_name
from sidecar.app.twins import in_thread_twin
from sidecar.catalog.tables import column_names, read_tables
from sidecar.catalog.version import OLDEST_VERSION, read_version
from sidecar.database.failures import translate
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import Connection, transaction
from sidecar.pipeline.binding import secret_columns
from sidecar.pipeline.engine import Database
from sidecar.rendering import printable
from sidecar.requests.base import Model
from sidecar.requests.declaration import reading_declaration, table_of
from sidecar.requests.rules import User
from sidecar.schema import migrations, status, tracking
from sidecar.schema.secrets import secret_warnings
from sidecar.schema.status import Status

_log = logging.getLogger("sidecar")
_CANNOT_UPGRADE = (
    psycopg.errors.InsufficientPrivilege,
    psycopg.errors.ReadOnlySqlTransaction,
    psycopg.errors.LockNotAvailable,
)


class Tracking(Base):
    """The methods of `App` that install the log and choose what it records."""

    def install(self, *, connection: str | None = None) -> None:
        """Install or upgrade the log, track the app's models, and check its request types against them.

        Call it whenever the app starts: when nothing is due it takes no lock and needs no privilege. If an
        upgrade is due and cannot be made, because of the role or a long transaction, it logs a warning to
        the logger `sidecar`, and the app runs on the schema that is there.

        Args:
            connection: The name of one database. By default, each of the app's.

        Raises:
            SetupError: A request type does not fit its table, or the schema needs a newer package.
            NotFound: A model has no table.
            Forbidden: The role may not install the log, or track a model's table.
        """
        self._install(connection, must_upgrade=False)

    def uninstall(self, *, drop_events: bool = False, connection: str | None = None) -> None:
        """Remove the triggers and the log. The tables and their rows stay.

        Args:
            drop_events: Destroy the recorded history too, for good.
            connection: The name of the database, if the app has several.

        Raises:
            SetupError: The log has events and `drop_events` is false, or an object of yours depends on it.
        """
        with self._database(connection) as opened:
            migrations.uninstall(opened, drop_events=drop_events)
        self._engine.forget_tables()

    def status(self, *, connection: str | None = None) -> Status:
        """Report what is installed and tracked, and what needs attention.

        Args:
            connection: The name of the database, if the app has several.

        Returns:
            The state of the log. Its `ok` is false if there is no log, or a problem.

        Raises:
            Forbidden: The role may not read the log.
        """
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
        mask_secrets: bool = False,
        user: User | None = None,
        connection: str | None = None,
    ) -> int | None:
        """Start recording a table, or amend its options. It keeps the options that are not named.

        The rows that the table holds become a Baseline event, and its writers wait for that. For each
        column that looks secret and is not masked, it logs a warning to the logger `sidecar`.

        Args:
            model: A model, or a table's name.
            key: The columns that identify a row, if not the primary key.
            mask: More columns whose values stay out of the log.
            ignore: More columns whose updates alone record no event.
            strict: Whether to refuse a write that has neither a request nor a context.
            unmask: Columns to stop masking. Their live values enter the log.
            unignore: Columns to stop ignoring.
            mask_secrets: Also mask the columns that look secret, or are masked in a table of the same name.
            user: Who the Baseline is recorded under.
            connection: The name of the database, if the app has several.

        Returns:
            The Baseline's id, or None if none was needed.

        Raises:
            NotFound: There is no such table.
            SetupError: The log is not installed, the table cannot be tracked, or it lacks a named column.
                With `mask_secrets`, also if its key looks secret: the table is then left untracked.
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
                mask_secrets=mask_secrets,
                user=user,
            )
            _warn_of_secrets(opened, table_name(model))
        self._engine.forget_tables()
        return event_id

    def untrack(self, model: ModelRef, *, connection: str | None = None) -> None:
        """Stop recording a table, and keep its history.

        Args:
            model: A model, or a table's name. The table may have been dropped.
            connection: The name of the database, if the app has several.

        Raises:
            NotFound: There is no such table.
            SetupError: The table is not tracked.
        """
        with self._chosen(model, connection).pool.connection() as opened:
            tracking.untrack(opened, table_name(model))
        self._engine.forget_tables()

    def baseline(self, model: ModelRef, *, user: User | None = None, connection: str | None = None) -> int:
        """Accept a table's live rows as the truth, and record them. Verify and replay start from there.

        Args:
            model: A model, or a table's name.
            user: Who the Baseline is recorded under.
            connection: The name of the database, if the app has several.

        Returns:
            The Baseline's id.

        Raises:
            NotFound: There is no such table.
            SetupError: The table is not tracked.
        """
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

    def _install(self, connection: str | None, *, must_upgrade: bool) -> None:
        for database in self._every(connection):
            with database.pool.connection() as opened:
                try:
                    migrations.install(opened)
                except _CANNOT_UPGRADE as error:
                    if must_upgrade or read_version(opened).installed < OLDEST_VERSION:
                        raise
                    _log.warning("Sidecar goes on without the upgrade that is due: %s", translate(error))
                for model in self._engine.models_in(database.name):
                    self._track_model(opened, database, model)
                self._check_types(opened, database)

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
            _warn_of_secrets(opened, name)

    def _check_types(self, opened: Connection, database: Database, only: str | None = None) -> None:
        engine, runner = self._engine, SyncRunner(opened)
        engine.forget_tables()
        models = [model for model in engine.models_in(database.name) if only in (None, table_of(model))]
        declared = [declaration for declaration in engine.declared.values() if declaration.model in models]
        for declaration in (*map(reading_declaration, models), *declared):
            binding = runner.run(database.bind(declaration, declaration in engine.handlers))
            if declaration.operation == "Query" and declaration in declared and only is None:
                from sidecar.pipeline.queries import check_query

                runner.run(check_query(binding, database))


def _warn_of_secrets(connection: Connection, table: str) -> None:
    for warning in secret_warnings(connection, table):
        _log.warning("Warning: %s", printable(warning))
