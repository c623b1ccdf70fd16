"""Outages, wrong solves, hanging solvers, signals and limits."""

import contextlib
import errno
import os
import random
import signal
import stat
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
import torch
from problems.steady import Reaction
from support import SQUARE, run, start_python, true_error, wave

import nippas_torch as nt
from nippas_torch._base import limits

SPACE = nt.Box(SQUARE)


def down_at(calls_that_fail):
    calls = []

    def model(z):
        calls.append(z)
        if len(calls) in calls_that_fail:
            raise ConnectionError("no licence")
        return wave(z)

    return model


@pytest.mark.parametrize("outage", [range(1, 5), range(7, 10), range(7, 17)], ids=str)
def test_an_outage_leaves_no_failing_region(outage, tmp_path):
    study = nt.Study(down_at(outage), SPACE, tmp_path)
    result = study.run(14, progress=False, outage_timeout=2)
    assert (len(study.points), study.failures, result.failure_probability) == (14, [], 0)


def test_a_lasting_outage_stops_with_the_solvers_error(tmp_path):
    study = nt.Study(down_at(range(7, 10**6)), SPACE, tmp_path)
    with pytest.raises(nt.SolveError, match="outage.*no licence"):
        study.run(200, progress=False, outage_timeout=0.2)
    assert (len(study.points), nt.Study.open(tmp_path).failures) == (6, [])


@pytest.mark.parametrize("threads", [1, 3])
def test_failures_by_chance_leave_no_failing_region(threads):
    chance = random.Random(0)

    def model(z):
        return wave(z) * (torch.nan if chance.random() < 0.3 else 1)

    with ThreadPoolExecutor(threads) as executor:
        result = nt.Study(model, SPACE, fit="graded").run(50, executor=executor, progress=False)
    assert (result.solves, result.failed_solves, result.failure_probability) == (50, 0, 0)
    assert true_error(result, wave, SPACE) < 1e-5


@pytest.mark.slow
def test_a_run_does_not_meet_tol_by_leaving_out_failures_by_chance():
    result = run(down_at([3, 6]), SPACE, 60, tol=1e-3)
    assert (result.stop_reason, result.failure_probability) == ("tolerance", 0)
    assert true_error(result, wave, SPACE) < 1e-3


@pytest.mark.parametrize("rate", [0, 0.2])
def test_a_failing_region_is_told_from_failures_by_chance(rate, tmp_path):
    chance, calls = random.Random(1), []

    def model(z):
        calls.append(z)
        return wave(z) * (torch.nan if z[0] > 0.7 or chance.random() < rate else 1)

    result = run(model, SPACE, 50, directory=tmp_path, fit="graded")
    failures = nt.Study.open(tmp_path).failures
    assert len(failures) >= 4
    assert all(failure.point[0] > 0.7 for failure in failures)
    assert result.failure_probability == pytest.approx(0.3, abs=0.1)
    assert rate or len(calls) <= 55


def test_failures_of_a_faulty_set_up_are_forgotten_once_it_is_mended(tmp_path):
    with pytest.raises(nt.SolveError):
        run(lambda z: 1 / 0, SPACE, 9, directory=tmp_path)
    assert run(wave, SPACE, 6, directory=tmp_path).failed_solves == 0


def test_failures_can_be_tried_again(tmp_path):
    model = down_at([3, 5])
    run(model, SPACE, 8, directory=tmp_path)
    points = [failure.point.tolist() for failure in nt.Study.open(tmp_path).failures]
    assert nt.Study.open(tmp_path).retry_failures() == 2
    study = nt.Study(model, SPACE, tmp_path)
    assert study.run(8, progress=False).failed_solves == 0
    assert study.points[-2:].tolist() == points


