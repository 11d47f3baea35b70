"""Sealing, erasing and pruning the log."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sidecar.app.base import Base, ModelRef, table_name
from sidecar.app.twins import in_thread_twin
from sidecar.database.sessions import Progress, no_progress
from sidecar.evidence.erasure import Erasure, erase
from sidecar.evidence.pruning import Pruning, prune
from sidecar.evidence.seals import seal
from sidecar.log.points import Point
from sidecar.requests.rules import User


class Evidence(Base):
    def seal(self, *, progress: Progress = no_progress, connection: str | None = None) -> str:
        """Extends the hash chain over the committed events. Returns its head, to be kept elsewhere."""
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
        """Removes these columns of one row from every body and image, and records that it did."""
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
        """Moves the events before this point into a new archive file, and leaves a checkpoint."""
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
