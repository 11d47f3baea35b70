"""The machine's commands, which read the log or rework it, and the checks that end each run."""

import sys
import tempfile
from pathlib import Path

from hypothesis import note
from hypothesis.stateful import rule

import sidecar as sc
from tests.machine import model
from tests.machine.model import AUTOMATIC, assert_same, read_state
from tests.machine.writing import REQUESTS, Writing, equalities
from tests.support.plain_sql import value
from tests.support.rows import event_ids

WHOLE_LOG = """
SELECT concat((SELECT array_agg(e) FROM sidecar.event e), (SELECT array_agg(c) FROM sidecar.change c))
"""
COMMANDS = [
    *("replay_until", "replay_requests_only", "replay_event", "revert") * 2,
    *("plain_replay", "mend_a_bypass", "baseline", "seal", "erase", "prune"),
]


class Machine(Writing):
    def __init__(self, server_dsn, done):
        super().__init__(server_dsn, done)
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.deck, self.anchors, self.archives, self.erased = [], [], [], set()
        self.pruned, self.baselines, self.sealed_from_start = 0, {}, False

    @rule()
    def write_and_run_a_command(self):
        """Commands come from a shuffled deck. As rules of their own, most would be left out of each run."""
        for _ in range(self.pick([0, 1, 1, 2])):
            self.write()
        self.deck = self.deck or self.chance.sample(COMMANDS, len(COMMANDS))
        if self.state and self.points():
            getattr(self, self.deck.pop())()

    def points(self):
        return [step for step in self.steps if step.events[0] > self.pruned]

    def point(self, kinds=()):
        """Mostly one of these kinds since the last baseline, as commands refuse earlier ones."""
        since = max(self.baselines.values(), default=0)
        likely = [
            step for step in self.points() if step.events[0] > since and (not kinds or step.kind in kinds)
        ]
        return self.pick(likely * 8 + self.points())

    def scope(self):
        """The arguments that name a row, a table or everything, and a test of whether a row is in that."""
        table, rows = self.pick(self.tables), {row: None for step in self.steps for row in step.after}
        match self.pick(["all", "table", "row"]):
            case "table":
                return (table.name,), lambda row: row[0] is table
            case "row" if rows:
                one = self.pick(rows)
                return (one[0].name, one[1]), lambda row: row == one
        return (), lambda row: True

    def replayed(self, scope, **options):
        """None if it was refused, which must leave no trace."""
        note(f"replay {scope} {options}")
        try:
            planned = list(self.app.replay(*scope, dry_run=True, **options).differences)
            self.assert_untouched()
            report = self.app.replay(*scope, **options)
        except sc.ReplayError as error:
            note(f"  refused: {error}")
            self.assert_untouched()
            return None
        before = self.state
        self.note_step("Replay")
        assert report.ok
        assert len(planned) == len(model.Step("Replay", [], before, self.state).changed)
        self.check_log()
        return report

    def check_log(self, app=None):
        """P6."""
        for replay in (False, True):
            report = (app or self.app).verify(replay=replay)
            assert (report.problems, list(report.differences)) == ([], []), (
                replay,
                report.problems,
                list(report.differences),
            )

    def plain_replay(self):
        before = self.state
        assert self.replayed(self.scope()[0], images=self.pick([False, True])).event_id is None
        assert self.state == before

    def mend_a_bypass(self):
        table, key = self.pick(self.state)
        where, before = equalities(dict(zip(table.key, key, strict=True)), " AND "), self.state
        with self.db.transaction():
            self.db.execute("SET LOCAL session_replication_role = replica")
            statement = self.pick([f"UPDATE {table.sql} SET n = -1", f"DELETE FROM {table.sql}"])
            note(f"bypass: {statement} WHERE {where}")
            self.db.execute(f"{statement} WHERE {where}")
        assert [found.model for found in self.app.verify().differences] == [table.name]
        self.app.replay(*self.pick([(), (table.name,), (table.name, key)]), images=self.pick([False, True]))
        self.note_step("Mend")
        assert self.state == before

    def replay_until(self):
        point, (scope, in_scope), before = self.point(), self.scope(), self.state
        expected = model.merged(point.after, before, in_scope)
        if self.replayed(scope, until=point.events[-1], images=self.pick([False, True])):
            assert_same(self.state, expected, self.erased)
            self.done["until"] += self.state != before
        else:
            assert point.events[-1] < max(self.baselines.values(), default=0) or self.is_entangled(expected)

    def is_entangled(self, state):
        """Whether a foreign key stands in the way of going to this state."""
        return any(
            (table.parent, link) not in state
            for (table, _), cells in state.items()
            if table.parent and None not in (link := tuple(cells[name] for name in table.link))
        )

    def replay_requests_only(self):
        (scope, in_scope), before = self.scope(), self.state
        plain = not self.pruned and all(step.kind in (*REQUESTS, "Sql") for step in self.steps)
        alone = model.requests_alone(self.start, self.steps) if plain else None
        if self.replayed(scope, requests_only=True, images=self.pick([False, True])):
            assert_same(self.state, model.merged(alone or self.state, before, in_scope), ignoring=AUTOMATIC)
            self.done["requests_only"] += self.state != before
        elif alone is not None:
            assert self.is_entangled(model.merged(alone, before, in_scope))

    def replay_event(self):
        step = self.point(self.pick([REQUESTS, REQUESTS, ["Sql"]]))
        expected = model.redone(self.state, step)
        note(f"replay_event {step.events[0]}")
        try:
            self.app.replay_event(step.events[0])
        except (sc.ReplayError, sc.InvalidRequest) as error:
            note(f"  refused: {error}")
            return self.assert_untouched()
        self.note_step("Rerun")
        if step.kind in REQUESTS and not self.erased:
            assert_same(self.state, expected, ignoring=AUTOMATIC)
        return self.check_log()

    def revert(self):
        step = self.pick([self.points()[-1], self.point()])
        latest, expected = step is self.steps[-1], model.undone(self.state, step)
        whole, before = step.kind == "Batch", self.state
        note(f"revert {step.events[-1]}, transaction={whole}")
        try:
            self.app.revert(step.events[-1], transaction=whole)
        except (sc.Conflict, sc.InvalidRequest) as error:
            note(f"  refused: {error}")
            assert (
                not latest
                or step.kind in ("Baseline", "Erase", "Mend")
                or (whole and step.events[0] <= self.pruned)
                or self.is_entangled(expected)
            )
            return self.assert_untouched()
        self.note_step("Revert")
        if step.kind != "Mend" and (whole or len(step.events) == 1):
            for row in expected.keys() & before.keys() & self.state.keys():
                if (
                    expected[row]["secret"] in self.erased
                    and self.state[row]["secret"] == before[row]["secret"]
                ):
                    expected[row] = expected[row] | {"secret": before[row]["secret"]}  # It cannot come back.
            assert_same(self.state, expected, ignoring=() if latest else AUTOMATIC)
        return self.check_log()

    def baseline(self):
        table = self.pick(self.tables)
        note(f"baseline {table}")
        self.baselines[table] = self.app.baseline(table.name)
        self.note_step("Baseline")

    def seal(self):
        self.anchors.append(self.app.seal())
        self.sealed_from_start |= not self.archives
        self.done["seal"] += 1

    def erase(self):
        table, key = row = self.pick(self.state)
        secret, log = self.state[row]["secret"], value(self.db, WHOLE_LOG)
        where = equalities(dict(zip(table.key, key, strict=True)), " AND ")
        note(f"erase {row}")
        self.db.execute(f"UPDATE {table.sql} SET secret = NULL WHERE {where}")
        self.note_step("Sql")
        erasure = self.app.erase(table.name, key, ["secret"])
        self.note_step("Erase")
        rest = value(self.db, WHOLE_LOG)
        secrets = {
            cells["secret"] for step in self.steps for cells in (*step.before.values(), *step.after.values())
        }
        self.erased |= {text for text in secrets if text and rest.count(text) < log.count(text)} | {secret}
        if secret and secret in rest:
            # Going back can put a row under its old key and keep it under its new one too.
            assert erasure.elsewhere
            assert any(step.kind in ("Replay", "Rerun", "Revert") for step in self.steps)
        self.check_log()

    def prune(self):
        first, path = self.pick(self.points()).events[0], self.folder / f"{len(self.archives)}.jsonl"
        note(f"prune before {first}")
        if checkpoint := self.app.prune(first, path).checkpoint_id:
            self.pruned = checkpoint
            self.archives.append(path)
            self.done["prune"] += 1
        self.assert_untouched()
        self.check_log()

    def teardown(self):
        try:
            if sys.exception() is None and self.seen:
                self.check_log()
                self.check_past()
                self.check_copies()
        finally:
            super().teardown()

    def check_past(self):
        for anchor in set(self.anchors):
            assert self.app.verify(anchor=anchor).ok
        for step in self.chance.sample(self.points(), min(4, len(self.points()))):
            at = step.events[-1]
            past = read_state(self.db, self.tables, lambda t, at=at: f"sidecar.as_of(NULL::{t.sql}, {at})")
            note(f"as_of {at}")
            assert_same(past, step.after, self.erased)

    def check_copies(self):
        whole = self.folder / "whole.jsonl"
        self.app.export(whole)
        whole.write_bytes(b"".join(path.read_bytes() for path in (*self.archives, whole)))
        for options in ({}, {"source": whole, "images": len(self.steps) % 2 == 0}):
            note(f"replay into a copy {options}")
            dsn, copy = self.new_database()
            assert self.app.replay(into=dsn, **options).ok
            assert read_state(copy, self.tables) == self.state
            assert event_ids(copy) == (sorted(self.seen) if options else event_ids(self.db))
            with sc.App(dsn) as successor:
                self.check_log(successor)
                if self.anchors and (not options or self.sealed_from_start):
                    assert successor.verify(anchor=self.anchors[-1]).ok
