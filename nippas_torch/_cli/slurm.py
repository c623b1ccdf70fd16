"""What the command asks of dask-jobqueue, beyond the user's own options."""

import math
import re
from pathlib import Path
from typing import Any

from nippas_torch._base.errors import NippasWarning, warn

# One solve at a time in each job. `job_cpu` gives that solve its processors.
_DEFAULTS: dict[str, Any] = {"cores": 1, "processes": 1, "memory": "4GB", "job_name": "nippas"}
# Dask's status pages ask for no password, so they stay on their own machine.
_PRIVATE_PAGE = "127.0.0.1:0"
# A compiled solver may keep a worker from its heartbeats for hours. A job that has died closes its
# connection, which the scheduler notices anyway.
_SILENCE = "365 days"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Minutes for a job to start Python, and the shortest wall time that is asked for.
_START_MINUTES = 10
_FEWEST_MINUTES = 30
_REQUESTS = {
    "{} CPU(s)": "--cpus-per-task=",
    "{} of memory": "--mem=",
    "a wall time of {}": "(?:-t |--time[= ])",
}


def slurm_options(given: dict[str, Any], folder: Path, timeout: float | None) -> dict[str, Any]:
    """Return the arguments of `SLURMCluster`. The jobs' logs and certificates go into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    places = {"log_directory": str(folder), "shared_temp_directory": str(folder)}
    # Whoever reaches a scheduler without a certificate can run code as its owner.
    options = _DEFAULTS | places | {"security": True} | given
    # dask-jobqueue would take False for a wish to encrypt.
    options["security"] = options["security"] or None
    scheduler = {"dashboard_address": _PRIVATE_PAGE, "worker_ttl": _SILENCE}
    options["scheduler_options"] = scheduler | _own(options, "scheduler_options", {})
    arguments = _own(options, "worker_extra_args", [])
    options["worker_extra_args"] = ["--dashboard-address", _PRIVATE_PAGE, *arguments]
    # Dask would give each program one thread.
    threads = max(1, int(_own(options, "job_cpu", 0)) // int(options["cores"]))
    exports = [f"export {name}={threads}" for name in _THREAD_VARIABLES]
    # A daemon, which a worker is by default, may not start the processes of a solver's own pool.
    exports.append("export DASK_DISTRIBUTED__WORKER__DAEMON=False")
    options["job_script_prologue"] = [*exports, *_own(options, "job_script_prologue", [])]
    options["walltime"] = _wall_time(options, timeout)
    return options


def _own(options: dict[str, Any], key: str, default: Any) -> Any:
    """Return an option of the user's, which may also stand in Dask's configuration."""
    import dask

    return options.get(key) or dask.config.get(f"jobqueue.slurm.{key}", None) or default


def _wall_time(options: dict[str, Any], timeout: float | None) -> str:
    own = str(_own(options, "walltime", _FEWEST_MINUTES))
    if timeout is None or _seconds(own) > timeout + 60 * _START_MINUTES:
        return own
    if "walltime" not in options:
        # Room for two solves, since one that a job cannot finish is made again.
        minutes = math.ceil(2 * timeout / 60) + _START_MINUTES
        return f"{minutes // 60:02}:{minutes % 60:02}:00"
    if _seconds(own) <= timeout:
        warn(
            NippasWarning(
                f"the wall time {own} is no longer than the {timeout:g} s that a solve may take, "
                "so SLURM would end a long solve first; raise walltime"
            )
        )
    return own


def _seconds(wall_time: str) -> float:
    """Read M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. Any other text is left for SLURM to judge."""
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", wall_time):
        return math.inf
    days, _, clock = wall_time.rpartition("-")
    numbers = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(numbers) == 3 else (60, 1)
    seconds = sum(number * unit for number, unit in zip(numbers, units, strict=False))
    # Zero asks for no limit.
    return 86400 * int(days or 0) + seconds or math.inf


def request_of(script: str) -> str:
    """Say what a job's script asks for. Of repeated directives, the last one counts."""
    parts = []
    for words, flag in _REQUESTS.items():
        if values := re.findall(rf"(?m)^#SBATCH +{flag}(\S+)", script):
            parts.append(words.format(values[-1]))
    return ", ".join(parts) or "SLURM's defaults"
