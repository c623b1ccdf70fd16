"""The PDEs that ship for physics-informed networks."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._spaces.product import Box
from nippas_torch._spaces.space import Space
from nippas_torch.models._classical.dam_break import dam_break_space
from nippas_torch.models._pinn.problem import Condition, Fields, PINNProblem


class _Law(PINNProblem):
    """An inviscid law, with a small viscosity of its own for recipes that add none."""

    has_shocks = True

    def __init__(self, viscosity: float | None, usual: float) -> None:
        if viscosity is not None and not 0 <= viscosity < math.inf:
            raise InputError(f"viscosity must be zero or positive, or None; got {viscosity}")
        self.viscosity = usual if viscosity is None else viscosity
        self._is_inviscid = not viscosity

    def _as_inviscid(self) -> Self:
        law = copy.copy(self)
        law.viscosity = 0.0 if self._is_inviscid else self.viscosity
        return law


class DamBreak(_Law):
    """Shallow water between reflective walls; z = (g, h_l, v_l); the output is h(-1, 1).

    The fields are the depth h and the discharge q = h v.

    viscosity: adds the term `viscosity` q_xx to the momentum equation. With None, the default
        recipe solves the inviscid law. Other recipes then get 4e-3, as they would sharpen a bore
        until it slips between the collocation points.

    >>> DamBreak().space().names
    ['g', 'h_l', 'v_l']
    """

    domain = {"x": (-1.0, 1.0), "t": (0.0, 1.0)}
    fields = ("h", "q")
    output_points = ((-1.0, 1.0),)
    _label = "depth"

    def __init__(self, viscosity: float | None = None) -> None:
        super().__init__(viscosity, 4e-3)

    def _as_inviscid(self) -> Self:
        law = super()._as_inviscid()
        names = "domain", "fields", "conditions", "constraint", "features", "network"
        is_plain = all(getattr(type(self), name) is getattr(DamBreak, name) for name in names)
        law._is_water_between_walls = self._is_inviscid and is_plain
        return law

    def space(self) -> Space:
        return dam_break_space()

    def terms(self, u: Fields) -> Sequence[Any]:
        h = u["h"]
        h_x = u["h", "x"]
        q_x = u["q", "x"]
        v = u["q"] / h
        momentum_flux = v * (2 * q_x - v * h_x)
        if self.viscosity:
            momentum_flux = momentum_flux - self.viscosity * u["q", "x", "x"]
        return [(u["h", "t"], u["q", "t"]), (q_x, momentum_flux), (0, h * h_x)]

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        one = torch.ones_like(z[:, 0])
        return torch.stack([one, one, z[:, 0]], 1)

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        # Networks can share their steps only with tensors. Stored signatures hold the round-off of
        # plain numbers.
        depth, velocity = z[1:] if self._is_water_between_walls else z[1:].tolist()
        speed = self._rest_state(z)[1]
        # Water lost through a wall should cost a little more than water lost inside, not far more.
        weight = 0.7
        start = [
            Condition({"t": 0.0}, lambda u: u["h"] - 1 - (depth - 1) * (u["x"] <= 0), weight),
            Condition(
                {"t": 0.0}, lambda u: (u["q"] - depth * velocity * (u["x"] <= 0)) / speed, weight
            ),
        ]
        walls = [Condition({"x": x}, lambda u: u["q"] / speed, weight) for x in (-1.0, 1.0)]
        return start if self._is_water_between_walls else start + walls

    def point_weights(self, u: Fields) -> Tensor:
        # The terms are huge inside a bore, so at full weight the network would smear it. The floor
        # keeps it from hiding a loss of mass there.
        h = u["h"]
        compression = ((u["q"] / h * u["h", "x"] - u["q", "x"]) / h).clamp_min(0)
        return 0.4 + 0.6 / (1 + compression / 0.75)

    def residual_scales(self, z: Tensor) -> Sequence[float]:
        speed = float(self._rest_state(z)[1])
        return [speed, speed**2]

    def constraint(self, z: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        depth, speed = self._rest_state(z)
        offset = torch.stack([depth, 0 * depth])
        factor = torch.stack([torch.ones_like(speed), speed]) / 4
        if self._is_water_between_walls:
            offset = 0 * offset
            factor = 4 * depth * factor
        return offset.expand(len(points), 2), factor.expand(len(points), 2)

    def features(self, z: Tensor, points: Tensor) -> Tensor:
        # Along the characteristics, fronts stay in place when z changes, which suits warm starts.
        x, t = points.unbind(1)
        speed = self._rest_state(z)[1]
        if not self._is_water_between_walls:
            travel = speed * (t - 0.5)
            return torch.stack([x + travel, x - travel], 1) / 2
        columns = []
        for direction in 1, -1:
            angle = math.pi / 2 * (direction * (x + 1) - speed * t)
            columns += [angle.sin(), angle.cos(), speed * t / 1.5 - 1]
        return torch.stack(columns, 1)

    @staticmethod
    def _rest_state(z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean depth, and the speed of small waves on it."""
        depth = (z[1] + 1) / 2
        return depth, (z[0] * depth).sqrt()


