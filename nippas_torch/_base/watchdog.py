"""Ends child processes when this process ends, by whatever signal.

The watchdog is this file, run as a script. It waits on a pipe that only this process holds, so no
signal handler is needed, and it works after SIGKILL too.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Callable, Iterator


def end_tree(pid: int) -> None:
    """End a process, its group, and descendants that left the group, as MPI launchers do."""
    import psutil

    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                process.kill()
    end_group(pid)


def end_group(pid: int) -> None:
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


@contextlib.contextmanager
def watchdog() -> Iterator[Callable[[int], object]]:
    """Yield a function that names a process to end, should this one die within the block."""
    import subprocess

    import psutil

    packages = os.path.dirname(os.path.dirname(psutil.__file__))
    command = [sys.executable, "-I", "-S", __file__, packages]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as process:
        assert process.stdin is not None
        pipe = process.stdin.fileno()
        try:
            yield lambda pid: os.write(pipe, b"%d\n" % pid)
        finally:
            process.kill()


if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    for line in sys.stdin.buffer.read().split():
        end_tree(int(line))
