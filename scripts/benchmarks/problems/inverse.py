"""Calibration problems, and their posteriors from sampling with the solver itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate, linalg, optimize, sparse, special, stats
from torch import Tensor

import nippas_torch as nt
from nippas_torch import models


@dataclass
class Inverse:
    """Independent inputs with these `laws`, whose outputs are `function(z)`."""

    laws: dict[str, Any]
    function: Callable[[np.ndarray], np.ndarray]
    noise: float
    #: The normal scores of the true inputs, and those of other places where a mode may lie.
    scores: list[np.ndarray]
    #: What a study is given, if that is more than the function.
    model: Any = None
    #: Whether the function takes many points (B, d) at once.
    is_batched: bool = False
    #: The prior of the noise's deviation, if a study is not told that.
    level: Any = None
    noise_seed: Any = 0

    @property
    def space(self) -> nt.Space:
        return nt.Independent(self.laws)

    def study(self, seed: int) -> nt.Study:
        return nt.Study(self.model or (lambda z: self.function(z.numpy())), self.space, seed=seed)

    def inputs(self, scores: np.ndarray) -> np.ndarray:
        levels = stats.norm.cdf(scores).clip(1e-15, 1 - 1e-15)
        return np.stack([law.ppf(levels[..., i]) for i, law in enumerate(self.laws.values())], -1)

    def measured(self) -> np.ndarray:
        exact = self.function(self.inputs(self.scores[0]))
        random = np.random.default_rng(self.noise_seed)
        return exact + self.noise * random.standard_normal(exact.shape)

    def _log_likelihood(self, squares: np.ndarray, count: int) -> np.ndarray:
        noises = self.level.ppf((np.arange(150) + 0.5) / 150) if self.level else np.r_[self.noise]
        logs = -squares[:, None] / (2 * noises**2) - count * np.log(math.sqrt(2 * math.pi) * noises)
        return special.logsumexp(logs, 1) - math.log(len(noises))

    def reference(self, measured: np.ndarray, count: int = 6000) -> dict[str, Any]:
        """Return the posterior by importance sampling around each mode, in several rounds."""

        def misses(scores: np.ndarray) -> np.ndarray:
            return np.append((self.function(self.inputs(scores)) - measured) / self.noise, scores)

        random = np.random.default_rng(0)
        fits = [optimize.least_squares(misses, start) for start in self.scores]
        least = min(fit.cost for fit in fits)
        moments = [(f.x, np.linalg.inv(f.jac.T @ f.jac)) for f in fits if f.cost < least + 15]
        for size in (count // 4,) * (1 + 3 * self.is_batched) + (count,):
            laws = [stats.multivariate_t(*one, df=6, seed=random) for one in moments]
            u = np.concatenate([law.rvs(size // len(laws)).reshape(-1, law.dim) for law in laws])
            parts, z = np.stack([law.pdf(u) for law in laws], 1), self.inputs(u)
            outputs = self.function(z) if self.is_batched else np.stack(list(map(self.function, z)))
            logs = self._log_likelihood(np.square(outputs - measured).sum(1), len(measured))
            logs += stats.norm.logpdf(u).sum(1) - np.log(parts.mean(1))
            weights = np.exp(logs - logs.max())
            own = weights * parts.T / parts.sum(1) + 1e-300
            moments = [
                (np.average(u, 0, w), 0.95 * np.cov(u.T, aweights=w, ddof=0) + 0.05 * before)
                for w, (_, before) in zip(own, moments, strict=True)
            ]
        mean, shares = np.average(z, 0, weights), own.sum(1) / own.sum()
        return {
            "mean": mean.tolist(),
            "std": np.sqrt(np.average((z - mean) ** 2, 0, weights)).tolist(),
            "log_evidence": logs.max() + math.log(weights.mean()),
            "outputs": np.average(outputs, 0, weights).tolist(),
            "true levels": np.average(u < self.scores[0], 0, weights).tolist(),
            "shares": shares.tolist(),
            "effective": weights.sum() ** 2 / np.square(weights).sum(),
        }


def predator() -> Inverse:
    """Lotka and Volterra's rates, from the logarithms of both populations at ten times."""

    def function(z: np.ndarray) -> np.ndarray:
        a, b, c, e = z

        def rates(logs: np.ndarray, _: float) -> list[float]:
            return [a - b * math.exp(logs[1]), e * math.exp(logs[0]) - c]

        times = np.arange(0, 21, 2.0)
        found = integrate.odeint(rates, np.log([30, 4]), times, rtol=1e-9, atol=1e-9, mxstep=9999)
        return found[1:].T.ravel()

    medians = {"a": 0.55, "b": 0.028, "c": 0.8, "e": 0.024}
    laws = {name: stats.lognorm(0.3, scale=median) for name, median in medians.items()}
    return Inverse(laws, function, 0.1, [np.array([0.8, -0.5, 0.6, 1])])


