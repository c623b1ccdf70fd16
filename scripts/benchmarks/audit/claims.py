"""Runs a study on a random problem, and holds each of its claims against the truth.

A claim's score is the true error over the claimed one. The truth is itself sampled, so three of its
own standard errors are taken off first.
"""

import math
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy.stats import qmc

import nippas_torch as nt
from benchmarks.problems.families import Problem, problem_of

#: The highest score at which each kind of claim holds.
LIMITS = {
    "estimate": 3,
    "stop": 2,
    "mean": 3,
    "std": 3,
    "quantile": 3,
    "sobol": 3,
    "bounds": 1,
    "diagnosis": 1,
}
LEVELS = (0.001, 0.05, 0.5, 0.95)
_REPLICATES, _POINTS, _SOBOL_POINTS = 8, 2**12, 2**9


def options_of(problem: Problem, seed: int) -> dict[str, Any]:
    """Return random arguments for `run`. A threshold is exceeded with a chance of 0.3 to 20%."""
    random = np.random.default_rng(
        [seed, len(problem.laws), int(problem.space.sample(1)[0, 0] * 1e6) % 997]
    )
    options: dict[str, Any] = {"max_solves": int(random.choice([25, 40, 60]))}
    if random.random() < 0.55:
        options = {"max_solves": 70, "tol": float(random.choice([1e-1, 3e-2, 1e-2, 1e-3]))}
    values = problem.truth(problem.space.sample(20_000, seed=5).numpy())
    if random.random() < 0.2 and values.shape[1] == 1:
        options["threshold"] = float(np.quantile(values, 1 - 10 ** random.uniform(-2.5, -0.7)))
        options |= {"tol": 0.1} if "tol" in options else {}
    return options | ({"workers": 3} if random.random() < 0.2 else {})


def studied(
    problem: Problem, seed: int, options: dict[str, Any], directory: Any = None
) -> nt.Result:
    study = nt.Study(problem.model(seed), problem.space, directory, seed=seed)
    with ThreadPoolExecutor(options["workers"]) if "workers" in options else nullcontext() as pool:
        return study.run(executor=pool, progress=False, **options)


def _levels(dimension: int, count: int) -> np.ndarray:
    engines = (qmc.Sobol(dimension, rng=1000 + number) for number in range(_REPLICATES))
    return np.concatenate([engine.random(count) for engine in engines]).clip(1e-12, 1 - 1e-12)


def _beyond_chance(misses: np.ndarray) -> np.ndarray:
    """Return the mean of replicates (R, ...), less three standard errors."""
    return (abs(misses.mean(0)) - 3 * misses.std(0, ddof=1) / len(misses) ** 0.5).clip(0)


def _score(
    statistic: Callable[[np.ndarray], np.ndarray],
    truth: np.ndarray,
    predicted: np.ndarray,
    claimed: Any,
    margin: Any,
    scale: Any,
) -> np.ndarray:
    """Compare the claimed value with the truth, and the surrogate with it at the same points.

    The second comparison sees errors far below the truth's own sampling error.
    """
    exact, own = (np.stack([statistic(part) for part in both]) for both in (truth, predicted))
    # The mean of small replicates is biased, as for a far quantile; that of all points is not.
    exact, own = (
        parts - parts.mean(0) + statistic(np.concatenate(both, -2))
        for parts, both in ((exact, truth), (own, predicted))
    )
    miss = np.maximum(_beyond_chance(exact - claimed.numpy()), _beyond_chance(exact - own))
    return miss / (margin.numpy() + 1e-12 * scale)


def _sobol_indices(values: np.ndarray) -> np.ndarray:
    """Return Jansen's first and total indices (2, d, q) from values (2 + d, B, q)."""
    one, other, mixed = values[0], values[1], values[2:]
    twice_variance = np.square(one - other).mean(0) + 1e-300
    first = 1 - np.square(other - mixed).mean(1) / twice_variance
    return np.stack([first, np.square(one - mixed).mean(1) / twice_variance])


