"""The command's jobs. Shell scripts stand in for SLURM, and all stays on 127.0.0.1."""

import os
import re

import pytest
from support import python

import nippas_torch as nt
from nippas_torch._cli.slurm import _seconds, slurm_options

STUDY = """
[inputs]
load = { uniform = [1, 2] }
[outputs]
threads = { file = "stdout.txt", after = "threads" }
[program]
files = ["solve.sh"]
commands = ["sh solve.sh {{load}}"]
timeout = 7200
[run.slurm]
jobs = 1
job_cpu = 3
scheduler_options = { host = "127.0.0.1" }
worker_extra_args = ["--host", "127.0.0.1"]
"""
SCRIPTS = {
    "sbatch": """case $1 in --test-only) exit;; esac
cp "$1" job.sh
stat -c %a runs/*/slurm/.dask* > modes.txt
setsid sh job.sh > job.log 2>&1 &
echo "Submitted batch job $!"
""",
    "scancel": 'kill -s TERM -- "-$1" || true',
}


def test_a_job_has_a_certificate_its_cpus_and_the_time_of_its_solves(tmp_path):
    for name, text in SCRIPTS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o700)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "solve.sh").write_text("echo threads = $OMP_NUM_THREADS")
    command = ["-m", "nippas_torch", "run", "study.toml", "-n", "1", "--no-report"]
    printed = python(*command, cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert "3 CPU(s), 4G of memory, a wall time of 04:10:00" in printed
    assert nt.Study.open(tmp_path / "runs" / "study").outputs.tolist() == [[3]]
    job = (tmp_path / "job.sh").read_text()
    assert re.search(r"dask_worker tls://127.0.0.1:\d+ .*--tls-key", job)
    assert "--dashboard-address 127.0.0.1:0" in job
    assert "DAEMON=False" in job
    assert set((tmp_path / "modes.txt").read_text().split()) == {"600"}
    assert not list(tmp_path.glob("runs/study/slurm/.dask*"))


def test_the_scheduler_turns_away_a_client_without_the_certificate(tmp_path):
    from dask_jobqueue import SLURMCluster
    from distributed import Client, Security

    given = {"scheduler_options": {"host": "127.0.0.1"}}
    with SLURMCluster(**slurm_options(given, tmp_path, None)) as cluster:
        assert cluster.scheduler.http_server.address == "127.0.0.1"
        assert cluster.scheduler.worker_ttl > 86400
        Client(cluster, set_as_default=False).close()
        with pytest.raises(OSError, match="certificate does not match"):
            Client(cluster.scheduler_address, security=Security.temporary(), timeout=1)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 5400), ("2:30", 150), ("1:02:03", 3723), ("1-2", 93600), ("1-2:03", 93780)],
)
def test_wall_times_mean_what_they_do_to_slurm(text, seconds):
    assert _seconds(text) == seconds


def test_a_wall_time_below_the_timeout_is_kept_and_named(tmp_path):
    with pytest.warns(nt.NippasWarning, match="wall time 60 is no longer than the 7200 s"):
        assert slurm_options({"walltime": 60}, tmp_path, 7200)["walltime"] == "60"
