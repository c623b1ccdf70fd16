"""Integrals of a function over a domain's law.

The function is expanded in polynomials that are orthonormal under the law's independent
factors, so that moments and Sobol indices are sums of coefficients. That is exact for a
polynomial fit. For other functions, quasi-Monte Carlo integrates what the expansion misses.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, sobol_scores
from nippas_torch._polynomials.bases import ProductBasis, SimplexBasis
from nippas_torch._polynomials.expansion import Expansion, affordable
from nippas_torch._polynomials.indices import MAX_DEGREE
from nippas_torch._polynomials.laws import Law, ProductLaw
from nippas_torch._polynomials.sparse import interpolate_adaptively
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.simplex import SimplexLaw

REPLICATES = 8
# Beyond the cheap nodes, an expansion need only be far closer than the function's own error.
_CHEAP_NODES = 2_000
_MOST_NODES = 30_000
# What one term of an expansion costs, and a cost that is not worth comparing, in products.
_PRODUCTS_A_TERM = 40
_CHEAP_WORK = 20_000
_SECONDS = 8.0
_SLOW_WORK = 10**7
_EXACT = 1e-13
# An expansion that misses more than this share of the spread is of no help.
_USELESS = 1e-2
# With fewer samples than these in a region, its share of a mean is off by a fifth or more.
_FEWEST_HITS = 25


@dataclass(frozen=True)
class _Expanded:
    """The centred function's multi-indices and coefficients."""

    indices: Tensor
    coefficients: Tensor
    #: The expansion itself, if it misses more than the tolerance.
    inexact: Expansion | None = None
    #: Whether it misses less than sampling could show.
    is_close: bool = True


