"""Prints pip constraints that hold what users install at the lowest versions that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"

if __name__ == "__main__":
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["web"]:
        floor = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if floor is None:
            raise SystemExit(f"{requirement} states no lowest version.")
        print(f"{floor[1]}=={floor[2]}")
