"""Runs the code of earlier releases, taken from git's history."""

import io
import shutil
import subprocess
import sys
import tarfile

import pytest

from tests.support import CHECKOUT
from tests.support.cli import environment

RELEASES = {"0.1.0": "bcbd905ad3881a5b9b577e565e81172b889152b9"}
"""Add each release here, and every test in test_upgrade.py starts from it too."""

_FILL = """
import json, pathlib, sys, psycopg, sidecar
from tests.compatibility import make_fixture, shop
assert pathlib.Path.cwd() in pathlib.Path(sidecar.__file__).parents, "this is not the release's package"
with psycopg.connect(sys.argv[1], autocommit=True) as db, shop.shop(sys.argv[1]) as app:
    print(*make_fixture.write_history(app, db, pathlib.Path(sys.argv[2])))
"""


class Release:
    """A release's source tree, unpacked into `folder`."""

    def __init__(self, commit, folder):
        command = ["git", "-C", CHECKOUT, "archive", commit]
        archive = subprocess.run(command, capture_output=True) if shutil.which("git") else None
        if archive is None or archive.returncode:
            pytest.skip(f"The released commit {commit[:7]} is not at hand: this needs git and a full clone")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(folder)
        self.folder = folder

    def fill(self, dsn, folder):
        """Install its schema, and write every kind of event that it has. Returns the anchors."""
        return self._python("-c", _FILL, dsn, folder).stdout.split()

    def sidecar(self, *arguments, status=0):
        return self._python("cli.py", *arguments, status=status)

    def _python(self, *arguments, status=0):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=self.folder, env=environment(), capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done
