"""Fits from outputs alone: public test functions, jumps, gradients and rare events."""

import math
import statistics
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import cached, run_parts, sampler_seconds, spread
from benchmarks.problems.functions import NAMES, Function, function
from nippas_torch.models import DamBreakFiniteVolume

COUNTS = (25, 50, 100)


def _study(name: str, seed: int) -> dict[str, Any]:
    problem, found = function(name), {}
    study, start = nt.Study(problem, problem.space, seed=seed), time.process_time()
    for count in COUNTS:
        result = study.run(count, progress=False)
        predicted = result.surrogate(problem.points)
        found[str(count)] = problem.errors(predicted) | {
            "estimate": result.error_estimate,
            "stop": str(result.stop_reason),
            "changes_sign": bool((problem.truth > 0).all() and (predicted < 0).any()),
            "seconds": (time.process_time() - start) / count,
        }
    return found


def _studies(options: Namespace, name: str) -> list[dict[str, Any]]:
    return [
        cached(options, f"functions/{name}-{seed}", partial(_study, name, seed))
        for seed in range(options.seeds)
    ]


def accuracy(options: Namespace) -> None:
    """RMS error over the deviation after 100 solves, and the sampler's time; median (worst)."""
    for name in options.only or NAMES:
        runs = [run["100"] for run in _studies(options, name)]
        errors, seconds = ([run[key] for run in runs] for key in ("rms", "seconds"))
        signs = sum(run["changes_sign"] for run in runs)
        print(f"{name}: {spread(errors, '.1e')}, {spread(seconds, '.2f')} s; {signs} changed sign")


def honesty(options: Namespace) -> None:
    """True error over its estimate at 25, 50 and 100 solves, and false claims of noise."""
    runs = [
        (name, count, run[str(count)])
        for name in options.only or NAMES
        for run in _studies(options, name)
        for count in COUNTS
    ]
    # The test points' own values are only good to round-off.
    ratios = [run["mean"] / max(run["estimate"], 1e-14) for _, _, run in runs]
    beyond = [f"{n} at {c}: {r:.1f}" for (n, c, _), r in zip(runs, ratios, strict=True) if r > 3]
    print(f"{len(runs)} results; median {statistics.median(ratios):.2f}; above 3: {beyond}")
    print("noise claimed:", [(name, count) for name, count, run in runs if run["stop"] != "budget"])


def stops(options: Namespace) -> None:
    """True error over `tol` at each stop on 1e-1, 1e-2, 1e-3 and 1e-5 within 60 solves."""

    def ratios(name: str, seed: int) -> list[float]:
        problem, found = function(name), []
        study = nt.Study(problem, problem.space, seed=seed)
        for tol in (1e-1, 1e-2, 1e-3, 1e-5):
            result = study.run(60, tol, progress=False)
            if result.stop_reason != "tolerance":
                break
            found.append(problem.errors(result.surrogate(problem.points))["mean"] / tol)
        return found

    found = [
        (ratio, name)
        for name in options.only or NAMES
        for seed in range(options.seeds)
        for ratio in cached(options, f"stops/{name}-{seed}", partial(ratios, name, seed))
    ]
    print(f"{len(found)} stops; the worst: {[(f'{r:.2f}', n) for r, n in sorted(found)[-5:]]}")


def _peers(problem: Function, seed: int) -> list[float]:
    """Each peer also fits the logarithm of an output of one sign, and keeps its better result."""
    size = len(problem.laws)
    levels = stats.qmc.Sobol(size, rng=seed).random_base2(7)[:100]
    z = np.stack([law.ppf(levels[:, i]) for i, law in enumerate(problem.laws)], 1)
    values, tests = problem(torch.from_numpy(z)).numpy(), problem.points.numpy()
    # Our fits work in the logarithm of a log-normal input.
    logs = [getattr(getattr(law, "dist", None), "name", "") == "lognorm" for law in problem.laws]
    z, tests = (np.where(logs, np.log(abs(part)), part) for part in (z, tests))
    z, tests = ((part - z.mean(0)) / z.std(0) for part in (z, tests))
    found = [_peer_predictions(z, values, tests)]
    if (signs := np.unique(np.sign(values))).tolist() in ([1], [-1]):
        found.append(signs * np.exp(_peer_predictions(z, np.log(abs(values)), tests)))
    errors = [[problem.errors(torch.from_numpy(one))["rms"] for one in pair] for pair in found]
    return np.nanmin(errors, 0).tolist()


