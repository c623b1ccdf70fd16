"""Rotates the contrasts between categories, so that few components carry the variation.

If each material only scales one response, one component is all there is to learn. In terms of
fixed contrasts, that response would have to be learned once for each of them.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, identity, on_host, sums_by_row
from nippas_torch._fits.polynomial.prior import factorise
from nippas_torch._polynomials.bases import Basis, MixedBasis
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.indices import Lattice
from nippas_torch._polynomials.laws import Law

_ITERATIONS = 8
_STRIDES = (1.0, 3.0, 0.3)
# Rotations among the lighter components change little, and there are many of them.
_LEADING = 3
# The prior on the first component: this is the cost of one that has nothing of the constant.
_PULL = 8.0
# A rotated polynomial is the sum of one for each combination of categories, which all take time.
_MOST_COMBINATIONS = 16


def axes_to_rotate(lattice: Lattice) -> tuple[int, ...]:
    """Return as many axes of categories as are affordable, the largest first."""
    found: list[int] = []
    for axis in sorted(lattice.unordered, key=lambda axis: -lattice.counts[axis]):
        combinations = math.prod(lattice.counts[one] for one in (*found, axis))
        if lattice.counts[axis] > 1 and combinations <= _MOST_COMBINATIONS:
            found.append(axis)
    # Components are responses to the other inputs, so there must be one.
    return tuple(found[: lattice.dimension - 1])


@dataclass(frozen=True)
class Components:
    """An orthogonal matrix on the host for some axes. Its columns are components, by contrast."""

    law: Law
    lattice: Lattice
    rotations: dict[int, Tensor]

    @classmethod
    def first(cls, law: Law, lattice: Lattice) -> "Components":
        like = torch.zeros((), dtype=torch.float64, device=CPU)
        return cls(
            law, lattice, {axis: identity(lattice.counts[axis], like) for axis in lattice.rotated}
        )

    @property
    def state(self) -> list[list[list[float]]]:
        return [rotation.tolist() for rotation in self.rotations.values()]

    def restored(self, state: list[list[list[float]]]) -> "Components":
        pairs = zip(self.rotations.items(), state, strict=True)
        return replace(self, rotations={axis: old.new_tensor(new) for (axis, old), new in pairs})

    def _with(self, axis: int, rotation: Tensor) -> "Components":
        return replace(self, rotations=self.rotations | {axis: rotation})

    def basis(self, indices: Tensor) -> Basis:
        """Return the polynomials (M, k), with a component's number on each rotated axis."""
        if not self.rotations:
            return self.law.basis(indices)
        # In the basis's table, an axis's components follow its contrasts.
        rows = indices.clone()
        is_rotated = self.lattice.is_rotated(indices)
        for axis, rotation in self.rotations.items():
            rows[:, axis] += len(rotation) * is_rotated
        highest = max(int(rows.max()), 2 * max(map(len, self.rotations.values())))
        plain = self.law.basis(torch.full_like(indices[:1], highest))
        assert isinstance(plain, MixedBasis)
        values = plain.values.clone()
        for axis, rotation in self.rotations.items():
            table = values[plain.axes.index(axis)]
            count = len(rotation)
            table[count : 2 * count] = rotation.T.to(table) @ table[:count]
        parts = {"axes": plain.axes, "nodes": plain.nodes, "values": values}
        return MixedBasis(rows.to(values.device), plain.recurrence, **parts)

    def expansion(self, basis: Basis, coefficients: Tensor) -> Expansion:
        """Return the sum over one of these bases in the law's own, which statistics rely on."""
        if not self.rotations:
            return Expansion(basis, coefficients)
        indices = basis.indices
        for axis, rotation in self.rotations.items():
            both = torch.cat([identity(len(rotation), rotation), rotation], 1).to(coefficients)
            shares = both[:, indices[:, axis], None]
            every = indices.repeat(len(both), 1, 1)
            every[..., axis] = torch.arange(len(both), device=indices.device)[:, None]
            indices, group = every.flatten(0, 1).unique(dim=0, return_inverse=True)
            coefficients = sums_by_row(group, (shares * coefficients).flatten(0, 1), len(indices))
        return Expansion(self.law.basis(indices), coefficients)

    def tuned(
        self, indices: Tensor, weights: Tensor, features: Callable[[Basis], Tensor], data: Tensor
    ) -> "Components":
        """Return the likeliest components near these. The last of the `weights` is the noise."""
        likelihood = _RotationLikelihood(indices, weights[:-1], weights[-1], features, data)
        found = self
        for axis in self.rotations:
            found = likelihood.descend(found, axis)
        return found


