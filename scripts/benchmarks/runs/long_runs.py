"""Killed runs, parallel runs, failing solvers, and large study directories."""

import itertools
import json
import math
import random
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import PI, Case, Rod, case, run_parts, spread

_VICTIM = """
import sys, time, torch, nippas_torch as nt
torch.set_num_threads(1)
def model(z):
    time.sleep(0.01)
    print(z.tolist(), flush=True)
    return 1 / (1.2 + z[0] * z[1])
study = nt.Study(model, nt.Box({"a": (-1, 1), "b": (-1, 1)}), sys.argv[1])
study.run(int(sys.argv[2]), progress=False)
"""


def kills(options: Namespace) -> None:
    """50 SIGKILLs at random moments. The solver prints its point as its last act."""
    moments, finished = random.Random(0), []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(50):
            with subprocess.Popen(
                [sys.executable, "-c", _VICTIM, f"{folder}/killed", "999"],
                stdout=subprocess.PIPE,
                text=True,
            ) as process:
                lines = [process.stdout.readline()]
                time.sleep(moments.uniform(0, 0.15))
                process.kill()
                finished += [tuple(json.loads(line)) for line in lines + process.stdout.readlines()]
        stored = nt.Study.open(f"{folder}/killed").points
        subprocess.run(
            [sys.executable, "-c", _VICTIM, f"{folder}/whole", str(len(stored))],
            check=True,
            capture_output=True,
        )
        is_same = torch.equal(nt.Study.open(f"{folder}/whole").points, stored)
    lost = len(set(finished) - set(map(tuple, stored.tolist())))
    print(
        f"{len(stored)} stored, {lost} lost, {len(finished) - len(set(finished))} repeated; same "
        f"points as without kills: {is_same}"
    )


def parallel(options: Namespace) -> None:
    """The unsteady problem to tol = 1e-8, with a solver that also sleeps for 1 s."""
    problem, runs = case("unsteady"), {}

    class Sleepy(type(problem.model)):
        def forward(self, z: Tensor) -> nt.Solution:
            time.sleep(1)
            return super().forward(z)

    for workers in (8, 1):
        with ThreadPoolExecutor(workers) as executor:
            start = time.perf_counter()
            result = nt.Study(Sleepy(), problem.space).run(
                400, tol=1e-8, executor=executor, progress=False
            )
        runs[workers] = (time.perf_counter() - start, result.solves)
        print(
            f"{workers} worker(s): {runs[workers][0]:.1f} s, {result.solves} solves, error "
            f"{problem.error(result):.1e}"
        )
    print(
        f"{runs[1][0] / runs[8][0]:.1f} times sooner with {runs[8][1] / runs[1][1]:.2f} times the "
        "solves"
    )


def failures(options: Namespace) -> None:
    """The unsteady problem to tol = 1e-6, failing on a tenth of the square; median (worst)."""
    problem = case("unsteady")
    regions = {
        "corner": lambda z: (z[..., 0] > 2 * PI * (1 - 0.1**0.5)) & (z[..., 1] < 2 * PI * 0.1**0.5),
        "edge": lambda z: z[..., 1] < 0.2 * PI,
        "hole": lambda z: (z - 2.5).norm(dim=-1) < math.sqrt(0.4 * PI),
    }
    for name, fails in regions.items():

        class Fragile(type(problem.model)):
            def forward(self, z: Tensor, fails=fails) -> nt.Solution:  # noqa: ANN001
                if fails(z):
                    raise ArithmeticError
                return super().forward(z)

        rest = Case(problem.model, problem.space.where(lambda z, fails=fails: ~fails(z)))
        results = [
            nt.Study(Fragile(), problem.space, seed=seed).run(400, tol=1e-6, progress=False)
            for seed in range(options.seeds)
        ]
        print(
            f"{name}: failed share {spread([r.failed_solves / r.solves for r in results], '.2f')} "
            f"of {spread([r.solves for r in results])} solves, error "
            f"{spread([rest.error(r) for r in results], '.1e')}, "
            f"estimated probability {spread([r.failure_probability for r in results], '.2f')}"
        )


def storage(options: Namespace) -> None:
    """Size, and the time to open and to get the next point, with 9 terms of 100 values or none."""
    rod = Rod(100, 8)
    kinds = {"terms": rod, "no terms": lambda z: rod.qoi(rod(z).values)}
    for (kind, model), count in itertools.product(kinds.items(), (300, 3000)):
        with tempfile.TemporaryDirectory() as folder:
            z, study = rod.space().sample(count), nt.Study(model, rod.space(), folder)
            study.tell(z, [model(point) for point in z])
            study.ask()
            del study
            size = sum(path.stat().st_size for path in Path(folder).rglob("*"))
            start = time.perf_counter()
            study = nt.Study(model, rod.space(), folder)
            opened = time.perf_counter() - start
            study.ask()
            print(
                f"{kind}, {count} solves: {size / 1e6:.1f} MB, opened in {opened:.2f} s, resumed "
                f"in {time.perf_counter() - start:.1f} s"
            )


if __name__ == "__main__":
    run_parts(__doc__, kills, parallel, failures, storage)