class Heads(models.LogNormalDarcy):
    """The pressure at 16 sensors."""

    def qoi(self, v: Tensor) -> Tensor:
        places = [round((self.cells * number) / 5) - 1 for number in range(1, 5)]
        return v[..., [row * (self.cells - 1) + column for row in places for column in places]]


def darcy_heads(*, with_matrices: bool) -> Inverse:
    model, scores = Heads(), np.random.default_rng(1).standard_normal(10)

    def function(z: np.ndarray) -> np.ndarray:
        return model.qoi(model(z).values).numpy()

    laws = dict.fromkeys(model.space().names, stats.norm())
    noise = 0.01 * function(scores).mean()
    return Inverse(laws, function, noise, [scores], model if with_matrices else None)


def well_test() -> Inverse:
    """Six modes of a log conductivity, from the heads at five gauges in 20 implicit steps."""
    cells, step = 20, 0.005
    along = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells + 1, cells)) * cells
    unit = sparse.eye_array(cells)
    gradient = sparse.vstack([sparse.kron(along, unit), sparse.kron(unit, along)]).tocsr()
    edges, middles = np.arange(cells + 1) / cells, (np.arange(cells) + 0.5) / cells

    def mode(i: int, j: int) -> np.ndarray:
        faces = [
            np.outer(np.cos(i * np.pi * x), np.cos(j * np.pi * y)).ravel()
            for x, y in ((edges, middles), (middles, edges))
        ]
        return 0.8 / (1 + 0.3 * (i + j)) * np.concatenate(faces)

    modes = np.array([mode(*w) for w in ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))])
    well = 100 * np.exp(-50 * np.add.outer((middles - 0.3) ** 2, (middles - 0.4) ** 2)).ravel()
    gauges = [cells * i + j for i, j in ((6, 8), (14, 5), (10, 15), (15, 15), (3, 3))]

    def function(z: np.ndarray) -> np.ndarray:
        matrix = step * gradient.T @ sparse.diags_array(np.exp(z @ modes)) @ gradient
        band = np.zeros((cells + 1, cells**2))
        for offset in (0, 1, cells):
            band[offset, : cells**2 - offset] = matrix.diagonal(offset) + (offset == 0)
        factor, heads = linalg.cholesky_banded(band, lower=True), [np.zeros(cells**2)]
        for _ in range(20):
            heads.append(linalg.cho_solve_banded((factor, True), heads[-1] + step * well))
        return np.array(heads)[1:, gauges].ravel()

    laws = {f"mode {number}": stats.norm() for number in range(6)}
    return Inverse(laws, function, 5e-4, [np.array([0.5, -0.8, 0.3, 1.0, -0.4, 0.6])])


def two_modes() -> Inverse:
    """A heat source beside a row of sensors, which cannot tell on which side it lies."""
    sensors = np.linspace(-1, 1, 5)

    def function(z: np.ndarray) -> np.ndarray:
        across, along, power = z
        return power / (1 + (sensors - along) ** 2 + across**2)

    laws = {"across": stats.norm(0.3, 0.8), "along": stats.uniform(-1, 2)}
    laws["power"] = stats.lognorm(0.3)
    return Inverse(laws, function, 0.003, [np.array([s, 0.4, 0.5]) for s in (0.75, -1.5)])


_MAKERS: dict[str, Callable[[], Inverse]] = {
    "predator": predator,
    "darcy-system": lambda: darcy_heads(with_matrices=True),
    "darcy-function": lambda: darcy_heads(with_matrices=False),
    "well": well_test,
    "two-modes": two_modes,
}
#: The solves in which each problem is to be calibrated.
BUDGETS = {"predator": 35, "darcy-system": 20, "darcy-function": 40, "well": 80, "two-modes": 50}


@cache
def inverse(name: str) -> Inverse:
    return _MAKERS[name]()
