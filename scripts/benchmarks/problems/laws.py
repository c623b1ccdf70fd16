"""Inviscid conservation laws as users type them, with the exact first field."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq, isotonic_regression
from torch import Tensor

import nippas_torch as nt
from benchmarks.problems.pdes import sod_density
from nippas_torch import models
from nippas_torch.models import Condition, Fields, PINNProblem


class Law(PINNProblem):
    has_shocks = True
    #: The inputs at which benchmarks solve it.
    z: tuple[float, ...]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        raise NotImplementedError


class Jump(Law):
    """A scalar law from one jump at x = 0, between the inputs "left" and "right"."""

    fields = ("v",)

    def speed(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], self.speed(u["v"]) * u["v", "x"]]

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def misfit(u: Fields) -> Tensor:
            return u["v"] - torch.where(u["x"] <= 0, u["left"], u["right"])

        return [
            Condition(at, misfit) for at in ({"t": 0.0}, *({"x": end} for end in self.domain["x"]))
        ]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        """From left to right the waves' speeds must rise, as on the flux's convex hull."""
        states = torch.linspace(*z.tolist(), 100_001, dtype=z.dtype)
        speeds = isotonic_regression(self.speed((states[1:] + states[:-1]) / 2).numpy()).x
        return states[np.searchsorted(speeds, (points[:, 0] / points[:, 1]).numpy())]


class Traffic(Jump):
    """Cars per metre that run into a queue, at up to 30 m/s."""

    domain = {"x": (-1000.0, 1000.0), "t": (0.0, 100 / 3)}
    output_points = ((-100.0, 30.0),)
    z = (0.045, 0.135)

    def space(self) -> nt.Space:
        return nt.Box({"left": (0.01, 0.06), "right": (0.09, 0.15)})

    def speed(self, v: Tensor) -> Tensor:
        return 30 * (1 - 2 * v / 0.15)


class BuckleyLeverett(Jump):
    """Water drives out oil: a fan that ends in a shock."""

    domain = {"x": (-0.25, 1.0), "t": (0.0, 0.5)}
    output_points = ((0.6, 0.5),)
    z = (1.0, 0.0)

    def space(self) -> nt.Space:
        return nt.Box({"left": (0.9, 1.0), "right": (0.0, 0.1)})

    def speed(self, v: Tensor) -> Tensor:
        return v * (1 - v) / (v * v + (1 - v) ** 2 / 2) ** 2


class Cubic(Jump):
    """The flux v^3 is not convex, so a shock leads into a fan."""

    domain = {"x": (-0.5, 2.0), "t": (0.0, 0.5)}
    output_points = ((0.7, 0.5),)
    z = (1.0, -0.9)

    def space(self) -> nt.Space:
        return nt.Box({"left": (0.8, 1.1), "right": (-1.0, -0.6)})

    def speed(self, v: Tensor) -> Tensor:
        return 3 * v * v


class Sine(Law):
    """A periodic wave that steepens into a shock, while a source damps it."""

    domain = {"x": (0.0, 2 * math.pi), "t": (0.0, 2.0)}
    fields = ("v",)
    periodic = ("x",)
    output_points = ((2.0, 2.0),)
    z = (1.2, 0.2)

    def space(self) -> nt.Space:
        return nt.Box({"height": (1.0, 1.5), "drag": (0.1, 0.3)})

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], u["v"] * u["v", "x"], u["drag"] * u["v"]]

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        return [Condition({"t": 0.0}, lambda u: u["v"] - u["height"] * u["x"].sin())]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        """By bisection for the foot of each characteristic. The shock stands at pi."""
        x, t = points.T
        decay = (-z[1] * t).exp()
        folded = x.minimum(2 * math.pi - x)
        lower = torch.zeros_like(x)
        upper = folded.clone()
        for _ in range(50):
            foot = (lower + upper) / 2
            is_beyond = foot + z[0] * foot.sin() * (1 - decay) / z[1] > folded
            lower = lower.where(is_beyond, foot)
            upper = foot.where(is_beyond, upper)
        return z[0] * decay * foot.sin() * (math.pi - x).sign()


class Tube(models.ShockTube):
    """Sod's tube, 10 m long and at 1e5 Pa."""

    domain = {"x": (0.0, 10.0), "t": (0.0, 2 / 1e5**0.5)}
    output_points = ((7.5, 2 / 1e5**0.5),)
    z = (1e5,)

    def __init__(self) -> None:
        super().__init__(viscosity=0.0)

    def space(self) -> nt.Space:
        return nt.Box({"pressure": (0.9e5, 1.1e5)})

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def misfit(name: str) -> Any:
            states = {"rho": (1.0, 0.125), "v": (0.0, 0.0)}

            def of(u: Fields) -> Tensor:
                left, right = states.get(name, (u["pressure"], 1e4))
                return u[name] - right - (left - right) * (u["x"] <= 5)

            return of

        places = {"t": 0.0}, {"x": 0.0}, {"x": 10.0}
        return [Condition(at, misfit(name)) for at in places for name in self.fields]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        """This holds at the pressure 1e5."""
        return sod_density(points[:, 0] / 10, points[:, 1] * 1e5**0.5 / 10)


