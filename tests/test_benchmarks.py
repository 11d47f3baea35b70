"""The benchmark's method and its checks. Nothing here depends on how fast anything is."""

import json
import subprocess
import sys
from contextlib import closing
from xml.etree import ElementTree

import pytest

from benchmarks.contenders.base import PATCHED, row
from benchmarks.contenders.plain import CreateBooking, Sidecar
from benchmarks.method import Sample, Section, Target, WrongResult, take_turns
from benchmarks.report import section_markdown
from tests.support import CHECKOUT


def test_contenders_take_turns_and_the_warm_up_is_not_counted():
    order = []
    turns = {name: lambda name=name: order.append(name) or len(order) for name in "abc"}
    assert take_turns(turns, 2) == {"a": [4, 9], "b": [5, 7], "c": [6, 8]}
    assert "".join(order) == "cab" + "abc" + "bca"


def test_a_target_is_judged_by_the_median_of_each_rounds_ratio():
    ratio = Sample([2, 30, 12]) / Sample([1, 10, 2])
    targets = [Target("t", ratio, comparison, 3) for comparison in ("at most", "at least", "under")]
    assert section_markdown(Section("Title", "Method", targets=targets)).splitlines()[-3:] == [
        "| t | at most 3 | 3.00 (2.00 to 6.00) | met |",
        "| t | at least 3 | 3.00 (2.00 to 6.00) | met |",
        "| t | under 3 | 3.00 (2.00 to 6.00) | **missed** |",
    ]


def test_a_write_that_names_no_user_fails_the_check(dsn):
    with closing(Sidecar(dsn)) as contender:
        contender.install()
        contender.patch(contender.create(row(1)), PATCHED)
        contender.check(1, 1)
        contender.app.execute(CreateBooking(**row(2)))
        with pytest.raises(WrongResult, match="with the user: 2, where 3"):
            contender.check(2, 1)


def test_a_quick_run_saves_its_results(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--out", tmp_path, "writes", "replay"]
    subprocess.run(command, cwd=CHECKOUT, check=True)
    parts = json.loads((tmp_path / "results.json").read_text())["parts"]
    assert [target["limit"] for target in parts["replay"]["targets"]] == [0.5, 2]
    assert "the figures mean nothing" in (tmp_path / "results.md").read_text()
    assert set(parts["writes"]["table"]) <= set(
        ElementTree.parse(tmp_path / "chart.svg").getroot().itertext()
    )
