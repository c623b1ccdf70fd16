"""A projected frequency sweep: (K + i w C - w^2 M) u = f at each angular frequency w."""

import torch
from torch import Tensor

from nippas_torch._reduced.systems.base import PencilSystem


class Sweep(PencilSystem, kind="sweep"):
    """The solution has its real parts first, shape (B, F, 2 K).

    The pencil holds M, C and K, and then their imaginary parts. A load is the weighted `signals`
    (Q, 2, F or 1, L), real and imaginary, times the `patterns` (L, K + r).
    """

    frequencies: Tensor
    signals: Tensor
    patterns: Tensor

    @property
    def width(self) -> int:
        return 2 * len(self.frequencies) * self.pencil.size**2

    @property
    def own_work(self) -> int:
        size = self.pencil.size
        return len(self.frequencies) * (size**2 * (size + 170) + 20_000)

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        size = self.pencil.size
        omega = self.frequencies
        matrices, of_loads = self.pencil.matrices(weights)
        parts = torch.complex(torch.stack(matrices[:3], 1), torch.stack(matrices[3:], 1))
        powers = torch.stack([-(omega**2) + 0j, 1j * omega, 1 + 0j * omega], 1)
        real, imaginary = (torch.tensordot(of_loads, self.signals, 1) @ self.patterns).unbind(1)
        loads = torch.complex(real, imaginary).expand(-1, len(omega), -1)
        square = (powers @ parts[:, :, :size].flatten(2)).unflatten(2, (size, size))
        u = torch.linalg.solve_ex(square, loads[..., :size, None]).result[..., 0]
        forces = (u[:, None] @ parts[:, :, size:].mT * powers.T[..., None]).sum(1)
        return torch.cat([u.real, u.imag], 2), torch.view_as_real(forces - loads[..., size:])
