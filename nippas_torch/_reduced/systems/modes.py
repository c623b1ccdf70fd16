"""A projected eigenproblem K x = lambda M x, by Rayleigh and Ritz.

The lowest eigenvalues are 1 / mu - s for the largest mu of M x = mu (K + s M) x. That form needs
only K + s M to be definite, so the mass may be singular.
"""

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch, identity
from nippas_torch._reduced.systems.base import PencilSystem


class Ritz(PencilSystem, kind="ritz"):
    """The solution is the `count` lowest eigenvalues (B, count, 1). s is the `shift`."""

    count: int
    shift: float
    #: The first `rigid` eigenvalues, and any nearer to zero than `zero`, are a rigid body's.
    rigid: int
    zero: float

    @property
    def has_plain_form(self) -> bool:
        return False

    @property
    def width(self) -> int:
        return 8 * self.pencil.size**2

    @property
    def own_work(self) -> int:
        return self.pencil.size**2 * (3 * self.pencil.size + 600)

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        size = self.pencil.size
        matrices = self.pencil.matrices(weights)[0]
        stiffness, mass = (one[:, :size].nan_to_num(0.0, 0.0, 0.0) for one in matrices)
        lower, shift, failed = self._factorised(stiffness, mass)
        half = torch.linalg.solve_triangular(lower, mass, upper=False)
        standard = torch.linalg.solve_triangular(lower, half.mT, upper=False)
        if matrices[0].shape[1] == size:
            mu = torch.linalg.eigvalsh(standard)[:, -self.count :, None].flip(1)
            values = self._eigenvalues(mu, shift, failed)
            return values, values[:, :0]
        mu, modes = torch.linalg.eigh(standard)
        mu = mu[:, -self.count :, None].flip(1)
        values = self._eigenvalues(mu, shift, failed)
        modes = modes[..., -self.count :].flip(2)
        modes = torch.linalg.solve_triangular(lower.mT, modes, upper=True)
        residual = matrices[0][:, size:] @ modes - matrices[1][:, size:] @ modes * values.mT
        residual = residual / modes.norm(dim=1, keepdim=True)
        # An eigenvalue's error goes with the square of its mode's.
        return values, residual * residual.norm(dim=1, keepdim=True) * (mu.mT * mu[:, -1:]) ** -0.5

    def _factorised(self, stiffness: Tensor, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Cholesky's factor of K + s M, the shifts s (B, 1, 1), and where none served."""
        shift = torch.full_like(stiffness[:, :1, :1], self.shift)
        # At other inputs the lowest eigenvalue may have sunk below minus the shift.
        for _ in range(4):
            info = torch.linalg.cholesky_ex((stiffness + shift * mass).detach()).info
            failed = info[:, None, None] > 0
            if can_branch(failed) and not failed.any():
                break
            shift = torch.where(failed, 16 * shift, shift)
        unit = identity(self.pencil.size, stiffness)
        lower = torch.linalg.cholesky_ex(torch.where(failed, unit, stiffness + shift * mass)).L
        return lower, shift, failed

    def _eigenvalues(self, mu: Tensor, shift: Tensor, failed: Tensor) -> Tensor:
        values = torch.where(failed | (mu <= 0), torch.nan, 1 / mu - shift)
        is_rigid = torch.arange(self.count, device=mu.device)[:, None] < self.rigid
        return torch.where(is_rigid | (values.abs() < self.zero), 0.0, values)
