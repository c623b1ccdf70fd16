"""A coarser level's surrogate, as a finer level sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, UnsuitableFitError
from nippas_torch._curves.interpolation import cells
from nippas_torch._curves.layout import Layout, scaled
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._responses.corrected import Resampled
from nippas_torch._responses.export import Export
from nippas_torch._responses.joined import Lifted
from nippas_torch._tables.labels import order_of

_ADVICE = (
    "all levels must return the same outputs. Give a field at the same points on every mesh, or a "
    "series as nt.Curve"
)


@dataclass(frozen=True)
class Base:
    """The coarse surrogate of the finer level's entries."""

    export: Export
    #: Its mean errors and mean sizes (groups,), on the host.
    errors: Tensor
    sizes: Tensor
    #: Each entry's solved value that is nearest to zero, or zero if they differ in sign.
    least: Tensor


@dataclass(frozen=True)
class Coarse:
    base: Base
    names: list[str] | None
    layout: Layout | None
    is_complex: bool
    #: Tells this surrogate from one of other solves, in a study's cached history.
    mark: str

    def base_for(self, training: TrainingData, names: list[str] | None) -> Base:
        """Refuse outputs that differ, and put the others in the order and on the axes of these."""
        own, layout = self.base, training.layout
        if (layout is None) != (self.layout is None) or training.is_complex != self.is_complex:
            raise UnsuitableFitError(f"only one level returns curves or complex numbers; {_ADVICE}")
        counts = (
            (len(self.layout.lengths), len(layout.lengths))
            if layout and self.layout
            else (len(own.export.offset), training.output_count)
        )
        if counts[0] != counts[1]:
            raise UnsuitableFitError(
                f"a level has {counts[0]} outputs, and the next {counts[1]}; {_ADVICE}"
            )
        order = list(range(counts[0]))
        if names and self.names:
            try:
                order = order_of(names, self.names, "a coarser level's outputs")
            except InputError as error:
                raise UnsuitableFitError(f"{error}; {_ADVICE}") from None
            order += [len(names) + one for one in order] * self.is_complex
        groups = len(training.sizes(training.sketches[0]))
        if len(own.errors) == groups:
            errors, sizes = (part[order if groups > 1 else [0]] for part in (own.errors, own.sizes))
        else:
            # Only one of the levels names its outputs, so only the relative error carries over.
            sizes = training.sizes(training.sketches).mean(0).cpu()
            errors = (own.errors / own.sizes).nan_to_num(0.0).max() * sizes
        if layout is None and order == sorted(order):
            return Base(own.export, errors, sizes, own.least)
        left = right = torch.tensor(order, device=own.least.device)
        shares = torch.zeros_like(own.least)
        if layout is not None:
            left, right, shares = self._between(layout, order)
        response = Resampled(inner=Lifted.of([own.export]), left=left, right=right, shares=shares)
        export = Export(response, torch.zeros_like(shares), None, own.export.spread)
        return Base(
            export, errors, sizes, own.least[left] * (own.least[left] * own.least[right] > 0)
        )

    def _between(self, layout: Layout, order: list[int]) -> list[Tensor]:
        own, parts = self.layout, []
        assert own is not None
        for output, theirs in enumerate(order):
            if (layout.scales[output] is None) != (own.scales[theirs] is None):
                raise UnsuitableFitError(
                    f"{layout.names[output]!r} is a curve in only one level; {_ADVICE}"
                )
            is_log, start = own.scales[theirs] == "log", own.spans[theirs].start
            if own.lengths[theirs] == 1:
                shares = torch.zeros_like(layout.axis(output))
                parts.append((shares.long() + start, shares.long() + start, shares))
            else:
                left, shares = cells(
                    *(scaled(one, is_log) for one in (own.axis(theirs), layout.axis(output)))
                )
                parts.append((left + start, left + start + 1, shares))
        return [torch.cat(one) for one in zip(*parts, strict=True)]
