"""Which entries of a study's outputs belong to which curve, and at which steps."""

import itertools

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._curves.interpolation import cubic
from nippas_torch._solver.records import Record


def scaled(steps: Tensor, is_log: bool) -> Tensor:
    """Return steps on the scale on which a curve is interpolated and moved."""
    return steps.clamp_min(1e-300).log() if is_log else steps


class Layout(Part, kind="layout"):
    """Outputs that are curves or numbers, one after the other in a row of q entries."""

    #: Each output's name, if it has one, and its number of entries.
    titles: list[str] | None
    lengths: list[int]
    #: Each output's scale, "linear" or "log", or None for a number.
    scales: list[str | None]
    #: Each entry's step (q,).
    steps: Tensor

    def __init__(
        self, titles: list[str] | None, lengths: list[int], scales: list[str | None], steps: Tensor
    ) -> None:
        super().__init__(titles=titles, lengths=lengths, scales=scales, steps=steps)
        ends = [0, *itertools.accumulate(lengths)]
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        #: The outputs that are curves.
        self.curves = [output for output, scale in enumerate(scales) if scale]

    @property
    def names(self) -> list[str]:
        return self.titles or ["u1"]

    def axis(self, output: int) -> Tensor:
        return self.steps[self.spans[output]]

    def entry_names(self) -> list[str]:
        names = []
        for output, name in enumerate(self.names):
            steps = self.axis(output).tolist()
            digits = next(
                (n for n in (4, 6, 9) if len({f"{x:.{n}g}" for x in steps}) == len(steps)), 17
            )
            names += [f"{name} at {x:.{digits}g}" for x in steps] if self.scales[output] else [name]
        return names

    def by_entry(self, values: Tensor) -> Tensor:
        """Repeat each output's value (..., outputs) for its entries."""
        pairs = zip(values.split(1, -1), self.lengths, strict=True)
        return torch.cat([one.expand(*one.shape[:-1], length) for one, length in pairs], -1)

    def sizes(self, values: Tensor) -> Tensor:
        """Return each output's root mean square (..., outputs), for values (..., q)."""
        parts = [values[..., span] for span in self.spans]
        return torch.stack([part.norm(dim=-1) / part.shape[-1] ** 0.5 for part in parts], -1)

    def peaks(self, values: Tensor) -> Tensor:
        return torch.stack([values[..., span].amax(-1) for span in self.spans], -1)

    def at(self, entries: list[int]) -> "Layout":
        """Return the layout of some entries, which are in order."""
        counts = [sum(span.start <= one < span.stop for one in entries) for span in self.spans]
        kept = [output for output, count in enumerate(counts) if count]
        return Layout(
            self.titles and [self.titles[output] for output in kept],
            [counts[output] for output in kept],
            [self.scales[output] for output in kept],
            self.steps[entries],
        )

    def output_of(self, record: Record) -> Tensor:
        """Return a solve's outputs (q,), with its curves on these axes."""
        assert record.output is not None
        parts = list(record.output.cpu().split(1))
        for output in self.curves:
            curve, is_log = record.curve(output), self.scales[output] == "log"
            assert curve is not None
            axis = scaled(self.axis(output).cpu(), is_log)
            parts[output] = cubic(scaled(curve.x, is_log), curve.y, axis)
        return torch.cat(parts).to(record.output.device)
