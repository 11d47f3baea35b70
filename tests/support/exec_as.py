"""`exec_as.py UID GID PROGRAM ...` becomes that program, run by that user and free of our PG* variables."""

import os
import sys

if __name__ == "__main__":
    user, group, *command = sys.argv[1:]
    if os.geteuid() != int(user):
        os.setgroups([])
        os.setgid(int(group))
        os.setuid(int(user))
    os.chdir("/")
    os.execve(command[0], command, {"PATH": os.defpath, "LC_ALL": "C"})
