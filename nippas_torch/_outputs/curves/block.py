"""A curve as a kind of output: its values at the steps that all solves share."""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._outputs.block import Resampled
from nippas_torch._outputs.curves.family import Family
from nippas_torch._outputs.curves.interpolation import cells, cubic, scaled
from nippas_torch._outputs.curves.value import Curve, tidied


class CurveBlock(Resampled, kind="curve"):
    value_type = Curve

    steps: Tensor
    #: Whether the curve is interpolated in the logarithms of its steps.
    is_log: bool

    @classmethod
    def to_vectors(cls, value: Curve, what: str) -> list[Tensor]:
        curve = tidied(value, what)
        return [curve.x, curve.y, curve.x[:0] if curve.axis is None else curve.axis]

    @classmethod
    def from_vectors(cls, vectors: Sequence[Tensor]) -> Curve:
        x, y, axis = vectors
        return Curve(x, y, axis if len(axis) else None)

    @classmethod
    def peak_of(cls, value: Curve) -> Tensor:
        return value.y.max()

    @classmethod
    def form_of(cls, value: Curve) -> int:
        return 0 if value.axis is None else 1 + zlib.crc32(value.axis.numpy().tobytes())

    @classmethod
    def key_figures(cls, value: Curve) -> Tensor:
        """Return the curve's end, its last value and its mean."""
        length = float(value.x[-1] - value.x[0]) or math.inf
        return torch.stack([value.x[-1], value.y[-1], torch.trapezoid(value.y, value.x) / length])

    @classmethod
    def collection(cls) -> "CurveCollection":
        return CurveCollection()

    @property
    def length(self) -> int:
        return len(self.steps)

    def scaled(self, steps: Tensor) -> Tensor:
        return scaled(steps, self.is_log)

    def entries_of(self, value: Curve) -> Tensor:
        return cubic(self.scaled(value.x), value.y, self.scaled(self.steps.cpu()))

    def entry_names(self) -> list[str]:
        steps = self.steps.tolist()
        for digits in 4, 6, 9, 17:
            names = [f"{self.names[0]} at {step:.{digits}g}" for step in steps]
            if len(set(names)) == len(names):
                break
        return names

    def at(self, entries: list[int]) -> "CurveBlock":
        return CurveBlock(name=self.name, steps=self.steps[entries], is_log=self.is_log)

    def places_in(self, other: Resampled) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(other, CurveBlock)
        left, shares = cells(other.scaled(other.steps), other.scaled(self.steps))
        return left, left + 1, shares

    def figure(self, statistics_at: Callable[[list[int]], Any], solves: Tensor | None) -> Any:
        # Imported here, as it loads matplotlib.
        from nippas_torch._outputs.curves.figure import curve_figure

        name = self.name or "output"
        figure = curve_figure(name, self.steps, self.is_log, statistics_at, solves)
        caption = (
            f"The curve: {name}. The dark band holds half of the cases at each step, and the light "
            "one nine in ten."
        )
        if len(figure.axes) > 1:
            caption += " The second panel shows how much of the scatter involves each input."
        return caption, figure


class CurveCollection(Family):
    def block(self, name: str | None) -> CurveBlock:
        return CurveBlock(name=name, steps=self.axis, is_log=self.is_log)
