"""Networks for problems with shocks, against finite volumes and exact solutions."""

import math
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import run_parts
from benchmarks.problems.pdes import sod_density
from nippas_torch import models
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.trainers import PINNSolver, Recipe, Stage, TrainedNetwork, ZooEntry
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import spread_points
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._training.lightning import PINNModule, fit
from nippas_torch.trainers._training.training import Aim, Training

DAM = models.DamBreak()
RECIPE = Recipe.default(DAM)
INPUTS = torch.tensor(
    [(92 / 9, 13 / 18, -5 / 18), (12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)],
    dtype=torch.float64,
)
RANGES = INPUTS.amax(0) - INPUTS.amin(0)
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


def cold(options: Namespace) -> None:
    """The dam break from random weights, at the mean input and the three corners."""
    for z, error in zip(INPUTS, depth_errors(INPUTS), strict=True):
        network = cold_network(DAM, z)
        output = network([-1.0, 1.0])["h"].item()
        print(
            f"{z.numpy().round(2)}: error {error(network):.1e} in {network.entry.seconds:.0f} s; "
            f"h(-1, 1) = {output:.3f}"
        )


def _study(options: Namespace) -> tuple[nt.Study, PINNSolver]:
    directory = options.directory / "dam-break"
    solver = PINNSolver(DAM, directory / "zoo", shipped=False)
    return nt.Study(solver, DAM.space(), directory, measure="weighted"), solver


def study(options: Namespace) -> None:
    """300 networks from an empty zoo, against finite volumes on 800 cells at 300 random inputs."""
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


def _late_networks(solver: PINNSolver, made: nt.Study, count: int) -> list[TrainedNetwork]:
    """Return networks that are evenly spaced through the study, after its first tenth."""
    rows = torch.linspace(len(made.points) // 10, len(made.points) - 1, count).long()
    return [solver.nearest(z) for z in made.points[rows]]


def warm(options: Namespace) -> None:
    """Time of a cold start that reaches a warm network's true error, over the warm one's.

    It needs the study. The learning rate follows the length of a run, so cold runs of growing
    length are tried, and the ratio is interpolated between the last two.
    """
    made, solver = _study(options)
    networks, ratios = _late_networks(solver, made, 15), []
    z = INPUTS.new_tensor([network.entry.point for network in networks])
    for point, network, error in zip(z, networks, depth_errors(z), strict=True):
        goal, runs = error(network), []
        for steps in (500, 1250, 3000):
            rival = cold_network(
                DAM, point, recipe=replace(RECIPE, cold=(replace(RECIPE.cold[0], steps=steps),))
            )
            runs.append((math.log(rival.entry.steps), math.log(error(rival))))
            if error(rival) <= goal:
                break
        (a, error_a), (b, error_b) = ([runs[0]] + runs)[-2:]
        share = (
            (error_a - math.log(goal)) / (error_a - error_b)
            if error_b < math.log(goal) < error_a
            else 1
        )
        # The warm start is timed again now, so that both see the same load on the machine.
        again = _seconds_to_retrain(solver, network.entry)
        ratios.append(rival.entry.seconds * math.exp((share - 1) * (b - a)) / again)
        print(
            f"warm {goal:.1e} in {again:.1f} s; cold {error(rival):.1e} in "
            f"{rival.entry.seconds:.1f} s; ratio {ratios[-1]:.1f}"
        )
    print(
        f"median ratio {statistics.median(ratios):.1f} (a lower bound where cold never got there)"
    )


def _seconds_to_retrain(solver: PINNSolver, entry: ZooEntry) -> float:
    (origin,) = (other.point for other in solver.zoo.entries() if other.name == entry.parent)
    distance = ((INPUTS.new_tensor(origin) - INPUTS.new_tensor(entry.point)) / RANGES).norm()
    stages = [replace(RECIPE._warm_for(float(distance))[0], steps=entry.steps)]
    network, start = solver.nearest(origin).module.float(), time.perf_counter()
    fit(PINNModule(DAM, entry.point, network, stages, seed=1), solver.zoo.directory, PLAIN)
    return time.perf_counter() - start


def overhead(options: Namespace) -> None:
    """The time of a warm start's training with Lightning, over that of a bare loop."""
    z, ratios = INPUTS[0].float(), []
    for _ in range(6):
        one, other = (
            Perceptron([2, 32, 32, 32, 32, 2], RECIPE.steepness, seeded_generator(CPU, 0)).float()
            for _ in range(2)
        )
        start = time.perf_counter()
        training = Training(Objective(DAM, z), one, RECIPE.warm, 1, Aim(is_cold=False))
        while training.reason is None:
            training.advance()
        middle = time.perf_counter()
        fit(PINNModule(DAM, z, other, RECIPE.warm, 1), options.directory, PLAIN)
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


def less_viscosity(options: Namespace) -> None:
    """The dam break at its mean input, with less viscosity and with Levenberg-Marquardt last."""
    (error,) = depth_errors(INPUTS[:1])
    polished = replace(
        RECIPE, cold=(*RECIPE.cold, Stage("levenberg-marquardt", 30, 4096, resample=True))
    )
    for viscosity in DAM.viscosity, DAM.viscosity / 2:
        for name, recipe in ("SOAP", RECIPE), ("then Levenberg-Marquardt", polished):
            network = cold_network(models.DamBreak(viscosity), INPUTS[0], recipe=recipe)
            print(f"{viscosity}, {name}: {error(network):.1e} in {network.entry.seconds:.0f} s")


def spread_by_viscosity(options: Namespace) -> None:
    """The dam break's deviation from 60 networks, as the viscosity falls. It should be 0.047."""
    for viscosity in DAM.viscosity / 2, DAM.viscosity / 4:
        with tempfile.TemporaryDirectory() as zoo:
            solver = PINNSolver(models.DamBreak(viscosity), zoo)
            surrogate = nt.Study(solver, DAM.space()).run(60, progress=False).surrogate
        print(f"{viscosity}: mean {surrogate.mean()[0]:.4f}, std {surrogate.std()[0]:.4f}")


if __name__ == "__main__":
    run_parts(
        __doc__,
        cold,
        study,
        warm,
        overhead,
        shipped,
        shock_tube,
        less_viscosity,
        spread_by_viscosity,
        seeds=3,
    )
