"""Ordinary differential equations as people type them, with SciPy's solutions."""

from collections.abc import Sequence
from typing import Any

import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from benchmarks.problems.pdes import Problem
from nippas_torch.models import Condition, Fields


class System(Problem):
    """y' = rates(t, k, y), from `first`. The output is the first field at the `end`."""

    first: tuple[float, ...]
    end: float

    def __init__(self) -> None:
        self.domain, self.output_points = {"t": (0, self.end)}, [[self.end]]

    def rates(self, t: Any, k: Any, *y: Any) -> list[Any]:
        raise NotImplementedError

    def terms(self, u: Fields) -> Sequence[Any]:
        rates = self.rates(u["t"], u["k"], *(u[name] for name in self.fields))
        return [[u[name, "t"] for name in self.fields], [-rate for rate in rates]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition({"t": 0}, lambda u, name=name, value=value: u[name] - value)
            for name, value in zip(self.fields, self.first, strict=True)
        ]

    def truth(self, points: Tensor) -> Tensor:
        found = solve_ivp(
            lambda t, y: self.rates(t, self.k, *y),
            (0, self.end),
            self.first,
            "LSODA",
            dense_output=True,
            rtol=1e-11,
            atol=1e-15,
        )
        return torch.from_numpy(found.sol(points[:, 0].numpy()).T[:, : len(self.fields)])


class Predator(System):
    """Lotka and Volterra's prey and predators, over one period."""

    fields, first, end, k = ("prey", "predators"), (1, 1), 3.3, 1.5

    def rates(self, t: Any, k: Any, prey: Any, predators: Any) -> list[Any]:
        return [prey * (k - predators), predators * (prey - 3)]


class ThreePeriods(Predator):
    end = 10.0


class Dip(System):
    """A population that falls to 1e-5, and grows back."""

    fields, first, end, k = ("v",), (1,), 38.0, 2.4

    def rates(self, t: Any, k: Any, v: Any) -> list[Any]:
        return [k * (t / 38 - 0.5) * v]


class Robertson(System):
    """Stiff kinetics. The second species peaks at 4e-5 within a ten-thousandth of the time."""

    fields, first, end, k = ("a", "b", "c"), (1, 0, 0), 40.0, 0.04

    def rates(self, t: Any, k: Any, a: Any, b: Any, c: Any) -> list[Any]:
        freed, bound = k * a - 1e4 * b * c, 3e7 * b * b
        return [-freed, freed - bound, bound]


class Lorenz(System):
    """Chaos magnifies each window's error."""

    fields, first, end, k = ("x", "y", "z"), (1, 1, 20), 3.0, 28.0

    def rates(self, t: Any, k: Any, x: Any, y: Any, z: Any) -> list[Any]:
        return [10 * (y - x), x * (k - z) - y, x * y - 8 / 3 * z]


class Tank(System):
    """A heater in SI units, which is switched off after 1,100 s."""

    fields, first, end, k = ("T",), (293,), 3000.0, 2e-3

    def rates(self, t: Any, k: Any, temperature: Any) -> list[Any]:
        return [0.1 * (t < 1100) - k * (temperature - 293)]


class VanDerPol(System):
    """A relaxation oscillator, typed as one equation of second order."""

    first, end, k = (2, 0), 15.0, 5.0

    def rates(self, t: Any, k: Any, v: Any, speed: Any) -> list[Any]:
        return [speed, k * (1 - v * v) * speed - v]

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t", "t"], -self.rates(u["t"], u["k"], u["v"], u["v", "t"])[1]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [Condition({"t": 0}, one) for one in (lambda u: u["v"] - 2, lambda u: u["v", "t"])]