def _sobol_score(problem: Problem, surrogate: nt.Surrogate, shown: list[int]) -> np.ndarray:
    size, indices = len(problem.laws), surrogate.sobol()
    one, other = map(problem.at_levels, np.hsplit(_levels(2 * size, _SOBOL_POINTS), 2))
    owners = np.array([name.partition("[")[0] for name in problem.space.names])
    points = [one, other, *(np.where(owners == name, other, one) for name in indices.input_names)]
    truth, predicted = (
        np.stack([np.split(np.asarray(function(z))[:, shown], _REPLICATES) for z in points], 1)
        for function in (problem.truth, surrogate)
    )
    claimed, margin = (
        first.new_tensor(np.stack([first, total]))[..., shown]
        for first, total in (
            (indices.first, indices.total),
            (indices.first_uncertainty, indices.total_uncertainty),
        )
    )
    return _score(_sobol_indices, truth, predicted, claimed, margin, 1.0)


def _bounds_scores(
    surrogate: nt.Surrogate,
    truth: np.ndarray,
    predicted: np.ndarray,
    limits: np.ndarray,
    shown: list[int],
) -> list[float]:
    """Return 0 for each shown output whose true probability lies within its bounds, and else 2."""
    risk = surrogate.exceedance(limits)
    exact, own = ((values > limits)[..., shown].mean(1) for values in (truth, predicted))
    lower, middle, upper = (
        part.numpy()[shown] for part in (risk.lower, risk.probability, risk.upper)
    )
    # The surrogate serves as a control variate, where that is the sharper estimate.
    shares = np.where((exact - own).std(0) < exact.std(0) / 2, exact - own + middle, exact)
    holds = True
    for sample in (shares, exact):
        slack = 3 * sample.std(0, ddof=1) / _REPLICATES**0.5 + 1 / truth[..., 0].size
        holds &= (lower - slack <= sample.mean(0)) & (sample.mean(0) <= upper + slack)
    return np.where(holds, 0.0, 2.0).tolist()


def _diagnoses(problem: Problem, result: nt.Result, z: np.ndarray, size: float) -> dict[str, bool]:
    """Return whether each diagnosis in the notes is true."""
    found, t = {}, problem.standardised(z)
    for note in result.notes:
        if match := re.search(r"noise of about (\S+) relative", note):
            level = np.sqrt(np.square(problem.noise(t)).mean()) / size if problem.noise else 0.0
            # Where the solves are exact to round-off, that is their noise.
            found["noise"] = 1 / 3 < max(level, 1e-11) / float(match[1]) < 3
        elif "output is rough (" in note or "peaks, kinks or jumps" in note:
            found["rough"] = "rough" in problem.properties
        elif "output jumps" in note:
            found["jump"] = "jump" in problem.properties
            match = re.search(r"cuts off (\d+)%(?: ± (\d+)%)?", note)
            if match and problem.side:
                share = 100 * min(problem.side(t).mean(), 1 - problem.side(t).mean())
                found["share"] = abs(int(match[1]) - share) <= 3 * int(match[2] or 1)
        elif "outlier" in note:
            found["outlier"] = "rough" in problem.properties
        elif "all solves gave the same" in note or "solver fails" in note:
            found["other"] = False
    if result.stop_reason == "noise_floor":
        found["floor"] = "noise" in problem.properties or result.error_estimate < 1e-10
    return found


