"""Projected matrices as functions of the inputs, and the reduced models that they make."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch, fold, identity, in_chunks
from nippas_torch._polynomials.expansion import Response


class Pencil(Response, kind="pencil"):
    """Several matrices, each a weighted sum of `counts[i]` of the fixed `parts` (P, K + r, K).

    The r further rows sketch the residual. `weights` also gives those of the loads and starts.
    Matrices that are `passive` have a symmetric part without negative eigenvalues.
    """

    weights: Response
    parts: Tensor
    counts: list[int]
    passive: list[bool]

    @property
    def size(self) -> int:
        return self.parts.shape[2]

    @property
    def own_work(self) -> int:
        return self.parts.numel() + sum(self.passive) * self.size**3

    def matrices(self, weights: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the matrices (B, K + r, K), and the rest of the weights (B, ...)."""
        *own, rest = weights.split([*self.counts, weights.shape[1] - sum(self.counts)], 1)
        found = []
        for factors, parts, is_passive in zip(
            own, self.parts.split(self.counts), self.passive, strict=True
        ):
            matrix = (factors @ parts.flatten(1)).unflatten(1, parts.shape[1:])
            found.append(_kept_passive(matrix) if is_passive else matrix)
        return found, rest


class FactoredPencil(Pencil, kind="factored pencil"):
    """A pencil whose `turned` matrices are T^T A T, for A from the parts and T = L^-1 `frame`.

    The first weights combine the `factors` (M, K, K). That gives the logarithms of L's diagonal,
    and below it the entries of each column over its diagonal one.
    """

    factors: Tensor
    frame: Tensor
    turned: list[bool]

    @property
    def own_work(self) -> int:
        return super().own_work + self.factors.numel() + (1 + 2 * sum(self.turned)) * self.size**3

    def matrices(self, weights: Tensor) -> tuple[list[Tensor], Tensor]:
        own, weights = weights.tensor_split([len(self.factors)], 1)
        factor = (own @ self.factors.flatten(1)).unflatten(1, self.factors.shape[1:])
        turn = torch.linalg.solve_triangular(factor, self.frame, upper=False, unitriangular=True)
        turn = turn * factor.diagonal(0, 1, 2).neg().clamp(-40, 40).exp()[..., None]
        found, rest = super().matrices(weights)
        pairs = zip(found, self.turned, strict=True)
        return [congruent(one, turn) if is_turned else one for one, is_turned in pairs], rest


def congruent(matrices: Tensor, turn: Tensor) -> Tensor:
    """Return T^T A T for matrices (..., K + r, K). The r further rows get only the right factor."""
    square, sketch = (matrices @ turn).tensor_split([turn.shape[-1]], -2)
    return torch.cat([turn.mT @ square, sketch], -2)


