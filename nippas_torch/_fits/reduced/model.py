"""What every kind of reduced model offers, and what builds one from the solves."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._equation.readout import Readout
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._polynomials.expansion import Response
from nippas_torch._responses.export import Export
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

#: A residual on the grid is folded to this length, which keeps its norm to about 5%.
LONGEST_RESIDUAL = 256
#: Dense algebra does this many products in the time that work on the grid spends on one value.
PRODUCTS_PER_VALUE = 256


class ReducedModel:
    """v(z) = c(z) @ basis, for the solves so far."""

    #: How c is found, for the result's notes.
    method: str
    #: False if each call has a large fixed cost, so that points should come in one batch.
    suits_swarms = True
    #: No further stand-alone form is tried after one that is this close.
    least_loss = 1e-12

    def __init__(self, basis: Tensor, readout: Readout, domain: Domain) -> None:
        self.basis, self.readout, self.domain = basis, readout, domain

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return len(self.basis)

    @property
    def work(self) -> int:
        """About how many values are touched for one point."""
        raise NotImplementedError

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def solve(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return c (B, ..., K) at x (B, k), and sketches (B, r) of the residuals."""
        solution, residual = self._solve(x, self.domain.chart.inverse(x))
        # Where the model breaks down, it should attract a solve.
        return solution.nan_to_num(0, 0, 0), residual.nan_to_num(1e60, 1e60, -1e60).clamp(
            -1e60, 1e60
        )

    def coordinates(self, x: Tensor) -> Tensor:
        """Return c alone. The residual may cost several times as much."""
        return self.solve(x)[0]

    @cached_property
    def lift(self) -> Tensor | None:
        """The outputs (K, q) of the basis vectors, if those of a solution follow from them."""
        return self.readout.linear(self.basis) if self.readout.is_linear else None

    @property
    def is_read_quickly(self) -> bool:
        """Whether outputs follow from c without the grid and the user's code."""
        return self.lift is not None

    def outputs(self, x: Tensor, solution: Tensor) -> Tensor:
        """Return the outputs (B, q) of solutions, one by one on the grid."""
        pairs = zip(self.domain.chart.inverse(x), solution, strict=True)
        return torch.stack([self.readout(z, c @ self.basis) for z, c in pairs])

    def exact_export(self) -> Export | None:
        """Return the model itself as a stand-alone response, if it is one and none is cheaper."""
        return None

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        """Yield this kind's own stand-alone forms of a linear output, the cheapest first.

        They are judged at x (B, k), and may solve the model at about `budget` points.
        """
        yield from ()

    def nonlinear_exports(self, x: Tensor, tolerance: float) -> Iterator[Export]:
        """Yield this kind's own stand-alone forms of a nonlinear output, judged at x (B, k)."""
        yield from ()

    def lifted(self, response: Response, spread: Response | None = None) -> Export:
        """Return the export whose `response` gives the coordinates c."""
        assert self.lift is not None
        return Export(response, torch.zeros_like(self.lift[0]), self.lift, spread)


class Reduction:
    """Takes in the solves of one kind of equation, and builds their reduced model."""

    #: The size of the terms that cancel in the residual.
    term_size: float = 0.0

    def __init__(self, training: TrainingData, first: Record) -> None:
        """`first` is the first solve with values. It is taken in by `add`, like the others."""
        raise NotImplementedError

    @classmethod
    def suits(cls, model: object) -> bool:
        """Tell whether the model declares enough of its equation to be reduced."""
        return bool(getattr(model, "linear", False)) or defines(model, "operators")

    @classmethod
    def needs_terms(cls, model: object) -> bool:
        """Tell whether each solve must come with its operator terms."""
        return True

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        raise NotImplementedError

    def add(self, x: Tensor, record: Record, state: Any) -> Any:
        """Take in a solve. Return JSON that spares work if it comes back as `state` on resume."""
        raise NotImplementedError

    def model(self) -> ReducedModel:
        raise NotImplementedError

    def interpolation_error(self) -> float:
        """Return the mean relative error of the outputs that interpolated matrices cause."""
        return 0.0

    def notes(self) -> list[str]:
        return []

    def advice(self, error: float) -> list[str]:
        """Say what the user could do about the relative `error`."""
        return []
