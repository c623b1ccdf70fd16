"""PINN problems with unknown numbers, measurements, integrals, or a shape that moves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import integrate, special
from torch import Tensor

from benchmarks.problems.pdes import PI, Poisson, Problem
from nippas_torch.models import Condition, Disc, Fields, Shape, Unknown


class Gauged(Problem):
    """Its `measured` field is read at the `gauges`, with errors that the `seed` draws."""

    gauges: Tensor
    measured, noise, is_noise_stated, seed = 0, 0.0, True, 0

    def readings(self) -> Condition:
        exact = self.truth(self.gauges)[:, self.measured]
        deviation = self.noise * float(exact.square().mean().sqrt())
        errors = deviation * np.random.default_rng(self.seed).normal(size=len(exact))
        stated = deviation if self.noise and self.is_noise_stated else None
        return Condition.measured(
            self.gauges, self.fields[self.measured], exact.numpy() + errors, noise=stated
        )


class Diffusivity(Gauged):
    """The diffusivity of a rod with a known source, from ten readings at the last time."""

    domain, output_points = {"x": (-1, 1), "t": (0, 1)}, [[0.3, 0.5]]
    gauges = torch.stack([torch.linspace(-0.9, 0.9, 10), torch.ones(10)], 1).double()
    diffusivity, true_unknowns = Unknown(2.0), {"diffusivity": 1.0}

    def terms(self, u: Fields) -> Sequence[Any]:
        source = (PI**2 - 1) * self.exact(u["x"], u["t"])
        return [u["v", "t"], -u["diffusivity"] * u["v", "x", "x"], -source]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        first = Condition({"t": 0}, lambda u: u["v"] - (PI * u["x"]).sin())
        return [first, *self.walls(lambda u: u["v"], "x"), self.readings()]

    def exact(self, x: Tensor, t: Tensor) -> Tensor:
        return (-t).exp() * (PI * x).sin()


class NoisyDiffusivity(Diffusivity):
    noise = 0.01


class Damper(Gauged):
    """A spring's damping and stiffness, from 30 readings of its swing with 5% noise."""

    domain, output_points, noise = {"t": (0, 2)}, [[1.0]], 0.05
    gauges = torch.linspace(0.05, 2, 30, dtype=torch.float64)[:, None]
    damping, stiffness = Unknown(1.0), Unknown(30.0)
    true_unknowns = {"damping": 1.6, "stiffness": 36.64}

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t", "t"], u["damping"] * u["v", "t"], u["stiffness"] * u["v"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        misfits = (lambda u: u["v"], lambda u: u["v", "t"] - 6)
        return [*(Condition({"t": 0}, one) for one in misfits), self.readings()]

    def exact(self, t: Tensor) -> Tensor:
        return (-0.8 * t).exp() * (6 * t).sin()


class Conductivity(Gauged):
    """A field of conductivity with a bump, from 20 exact temperatures."""

    domain, fields, output_points, measured = {"x": (0, 1)}, ("c", "T"), [[0.5]], 1
    gauges = torch.linspace(0.05, 1, 20, dtype=torch.float64)[:, None]

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["c"] * u["T", "x", "x"], u["c", "x"] * u["T", "x"], 1.0]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        flux = Condition({"x": 1}, lambda u: u["c"] * u["T", "x"] - 0.2)
        return [Condition({"x": 0}, lambda u: u["T"]), flux, self.readings()]

    def truth(self, points: Tensor) -> Tensor:
        x = np.linspace(0, 1, 20001)
        bump = 1 + np.exp(-30 * (x - 0.5) ** 2) / 2
        rise = integrate.cumulative_simpson((1.2 - x) / bump, x=x, initial=0)
        return torch.from_numpy(np.stack([np.interp(points[:, 0], x, f) for f in (bump, rise)], 1))


class FewGauges(Conductivity):
    gauges = Conductivity.gauges[4::5]


class NoisyGauges(Conductivity):
    noise = 0.01


class UnstatedNoise(NoisyGauges):
    is_noise_stated = False


class String(Problem):
    """The lowest mode of a string. Its sign is free, so the output is the eigenvalue."""

    domain, output_points = {"x": (0, 1)}, [[0.5]]
    eigenvalue, true_unknowns, true_output = Unknown(5.0), {"eigenvalue": PI**2}, PI**2
    is_sign_free = True

    def terms(self, u: Fields) -> Sequence[Any]:
        return [sum(u["v", axis, axis] for axis in self.domain), u["eigenvalue"] * u["v"]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        return [*self.walls(lambda u: u["v"], "x"), Condition.integral(lambda u: u["v"] ** 2, 1)]

    def output(self, fields: Any) -> Tensor:
        return fields["eigenvalue"]

    def exact(self, x: Tensor) -> Tensor:
        return 2**0.5 * (PI * x).sin()


class Overtone(String):
    eigenvalue, true_unknowns, true_output = Unknown(80.0), {"eigenvalue": 9 * PI**2}, 9 * PI**2

    def exact(self, x: Tensor) -> Tensor:
        return super().exact(3 * x)


class Drum(String):
    """A round membrane with a radius of 1 cm."""

    domain, output_points = dict.fromkeys("xy", (-0.01, 0.01)), [[0, 0]]
    geometry, root = Disc((0, 0), 0.01), float(special.jn_zeros(0, 1)[0])
    eigenvalue, true_output = Unknown(4e4), (root / 0.01) ** 2
    true_unknowns = {"eigenvalue": true_output}

    def conditions(self, z: Tensor) -> Sequence[Any]:
        norm = Condition.integral(lambda u: u["v"] ** 2, 1)
        return [Condition(self.geometry, lambda u: u["v"]), norm]

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        shape = special.j0(self.root * x.hypot(y).numpy() / 0.01)
        return torch.from_numpy(shape / (0.01 * PI**0.5 * special.j1(self.root)))


class Ring(Poisson):
    """An insulated hole of uncertain radius. The output is the flux along its top."""

    rim, k, true_output = Disc((0, 0), 1), 0.3, 2 / (1 + 0.3**2)

    def geometry(self, z: Tensor) -> Shape:
        return self.rim - Disc((0, 0), float(z[0]))

    def output_points(self, z: Tensor) -> list[list[float]]:
        return [[0, float(z[0])]]

    def conditions(self, z: Tensor) -> Sequence[Any]:
        hole = Condition(Disc((0, 0), float(z[0])), lambda u: u["v", "normal"])
        return [Condition(self.rim, lambda u: u["v"] - u["x"]), hole]

    def output(self, fields: Any) -> Tensor:
        return fields["v", "x"]

    def exact(self, x: Tensor, y: Tensor) -> Tensor:
        return x * (1 + self.k**2 / (x * x + y * y)) / (1 + self.k**2)