def _peer_predictions(z: np.ndarray, values: np.ndarray, tests: np.ndarray) -> np.ndarray:
    import openturns as ot
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    size = z.shape[1]
    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(size, 2.0), (1e-2, 1e3), nu=2.5)
    process = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(z, values)
    # Legendre polynomials suit a flat input, and Hermite's a bell-shaped one.
    both = np.concatenate([z, tests]).T
    laws = [
        ot.Uniform(one.min(), one.max()) if stats.kurtosis(one) < -1 else ot.Normal()
        for one in both
    ]
    numbering = ot.HyperbolicAnisotropicEnumerateFunction(size, 0.75)
    families = [ot.StandardDistributionPolynomialFactory(law) for law in laws]
    basis = ot.OrthogonalProductPolynomialFactory(families, numbering)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    chaos = ot.FunctionalChaosAlgorithm(
        z,
        values[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, min(300, math.comb(size + 12, 12))),
        ot.LeastSquaresStrategy(selection),
    )
    chaos.run()
    return np.stack([process.predict(tests), np.ravel(chaos.getResult().getMetaModel()(tests))])


def _peer_errors(options: Namespace, name: str) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        runs = [
            cached(options, f"peers-with-logs/{name}-{seed}", partial(_peers, function(name), seed))
            for seed in range(options.seeds)
        ]
    return [f"{statistics.median(one):.1e}" for one in zip(*runs, strict=True)]


def peers(options: Namespace) -> None:
    """The same for scikit-learn's Matern process and OpenTURNS' LARS, on 100 Sobol points."""
    for name in options.only or NAMES:
        print(f"{name}:", *_peer_errors(options, name))


def comparison_rows(directory: Path) -> list[list[str]]:
    """Return `accuracy` beside `peers`, over 5 seeds."""
    options = Namespace(directory=directory, seeds=5)
    rows = [["function", "inputs", "nippas-torch", "Matern process", "LARS"]]
    for name in NAMES:
        ours = spread([run["100"]["rms"] for run in _studies(options, name)], ".1e")
        rows.append([name, str(len(function(name).laws)), ours, *_peer_errors(options, name)])
    return rows


def rough(options: Namespace) -> None:
    """Kinks and jumps in two inputs: mean error after 150 solves, and over its estimate."""
    space = nt.Box({"a": (0, 1), "b": (0, 1)})
    z = space.sample(40_000, seed=2024)
    shapes = {
        "kink": lambda a, b: (a + b / 2 - 0.6).abs(),
        "straight jump": lambda a, b: 1.0 + (a + b > 0.8),
        "wavy jump": lambda a, b: a.exp() * b.cos() + (1 + a / 2) * (b > 0.5 + (5 * a).sin() / 5),
        "round jump": lambda a, b: 1 + (3 * a * b).sin() + ((a - 0.4) ** 2 + (b - 0.6) ** 2 < 0.09),
    }
    for name, shape in shapes.items():
        errors, ratios, truth = [], [], shape(*z.T)
        for seed in range(options.seeds):
            study = nt.Study(lambda z, shape=shape: shape(*z), space, seed=seed)
            result = study.run(150, progress=False)
            errors.append(float((result.surrogate(z)[:, 0] - truth).abs().mean() / truth.mean()))
            ratios.append(errors[-1] / result.error_estimate)
        print(f"{name}: {spread(errors, '.1e')}, over its estimate {spread(ratios, '.1f')}")


