"""What every source offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from nippas_torch._equation.residual import Residuals
from nippas_torch._polynomials.laws import Law
from nippas_torch._reduced.basis import ReducedBasis
from nippas_torch._reduced.operators import Operators
from nippas_torch._reduced.outputs import OutputReader
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

#: A solve that its own reduced model misses by more than this is no solution of the equation.
CONTRADICTION = 0.2


@dataclass(frozen=True)
class Setting:
    """What a source knows of its study."""

    model: Any
    domain: Domain
    #: The law under which the model should be accurate.
    law: Law
    #: Points (P, k) in the bulk and at the edges, by turns.
    probes: Tensor
    #: Whether the solves' values are complex ones in real form.
    is_complex: bool
    #: The solves' operator terms, if the equation is steady and has them.
    residuals: Residuals | None = None


@dataclass(frozen=True)
class Trial:
    """A new solve at x (k,), on which a source can try its operators."""

    x: Tensor
    record: Record
    #: Gives the outputs (q,) at x of the reduced model that some operators make.
    predict: Callable[[Operators], Tensor]


class Source:
    """Takes in solves, grows its `basis` with them, and projects the equation on that basis."""

    basis: ReducedBasis
    outputs: OutputReader
    #: The size of the terms that cancel in the residual.
    term_size = 0.0
    #: How often the source has called the model's `system`.
    assemblies = 0

    def examine(self, trial: Trial) -> None:
        """Look at a new solve before the basis grows, and refuse one that breaks the equation."""

    def add(self, x: Tensor, record: Record) -> None:
        """Grow the basis with a solve, whether it is new or stored."""
        raise NotImplementedError

    def review(self, trial: Trial, floor: float) -> Any:
        """Look at a new solve once the basis holds it. Return JSON for `restore`.

        A relative error up to the `floor` is known to have another cause than this source.
        """
        return None

    def restore(self, state: Any) -> None:
        """Take what `review` found of a stored solve, in place of `examine` and `review`."""

    def operators(self) -> Operators:
        raise NotImplementedError

    @property
    def has_stand_ins(self) -> bool:
        return False

    def stand_ins(self, solve: Callable[[Tensor], Tensor], count: int) -> Iterator[Operators]:
        """Yield operators that stand alone where its own do not, the cheapest first.

        They may `solve` for the coordinates (B, K) at about `count` points (B, k).
        """
        yield from ()

    def interpolation_error(self) -> float:
        """Return the mean relative error of the outputs that no residual shows."""
        return 0.0

    @property
    def is_costly(self) -> bool:
        """Whether each solve takes seconds to take in."""
        return False

    def notes(self) -> list[str]:
        return []

    def advice(self, error: float) -> list[str]:
        """Say what the user could do about the relative `error`."""
        return []


class TimeSource(Source):
    """What the search for a solver's time scheme asks of a source."""

    times: Tensor
    #: The order of the equation in time, and how many terms may each have their own implicit share.
    order = 1
    term_count = 1
    #: The equation and its likely slips, for the message that a trajectory does not solve it.
    equation_text: str
    likely_slips: str
    #: A scheme counts as the solver's own if it misses by no more than this many times what the
    #: basis leaves out. At zero, the search is repeated on a deeper basis.
    truncation_allowance = 0.0

    @property
    def has_varying_load(self) -> bool:
        raise NotImplementedError

    def initial(self, record: Record) -> Tensor:
        """Return the initial values (n,) that the model declares at a solve's point."""
        raise NotImplementedError

    def operators_at(self, x: Tensor, record: Record) -> Operators:
        """Return operators whose weights are exact at a solve's point."""
        raise NotImplementedError

    def terms_in_time(self, record: Record) -> tuple[Tensor, Tensor] | None:
        """Return M v (T, r), and the weighted terms and minus the load (T, P + 1, r), on the grid.

        They may end before the last time. A source that has only projections returns None.
        """
        return None
