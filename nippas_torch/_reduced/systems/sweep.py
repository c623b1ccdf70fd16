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
        real, imaginary = torch.stack(matrices[:3], 1), torch.stack(matrices[3:], 1)
        # The real and the imaginary part of [-w^2, i w, 1], as real algebra exports to ONNX.
        even = torch.stack([-(omega**2), 0 * omega, 1 + 0 * omega], 1)
        odd = torch.stack([0 * omega, omega, 0 * omega], 1)
        powers = torch.cat([even, -odd], 1), torch.cat([odd, even], 1)
        parts = torch.cat([real, imaginary], 1)
        loads = torch.tensordot(of_loads, self.signals, 1) @ self.patterns
        loads = loads.expand(-1, -1, len(omega), -1)
        squares = [
            (one @ parts[:, :, :size].flatten(2)).unflatten(2, (size, size)) for one in powers
        ]
        u, v = _solved(squares[0], squares[1], loads[:, 0, :, :size], loads[:, 1, :, :size])
        of_u, of_v = (one[:, None] @ parts[:, :, size:].mT for one in (u, v))
        first, second = (one.T[..., None] for one in powers)
        forces = (of_u * first - of_v * second).sum(1), (of_u * second + of_v * first).sum(1)
        return torch.cat([u, v], 2), torch.stack(forces, 3) - loads[..., size:].permute(0, 2, 3, 1)


def _solved(a: Tensor, b: Tensor, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """Return u and v (..., K) with (a + i b) (u + i v) = f + i g."""
    if torch.compiler.is_compiling():
        whole = torch.cat([torch.cat([a, -b], -1), torch.cat([b, a], -1)], -2)
        both = torch.linalg.solve_ex(whole, torch.cat([f, g], -1)[..., None]).result[..., 0]
        return both[..., : a.shape[-1]], both[..., a.shape[-1] :]
    found = torch.linalg.solve_ex(torch.complex(a, b), torch.complex(f, g)[..., None]).result
    return found[..., 0].real, found[..., 0].imag
