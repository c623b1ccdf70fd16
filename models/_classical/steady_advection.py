"""Steady advection-diffusion by central differences."""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.errors import SolveError
from nippas_torch._base.tensors import as_count
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._spaces.product import Box
from nippas_torch.models._checks import choice, inputs
from nippas_torch.models._classical.tridiagonal import solve_tridiagonal

_REYNOLDS: dict[int, Callable[[Tensor], Tensor]] = {
    1: lambda z: 99 * z + 1,
    2: lambda z: 10 ** (2 * z),
    3: lambda z: 10 ** (2 - 2 * z),
}


class SteadyAdvectionDiffusion(BlackBox):
    """Re(z) v_x - v_xx = 0 on (0, 1), with v(0) = 0 and v(1) = 1.

    reynolds: 1 for Re = 99 z + 1, 2 for 10^(2z), 3 for 10^(2 - 2z).
    points: the number of interior grid points.
    output: "field", or "midpoint" for v(1/2).

    >>> SteadyAdvectionDiffusion(points=99)([0.5]).values.shape
    torch.Size([99])
    """

    linear = True

    def __init__(self, reynolds: int = 1, points: int = 999, output: str = "field") -> None:
        super().__init__()
        self.reynolds = choice(reynolds, "Reynolds function", _REYNOLDS)
        self.points = as_count(points, "points", 2)
        self.output = choice(output, "output", ("field", "midpoint"))
        self._label = None if output == "field" else "v_middle"
        self._step = 1 / (points + 1)

    @staticmethod
    def space() -> Box:
        """Return the benchmark's inputs."""
        return Box({"z": (0, 1)})

    def forward(self, z: Tensor) -> Solution:
        z = inputs(z, self, 1)[None]
        if abs(float(self.coefficients(z)[0, 0])) * self._step > 2:
            raise SolveError("the cell Reynolds number is above 2; use more points")
        source = self.source(z)
        v = self.apply_inverse(z, source)
        # The condition number is about points^2; one refinement recovers those digits.
        v = v + self.apply_inverse(
            z, source - (self.coefficients(z)[..., None] * self.operators(v)).sum(1)
        )
        return Solution(v[0], self.operators(v[0]))

    def coefficients(self, z: Tensor) -> Tensor:
        reynolds = _REYNOLDS[self.reynolds](z[:, 0])
        return torch.stack([reynolds, -torch.ones_like(reynolds)], 1)

    def source(self, z: Tensor) -> Tensor:
        last = 1 / self._step**2 - self.coefficients(z)[:, :1] / (2 * self._step)
        return torch.nn.functional.pad(last, (self.points - 1, 0))

    def operators(self, v: Tensor) -> Tensor:
        slopes = torch.nn.functional.pad(v, (1, 1)).diff() / self._step
        return torch.stack(
            [(slopes[..., 1:] + slopes[..., :-1]) / 2, slopes.diff() / self._step], -2
        )

    def apply_inverse(self, z: Tensor, right: Tensor) -> Tensor:
        advection = self.coefficients(z)[:, :1] / (2 * self._step)
        diffusion = 1 / self._step**2
        diagonal = torch.full_like(advection, 2 * diffusion)
        return solve_tridiagonal(-diffusion - advection, diagonal, advection - diffusion, right)

    def qoi(self, v: Tensor) -> Tensor:
        if self.output == "field":
            return v
        return (v[..., (self.points - 1) // 2, None] + v[..., self.points // 2, None]) / 2
