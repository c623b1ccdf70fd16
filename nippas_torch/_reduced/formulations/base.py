"""What every formulation offers."""

from typing import Any

from torch import Tensor

from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.operators import Operators
from nippas_torch._reduced.systems.base import ProjectedSystem
from nippas_torch._solver.records import Record


class Formulation:
    #: The relative error that is left where the basis and the operators are exact.
    floor = 0.0

    def system(self, operators: Operators, *, has_sketch: bool) -> ProjectedSystem:
        """Return the system, with or without the rows that sketch its residual."""
        raise NotImplementedError

    def method(self, operators: Operators) -> str:
        """Name how the coordinates are found, for the result's notes."""
        return operators.projection

    def error_indicator(self, operators: Operators) -> Response | None:
        """Return a response for a stored surrogate, whose norm is in proportion to its error."""
        return None

    def match(self, x: Tensor, record: Record) -> Any:
        """Learn from a new solve in the basis how the solver works. Return JSON for `restore`."""
        return None

    def restore(self, record: Record, state: Any) -> None:
        """Take what `match` found of a stored solve."""

    def advice(self, error: float) -> list[str]:
        """Say what the user could do about the relative `error`."""
        return []
