"""Networks and studies on a CUDA card, each from an empty zoo. Times are wall seconds.

To time an earlier release, put its checkout on PYTHONPATH.
"""

import math
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

import nippas_torch as nt
from benchmarks.common import run_parts, spread
from benchmarks.problems.borehole import WELL, flow
from benchmarks.problems.swept import SWEPT, Advection, Burgers
from nippas_torch import models
from nippas_torch.trainers import PINNSolver

_STEEPEST = [[0.01 / math.pi, 1.0]]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = work()
    torch.cuda.synchronize()
    return answer, time.perf_counter() - start


def _networks(problem: Any, points: Any, tol: float, seed: int) -> tuple[list[Any], float]:
    def train(zoo: str) -> list[Any]:
        solver = PINNSolver(problem, zoo, tol=tol, seed=seed, accelerator="gpu")
        if hasattr(solver, "networks"):
            return solver.networks(points)
        return [solver.network(z) for z in points]

    with tempfile.TemporaryDirectory() as zoo:
        return _timed(partial(train, zoo))


@cache
def _start_the_card() -> None:
    """Loading CUDA's libraries takes seconds, once in a process."""
    _networks(Burgers(), Burgers().space().sample(2), 1e-2, 0)


def _error(problem: Any, network: Any) -> float:
    """Return the relative L2 error of the first field, on a grid."""
    axes = [
        torch.linspace(*ends, count, dtype=torch.float64)
        for ends, count in zip(problem.domain.values(), (257, 17), strict=True)
    ]
    points = torch.cartesian_prod(*axes)
    exact = problem.exact(torch.tensor(network.entry.point, dtype=torch.float64), points)
    with torch.no_grad():
        return float((network(points)[problem.fields[0]] - exact).norm() / exact.norm())


def _report(label: str, problem: Any, points: Callable[[int], Any], tol: float, seeds: int) -> None:
    _start_the_card()
    runs = [_networks(problem, points(seed), tol, seed) for seed in range(seeds)]
    networks = [network for found, _ in runs for network in found]
    print(
        f"{label}, tol {tol:g}: {spread([seconds for _, seconds in runs], '.2f')} s;",
        f"error {spread([_error(problem, one) for one in networks], '.1e')};",
        f"steps {spread([one.entry.steps for one in networks], '.0f')}",
    )


def one(options: Namespace) -> None:
    """Burgers at the viscosity 0.01 / pi."""
    _report("Burgers", Burgers(), lambda seed: _STEEPEST, 1e-5, options.seeds)


def finest(options: Namespace) -> None:
    """The same, to nearly the end of float64."""
    _report("Burgers", Burgers(), lambda seed: _STEEPEST, 1e-8, options.seeds)


def many(options: Namespace) -> None:
    """64 networks at random points of the space."""
    for name in options.only or SWEPT:
        problem = SWEPT[name]()
        _report(name, problem, partial(problem.space().sample, 64), 1e-4, options.seeds)


def children(options: Namespace) -> None:
    """40 networks of advection and diffusion, nearly all of which are children of the first."""
    problem = Advection()
    _report("Advection", problem, partial(problem.space().sample, 40), 1e-6, options.seeds)


def study(options: Namespace) -> None:
    """A study of 40 networks of Burgers at tol 1e-4."""
    _start_the_card()
    problem = Burgers()
    z = problem.space().sample(200, seed=5)
    exact = torch.stack([problem.exact(row, z.new_tensor(problem.output_points)) for row in z])
    for seed in range(options.seeds):
        with tempfile.TemporaryDirectory() as zoo:
            solver = PINNSolver(problem, zoo, tol=1e-4, seed=seed, accelerator="gpu")
            own = nt.Study(solver, problem.space(), seed=seed, device="cuda")
            result, seconds = _timed(partial(own.run, 40, progress=False))
        error = (result.surrogate(z).cpu() - exact).abs().mean() / exact.abs().mean()
        print(f"{seconds:.1f} s; error {error:.1e}, estimated {result.error_estimate:.1e}")


def sampler(options: Namespace) -> None:
    """Studies of classical solvers, on one core and on the card."""
    cases: dict[str, tuple[Callable[[], Any], int]] = {
        "borehole": (lambda: flow, 80),
        "unsteady": (models.UnsteadyAdvectionDiffusion, 80),
        "borehole-400": (lambda: flow, 400),
    }
    nt.Study(flow, WELL, device="cuda").run(12, progress=False)
    for name in options.only or cases:
        make, solves = cases[name]
        for device in "cpu", "cuda":
            model = make()
            own = nt.Study(model, WELL if model is flow else model.space(), device=device)
            result, seconds = _timed(partial(own.run, solves, progress=False))
            print(f"{name}, {device}: {seconds:.1f} s; estimate {result.error_estimate:.1e}")


if __name__ == "__main__":
    run_parts(__doc__, one, finest, many, children, study, sampler, seeds=3)
