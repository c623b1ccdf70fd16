"""Each heuristic, switched on and off on the same seeds. A heuristic that gains nothing goes."""

import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import nippas_torch as nt
from benchmarks.audit import claims, network_claims
from benchmarks.common import cached, run_parts, spread
from benchmarks.problems import inputs, matrices

Figures = dict[str, float]


def _compare(
    options: Namespace,
    replacements: dict[str, Any],
    names: Iterable[str],
    measure: Callable[[str, int], Figures],
) -> None:
    """Print each problem's figures, and those with some of the package's names replaced."""
    key = "ablations/" + next(iter(replacements)).rpartition(".")[2]

    def switched_off(name: str, seed: int) -> Figures:
        with ExitStack() as stack:
            for target, replacement in replacements.items():
                stack.enter_context(patch(f"nippas_torch.{target}", replacement))
            return measure(name, seed)

    seeds = range(options.first, options.first + options.seeds)
    for name in options.only or names:
        for state, function in ("on", measure), ("off", switched_off):
            runs = [
                cached(options, f"{key}/{name}-{seed}-{state}", partial(function, name, seed))
                for seed in seeds
            ]
            figures = (
                f"{figure} {spread([run[figure] for run in runs], '.2g')}" for figure in runs[0]
            )
            print(f"{name}, {state}:", "; ".join(figures))


def _error(predicted: Tensor, truth: Any) -> float:
    truth = torch.as_tensor(truth).reshape(predicted.shape)
    return float((predicted - truth).norm(dim=1).mean() / truth.norm(dim=1).mean())


def components(options: Namespace) -> None:
    """Responses that categories share: the error after 80 solves."""

    def measure(name: str, seed: int) -> Figures:
        labels = list(inputs.METALS)
        function = partial(inputs.MIXED[name], labels=labels)
        space = inputs.mixed_space(labels)
        surrogate = nt.Study(function, space, seed=seed).run(80, progress=False).surrogate
        z = space.sample(2000, seed=2024)
        return {"error": _error(surrogate(z), function(z))}

    off = {"_sampling.choices.axes_to_rotate": lambda lattice: ()}
    _compare(options, off, inputs.MIXED, measure)


class Decibels(matrices.BeamSweep):
    def nonlinear_qoi(self, z: Tensor, v: Tensor) -> Tensor:
        return 20 * matrices.BeamSweep.qoi(self, v).abs().log10()


class PeakDrawdown(matrices.Aquifer):
    def nonlinear_qoi(self, z: Tensor, v: Tensor) -> Tensor:
        return v[:, [128, 285]].abs().amax(0)


_MATRICES = {
    "PlateModes": (matrices.PlateModes, 10),
    "Decibels": (Decibels, 6),
    "PeakDrawdown": (PeakDrawdown, 12),
    "BeamSweep": (matrices.BeamSweep, 6),
}


def _reduced(name: str, seed: int) -> Figures:
    kind, solves = _MATRICES[name]
    model = kind()
    start = time.process_time()
    result = nt.Study(model, model.space, seed=seed).run(solves, progress=False)
    seconds = time.process_time() - start
    error = result.surrogate.validate(model, 20, seed=2024).error
    return {"error": error, "assemblies": result.assemblies, "seconds": seconds}


def recognition(options: Namespace) -> None:
    """Nonlinear outputs that are stored exactly, and not copied by a polynomial."""
    off = {"_reduced.forms.recognised": lambda *arguments: None}
    _compare(options, off, ["PlateModes", "Decibels", "PeakDrawdown"], _reduced)


def monomials(options: Namespace) -> None:
    """Weights of matrices that are found to be products of powers of the inputs."""
    off = {"_reduced.sources.interpolated._exact_weights": lambda *arguments: None}
    _compare(options, off, ["PlateModes", "BeamSweep"], _reduced)


def emulator(options: Namespace) -> None:
    """The quick copy of a slow reduced model: the time of a calibration with 8 solves."""

    def measure(name: str, seed: int) -> Figures:
        model = getattr(matrices, name)()
        true = model.space.sample(1, seed=seed)[0]
        outputs = model.qoi(model(true).values).numpy()
        noise = 0.01 * abs(outputs).max()
        measured = outputs + noise * np.random.default_rng(seed).standard_normal(len(outputs))
        start = time.process_time()
        study = nt.Study(model, model.space, seed=seed)
        result = study.run(8, goal=nt.Calibration(measured, noise), progress=False)
        return {"seconds": time.process_time() - start, "shift": result.posterior.shift}

    off = {"_calibration.problem.is_worth_emulating": lambda work, outputs: False}
    _compare(options, off, ["Aquifer"], measure)