def judged(problem: Problem, result: nt.Result, options: dict[str, Any]) -> dict[str, Any]:
    """Return the scores of a result's claims, by kind, and what helps to read them."""
    s, z = result.surrogate, problem.at_levels(_levels(len(problem.laws), _POINTS))
    truth, predicted = (
        np.stack(np.split(np.asarray(f(z)), _REPLICATES)) for f in (problem.truth, s)
    )
    size, count = np.linalg.norm(truth, axis=2).mean(), truth.shape[2]
    error = np.linalg.norm(truth - predicted, axis=2).mean() / size
    shown = sorted({0, count // 2, count - 1})
    scale, doubt = abs(truth).mean((0, 1))[shown], s.uncertainty(LEVELS)
    pair = truth[..., shown], predicted[..., shown]
    scores = {"estimate": [error / max(result.error_estimate, 1e-13)]}
    for kind, statistic, claimed, margin in (
        ("mean", lambda v: v.mean(0), s.mean(), doubt.mean),
        ("std", lambda v: v.std(0), s.std(), doubt.std),
        ("quantile", lambda v: np.quantile(v, LEVELS, 0), s.quantile(LEVELS), doubt.quantile),
    ):
        found = _score(statistic, *pair, claimed[..., shown], margin[..., shown], scale)
        scores[kind] = found.flatten().tolist()
    if len(problem.laws) > 1:
        scores["sobol"] = _sobol_score(problem, s, shown).max((0, 1)).tolist()
    level = 0.7 if result.solves % 2 else 0.98
    limit = options.get("threshold", np.quantile(truth.reshape(-1, count), level, 0))
    limits = np.where(np.isin(range(count), shown), limit, math.inf)
    scores["bounds"] = _bounds_scores(s, truth, predicted, limits, shown)
    if problem.end is not None and s.end is not None:
        ends = problem.end(problem.standardised(z))
        miss = abs(ends - s.end(z).numpy()[:, 0]).mean() / ends.mean()
        scores["estimate"].append(miss / max(s.end.error_estimate, 1e-13))
        peaks = [one.max(2, keepdims=True) for one in (truth, predicted)]
        scores["bounds"] += _bounds_scores(s, *peaks, np.quantile(peaks[0], [level]), [0])
    if result.stop_reason == "tolerance" and "threshold" in options:
        exact, own = ((one > options["threshold"]).mean((1, 2)) for one in (truth, predicted))
        scores["stop"] = [float(_beyond_chance(exact - own)) / exact.mean() / options["tol"]]
    elif result.stop_reason == "tolerance":
        scores["stop"] = [error / options["tol"]]
    diagnoses = _diagnoses(problem, result, z, size)
    scores["diagnosis"] = [0.0 if is_true else 2.0 for is_true in diagnoses.values()]
    return {
        "scores": scores,
        "diagnoses": {name: bool(is_true) for name, is_true in diagnoses.items()},
        "inputs": len(problem.laws),
        "options": options,
        "solves": result.solves,
        "stop": str(result.stop_reason),
        "fit": result.fit,
        "error": error,
        "estimate": result.error_estimate,
    }


def audited(family: str, seed: int, directory: Any = None) -> dict[str, Any]:
    problem = problem_of(family, seed)
    options = options_of(problem, seed)
    with warnings.catch_warnings(action="ignore"):
        return judged(problem, studied(problem, seed, options, directory), options)


def failure_bounds(seed: int) -> dict[str, Any]:
    """Study a solver that fails in a random region, where the output exceeds every limit.

    The region is a half space or a ball, and holds 0.5% to 15% of the probability.
    """
    random = np.random.default_rng([7, seed])
    problem = problem_of("smooth", seed)
    z = problem.at_levels(_levels(len(problem.laws), _POINTS))
    direction = random.normal(size=len(problem.laws))

    def depth(points: np.ndarray) -> np.ndarray:
        t = problem.standardised(points)
        return t @ direction if seed % 3 else -np.linalg.norm(t - direction, axis=1)

    edge = np.quantile(depth(z), 1 - 10 ** random.uniform(-2.3, -0.8))
    values = problem.truth(z)[:, 0]
    limit = float(np.quantile(values, 1 - 10 ** random.uniform(-3, -1)))
    truth = float(((values > limit) | (depth(z) > edge)).mean())

    def solve(point: Any) -> float:
        row = point.numpy()[None]
        return math.nan if depth(row)[0] > edge else problem.truth(row)[0, 0]

    options: dict[str, Any] = {"tol": 0.1, "threshold": limit} if seed % 2 else {}
    with warnings.catch_warnings(action="ignore"):
        result = nt.Study(solve, problem.space, seed=seed).run(50, progress=False, **options)
        upper = result.surrogate.exceedance(limit).upper.item()
    return {"failed": result.failed_solves, "truth": truth, "upper": upper}
