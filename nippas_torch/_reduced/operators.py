"""What a source hands on: its equation's fixed operators on the basis, and their weights at z.

Each operator is tested with the K vectors of the basis, and has r further rows that sketch the
residual.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

import torch
from torch import Tensor

from nippas_torch._base.parts import replaced
from nippas_torch._equation.declared import Equation
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.systems.operator import ReducedOperator
from nippas_torch._reduced.systems.pencil import Pencil


class Projection(StrEnum):
    """Which rows are solved. The values are the words that notes use."""

    #: The residual is orthogonal to the basis.
    GALERKIN = "Galerkin projection"
    #: The residual's sketch is as small as it can be. The operators then have no other rows.
    LEAST_SQUARES = "least-squares Petrov-Galerkin projection"


@dataclass(frozen=True, kw_only=True)
class Operators:
    projection: Projection = Projection.GALERKIN
    #: What the notes add to the method's name.
    remark: str = ""
    #: Whether they need no code of the user's, so that a surrogate can hold them as they are.
    stand_alone: bool = True


@dataclass(frozen=True, kw_only=True)
class Loads:
    """The right-hand side is the weighted `signals` (Q, T or 1, L) times `patterns` (G L, K + r).

    The initial values are the weighted `starts` (I, 0 to 2, K). See `SteppedSystem`.
    """

    signals: Tensor
    patterns: Tensor
    starts: Tensor

    @classmethod
    def steady(cls, patterns: Tensor) -> "Loads":
        """Return loads (Q, rows) that have a weight each."""
        signals = torch.ones_like(patterns[:, 0]).diag()[:, None]
        return cls(signals=signals, patterns=patterns, starts=patterns.new_zeros(0, 0, 0))

    @property
    def right_hand_sides(self) -> Tensor:
        """Those (Q, rows) of a steady equation."""
        return self.signals[:, 0] @ self.patterns

    def on_rows(self, rows: Tensor | slice, size: int) -> "Loads":
        starts = self.starts[..., :size].contiguous()
        return replace(self, patterns=self.patterns[:, rows].contiguous(), starts=starts)


@dataclass(frozen=True, kw_only=True)
class LinearOperators(Operators):
    pencil: Pencil
    loads: Loads

    @property
    def size(self) -> int:
        return self.pencil.size

    def leading(self, size: int, *, has_sketch: bool) -> "LinearOperators":
        """Return the operators of the first vectors."""
        if self.projection is Projection.LEAST_SQUARES:
            return self
        rows = torch.arange(self.pencil.parts.shape[1], device=self.pencil.parts.device)
        rows = rows[(rows < size) | (has_sketch & (rows >= self.size))]
        pencil = replaced(self.pencil, parts=self.pencil.parts[:, rows, :size])
        return replace(self, pencil=pencil, loads=self.loads.on_rows(rows, size))

    def for_least_squares(self) -> "LinearOperators":
        rows = slice(self.size, None)
        pencil = replaced(self.pencil, parts=self.pencil.parts[:, rows].contiguous())
        loads = self.loads.on_rows(rows, self.size)
        return replace(self, pencil=pencil, loads=loads, projection=Projection.LEAST_SQUARES)


@dataclass(frozen=True)
class Solutions:
    """The solves' `points` (N, k) and `coordinates` (N, K), from which an iteration begins."""

    points: Tensor
    coordinates: Tensor


@dataclass(frozen=True, kw_only=True)
class PolynomialOperators(Operators):
    """Nonlinear terms, as a polynomial in the coordinates."""

    weights: Response
    polynomial: ReducedOperator
    loads: Loads
    #: A steady equation has the `solutions`, and one in time its `mass` (K + r, K).
    solutions: Solutions | None = None
    mass: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class GridOperators(Operators):
    """A steady equation that stays on the grid, with the basis `vectors` (K, n)."""

    equation: Equation
    vectors: Tensor
    solutions: Solutions
    #: The terms (K, L, n) of the vectors, if the equation is linear.
    terms: Tensor | None
    stand_alone: bool = False
