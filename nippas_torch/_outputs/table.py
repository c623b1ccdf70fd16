"""The solves' outputs as rows of real entries."""

import itertools

import torch
from torch import Tensor

from nippas_torch._base.parts import are_equal, rebuilt
from nippas_torch._outputs.attached import Solve, resampled
from nippas_torch._outputs.block import Block, Collection, Resampled
from nippas_torch._outputs.layout import Layout
from nippas_torch._outputs.numbers import Numbers


class OutputTable:
    """All solves must have outputs of the same kinds. The layout may change with any of them."""

    def __init__(self, names: list[str] | None) -> None:
        self._names = names
        #: The values of each output that is resampled, by its number.
        self.collections: dict[int, Collection] = {}
        self._solves: list[Solve] = []
        self._layout: Layout | None = None
        self._is_current = False
        self._rows: list[Tensor] = []
        self._sketches: Tensor | None = None

    def add(self, solve: Solve) -> None:
        for output, attached in resampled(solve).items():
            if output not in self.collections:
                assert issubclass(attached.kind, Resampled)
                self.collections[output] = attached.kind.collection()
            self.collections[output].add(attached.value, solve.point)
            self._is_current = False
        self._solves.append(solve)

    @property
    def layout(self) -> Layout:
        """It needs a solve."""
        if self._layout is None or not self._is_current:
            layout = self._chosen_layout()
            if self._layout is None or not are_equal(layout, self._layout):
                self._layout = layout
                self._rows = []
                self._sketches = None
            self._is_current = True
        return self._layout

    def take_entries(self, other: "OutputTable") -> None:
        """Use the layout of a later state of the same study, until the next solve."""
        for output, collection in self.collections.items():
            collection.take_entries(other.collections[output])
        self._is_current = False

    def _chosen_layout(self) -> Layout:
        first = self._solves[0].output
        assert first is not None
        if not self.collections:
            return Layout.of_numbers(first, self._names)
        blocks: list[Block] = []
        for is_resampled, run in itertools.groupby(
            range(len(first)), self.collections.__contains__
        ):
            if is_resampled:
                for n in run:
                    blocks.append(
                        self.collections[n].block(self._names[n] if self._names else None)
                    )
            else:
                names = [self._names[n] if self._names else f"u{n + 1}" for n in run]
                blocks.append(Numbers(titles=names))
        layout: Layout = rebuilt(Layout.of(blocks), first.device)
        return layout

    def _encoded(self) -> list[Tensor]:
        layout = self.layout
        self._rows += map(layout.encoded, self._solves[len(self._rows) :])
        return self._rows

    def outputs(self) -> Tensor:
        """Return the real entries (N, q)."""
        return torch.stack(self._encoded())

    def sketches(self) -> Tensor:
        """Return their sketches (N, s)."""
        layout = self.layout
        if self._sketches is None or len(self._sketches) < len(self._solves):
            known = [] if self._sketches is None else [self._sketches]
            # Row by row, so that the round-off does not depend on when they were asked for.
            rows = self._encoded()[sum(map(len, known)) :]
            self._sketches = torch.cat([*known, *(layout.sketch(row)[None] for row in rows)])
        return self._sketches

    def resampling_errors(self) -> list[float]:
        """Return each group's error from putting its values on the shared entries."""
        errors = [0.0] * self.layout.group_count
        for output, collection in self.collections.items():
            errors[output] = collection.error
        return errors

    def missed_peaks(self) -> Tensor:
        """Return how far each group's peak lies above its entries, on average over the solves."""
        outputs = self.outputs()
        missed = outputs.new_zeros(self.layout.group_count)
        if self.collections:
            peaks = torch.stack([one.output for one in self._solves if one.output is not None])
            missed += (peaks - self.layout.peaks(outputs)).clamp_min(0).mean(0)
        return missed
