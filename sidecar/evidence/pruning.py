"""Moving old events to an archive, and leaving a checkpoint in their place."""

import json
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from sidecar.database.sessions import Actor, Connection, Progress, no_progress, run, transaction
from sidecar.errors import Conflict, InvalidRequest
from sidecar.evidence.archives import check_destination, write_archive
from sidecar.evidence.checking import check_chain
from sidecar.evidence.seals import add_seal, check_ready, latest_seal, outlasting_writers, seal
from sidecar.log.consumers import consumer_positions
from sidecar.log.points import Point, last_event_at
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
PATIENCE = 5.0
"""How many seconds to wait for a transaction that may yet commit one of the events."""


@dataclass(frozen=True)
class Pruning:
    events: int
    """How many went to the archive."""
    checkpoint_id: int | None
    """Also the id of the last of them. None if there were none."""


class _Cut(NamedTuple):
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
    """The database changes in one transaction, after the archive is safe."""
    check_ready(connection)
    check_destination(archive)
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
        archived = write_archive(connection, archive, cut.last_id, progress)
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
        "archives": [*cut.earlier.get("archives", []), archive.name],
        "split": [transaction_id for (transaction_id,) in split],
    }
    token = run(connection, SQL["token"]).fetchall()[0][0]
    rows = run(connection, SQL["fold"], cut.last_id, token).rowcount
    progress("Deleting the events", 0, None)
    run(connection, SQL["delete_changes"], cut.last_id)
    deleted = run(connection, SQL["delete_events"], cut.last_id).rowcount
    who = (user.id, user.name) if user else (None, None)
    run(connection, SQL["add_checkpoint"], cut.last_id, token, cut.last_date, rows, json.dumps(context), *who)
    run(connection, SQL["move_layouts"], cut.last_id, cut.last_date)
    return deleted - bool(cut.earlier)
