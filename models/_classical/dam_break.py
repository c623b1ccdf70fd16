"""The dam break by second-order finite volumes."""

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.tensors import as_count, as_tensor
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._spaces.simplex import Simplex
from nippas_torch.models._checks import inputs

_COURANT = 0.8


def dam_break_space() -> Simplex:
    """Return the paper's inputs: Dirichlet(5, 2, 2) on a triangle in (g, h_l, v_l)."""
    corners = [(12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)]
    return Simplex(corners, (5, 2, 2), names=["g", "h_l", "v_l"])


class DamBreakFiniteVolume(BlackBox):
    """Shallow water between walls at x = -1 and 1; z = (g, h_l, v_l); the output is h(-1, 1).

    MUSCL-Hancock with the monotonised central limiter and HLL fluxes. The values are h, then
    h v, in every cell at t = 1. The terms of the last step are the time difference, the
    transport flux difference and the pressure difference, with coefficients 1, 1 and g.

    cells: an even number.

    >>> model = DamBreakFiniteVolume(cells=20)
    >>> model.qoi(model([9.81, 1, 0]).values).item()  # still water stays still
    1.0
    """

    _label = "depth"

    def __init__(self, cells: int = 400) -> None:
        super().__init__()
        self.cells = as_count(cells, "cells", 4)
        if cells % 2:
            raise InputError(
                f"cells must be even, so that the dam lies on a cell face; got {cells}"
            )

    space = staticmethod(dam_break_space)

    def forward(self, z: Tensor) -> Solution:
        z = inputs(z, self, 3)[None]
        state, terms = self._advance(self._initial(z), z[:, :1], 1.0)
        return Solution(state.flatten(), terms.flatten(1))

    def depths(self, z: Tensor, times: Tensor) -> Tensor:
        """Return h at the cell centres, shape (B, T, cells), for z (B, 3) and rising times (T,)."""
        z = as_tensor(z, "z")
        now = 0.0
        frames = []
        state = self._initial(z)
        for time in as_tensor(times, "times").tolist():
            if time < now:
                raise InputError("times must rise from zero")
            state = self._advance(state, z[:, :1], time - now)[0] if time > now else state
            frames.append(state[0])
            now = time
        return torch.stack(frames, 1)

    def coefficients(self, z: Tensor) -> Tensor:
        one = torch.ones_like(z[:, 0])
        return torch.stack([one, one, z[:, 0]], 1)

    def qoi(self, v: Tensor) -> Tensor:
        # h is even about the wall, so the first cell is second-order accurate there.
        return v[..., :1]

    def _initial(self, z: Tensor) -> Tensor:
        if not (z[:, :2] > 0).all():
            raise SolveError("g and h_l must be positive")
        left = torch.stack([z[:, 1], z[:, 1] * z[:, 2]])
        right = torch.stack([torch.ones_like(z[:, 0]), torch.zeros_like(z[:, 0])])
        return torch.stack([left, right], -1).repeat_interleave(self.cells // 2, -1)

    def _advance(self, state: Tensor, g: Tensor, duration: float) -> tuple[Tensor, Tensor]:
        """Advance (2, B, cells) and return it with the last step's terms (3, 2, B, cells)."""
        width = 2 / self.cells
        while True:
            fastest = float(((state[1] / state[0]).abs() + (g * state[0]).sqrt()).max())
            if not fastest < torch.inf:
                raise SolveError("the bed fell dry, which this scheme does not handle")
            step = _COURANT * width / fastest
            is_last = duration <= step
            # Two equal steps at the end, since a tiny one would make the time difference noisy.
            step = duration if is_last else min(step, duration / 2)
            transport, pressure = (flux.diff() / width for flux in _fluxes(state, g, step / width))
            before = state
            state = state - step * (transport + g * pressure)
            if is_last:
                return state, torch.stack([(state - before) / step, transport, pressure])
            duration -= step


def _mirrored(state: Tensor) -> Tensor:
    return torch.stack([state[0], -state[1]])


def _physical_fluxes(state: Tensor) -> tuple[Tensor, Tensor]:
    """Return the transport flux, and the pressure flux without its factor g."""
    depth, discharge = state
    transport = torch.stack([discharge, discharge * discharge / depth])
    return transport, torch.stack([torch.zeros_like(depth), depth * depth / 2])


def _fluxes(state: Tensor, g: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    jumps = torch.cat([_mirrored(state[..., :1]), state, _mirrored(state[..., -1:])], -1).diff()
    back = jumps[..., :-1]
    ahead = jumps[..., 1:]
    bound = back.abs().minimum(ahead.abs()) * (back * ahead > 0)
    half_slope = ((back + ahead) / 4).clamp(-bound, bound)
    edges = torch.stack([state - half_slope, state + half_slope], 1)
    transport, pressure = _physical_fluxes(edges)
    edges = edges - ratio / 2 * (transport + g * pressure).diff(dim=1)
    left = torch.cat([_mirrored(edges[:, 0, :, :1]), edges[:, 1]], -1)
    right = torch.cat([edges[:, 0], _mirrored(edges[:, 1, :, -1:])], -1)
    sides = torch.stack([left, right], 1)
    velocity = sides[1] / sides[0]
    celerity = (g * sides[0]).sqrt()
    slowest = (velocity - celerity).amin(0).clamp_max(0)
    fastest = (velocity + celerity).amax(0).clamp_min(0)
    shares = torch.stack([fastest, -slowest]) / (fastest - slowest)
    transport, pressure = ((flux * shares).sum(1) for flux in _physical_fluxes(sides))
    return transport + slowest * shares[0] * (right - left), pressure
