"""The claims of calibrations at known conditions, of choices of sensors, and of fronts."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import nippas_torch as nt
from benchmarks.problems.designs import TradeOff

#: A "band" should hold nine times in ten. "sensors" is the ratio of two deviations.
LIMITS = {"shift": 3, "band": 1, "sensors": 1.5, "value": 3, "gap": 3, "bounds": 1, "safe": 1.2}
FAMILIES = ("conditions", "outliers", "model_error", "sensors", "front")
_LAWS = {"a": stats.lognorm(0.2), "b": stats.lognorm(0.3), "c": stats.lognorm(0.3, scale=0.5)}


def true_moments(
    posterior: nt.Posterior, log_density: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the deviation by importance sampling, which starts at the posterior."""
    mean, spread = posterior.mean().numpy(), posterior.covariance().numpy()
    for _ in range(4):
        unit = np.diag(spread) ** 0.5
        proposal = stats.multivariate_t(mean / unit, 2 * spread / np.outer(unit, unit), 4, seed=0)
        z = proposal.rvs(40_000)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(z * unit) - proposal.logpdf(z), nan=-np.inf)
        weights = np.exp(logs - logs.max())
        mean, spread = np.average(z * unit, 0, weights), np.cov((z * unit).T, aweights=weights)
    return mean, np.diag(spread) ** 0.5


class Creep:
    """Strains (..., R, places) that rise with a known load, and fade along a part."""

    space = nt.Independent({"load": (0.5, 3), **_LAWS})

    def __init__(self, seed: int, places: int = 2) -> None:
        self.random = np.random.default_rng([seed, 31])
        self._places = np.linspace(0, self.random.uniform(1, 3), places)
        self.loads = np.sort(self.random.uniform(0.5, 2.7, self.random.integers(3, 8)))
        self.true = np.array([law.rvs(random_state=self.random) for law in _LAWS.values()])
        self.noise = 10 ** self.random.uniform(-2.5, -1.5)

    def strains(self, loads: np.ndarray, z: np.ndarray) -> np.ndarray:
        a, b, c = np.moveaxis(z, -1, 0)[..., None, None]
        return 1 + a * loads[:, None] ** c * np.exp(-b * self._places / loads[:, None])

    def __call__(self, z: Any) -> np.ndarray:
        return self.strains(z[:1].numpy(), z[1:].numpy())[0]


def _log_prior(z: np.ndarray) -> np.ndarray:
    return sum(law.logpdf(one) for law, one in zip(_LAWS.values(), z.T, strict=True))


def calibrated(family: str, seed: int) -> tuple[nt.Posterior, dict[str, list[float]]]:
    problem = Creep(seed)
    random = problem.random
    loads = np.r_[problem.loads, random.uniform(0.5, 3)]
    size = 0.02 * (family == "model_error")
    # The product's process, over the range of the load.
    gaps = 5**0.5 * abs(loads[:, None] - loads) / (0.5 * 2.5 * 0.99)
    correlation = (1 + gaps + gaps**2 / 3) * np.exp(-gaps)
    errors = random.multivariate_normal(0 * loads, correlation, 2).T
    real = problem.strains(loads, problem.true) * (1 + size * errors)
    noise: Any = problem.noise
    measured = random.normal(real[:-1], noise)
    if family == "outliers":
        noise = nt.Noise(problem.noise, problem.noise / 2, tails=4)
        measured[random.integers(len(measured)), 0] *= 1.3

    def log_density(z: np.ndarray) -> np.ndarray:
        values = problem.strains(problem.loads, z)
        if family == "outliers":
            scales = problem.noise * np.hypot(1, values / 2)
            return _log_prior(z) + stats.t.logpdf(measured, 4, values, scales).sum((1, 2))
        logs = _log_prior(z)
        for own, column in zip(np.moveaxis(values, 2, 0), measured.T, strict=True):
            smooth = size**2 * np.outer(column, column) * correlation[:-1, :-1]
            logs += stats.multivariate_normal(
                column, smooth + noise**2 * np.eye(len(column))
            ).logpdf(own)
        return logs

    goal = nt.Calibration(measured, noise, {"load": problem.loads}, size)
    study = nt.Study(problem, problem.space, seed=seed)
    p = study.run(*((80, 0.1) if seed % 4 else (25, None)), goal=goal, progress=False).posterior
    mean, std = true_moments(p, log_density)
    shift = abs(np.r_[p.mean().numpy() - mean, p.std().numpy() - std] / np.tile(std, 2)).max()
    band = p.predict({"load": loads[-1]})
    holds = (band.lower.numpy() <= real[-1]) & (real[-1] <= band.upper.numpy())
    return p, {"shift": [shift / p._error], "band": np.where(holds, 0.0, 2.0).tolist()}


def _sensors(seed: int) -> dict[str, list[float]]:
    """Simulate the planned tests, and weigh draws of the prior for each."""
    problem = Creep(seed, places=12)
    noise = 8 * problem.noise
    surrogate = nt.Study(problem, problem.space, seed=seed).run(40, progress=False).surrogate
    choice = surrogate.choose_sensors(2, noise, at={"load": problem.loads[:3]})
    z = nt.Independent(_LAWS).sample(200_000, seed=seed).numpy()
    values = problem.strains(problem.loads[:3], z)[..., choice.indices].reshape(len(z), -1)
    deviations = []
    for measured in problem.random.normal(values[:40], noise):
        weights = np.exp(-np.square((values - measured) / noise).sum(1) / 2)
        deviations.append(np.diag(np.cov(z.T, aweights=weights)) ** 0.5)
    ratios = choice.std.numpy() / np.mean(deviations, 0)
    return {"sensors": np.maximum(ratios, 1 / ratios).tolist()}


def judged_front(problem: TradeOff, front: nt.Front) -> dict[str, list[float]]:
    designs = np.array([[*one.point.values()] for one in front])
    values, risks = problem.exact(designs)
    stated = [one.risks["stress"] for one in front]
    misses = abs(values - [one.value for one in front]) - 1e-9 * values
    pairs = list(zip(stated, risks, strict=True))
    return {
        "value": (misses / [one.margin for one in front]).max(0).tolist(),
        "gap": [(1 - problem.hypervolume_share(designs)) / front.gap],
        "bounds": [0.0 if one.lower <= risk <= one.upper else 2.0 for one, risk in pairs],
        "safe": [risk / problem.risk for one, risk in pairs if one.is_sure],
    }


def _front(seed: int) -> dict[str, list[float]]:
    random = np.random.default_rng([seed, 32])
    problem = TradeOff(random.uniform(25e3, 60e3), 10 ** random.uniform(-4, -1))
    study = nt.Study(problem, problem.space, seed=seed)
    return judged_front(
        problem, study.run(20 + 15 * (seed % 2), goal=problem.goal, progress=False).front
    )


def audited(family: str, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        if family in ("sensors", "front"):
            return {"scores": (_sensors if family == "sensors" else _front)(seed)}
        return {"scores": calibrated(family, seed)[1]}
