"""A parallel study with an outside program that meets random faults, and very large sizes."""

import collections
import contextlib
import json
import multiprocessing
import os
import random
import signal
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import torch

import nippas_torch as nt
from benchmarks.common import peak_memory, run_parts
from nippas_torch._cli.main import main
from nippas_torch.models import ExternalProgram
from nippas_torch.models._outside.picking import Pick

SPACE, SOLVES, FAULTS = nt.Box({"a": (-1, 1), "b": (-1, 1)}), 250, 200
# The first program to find the file `fault` obeys it. While `outage` exists, all of them fail.
_PROGRAM = """
sleep 0.3; [ -e ../../outage ] && exit 1
mv ../../fault . 2> /dev/null && . ./fault
awk "BEGIN { printf \\"%.17g\\", sqrt(1.05 + ($0) * ($1)) }" > output.txt
"""
_MISHAPS = {
    "crash": "kill -9 $$",
    "hang": "sleep 60",
    "overflow": "echo '********' > output.txt; exit",
    "no result": "exit",
    "longer result": "echo 1 2 > output.txt; exit",
}
_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGINT)


class _Logged(ExternalProgram):
    """Notes each solve that has finished, as its last act."""

    def forward(self, z: torch.Tensor) -> nt.Solution:
        solution = super().forward(z)
        if len(solution.values) == 1:
            with (self.directory.parent / "finished").open("a") as log:
                log.write(f"{z.tolist()}\n")
        return solution


def _study(folder: Path) -> nt.Study:
    command = ["sh", "-c", _PROGRAM, "{a}", "{b}"]
    model = _Logged(command, SPACE.names, folder / "work", output="output.txt", timeout=2)
    return nt.Study(model, SPACE, folder / "study")


def _run(folder: Path, solves: int) -> nt.Result:
    with ThreadPoolExecutor(3) as threads:
        return _study(folder).run(solves, executor=threads, progress=False, workers=3)


