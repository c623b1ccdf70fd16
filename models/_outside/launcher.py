"""Runs a program, and leaves a mark once it has ended well, whatever became of the study.

This file is run as a script: launcher.py MARK PROGRAM ARGUMENT...
"""

import os
import signal
import subprocess
import sys

if __name__ == "__main__":
    try:
        status = subprocess.call(sys.argv[2:])
    except OSError as error:
        sys.exit(f"cannot start {sys.argv[2]}: {error.strerror}")
    if status == 0:
        with open(sys.argv[1], "w"):
            pass
    elif status < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    sys.exit(status)
