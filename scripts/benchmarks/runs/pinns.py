"""Networks for problems with shocks, against finite volumes and exact solutions."""

import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable

import torch
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import run_parts
from benchmarks.problems.pdes import sod_density
from nippas_torch import models
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.trainers import PINNSolver, Recipe, TrainedNetwork
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import spread_points
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._training.lightning import PINNModule, fit
from nippas_torch.trainers._training.training import Aim, Training

DAM = models.DamBreak()
INPUTS = torch.tensor(
    [(92 / 9, 13 / 18, -5 / 18), (12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)],
    dtype=torch.float64,
)
PLAIN = {"logger": False, "accelerator": "cpu"}
CELLS = 1600
TIMES = torch.linspace(0, 1, 41, dtype=torch.float64)
GRID = torch.cartesian_prod(TIMES, (2 * torch.arange(2, CELLS, 4).double() + 1) / CELLS - 1).flip(1)


def depth_errors(z: Tensor) -> list[Callable[[TrainedNetwork], float]]:
    """Return, for each input, the relative L1 error of h over space and time."""
    depths = models.DamBreakFiniteVolume(CELLS).depths(z, TIMES)[..., 2::4].flatten(1)
    return [
        lambda network, h=h: float((network(GRID)["h"].detach() - h).abs().mean() / h.mean())
        for h in depths
    ]


def cold_network(problem: models.PINNProblem, z: Tensor, **options: object) -> TrainedNetwork:
    with tempfile.TemporaryDirectory() as zoo:
        return PINNSolver(problem, zoo, shipped=False, **options).network(z)


def _scored(solver: PINNSolver, z: Tensor, error: Callable[[TrainedNetwork], float]) -> list[float]:
    """Return a solve's seconds and true error, and that over the declared one."""
    start = time.perf_counter()
    declared = solver(z).info["field_error"]
    seconds = time.perf_counter() - start
    true = error(solver.nearest(z))
    return [seconds, true, true / declared]


def _summary(rows: list[list[float]]) -> str:
    seconds, errors, ratios = torch.tensor(rows).T
    return (
        f"{seconds.sum():.0f} s, median {seconds.median():.1f} s; error {errors.median():.1e} "
        f"({errors.max():.1e}); true over declared at most {ratios.max():.1f}"
    )


def cold(options: Namespace) -> None:
    """The dam break from random weights, at 12 random inputs, the mean and the three corners."""
    points = torch.cat([DAM.space().sample(12, seed=11), INPUTS])
    rows = []
    for z, error in zip(points, depth_errors(points), strict=True):
        with tempfile.TemporaryDirectory() as zoo:
            solver = PINNSolver(DAM, zoo, shipped=False)
            rows.append(_scored(solver, z, error))
            output = solver.nearest(z)([-1.0, 1.0])["h"].item()
        print(f"{z.numpy().round(2)}: {_summary(rows[-1:])}; h(-1, 1) = {output:.3f}")
    print(f"random inputs: {_summary(rows[:12])}")


def warm(options: Namespace) -> None:
    """24 dam breaks at tol 2e-3, each from the nearest earlier one, after a cold one."""
    for seed in range(options.seeds):
        points = DAM.space().sample(25, seed=100 + seed)
        with tempfile.TemporaryDirectory() as zoo:
            solver = PINNSolver(DAM, zoo, shipped=False, seed=seed, tol=2e-3)
            pairs = zip(points, depth_errors(points), strict=True)
            first, *rows = (_scored(solver, z, error) for z, error in pairs)
        print(f"seed {seed}: cold {first[0]:.0f} s; warm {_summary(rows)}")


def _study(options: Namespace) -> tuple[nt.Study, PINNSolver]:
    directory = options.directory / "dam-break"
    solver = PINNSolver(DAM, directory / "zoo", shipped=False, tol=5e-3)
    return nt.Study(solver, DAM.space(), directory, measure="weighted"), solver


def study(options: Namespace) -> None:
    """300 networks at tol 5e-3 from an empty zoo, against 800 finite volumes at random inputs."""
    made, start = _study(options)[0], time.perf_counter()
    result = made.run(300)
    seconds, training = time.perf_counter() - start, sum(info["seconds"] for info in made.infos)
    z = torch.cat([DAM.space().sample(300, seed=2024), made.points[::5]])
    exact = torch.cat(
        [models.DamBreakFiniteVolume(800).depths(part, [1.0])[:, 0, :1] for part in z.split(30)]
    )
    error = (result.surrogate(z[:300]) - exact[:300]).abs().mean() / exact[:300].mean()
    own = (made.outputs[::5] - exact[300:]).abs().mean() / exact[300:].mean()
    print(f"{result.summary()}\nThis call took {seconds:.0f} s; all networks took {training:.0f} s")
    print(
        f"mean {result.surrogate.mean()[0]:.4f}, std {result.surrogate.std()[0]:.4f}, error "
        f"{error:.1e}; networks' own error {own:.1e}"
    )


def overhead(options: Namespace) -> None:
    """The time of a warm start's training by SOAP with Lightning, over that of a bare loop."""
    recipe = Recipe.default(models.DamBreak(viscosity=4e-3))
    z, ratios = INPUTS[0].float(), []
    for _ in range(6):
        one, other = (
            Perceptron([2, 32, 32, 32, 32, 2], recipe.steepness, seeded_generator(CPU, 0)).float()
            for _ in range(2)
        )
        start = time.perf_counter()
        training = Training(Objective(DAM, z), one, recipe.warm, 1, Aim(is_cold=False))
        while training.reason is None:
            training.advance()
        middle = time.perf_counter()
        fit(PINNModule(DAM, z, other, recipe.warm, 1), options.directory, PLAIN)
        ratios.append((time.perf_counter() - middle) / (middle - start))
    print(f"{statistics.median(ratios[1:]) - 1:+.1%}")


def shipped(options: Namespace) -> None:
    """20 solves from the shipped zoo."""
    with tempfile.TemporaryDirectory() as zoo:
        start = time.perf_counter()
        result = nt.Study(PINNSolver(DAM, zoo), DAM.space()).run(20, progress=False)
    mean, std = result.surrogate.mean()[0], result.surrogate.std()[0]
    print(
        f"{time.perf_counter() - start:.0f} s: mean {mean:.4f}, std {std:.4f}, estimate "
        f"{result.error_estimate:.1e}"
    )


def shock_tube(options: Namespace) -> None:
    """Sod's problem: the density's relative L1 error over space and time."""
    problem = models.ShockTube()
    points = spread_points(problem, 8192, 77, INPUTS)
    exact = sod_density(*points.T)
    for seed in range(options.seeds):
        network = cold_network(problem, INPUTS.new_tensor([1.0, 0.125]), seed=seed)
        error = (network(points)[problem.fields[0]] - exact).abs().mean() / exact.mean()
        print(f"seed {seed}: {error:.1e} in {network.entry.seconds:.0f} s")


if __name__ == "__main__":
    run_parts(
        __doc__,
        cold,
        study,
        warm,
        overhead,
        shipped,
        shock_tube,
        seeds=3,
    )
