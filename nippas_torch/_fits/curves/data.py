"""Solves with curves, as every fit sees them."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from nippas_torch._base.parts import rebuilt
from nippas_torch._base.tensors import fold
from nippas_torch._curves.family import Table
from nippas_torch._curves.layout import Layout
from nippas_torch._equation.measures import Measure
from nippas_torch._fits.candidates import Pool
from nippas_torch._fits.training_data import SKETCH_SIZE, TrainingData
from nippas_torch._solver.records import Record

T = TypeVar("T")


class CurveData(TrainingData):
    """Each curve is a field on its own scale. The axes may change with any solve."""

    def __init__(self, pool: Pool, measure: Measure, titles: list[str] | None) -> None:
        super().__init__(None, pool, measure, has_named_outputs=False)
        self.table = Table(titles)
        self._found: dict[Any, Any] = {}

    def once(self, key: Any, work: Callable[[], T]) -> T:
        """Keep what `work` returns until the next solve."""
        if key not in self._found:
            self._found[key] = work()
        return self._found[key]

    def add(self, x: Tensor, record: Record) -> None:
        self.table.add(record)
        self.records.append(record)
        self.pool.mark(x, solved=True)
        self._found = {}

    def take_axes(self, other: TrainingData) -> None:
        assert isinstance(other, CurveData)
        for output, family in self.table.families.items():
            family.take_axis(other.table.families[output])
        self._found = {}

    @property
    def layout(self) -> Layout:
        return self.once("layout", lambda: rebuilt(self._current()[0], self.pool.x.device))

    def _current(self) -> tuple[Layout, Tensor]:
        return self.once("current", self.table.current)

    def outputs(self) -> Tensor:
        return self._current()[1]

    def output_of(self, record: Record) -> Tensor:
        return self._current()[0].output_of(record)

    @property
    def output_count(self) -> int:
        return len(self.layout.steps) if self.records else 0

    @property
    def sketches(self) -> Tensor:
        if not self.records:
            return self.pool.x[:0]
        return self.once("sketches", lambda: self.sketch(self.outputs()))

    def sketch(self, outputs: Tensor) -> Tensor:
        return torch.cat([fold(outputs[..., span], SKETCH_SIZE) for span in self.layout.spans], -1)

    def _norms(self, sketches: Tensor) -> list[Tensor]:
        widths = [min(length, SKETCH_SIZE) for length in self.layout.lengths]
        return [TrainingData.sizes(self, part) for part in sketches.split(widths, -1)]

    def sizes(self, sketches: Tensor) -> Tensor:
        """Return root mean squares, which stay the same when an axis gets more steps."""
        pairs = zip(self._norms(sketches), self.layout.lengths, strict=True)
        return torch.cat([norm / length**0.5 for norm, length in pairs], -1)

    def column_sizes(self, sketches: Tensor) -> Tensor:
        pairs = zip(norms := self._norms(sketches), self.layout.lengths, strict=True)
        each = [norm.expand(*norm.shape[:-1], min(length, SKETCH_SIZE)) for norm, length in pairs]
        return torch.cat(each if len(norms) > 1 else norms, -1)

    def entry_units(self) -> Tensor:
        sizes = self.layout.sizes(self.outputs()).amax(0)
        return self.layout.by_entry(torch.where(sizes > 0, sizes, 1.0))

    def describe_guidance(self) -> str:
        return "the solves went where the fit was least sure"

    def resampling_errors(self) -> list[float]:
        families = map(self.table.families.get, range(len(self.layout.lengths)))
        return [0.0 if family is None else family.error for family in families]


class Features(TrainingData):
    """Values (N, r) that are derived from the solves, for a fit of their own."""

    # A feature that is far out of place costs no more than one that is out by its own width.
    is_judged_as_fitted = True

    def __init__(self, source: TrainingData, values: Callable[[], Tensor], is_named: bool) -> None:
        super().__init__(None, source.pool, source.measure, is_named)
        self.records, self._values = source.records, values

    def outputs(self) -> Tensor:
        return self._values()

    @property
    def output_count(self) -> int:
        return self._values().shape[1]

    @property
    def sketches(self) -> Tensor:
        return self._values()
