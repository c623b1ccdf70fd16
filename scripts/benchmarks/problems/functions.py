"""Functions of the `uqtestfuns` package, under their own input laws."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
import uqtestfuns
from scipy import stats
from torch import Tensor

import nippas_torch as nt

NAMES = (
    *("Ackley", "Borehole", "DampedOscillator", "DetteExp", "Flood", "FourBranch", "Franke1"),
    *("Friedman10D", "GenzContinuous", "GenzDiscontinuous", "GenzProductPeak", "Ishigami"),
    *("McLainS2", "OTLCircuit", "Piston", "RobotArm", "Sulfur", "Welch20D", "WingWeight"),
)


@dataclass
class _Truncated:
    """A bounded marginal of the package, with scipy's names for its functions."""

    marginal: Any

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return self.marginal.icdf(np.atleast_1d(p)).reshape(np.shape(p))

    def isf(self, p: np.ndarray) -> np.ndarray:
        return self.ppf(1 - p)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return np.log(self.marginal.pdf(z))


def _law(marginal: Any) -> Any:
    a, b, *_ = marginal.parameters
    laws = {"uniform": lambda: stats.uniform(a, b - a), "normal": lambda: stats.norm(a, b)}
    laws["lognormal"] = lambda: stats.lognorm(b, scale=np.exp(a))
    return laws.get(marginal.distribution, lambda: _Truncated(marginal))()


class Function:
    """A function with its space, and test points that no study sees."""

    def __init__(self, name: str) -> None:
        kind = getattr(uqtestfuns, name)
        is_free = name.startswith(("Genz", "Ackley"))
        self._function = kind(input_dimension=4) if is_free else kind()
        marginals = self._function.prob_input.marginals
        self.bounds = np.array([(one.lower, one.upper) for one in marginals]).T
        self.laws = [_law(one) for one in marginals]
        self.space = nt.Independent({f"x{row + 1}": law for row, law in enumerate(self.laws)})
        self.points = self.space.sample(20_000, seed=2024)
        self.truth = self(self.points)

    def __call__(self, z: Tensor) -> Tensor:
        values = self._function(np.atleast_2d(z.numpy()).clip(*self.bounds))
        return torch.from_numpy(values).reshape(z.shape[:-1])

    def errors(self, predicted: Tensor) -> dict[str, float]:
        """Return the RMS error over the deviation, and the mean error over the mean size."""
        misses = predicted.flatten() - self.truth
        return {
            "rms": float(misses.square().mean().sqrt() / self.truth.std()),
            "mean": float(misses.abs().mean() / self.truth.abs().mean()),
        }


function = cache(Function)
