"""Textbook problems with corners, small features, decades, poles and complex fields.

Each is typed as a book prints it. `truth` is its output at the input `k`.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from benchmarks.problems.pdes import PI, Problem
from nippas_torch.models import Condition, Disc, Fields, Polygon


class Ordinary(Problem):
    tol = 1e-2
    true_output: Any


class Flow(Ordinary):
    """Steady and incompressible. The input is the viscosity."""

    fields = ("u", "v", "p")

    def terms(self, u: Fields) -> Sequence[Any]:
        carried = [u["u"] * u[f, "x"] + u["v"] * u[f, "y"] for f in "uv"]
        viscous = [-u["k"] * (u[f, "x", "x"] + u[f, "y", "y"]) for f in "uv"]
        return [(*carried, u["u", "x"]), (u["p", "x"], u["p", "y"], u["v", "y"]), (*viscous, 0)]

    def at_rest(self, *walls: Any) -> list[Condition]:
        return [Condition(wall, lambda u, f=f: u[f]) for wall in walls for f in "uv"]


class Lid(Flow):
    """The lid-driven cavity at Re 100, with one value of the pressure. The least velocity."""

    domain = {"x": (0, 1), "y": (0, 1)}
    k = 1 / 100
    output_points = [[0.5, 0.4581]]
    true_output = -0.21404

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            *self.at_rest({"x": 0.0}, {"x": 1.0}, {"y": 0.0}),
            Condition({"y": 1.0}, lambda u: u["u"] - 1),
            Condition({"y": 1.0}, lambda u: u["v"]),
            Condition([[0.5, 0.5]], lambda u: u["p"]),
        ]


class FastLid(Lid):
    """At Re 400, with no condition on the pressure."""

    k = 1 / 400
    output_points = [[0.5, 0.28]]
    true_output = -0.3287

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return super().conditions(z)[:-1]


class Cylinder(Flow):
    """The drop in pressure and the drag of case 2D-1.

    From Schäfer and Turek, Benchmark computations of laminar flow around a cylinder (1996).
    """

    domain = {"x": (0, 2.2), "y": (0, 0.41)}
    hole = Disc((0.2, 0.2), 0.05)
    geometry = Polygon([(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)]) - hole
    k = 1e-3
    angles = torch.arange(32, dtype=torch.float64) * PI / 16
    output_points = 0.2 + 0.05 * torch.stack([angles.cos(), angles.sin()], 1)
    true_output = (0.11752, 0.011159)

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            *self.at_rest({"y": 0.0}, {"y": 0.41}, self.hole),
            Condition({"x": 0.0}, lambda u: u["u"] - 1.2 * u["y"] * (0.41 - u["y"]) / 0.41**2),
            Condition({"x": 0.0}, lambda u: u["v"]),
            Condition({"x": 2.2}, lambda u: u["v", "x"]),
            Condition({"x": 2.2}, lambda u: u["k"] * u["u", "x"] - u["p"]),
        ]

    def output(self, fields: Any) -> Tensor:
        p = fields["p"]
        cosines, sines = (of(self.angles).to(p) for of in (torch.cos, torch.sin))
        shear = fields["k"] * (fields["u", "x"] * cosines + fields["u", "y"] * sines)
        drag = 0.1 * PI * (shear - p * cosines).mean(-1)
        return torch.stack([p[..., 16] - p[..., 0], drag], -1)


class Well(Ordinary):
    """The head around a well of 0.1 m, out to 1 km."""

    domain = {"r": (0.1, 1000)}
    k = 1e-3
    tol = 1e-4
    output_points = [[10.0]]
    true_output = 10 / (2 * PI) * math.log(100)

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "r", "r"], u["v", "r"] / u["r"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition({"r": 0.1}, lambda u: 2 * PI * 0.1 * u["k"] * u["v", "r"] + 0.01),
            Condition({"r": 1000.0}, lambda u: u["v"]),
        ]


class Block(Ordinary):
    """A heater of 3% of a cube's side."""

    domain = dict.fromkeys("xyz", (0, 1))
    k = 2.0
    centre: tuple[float, ...] = (0.37, 0.42, 0.55)
    output_points = [[0.5, 0.5, 0.5]]

    def terms(self, u: Fields) -> Sequence[Any]:
        return [-sum(u["v", axis, axis] for axis in self.domain)]

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        return z * ((points - points.new_tensor(self.centre)).abs() < 0.015).all(1) / 0.03**3

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return self.walls(lambda u: u["v"] - u["x"], *self.domain)

    @property
    def true_output(self) -> float:
        n = np.arange(1, 260) * PI
        pairs = zip(self.centre, self.output_points[0], strict=True)
        parts = [2 * np.sin(n * a) * np.sin(n * x) * np.sinc(0.015 * n / PI) for a, x in pairs]
        squares = n[:, None, None] ** 2 + n[:, None] ** 2 + n**2
        return self.output_points[0][0] + self.k * np.einsum("i,j,k,ijk", *parts, 1 / squares)