def _victim(folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with contextlib.suppress(KeyboardInterrupt):
        _run(folder, 999)


def _programs(folder: Path) -> list[psutil.Process]:
    found = psutil.process_iter(["cwd", "status"])
    return [one for one in found if (one.info["cwd"] or "").startswith(str(folder / "work"))]


def _lost(folder: Path) -> int:
    finished = {tuple(json.loads(line)) for line in (folder / "finished").read_text().splitlines()}
    return len(finished - set(map(tuple, nt.Study.open(folder / "study").points.tolist())))


def chaos(options: Namespace) -> None:
    """200 faults: signals, outages, and programs that crash, hang or write nonsense."""
    warnings.simplefilter("ignore", nt.NippasWarning)
    chance, (met, left, lost) = random.Random(0), (collections.Counter() for _ in range(3))
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory() as calm:
        folder, process = Path(name), None
        _run(folder, 4)
        while met.total() < FAULTS:
            if process is None:
                process = multiprocessing.get_context("fork").Process(target=_victim, args=[folder])
                process.start()
                while process.is_alive() and not _programs(folder):
                    time.sleep(0.05)
            time.sleep(chance.uniform(0, 0.5))
            assert process.is_alive(), "the run ended by itself"
            fault = chance.choice([*_MISHAPS, "outage", *_SIGNALS])
            if isinstance(fault, signal.Signals):
                os.kill(process.pid, fault)
                process.join()
                time.sleep(0.25)
                fault, process = fault.name, None
                left[fault] += len(_programs(folder))
                lost[fault] += _lost(folder) - lost.total()
            elif fault == "outage":
                (folder / "outage").touch()
                time.sleep(chance.uniform(0.3, 0.8))
                (folder / "outage").unlink()
            elif (folder / "fault").exists():
                continue
            else:
                (folder / "fault").write_text(_MISHAPS[fault])
            met[fault] += 1
        if process is not None:
            process.terminate()
            process.join()
        (folder / "fault").unlink(missing_ok=True)
        study = _study(folder)
        print(f"{dict(met)}\n{len(study.points)} solves; lost {dict(lost)}; left {dict(left)}")
        count = max(SOLVES, len(study.points) + study.retry_failures())
        z = SPACE.sample(4000, seed=2024)
        for title, place in ("disturbed", folder), ("undisturbed", Path(calm)):
            error = (_run(place, count).surrogate(z)[:, 0] - (1.05 + z.prod(1)).sqrt()).abs().mean()
            print(f"{title}: error {error:.1e} after {count} solves")


def _timed(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def long_table(options: Namespace) -> None:
    """`nippas predict` on a million rows. Run it alone, for the memory."""
    with tempfile.TemporaryDirectory() as folder:
        study = nt.Study(lambda z: z.sum().exp(), SPACE, folder)
        surrogate, z = study.run(30, progress=False).surrogate, SPACE.sample(10**6)
        table = f"{folder}/points.csv"
        np.savetxt(table, z.numpy(), "%.10g", ",", header="a,b", comments="")
        least = _timed(lambda: (np.loadtxt(table, delimiter=",", skiprows=1), surrogate(z)))
        seconds = _timed(lambda: main(["predict", folder, table, "-o", f"{folder}/out.csv"]))
    print(f"{seconds:.1f} s in {peak_memory() / 1e9:.2f} GB; loadtxt and evaluation {least:.2f} s")


def long_field(options: Namespace) -> None:
    """The report of 1e5 outputs, beside its run of 30 solves."""
    x = torch.linspace(0, 1, 10**5, dtype=torch.float64)
    study, results = nt.Study(lambda z: 1 / (3 + z[0] + z[1] * x), SPACE), []
    run = _timed(lambda: results.append(study.run(30, progress=False)))
    with tempfile.TemporaryDirectory() as folder:
        print(
            f"{_timed(lambda: study.report(f'{folder}/r.html', *results)):.1f} s; run {run:.1f} s"
        )


def many_rows(options: Namespace) -> None:
    """2,000 and then 9,000 told rows in 4 inputs."""
    space = nt.Box(dict.fromkeys("abcd", (0, 1)))
    for count in 2000, 9000:
        z, study = space.sample(count), nt.Study(None, space)
        study.tell(z, 1 / (1 + z[:, 0] * z[:, 1] + z[:, 2:].sum(1)))
        print(f"{count}: {_timed(study.result):.0f} s in {peak_memory() / 1e9:.2f} GB")


def many_inputs(options: Namespace) -> None:
    """The mean and a risk of a surrogate in 100 inputs. Run it alone, for the memory."""
    space = nt.Box({f"x{number}": (0, 1) for number in range(100)})
    z, study = space.sample(150), nt.Study(None, space)
    study.tell(z, (z @ (0.5 / z.new_tensor(range(1, 101)))).exp())
    surrogate = study.result().surrogate
    seconds = _timed(lambda: (surrogate.mean(), surrogate.exceedance(5.0)))
    print(f"{seconds:.0f} s in {peak_memory() / 1e9:.2f} GB")


def long_output(options: Namespace) -> None:
    """The largest value in a program's output of 200 MB, beside numpy.loadtxt."""
    rows = np.random.default_rng(0).normal(size=(10_000, 7))
    text = "".join("".join(f" {value:13.6E}" for value in row) + "\n" for row in rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.dat"
        with path.open("w") as file:
            file.writelines(["stresses\n", *[text] * 202])
        pick = {"file": "out.dat", "after": "stresses", "column": 3, "take": "absmax"}
        line = ["sh", "-c", 'ln -s "$0" out.dat', f"{path}", "{a}"]
        model = ExternalProgram(line, ["a"], folder, outputs={"stress": pick})
        before, own = peak_memory(), _timed(lambda: model([0.0]))
        growth, plain = peak_memory() - before, _timed(lambda: np.loadtxt(path, skiprows=1))
    print(f"{own:.1f} s and {growth / 1e6:.0f} MB more memory; loadtxt {plain:.1f} s")


def long_listing(options: Namespace) -> None:
    """A table of 500,000 rows in several layouts, over numpy.loadtxt's time for the bare rows."""
    values = np.random.default_rng(1).normal(size=(500_000, 4)).tolist()
    rows = [f"{n:10}" + "".join(f"{v:15.6E}" for v in row) + "\n" for n, row in enumerate(values)]
    top = "\f PAGE {}\n\n FORCES\n node fx fy fz m\n"
    pages = (top.format(n // 50) + "".join(rows[n : n + 50]) for n in range(0, len(rows), 50))
    plain = top.format(1) + "".join(rows)
    texts = {"plain": plain, "pages": "".join(pages), "touching": plain.replace("  -", "-")}
    pick = Pick.of({"file": "out", "after": "FORCES", "column": 3, "take": "max"}, "force")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "out")
        path.write_text("".join(rows))
        bare = _timed(lambda: np.loadtxt(path))
        for name, text in texts.items():
            path.write_text(text)
            print(f"{name}: {_timed(lambda: pick.read(path.parent)) / bare:.1f} times {bare:.2f} s")


if __name__ == "__main__":
    run_parts(
        __doc__, long_output, long_listing, long_table, long_field, many_inputs, many_rows, chaos
    )
