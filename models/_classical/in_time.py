"""Two benchmarks in time, both by backward Euler steps."""

import math

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import splu
from torch import Tensor

from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.tensors import CPU, as_count
from nippas_torch._solver.blackbox import Solution
from nippas_torch._solver.equations import TimeDependent
from nippas_torch._spaces.product import Box
from nippas_torch.models._checks import inputs
from nippas_torch.models._classical.stencils import diffusion_matrix


class BlockHeat(TimeDependent):
    """v_t - div(a grad v) + w v_x = sin^2(2 pi f t) * a bump, on the unit square with zero edges.

    z = (a1, a2, a3, a4, w, f), where a is constant on each quarter. The output is v(0.75, 0.625) at
    the start and after each of 50 steps of 0.01.

    cells: the grid's cells along a side, a multiple of 8.

    >>> BlockHeat(16)([1, 1, 1, 1, 0, 2]).values.shape
    torch.Size([51, 225])
    """

    linear = True

    def __init__(self, cells: int = 48) -> None:
        super().__init__()
        if as_count(cells, "cells", 8) % 8:
            raise InputError(
                f"cells must be a multiple of 8, so that the sensor is a node; got {cells}"
            )
        self.cells = cells
        self.times = np.arange(51) / 100
        quarters = np.eye(4).reshape(4, 2, 2).repeat(cells // 2, 1).repeat(cells // 2, 2)
        central = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(cells - 1, cells - 1))
        flow = sparse.kron(central * cells / 2, sparse.eye_array(cells - 1))
        self._matrices = [*map(diffusion_matrix, quarters), flow.tocsr()]
        x = np.arange(1, cells) / cells
        self._bump = np.exp(-((x[:, None] - 0.3) ** 2 + (x - 0.4) ** 2) / 0.02).ravel()

    @staticmethod
    def space() -> Box:
        """Return the benchmark's inputs."""
        return Box({f"a{number}": (0.1, 1) for number in range(1, 5)} | {"w": (-2, 2), "f": (1, 3)})

    def forward(self, z: Tensor) -> Solution:
        z = inputs(z, self, 6)
        system = sum(g * matrix for g, matrix in zip(z[:5].tolist(), self._matrices, strict=True))
        step = splu((sparse.eye_array(len(self._bump)) + system / 100).tocsc())
        fields = [0 * self._bump]
        for source in self.source(z[None].cpu())[0, 1:].numpy():
            fields.append(step.solve(fields[-1] + source / 100))
        v = np.array(fields)
        terms = np.stack([v @ matrix.T for matrix in self._matrices], 1)
        return Solution(z.new_tensor(v), z.new_tensor(terms))

    def coefficients(self, z: Tensor) -> Tensor:
        return z[:, :5]

    def source(self, z: Tensor) -> Tensor:
        pulse = torch.sin(2 * math.pi * z[:, 5:] * z.new_tensor(self.times)).square()
        return pulse[..., None] * z.new_tensor(self._bump)

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., (self.cells * 3 // 4 - 1) * (self.cells - 1) + self.cells * 5 // 8 - 1]


class UnsteadyBurgers(TimeDependent):
    """v_t + (v^2/2)_x - nu v_xx + k v = 0 with zero ends, from a sin(pi x) + b sin(2 pi x) / 2.

    z = (nu, a, b, k). The output is the field at t = 1, after 100 steps.

    cells: of the grid on (0, 1), with central differences.

    >>> UnsteadyBurgers(50)([0.05, 1, 0, 0]).values.shape
    torch.Size([101, 49])
    """

    def __init__(self, cells: int = 200) -> None:
        super().__init__()
        self.cells = as_count(cells, "cells", 4)
        self.times = torch.arange(101, dtype=torch.float64, device=CPU) / 100

    @staticmethod
    def space() -> Box:
        """Return the benchmark's inputs."""
        return Box({"nu": (0.005, 0.05), "a": (0.5, 1.5), "b": (0, 1), "k": (0, 1)})

    def forward(self, z: Tensor) -> Solution:
        z = inputs(z, self, 4)
        fields = [self.initial(z[None])[0].cpu().numpy()]
        (viscosity, _, _, decay) = z.tolist()
        diffusion = np.full(self.cells + 1, viscosity * self.cells**2)
        for _ in self.times[1:]:
            v = fields[-1]
            for _ in range(30):
                padded = np.pad(v, 1)
                speed = padded * self.cells / 2
                residual = 100 * (v - fields[-1]) + decay * v - diffusion[2:] * np.diff(padded, 2)
                residual += (padded * speed)[2:] / 2 - (padded * speed)[:-2] / 2
                bands = np.stack(
                    [speed - diffusion, 100 + decay + 2 * diffusion, -speed - diffusion]
                )
                step = solve_banded((1, 1), bands[:, 1:-1], residual, check_finite=False)
                v = v - step
                # Newton's method squares this, so the field is then exact to round-off.
                if abs(step).max() <= 1e-8 * abs(v).max():
                    break
            else:
                raise SolveError(f"Newton's method did not converge at z = {z.tolist()}")
            fields.append(v)
        return Solution(z.new_tensor(np.array(fields)))

    def operators(self, v: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(v, (1, 1))
        flux = (padded[..., 2:].square() - padded[..., :-2].square()) * self.cells / 4
        return torch.stack([flux, padded.diff(n=2) * self.cells**2, v], -2)

    def coefficients(self, z: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(z[:, 0]), -z[:, 0], z[:, 3]], 1)

    def initial(self, z: Tensor) -> Tensor:
        x = math.pi * torch.arange(1, self.cells, dtype=z.dtype, device=z.device) / self.cells
        return z[:, 1:2] * x.sin() + z[:, 2:3] * (2 * x).sin() / 2
