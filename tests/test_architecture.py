"""Imports inside the package point one way, between its parts and between its modules."""

import ast
from graphlib import CycleError, TopologicalSorter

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


def import_ring(package):
    """Modules that import each other in a ring, in a function or for types too. Empty if there are none."""
    names = {
        path: ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        for path in package.rglob("*.py")
    }
    imports = {name: set() for name in names.values()}
    for path, name in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[name] |= {member if member in imports else node.module for member in members}
            elif isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as ring:
        return ring.args[1]
    return []


def test_no_modules_import_each_other_in_a_ring():
    assert import_ring(PACKAGE) == []


def test_a_ring_is_found_however_it_is_hidden(tmp_path):
    (package := tmp_path / "ring").mkdir()
    (package / "a.py").write_text("from ring import b")
    (package / "b.py").write_text("def later():\n    import ring.c")
    (package / "c.py").write_text("if TYPE_CHECKING:\n    from ring.a import Thing")
    assert set(import_ring(package)) == {"ring.a", "ring.b", "ring.c"}