def corners(options: Namespace) -> None:
    """The dam break by finite volumes: the range over the whole triangle, and the error."""
    model = DamBreakFiniteVolume()
    space, ends = model.space(), [(12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)]
    z, anywhere = space.sample(200, seed=2024), nt.Simplex(ends, (0.3, 0.3, 0.3)).sample(20_000)
    truth = model.depths(z, z.new_ones(1))[:, 0, :1]
    studies = [nt.Study(model, space, seed=seed) for seed in range(options.seeds)]
    for count in (20, 60, 150):
        surrogates = [study.run(count, progress=False).surrogate for study in studies]
        values = torch.cat([one(torch.cat([anywhere, z.new_tensor(ends)])) for one in surrogates])
        errors = [float((one(z) - truth).abs().mean() / truth.mean()) for one in surrogates]
        print(f"{count}: {values.min():.2f} to {values.max():.2f}; error {spread(errors, '.1e')}")


def gradients(options: Namespace) -> None:
    """RMS error after 70 solves with gradients, beside that of 200 plain solves."""
    for name in ("Piston", "Borehole"):
        problem = function(name)
        steps = (1e-5 * problem.points.std(0)).diag()

        def adjoint(z: Tensor, problem: Function = problem, steps: Tensor = steps) -> nt.Solution:
            # The package has no derivatives, so differences stand in for an adjoint solver.
            bounds = torch.from_numpy(problem.bounds)
            ahead, behind = ((z + sign * steps).clamp(*bounds) for sign in (1, -1))
            slopes = (problem(ahead) - problem(behind)) / (ahead - behind).diag()
            return nt.Solution(problem(z), gradient=slopes)

        errors, plain = [], []
        for seed in range(options.seeds):
            for found, model, count in (errors, adjoint, 70), (plain, problem, 200):
                study = nt.Study(model, problem.space, seed=seed, gradients=model is adjoint)
                surrogate = study.run(count, progress=False).surrogate
                found.append(problem.errors(surrogate(problem.points))["rms"])
        print(f"{name}: {spread(errors, '.1e')}; plain {spread(plain, '.1e')}")


def _failure_probability(problem: Function, count: int) -> float:
    chunks = (problem(problem.space.sample(10**6, seed)) < 0 for seed in range(count))
    return statistics.fmean(float(chunk.double().mean()) for chunk in chunks)


def thresholds(options: Namespace) -> None:
    """P(g < 0) against Monte Carlo, with and without `threshold=`, and whether the bounds hold."""
    cases = {"FourBranch": (60, 10), "GaytonHat": (60, 100), "RSDampedOscillator": (200, 10)}
    for name in options.only or cases:
        problem, (count, millions) = function(name), cases[name]
        truth = cached(options, f"risk/{name}", partial(_failure_probability, problem, millions))
        for threshold in (0.0, None):
            errors, held = [], 0
            for seed in range(options.seeds):
                study = nt.Study(lambda z, g=problem: -g(z), problem.space, seed=seed)
                result = study.run(count, progress=False, threshold=threshold)
                risk = result.surrogate.exceedance(0.0)
                errors.append(abs(float(risk.probability) / truth - 1))
                # The truth is itself a sample.
                slack = 2 * math.sqrt(truth / millions / 1e6)
                held += bool(risk.lower - slack <= truth <= risk.upper + slack)
            print(f"{name} ({truth:.3g}), {threshold=}: {spread(errors, '.1%')}; {held} hold")
    space = nt.Independent({f"x{row}": stats.norm() for row in range(10)})
    surrogate = nt.Study(lambda z: z.sum() / 10**0.5, space).run(30, progress=False).surrogate
    for truth in (1e-6, 1e-9):
        risk = surrogate.exceedance(stats.norm.isf(truth))
        print(f"linear, {truth:g}: {float(risk.probability) / truth - 1:+.1%}")


def many_inputs(options: Namespace) -> None:
    """Sampler time a solve, over 60 solves in 100 inputs."""
    weights = 1 / torch.arange(1, 101, dtype=torch.float64) ** 2
    space = nt.Box({f"x{row}": (0, 1) for row in range(100)})
    print(f"{sampler_seconds(nt.Study(lambda z: (z @ weights).cos(), space), 60) / 60:.2f} s")


if __name__ == "__main__":
    run_parts(
        __doc__, accuracy, honesty, stops, peers, rough, corners, gradients, thresholds, many_inputs
    )