@dataclass(frozen=True)
class _RotationLikelihood:
    """The negative log posterior of the components, for `data` (N, r)."""

    indices: Tensor
    weights: Tensor
    noise: Tensor
    features: Callable[[Basis], Tensor]
    data: Tensor

    def _weighted(self, components: Components) -> Tensor:
        return self.features(components.basis(self.indices)) * self.weights.to(self.data)

    def _assess(self, components: Components, axis: int) -> tuple[float, Tensor, Tensor, Tensor]:
        q, r = factorise(self._weighted(components), self.noise.to(self.data))
        whitened = torch.linalg.solve_triangular(r.T, self.data, upper=False)
        loss = len(r) / 2 * whitened.square().sum().log() + r.diag().abs().log().sum()
        return float(loss) - _PULL * float(components.rotations[axis][0, 0]) ** 2, q, r, whitened

    def _generators(self, rotation: Tensor, axis: int, is_rotated: Tensor) -> Tensor:
        """Return the skew matrices (G, n, n) of the rotations that are worth trying."""
        sizes = sums_by_row(
            self.indices[:, axis], (self.weights * is_rotated).square(), len(rotation)
        )
        leading = set(sizes.argsort(descending=True, stable=True)[:_LEADING].tolist())
        unit = identity(len(rotation), rotation)
        pairs = itertools.combinations(range(len(sizes)), 2)
        halves = torch.stack([unit[i].outer(unit[j]) for i, j in pairs if leading & {i, j}])
        return halves - halves.mT

    def descend(self, components: Components, axis: int) -> Components:
        """Take steps of Fisher's scoring, whose curvature suits weights of any size."""
        owners = self.indices[:, axis]
        is_rotated = components.lattice.is_rotated(self.indices)
        generators = self._generators(components.rotations[axis], axis, is_rotated)
        loss, q, r, whitened = self._assess(components, axis)
        for _ in range(_ITERATIONS):
            rotation = components.rotations[axis]
            changes = []
            for generator in generators:
                moved = (generator.any(0)[owners] & is_rotated).nonzero().flatten().to(q.device)
                slopes = self._weighted(components._with(axis, rotation @ generator))[:, moved]
                half = torch.linalg.solve_triangular(r.T, slopes @ q[moved], upper=False)
                changes.append((half + half.T).flatten())
            rows = torch.stack(changes)
            surprise = len(r) * whitened @ whitened.T / whitened.square().sum()
            gradient, curvature = on_host(
                rows @ (identity(len(r), r) - surprise).flatten() / 2, rows @ rows.T / 2
            )
            gradient = gradient - 2 * _PULL * rotation[0, 0] * (rotation @ generators)[:, 0, 0]
            # Each angle is damped on its own scale, as those between weights far apart are stiff.
            damping = (2 + 1e-10 * curvature.diag()).diag()
            step = -torch.linalg.solve(curvature + damping, gradient) @ generators.flatten(1)
            trials = [
                components._with(axis, rotation @ (stride * step.view_as(rotation)).matrix_exp())
                for stride in _STRIDES
            ]
            found = [self._assess(trial, axis) for trial in trials]
            best = min(range(len(found)), key=lambda n: found[n][0])
            if not (gain := loss - found[best][0]) > 0:
                break
            components = trials[best]
            (loss, q, r, whitened) = found[best]
            if gain < 0.05:
                break
        return components
