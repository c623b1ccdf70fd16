"""Sizes that are refused at once, rather than after hours of solves."""

import contextlib
import itertools
import math
import os
from pathlib import Path

import psutil

from nippas_torch._base.errors import InputError

MAX_INPUTS = 100
MAX_SOLVES = 10_000
# Beyond so many solves, the matrices of a fit grow no further, unless it interpolates.
_MOST_FITTED_ROWS = 3000
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def check_inputs(count: int) -> None:
    if count > MAX_INPUTS:
        raise InputError(f"{count} uncertain inputs are more than the limit of {MAX_INPUTS}")


def check_solves(count: int) -> None:
    if count > MAX_SOLVES:
        raise InputError(f"{count} solves are more than the limit of {MAX_SOLVES} a study")


def check_memory(solves: int, values_per_solve: int, *, interpolates: bool = False) -> None:
    """Refuse a study whose solves and fit would not fit into the memory."""
    # Terms are held with an orthonormal basis of the same size; a fit has some N x N matrices.
    rows = solves if interpolates else min(solves, _MOST_FITTED_ROWS)
    needed = 8 * (2.5 * solves * values_per_solve + 20 * rows**2)
    present = memory_size()
    if needed > present:
        raise InputError(
            f"{solves} solves of {values_per_solve} values each need about {needed / 1e9:.0f} GB, "
            f"and this process may use {present / 1e9:.0f} GB; lower max_solves, or return the "
            "terms at fewer grid points"
        )


def _group_limits(*names: str) -> list[list[str]]:
    """Return the words of these files, in this process's control groups and all above them."""
    found = []
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            path = Path(group.lstrip("/"))
            for folder, name in itertools.product([path, *path.parents], names):
                file = _GROUPS / controllers / folder / name
                found += [file.read_text().split()] if file.is_file() else []
    return [words for words in found if words and words[0].isdecimal()]


def _slurm(name: str) -> int | None:
    """Return one of SLURM's numbers. It gives 0 for "no limit"."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) or None if value.isdecimal() else None


def processor_count() -> int:
    """Return the processors that the machine, the affinity mask, a container and SLURM allow."""
    import loky

    counts = [loky.cpu_count(), _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")]
    counts += [math.ceil(int(quota) / int(period)) for quota, period in _group_limits("cpu.max")]
    return min(count for count in counts if count)


def memory_size() -> int:
    """Return the bytes that the machine, a container, SLURM and `ulimit -v` allow."""
    sizes = [psutil.virtual_memory().total]
    sizes += [int(words[0]) for words in _group_limits("memory.max", "memory.limit_in_bytes")]
    per_processor = _slurm("MEM_PER_CPU")
    processors = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK")
    megabytes = _slurm("MEM_PER_NODE") or (per_processor or 0) * (processors or 1)
    sizes.append(megabytes * 2**20)
    if hasattr(psutil, "RLIMIT_AS"):
        sizes.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(size for size in sizes if size > 0)
