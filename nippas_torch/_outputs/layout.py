"""What the entries of a row of outputs stand for.

A row has q real entries. Decoded, they are the entries that the user sees, and each of those
belongs to one named output. Errors are judged by group: a named number, a curve or a whole array.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import Part, arguments_of
from nippas_torch._outputs.array import Array
from nippas_torch._outputs.attached import Solve, resampled
from nippas_torch._outputs.block import Block, Resampled
from nippas_torch._outputs.complex import Complex
from nippas_torch._outputs.curves.block import CurveBlock
from nippas_torch._outputs.numbers import Numbers


class Layout(Part, kind="outputs"):
    """Its arguments are its blocks, in order."""

    def __init__(self, **blocks: Block) -> None:
        super().__init__(**blocks)
        self.blocks: tuple[Block, ...] = tuple(arguments_of(self).values())
        self._lengths = [block.length for block in self.blocks]
        self._sketch_lengths = [block.sketch_length for block in self.blocks]
        self._group_counts = [block.group_count for block in self.blocks]
        self._counts = [block.of_moduli().length for block in self.blocks]
        #: The numbers of real entries, of entries that the user sees, and of groups.
        self.length = sum(self._lengths)
        self.count = sum(self._counts)
        self.group_count = sum(self._group_counts)
        self.is_sketched = sum(self._sketch_lengths) < self.length
        self.is_complex = any(block.is_complex for block in self.blocks)
        self.has_names = all(block.has_names for block in self.blocks)
        #: Whether some output comes in a form of its own, and so has a peak and several entries.
        self.is_resampled = any(isinstance(block, Resampled) for block in self.blocks)

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "Layout":
        return cls(**{f"block{number}": block for number, block in enumerate(blocks)})

    @classmethod
    def of_numbers(cls, example: Tensor, names: Sequence[str] | None = None) -> "Layout":
        """Return the layout of outputs (..., count) like these, which may be complex."""
        block: Block = Array(size=example.shape[-1])
        if example.is_complex():
            block = Complex(moduli=block)
        return cls.of([block]).named(names)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> "Layout":
        return cls.of([Numbers(titles=list(names))])

    def named(self, names: Sequence[str] | None) -> "Layout":
        """Return the layout with these names, if it has none."""
        return Layout.of([block.named(list(names)) for block in self.blocks]) if names else self

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @cached_property
    def spans(self) -> list[slice]:
        """Each output's entries, among those that the user sees."""
        lengths = (length for block in self.blocks for length in block.output_lengths)
        ends = [0, *itertools.accumulate(lengths)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @cached_property
    def owners(self) -> list[Block]:
        """Each output's block."""
        return [block for block in self.blocks for _ in block.output_lengths]

    @cached_property
    def curves(self) -> dict[int, CurveBlock]:
        """The outputs that have steps, at which they can be measured, aligned and end."""
        if not self.is_resampled:
            return {}
        return {n: block for n, block in enumerate(self.owners) if isinstance(block, CurveBlock)}

    def entry_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.entry_names()]

    def real_names(self) -> list[str]:
        """Return a name for each of the q real entries."""
        if not self.is_complex:
            return self.entry_names()
        return [f"{name} {part}" for part in ("real", "imaginary") for name in self.entry_names()]

    @property
    def peak_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.peak_names]

    def _each(self, function: Callable[..., Tensor], values: Tensor, widths: list[int]) -> Tensor:
        """Apply function(block, part) to each block's part of the last axis."""
        if len(self.blocks) == 1:
            return function(self.blocks[0], values)
        pairs = zip(self.blocks, values.split(widths, -1), strict=True)
        return torch.cat([function(block, part) for block, part in pairs], -1)

    def _widths(self, values: Tensor) -> list[int]:
        return self._lengths if values.shape[-1] == self.length else self._sketch_lengths

    def suits(self, solve: Solve) -> bool:
        """Tell whether a solve's outputs are of the same kinds as these."""
        own = {}
        if self.is_resampled:
            own = {n: type(one) for n, one in enumerate(self.owners) if isinstance(one, Resampled)}
        return own == {output: value.kind for output, value in resampled(solve).items()}

    def encoded(self, solve: Solve) -> Tensor:
        """Return a solve's real entries (q,)."""
        assert solve.output is not None
        if not self.is_resampled:
            return self._each(
                lambda block, part: block.encoded(part, ()), solve.output, self._counts
            )
        attached = resampled(solve)
        parts = []
        first = 0
        for block in self.blocks:
            outputs = range(first, first + len(block.output_lengths))
            values = [attached[output].value for output in outputs if output in attached]
            parts.append(block.encoded(solve.output[first : outputs.stop], values))
            first = outputs.stop
        return torch.cat(parts)

    def decoded(self, entries: Tensor) -> Tensor:
        """Return real entries (..., q) as the user sees them."""
        if not self.is_complex:
            return entries
        return self._each(lambda block, part: block.decoded(part), entries, self._lengths)

    def moduli(self, entries: Tensor) -> Tensor:
        return self.decoded(entries).abs()

    def ordered(self, entries: Tensor) -> Tensor:
        """Return what quantiles and exceedance are taken of: real outputs, or else their moduli."""
        return self.moduli(entries) if self.is_complex else entries

    def added(self, of_entries: Tensor) -> Tensor:
        """Add up what the real entries (..., q) of each decoded one have, such as variances."""
        return of_entries.unflatten(-1, (-1, self.count)).sum(-2)

    def of_moduli(self) -> "Layout":
        return Layout.of([block.of_moduli() for block in self.blocks]) if self.is_complex else self

    def _by_block(self, entries: Sequence[int]) -> list[tuple[Block, list[int], int]]:
        """Return the blocks that hold some decoded entries, their own numbers, and their starts."""
        found = []
        first = 0
        start = 0
        for block, count in zip(self.blocks, self._counts, strict=True):
            own = [entry - first for entry in entries if first <= entry < first + count]
            if own:
                found.append((block, own, start))
            first += count
            start += block.length
        return found

    def at(self, entries: list[int]) -> "Layout":
        """Return the layout of some decoded entries, which are in order."""
        return Layout.of([block.at(own) for block, own, _ in self._by_block(entries)])

    def columns(self, entries: Sequence[int]) -> list[int]:
        """Return the real entries that hold these decoded ones, block by block."""
        found = self._by_block(entries)
        return [start + column for block, own, start in found for column in block.columns(own)]

    def sketch(self, entries: Tensor) -> Tensor:
        """Shorten entries (..., q) linearly, so that each group keeps its norm to about 10%."""
        if not self.is_sketched:
            return entries
        return self._each(lambda block, part: block.sketch(part), entries, self._lengths)

    def sizes(self, entries: Tensor) -> Tensor:
        """Return the sizes (..., groups) in which errors are judged, of entries or their sketch."""

        def size(block: Block, part: Tensor) -> Tensor:
            return block.norms(part) / block.norm_unit

        return self._each(size, entries, self._widths(entries))

    def column_norms(self, entries: Tensor) -> Tensor:
        """Return the norm of each column's group, in the shape of the entries or their sketch."""

        def norms(block: Block, part: Tensor) -> Tensor:
            return block.spread_out(block.norms(part), part.shape[-1])

        return self._each(norms, entries, self._widths(entries))

    def by_entry(self, of_groups: Tensor) -> Tensor:
        """Repeat each group's value (..., groups) for its real entries."""

        def repeated(block: Block, part: Tensor) -> Tensor:
            return block.spread_out(part, block.length)

        return self._each(repeated, of_groups, self._group_counts)

    def entry_sizes(self, entries: Tensor) -> Tensor:
        """Return the root mean square (..., q) of each entry's group."""
        squares = self.column_norms(torch.ones_like(entries.reshape(-1, self.length)[0]))
        return self.column_norms(entries) / squares

    def error_shares(self, deviations: Tensor, profile: Tensor | None) -> Tensor:
        """Return each entry's error (q,), if each group's has the size one. See `Block`."""
        profiles = [None] * len(self.blocks) if profile is None else profile.split(self._lengths)
        parts = zip(self.blocks, deviations.split(self._lengths), profiles, strict=True)
        return torch.cat([block.error_shares(own, seen) for block, own, seen in parts])

    def one_signed(self, sketches: Tensor) -> Tensor:
        """Tell which columns of the solves' sketches (N, s) may go through a logarithm."""
        if self.is_sketched:
            return torch.zeros_like(sketches[0], dtype=torch.bool)
        return self._each(lambda block, part: block.signs(part), sketches, self._lengths)

    def peaks(self, entries: Tensor) -> Tensor:
        """Return each output's highest value (..., outputs), for real entries."""
        return self._each(lambda block, part: block.peaks(part), entries, self._lengths)

    def shown_entries(self) -> list[int]:
        """Return the decoded entries that a table shows, evenly spaced in each block."""
        shown = []
        first = 0
        for block, count in zip(self.blocks, self._counts, strict=True):
            rows = min(count, block.most_rows(is_alone=len(self.blocks) == 1))
            shown += [first + round(row * (count - 1) / max(rows - 1, 1)) for row in range(rows)]
            first += count
        return shown

    def figures(
        self, statistics_at: Callable[[list[int]], Any], solves: Tensor, most: int
    ) -> tuple[list[tuple[str, Any]], int]:
        """Return the first blocks' own figures, and how many more outputs might have one."""
        figures: list[tuple[str, Any]] = []
        if not self.is_resampled:
            return figures, 0
        resampled = [n for n, one in enumerate(self.owners) if isinstance(one, Resampled)]
        for output in resampled[:most]:
            span = self.spans[output]

            def statistics(entries: list[int], start: int = span.start) -> Any:
                return statistics_at([start + entry for entry in entries])

            # A stored result may be older than the entries that the solves have now.
            own = solves[:, span] if solves.shape[1] == self.length else None
            figure = self.owners[output].figure(statistics, own)
            if figure is not None:
                figures.append(figure)
        return figures, len(resampled[most:])
