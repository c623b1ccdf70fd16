"""Real threads, processes and a real local Dask cluster."""

import contextlib
import importlib
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from support import ROOT, SQUARE, true_error, wave

import nippas_torch as nt
from nippas_torch._cli.main import main


def test_a_slow_solve_holds_up_no_other_worker():
    release, calls = threading.Event(), []

    def model(z):
        calls.append(z)
        if z is calls[0]:
            assert release.wait(60)
        if len(calls) == 40:
            release.set()
        return wave(z)

    space = nt.Box(SQUARE)
    study = nt.Study(model, space)
    with ThreadPoolExecutor(4) as executor:
        result = study.run(40, executor=executor, progress=False)
    assert len(study.points.unique(dim=0)) == len(calls) == 40
    assert true_error(result, wave, space) < 1e-5


def test_a_crashed_process_costs_only_its_own_solve(tmp_path):
    def model(z):
        try:
            (tmp_path / "crashed").touch(exist_ok=False)
        except FileExistsError:
            return z.sum()
        os._exit(3)

    study = nt.Study(model, nt.Box(SQUARE))
    study.run(8, workers=2, progress=False)
    assert (len(study.points), len(study.failures)) == (7, 1)
    assert "worker died" in study.failures[0].cause


def test_a_model_that_cannot_travel_is_named():
    lock = threading.Lock()
    study = nt.Study(lambda z: float(lock.locked()), nt.Box(SQUARE))
    with ProcessPoolExecutor(1) as executor:
        for options in {"workers": 2}, {"executor": executor}:
            with pytest.raises(nt.ModelError, match="cannot be sent to the workers"):
                study.run(4, progress=False, **options)
    with ThreadPoolExecutor(2) as executor:
        assert study.run(4, executor=executor, progress=False).failed_solves == 0


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path_factory.mktemp("dask")),
        silence_logs=50,
    ) as started:
        yield started


def test_the_command_sends_a_users_file_to_dask_workers(cluster, tmp_path):
    options = ["-n4", "-d", str(tmp_path), "--no-report", "--scheduler", cluster.scheduler_address]
    assert main(["run", f"{ROOT}/examples/own_solver.py:Rod", *options]) == 0
    assert len(nt.Study.open(tmp_path).points) == 4


@pytest.mark.slow
def test_a_model_that_dask_workers_cannot_import_is_named(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def model(z):\n    return z.sum()\n")
    monkeypatch.syspath_prepend(tmp_path)
    study = nt.Study(importlib.import_module("only_here").model, nt.Box(SQUARE))
    with Client(cluster) as client, pytest.raises(nt.ModelError, match="rebuild.*only_here"):
        study.run(4, executor=client, progress=False)
    assert study.failures == []


@pytest.mark.slow
def test_killing_a_dask_worker_loses_nothing(cluster, tmp_path):
    def model(z):
        time.sleep(0.05)
        if len(list(tmp_path.glob("study/solves/*"))) >= 3:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), 9)
            except FileExistsError:
                pass
        return z.sum()

    study = nt.Study(model, nt.Box(SQUARE), tmp_path / "study")
    with Client(cluster) as client:
        study.run(12, executor=client, progress=False)
    assert (tmp_path / "killed").exists()
    assert (len(study.points), study.failures) == (12, [])
    torch.testing.assert_close(study.outputs[:, 0], study.points.sum(1))


@pytest.mark.slow
def test_a_solve_that_ends_every_dask_worker_fails_with_the_likely_causes(cluster, tmp_path):
    def model(z):
        fatal = tmp_path / "fatal"
        if not fatal.exists():
            fatal.write_text(str(z.tolist()))
        if fatal.read_text() == str(z.tolist()):
            os.kill(os.getpid(), 9)
        return z.sum()

    study = nt.Study(model, nt.Box(SQUARE))
    with Client(cluster) as client:
        study.run(4, executor=client, workers=1, progress=False)
        client.wait_for_workers(2)
    assert (len(study.points), len(study.failures)) == (3, 1)
    assert "memory or wall time" in study.failures[0].cause


@pytest.mark.slow
def test_a_log_does_not_fill_up_while_a_solve_runs(capsys):
    calls = []

    def model(z):
        calls.append(z)
        time.sleep(18 if len(calls) == 2 else 0)
        return z.sum()

    with ThreadPoolExecutor(1) as executor:
        nt.Study(model, nt.Box(SQUARE)).run(3, executor=executor)
    assert capsys.readouterr().err.count("1 of 3 solves") == 1


@pytest.mark.slow
def test_a_run_says_so_when_all_workers_are_gone_and_goes_on_with_a_new_one(cluster):
    study = nt.Study(lambda z: time.sleep(0.5) or z.sum(), nt.Box(SQUARE))

    def take_the_workers_away():
        while len(study.points) < 3:
            time.sleep(0.05)
        count = len(cluster.workers)
        cluster.scale(0)
        deadline = time.monotonic() + 60
        while not any("no worker" in str(one.message) for one in said):
            if time.monotonic() > deadline:
                break
            time.sleep(0.2)
        cluster.scale(count)

    threading.Thread(target=take_the_workers_away, daemon=True).start()
    with Client(cluster) as client, pytest.warns(nt.NippasWarning, match="cluster.adapt") as said:
        study.run(16, executor=client, progress=False)
    assert (len(study.points), study.failures) == (16, [])


@pytest.mark.slow
def test_the_manuals_job_queue_works_with_the_local_cluster_class(tmp_path):
    jobqueue = pytest.importorskip("dask_jobqueue.local")
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with jobqueue.LocalCluster(
        cores=1,
        processes=1,
        memory="2GB",
        scheduler_options=local,
        local_directory=str(tmp_path),
        worker_extra_args=["--host", "127.0.0.1", "--no-dashboard"],
    ) as cluster:
        cluster.adapt(maximum_jobs=2)
        with Client(cluster) as client:
            study = nt.Study(lambda z: z.sum(), nt.Box({"a": (0, 1), "b": (0, 2)}))
            result = study.run(8, executor=client, workers=2, progress=False)
    assert result.surrogate.mean().item() == pytest.approx(1.5, abs=1e-3)


@pytest.mark.slow
def test_a_worker_keeps_what_its_solver_has_built():
    class Keeping:
        factors = None

        def __call__(self, z):
            is_first = self.factors is None
            if is_first:
                self.factors = np.ones(45_000_000)
            # loky looks at a worker's memory once a second.
            time.sleep(1.1)
            return nt.Solution(z, info={"is_first": is_first})

    study = nt.Study(Keeping(), nt.Box({"a": (0, 1)}))
    study.run(3, solve_timeout=60, progress=False)
    assert [info["is_first"] for info in study.infos] == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["own processes", "processes", "threads"])
def test_workers_compute_as_the_script_does(where):
    def model(z):
        if z[0] > 1.5:
            return 1 / np.exp(np.float64(1000))
        return (torch.ones(1) + 1e-12).item() - 1

    pools = {
        "processes": lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        "threads": lambda: ThreadPoolExecutor(1),
    }
    study = nt.Study(model, nt.Box({"a": (1, 2)}))
    torch.set_default_dtype(torch.float64)
    try:
        with np.errstate(over="raise"), pools.get(where, contextlib.nullcontext)() as pool:
            study.run(4, executor=pool, solve_timeout=60, progress=False)
    finally:
        torch.set_default_dtype(torch.float32)
    assert study.outputs.flatten().tolist() == pytest.approx([1e-12] * len(study.points), 1e-3, 0)
    assert "overflow" in study.failures[0].cause
