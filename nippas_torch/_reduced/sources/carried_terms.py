"""The linear terms of a POD basis, from those of its snapshots.

The basis mixes the snapshots by an orthogonal matrix, and their terms are mixed alike. They are
divided by the singular values only at the end. Dividing by a small one, and then using its vector
to explain a large one, would let round-off grow with each solve.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import pad, thin_svd
from nippas_torch._reduced.basis import ROUND_OFF, ReducedBasis
from nippas_torch._reduced.sources.linearity import first_of, not_linear

# Differences between trajectories may be rougher than any of them, and amplified this much more.
_GAIN_MARGIN = 1e3


class CarriedTerms:
    """The `basis` must hold each snapshot to round-off, or its terms would be another vector's."""

    def __init__(self, basis: ReducedBasis) -> None:
        self._basis = basis
        #: The terms (A, L, n) of the singular vectors, times their singular values.
        self._terms: Tensor | None = None
        #: The most by which each term has amplified a vector of a single trajectory.
        self._gains: Tensor | None = None

    def add(self, snapshots: Tensor, terms_of: Callable[[Tensor], Tensor]) -> None:
        """Take in snapshots (T, n). `terms_of` maps combinations (S, T) to terms (S, L, n)."""
        length = snapshots.norm()
        left, sizes, vectors = thin_svd(snapshots / length)
        count = int((sizes > ROUND_OFF).sum())
        sizes = sizes[:count]
        terms = terms_of(left[:, :count].T / length)
        gains = (terms.norm(dim=2) / sizes[:, None])[sizes > 1e3 * ROUND_OFF].amax(0)
        self._gains = gains if self._gains is None else self._gains.maximum(gains)
        if self._terms is not None:
            terms = torch.cat([self._terms, terms])
        update = self._basis.add(sizes[:, None] * vectors[:count])
        mixed = torch.tensordot(update.mixing.T, terms, 1)
        # With more rows than the frame has vectors, the other combinations of fields vanish.
        vanishing = (terms - torch.tensordot(update.mixing, mixed, 1)).norm(dim=(0, 2))
        norms = torch.cat([mixed.norm(dim=2), vanishing[None]])
        self._check(norms, pad(update.singular_values, len(norms)), self._gains)
        self._terms = mixed[: len(self._basis.singular_values)].clone()

    def _check(self, norms: Tensor, sizes: Tensor, gains: Tensor) -> None:
        """Where fields of two solves cancel to `sizes` (A,), so must the terms' `norms` (A, L)."""
        roughest = norms[0] / sizes[0] * len(self._basis.scales) ** 2
        allowed = sizes[:, None] * (_GAIN_MARGIN * gains).maximum(roughest) + 1e-7 * norms.amax(0)
        term = first_of((norms > allowed).any(0))
        if term is not None:
            raise not_linear(f"two solves give term {term + 1} different values for the same field")

    def of_basis(self) -> Tensor:
        """Return the terms (K, L, n) of the basis vectors."""
        assert self._terms is not None
        size = self._basis.size
        return self._terms[:size] / self._basis.singular_values[:size, None, None]
