"""Writes, reverts, replays, seals, erasures and prunes in a seeded order."""

import random
from contextlib import suppress

import pytest

import sidecar as sc
from tests.evidence.people import assert_sound, event_ids, request, value, write


class Story:
    def __init__(self, app, db, folder, seed):
        self.app, self.db, self.folder, self.chance = app, db, folder, random.Random(seed)
        self.anchors, self.archives, self.ids = [app.seal()], [], set()
        self.turn, self.erased = 0, 0

    def pick(self):
        return self.chance.choice(value(self.db, "SELECT array_agg(id ORDER BY id) FROM person") or [0])

    def save(self):
        key = self.chance.randint(1, 4)
        request(self.app, "SavePerson", id=key, name="n", email=f"mail-{key}-{self.turn}.")

    def visit(self):
        write(self.db, "UPDATE person SET visits = visits + 1 WHERE id >= %s", self.pick())

    def delete(self):
        write(self.db, "DELETE FROM person WHERE id = %s", self.pick())

    def revert(self):
        with suppress(sc.Conflict, sc.InvalidRequest):
            self.app.revert(event_ids(self.db)[-1])

    def replay(self):
        self.app.replay(requests_only=True)

    def seal(self):
        self.anchors.append(self.app.seal())

    def erase(self):
        if key := self.pick():
            request(self.app, "PatchPerson", id=key, email=None)
            self.erased += self.app.erase("person", key, ["email"]).images
            log = (
                "SELECT concat(array_agg(e), (SELECT array_agg(c) FROM sidecar.change c))"
                " FROM sidecar.event e"
            )
            assert f"mail-{key}-" not in value(self.db, log)

    def prune(self):
        path = self.folder / f"{self.turn}.jsonl"
        self.ids.update(event_ids(self.db))
        if self.app.prune(self.chance.choice(event_ids(self.db)), path).events:
            self.archives.append(path)


@pytest.mark.parametrize("seed", range(3))
def test_every_anchor_holds_and_no_event_is_lost(app, db, tmp_path, seed):
    story = Story(app, db, tmp_path, seed)
    story.save()
    steps = 3 * ["save", "save", "save", "visit", "delete", "revert", "replay", "seal", "erase", "prune"]
    story.chance.shuffle(steps)
    for story.turn, step in enumerate(steps):
        getattr(story, step)()
        report = app.verify(anchor=story.chance.choice(story.anchors), replay=True)
        assert (report.problems, list(report.differences)) == ([], []), steps[: story.turn + 1]
    assert_sound(app, story.anchors[0])
    assert story.erased
    archived = [event.id for path in story.archives for event in sc.JsonLinesStore(path).read(sc.Selection())]
    assert archived + event_ids(db)[1:] == sorted(story.ids.union(event_ids(db)))
