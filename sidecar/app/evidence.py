"""The methods of `App` that seal, erase and prune the log."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sidecar.app.base import Base, ModelRef, table_name
from sidecar.app.twins import in_thread_twin
from sidecar.database.sessions import Progress, no_progress
from sidecar.evidence.erasure import Erasure, erase
from sidecar.evidence.pruning import Pruning, prune
from sidecar.evidence.seals import seal
from sidecar.log.events import Point
from sidecar.requests.rules import User


class Evidence(Base):
    def seal(self, *, progress: Progress = no_progress, connection: str | None = None) -> str:
        """Extend the hash chain over the committed events.

        Args:
            progress: Called with the stage, how much of it is done, and its total or None.
            connection: The name of the database, in an app with several.

        Returns:
            The chain's head. Keep it elsewhere, and give it to `verify` as the anchor.

        Raises:
            SetupError: The database is still being filled by `replay --into`.
        """
        with self._database(connection) as opened:
            return seal(opened, progress=progress)

    def erase(
        self,
        model: ModelRef,
        key: Any,
        columns: Sequence[str],
        *,
        user: User | None = None,
        dry_run: bool = False,
        connection: str | None = None,
    ) -> Erasure:
        """Remove a row's past values in some columns from every body and image, for good.

        First delete the row, or set the columns to NULL or to a stand-in. Seals stay valid, and an Erase
        event records what was done.

        Args:
            model: A model, or a table's name.
            key: A row's key, as a tuple if it is composite.
            columns: The columns' names, today's or earlier ones.
            user: Who is recorded as having erased them.
            dry_run: Say what would be done, and change nothing.
            connection: The name of the database, in an app with several.

        Raises:
            Conflict: The live row still holds the value.
            NotFound: The log has no such table, row or column.
            InvalidRequest: A column is part of the key, or the key does not fit the table's.
        """
        with self._chosen(model, connection).pool.connection() as opened:
            return erase(opened, table_name(model), key, columns, user=user, dry_run=dry_run)

    def prune(
        self,
        before: Point,
        archive: Path | str,
        *,
        past_consumers: bool = False,
        user: User | None = None,
        dry_run: bool = False,
        progress: Progress = no_progress,
        connection: str | None = None,
    ) -> Pruning:
        """Move the events before a point into a new archive file, and leave a checkpoint in their place.

        Args:
            before: The id of the first event that stays, or the first time that does.
            archive: The file to write. It must be new, or have been left by a killed run of this prune.
            past_consumers: Also prune events that a consumer has yet to get.
            user: Who is recorded as having pruned them.
            dry_run: Say what would be done, and change nothing.
            progress: Called with the stage, how much of it is done, and its total or None.
            connection: The name of the database, in an app with several.

        Raises:
            Conflict: The file exists, a seal is broken, a consumer is behind, or an open transaction may
                yet commit one of the events.
            NotFound: There is no such event.
            SidecarError: The archive cannot be written.
        """
        with self._database(connection) as opened:
            return prune(
                opened,
                before,
                Path(archive),
                past_consumers=past_consumers,
                user=user,
                dry_run=dry_run,
                progress=progress,
            )

    seal_async = in_thread_twin(seal)
    erase_async = in_thread_twin(erase)
    prune_async = in_thread_twin(prune)
