"""What a run was made on."""

import os
import platform
import re
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import psutil  # type: ignore[import-untyped]

from benchmarks.server import SETTINGS, Server, ask

PACKAGES = {
    "crud-sidecar", "psycopg", "pydantic", "django", "django-pghistory", "django-simple-history",
    "sqlalchemy", "postgresql-audit", "eventsourcing",
}  # fmt: skip


def describe(server: Server) -> dict[str, str]:
    versions = {each.name.lower(): each.version for each in metadata.distributions()}
    settings = ", ".join(f"{name}={value}" for name, value in SETTINGS.items())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "date": datetime.now(UTC).date().isoformat(),
        "processor": f"{_processor()}, {cores} cores",
        "memory": f"{psutil.virtual_memory().total / 2**30:.1f} GiB",
        "file system": _file_system(server.folder.resolve()),
        "load average at the start": f"{os.getloadavg()[0]:.2f}",
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "server": f"PostgreSQL {ask(server.dsn, 'SHOW server_version')} on a Unix socket; {settings}",
        "packages": ", ".join(f"{name} {versions[name]}" for name in sorted(PACKAGES & versions.keys())),
    }


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    return names[0] if names else platform.processor() or "unknown"


def _file_system(folder: Path) -> str:
    mounts = [each for each in psutil.disk_partitions(all=True) if folder.is_relative_to(each.mountpoint)]
    kind = str(max(mounts, key=lambda each: len(each.mountpoint)).fstype) if mounts else "unknown"
    return f"{kind}, where no commit is durable: set TMPDIR to a disk" if kind == "tmpfs" else kind
