"""Replay under a fix equals a fresh database that is given the same calls, over generated apps.

SIDECAR_ORACLE=RUNS:SEED asks for other runs, such as 300:1000. With -s, the test prints how they ended.
"""

import os
import traceback
from collections import Counter
from random import Random

import pytest
from psycopg.rows import dict_row

import sidecar as sc
from tests.replay.oracle.histories import Key, Run, make_history
from tests.replay.oracle.schemas import Schema
from tests.replay.oracle.sites import noted

RUNS, SEED = map(int, os.environ.get("SIDECAR_ORACLE", "16:0").split(":"))
STEPS = 24
EQUAL, UNCHANGED, REFUSED = "mended to equal", "the fix changed no row", "refused, as the fresh run did"
NOTED = "needed a note"


def test_replay_equals_a_fresh_run_or_names_the_cell(open_site):
    outcomes, failures = {"only requests": Counter(), "with plain SQL": Counter()}, []
    for seed in range(SEED, SEED + RUNS):
        plain_sql = seed % 4 == 3
        try:
            with open_site() as site, open_site() as other:
                outcome = check(Random(seed), site, other, plain_sql=plain_sql, twice=seed % 4 == 1)
        except (Exception, pytest.fail.Exception):
            failures.append(f"SIDECAR_ORACLE=1:{seed}\n{traceback.format_exc(limit=-2, chain=False)}")
            outcome = "failed"
        print(f"Seed {seed}: {outcome}", flush=True)
        outcomes["with plain SQL" if plain_sql else "only requests"][outcome] += 1
    for writers, counts in outcomes.items():
        share = counts[NOTED] / max(1, counts.total())
        print(f"\n{writers}: {counts.total()} runs, of which {share:.1%} needed a note. {dict(counts)}")
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
    counts = outcomes["only requests"]
    if counts.total() >= 10:
        assert counts[EQUAL] > counts.total() / 2, "Too few runs put replay to the test."
        assert counts[NOTED] < 0.05 * counts.total()


def test_the_comparison_tells_versions_apart_and_nothing_else(make_site):
    random = Random(2)
    schema = Schema(random)
    past, same, other = (Run(make_site(), schema, mended) for mended in ((), (), ["account.create"]))
    for step in make_history(random, past, range(STEPS), plain_sql=True):
        assert (same.take(step), other.take(step)) == (None, None)
    ours = rows_of(past, same_keys=True)
    assert not any(differing_columns(ours[table], rows) for table, rows in rows_of(same, True).items())
    assert "amount" in differing_columns(ours["account"], rows_of(other, True)["account"])


