"""Chooses between the plain and the factored form of interpolated matrices, by new solves."""

import math

from torch import Tensor

from nippas_torch._fits.reduced.interpolating import InterpolatingReduction, Misses
from nippas_torch._fits.reduced.model import ReducedModel
from nippas_torch._reduced.sources.assemblies import InterpolatedSystem

# So many of the latest comparisons decide. The first few solves all make one, and a factored form
# that is behind then waits for the solves to double, or for assemblies that it might use better.
_COMPARISONS = 3
# The factored form takes longer, so it must be this many times as accurate.
_ADVANTAGE = 2.0


class ChoosingReduction(InterpolatingReduction):
    #: The factored form, with the system that it was made of. A new vector outdates it.
    _kept: tuple[InterpolatedSystem, ReducedModel | None] | None = None

    def _plain(self) -> ReducedModel:
        raise NotImplementedError

    def _build_factored(self) -> ReducedModel | None:
        raise NotImplementedError

    @property
    def _floor(self) -> float:
        """The relative error that is known to have another cause than basis and interpolation."""
        return 0.0

    def _factored(self) -> ReducedModel | None:
        if self._system.matrices[self._leading].fit.is_exact:
            return None
        if self._kept is None or self._kept[0] is not self._system:
            self._kept = self._system, self._build_factored()
        return self._kept[1]

    def _prefers_factors(self, newest: float = 0.0) -> bool:
        ratios = [one.plain_over_factored for one in self._misses] + [newest]
        return math.prod([one / _ADVANTAGE for one in ratios if one][-_COMPARISONS:]) > 1

    @property
    def _is_comparing(self) -> bool:
        count, (basis, interpolation) = len(self._misses) + 1, self._blame(1)
        is_due = count <= _COMPARISONS or count.bit_count() == 1
        return is_due or (self._has_grown and interpolation > basis) or self._prefers_factors()

    def model(self) -> ReducedModel:
        return (self._factored() if self._prefers_factors() else None) or self._plain()

    @staticmethod
    def _output(model: ReducedModel, x: Tensor) -> Tensor:
        return model.outputs(x[None], model.coordinates(x[None]))[0]

    def _outputs(self, x: Tensor) -> list[Tensor]:
        """Return the plain form's output at x, and the factored one's if they are compared now."""
        if not self.size:
            return []
        forms = self._plain(), self._factored() if self._is_comparing else None
        return [self._output(form, x) for form in forms if form is not None]

    def _misses_at(self, x: Tensor, truth: Tensor, before: list[Tensor]) -> Misses | None:
        """Judge the basis that has just taken in a solve, whose `_outputs` were `before`."""
        if not before and self._factored() is None:
            return None
        after = self._outputs(x)
        left, floor = [self._miss(truth, one) for one in after], self._floor + 1e-14
        ratio = (left[0] + floor) / (left[1] + floor) if len(left) > 1 else 0.0
        form = -1 if self._prefers_factors(ratio) else 0
        removed = self._miss(truth, truth + (before or after)[form] - after[form])
        return Misses(removed, left[form] * (left[form] > 3 * self._floor), 0.0, ratio)
