"""Lets one process at a time write to a study."""

import contextlib
import errno
import time
from collections.abc import Iterator
from pathlib import Path

import filelock
import psutil

from nippas_torch._base.errors import StorageError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
# With these options of Lustre, NFS and SMB, a lock is granted and holds on this machine only.
_LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=flock", "nobrl"}
# A marker may be a dead writer's. Waiting longer would outlast a slower `ask`, and delay the error.
_MARKER_SECONDS = 120.0


def _mount_options(folder: Path) -> list[str]:
    place = folder.resolve()
    mounts = [
        one for one in psutil.disk_partitions(all=True) if place.is_relative_to(one.mountpoint)
    ]
    # Of several mounts at one place, the last one is seen.
    deepest = max(reversed(mounts), key=lambda one: len(one.mountpoint), default=None)
    return [] if deepest is None else deepest.opts.split(",")


def _has_system_locks(folder: Path) -> bool:
    """Some network file systems have none, or only ones that other machines do not see."""
    if not _LOCAL_LOCKS.isdisjoint(_mount_options(folder)):
        return False
    try:
        import fcntl
    except ImportError:
        return True
    with (folder / ".lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True


@contextlib.contextmanager
def writers_lock(folder: Path, for_a_run: bool) -> Iterator[None]:
    """Hold the lock. A writer waits for its turn, but not for a run, which may take a week.

    The system releases its own locks when a process dies. Marker files stand in where it has none.
    """
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_marked = not _has_system_locks(folder)
            ending = ".marker" if is_marked else ""
            paths = [folder / f"{name}{ending}" for name in (".lock", ".running")]
            lock, run_lock = map(filelock.SoftFileLock if is_marked else filelock.FileLock, paths)
            start = time.monotonic()
            while not lock.is_locked:
                # Waiting writers hold the run's lock for a moment too, so it gets some tries.
                run_lock.acquire(timeout=1, poll_interval=0.01)
                run_lock.release()
                try:
                    held.enter_context(lock.acquire(timeout=0.5))
                except filelock.Timeout:
                    if is_marked and time.monotonic() - start > _MARKER_SECONDS:
                        raise
            if for_a_run:
                held.enter_context(run_lock.acquire())
        except filelock.Timeout:
            stale = (
                ". This file system has no locks that all machines see, so a writer killed "
                f"on another looks alive; if none is running, delete {paths[0]} and {paths[1]}"
            )
            raise StorageError(
                f"another process is writing to the study in {folder}; wait for its run to end, or "
                f"use another directory{stale * is_marked}"
            ) from None
        except OSError as error:
            raise StorageError(f"cannot write to {folder}: {error.strerror}") from error
        yield
