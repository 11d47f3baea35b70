"""How soon the command answers."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.method import Section, Sizes, Target, interleave, timed
from benchmarks.server import Server

HELP, CLICK = "sidecar --help", 'python -c "import click"'
COMMANDS = {
    HELP: [str(Path(sys.executable).with_name("sidecar")), "--help"],
    CLICK: [sys.executable, "-c", "import click"],
}


def run(server: Server, sizes: Sizes) -> Section:
    section = Section("Start-up", "From starting the process to its exit.")
    turns = {
        name: partial(timed, partial(subprocess.run, command, check=True, capture_output=True))
        for name, command in COMMANDS.items()
    }
    times = interleave(turns, sizes.short_rounds)
    for name, sample in times.items():
        section.add(f"`{name}`", "ms", sample.scaled(1000))
    section.targets.append(
        Target("sidecar --help: time over importing click", times[HELP] / times[CLICK], "at most", 3)
    )
    return section
