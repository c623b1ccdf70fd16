"""Reads what was measured off a model's outputs: some entries, or curves between their steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._calibration.conditions import Conditions
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.measurements import Measurements
from nippas_torch._calibration.model_error import sites_of
from nippas_torch._calibration.prior import prior_of
from nippas_torch._calibration.problem import InverseProblem
from nippas_torch._outputs.curves.block import CurveBlock
from nippas_torch._outputs.curves.interpolation import (
    cells,
    cubic,
    interpolation_errors,
    linear,
)
from nippas_torch._outputs.layout import Layout
from nippas_torch._processes.emulator import Predict
from nippas_torch._spaces.domain import Domain
from nippas_torch._tables.labels import order_of


class _Measured(NamedTuple):
    """One measured output: the `entries` that are read, and for a curve the measured `steps`."""

    output: int
    entries: Tensor
    curve: CurveBlock | None = None
    steps: Tensor | None = None


class MeasurementReader:
    """Maps the outputs' `entries` (B, e) at a domain's points to what the `likelihood` judges."""

    def __init__(
        self, given: Measurements, names: list[str], layout: Layout, domain: Domain
    ) -> None:
        """`names` are those of the entries, where the layout has none."""
        self._read_entries(given, names, layout, domain.law.device)
        self.conditions = Conditions(domain, [*(given.at or ())])
        #: The conditions (C, c) of the tests.
        self.tests = self.conditions.coded(given.at_tests)
        likelihood = self.likelihood
        if given.model_error:
            known = self.conditions.in_ranges(self.tests)[likelihood.tests]
            likelihood.add_model_error(torch.cat([self._sites()[likelihood.own_entries], known], 1))

    def _sites(self) -> Tensor:
        """Return the sites (e', 2) of the model's error, for what `values` returns."""
        zero = self.tests.new_zeros(1)
        if not self._parts:
            return torch.cat([sites_of(entry, None, zero) for entry in self.entries.tolist()])
        return torch.cat(
            [
                sites_of(self._layout.spans[output].start, curve, zero if steps is None else steps)
                for output, _, curve, steps in self._parts
            ]
        )

    def problem(
        self,
        predict: Predict,
        values: Callable[[Tensor], Tensor] | None,
        work: int,
        effect: float = 1.0,
    ) -> InverseProblem:
        """Return the problem of the free inputs. Both functions have read their outputs already."""
        likelihood = self.likelihood

        def stacked(found: Tensor) -> Tensor:
            return found.reshape(-1, len(self.tests) * found.shape[1])[:, likelihood.columns]

        def in_all_tests(x: Tensor) -> tuple[Tensor, Tensor]:
            means, deviations = predict(self.conditions.joined(x, self.tests))
            return stacked(means), stacked(deviations)

        return InverseProblem(
            prior_of(self.conditions.free),
            likelihood,
            in_all_tests,
            work * len(self.tests),
            values and (lambda x: stacked(values(self.conditions.joined(x, self.tests)))),
            effect,
        )

    def _read_entries(
        self, given: Measurements, names: list[str], layout: Layout, device: torch.device
    ) -> None:
        self._layout = layout
        self._parts: list[_Measured] = []
        if not layout.curves:
            if given.steps is not None:
                raise InputError("a Curve was measured, so the model must return one too")
            self.likelihood = Likelihood(given, layout.named(names), device)
            self.entries = self.likelihood.entries
            return
        outputs = measured_outputs(given, layout)
        steps = given.steps or [None] * len(outputs)
        own = [
            layout.names[output] + ("" if step is None else f" at {step:.6g}")
            for output, step in zip(outputs, steps, strict=True)
        ]
        self.likelihood = Likelihood(replace(given, names=None), Layout.of_names(own), device)
        kept = self.likelihood.entries.tolist()
        for output in dict.fromkeys(outputs[column] for column in kept):
            span = layout.spans[output]
            entries = torch.arange(span.start, span.stop, device=device)
            if (curve := layout.curves.get(output)) is None:
                self._parts.append(_Measured(output, entries))
                continue
            at = curve.steps.new_tensor([steps[one] for one in kept if outputs[one] == output])
            # A cubic between two steps reads the slopes at both, and those read two more steps.
            around = cells(curve.steps, at)[0][:, None] + entries.new_tensor([-2, -1, 0, 1, 2, 3])
            entries = entries[around.clamp(0, len(entries) - 1).unique()]
            self._parts.append(_Measured(output, entries, curve, at))
        self.entries = torch.cat([part.entries for part in self._parts])
        if len(self._parts) == 1 and self.likelihood.test_count == 1:
            self.likelihood.steps = self._parts[0].steps

    def _read(self, values: Tensor, how: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        if not self._parts:
            return values
        pieces = values.split([len(part.entries) for part in self._parts], 1)
        found = []
        for (output, entries, curve, steps), piece in zip(self._parts, pieces, strict=True):
            if curve is not None and steps is not None:
                known = curve.steps[entries - self._layout.spans[output].start]
                piece = how(curve.scaled(known), piece, curve.scaled(steps))
            found.append(piece)
        return torch.cat(found, 1)

    def values(self, values: Tensor) -> Tensor:
        return self._read(values, cubic)

    def errors(self, errors: Tensor) -> Tensor:
        return self._read(errors, linear)

    def errors_between_steps(self, outputs: Tensor) -> Tensor:
        """Return the usual error (m,) of reading curves like these whole outputs (B, q)."""
        if not self._parts:
            return outputs.new_zeros(len(self.entries))
        found = []
        for output, _, curve, steps in self._parts:
            if curve is None or steps is None:
                found.append(outputs.new_zeros(1))
                continue
            own = outputs[:, self._layout.spans[output]]
            errors = interpolation_errors(curve.scaled(curve.steps), own, curve.scaled(steps))
            found.append(errors.mean(0))
        return torch.cat(found)

    def check_range(self) -> None:
        """Refuse measured steps that no solve's curve reaches."""
        for _, _, curve, steps in self._parts:
            if curve is None or steps is None:
                continue
            low, high = curve.steps[[0, -1]].tolist()
            outside = steps[(steps - steps.clamp(low, high)).abs() > 1e-6 * (high - low)]
            if len(outside):
                listed = ", ".join(f"{step:g}" for step in outside[:6].tolist())
                raise InputError(
                    f"{len(outside)} measured step(s) of {curve.names[0]!r}, such as {listed}, lie "
                    f"outside its axis, {low:g} to {high:g}. Check their unit, leave them out, or "
                    "let the solves cover them"
                )


def measured_outputs(given: Measurements, layout: Layout) -> list[int]:
    """Return the output that each column measures."""
    names = layout.names
    count = len(given.deviations)
    if given.is_complex or (given.names is None and len(names) > 1):
        raise InputError(f"the outputs are {names}; give real measurements by these names")
    is_alone = not layout.has_names and len(set(given.names or ())) < 2
    given_names = names * count if is_alone else given.names or names * count
    titles = list(given_names)
    distinct = list(dict.fromkeys(titles))
    places = dict(zip(distinct, order_of(distinct, names, "measured"), strict=True))
    for title, step in zip(titles, given.steps or [None] * count, strict=True):
        span = layout.spans[places[title]]
        if places[title] not in layout.curves and span.stop - span.start > 1:
            raise InputError(f"measured: beside curves, {title!r} cannot be measured")
        if (step is None) == (places[title] in layout.curves):
            how = "nt.Curve(steps, values)" if step is None else "a number"
            raise InputError(f"measured: give {title!r} as {how}, as the model does")
    return [places[title] for title in titles]