class Hottest(Block):
    """The same heater's own temperature."""

    output_points = [list(Block.centre)]


class Speck(Block):
    """A Gaussian heater of 0.1% of a plate's side."""

    domain = dict.fromkeys("xy", (0, 1))
    k = 5.0
    centre = (0.37, 0.42)
    output_points = [[0.6, 0.6]]

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        squares = (points - points.new_tensor(self.centre)).square().sum(1)
        return z * (-squares / 2e-6).exp() / (2e-6 * PI)

    @property
    def true_output(self) -> float:
        n = np.arange(1, 1500) * PI
        x, y = (2 * np.sin(n * a) * np.sin(0.6 * n) * np.exp(-5e-7 * n**2) for a in self.centre)
        return 0.6 + self.k * x @ (1 / (n[:, None] ** 2 + n**2)) @ y


class Sphere(Ordinary):
    """Diffusion with a loss on a sphere, whose equation blows up at the poles."""

    domain = {"theta": (0, PI), "phi": (0, 2 * PI)}
    periodic = ("phi",)
    tol = 1e-3
    output_points = [[1.0, 0.5]]
    true_output = math.sin(1) * math.cos(0.5) / 3 + math.cos(1) / 3

    def terms(self, u: Fields) -> Sequence[Any]:
        theta = u["theta"]
        polar = u["v", "theta", "theta"] + u["v", "theta"] / theta.tan()
        return [-polar - u["v", "phi", "phi"] / theta.sin() ** 2, u["k"] * u["v"]]

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        theta, phi = points.T
        return (theta.sin() * phi.cos() + theta.cos()).expand(len(z), -1)


class Duct(Ordinary):
    """Sound that leaves a duct through its open end."""

    domain = {"x": (0, 1)}
    is_complex = True
    k = 6.0
    tol = 1e-4
    output_points = [[0.6]]
    true_output = cmath.exp(3.6j)

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "x", "x"], u["k"] ** 2 * u["v"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition({"x": 0.0}, lambda u: u["v"] - 1),
            Condition({"x": 1.0}, lambda u: u["v", "x"] - 1j * u["k"] * u["v"]),
        ]


class Laplace(Ordinary):
    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "x", "x"], u["v", "y", "y"]]


class Motz(Laplace):
    """A side that is held along one half, and insulated along the other.

    The truth is the series of Lu, Hu and Li, Highly accurate solutions of Motz's and the cracked
    beam problems (2004).
    """

    domain = {"x": (-1, 1), "y": (0, 1)}
    k = 500.0
    tol = 1e-3
    output_points = [[0.1, 0.0]]
    true_output = sum(
        a * 0.1 ** (n + 0.5) for n, a in enumerate((401.16245, 87.65592, 17.23792, -8.07122, 1.44))
    )

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition({"y": 0}, lambda u: u["v"], where=lambda u: u["x"] < 0),
            Condition({"y": 0}, lambda u: u["v", "y"], where=lambda u: u["x"] > 0),
            Condition({"x": 1}, lambda u: u["v"] - u["k"]),
            Condition({"x": -1}, lambda u: u["v", "x"]),
            Condition({"y": 1}, lambda u: u["v", "y"]),
        ]


