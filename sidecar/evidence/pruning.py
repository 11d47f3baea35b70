"""Pruning: moving old events to an archive, and leaving a checkpoint in their place.

The checkpoint is a Baseline with the rows as those events left them. The archive is whole, on disk and
read back before anything is deleted, and the database then changes in one transaction.
"""

import glob
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from sidecar.database.sessions import Actor, Connection, Progress, no_progress, run, transaction
from sidecar.errors import Conflict, InvalidRequest, SidecarError
from sidecar.evidence.seals import add_seal, check_chain, check_ready, latest_seal, outlasting_writers, seal
from sidecar.log.events import Point
from sidecar.log.export import write_events
from sidecar.log.follow import consumer_positions
from sidecar.log.jsonl import JsonLinesStore, check_file, sync_folder
from sidecar.log.reading import last_event_at
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
PATIENCE = 5.0
"""How many seconds to wait for a transaction that may yet commit one of the events."""


@dataclass(frozen=True)
class Pruning:
    """What `App.prune` did, or would do.

    Attributes:
        events: How many events went to the archive.
        checkpoint_id: The checkpoint's id, which the last of them had. None if there were none.
    """

    events: int
    checkpoint_id: int | None


class _Cut(NamedTuple):
    """The events that a prune takes."""

    events: int
    last_id: int
    last_date: datetime
    earlier: dict[str, Any]
    """The context of the checkpoint that the new one replaces."""


def prune(
    connection: Connection,
    before: Point,
    archive: Path,
    *,
    past_consumers: bool = False,
    user: Actor | None = None,
    dry_run: bool = False,
    progress: Progress = no_progress,
) -> Pruning:
    """Archive and delete the events before a point."""
    check_ready(connection)
    _check_destination(archive)
    cut = _find_cut(connection, _first_to_stay(connection, before))
    if cut is None:
        return Pruning(0, None)
    if not past_consumers:
        _check_consumers(connection, cut)
    if dry_run:
        return Pruning(cut.events, cut.last_id)
    _await_writers(connection, cut)
    if sealed := latest_seal(connection) is not None:
        seal(connection, progress=progress)
    with transaction(connection):
        run(connection, SQL["lock"])
        # Until the lock, late events could come and another prune could take some.
        cut = _find_cut(connection, cut.last_id + 1)
        if cut is None:
            return Pruning(0, None)
        if not past_consumers:
            _check_consumers(connection, cut)
        _check_seals(connection, cut, sealed, progress)
        archived = _write_archive(connection, archive, cut.last_id, progress)
        deleted = _replace_events(connection, cut, archive, user, progress)
        if not cut.events == archived == deleted:
            raise Conflict(
                f"The events changed while {archive} was written. Nothing was pruned. "
                "Remove that file and try again."
            )
        if sealed:
            run(connection, SQL["trim_seals"], cut.last_id)
            run(connection, SQL["empty_seals"], cut.last_id)
            add_seal(connection, [cut.last_id], cut.last_id, pruned=cut.last_id)
        progress("Committing", 0, None)
    return Pruning(cut.events, cut.last_id)


def _first_to_stay(connection: Connection, before: Point) -> int:
    if isinstance(before, datetime):
        if before.tzinfo is None:
            raise InvalidRequest(f"The time {before} needs a time zone.")
        return int(run(connection, SQL["first_since"], before).fetchall()[0][0])
    checkpoint = run(connection, SQL["checkpoint"]).fetchone()
    return before if checkpoint and 0 < before <= checkpoint[0] else last_event_at(connection, before)


def _find_cut(connection: Connection, first_to_stay: int) -> _Cut | None:
    checkpoint_id, context = run(connection, SQL["checkpoint"]).fetchone() or (None, "{}")
    events, last_id, last_date = run(connection, SQL["extent"], first_to_stay, checkpoint_id).fetchall()[0]
    return _Cut(events, last_id, last_date, json.loads(context)) if events else None


def _check_consumers(connection: Connection, cut: _Cut) -> None:
    behind = [
        f"{name} (at event {position})"
        for name, position in consumer_positions(connection).items()
        if position < cut.last_id
    ]
    if behind:
        raise Conflict(
            f"The events up to {cut.last_id} have not all reached these consumers: {', '.join(behind)}. "
            "Let them catch up, prune less, or pass --past-consumers to go ahead without them."
        )