@pytest.mark.parametrize("how", ["discard", "delete"])
def test_a_wrong_solve_can_be_taken_out(how, tmp_path):
    calls = []

    def model(z):
        calls.append(z)
        return z.prod() + 100 * (len(calls) == 4)

    run(model, SPACE, 10, directory=tmp_path)
    if how == "discard":
        assert nt.Study.open(tmp_path).discard(calls[3].round(decimals=5)) == 1
        assert (tmp_path / "discarded" / "000004.safetensors").exists()
    else:
        (tmp_path / "solves" / "000004.safetensors").unlink()
    assert nt.load(tmp_path).mean()[0] == pytest.approx(0.25)
    nt.Study.open(tmp_path).tell([0.5, 0.5], 0.25)
    assert nt.load(tmp_path).mean()[0] == pytest.approx(0.25)
    with pytest.raises(nt.InputError, match="no solve at"):
        nt.Study.open(tmp_path).discard([0.123, 0.456])


@pytest.mark.parametrize("in_threads", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_hanging_solve_is_ended(in_threads, tmp_path):
    def model(z):
        with contextlib.suppress(FileExistsError):
            (tmp_path / "hung").touch(exist_ok=False)
            while True:
                time.sleep(0.01)
        return z.sum()

    study = nt.Study(model, SPACE)
    with ThreadPoolExecutor(1) if in_threads else contextlib.nullcontext() as executor:
        study.run(3, executor=executor, progress=False, solve_timeout=0.5)
    assert [failure.cause for failure in study.failures] == ["timed out after 0.5 s"]
    assert len(study.points) == 2


PROGRAM = """
import signal, sys, nippas_torch as nt
from concurrent.futures import ThreadPoolExecutor
from nippas_torch.models import ExternalProgram
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
model = ExternalProgram(["sh", "-c", "touch ../../started; sleep 60"], ["a"], "work")
options = {"workers": {"workers": 2}, "threads": {"executor": ThreadPoolExecutor(2)}}
nt.Study(model, nt.Box({"a": (0, 1)}), "study").run(6, **options.get(sys.argv[1], {}))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "number"),
    [("serial", signal.SIGHUP), ("workers", signal.SIGTERM), ("threads", signal.SIGINT)],
)
def test_no_process_outlives_a_signal(how, number, tmp_path):
    process = start_python("-c", PROGRAM, how, cwd=tmp_path)
    while not (tmp_path / "started").exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)
    time.sleep(0.2)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    process.communicate(timeout=30)
    time.sleep(0.5)
    assert len(children) >= 2
    assert [one.name() for one in children if one.is_running() and one.status() != "zombie"] == []
    assert nt.Study.open(tmp_path / "study").failures == []


def test_a_process_pool_leaks_no_descriptors():
    study, counts = nt.Study(Reaction(), Reaction.space(), fit="reduced"), []
    with ProcessPoolExecutor(1) as executor:
        for solves in (2, 8):
            study.run(solves, executor=executor, progress=False)
            counts.append(psutil.Process().num_fds())
    assert counts[1] <= counts[0] + 1


def test_writers_wait_their_turn(tmp_path):
    z = SPACE.sample(120)

    def tell(rows):
        nt.Study(None, SPACE, tmp_path).tell(rows, wave(rows))

    with ThreadPoolExecutor(3) as executor:
        list(executor.map(tell, z.split(40)))
    assert nt.Study.open(tmp_path).points.unique(dim=0).equal(z.unique(dim=0))


def test_a_file_system_that_cannot_sync_folders(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    run(wave, SPACE, 2, directory=tmp_path)
    assert len(nt.Study.open(tmp_path).points) == 2


def test_a_solve_is_kept_without_the_info_that_is_too_large(tmp_path):
    solution = nt.Solution([1.0], info={"log": "x" * 10**8, "steps": 7, (1, 2): {(3,): 4}})
    with pytest.warns(nt.StorageWarning, match=r"without \['log'\]"):
        nt.Study(None, SPACE, tmp_path).tell([0.5, 0.5], solution)
    assert nt.Study.open(tmp_path).infos[0]["steps"] == 7


def test_the_limits_of_a_job_and_of_a_container_count(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    files = {"own": "0::/job/step", "job/memory.max": 3 * 10**8, "job/step/memory.max": "max"}
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    assert limits.memory_size() == 3 * 10**8
    for name, value in {"CPUS_PER_TASK": "1", "MEM_PER_CPU": "100"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (limits.processor_count(), limits.memory_size()) == (1, 100 * 2**20)
    with pytest.raises(nt.InputError, match="may use"):
        run(lambda z: torch.ones(10**5), SPACE, 200)
