"""Box and Cox's powers of outputs that keep their sign: y = ((u / u_0)^p - 1) / p.

At p = 0 that is the logarithm. A fit chooses p by the likelihood of u, which is that of y times the
Jacobian dy/du.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._fits.targets import Targets
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.derived import Derived
from nippas_torch._fits.transforms.fit import Transform
from nippas_torch._responses.export import Export
from nippas_torch._responses.joined import Lifted
from nippas_torch._responses.power import Power, Untransformed, UntransformedSpread

T = TypeVar("T")


def power_of(applies: Tensor, exponent: float, units: Tensor) -> Power | None:
    """Return the transform of the columns (s,) that it `applies` to, or None if it does nothing."""
    if exponent == 1 or not applies.any():
        return None
    exponents = torch.where(applies, exponent, torch.ones_like(units))
    return Power(exponents, torch.where(applies, units, 1.0))


def untransformed(export: Export, power: Power) -> Export:
    """Return the export of the outputs, given that of their transform."""
    zero = torch.zeros_like(export.offset)
    if export.output_basis is None:
        response = Untransformed(export.response, export.offset, power)
    else:
        response = Untransformed(Lifted.of([export]), zero.clone(), power)
    return replace(export, response=response, offset=zero, output_basis=None)


class PowerScale:
    """Undoes a power for a fit whose balanced data are `targets`.

    An error of the fit counts by the slope du/dy, relative to each output's mean size.
    """

    def __init__(self, training: TrainingData, power: Power, targets: Targets) -> None:
        self._training = training
        self._power = power
        self._balance = targets.balance

    @cached_property
    def _shares(self) -> Tensor:
        """What one balanced unit (s,) is, relative to each output's size."""
        training = self._training
        sizes = training.layout.column_norms(training.sketches).mean(0).clamp_min(1e-300)
        return torch.where(self._balance > 0, 1 / (self._balance * sizes), 0.0)

    def error_factors(self, transformed: Tensor) -> Tensor:
        return (self._shares * self._power.slope(transformed)).norm(dim=1)

    def restored(self, transformed: Tensor, indicator: Tensor) -> tuple[Tensor, Tensor]:
        return self._power.inverse(transformed), indicator * self.error_factors(transformed)

    def restored_errors(self, errors: Tensor) -> Tensor:
        return errors * self._power.slope(self._power(self._training.sketches))

    def export(self, inner: Export) -> Export:
        export = untransformed(inner, self._power)
        assert isinstance(export.response, Untransformed)
        assert inner.error_indicator is not None
        return replace(
            export,
            error_indicator=UntransformedSpread(
                inner.error_indicator, export.response, self._shares
            ),
        )


class Powers(Transform):
    """One of these `exponents`, the first until a fit has chosen. The `state` is the chosen one."""

    is_pointwise = True

    def __init__(
        self, source: TrainingData, exponents: tuple[float, ...], *, weighs_errors: bool = True
    ) -> None:
        """Without `weighs_errors`, an error counts as it is on the fitted scale."""
        super().__init__(source)
        self._exponents = exponents
        self._weighs_errors = weighs_errors
        self.state = exponents[0]

    def _one_signed(self) -> Tensor:
        source = self.source
        return source.once("signs", lambda: source.layout.one_signed(source.sketches))

    def begin(self, *, is_new: bool) -> bool:
        if 1 not in self._exponents and not self._one_signed().any():
            raise UnsuitableFitError("the output does not keep one sign")
        return False

    def _at(self, exponent: float) -> tuple[Derived, Power | None, PowerScale | None]:
        return self.source.once(("power", exponent), lambda: self._transformed(exponent))

    def _current(self) -> tuple[Derived, Power | None, PowerScale | None]:
        return self._at(self.state)

    def _transformed(self, exponent: float) -> tuple[Derived, Power | None, PowerScale | None]:
        source = self.source
        power = power_of(self._one_signed(), exponent, source.sketches[0])
        if power is None:
            same = Derived(
                source.layout,
                source.sketches,
                source.outputs,
                source.gradients,
                source.is_logarithmic,
            )
            return same, None, None
        # Outputs that take a power are never sketched.
        values = power(source.sketches)
        slopes = power.slope(values)
        gradients = {row: gradient / slopes[row] for row, gradient in source.gradients.items()}
        derived = Derived(source.layout, values, lambda: values, gradients, self._one_signed())
        return derived, power, PowerScale(source, power, derived.targets)

    def derived(self) -> Derived:
        return self._current()[0]

    @property
    def subject(self) -> str:
        if self._current()[1] is None:
            return self.source.subject
        if self.state == 0:
            return f"the logarithm of {self.source.subject}"
        return f"{self.source.subject} to the power {self.state:g}"

    @property
    def has_choice_of_scale(self) -> bool:
        return len(self._exponents) > 1

    def each_scale(self) -> list[tuple[float, Tensor, float]]:
        """Return each exponent, its balanced data, and the logarithm of the Jacobian a solve."""
        found = []
        for exponent in self._exponents if self._one_signed().any() else self._exponents[:1]:
            derived, power, _ = self._at(exponent)
            balance = derived.targets.balance
            slopes = torch.ones_like(balance) if power is None else power.slope(derived.sketches)
            logs = (balance / slopes.abs())[..., balance > 0].log()
            jacobian = float(logs.mean()) if logs.numel() else 0.0
            found.append((exponent, derived.targets.balanced(), jacobian))
        return found

    def likeliest(self, assess: Callable[[Tensor], tuple[float, T]]) -> T:
        trials = []
        for exponent, data, jacobian in self.each_scale():
            loss, found = assess(data)
            trials.append((loss - jacobian, exponent, found))
        _, self.state, found = min(trials, key=lambda trial: trial[0])
        return found

    def error_factors(self, sketches: Tensor) -> Tensor | float:
        scale = self._current()[2]
        return scale.error_factors(sketches) if scale and self._weighs_errors else 1.0

    def restored(self, x: Tensor, sketches: Tensor, indicator: Tensor) -> tuple[Tensor, Tensor]:
        power = self._current()[1]
        if power is None:
            return sketches, indicator
        return power.inverse(sketches), indicator * self.error_factors(sketches)

    def restored_errors(self, errors: Tensor) -> Tensor:
        scale = self._current()[2]
        return errors if scale is None else scale.restored_errors(errors)

    def export(self, inner: Export, left_out: Callable[[], Tensor | None]) -> Export:
        _, power, scale = self._current()
        if power is None or scale is None:
            return inner
        return scale.export(inner) if self._weighs_errors else untransformed(inner, power)