def _await_writers(connection: Connection, cut: _Cut) -> None:
    if writers := outlasting_writers(connection, PATIENCE, cut.last_date):
        names = ", ".join(f"process {pid}" if pid else "a prepared transaction" for pid in writers.values())
        raise Conflict(
            f"An open transaction ({names}) may yet commit an event before {cut.last_id}, which the "
            "checkpoint would miss. Nothing was pruned. Try again when it has ended."
        )


def _check_seals(connection: Connection, cut: _Cut, sealed: bool, progress: Progress) -> None:
    if not sealed and latest_seal(connection):
        raise Conflict("The log got its first seal while this prune began. Nothing was pruned. Try again.")
    if problems := check_chain(connection, progress=progress, until=cut.last_id):
        raise Conflict(
            f"Nothing was pruned, since that would hide a broken seal. {problems[0]} "
            "`sidecar verify` lists what is wrong."
        )


def _replace_events(
    connection: Connection, cut: _Cut, archive: Path, user: Actor | None, progress: Progress
) -> int:
    """Returns how many it deleted, not counting the earlier checkpoint."""
    progress("Making the checkpoint", 0, None)
    split = run(connection, SQL["split"], cut.last_id, cut.earlier.get("split", []))
    context = {
        "checkpoint": True,
        "through": cut.last_id,
        "events": cut.earlier.get("events", 0) + cut.events,
        "archives": [*cut.earlier.get("archives", []), os.fsencode(archive.name).decode(errors="replace")],
        "split": [transaction_id for (transaction_id,) in split],
    }
    token = run(connection, SQL["token"]).fetchall()[0][0]
    rows = run(connection, SQL["add_rows"], cut.last_id, token).rowcount
    progress("Deleting the events", 0, None)
    run(connection, SQL["delete_changes"], cut.last_id)
    deleted = run(connection, SQL["delete_events"], cut.last_id).rowcount
    who = (user.id, user.name) if user else (None, None)
    run(
        connection,
        SQL["add_checkpoint"],
        cut.last_id,
        token,
        cut.last_date,
        rows,
        json.dumps(context, ensure_ascii=False),
        *who,
    )
    run(connection, SQL["move_layouts"], cut.last_id, cut.last_date)
    return deleted - bool(cut.earlier)


def _check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise InvalidRequest(f"Cannot write the archive {path}: there is no folder {path.parent}.")
    if os.path.lexists(path) and not path.is_file():
        raise InvalidRequest(f"Cannot write the archive {path}: it must be an ordinary file.")


def _write_archive(connection: Connection, path: Path, through: int, progress: Progress) -> int:
    """Returns how many events it holds. A file may be there already only with these very events."""
    try:
        with _scratch_beside(path) as scratch:
            with scratch.open("wb") as file:
                written = write_events(connection, file, through=through, progress=progress)
                file.flush()
                os.fsync(file.fileno())
            progress("Reading the archive back", 0, None)
            if check_file(scratch) != written:
                raise SidecarError(f"The archive {path} did not read back as written. Nothing was pruned.")
            _publish(scratch, path)
        sync_folder(path.parent)
    except OSError as error:
        raise SidecarError(
            f"Cannot write the archive {path}: {error.strerror}. Nothing was pruned."
        ) from error
    return written


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    prefix = f".{path.name}."
    # What a killed run left would keep values that `erase` is later asked to remove.
    for leftover in path.parent.glob(f"{glob.escape(prefix)}????????.partial"):
        leftover.unlink(missing_ok=True)
    descriptor, name = tempfile.mkstemp(".partial", prefix, path.parent)
    os.close(descriptor)
    try:
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)


def _publish(scratch: Path, path: Path) -> None:
    try:
        os.link(scratch, path)  # Unlike a rename, it fails if the name is taken.
    except OSError:
        if not os.path.lexists(path):
            scratch.rename(path)  # The file system has no hard links.
        elif _same_events(scratch, path):  # A killed run left it.
            scratch.replace(path)  # Its seals may be newer.
        else:
            raise Conflict(
                f"{path} exists and does not hold exactly these events. Nothing was pruned. "
                "Give each prune an archive of its own."
            ) from None


def _same_events(ours: Path, theirs: Path) -> bool:
    try:
        for one, other in zip_longest(JsonLinesStore(ours)._entries(), JsonLinesStore(theirs)._entries()):
            if one is None or other is None or one.head != other.head:
                return False
            if any(a != b for a, b in zip_longest(one.changes, other.changes)):
                return False
    except InvalidRequest:
        return False
    return True
