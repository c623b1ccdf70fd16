"""Probability laws in reference coordinates, x in [-1, 1]^k, made of tensors alone."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.parts import Part, arguments_of
from nippas_torch._base.tensors import CPU, in_chunks, pad
from nippas_torch._polynomials import recurrences
from nippas_torch._polynomials.bases import Basis, ProductBasis
from nippas_torch._polynomials.indices import MAX_DEGREE, Lattice

# A tail beyond this normal score has probability 1e-16, which float64 cannot add to one.
MAX_SCORE = 8.2
_TABLE_SIZE = 8193


def table_scores(device: torch.device = CPU) -> Tensor:
    """Return the normal scores at which quantiles are tabulated."""
    return torch.linspace(-MAX_SCORE, MAX_SCORE, _TABLE_SIZE, dtype=torch.float64, device=device)


def uniform_quantiles(device: torch.device = CPU) -> Tensor:
    return torch.erf(table_scores(device) / 2**0.5)


class Law(Part):
    """A law that is the image, under `place`, of independent `factors`."""

    #: Whether `basis` is orthonormal under this law.
    is_orthonormal = False

    @property
    def factors(self) -> "ProductLaw":
        raise NotImplementedError

    @property
    def dimension(self) -> int:
        return self.factors.dimension

    @property
    def marginal_law(self) -> "Law":
        """The law that knows the discrete axes, if there are any."""
        return self

    @property
    def lattice(self) -> Lattice:
        law = self.marginal_law
        return Lattice((0,) * self.dimension) if law is self else law.lattice

    def snapped(self, x: Tensor) -> Tensor:
        """Move points (B, k) to the nearest value of each discrete axis."""
        return x if self.marginal_law is self else self.marginal_law.snapped(x)

    def nodes(self, axis: int) -> Tensor:
        """Return the values of a discrete axis."""
        assert self.marginal_law is not self
        return self.marginal_law.nodes(axis)

    def thresholds(self, axis: int) -> Tensor:
        """Return the normal scores (n - 1,) at which a discrete axis moves to its next value."""
        assert self.marginal_law is not self
        return self.marginal_law.thresholds(axis)

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

    @property
    def hull(self) -> "Law":
        """The law before any condition cut it."""
        return self

    @property
    def is_unbounded(self) -> bool:
        return bool(self.factors.unbounded.any())

    def place(self, factor_values: Tensor) -> Tensor:
        raise NotImplementedError

    def at_scores(self, scores: Tensor) -> Tensor:
        """Map standard normal draws (B, k) to draws of this law."""
        return self.place(self.factors.at_scores(scores))

    def log_density(self, x: Tensor) -> Tensor:
        """Return the log density (B,) up to a constant. It is accurate enough for placement."""
        raise NotImplementedError

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        """Return the polynomials `indices` (M, k); `chebyshev` applies to uniform axes.

        Indices that come from the host spare the waits for the device.
        """
        raise NotImplementedError

    def tail_scores(self, x: Tensor) -> Tensor:
        """Return the normal scores (B, u) of x along the u unbounded axes."""
        return x[:, :0]

    def flattened(self) -> "Law":
        """Return the uniform law on the same domain. Unbounded axes keep their own."""
        raise NotImplementedError

    def clamp(self, x: Tensor) -> Tensor:
        """Move points from outside the reference domain onto its edge."""
        return self.snapped(x.clamp(-1, 1))

    def covers(self, x: Tensor) -> Tensor:
        """Tell which points (B, k) of the reference domain have probability around them."""
        return torch.ones(len(x), dtype=torch.bool, device=x.device)


class ProductLaw(Law, kind="product law"):
    """Independent axes, each given by its quantiles (k, table) at `table_scores`.

    The trapezoidal rule in the normal score converges exponentially for smooth densities,
    including those that are infinite at an end. An axis whose density has jumps, kinks or gaps,
    listed in `rule_axes`, has a quadrature rule in `rules` (axes, 2, nodes): nodes and weights.
    """

    is_orthonormal = True
    quantiles: Tensor
    unbounded: Tensor

    rules: Tensor | None
    rule_axes: Sequence[int]

    def __init__(
        self,
        quantiles: Tensor,
        unbounded: Tensor,
        rules: Tensor | None = None,
        rule_axes: Sequence[int] = (),
        **more: Any,
    ) -> None:
        super().__init__(
            quantiles=quantiles, unbounded=unbounded, rules=rules, rule_axes=rule_axes, **more
        )
        self._is_uniform = (quantiles - uniform_quantiles(quantiles.device)).abs().amax(1) < 1e-12
        self._recurrences: dict[int, Tensor] = {}

    @classmethod
    def uniform(cls, dimension: int, device: torch.device = CPU) -> Self:
        bounded = torch.zeros(dimension, dtype=torch.bool, device=device)
        return cls(uniform_quantiles(device).repeat(dimension, 1), bounded)

    @classmethod
    def normal(cls, dimension: int, device: torch.device = CPU) -> Self:
        """Return standard normal axes, divided by MAX_SCORE."""
        unbounded = torch.ones(dimension, dtype=torch.bool, device=device)
        return cls((table_scores(device) / MAX_SCORE).repeat(dimension, 1), unbounded)

    @property
    def factors(self) -> "ProductLaw":
        return self

    @property
    def dimension(self) -> int:
        return len(self.quantiles)

    def place(self, factor_values: Tensor) -> Tensor:
        return factor_values

    def at_scores(self, scores: Tensor) -> Tensor:
        if not self._shaped_axes:
            return torch.erf(scores / 2**0.5)
        # The interpolation holds a dozen temporaries of the size of its input.
        return in_chunks(self._interpolated, (64 if scores.is_cpu else 4) * self.dimension, scores)

    def _interpolated(self, scores: Tensor) -> Tensor:
        position = (scores.T.clamp(-MAX_SCORE, MAX_SCORE) / MAX_SCORE + 1) * (_TABLE_SIZE - 1) / 2
        cell = position.long().clamp(1, _TABLE_SIZE - 3)
        t = position - cell
        a, b, c, d = (self.quantiles.gather(1, cell + shift) for shift in (-1, 0, 1, 2))
        cubic = (
            b
            + t * (c - b)
            + t * (t - 1) * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)) / 6
        )
        for axis in self.rule_axes:
            # Between the table's entries, a cubic would put points into the density's gaps.
            nodes, weights = self._rule(axis)
            levels = weights.cumsum(0) - weights / 2
            wanted = torch.special.ndtr(scores[:, axis])
            above = torch.searchsorted(levels, wanted.contiguous()).clamp(1, len(nodes) - 1)
            share = (wanted - levels[above - 1]) / (levels[above] - levels[above - 1])
            spacing = pad(nodes.diff(), len(nodes)).abs()
            is_gap = spacing[above - 1] > 20 * spacing[above - 2].maximum(spacing[above])
            share = torch.where(is_gap, share.round(), share)
            inverse = nodes[above - 1].lerp(nodes[above], share.nan_to_num())
            cubic[axis] = torch.where(scores[:, axis].abs() < 3.5, inverse, cubic[axis])
        return cubic.T.clamp(-1, 1)

    def _rule(self, axis: int) -> tuple[Tensor, Tensor]:
        """Return the nodes and the weights that integrate along an axis."""
        if self.rules is not None and axis in self.rule_axes:
            nodes, weights = self.rules[self.rule_axes.index(axis)]
            return nodes, weights
        return self.quantiles[axis], torch.softmax(-(table_scores(self.device) ** 2) / 2, 0)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normal scores and the log densities of the axes, both (B, k)."""
        # Next to a bound, neighbouring quantiles can be equal in float64.
        inner = x.T.clamp(-1 + 1e-12, 1 - 1e-12).contiguous()
        cell = torch.searchsorted(self.quantiles, inner).clamp(1, _TABLE_SIZE - 1)
        below = self.quantiles.gather(1, cell - 1)
        width = (self.quantiles.gather(1, cell) - below).clamp_min(1e-300)
        position = cell - 1 + ((inner - below) / width).clamp(0, 1)
        scores = MAX_SCORE * (2 * position / (_TABLE_SIZE - 1) - 1)
        middle = MAX_SCORE * ((2 * cell - 1).to(x.dtype) / (_TABLE_SIZE - 1) - 1)
        log_density = -(middle**2) / 2 - width.log()
        return scores.T, log_density.T * ~self._is_uniform.to(x.device)

    @cached_property
    def _shaped_axes(self) -> list[int]:
        return (~self._is_uniform).nonzero().flatten().tolist()

    def log_density(self, x: Tensor) -> Tensor:
        return self.locate(x)[1].sum(1) if self._shaped_axes else x.new_zeros(len(x))

    def tail_scores(self, x: Tensor) -> Tensor:
        return self.locate(x)[0][:, self._unbounded_axes] if self._unbounded_axes else x[:, :0]

    @cached_property
    def _unbounded_axes(self) -> list[int]:
        return self.unbounded.nonzero().flatten().tolist()

    def candidates(self, axis: int, recurrence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return distinct nodes of one axis, their Leja weights, and its polynomials there.

        The weights are the square root of the density.
        """
        nodes = self.quantiles[axis, ::4].unique()
        log_density = self.locate(nodes[:, None].expand(-1, self.dimension))[1][:, axis]
        typical = self.locate(self.quantiles[:, _TABLE_SIZE // 2][None])[1][0, axis]
        weights = torch.exp((log_density - typical).clamp(-80, 0) / 2)
        return nodes, weights, recurrences.evaluate(recurrences.factors_of(recurrence), nodes).T

    def recurrence(self, degree: int, *, chebyshev: bool = False) -> Tensor:
        """Return the recurrences (2, degree, k) of the axes' orthonormal polynomials."""
        shape = self.quantiles.new_full((self.dimension,), 0.5 if chebyshev else 1.0)
        result = recurrences.jacobi(shape, shape, degree)
        for axis in self._shaped_axes:
            if axis not in self._recurrences or self._recurrences[axis].shape[1] < degree:
                ahead = max(16, degree, min(degree + degree // 4, MAX_DEGREE))
                self._recurrences[axis] = recurrences.lanczos(*self._rule(axis), ahead)[0]
            result[..., axis] = self._recurrences[axis][:, :degree]
        return result

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        degree = max(1, int(indices.max()))
        basis = ProductBasis(indices, self.recurrence(degree, chebyshev=chebyshev))
        return basis if indices.device == self.device else basis.to(self.device)

    def flattened(self) -> "ProductLaw":
        flat = torch.where(self.unbounded[:, None], self.quantiles, uniform_quantiles(self.device))
        kept = [row for row, axis in enumerate(self.rule_axes) if self.unbounded[axis]]
        rules = self.rules[kept] if kept and self.rules is not None else None
        arguments = arguments_of(self)
        arguments |= {
            "quantiles": flat,
            "rules": rules,
            "rule_axes": [self.rule_axes[row] for row in kept],
        }
        return type(self)(**arguments)
