"""Tests as a laboratory makes them: at known loads, with a rig that the model does not know."""

from pathlib import Path

import numpy as np
from scipy import stats

import nippas_torch as nt
from benchmarks.problems.inverse import Inverse

MATERIAL = {
    "modulus": stats.lognorm(0.1, scale=200e3),
    "strength": stats.lognorm(0.15, scale=330),
    "exponent": stats.lognorm(0.25, scale=6),
}
BAR = nt.Independent({"load": (5, 45), **MATERIAL})
LOADS = np.array([10.0, 16, 22, 28, 33, 38])
UNTESTED = 42.0
TRUE = np.array([208e3, 305, 5.2])


def gauges(load: np.ndarray | float, material: np.ndarray) -> np.ndarray:
    """Return a bar's stretch and narrowing (..., 2) in mm at a load in kN, after Ramberg-Osgood."""
    stress = load / 0.12
    elastic = stress / material[..., 0]
    plastic = 0.002 * (stress / material[..., 1]) ** material[..., 2]
    return np.stack([100 * (elastic + plastic), 9 * elastic + 15 * plastic], -1)


def bar(z: np.ndarray) -> dict[str, float]:
    z = np.asarray(z)
    return dict(zip(("stretch", "narrowing"), gauges(z[0], z[1:]), strict=True))


def all_loads(noise: np.ndarray, seed: int) -> Inverse:
    """The same bar with every load in one solve, and each output in units of its noise."""

    def function(z: np.ndarray) -> np.ndarray:
        return (gauges(LOADS, z[..., None, :]) / noise).reshape(*z.shape[:-1], -1)

    scores = [
        stats.norm.ppf(law.cdf(one)) for law, one in zip(MATERIAL.values(), TRUE, strict=True)
    ]
    return Inverse(MATERIAL, function, 1.0, [np.array(scores)], is_batched=True, noise_seed=seed)


def rig_errors(kind: str, loads: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the relative errors (R, 2) of a rig, which are about 2%."""
    along = loads[:, None]
    shapes = {
        "slack": np.tanh(along / 25) ** 2 * random.uniform(0.7, 1.5, 2) * [1, -1],
        "gain": random.normal(size=2) + 0 * along,
        "wave": 2**0.5 * np.sin(random.uniform(2, 5) * along / 40 + random.uniform(0, 7, 2)),
        "none": np.zeros((len(loads), 2)),
    }
    return 0.02 * shapes[kind]


class Thurber:
    """A ratio of two cubics, from NIST's Statistical Reference Datasets. Its posterior is a ridge.

    The prior is 30% either way about the certified values.
    """

    noise = 13.714600784
    certified = np.array(
        [1288.13968, 1491.0792535, 583.23836877, 75.416644291, 0.966295029, 0.397972858, 0.0497273]
    )

    def __init__(self) -> None:
        self.measured, density = np.loadtxt(Path(__file__).with_name("thurber.txt")).T
        self._powers = np.vander(density, 4, increasing=True).T
        self.space = nt.Box({f"b{n}": (0.7 * b, 1.3 * b) for n, b in enumerate(self.certified, 1)})

    def __call__(self, b: np.ndarray) -> np.ndarray:
        b = np.asarray(b)
        return b[..., :4] @ self._powers / (1 + b[..., 4:] @ self._powers[1:])

    def true_draws(self) -> np.ndarray:
        """Sample by differential evolution Metropolis, with the model itself."""
        random = np.random.default_rng(0)

        def log_density(b: np.ndarray) -> np.ndarray:
            is_inside = (abs(b / self.certified - 1) < 0.3).all(1)
            misfit = np.square((self(b) - self.measured) / self.noise).sum(1)
            return np.where(is_inside, -misfit / 2, -np.inf)

        chains = self.certified * random.normal(1, 1e-4, (400, 7))
        draws = []
        for _ in range(2000):
            steps = random.permutation(chains) - random.permutation(chains)
            trials = chains + random.uniform(0.05, 0.6) * steps
            gains = log_density(trials) - log_density(chains)
            chains = np.where(random.exponential(size=(400, 1)) > -gains[:, None], trials, chains)
            draws.append(chains)
        return np.concatenate(draws[700::10])
