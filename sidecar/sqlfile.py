"""Named statements from the `.sql` file that stands beside a module."""

import re
from pathlib import Path


def statements_beside(module_file: str) -> dict[str, str]:
    """Each statement follows a line `-- name: <its name>`."""
    text = Path(module_file).with_suffix(".sql").read_text(encoding="utf-8")
    parts = re.split(r"^-- name: (\w+)\n", text, flags=re.MULTILINE)
    return {name: body.strip().removesuffix(";") for name, body in zip(parts[1::2], parts[2::2], strict=True)}


def migration_files() -> dict[int, Path]:
    """By version. A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    folder = package / "_migrations" if (package / "_migrations").is_dir() else package.parent / "sql"
    return {int(path.name[:4]): path for path in sorted(folder.glob("[0-9][0-9][0-9][0-9]_*.sql"))}
