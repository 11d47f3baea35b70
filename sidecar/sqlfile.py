"""Finds the package's SQL: the folder `sql/`, and the `.sql` file that stands beside a module."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).parent
SCHEMA_FOLDER = _PACKAGE / "_migrations" if (_PACKAGE / "_migrations").is_dir() else _PACKAGE.parent / "sql"
"""The folder `sql/`. A wheel has it inside the package, and a checkout beside it."""


def statements_beside(module_file: str) -> dict[str, str]:
    """Read a module's statements by name. Each follows a line `-- name: <its name>`."""
    text = Path(module_file).with_suffix(".sql").read_text(encoding="utf-8")
    parts = re.split(r"^-- name: (\w+)\n", text, flags=re.MULTILINE)
    return {name: body.strip().removesuffix(";") for name, body in zip(parts[1::2], parts[2::2], strict=True)}


def migration_files() -> dict[int, Path]:
    """List the migrations by version, oldest first."""
    paths = sorted((SCHEMA_FOLDER / "migrations").glob("[0-9][0-9][0-9][0-9]_*.sql"))
    return {int(path.name[:4]): path for path in paths}


def definition_files() -> dict[str, Path]:
    """List the files of functions and views by topic."""
    return {path.stem: path for path in sorted((SCHEMA_FOLDER / "definitions").glob("*.sql"))}
