"""A coarser level's surrogate, as a finer level sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, UnsuitableFitError
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._outputs.block import Resampled
from nippas_torch._outputs.layout import Layout
from nippas_torch._responses.corrected import Interpolated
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
    layout: Layout
    #: Tells this surrogate from one of other solves, in a study's cached history.
    mark: str

    def base_for(self, training: TrainingData) -> Base:
        """Refuse outputs that differ, and give the others in the finer level's layout."""
        own = self.base
        layout = training.layout
        order = self._order(layout)
        if self.layout.group_count == layout.group_count:
            groups = order if layout.group_count > 1 else [0]
            errors = own.errors[groups]
            sizes = own.sizes[groups]
        else:
            # Only one of the levels names its outputs, so only the relative error carries over.
            sizes = training.sizes(training.sketches).mean(0).cpu()
            errors = (own.errors / own.sizes).nan_to_num(0.0).max() * sizes
        if not layout.is_resampled and order == sorted(order):
            return Base(own.export, errors, sizes, own.least)
        left, right, shares = self._places(layout, order)
        response = Interpolated(
            inner=Lifted.of([own.export]), left=left, right=right, shares=shares
        )
        export = Export(response, torch.zeros_like(shares), None, own.export.error_indicator)
        keeps_sign = own.least[left] * own.least[right] > 0
        return Base(export, errors, sizes, own.least[left] * keeps_sign)

    def _order(self, layout: Layout) -> list[int]:
        """Return the number here of each of the finer level's outputs."""
        own = self.layout
        if (own.is_resampled, own.is_complex) != (layout.is_resampled, layout.is_complex):
            raise UnsuitableFitError(f"only one level returns curves or complex numbers; {_ADVICE}")
        if len(own.spans) != len(layout.spans):
            raise UnsuitableFitError(
                f"a level has {len(own.spans)} outputs, and the next {len(layout.spans)}; {_ADVICE}"
            )
        if not (own.has_names and layout.has_names):
            return list(range(len(own.spans)))
        try:
            return order_of(layout.names, own.names, "a coarser level's outputs")
        except InputError as error:
            raise UnsuitableFitError(f"{error}; {_ADVICE}") from None

    def _places(self, layout: Layout, order: list[int]) -> list[Tensor]:
        """Return where each of the finer level's real entries lies: left, right, and the share."""
        least = self.base.least
        if not layout.is_resampled:
            parts = zip(*(self.layout.columns([output]) for output in order), strict=True)
            left = least.new_tensor([column for part in parts for column in part], dtype=torch.long)
            return [left, left, torch.zeros_like(least)]
        places = []
        for output, theirs in enumerate(order):
            fine = layout.owners[output]
            coarse = self.layout.owners[theirs]
            first = least.new_zeros(1, dtype=torch.long)
            found = (first, first, least.new_zeros(1)) if type(fine) is type(coarse) else None
            if found and isinstance(fine, Resampled) and isinstance(coarse, Resampled):
                found = fine.places_in(coarse)
            if found is None:
                raise UnsuitableFitError(
                    f"{layout.names[output]!r} is a curve in only one level, or of a kind that "
                    f"levels cannot share; {_ADVICE}"
                )
            start = self.layout.spans[theirs].start
            places.append((found[0] + start, found[1] + start, found[2]))
        return [torch.cat(part) for part in zip(*places, strict=True)]
