"""Imports inside the package point one way."""

import ast

import pytest

from tests.support import CHECKOUT

LAYERS = [
    ["commands"],
    ["demo", "web", "integrations"],
    ["app"],
    ["replay"],
    ["pipeline", "evidence", "history"],
    ["log"],
    ["statements", "schema", "importing"],
    ["requests"],
    ["catalog"],
    ["database", "rendering"],
    ["embedded"],
    ["errors", "sqlfile", "sqltext"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
ALLOWED_BESIDE = {("web", "integrations")}
PACKAGE = CHECKOUT / "sidecar"
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "sidecar":
            yield from (alias.name if alias.name in DEPTH else "app" for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("sidecar."):
            yield node.module.split(".")[1]
        elif isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
            yield from ([*name, "app"][1] for name in names if name[0] == "sidecar")


@pytest.mark.parametrize(
    "part", sorted({path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in MODULES})
)
def test_a_part_imports_only_from_below(part):
    upward = {
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in MODULES
        if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == part
        for other in imported_parts(path)
        if other != part and DEPTH[other] <= DEPTH[part] and (part, other) not in ALLOWED_BESIDE
    }
    assert upward == set()
