"""The Dask cluster that a command's flags name, or start on SLURM."""

import contextlib
import inspect
import shutil
import subprocess
import tomllib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nippas_torch._base.errors import InputError
from nippas_torch._base.options import table_of
from nippas_torch._cli.slurm import request_of, slurm_options

_NEEDS_EXTRA = 'SLURM needs the extra: pip install ".[slurm]"'
# Between two solves a job is idle, and a new one would wait in the queue. It stays for a minute.
# Dask takes a solve for half a second until it knows better, and would ask for one job in ten.
_ADAPTING = {"interval": "2s", "wait_count": 30, "target_duration": "100ms"}


@contextlib.contextmanager
def cluster_of(options: Namespace, directory: Path, timeout: float | None) -> Iterator[Any]:
    """Yield a client, or None if the solves run here. A solve may take `timeout` seconds."""
    if options.slurm is not None and options.scheduler is not None:
        raise InputError("give either a scheduler's address or a number of SLURM jobs")
    if options.slurm is None and options.slurm_option:
        raise InputError("--slurm-option needs --slurm JOBS")
    if options.slurm is None and options.scheduler is None:
        yield None
        return
    with contextlib.ExitStack() as stack:
        address = options.scheduler or stack.enter_context(_on_slurm(options, directory, timeout))
        try:
            from distributed import Client
        except ImportError:
            raise InputError('--scheduler needs the extra: pip install ".[dask]"') from None
        try:
            client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
        yield stack.enter_context(client)


def _typed(texts: list[str]) -> dict[str, Any]:
    found = {}
    for text in texts:
        key, sign, value = text.partition("=")
        if not sign:
            raise InputError(f"--slurm-option must look like key=value, got {text!r}")
        try:
            parsed = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            parsed = value
        found[key] = value if key == "walltime" else parsed
    return found


def _on_slurm(options: Namespace, directory: Path, timeout: float | None) -> Any:
    try:
        from dask_jobqueue import SLURMCluster
        from dask_jobqueue.core import Job, JobQueueCluster
    except ImportError:
        raise InputError(_NEEDS_EXTRA) from None
    makers = SLURMCluster.job_cls, Job, JobQueueCluster
    known = {key: None for one in makers for key in inspect.signature(one.__init__).parameters}
    given = table_of(
        options.slurm_defaults | _typed(options.slurm_option), "SLURM's options", known
    )
    if options.slurm < 1:
        raise InputError(f"--slurm needs one or more jobs, got {options.slurm}")
    if shutil.which("sbatch") is None:
        raise InputError("sbatch was not found; start the study where SLURM takes jobs")
    try:
        cluster = SLURMCluster(**slurm_options(given, directory.absolute() / "slurm", timeout))
    except ImportError:
        raise InputError(_NEEDS_EXTRA) from None
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"cannot start the SLURM cluster: {error}") from None
    try:
        script = cluster.job_script()
        _check_job(script)
        print(f"Asking SLURM for up to {options.slurm} job(s), each with {request_of(script)}.")
        cluster.adapt(minimum_jobs=0, maximum_jobs=options.slurm, **_ADAPTING)
    except BaseException:
        cluster.close()
        raise
    return cluster


def _check_job(script: str) -> None:
    """Dask would submit a job that SLURM refuses again and again, and never say why."""
    trial = subprocess.run(["sbatch", "--test-only"], input=script, text=True, capture_output=True)
    if trial.returncode:
        raise InputError(f"SLURM refuses the job: {trial.stderr.strip()}")
