"""A steady Burgers equation with reaction and forcing, by central differences."""

import math

import torch
from torch import Tensor

from nippas_torch._base.errors import SolveError
from nippas_torch._base.tensors import as_count
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._spaces.product import Box
from nippas_torch.models._checks import inputs
from nippas_torch.models._classical.tridiagonal import solve_tridiagonal


class SteadyBurgers(BlackBox):
    """(v^2/2)_x - nu v_xx + k v = a sin(2 pi x), v(0) = b, v(1) = 0; z = (nu, k, a, b).

    The values include both ends, whose rows hold the boundary conditions. The output is v(1/2).

    cells: of the grid on (0, 1).

    >>> SteadyBurgers(cells=20)([0.2, 1, 1, 1]).values.shape
    torch.Size([21])
    """

    _label = "v_middle"

    def __init__(self, cells: int = 100) -> None:
        super().__init__()
        self.cells = as_count(cells, "cells", 2)

    @staticmethod
    def space() -> Box:
        """Return the benchmark's inputs."""
        return Box({"nu": (0.1, 0.5), "k": (0, 2), "a": (0, 2), "b": (0.5, 1.5)})

    def forward(self, z: Tensor) -> Solution:
        z = inputs(z, self, 4)
        factors = self.coefficients(z[None])[0]
        source = self.source(z[None])[0]
        v = z[3] * torch.linspace(1, 0, self.cells + 1, dtype=z.dtype, device=z.device)
        diffusion = z[0] * self.cells**2
        for _ in range(50):
            residual = (factors @ self.operators(v) - source)[1:-1]
            speed = v * self.cells / 2
            step = solve_tridiagonal(
                -diffusion - speed[:-2], 2 * diffusion + z[1], speed[2:] - diffusion, residual
            )
            v = v - torch.nn.functional.pad(step, (1, 1))
            if step.abs().max() <= 1e-10 * v.abs().max():
                return Solution(v, self.operators(v))
        raise SolveError(f"Newton's method did not converge at z = {z.tolist()}")

    def operators(self, v: Tensor) -> Tensor:
        flux = v * v / 2
        inner = [
            (flux[..., 2:] - flux[..., :-2]) * self.cells / 2,
            v.diff(n=2) * self.cells**2,
            v[..., 1:-1],
        ]
        terms = torch.nn.functional.pad(torch.stack(inner, -2), (1, 1))
        # Boundary rows are scaled like the stencil, as an eliminated boundary value would be.
        ends = (v - terms[..., 2, :]) * self.cells**2
        return torch.cat([terms, ends[..., None, :]], -2)

    def coefficients(self, z: Tensor) -> Tensor:
        one = torch.ones_like(z[:, 0])
        return torch.stack([one, -z[:, 0], z[:, 1], one], 1)

    def source(self, z: Tensor) -> Tensor:
        x = torch.arange(1, self.cells, dtype=z.dtype, device=z.device) / self.cells
        forcing = z[:, 2:3] * torch.sin(2 * math.pi * x)
        return torch.cat([z[:, 3:] * self.cells**2, forcing, torch.zeros_like(z[:, :1])], 1)

    def qoi(self, v: Tensor) -> Tensor:
        return (v[..., self.cells // 2, None] + v[..., (self.cells + 1) // 2, None]) / 2
