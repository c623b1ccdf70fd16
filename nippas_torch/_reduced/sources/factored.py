"""Fits the projected matrices of a slender structure whose shape changes.

A field that bends one shape stretches another, at far more energy. So small errors in the entries
of an interpolated stiffness swamp the lowest modes. The inverse has no such cancellation, and its
Cholesky factor L keeps each mode on its own scale. Here L is fitted to the sampled matrices, and so
are the matrices in the coordinates of L's columns, in which the stiffness is the identity.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, in_chunks
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.expansion import Expansion, Response
from nippas_torch._polynomials.laws import Law
from nippas_torch._polynomials.regression import regression
from nippas_torch._reduced.operators import LinearOperators
from nippas_torch._reduced.sources.assemblies import InterpolatedSystem
from nippas_torch._reduced.systems.pencil import FactoredPencil, Pencil, congruent
from nippas_torch._responses.weights import Joined

#: Each sample is factorised after each solve, which takes the cube of this in products.
MOST_FACTORED_VECTORS = 128
# The polynomials are chosen for the six lowest modes.
_LEADING_MODES = 6


@dataclass(frozen=True)
class Roles:
    """The numbers of the stiffness and the mass, and the `shift` that a free body needs."""

    stiffness: int
    mass: int | None = None
    shift: float = 0.0


@dataclass(frozen=True, kw_only=True)
class FactoredOperators(LinearOperators):
    """A factor holds for one number of vectors. Fewer are factored anew from the `plain` form."""

    plain: LinearOperators
    factoring: "Factoring"
    remark: str = " with a fitted Cholesky factor"

    def leading(self, size: int, *, has_sketch: bool) -> LinearOperators:
        if size == self.size:
            return super().leading(size, has_sketch=has_sketch)
        factored = self.factoring.operators(self.plain, size, has_sketch=has_sketch)
        return factored or self.plain.leading(size, has_sketch=has_sketch)


class Factoring:
    """The factored forms of a `system` that was sampled at x (S, k), on any number of vectors."""

    def __init__(self, system: InterpolatedSystem, roles: Roles, x: Tensor, law: Law) -> None:
        self._system = system
        self._roles = roles
        self._x = x
        self._law = law
        self._turned = [
            number != roles.mass and not one.fit.is_exact
            for number, one in enumerate(system.matrices)
        ]
        #: The polynomials that the first form has chosen, for the factor and each matrix.
        self._bases: dict[Hashable, Basis] = {}

    def operators(
        self, plain: LinearOperators, size: int, *, has_sketch: bool = True
    ) -> FactoredOperators | None:
        """Return the form on the first vectors, unless a sample is not definite."""
        leading = plain.leading(size, has_sketch=has_sketch)
        pencil = self._pencil(leading.pencil)
        if pencil is None:
            return None
        return FactoredOperators(pencil=pencil, loads=leading.loads, plain=plain, factoring=self)

    def _pencil(self, pencil: Pencil) -> FactoredPencil | None:
        parts = pencil.parts.split(pencil.counts)
        size = pencil.size
        found = self._factors(parts, size)
        if found is None:
            return None
        modes, masses, factors = found
        diagonal = factors.diagonal(0, 1, 2)
        values = (factors / diagonal[:, None]).tril(-1) + diagonal.log().diag_embed()
        # In the mass's norm, an entry counts in proportion to its column's own size.
        telling = values[..., :_LEADING_MODES] * masses[:, None] / masses[:_LEADING_MODES]
        first, coefficients = self._fitted("factor", values, telling)
        weights = [first]
        fitted = []
        for number, (matrix, own) in enumerate(zip(self._system.matrices, parts, strict=True)):
            weight: Response = matrix.fit.weights
            if self._turned[number]:
                values = _turned_samples(matrix.fit.samples, congruent(own, modes), factors)
                key = number, values.shape[1] > size
                weight, own = self._fitted(key, values, _leading_entries(values))
            if len(own):
                weights.append(weight)
            fitted.append(own)
        weights += [one.weights for one in self._system.fits[len(parts) :] if len(one.modes)]
        return FactoredPencil(
            weights=reduce(Joined, weights),
            parts=torch.cat(fitted),
            counts=[*map(len, fitted)],
            passive=pencil.passive,
            factors=coefficients,
            frame=torch.linalg.inv(modes),
            turned=self._turned,
        )

    def _factors(
        self, parts: tuple[Tensor, ...], size: int
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return a typical system's modes (K, K), the roots of their masses, and each L in them."""

        def sampled(number: int) -> Tensor:
            own = parts[number][:, :size]
            return torch.tensordot(self._system.matrices[number].fit.samples, (own + own.mT) / 2, 1)

        stiffness = sampled(self._roles.stiffness)
        shift = self._roles.shift
        mass = (
            identity(size, stiffness)[None]
            if self._roles.mass is None
            else sampled(self._roles.mass)
        )
        # A shift costs the lowest modes accuracy, so only a body that is free to move gets one.
        if shift and torch.linalg.cholesky_ex(stiffness.add(mass, alpha=-shift)).info.any():
            stiffness.add_(mass, alpha=shift)
        lower, failed = torch.linalg.cholesky_ex(stiffness[0])
        if failed:
            return None
        inverse = torch.linalg.solve_triangular(lower, identity(size, lower), upper=False)
        masses, modes = torch.linalg.eigh(inverse @ mass[0] @ inverse.T)
        order = masses.abs().argsort(descending=True)
        masses = masses[order].abs()
        modes = inverse.T @ modes[:, order]
        # The inverse's lower factor is the inverse of the factor that starts from the last row.
        lower, failed = torch.linalg.cholesky_ex((modes.T @ stiffness @ modes).flip(1, 2))
        if failed.any() or not masses[0] > 0:
            return None
        factors = torch.linalg.solve_triangular(
            lower.flip(1, 2).mT, identity(size, lower), upper=False
        )
        return modes, masses.clamp_min(1e-12 * masses[0]).sqrt(), factors

    def _fitted(self, key: Hashable, values: Tensor, telling: Tensor) -> tuple[Response, Tensor]:
        """Return the polynomials that suit `telling` entries, and the coefficients of all."""
        if key not in self._bases:
            self._bases[key] = regression(self._x, telling.flatten(1), self._law)[0].basis
        basis = self._bases[key]
        frame, triangle = torch.linalg.qr(basis(self._x))
        solving = torch.linalg.solve_triangular(triangle, frame.T, upper=True)
        return Expansion(basis, identity(len(basis), values)), torch.tensordot(solving, values, 1)


def _leading_entries(matrices: Tensor) -> Tensor:
    """Return the lowest modes' part of matrices (S, K + r, K), each mode on its own scale."""
    square, sketch = matrices[..., :_LEADING_MODES].tensor_split([matrices.shape[2]], 1)
    sizes = square.diagonal(0, 1, 2).square().mean(0) ** 0.25
    square = square[:, :_LEADING_MODES] / (sizes[:, None] * sizes).clamp_min(1e-300)
    return torch.cat([square, sketch / sketch.square().sum(1).mean(0).sqrt().clamp_min(1e-300)], 1)


def _turned_samples(weights: Tensor, parts: Tensor, factors: Tensor) -> Tensor:
    def turned(weights: Tensor, factors: Tensor) -> Tensor:
        return congruent(torch.tensordot(weights, parts, 1), factors)

    return in_chunks(turned, 4 * parts[0].numel(), weights, factors)
