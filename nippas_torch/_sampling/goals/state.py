"""What the built-in goals see of a study."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from nippas_torch._base.errors import EquationWarning, InputError, warn
from nippas_torch._fits.abilities import HasResidual
from nippas_torch._outputs.layout import Layout
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._sampling.diagnostics.gradients import are_checked
from nippas_torch._sampling.diagnostics.noise import Scatter
from nippas_torch._sampling.finishing.curves import fitted_ends
from nippas_torch._sampling.goals.predictor import Position, Predictor
from nippas_torch._sampling.sampler import ReplayEntry, Sampler
from nippas_torch._solver.records import Role
from nippas_torch._spaces.space import Space
from nippas_torch._surrogate.surrogate import Surrogate

T = TypeVar("T")


@dataclass(frozen=True)
class Stopping:
    """The keywords of `Study.run` that end it. In an `ask`, the caller decides when to stop."""

    max_solves: int | None = None
    tol: float | None = None
    residual_tol: float | None = None
    relative_to: str = "size"

    def __post_init__(self) -> None:
        if self.relative_to not in ("size", "spread"):
            raise InputError(f'relative_to must be "size" or "spread", got {self.relative_to!r}')
        for name in ("tol", "residual_tol"):
            if (value := getattr(self, name)) is None:
                continue
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} must be a positive number, got {value!r}")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True)
class Pending:
    """The points (B, d) that have no result yet, and the roles of those that a run is solving."""

    points: Tensor
    roles: Sequence[Role] = ()


class State:
    """The space, the history and the predictions after the solves so far. It changes nothing."""

    def __init__(
        self,
        sampler: Sampler,
        entries: Sequence[ReplayEntry],
        space: Space,
        output_names: list[str] | None,
        stopping: Stopping,
    ) -> None:
        self._sampler = sampler
        self._entries = entries
        self.output_names = output_names
        self.space = space
        self.stopping = stopping
        self.seed = sampler.seed
        self.pool = sampler.pool
        self.training = sampler.training
        #: The roles of all solves, failed ones included.
        self.roles = tuple(sampler.roles)
        self._found: dict[Any, Any] = {}

    def once(self, key: Any, work: Callable[[], T]) -> T:
        """Keep what `work` returns until the next solve, as several questions may need it."""
        if key not in self._found:
            self._found[key] = work()
        return self._found[key]

    @property
    def layout(self) -> Layout:
        """The outputs, under the names that the user sees. It needs a successful solve."""
        return self.once("layout", lambda: self.training.layout.named(self.output_names))

    @property
    def names(self) -> list[str]:
        """The names of the entries, given or not."""
        return self.once("names", self.layout.entry_names)

    @property
    def first_solves(self) -> int:
        """How many ordinary solves come before a goal aims the next ones."""
        selected = self._sampler.selected()
        is_reduced = selected is not None and selected.fit.traits.is_preferred
        return 4 if is_reduced else max(8, self.pool.law.dimension + 4)

    @property
    def knows_the_bulk(self) -> bool:
        is_enough = len(self.training) >= self.first_solves and not self._sampler.untried()
        return is_enough and math.isfinite(self.error_estimate)

    @property
    def budget(self) -> ErrorBudget | None:
        """The selected fit's error budget, once there is a fit."""
        selected = self._sampler.selected()
        return None if selected is None else self._sampler.budget(selected)

    @property
    def error_estimate(self) -> float:
        return self.once("estimate", self._sampler.error_estimate)

    @property
    def size_over_spread(self) -> float:
        selected = self._sampler.selected()
        return 1.0 if selected is None else selected.size_over_spread()

    def predictor(
        self, entries: Tensor | None = None, position: Position | None = None
    ) -> Predictor:
        """Return the selected fit's predictions. It needs a successful solve."""
        selected = self._sampler.selected()
        assert selected is not None
        if entries is None and position is None:
            return self.once("predictor", lambda: Predictor(selected))
        return Predictor(selected, entries, position)

    def predictors(self) -> list[Predictor]:
        """Return every fit that is up to date and has an error estimate."""
        ready = self._sampler.selection.ready()
        return [Predictor(one) for one in ready if math.isfinite(one.estimate())]

    def ends(self) -> Surrogate:
        """Return the surrogate of the steps at which the curves end. It needs curves."""
        return self.once("ends", lambda: fitted_ends(self._sampler))

    def scatter(self) -> Scatter:
        return self._sampler.scatter([entry.error_estimate for entry in self._entries])

    def has_unchecked_gradients(self) -> bool:
        return bool(self.training.gradients) and not are_checked(self.training)

    def residual(self) -> tuple[float, float] | None:
        """Return the largest residual and the size of the terms in it, or warn if there is none."""
        selected = self._sampler.selected()
        assert selected is not None
        if isinstance(selected.fit, HasResidual) and (found := selected.fit.largest_residual()):
            return found
        if self.training.model is not None:
            cause = self.training.describe_guidance()
            warn(EquationWarning(f"residual_tol has no effect: {cause}; use tol"))
        return None

    def confirmations(self, bound: float) -> int:
        """Count the random solves made since the estimate was last above `bound`."""
        count = 0
        for role, entry in zip(reversed(self.roles), reversed(self._entries), strict=True):
            if entry.error_estimate > bound:
                break
            count += role is Role.CHECK and bool(entry.tests)
        return count