class Integrator:
    """For `function`, (B, k) -> (B, r). If it is a polynomial, pass that as `polynomial`.

    `outputs` is the length of the field that the r values stand for; it limits the samples.
    `error` is the function's own relative error; integrating far below it would gain nothing.
    One that `may_jump` is checked at far more points, since it may differ in a small region only.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        law: Law,
        polynomial: Expansion | None = None,
        outputs: int = 1,
        error: float = 0.0,
        may_jump: bool = False,
        work: int = 0,
    ) -> None:
        self._function = function
        self._law = law
        self._polynomial = polynomial
        self._may_jump = may_jump
        self._work = work
        self._error = error
        # A reduced model in time may take milliseconds a point. N quasi-random points miss a mean
        # by some 3 / N, so a rough model gets only as many as keep that well below its own error.
        needed = 2 ** math.ceil(math.log2(30 / min(max(error, _EXACT), 1)))
        least = affordable(work, _SECONDS / 8, 2**10, 2**30)
        self._most_points = min(affordable(work, _SECONDS, 2**10, 2**30), max(least, needed))
        self._origin = function(law.at_scores(sobol_scores(1, law.dimension, 0, law.device)))[0]
        self._width = len(self._origin)
        self._tolerance = _EXACT if polynomial is not None else min(max(error / 100, _EXACT), 1e-9)
        self._sample_count = min(2**18, max(2**12, 2 ** int(math.log2(2**23 / outputs))))

    def _centred(self, x: Tensor) -> Tensor:
        # Differences keep constant outputs exact, and small spreads accurate.
        return in_chunks(self._function, self._width, x) - self._origin

    def _scores(self, count: int, copies: int = 1, *, is_free: bool = False) -> Tensor:
        count = count if is_free else min(count, self._most_points // copies**3)
        # Sobol indices take several passes, which a slow model can afford only with few points.
        least = 64 if copies == 1 or self._work < _SLOW_WORK else 32
        each = max(least, min(count, 2 ** int(math.log2(2**24 / self._width))) // REPLICATES)
        size = copies * self._law.dimension
        return torch.cat(
            [sobol_scores(each, size, seed, self._law.device) for seed in range(REPLICATES)]
        )

    @cached_property
    def _stand_in(self) -> Expansion | None:
        """An expansion in the factors that is as good as the function, and far cheaper."""
        expansion = None if self._polynomial is not None or self._may_jump else self._expansion
        if expansion is None or not expansion.is_close:
            return None
        if _PRODUCTS_A_TERM * len(expansion.indices) > max(self._work, _CHEAP_WORK):
            return None
        return Expansion(self._law.factors.basis(expansion.indices), expansion.coefficients)

    @cached_property
    def points(self) -> Tensor:
        """Return equally likely points: a cloud's own, or independent quasi-random replicates."""
        if isinstance(self._law, CloudLaw):
            most = max(4096, min(2**26 // self._width, self._most_points))
            return self._law.points[:most]
        return self._law.at_scores(
            self._scores(self._sample_count, is_free=self._stand_in is not None)
        )

    @cached_property
    def samples(self) -> Tensor:
        """The function at `points`."""
        if self._stand_in is None:
            return self._centred(self.points) + self._origin
        scores = self._scores(self._sample_count, is_free=True)
        return self._stand_in(self._law.factors.at_scores(scores)) + self._origin

    def _is_orthonormal(self, polynomial: Expansion) -> bool:
        basis = polynomial.basis
        law = self._law
        if isinstance(law, SimplexLaw) and isinstance(basis, SimplexBasis):
            return torch.equal(basis.alpha, law.alpha)
        return (
            isinstance(law, ProductLaw)
            and isinstance(basis, ProductBasis)
            and torch.allclose(
                basis.recurrence, law.recurrence(basis.recurrence.shape[1]), 0, 1e-13
            )
        )

    @cached_property
    def _expansion(self) -> _Expanded | None:
        law = self._law
        polynomial = self._polynomial
        if isinstance(law, CloudLaw):
            return None
        if polynomial is not None and self._is_orthonormal(polynomial):
            indices = polynomial.basis.indices
            is_constant = ~indices.any(1, keepdim=True)
            if is_constant.any():
                return _Expanded(indices, polynomial.coefficients - is_constant * self._origin)
        start = None
        if polynomial is not None and isinstance(law, ProductLaw):
            start = polynomial.basis.indices.clamp_max(MAX_DEGREE)

        def of_factors(values: Tensor) -> Tensor:
            return self._centred(law.place(values))

        checks = law.factors.at_scores(self._scores(min(1024, self._most_points // 4)))
        truth = of_factors(checks)
        # Each output counts on its own scale, down to the round-off of its values.
        spread = (
            truth.std(0)
            + 1e-2 * self._origin.abs()
            + 1e-6 * truth.std(0).max() * (self._width > 64)
            + 1e-300
        )
        budget = max(500, min(_MOST_NODES, 2**22 // self._width, self._most_points // 2))
        if law.factors.lattice.size <= budget:
            # With every point as a node, no rare combination is missed.
            start = torch.tensor(list(law.factors.lattice.graded()), device=law.device)
        scaled = interpolate_adaptively(
            lambda v: of_factors(v) / spread,
            law.factors,
            self._tolerance,
            budget,
            start,
            is_patient=False,
            enough=(_CHEAP_NODES, min(self._error / 100, 1e-4) * (polynomial is None)),
        )
        expansion = Expansion(scaled.basis, scaled.coefficients * spread)
        if self._may_jump:
            checks = law.factors.at_scores(self._scores(self._sample_count // 2))
            truth = of_factors(checks)
        missed = (expansion(checks) - truth).square().mean(0).sqrt()
        if (missed > _USELESS * truth.std(0) + 10 * self._tolerance * spread).any():
            return None
        is_exact, is_close = (
            bool((missed <= level * spread).all()) for level in (10 * self._tolerance, 1e-5)
        )
        return _Expanded(
            expansion.basis.indices,
            expansion.coefficients,
            None if is_exact else expansion,
            is_close,
        )

    @cached_property
    def _sampled(self) -> tuple[Tensor, Tensor]:
        """The centred function and its expansion at equally likely points; empty if not needed."""
        if self._expansion is None:
            values = self.samples - self._origin
            return values, torch.zeros_like(values[:1]).expand_as(values)
        expansion = self._expansion.inexact
        if expansion is None:
            nothing = self._origin.new_zeros(REPLICATES, self._width)
            return nothing, nothing
        factors = self._law.factors.at_scores(
            self._scores(self._sample_count // 2 if self._may_jump else 2**14)
        )
        return self._centred(self._law.place(factors)), expansion(factors)

    def _varying(self) -> tuple[Tensor, Tensor]:
        """Return the non-constant multi-indices and coefficients."""
        if self._expansion is None:
            return self._origin.new_zeros(0, self._law.dimension), self._origin.new_zeros(
                0, self._width
            )
        varies = self._expansion.indices.any(1)
        return self._expansion.indices[varies], self._expansion.coefficients[varies]

    def mean(self) -> Tensor:
        values, expanded = self._sampled
        mean = (values - expanded).mean(0)
        if self._expansion is not None:
            mean = mean + self._expansion.coefficients[~self._expansion.indices.any(1)][0]
        return self._origin + mean

    def replicate_errors(self) -> Tensor:
        """Return rows whose norm, column by column, is the standard error of the mean."""
        values, expanded = self._sampled
        means = torch.stack(
            [
                part.mean(0)
                for part in (values - expanded).tensor_split(min(REPLICATES, len(values)))
            ]
        )
        rows = (means - means.mean(0)) / (len(means) * (len(means) - 1)) ** 0.5
        return torch.cat([rows, self.unresolved[None] / min(self._sample_count, self._most_points)])

    @cached_property
    def unresolved(self) -> Tensor:
        """How far each value (r,) goes in a region that too few samples reach, or else zero."""
        if not self._may_jump or isinstance(self._law, CloudLaw):
            return torch.zeros_like(self._origin)
        usual = self.samples[:: len(self.samples) // 64].median(0).values
        scores = self._scores(4096)
        far = self._centred(self._law.at_scores(torch.cat([2 * scores, 4 * scores]))) + self._origin
        is_rare = (self.samples != usual).sum(0) < _FEWEST_HITS
        return is_rare * (torch.cat([far, self.samples]) - usual).abs().amax(0)

    def covariance_roots(self) -> tuple[Tensor, Tensor]:
        """Return A and B with covariance = A^T A - B^T B."""
        values, expanded = ((part - part.mean(0)) / len(part) ** 0.5 for part in self._sampled)
        return torch.cat([self._varying()[1], values]), expanded if self._expansion else expanded[
            :1
        ]

    def variance_with_error(self, square: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return the variance (q,) and its standard error; `square` is as below."""
        values, expanded = (part - part.mean(0) for part in self._sampled)
        count = min(REPLICATES, len(values))
        pairs = zip(values.tensor_split(count), expanded.tensor_split(count), strict=True)
        rests = torch.stack([(square(one) - square(other)) / len(one) for one, other in pairs])
        variance = square(self._varying()[1]) + rests.mean(0)
        return variance.clamp_min(0), rests.std(0) / count**0.5

    def terms(self) -> tuple[Tensor, Tensor] | None:
        """Return which factors (M, k) each term of an expansion holds, and its coefficients."""
        indices, coefficients = self._varying()
        return None if self._expansion is None else (indices > 0, coefficients)

    def partial_variances(
        self, groups: Tensor, square: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the closed and total variances (2, G, q) of groups (G, k) of factors.

        Their standard errors and the whole variance (q,) follow. `square` maps rows (S, r) to the
        sums of the squares of their outputs (q,).
        """
        if (terms := self.terms()) is not None:
            active, coefficients = terms
            closed = [square(coefficients[~active[:, ~group].any(1)]) for group in groups]
            total = [square(coefficients[active[:, group].any(1)]) for group in groups]
            parts = torch.stack([*map(torch.stack, (closed, total))])
            (values, expanded) = self._sampled
            # What the expansion misses may belong to any part, and leans on it by chance.
            missed = square(values - expanded) / len(values)
            return parts, missed + (parts * missed).sqrt() / 2, square(coefficients)
        # Jansen's estimators, from points that share all factors but a group, or that group alone.
        count = 2**16 if len(groups) <= 64 else 2**13
        one, other = self._scores(count, copies=2).tensor_split([self._law.dimension], 1)
        at_one, at_other = (self._centred(self._law.at_scores(scores)) for scores in (one, other))

        def halves(rows: Tensor) -> Tensor:
            return torch.stack([square(part) / (2 * len(part)) for part in rows.chunk(REPLICATES)])

        whole = halves(at_one - at_other)
        found = []
        for group in groups:
            at_mixed = self._centred(self._law.at_scores(torch.where(group, other, one)))
            found.append(
                torch.stack([whole - halves(at_other - at_mixed), halves(at_one - at_mixed)])
            )
        parts = torch.stack(found, 1)
        # The whole variance is sampled too, and the shares are what counts.
        errors = (parts / whole).nan_to_num(0.0).std(2) / REPLICATES**0.5 * whole.mean(0)
        return parts.mean(2).clamp_min(0), errors, whole.mean(0)