def _audited(name: str, seed: int) -> Figures:
    run = claims.audited(name, seed)
    return {"error": run["error"], "error over estimate": run["error"] / run["estimate"]}


_CUBE = nt.Box({"a": (0, 1), "b": (0, 1), "c": (0, 1)})


def _smooth(z: Tensor) -> Tensor:
    return (2 * z[..., 0]).sin() * (-z[..., 1]).exp() + z[..., 2] ** 2 + 1


def _distance_from_a_corner(z: Tensor, seed: int) -> Tensor:
    corner = z.new_tensor([seed % 2, seed // 2 % 2, seed // 4 % 2])
    return (z - corner).norm(dim=-1)


def setbacks(options: Namespace) -> None:
    """Going back to an earlier fit, where the output jumps near a corner: 60 solves' error."""

    def measure(name: str, seed: int) -> Figures:
        def function(z: Tensor) -> Tensor:
            return _smooth(z) + (_distance_from_a_corner(z, seed) < float(name))

        result = nt.Study(function, _CUBE, seed=seed).run(60, progress=False)
        z = _CUBE.sample(20_000, seed=2024)
        error = _error(result.surrogate(z), function(z))
        return {"error": error, "went back": "from the first" in result.summary()}

    off = {"_study.outcome.count_before_a_setback": lambda sampler, entries: None}
    _compare(options, off, ["0.05", "0.15"], measure)


def _two_levels(name: str, seed: int) -> Figures:
    """Both levels have a narrow bump, which the few fine solves may miss."""
    if name == "levels":
        return _audited(name, seed)
    centre = _CUBE.sample(1, seed=seed)[0] * 0.6 + 0.2

    def fine(z: Tensor) -> Tensor:
        return _smooth(z) + (-30 * (z - centre).square().sum(-1)).exp()

    levels = nt.Levels([lambda z: 0.9 * fine(z) + 0.05 * z[0] * z[1], fine], [1, 30])
    result = nt.Study(levels, _CUBE, seed=seed).run(20, progress=False)
    z = _CUBE.sample(20_000, seed=2024)
    error = _error(result.surrogate(z), fine(z))
    return {"error": error, "error over estimate": error / result.error_estimate}


def floors(options: Namespace) -> None:
    """The least error that a fit may claim beside those that build on a coarse level."""
    off = {"_sampling.sampler.floor_of": lambda estimator, others: 0 * estimator.means().sizes}
    _compare(options, off, ["bump", "levels"], _two_levels)


def inherited_shares(options: Namespace) -> None:
    """Giving a coarse level more solves while it limits the accuracy."""
    off = {"_sampling.sampler.inherited_share": lambda selected, corrections: 0.0}
    _compare(options, off, ["bump"], _two_levels)


_TAILS = {
    "stress": (lambda z: z[..., 0] / z[..., 1] ** 2, stats.norm(4, 1)),
    "rate": (lambda z: z[..., 0] * (-3 / z[..., 1]).exp(), stats.norm(4, 0.9)),
}


def tail_outliers(options: Namespace) -> None:
    """Leaving out solves beside a pole: the median error after 60 solves, over the median size."""

    def measure(name: str, seed: int) -> Figures:
        function, law = _TAILS[name]
        space = nt.Independent({"load": stats.norm(50, 5), "width": law})
        result = nt.Study(function, space, seed=seed).run(60, progress=False)
        z = space.sample(2000, seed=2024)
        misses = (result.surrogate(z)[:, 0] - function(z)).abs()
        error = float(misses.median() / function(z).median())
        return {"error": error, "left out": "far tail" in result.summary()}

    off = {"_sampling.sampler.is_tail_outlier": lambda *arguments: False}
    _compare(options, off, _TAILS, measure)


def _network(name: str, seed: int) -> Figures:
    run = network_claims.audited(name, seed, network_claims.TOLERANCES[name])
    return {
        "error": run["error"],
        "error over estimate": max(run["scores"].get("fields", [math.inf])),
        "seconds": run["seconds"],
    }


def growth(options: Namespace) -> None:
    """The growth of narrow errors in a window with space."""
    off = {"trainers._estimates.growth.GrowthErrorEstimate.growth": 1.0}
    _compare(options, off, ["AllenCahn"], _network)


def stepping(options: Namespace) -> None:
    """The second opinion on a window without space, from time steps."""
    off = {"trainers._estimates.stepping.SteppedErrorEstimate._stepped_error": lambda self: 0.0}
    _compare(options, off, ["Dip", "ThreePeriods"], _network)


if __name__ == "__main__":
    run_parts(
        __doc__,
        monomials,
        recognition,
        tail_outliers,
        floors,
        inherited_shares,
        setbacks,
        components,
        stepping,
        growth,
        emulator,
    )
