"""PDEs as people type them, each with its exact solution or a reference on a fine grid."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import linalg, optimize
from scipy.interpolate import RegularGridInterpolator
from torch import Tensor

import nippas_torch as nt
from nippas_torch import models
from nippas_torch.models import Condition, Disc, Fields, Interface, PINNProblem, Polygon

PI = math.pi


class Problem(PINNProblem):
    """Its one input, `k`, is solved at the value that the literature uses."""

    fields = ("v",)
    k = 1.0

    def space(self) -> nt.Box:
        return nt.Box({"k": (0.8 * self.k, 1.2 * self.k)})

    def exact(self, *coordinates: Tensor) -> Tensor:
        """Return the first field."""
        raise NotImplementedError

    def truth(self, points: Tensor) -> Tensor:
        """Return the first fields (P, F), as far as they are known."""
        return self.exact(*points.T)[:, None]

    def walls(self, misfit: Any, *names: str) -> list[Condition]:
        return [Condition({name: end}, misfit) for name in names for end in self.domain[name]]


class Convection(Problem):
    domain, periodic, output_points, k = {"x": (0, 2 * PI), "t": (0, 1)}, ("x",), [[1, 1]], 30.0

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], u["k"] * u["v", "x"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [Condition({"t": 0}, lambda u: u["v"] - u["x"].sin())]

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        return (x - self.k * t).sin()


class Helmholtz(Problem):
    domain, output_points = {"x": (-1, 1), "y": (-1, 1)}, [[0.5, 0.1]]

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "x", "x"] + u["v", "y", "y"], u["k"] ** 2 * u["v"]]

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        return (z**2 - 17 * PI**2) * self.exact(*points.T)

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return self.walls(lambda u: u["v"], "x", "y")

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        return (PI * x).sin() * (4 * PI * y).sin()


class Wave(Problem):
    domain, output_points, k = {"x": (0, 1), "t": (0, 1)}, [[0.4, 1]], 2.0

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t", "t"], -(u["k"] ** 2) * u["v", "x", "x"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        start = Condition({"t": 0}, lambda u: u["v"] - self.exact(u["x"], u["t"]))
        return [
            start,
            Condition({"t": 0}, lambda u: u["v", "t"]),
            *self.walls(lambda u: u["v"], "x"),
        ]

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        return sum(
            a * (n * PI * x).sin() * (n * PI * self.k * t).cos() for n, a in ((1, 1), (4, 0.5))
        )


class AllenCahn(Problem):
    domain, periodic, output_points, k = {"x": (-1, 1), "t": (0, 1)}, ("x",), [[0.1, 1]], 5.0

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], -1e-4 * u["v", "x", "x"], u["k"] * (u["v"] ** 3 - u["v"])]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [Condition({"t": 0}, lambda u: u["v"] - u["x"] ** 2 * (PI * u["x"]).cos())]

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        return torch.from_numpy(_allen_cahn()(torch.stack([t, x], 1).numpy()))


@cache
def _allen_cahn() -> RegularGridInterpolator:
    """Strang splitting of the exact reaction and the exact diffusion, on 4,096 points."""
    x, step = np.linspace(-1, 1, 4097), 1e-3
    fields = [(x**2 * np.cos(PI * x))[:-1]]
    half = np.exp(-1e-4 * (PI * np.arange(2049)) ** 2 * step / 2)
    for _ in range(1000):
        v = np.fft.irfft(half * np.fft.rfft(fields[-1]))
        v = v / np.sqrt(v * v + (1 - v * v) * math.exp(-10 * step))
        fields.append(np.fft.irfft(half * np.fft.rfft(v)))
    return RegularGridInterpolator(
        (np.linspace(0, 1, 1001), x), np.pad(fields, ((0, 0), (0, 1)), "wrap")
    )


class Rod(Problem):
    """In SI units. Its error is relative to the rise of 80 K."""

    domain, output_points, k = {"x": (0, 0.05), "t": (0, 600)}, [[0.05, 600]], 1e-6
    size = 80.0

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], -u["k"] * u["v", "x", "x"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        held = [
            Condition({"t": 0}, lambda u: u["v"] - 293),
            Condition({"x": 0}, lambda u: u["v"] - 373),
        ]
        return [*held, Condition({"x": 0.05}, lambda u: u["v", "x"])]

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        images = [
            (-1) ** n * torch.erfc(y / (4 * self.k * t).sqrt())
            for n in range(4)
            for y in (0.1 * n + x, 0.1 * (n + 1) - x)
        ]
        return 293 + 80 * sum(images)


class Kovasznay(Problem):
    domain, fields, output_points, k = (
        {"x": (-0.5, 1), "y": (-0.5, 1.5)},
        ("u", "v", "p"),
        [[0.2, 0.4]],
        20.0,
    )

    def terms(self, f: Fields) -> Sequence[Any]:
        carried = [f["u"] * f[c, "x"] + f["v"] * f[c, "y"] for c in "uv"]
        friction = [-(f[c, "x", "x"] + f[c, "y", "y"]) / f["k"] for c in "uv"]
        return [(*carried, f["u", "x"]), (f["p", "x"], f["p", "y"], f["v", "y"]), (*friction, 0)]

    def _flow(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.k / 2 - math.sqrt(self.k**2 / 4 + 4 * PI**2)
        decay = (rate * x).exp()
        return 1 - decay * (2 * PI * y).cos(), rate / (2 * PI) * decay * (2 * PI * y).sin()

    def conditions(self, z: Tensor) -> Sequence[Any]:
        misfits = [lambda f, n=n: f["uv"[n]] - self._flow(f["x"], f["y"])[n] for n in (0, 1)]
        return [condition for misfit in misfits for condition in self.walls(misfit, "x", "y")]

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        return self._flow(x, y)[0]


class Beam(Problem):
    """A clamped steel beam of 4 m under 5 kN/m. The input is its bending stiffness."""

    domain, output_points, k = {"x": (0, 4)}, [[2]], 1.7e6

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["k"] * u["v", "x", "x", "x", "x"]]

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        return z.new_full((len(z), len(points)), 5e3)

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [*self.walls(lambda u: u["v"], "x"), *self.walls(lambda u: u["v", "x"], "x")]

    def exact(self, x: Tensor) -> Tensor:
        return 5e3 * x**2 * (4 - x) ** 2 / (24 * self.k)


class Poisson(Problem):
    domain = {"x": (-1, 1), "y": (-1, 1)}

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "x", "x"] + u["v", "y", "y"]]


class HoledDisc(Poisson):
    """The rim has given values, and the hole a given flux."""

    rim, hole = Disc((0, 0), 1), Disc((0.3, 0.1), 0.25)
    geometry, output_points = rim - hole, [[-0.4, 0.2]]

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        return 4 * z.expand(-1, len(points))

    def conditions(self, z: Tensor) -> Sequence[Any]:
        rim = Condition(self.rim, lambda u: u["v"] - self.exact(u["x"], u["y"]))
        return [rim, Condition(self.hole, lambda u: u["v", "normal"] + 4.5)]

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        squares = (x - 0.3) ** 2 + (y - 0.1) ** 2
        return squares + squares.log() / 2


class Inclusion(Poisson):
    """A disc that conducts ten times better, in a uniform field."""

    core = Disc((0, 0), 0.5)
    materials, output_points, k = [core], [[0.7, 0.1]], 10.0

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [
            *self.walls(lambda u: u["v"] - self.exact(u["x"], u["y"]), "x", "y"),
            Interface(self.core, lambda a, b: a["v"] - b["v"]),
            Interface(self.core, lambda a, b: a["k"] * a["v", "normal"] - b["v", "normal"]),
        ]

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        return x * (1 - (self.k - 1) / (self.k + 1) * (0.25 / (x * x + y * y)).clamp_max(1))


class LShape(Poisson):
    """The solution's gradient is infinite at the inner corner."""

    geometry = Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    output_points = [[-0.3, 0.3]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [Condition(self.geometry, lambda u: u["v"] - u["k"] * self.exact(u["x"], u["y"]))]

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        angle = (torch.atan2(y, x) + PI / 4).remainder(2 * PI) - PI / 4
        return torch.hypot(x, y) ** (2 / 3) * (2 * angle / 3).sin()


class Layer(Problem):
    """A boundary layer whose width is the input."""

    domain, output_points, k = {"x": (0, 1)}, [[0.5]], 1e-3

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "x"] - 1, -u["k"] * u["v", "x", "x"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return self.walls(lambda u: u["v"], "x")

    def exact(self, x: Tensor) -> Tensor:
        return x - ((x - 1) / self.k).exp()


class Cavity(Kovasznay):
    """A square whose lid moves at 16 x^2 (1 - x)^2. The input is the Reynolds number."""

    domain, output_points, k = {"x": (0, 1), "y": (0, 1)}, [[0.5, 0.5]], 100.0

    def conditions(self, z: Tensor) -> Sequence[Any]:
        def along(f: Fields) -> Tensor:
            return f["u"] - (f["y"] == 1) * (4 * f["x"] * (1 - f["x"])) ** 2

        return self.walls(along, "x", "y") + self.walls(lambda f: f["v"], "x", "y")

    def truth(self, points: Tensor) -> Tensor:
        stream, at = _cavity_stream(self.k), (2 * points.numpy().T - 1)
        slopes = [chebyshev.chebval2d(*at, chebyshev.chebder(stream, 1, 2, n)) for n in (1, 0)]
        return torch.from_numpy(np.stack([slopes[0], -slopes[1]], 1))


@cache
def _cavity_stream(reynolds: float, size: int = 36) -> np.ndarray:
    """Return the stream function's Chebyshev coefficients, by Gauss-Newton collocation."""
    nodes = np.cos(PI * (np.arange(size + 4) + 0.5) / (size + 4))

    def basis(x: Any, y: Any, *orders: int) -> np.ndarray:
        parts = [
            chebyshev.chebval(at, chebyshev.chebder(np.eye(size), order, 2)).T
            for at, order in zip((x, y), orders, strict=True)
        ]
        return np.kron(*parts)

    d = partial(basis, nodes, nodes)
    ends, rows = np.array([-1.0, 1.0]), np.tile((1 - nodes**2) ** 2, len(nodes))
    rows = (rows * rows.reshape(len(nodes), -1).T.ravel())[:, None] / size**2
    walls = [basis(ends, nodes, n, 0) for n in (0, 1)] + [basis(nodes, ends, 0, n) for n in (0, 1)]
    lid = np.outer((1 - nodes**2) ** 2, [0, 1]).ravel()
    given = np.concatenate([np.zeros(3 * len(lid)), lid])
    viscous = (d(4, 0) + 2 * d(2, 2) + d(0, 4)) / reynolds
    u, v, along_x, along_y = d(0, 1), -d(1, 0), d(3, 0) + d(1, 2), d(2, 1) + d(0, 3)
    found = np.zeros(size**2)
    for _ in range(6):
        pairs = [(u, along_x), (v, along_y)]
        matrix = sum((a @ found)[:, None] * b + (b @ found)[:, None] * a for a, b in pairs)
        side = sum((a @ found) * (b @ found) for a, b in pairs)
        whole = np.vstack([rows * (matrix - viscous), *walls])
        found = linalg.lstsq(whole, np.r_[rows[:, 0] * side, given], lapack_driver="gelsy")[0]
    return found.reshape(size, size)


class Plate(Problem):
    """A quarter of a steel sheet with a small hole, under the stresses of Kirsch's solution."""

    domain, fields, k = {"x": (0, 0.1), "y": (0, 0.1)}, ("u", "v"), 1e8
    radius, modulus, ratio = 0.005, 2e11, 0.3
    hole = Disc((0, 0), radius)
    geometry = Polygon([(0, 0), (0.1, 0), (0.1, 0.1), (0, 0.1)]) - hole
    output_points, true_output = [[0, radius]], 3 * k

    def _stresses(self, f: Any, *along: str) -> list[Tensor]:
        xx, xy, yx, yy = (f[name, axis, *along] for name in "uv" for axis in "xy")
        strains = xx + self.ratio * yy, yy + self.ratio * xx, (1 - self.ratio) * (xy + yx) / 2
        return [self.modulus / (1 - self.ratio**2) * one for one in strains]

    def terms(self, f: Fields) -> Sequence[Any]:
        (xx, _, xy), (_, yy, yx) = self._stresses(f, "x"), self._stresses(f, "y")
        return [(xx, xy), (yx, yy)]

    def _kirsch(self, f: Fields) -> list[Tensor]:
        near, angle = self.radius**2 / (f["x"] ** 2 + f["y"] ** 2), f["y"].atan2(f["x"])
        twice, fourfold = 2 * angle, (1.5 * near - 1) * near
        return [
            f["k"] * (1 - 1.5 * near * twice.cos() + fourfold * (2 * twice).cos()),
            f["k"] * (-near * twice.cos() / 2 - fourfold * (2 * twice).cos()),
            f["k"] * (-near * twice.sin() / 2 + fourfold * (2 * twice).sin()),
        ]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        def traction(row: int, f: Fields) -> Tensor:
            miss = [a - b for a, b in zip(self._stresses(f), self._kirsch(f), strict=True)]
            return miss[row] * f["normal", "xy"[row]] + miss[2] * f["normal", "yx"[row]]

        loaded = [self.hole, {"x": 0.1}, {"y": 0.1}]
        return [
            Condition({"x": 0}, lambda f: f["u"]),
            Condition({"y": 0}, lambda f: f["v"]),
            *(Condition(at, partial(traction, 1)) for at in [{"x": 0}, *loaded]),
            *(Condition(at, partial(traction, 0)) for at in [{"y": 0}, *loaded]),
        ]

    def output(self, fields: Any) -> Tensor:
        return self._stresses(fields)[0]

    def truth(self, points: Tensor) -> Tensor:
        far, angle = points.norm(dim=1) / self.radius, points[:, 1].atan2(points[:, 0])
        kappa, third = (3 - self.ratio) / (1 + self.ratio), 2 / far - 2 / far**3
        u = (kappa + 1) * (far + 2 / far) * angle.cos() + third * (3 * angle).cos()
        v = ((kappa - 3) * far + 2 * (1 - kappa) / far) * angle.sin() + third * (3 * angle).sin()
        return torch.stack([u, v], 1) * self.k * self.radius * (1 + self.ratio) / (4 * self.modulus)


def sod_density(x: Tensor, t: Tensor) -> Tensor:
    """Return the exact density of Sod's problem."""
    left, right = math.sqrt(1.4), math.sqrt(1.4 * 0.8)

    def behind_the_fan(p: float) -> float:
        return 5 * left * (1 - p ** (1 / 7))

    p = optimize.brentq(
        lambda p: behind_the_fan(p) - (p - 0.1) / math.sqrt(0.15 * (p + 0.1 / 6)), 0.1, 1
    )
    v, speed = behind_the_fan(p), (x - 0.5) / t
    fan = ((5 - speed / left) / 6).clamp(p ** (1 / 7), 1) ** 5
    shocked = 0.125 * (10 * p + 1 / 6) / (10 * p / 6 + 1)
    return torch.where(
        speed < v, fan, torch.where(speed < right * math.sqrt(60 * p / 7 + 1 / 7), shocked, 0.125)
    )


class Advection(models.AdvectionDiffusion):
    truth = Problem.truth
    z = (1.43, 4.49)

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        return (-self.z[1] * t).exp() * (x - self.z[0] * t).sin()


class Burgers(models.Burgers):
    truth = Problem.truth
    z = (0.01 / PI, 1.0)

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        return models.burgers_solution(torch.stack([x, t], 1), *self.z)
