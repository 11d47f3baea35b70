"""Whether the events in a store add up to a whole log."""

from array import array
from bisect import bisect_left, bisect_right

from sidecar.errors import InvalidRequest
from sidecar.log.events import CrudEvent
from sidecar.log.manifest import Checkpoint, Manifest, Seals, checkpoint_of, combine, manifest_of


def holds(ids: "array[int]", event_id: int) -> bool:
    place = bisect_left(ids, event_id)
    return place < len(ids) and ids[place] == event_id


class Survey:
    def __init__(self, source: str) -> None:
        self.source = source
        self.ids = array("q")
        """Without the checkpoints."""
        self.start: Checkpoint | None = None
        """The checkpoint that the events begin with. Any other stands for events that are here too."""
        self.last_token = 0
        self._manifests: list[Manifest] = []
        self.last_id = 0
        self._starts_sealed = False

    def note(self, event: CrudEvent) -> bool:
        """Give it every event, in order. Returns whether the event belongs in the log."""
        if event.id <= self.last_id:
            raise InvalidRequest(
                f"{self.source} gave event {event.id} after event {self.last_id}. "
                "A store must give each event once, in order of id."
            )
        first, self.last_id = not self.last_id, event.id
        self._starts_sealed |= first and bool(event.record and event.record.sealed)
        self.note_manifest(event)
        self.last_token = max(self.last_token, event.record.token if event.record else 0)
        checkpoint = checkpoint_of(event)
        if checkpoint is None:
            self.ids.append(event.id)
        elif first:
            self.start = checkpoint
        return first or checkpoint is None

    def includes(self, event_id: int) -> bool:
        return holds(self.ids, event_id) or event_id == _id(self.start)

    def note_manifest(self, event: CrudEvent) -> None:
        if manifest := manifest_of(event):
            self._manifests.append(manifest)

    def manifest(self) -> Manifest:
        """Raises unless the tables can be rebuilt from the events noted."""
        if not self.last_id:
            raise InvalidRequest(f"{self.source} holds no events, so there is nothing to rebuild.")
        self.check_extents()
        manifests = sorted(self._manifests, key=lambda manifest: manifest.age)
        if len({manifest.log_id for manifest in manifests}) > 1:
            raise InvalidRequest(f"{self.source} mixes the logs of several databases. Keep one in each.")
        newest = manifests[-1]
        self._check_archives(newest.checkpoint)
        for event_id in newest.baselines:
            if not self.includes(event_id):
                raise InvalidRequest(
                    f"{self.source} lacks event {event_id}, the Baseline that a table is built from. "
                    "Let the relay catch up, or add an export of the live log."
                )
        since_start = [each for each in manifests if _id(each.checkpoint) >= _id(self.start)]
        manifest = combine(since_start or [newest])
        if manifest.seals and not self._can_keep(manifest.seals, newest.checkpoint):
            manifest.seals = None
        return manifest

    def _can_keep(self, seals: Seals, checkpoint: Checkpoint | None) -> bool:
        """Not if they cover later events, as in an archive, or began after these events were pruned."""
        return seals.last_id <= self.last_id and (checkpoint == self.start or self._starts_sealed)

    def check_extents(self) -> None:
        if self.last_id and not self._manifests:
            raise InvalidRequest(
                f"No event in {self.source} has the manifest, which describes the tables. Its first line "
                "is missing, or it was not filled by `sidecar export` or `sidecar follow`."
            )
        for extent in [manifest.extent for manifest in self._manifests if manifest.extent]:
            found = bisect_right(self.ids, extent.through) - bisect_right(self.ids, extent.after)
            if found < extent.events:
                raise InvalidRequest(
                    f"{self.source} holds {found:,} of the {extent.events:,} events up to event "
                    f"{extent.through}. It was cut short, lines were removed, or the consumer that filled "
                    "it had begun elsewhere. Export the log again."
                )

    def _check_archives(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is None:
            return
        found = bisect_right(self.ids, checkpoint.id) + (self.start.events if self.start else 0)
        if found != checkpoint.events:
            raise InvalidRequest(
                f"{self.source} accounts for {found:,} of the {checkpoint.events:,} events that were pruned, "
                f"up to event {checkpoint.id}. Use an export of the live log alone, or with every archive."
            )


def _id(checkpoint: Checkpoint | None) -> int:
    return checkpoint.id if checkpoint else 0