class Channel(Law):
    """A gate opens in a channel of 100 m between walls. The fields are depth and velocity."""

    domain = {"x": (0.0, 100.0), "t": (0.0, 10.0)}
    fields = ("h", "v")
    output_points = ((70.0, 10.0),)
    z = (2.0, 0.5)

    def space(self) -> nt.Space:
        return nt.Box({"upstream": (1.5, 2.2), "downstream": (0.3, 1.0)})

    def terms(self, u: Fields) -> Sequence[Any]:
        mass = u["h", "t"] + u["h"] * u["v", "x"] + u["v"] * u["h", "x"]
        velocity = u["v", "t"] + u["v"] * u["v", "x"] + 9.81 * u["h", "x"]
        return [(mass, u["h"] * velocity + u["v"] * mass)]

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def depth(u: Fields) -> Tensor:
            return u["h"] - torch.where(u["x"] <= 50, u["upstream"], u["downstream"])

        places = {"t": 0.0}, {"x": 0.0}, {"x": 100.0}
        return [Condition({"t": 0.0}, depth), *(Condition(at, lambda u: u["v"]) for at in places)]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        """Stoker's solution. No wave reaches a wall."""
        high, low = z.tolist()
        celerity = (9.81 * high) ** 0.5

        def behind_the_fan(h: float) -> float:
            return 2 * (celerity - (9.81 * h) ** 0.5)

        def behind_the_bore(h: float) -> float:
            return (h - low) * (9.81 / 2 * (1 / h + 1 / low)) ** 0.5

        h = brentq(lambda h: behind_the_fan(h) - behind_the_bore(h), low, high)
        speed = (points[:, 0] - 50) / points[:, 1]
        fan = ((2 * celerity - speed) / 3).clamp((9.81 * h) ** 0.5, celerity) ** 2 / 9.81
        return fan.where(speed < behind_the_fan(h) * h / (h - low), low)


class DryBed(Channel):
    domain = {"x": (0.0, 100.0), "t": (0.0, 7.0)}
    output_points = ((70.0, 7.0),)
    z = (2.0, 0.02)


class Oblique(Law):
    """Burgers' law in a plane. A straight front crosses a square, and only the inflow is given."""

    domain = {"x": (0.0, 1.0), "y": (0.0, 1.0), "t": (0.0, 0.8)}
    fields = ("v",)
    output_points = ((0.5, 0.5, 0.7),)
    z = (1.0,)

    def space(self) -> nt.Space:
        return nt.Box({"height": (0.8, 1.2)})

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], u["v"] * (u["v", "x"] + u["v", "y"])]

    def _front(self, height: Tensor, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        return height * (x + y / 2 < 0.4 + 0.75 * height * t)

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def misfit(u: Fields) -> Tensor:
            return u["v"] - self._front(u["height"], u["x"], u["y"], u["t"])

        return [Condition({name: 0.0}, misfit) for name in self.domain]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        return self._front(z[0], *points.T)


LAWS = {
    law.__name__: law
    for law in (Traffic, BuckleyLeverett, Cubic, Sine, Tube, Channel, DryBed, Oblique)
}
