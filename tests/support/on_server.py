"""`python -m tests.support.on_server 15 make test` runs a command with SIDECAR_TEST_DSN on that version."""

import os
import subprocess
import sys

from tests.support.cluster import Cluster, find_bin


def main(major, *command):
    bin_dir = find_bin(int(major))
    if bin_dir is None:
        return f"PostgreSQL {major} is not installed (apt-get install postgresql-{major})"
    with Cluster(bin_dir) as cluster:
        return subprocess.call(command, env=os.environ | {"SIDECAR_TEST_DSN": cluster.dsn})


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
