"""Reads what was measured off a model's outputs: some entries, or curves between their steps."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.measurements import Measurements
from nippas_torch._curves.interpolation import cells, cubic, interpolation_errors, linear
from nippas_torch._curves.layout import Layout, scaled
from nippas_torch._tables.labels import current_name, order_of


class Reading:
    """Maps the outputs' `entries` (B, e) to the m columns of the `likelihood`."""

    def __init__(
        self,
        given: Measurements,
        names: list[str],
        is_complex: bool,
        layout: Layout | None,
        device: torch.device,
    ) -> None:
        self._layout = layout
        #: For each measured output: its number, the entries that are read, and the measured steps.
        self._parts: list[tuple[int, Tensor, Tensor | None]] = []
        if layout is None:
            if given.steps is not None:
                raise InputError("a Curve was measured, so the model must return one too")
            self.likelihood = Likelihood(given, names, is_complex, device)
            self.entries = self.likelihood.entries
            return
        outputs = measured_outputs(given, layout)
        steps = given.steps or [None] * len(outputs)
        own = [
            layout.names[output] + ("" if step is None else f" at {step:.6g}")
            for output, step in zip(outputs, steps, strict=True)
        ]
        self.likelihood = Likelihood(replace(given, names=None), own, False, device)
        kept = self.likelihood.entries.tolist()
        for output in dict.fromkeys(outputs[column] for column in kept):
            span, at = layout.spans[output], [steps[c] for c in kept if outputs[c] == output]
            entries, places = torch.arange(span.start, span.stop, device=device), None
            if layout.scales[output]:
                places = layout.steps.new_tensor(at)
                around = cells(layout.axis(output), places)[0][:, None] + entries.new_tensor(
                    [-2, -1, 0, 1, 2, 3]
                )
                entries = entries[around.clamp(0, len(entries) - 1).unique()]
            self._parts.append((output, entries, places))
        self.entries = torch.cat([entries for _, entries, _ in self._parts])
        if len(self._parts) == 1:
            self.likelihood.steps = self._parts[0][2]

    def _read(self, values: Tensor, how: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        if (layout := self._layout) is None:
            return values
        pieces = values.split([len(entries) for _, entries, _ in self._parts], 1)
        found = []
        for (output, entries, places), piece in zip(self._parts, pieces, strict=True):
            is_log = layout.scales[output] == "log"
            steps = scaled(layout.steps[entries], is_log)
            found.append(piece if places is None else how(steps, piece, scaled(places, is_log)))
        return torch.cat(found, 1)

    def values(self, values: Tensor) -> Tensor:
        return self._read(values, cubic)

    def errors(self, errors: Tensor) -> Tensor:
        return self._read(errors, linear)

    def errors_between_steps(self, outputs: Tensor) -> Tensor:
        """Return the usual error (m,) of reading curves like these whole outputs (B, q)."""
        layout, found = self._layout, [outputs.new_zeros(0 if self._parts else len(self.entries))]
        for output, _, places in self._parts:
            assert layout is not None
            if places is None:
                found.append(outputs.new_zeros(1))
                continue
            x, at = (
                scaled(one, layout.scales[output] == "log") for one in (layout.axis(output), places)
            )
            found.append(interpolation_errors(x, outputs[:, layout.spans[output]], at).mean(0))
        return torch.cat(found)

    def check_range(self) -> None:
        """Refuse measured steps that no solve's curve reaches."""
        for output, _, places in self._parts:
            assert self._layout is not None
            if places is None:
                continue
            low, high = self._layout.axis(output)[[0, -1]].tolist()
            outside = places[(places - places.clamp(low, high)).abs() > 1e-6 * (high - low)]
            if len(outside):
                listed = ", ".join(f"{step:g}" for step in outside[:6].tolist())
                raise InputError(
                    f"{len(outside)} measured step(s) of {self._layout.names[output]!r}, such as "
                    f"{listed}, lie outside its axis, {low:g} to {high:g}. Check their unit, leave "
                    "them out, or let the solves cover them"
                )


def measured_outputs(given: Measurements, layout: Layout) -> list[int]:
    """Return the output that each column measures."""
    names, count = layout.names, len(given.deviations)
    if given.is_complex or (given.names is None and len(names) > 1):
        raise InputError(f"the outputs are {names}; give real measurements by these names")
    is_alone = layout.titles is None and len(set(given.names or ())) < 2
    given_names = names * count if is_alone else given.names or names * count
    titles = [current_name(name, names) for name in given_names]
    distinct = list(dict.fromkeys(titles))
    places = dict(zip(distinct, order_of(distinct, names, "measured"), strict=True))
    for title, step in zip(titles, given.steps or [None] * count, strict=True):
        if (step is None) == bool(layout.scales[places[title]]):
            how = "nt.Curve(steps, values)" if step is None else "a number"
            raise InputError(f"measured: give {title!r} as {how}, as the model does")
    return [places[title] for title in titles]