class Burgers(PINNProblem):
    """v_t + v v_x = viscosity v_xx, from -amplitude sin(pi x), with v = 0 at x = -1 and 1.

    z = (viscosity, amplitude); the output is v(0.25, 0.99).

    >>> Burgers().space().names
    ['viscosity', 'amplitude']
    """

    domain = {"x": (-1.0, 1.0), "t": (0.0, 0.99)}
    fields = ("v",)
    output_points = ((0.25, 0.99),)
    _label = "velocity"

    def space(self) -> Space:
        return Box({"viscosity": (0.01 / math.pi, 0.1 / math.pi), "amplitude": (0.5, 1.5)})

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], u["v"] * u["v", "x"], u["v", "x", "x"]]

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        one = torch.ones_like(z[:, 0])
        return torch.stack([one, one, -z[:, 0]], 1)

    def constraint(self, z: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        x = points[:, :1]
        t = points[:, 1:]
        return -z[1] * torch.sin(math.pi * x), t * (1 - x * x)


class AdvectionDiffusion(PINNProblem):
    """v_t + speed v_x = diffusion v_xx, periodic on [0, 2 pi], from sin x.

    z = (speed, diffusion); the output is v(2 pi, 1).

    >>> AdvectionDiffusion().space().names
    ['speed', 'diffusion']
    """

    domain = {"x": (0.0, 2 * math.pi), "t": (0.0, 1.0)}
    fields = ("v",)
    output_points = ((2 * math.pi, 1.0),)
    _label = "v_end"
    periodic = ("x",)

    def space(self) -> Space:
        return Box({"speed": (0, 2 * math.pi), "diffusion": (0, 2 * math.pi)})

    def terms(self, u: Fields) -> Sequence[Any]:
        return [u["v", "t"], u["v", "x"], u["v", "x", "x"]]

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(z[:, 0]), z[:, 0], -z[:, 1]], 1)

    def constraint(self, z: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return points[:, :1].sin(), points[:, 1:]


class ShockTube(_Law):
    """Sod's shock tube: Euler's equations on (0, 1) to t = 0.2, from two states at rest.

    z = (p_l, rho_r) are the left pressure and the right density; Sod's are 1 and 0.125. The left
    density is 1 and the right pressure 0.1. The output is the density at (0.75, 0.2).

    viscosity: the gas's own. With None, the default recipe solves the inviscid law, and others get
        5e-4, which holds the shock to its speed.

    >>> ShockTube().space().names
    ['p_l', 'rho_r']
    """

    domain = {"x": (0.0, 1.0), "t": (0.0, 0.2)}
    fields = ("rho", "v", "p")
    output_points = ((0.75, 0.2),)
    _label = "density"

    def __init__(self, viscosity: float | None = None) -> None:
        super().__init__(viscosity, 5e-4)

    def space(self) -> Space:
        return Box({"p_l": (0.9, 1.1), "rho_r": (0.11, 0.14)})

    def terms(self, u: Fields) -> Sequence[Any]:
        rho, v, p = (u[name] for name in self.fields)

        def conserved(axis: str) -> tuple[Tensor, Tensor, Tensor]:
            d_rho, d_v, d_p = (u[name, axis] for name in self.fields)
            return d_rho, rho * d_v + v * d_rho, 2.5 * d_p + v * (rho * d_v + v * d_rho / 2)

        _, momentum, energy = conserved("x")
        v_x = u["v", "x"]
        p_x = u["p", "x"]
        v_xx = u["v", "x", "x"] if self.viscosity else 0
        enthalpy = 3.5 * p + rho * v * v / 2
        flux = (momentum, v * (momentum + rho * v_x) + p_x, v * (energy + p_x) + enthalpy * v_x)
        friction = (0, -self.viscosity * v_xx, -self.viscosity * (v * v_xx + v_x * v_x))
        return [conserved("t"), flux, friction]

    def conditions(self, z: Tensor) -> Sequence[Condition]:
        states = {"rho": (1.0, float(z[1])), "v": (0.0, 0.0), "p": (float(z[0]), 0.1)}

        def misfit(name: str) -> Callable[[Fields], Tensor]:
            left, right = states[name]
            return lambda u: u[name] - right - (left - right) * (u["x"] <= 0.5)

        # No wave reaches the ends, so they keep their states.
        places = ({"t": 0.0}, {"x": 0.0}, {"x": 1.0})
        return [Condition(at, misfit(name)) for at in places for name in self.fields]
