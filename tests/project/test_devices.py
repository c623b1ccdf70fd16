"""Accelerators, clusters and other platforms, without having them."""

import errno
import io
import os
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest
from support import SQUARE, python, run, wave

import nippas_torch as nt
from nippas_torch._cli.main import main
from nippas_torch._solver.records import Role
from nippas_torch._solver.workers import Task, workers_for

SPACE = nt.Box(SQUARE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        "rules fits",
        "reduced_models",
        "goals",
        "curves",
        "inputs_and_levels",
        "statistics numpy_solvers few_waits",
        "networks little_memory children_and_laws without_float64",
    ],
)
def test_on_a_simulated_accelerator(parts, tmp_path):
    script = Path(__file__).with_name("on_a_device.py")
    assert python(script, *parts.split(), cwd=tmp_path).split() == parts.split()


def test_a_worker_without_the_device_says_so():
    with ThreadPoolExecutor(1) as executor:
        workers = workers_for(wave, executor, None, None)
        task = Task([0.5, 0.5], "cuda:99", Role.GREEDY, None, None)
        wait([future := workers.submit(task)])
    with pytest.raises(nt.ModelError, match="no device 'cuda:99'.*solver_device"):
        workers.outcome(future, task)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    def model(z):
        with pytest.raises(nt.StorageError, match=r"no locks.*delete .*\.running\.marker"):
            nt.Study.open(tmp_path).ask()
        return z.sum()

    monkeypatch.setattr("fcntl.flock", refuse)
    assert run(model, SPACE, 1, directory=tmp_path).failed_solves == 0
    assert nt.Study.open(tmp_path).ask().shape == (1, 2)


def test_a_rename_waits_for_a_reader(tmp_path, monkeypatch):
    calls, replace = [], os.replace

    def as_on_windows(old, new):
        calls.append(new)
        if len(calls) % 3:
            raise PermissionError(errno.EACCES, "another process uses the file")
        replace(old, new)

    monkeypatch.setattr(os, "replace", as_on_windows)
    study = nt.Study(wave, SPACE, tmp_path, fit="graded")
    study.run(3, progress=False)
    assert study.discard(study.points[0]) == 1
    assert len(nt.Study.open(tmp_path).points) == 2


def test_output_that_is_redirected_into_a_narrow_code_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def printed(*arguments):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert main(arguments) == 0
        sys.stdout.flush()
        return sys.stdout.buffer.getvalue()

    title, value = printed("ask", "s", "--input", "σ=0:1").splitlines()
    assert title.decode("utf-8-sig") == "σ"
    Path("done.csv").write_bytes(title + b",u\n" + value + b",2\n")
    assert b"0 point(s) are pending" in printed("tell", "s", "done.csv")
    assert rb"\u03c3" in printed("status", "s")
