"""Each guarantee in the manual names a test, and each test so named exists."""

import ast
import re

from tests.support import CHECKOUT

PAGE = (CHECKOUT / "docs" / "guarantees.md").read_text()


def defined_in(path):
    if not (CHECKOUT / path).is_file():
        return set()
    module = ast.parse((CHECKOUT / path).read_text())
    return {node.name for node in module.body if isinstance(node, ast.FunctionDef)}


def test_every_test_that_it_names_exists():
    named = re.findall(r"`(tests/[\w/]+\.py)::(test_\w+)`", PAGE)
    assert len(named) == PAGE.count("::") > 0
    assert [f"{path}::{name}" for path, name in named if name not in defined_in(path)] == []


def test_every_guarantee_names_a_test():
    guarantees = PAGE.split("\n## Limits\n")[0]
    rows = re.findall(r"^\| (?!guarantee \||--- )(.*)", guarantees, re.MULTILINE)
    assert rows
    assert [row for row in rows if "::" not in row] == []
