"""PINN problems that have an exact first field at every point of their space."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import nippas_torch as nt
from nippas_torch import models
from nippas_torch.models import Condition, Fields, PINNProblem


class Burgers(models.Burgers):
    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        return models.burgers_solution(points, *z.tolist())


class Wake(PINNProblem):
    """Kovasznay's flow behind a grid: three fields, and soft conditions on all four sides."""

    domain = {"x": (-0.5, 1.0), "y": (-0.5, 0.5)}
    fields = ("u", "v", "p")
    output_points = ((0.2, 0.4),)

    def space(self) -> nt.Space:
        return nt.Box({"reynolds": (10, 60), "offset": (0, 0.25)})

    def terms(self, f: Fields) -> Sequence[Any]:
        carried = [f["u"] * f[c, "x"] + f["v"] * f[c, "y"] for c in "uv"]
        friction = [-(f[c, "x", "x"] + f[c, "y", "y"]) / f["reynolds"] for c in "uv"]
        return [(*carried, f["u", "x"]), (f["p", "x"], f["p", "y"], f["v", "y"]), (*friction, 0)]

    def _flow(self, z: Tensor, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        rate = z[0] / 2 - (z[0] ** 2 / 4 + 4 * math.pi**2).sqrt()
        decay = (rate * x).exp()
        angle = 2 * math.pi * (y - z[1])
        return {"u": 1 - decay * angle.cos(), "v": rate / (2 * math.pi) * decay * angle.sin()}

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        return [
            Condition({axis: end}, lambda f, c=c: f[c] - self._flow(z, f["x"], f["y"])[c])
            for axis, ends in self.domain.items()
            for end in ends
            for c in "uv"
        ]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        return self._flow(z, *points.T)["u"]


class Hump(PINNProblem):
    """A Gaussian hump that drifts and spreads, with its values given at the start and the ends."""

    domain = {"x": (-1.0, 1.0), "t": (0.0, 1.0)}
    fields = ("v",)
    output_points = ((0.2, 1.0),)

    def space(self) -> nt.Space:
        return nt.Box({"speed": (0.2, 1.0), "diffusion": (0.005, 0.05)})

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], u["speed"] * u["v", "x"], -u["diffusion"] * u["v", "x", "x"]]

    def _hump(self, speed: Tensor, diffusion: Tensor, x: Tensor, t: Tensor) -> Tensor:
        width = 0.03 + 4 * diffusion * t
        return (0.03 / width).sqrt() * torch.exp(-((x + 0.5 - speed * t) ** 2) / width)

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def misfit(u: Fields) -> Tensor:
            return u["v"] - self._hump(u["speed"], u["diffusion"], u["x"], u["t"])

        return [Condition(at, misfit) for at in ({"t": 0.0}, {"x": -1.0}, {"x": 1.0})]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        return self._hump(*z, *points.T)


class Advection(models.AdvectionDiffusion):
    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        x, t = points.T
        return (-z[1] * t).exp() * (x - z[0] * t).sin()


class Kovasznay(Wake):
    """The same flow in the usual range, and without an offset."""

    def space(self) -> nt.Space:
        return nt.Box({"reynolds": (20, 60), "offset": 0.0})


class Spot(PINNProblem):
    """A warm spot that drifts across a plate and fades, in two dimensions and time."""

    domain = {"x": (-1.0, 1.0), "y": (-1.0, 1.0), "t": (0.0, 0.5)}
    fields = ("T",)
    output_points = ((0.2, 0.1, 0.5),)

    def space(self) -> nt.Space:
        return nt.Box({"speed": (0.2, 0.8), "diffusion": (0.1, 0.3)})

    def terms(self, u: Fields) -> Sequence[Any]:
        spreading = u["diffusion"] * (u["T", "x", "x"] + u["T", "y", "y"])
        return [u["T", "t"], u["speed"] * u["T", "x"], -spreading]

    def _spot(self, speed: Tensor, diffusion: Tensor, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        width = 1 + 4 * diffusion * t
        return torch.exp(-((x - speed * t) ** 2 + y**2) / width) / width

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def misfit(u: Fields) -> Tensor:
            return u["T"] - self._spot(u["speed"], u["diffusion"], u["x"], u["y"], u["t"])

        sides = [{axis: end} for axis in "xy" for end in (-1.0, 1.0)]
        return [Condition(at, misfit) for at in ({"t": 0.0}, *sides)]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        return self._spot(*z, *points.T)


class Ions(PINNProblem):
    """The potential of the ions between two charged plates: v'' = 2 density^2 exp(v)."""

    domain = {"x": (0.0, 1.0)}
    fields = ("v",)
    output_points = ((0.3,),)

    def space(self) -> nt.Space:
        return nt.Box({"density": (1.0, 2.3), "middle": (0.4, 0.6)})

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "x", "x"], -2 * u["density"] ** 2 * u["v"].exp()]

    def _potential(self, density: Tensor, middle: Tensor, x: Tensor) -> Tensor:
        return -2 * (density * (x - middle)).cos().log()

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        def misfit(u: Fields) -> Tensor:
            return u["v"] - self._potential(u["density"], u["middle"], u["x"])

        return [Condition({"x": end}, misfit) for end in (0.0, 1.0)]

    def exact(self, z: Tensor, points: Tensor) -> Tensor:
        return self._potential(*z, points[:, 0])


SWEPT = {"Burgers": Burgers, "Wake": Wake, "Hump": Hump}
