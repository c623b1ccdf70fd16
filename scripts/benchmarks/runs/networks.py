"""Networks for smooth problems, with the default recipe. Times are processor seconds.

To time an earlier release, put its checkout on PYTHONPATH.
"""

import itertools
import tempfile
import time
import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special

import nippas_torch as nt
from benchmarks.audit import network_claims
from benchmarks.common import cached, run_parts, spread
from benchmarks.problems import pdes as pde_problems
from nippas_torch import models
from nippas_torch.trainers import PINNSolver


def _print(name: str, runs: list[dict[str, Any]]) -> None:
    seconds, errors = ([run[key] for run in runs] for key in ("seconds", "error"))
    print(f"| {name} | {spread(seconds, '.1f')} s | {spread(errors, '.1e')} |")


def to_tol(options: Namespace) -> None:
    """The time and the error of a cold network with `tol` as its only setting; median (worst)."""
    for name in options.only or network_claims.TOLERANCES:
        seeds = range(options.first, options.first + options.seeds)
        _print(name, [network_claims.cached_run(options, name, seed) for seed in seeds])


def to_the_end(options: Namespace) -> None:
    """A cold network without `tol`."""
    for name in options.only or ("Advection", "Burgers"):
        _print(name, [network_claims.audited(name, seed, None) for seed in range(options.seeds)])


def own_module(options: Namespace) -> None:
    """The pellet with the built-in perceptron, and with the same layers as a module of torch."""

    class Own(Pellet):
        def network(self) -> torch.nn.Module:
            layers = [torch.nn.Linear(*sizes) for sizes in itertools.pairwise([3, 12, 12, 12, 1])]
            parts = [part for layer in layers for part in (layer, torch.nn.Tanh())]
            return torch.nn.Sequential(*parts[:-1])

    for problem in Pellet(), Own():
        seconds = []
        for seed in range(options.seeds):
            with tempfile.TemporaryDirectory() as zoo:
                solver, start = PINNSolver(problem, zoo, seed=seed, tol=1e-3), time.process_time()
                solver([1.0, 2.5, 5.0, 1.0, 0.25])
                seconds.append(time.process_time() - start)
        print(f"{type(problem).__name__}: {spread(seconds, '.1f')} s")


def studies(options: Namespace) -> None:
    """Studies with tol = 5e-4, until their true error is below that."""
    warnings.simplefilter("ignore", nt.AccuracyWarning)
    for name in options.only or ("Advection", "Burgers"):
        problem = getattr(pde_problems, name)()
        z, exact = problem.space().sample(200, seed=5), []
        for problem.z in z.tolist():
            exact.append(problem.exact(*z.new_tensor(problem.output_points).T))
        outputs = torch.stack(exact)
        for seed in range(options.seeds):
            with tempfile.TemporaryDirectory() as zoo:
                study = nt.Study(PINNSolver(problem, zoo, seed=seed), problem.space(), seed=seed)
                start = time.process_time()
                for count in range(6, 81, 2):
                    surrogate = study.run(count, tol=5e-4, progress=False).surrogate
                    if (
                        error := (surrogate(z) - outputs).abs().mean() / outputs.abs().mean()
                    ) < 5e-4:
                        break
            seconds = time.process_time() - start
            print(
                f"{type(problem).__name__}: {error:.1e} after {count} networks and {seconds:.0f} s"
            )


class Pellet(models.PINNProblem):
    """Diffusion and reaction in a ball, whose surroundings are richer on one side."""

    domain, geometry = dict.fromkeys("xyz", (-1, 1)), models.Disc((0, 0, 0), 1)
    fields, output_points = ("c",), [[0.5, 0.0, 0.0]]
    ranges = {"D": (0.5, 1.5), "k": (1, 4), "h": (2, 8), "far": (0.8, 1.2), "tilt": (0, 0.5)}

    def space(self, shift: float = 0.0) -> nt.Box:
        """Return the inputs, moved up by a share of their ranges."""
        return nt.Box(
            {n: tuple(np.add(ends, shift * np.ptp(ends))) for n, ends in self.ranges.items()}
        )

    def terms(self, u: models.Fields) -> list:
        return [-u["k"] * u["c"], *(u["D"] * u["c", axis, axis] for axis in "xyz")]

    def conditions(self, z: torch.Tensor) -> list:
        def exchange(u: models.Fields) -> torch.Tensor:
            return u["D"] * u["c", "normal"] + u["h"] * (u["c"] - u["far"] - u["tilt"] * u["x"])

        return [models.Condition(self.geometry, exchange)]

    def exact(self, z: np.ndarray) -> np.ndarray:
        diffusion, reaction, transfer, *outside = z.T
        rate, total = np.sqrt(reaction / diffusion), 0
        for order, size in enumerate(outside):
            value, slope = (special.spherical_in(order, rate, wanted) for wanted in (False, True))
            inside = special.spherical_in(order, rate / 2)
            total = total + size * inside / (value + diffusion * rate * slope / transfer)
        return total


def _shifted(seed: int) -> dict[str, float]:
    problem, found = Pellet(), {}
    with tempfile.TemporaryDirectory() as zoo:
        for name, space in ("first", problem.space()), ("shifted", problem.space(0.2)):
            solver = PINNSolver(problem, zoo, seed=seed)
            study, z = nt.Study(solver, space, seed=seed), space.sample(5000)
            reused = study.reuse(zoo)
            result = study.run(200, tol=1e-3, progress=False)
            miss = result.surrogate(z).numpy()[:, 0] - problem.exact(z.numpy())
            found[f"{name}: networks"] = len(solver.zoo.entries()) - found.get("first: networks", 0)
            found[f"{name}: error"] = abs(miss).mean() / problem.exact(z.numpy()).mean()
            found[f"{name}: estimate"] = result.error_estimate
    return found | {"reused": reused}


def reuse(options: Namespace) -> None:
    """The networks that a study trains, and those of a second one on inputs shifted by a fifth."""
    runs = [
        cached(options, f"reuse/{seed}", partial(_shifted, seed)) for seed in range(options.seeds)
    ]
    for key in runs[0]:
        print(key, spread([run[key] for run in runs], ".2g"))


if __name__ == "__main__":
    run_parts(__doc__, to_tol, to_the_end, own_module, studies, reuse, seeds=3)