def check(random, site, other, *, plain_sql, twice):
    """Runs a history, replays it with and without a fix, and says how that ended.

    With `twice`, the history goes on after that replay, and then there is another fix.
    """
    schema = Schema(random)
    past = Run(site, schema)
    steps = make_history(random, past, range(STEPS), plain_sql=plain_sql)
    unfixed = site.app.replay(dry_run=True)
    assert (list(unfixed.differences), unfixed.problems) == ([], []), "Unchanged code changes rows."

    mended = past.release(some_faults(random, schema, steps))
    if twice:
        try:
            site.app.replay(new_keys=True, allow_other_tables=True)
        except sc.ReplayError:
            twice = False  # The fresh run must then stop too.
        else:
            past.look_again()
            steps += make_history(random, past, range(STEPS, STEPS + STEPS // 3), plain_sql=False)
            mended = past.release(mended | some_faults(random, schema, steps))
    fresh = Run(other, schema, mended)
    for number, step in enumerate(steps):
        if error := fresh.take(step):
            events = range(past.events[number] + 1, past.events[number + 1] + 1)
            return check_refusal(site, events, error, plain_sql)

    same_keys = not twice and past.drawn() == fresh.drawn()
    report = site.app.replay(new_keys=not same_keys, allow_other_tables=True)
    ours, theirs = rows_of(past, same_keys), rows_of(fresh, same_keys)
    wrong = {table: differing_columns(ours[table], theirs[table]) for table in ours}
    unnoted = [
        f"{table}.{column}: {detail}"
        for table, columns in wrong.items()
        for column, detail in columns.items()
        if not noted(report, table if column == "*" else f"{table}.{column}")
    ]
    assert not unnoted, "\n".join([f"After mending {sorted(mended)}:", *unnoted, "Notes:", *report.notes])

    assert_keys_kept(past)
    site.assert_next_keys_unused()
    assert site.app.verify().ok
    before = site.state()
    assert list(site.app.replay().differences) == [], "A second replay changes rows."
    assert site.state() == before
    return NOTED if any(wrong.values()) else EQUAL if report.differences else UNCHANGED


def some_faults(random, schema, steps):
    met = {fault for step in steps if not isinstance(step, str) for call in step for fault in call.faults()}
    return frozenset(random.sample(sorted(met) + schema.faults(), random.randint(1, 3)))


def check_refusal(site, events, error, plain_sql):
    """The fixed code cannot take a step that the old code took. Replay must stop at the same one."""
    try:
        report = site.app.replay(new_keys=True, allow_other_tables=True, dry_run=True)
    except sc.ReplayError as refusal:
        assert plain_sql or min(refusal.refusals) in events, f"The fresh run stopped in {events}: {error}"
        return REFUSED
    assert report.notes, f"Replay went through {events}, where the fresh run stopped: {error}"
    return NOTED


def assert_keys_kept(past):
    for table in past.schema.tables:
        for code, key in past.site.rows(f"SELECT code, id::text FROM {table.name} WHERE code LIKE 'r%'"):
            recorded = {keys[Key(table.name, code)] for keys in past.keys if Key(table.name, code) in keys}
            assert recorded <= {key}, f"{table.name} {code} had the key {recorded}, and now has {key}."


def rows_of(run, same_keys):
    """Each table's rows in a form that two databases share: steps for times, and codes for keys.

    If both runs drew the same keys, those are compared too. Rows that one statement writes come in no fixed
    order, so of the ledger's keys that is only the step that drew them.
    """
    with run.site.db.cursor(row_factory=dict_row) as cursor:
        tables = {name: cursor.execute(f"SELECT * FROM {name}").fetchall() for name in run.site.tables()}
    codes = {
        table.name: {row["id"]: row["code"] for row in tables[table.name]} for table in run.schema.tables
    }
    for table in run.schema.tables:
        for row in tables[table.name] if table.parent else ():
            row["parent_id"] = codes[table.parent.name].get(row["parent_id"])
    for name, rows in tables.items():
        for row in rows:
            row |= {column: run.step_at(row[column]) for column in ("made", "touched") if column in row}
            if not (same_keys and isinstance(row["id"], int)):
                del row["id"]
            elif name == "ledger":
                row["id"] = sum(Key(name, str(row["id"])) not in keys for keys in run.keys)
    return tables


def differing_columns(ours, theirs):
    """An example for each column that differs. "*" is for rows that only one side has."""
    if len(ours) != len(theirs) or {row.get("code") for row in ours} != {row.get("code") for row in theirs}:
        found = {"*": surplus([row.get("code") or row["source"] for row in rows] for rows in (ours, theirs))}
        shared = {row.get("code") for row in ours} & {row.get("code") for row in theirs} - {None}
        return found | differing_columns(
            *([row for row in rows if row.get("code") in shared] for rows in (ours, theirs))
        )
    found = {}
    for column in ours[0] if ours else ():
        cells = [
            [(row.get("code") or row.get("source"), row[column]) for row in rows] for rows in (ours, theirs)
        ]
        if Counter(cells[0]) != Counter(cells[1]):
            found[column] = surplus(cells)
    return found


def surplus(sides):
    ours, theirs = map(Counter, sides)
    return f"replay has {list(ours - theirs)[:4]}, and the fresh run {list(theirs - ours)[:4]}"