def _kept_passive(matrices: Tensor) -> Tensor:
    """Mirror the negative eigenvalues that interpolation has caused. They would grow in time."""
    size = matrices.shape[2]
    square = matrices[:, :size].detach().nan_to_num(0.0, 0.0, 0.0)
    square = (square + square.mT) / 2

    def mirroring(square: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(square)
        return vectors * (-2 * values).clamp_min(0)[:, None] @ vectors.mT

    if can_branch(square):
        rows = torch.linalg.cholesky_ex(square).info.nonzero().flatten()
        if not len(rows):
            return matrices
        change = torch.zeros_like(square).index_copy(0, rows, mirroring(square[rows]))
    else:
        change = mirroring(square)
    return matrices + torch.nn.functional.pad(change, (0, 0, 0, matrices.shape[1] - size))


class ProjectedSystem(Response):
    """A reduced model, whose solution (B, T, K) a `Reading` turns into outputs."""

    pencil: Pencil

    @property
    def width(self) -> int:
        """The values that one point holds in memory."""
        raise NotImplementedError

    def solve(self, matrices: list[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the solution (B, T, K), and the residual (B, ...) in the further rows."""
        raise NotImplementedError

    def solutions(self, x: Tensor, z: Tensor) -> Tensor:
        def solve(weights: Tensor) -> Tensor:
            return self.solve(*self.pencil.matrices(weights))[0]

        return in_chunks(solve, self.width, self.pencil.weights(x, z))

    def with_residuals(
        self, x: Tensor, z: Tensor, longest: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the solutions, and their residuals (B, r), which are folded to the `longest`."""
        found = []

        def solve(weights: Tensor) -> Tensor:
            solution, residual = self.solve(*self.pencil.matrices(weights))
            found.append(fold(residual.flatten(1), longest) if longest else residual.flatten(1))
            return solution

        return in_chunks(solve, self.width, self.pencil.weights(x, z)), torch.cat(found)


class Balance(ProjectedSystem, kind="balance"):
    """A v = b, where b is the weighted `sides` (Q, K + r). The solution has shape (B, 1, K)."""

    sides: Tensor

    @property
    def width(self) -> int:
        return 8 * self.pencil.parts[0].numel()

    @property
    def own_work(self) -> int:
        return self.pencil.size**3

    def solve(self, matrices: list[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        size, (matrix,), side = self.pencil.size, matrices, weights @ self.sides
        v = torch.linalg.solve_ex(matrix[:, :size], side[:, :size, None]).result
        return v.mT, (matrix[:, size:] @ v)[..., 0] - side[:, size:]


class Imbalance(Response, kind="imbalance"):
    """The sketch of the residual that a system leaves."""

    system: ProjectedSystem

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.system.with_residuals(x, z)[1]


class Sweep(ProjectedSystem, kind="sweep"):
    """(K + i w C - w^2 M) u = f. The solution has its real parts first, shape (B, F, 2 K).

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

    def solve(self, matrices: list[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        size, omega = self.pencil.size, self.frequencies
        parts = torch.complex(torch.stack(matrices[:3], 1), torch.stack(matrices[3:], 1))
        powers = torch.stack([-(omega**2) + 0j, 1j * omega, 1 + 0j * omega], 1)
        loads = torch.complex(
            *(torch.tensordot(weights, self.signals, 1) @ self.patterns).unbind(1)
        )
        loads = loads.expand(-1, len(omega), -1)
        square = (powers @ parts[:, :, :size].flatten(2)).unflatten(2, (size, size))
        u = torch.linalg.solve_ex(square, loads[..., :size, None]).result[..., 0]
        residual = (u[:, None] @ parts[:, :, size:].mT * powers.T[..., None]).sum(1)
        residual = torch.view_as_real(residual - loads[..., size:])
        return torch.cat([u.real, u.imag], 2), residual


class Ritz(ProjectedSystem, kind="ritz"):
    """The `count` lowest eigenvalues (B, count, 1) of the pencil K, M.

    They are 1 / mu - s for the largest mu of M x = mu (K + s M) x, where s is the `shift`.
    """

    count: int
    shift: float
    #: So many of the lowest eigenvalues, and any nearer to zero than `zero`, are a rigid body's.
    rigid: int
    zero: float

    @property
    def width(self) -> int:
        return 8 * self.pencil.size**2

    @property
    def own_work(self) -> int:
        return self.pencil.size**2 * (3 * self.pencil.size + 600)

    def solve(self, matrices: list[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        size = self.pencil.size
        stiffness, mass = (one[:, :size].nan_to_num(0.0, 0.0, 0.0) for one in matrices)
        shift, unit = torch.full_like(stiffness[:, :1, :1], self.shift), identity(size, stiffness)
        # At other inputs the lowest eigenvalue may have sunk below minus the shift.
        for _ in range(4):
            failed = torch.linalg.cholesky_ex((stiffness + shift * mass).detach()).info > 0
            if can_branch(failed) and not failed.any():
                break
            shift = torch.where(failed[:, None, None], 16 * shift, shift)
        failed = failed[:, None, None]
        lower = torch.linalg.cholesky_ex(torch.where(failed, unit, stiffness + shift * mass)).L
        half = torch.linalg.solve_triangular(lower, mass, upper=False)
        turned = torch.linalg.solve_triangular(lower, half.mT, upper=False)
        has_sketch = matrices[0].shape[1] > size
        mu, modes = (
            torch.linalg.eigh(turned) if has_sketch else (torch.linalg.eigvalsh(turned), None)
        )
        mu = mu[:, -self.count :, None].flip(1)
        values = torch.where(failed | (mu <= 0), torch.nan, 1 / mu - shift)
        is_rigid = torch.arange(self.count, device=mu.device)[:, None] < self.rigid
        values = torch.where(is_rigid | (values.abs() < self.zero), 0.0, values)
        if modes is None:
            return values, values[:, :0]
        modes = modes[..., -self.count :].flip(2)
        modes = torch.linalg.solve_triangular(lower.mT, modes, upper=True)
        residual = matrices[0][:, size:] @ modes - matrices[1][:, size:] @ modes * values.mT
        residual = residual / modes.norm(dim=1, keepdim=True)
        # An eigenvalue's error goes with the square of its mode's.
        return values, residual * residual.norm(dim=1, keepdim=True) * (mu.mT * mu[:, -1:]) ** -0.5


class Reading(Response, kind="reading"):
    """Output j is the sum over m of solution[rows[m, j]] dotted with table[m, j].

    Without a `table`, it returns the solution's `rows` (R,) side by side.
    """

    system: ProjectedSystem
    rows: Tensor
    table: Tensor | None

    @property
    def own_work(self) -> int:
        return 0 if self.table is None else 10 * self.table.numel()

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        def read(x: Tensor, z: Tensor) -> Tensor:
            return read_rows(self.system.solutions(x, z), self.rows, self.table)

        return in_chunks(read, self.system.width, x, z)


def read_rows(solution: Tensor, rows: Tensor, table: Tensor | None) -> Tensor:
    """Return the outputs (B, q) of solutions (B, T, K), as `Reading` describes them."""
    if table is None:
        return solution[:, rows].flatten(1)
    if rows.shape[1] == 1:
        return solution[:, rows[:, 0]].flatten(1) @ table.mT.flatten(0, 1)
    return in_chunks(lambda part: (part[:, rows] * table).sum((1, 3)), table.numel(), solution)