class HotSide(Laplace):
    """A plate of 20 cm at 293 K, with one side hotter. The output is near a corner."""

    domain = dict.fromkeys("xy", (0, 0.2))
    k = 80.0
    tol = 1e-3
    output_points = [[0.01, 0.19]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        square = Polygon([(0, 0), (0.2, 0), (0.2, 0.2), (0, 0.2)])
        return [Condition(square, lambda u: u["v"] - 293 - u["k"] * (u["y"] > 0.2 - 1e-9))]

    @property
    def true_output(self) -> float:
        n = np.arange(1, 999, 2) * PI
        decay = np.exp(-0.05 * n) * np.expm1(-1.9 * n) / np.expm1(-2 * n)
        return 293 + self.k * float(np.sum(4 / n * np.sin(0.05 * n) * decay))


class Laser(Laplace):
    """A beam of 0.02% of a plate's width heats one side."""

    domain = dict.fromkeys("xy", (0, 1))
    output_points = [[0.5, 0.8]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        def flux(u: Fields) -> Tensor:
            beam = (-((u["x"] - 0.3) ** 2) / 8e-8).exp() / math.sqrt(8e-8 * PI)
            return u["v", "normal"] - u["k"] * beam

        cold = [Condition(at, lambda u: u["v"]) for at in ({"x": 0}, {"x": 1}, {"y": 0})]
        return [*cold, Condition({"y": 1}, flux)]

    @property
    def true_output(self) -> float:
        n = np.arange(1, 100) * PI
        depths = np.sinh(0.8 * n) / np.cosh(n)
        return float(np.sum(2 / n * np.sin(0.3 * n) * np.sin(0.5 * n) * depths))


class Wire(Laplace):
    """A thin wire off the axis of a grounded tube."""

    domain = dict.fromkeys("xy", (-1, 1))
    tube = Disc((0, 0), 1)
    wire = Disc((0.4, 0), 1e-3)
    geometry = tube - wire
    tol = 1e-3
    output_points = [[-0.2, 0.3]]
    true_output = math.log(abs((-0.6 + 0.3j) / (1.08 - 0.12j))) / math.log(1e-3 / 0.84)

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition(self.tube, lambda u: u["v"]),
            Condition(self.wire, lambda u: u["v"] - u["k"]),
        ]


class Theis(Ordinary):
    """A well starts to pump. The drawdown 10 m away, after an hour."""

    domain = {"r": (0.1, 1000), "t": (0, 3600)}
    k = 1.0
    output_points = [[10.0, 3600.0]]

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], -u["k"] * (u["v", "r", "r"] + u["v", "r"] / u["r"])]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition({"t": 0}, lambda u: u["v"]),
            Condition({"r": 1000}, lambda u: u["v"]),
            Condition({"r": 0.1}, lambda u: 0.1 * u["v", "r"] + 1 - (-u["t"] / 600).exp()),
        ]

    @property
    def true_output(self) -> float:
        """Duhamel's integral of the line source."""
        t = (np.arange(36_000) + 0.5) / 10
        return float(np.sum(special.exp1(25 / (3600 - t)) * np.exp(-t / 600)) / 12_000)


class Skin(Ordinary):
    """Alternating current crowds to the surface of a wire. The input is a complex coefficient's."""

    domain = {"r": (0, 1)}
    is_complex = True
    k = 30.0
    tol = 1e-4
    output_points = [[0.7]]
    true_output = complex(special.jv(0, 0.7 * (-30j) ** 0.5) / special.jv(0, (-30j) ** 0.5))

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "r", "r"] + u["v", "r"] / u["r"], u["v"]]

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z), -1j * z], 1)

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            Condition({"r": 0}, lambda u: u["v", "r"]),
            Condition({"r": 1}, lambda u: u["v"] - 1),
        ]


class Packet(Ordinary):
    """Schrödinger's equation spreads a Gaussian."""

    domain = {"x": (-8, 8), "t": (0, 1)}
    is_complex = True
    k = 0.5
    tol = 1e-3
    output_points = [[0.5, 1.0]]
    true_output = cmath.exp(-0.125 / (1 + 1j)) / cmath.sqrt(1 + 1j)

    def terms(self, u: Fields) -> Sequence[Any]:
        return [1j * u["v", "t"], u["k"] * u["v", "x", "x"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        start = Condition({"t": 0}, lambda u: u["v"] - (-(u["x"] ** 2) / 2).exp())
        return [start, *self.walls(lambda u: u["v"], "x")]


_KINDS = Lid, FastLid, Cylinder, Well, Block, Hottest, Speck, Sphere, Duct, Motz
_UNSEEN = HotSide, Laser, Wire, Theis, Skin, Packet
ORDINARY = {kind.__name__: kind for kind in (*_KINDS, *_UNSEEN)}
