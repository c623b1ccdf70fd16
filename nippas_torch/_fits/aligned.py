"""Fits the places of a curve's features and its aligned shape apart."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._curves.alignment import Aligned, Alignment, aligned, chosen_alignment
from nippas_torch._curves.warp import Restored, Restorer
from nippas_torch._fits.abilities import (
    EntryPrediction,
    LeavesOneOut,
    PredictsEntries,
    left_out_errors,
)
from nippas_torch._fits.base import TUNED, Criterion, Fit, FitDescription
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.local.fit import LocalFit
from nippas_torch._fits.polynomial.chaos import BayesianChaosFit
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.derived import Derivation, Derived, DerivedData
from nippas_torch._fits.transforms.fit import TransformedFit
from nippas_torch._fits.transforms.powers import Powers
from nippas_torch._outputs.block import SKETCH_SIZE
from nippas_torch._outputs.curves.family import Family
from nippas_torch._outputs.layout import Layout
from nippas_torch._processes.emulator import kernel_work
from nippas_torch._responses.export import Export
from nippas_torch._responses.joined import Lifted, Norms

# Straight lines between so many aligned steps miss a smooth curve by about 1e-6.
_STEPS = 2048
_FIRST_CHOICE = 5
_CHOICE_GROWTH = 1.5
# So many points are restored to find a mean size, and so many solves to find a mean error.
_RESTORED = 48
_SHAPES, _GAPS, _NUMBERS = range(3)


@dataclass(frozen=True)
class _Encoded:
    """The solves as the coordinates of their shapes, their gaps and their numbers."""

    parts: list[Tensor]
    #: For each curve: how it is aligned, and the offset and the output_basis of its shape.
    curves: dict[int, tuple[Aligned, Tensor, Tensor]]


@dataclass(frozen=True)
class _Solution:
    restorer: Restorer
    #: The mean indicator of each part, and the relative error of the outputs that it causes.
    means: Tensor
    weights: Tensor
    #: The features (N, F) of each solve, as predicted from the others.
    left_out: Tensor
    at_monitor: tuple[Tensor, Tensor]


def _families(data: TrainingData) -> dict[int, Family]:
    return {n: one for n, one in data.table.collections.items() if isinstance(one, Family)}


def _encoded(data: TrainingData, alignments: dict[int, Alignment]) -> _Encoded:
    outputs = data.outputs()
    layout = data.layout
    found = {}
    for output, family in _families(data).items():
        # The first few set the aligned steps, so they should be typical ones.
        numbers = family.sample(len(data))
        one = aligned(family, alignments[output], numbers, _STEPS)
        order = torch.tensor(numbers, device=one.gaps.device).argsort()
        found[output] = Aligned(
            one.gaps[order].to(outputs), one.shapes[order].to(outputs), one.frame
        )
    offsets = [one.shapes.mean(0) for one in found.values()]
    units = [one.shapes.norm(dim=1).mean().clamp_min(1e-300) for one in found.values()]
    changes = [
        (one.shapes - offset) / unit
        for one, offset, unit in zip(found.values(), offsets, units, strict=True)
    ]
    whole = torch.cat(changes, 1)
    frame, triangle = torch.linalg.qr(whole.T)
    frame = frame @ torch.linalg.svd(triangle, full_matrices=False).U[:, :SKETCH_SIZE]
    output_bases = (frame.T * whole.any(0)).split([part.shape[1] for part in changes], 1)
    columns = [span.start for n, span in enumerate(layout.spans) if n not in found]
    return _Encoded(
        [whole @ frame, torch.cat([one.gaps for one in found.values()], 1), outputs[:, columns]],
        {
            output: (found[output], offset, output_basis * unit)
            for output, offset, output_basis, unit in zip(
                found, offsets, output_bases, units, strict=True
            )
        },
    )


class _Features(Derivation):
    """One part of the encoded solves. Shapes are judged together, and the others one by one."""

    def __init__(self, source: TrainingData, values: Callable[[], Tensor], is_named: bool) -> None:
        super().__init__(source)
        self._values = values
        self._is_named = is_named
        self._known: Derived | None = None

    def derived(self) -> Derived:
        values = self._values()
        if self._known is None or self._known.sketches is not values:
            names = [str(column) for column in range(values.shape[1])] if self._is_named else None
            self._known = Derived(Layout.of_numbers(values, names), values, lambda: values)
        return self._known


class AlignedFit(LeavesOneOut, PredictsEntries):
    """Shapes, gaps and numbers get a fit each. Held-out solves judge it on the user's axis."""

    name = family = "aligned"
    traits = replace(TUNED, round_off=1e-5)
    _kind: ClassVar[type[BayesianChaosFit | LocalFit]] = BayesianChaosFit
    # A time is often the reciprocal of a rate, which stays smooth where the time grows long.
    _exponents: ClassVar[tuple[tuple[float, ...], ...]] = ((1.0,), (1.0, 0.0, -1.0), (1.0, 0.0))

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        self._next_choice = _FIRST_CHOICE
        self._alignments: dict[int, Alignment] = {}
        self._fits: list[Fit] = []
        for part, exponents in enumerate(self._exponents):
            features = _Features(training, partial(self._part, part), is_named=part != _SHAPES)
            # A feature that is far out of place costs no more than one that is out by its width.
            powers = Powers(DerivedData(features), exponents, weighs_errors=False)
            self._fits.append(TransformedFit(self._kind, powers))

    def _encoded(self) -> _Encoded:
        key = "encoded", *self._alignments.values()
        return self.training.once(key, lambda: _encoded(self.training, self._alignments))

    def _part(self, part: int) -> Tensor:
        return self._encoded().parts[part]

    @property
    def _used(self) -> dict[int, Fit]:
        layout = self.training.layout
        has_gaps = any(alignment.kinds for alignment in self._alignments.values())
        has = (True, has_gaps, len(layout.spans) > len(layout.curves))
        return {part: fit for part, fit in enumerate(self._fits) if has[part]}

    @property
    def is_ready(self) -> bool:
        return bool(self._alignments) and len(self._used) > 1

    def _chosen(self) -> list[Any]:
        u = self.pool.metric(self.training.x).cpu()
        found = (chosen_alignment(family, u) for family in _families(self.training).values())
        return [[list(one.kinds), one.mode] for one in found]

    def extend(self, state: Any) -> dict[str, Any]:
        layout = self.training.layout
        if not layout.curves or len(layout.curves) < len(self.training.table.collections):
            raise UnsuitableFitError("only curves, and numbers beside them, can be aligned")
        count = len(self.training)
        known = state or {}
        chosen = known.get("alignments")
        if state is None and count >= self._next_choice:
            chosen = self.training.once("alignments", self._chosen)
        if chosen:
            pairs = zip(_families(self.training), chosen, strict=True)
            alignments = {output: Alignment(tuple(kinds), mode) for output, (kinds, mode) in pairs}
            self.must_tune |= state is None and alignments != self._alignments
            self._alignments = alignments
            self._next_choice = int(_CHOICE_GROWTH * count)
        states = {}
        for part, fit in self._used.items() if self.is_ready else ():
            fit.must_tune = self.must_tune
            states[str(part)] = fit.extend(known.get(str(part)))
        self.must_tune = False
        return states | {"alignments": chosen}

    def _joined(self, found: dict[int, tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """Return the features (B, F), and the indicator (B, 3) of each part."""
        none = torch.zeros_like(found[_SHAPES][1])
        indicators = [found[part][1] if part in found else none for part in range(3)]
        return torch.cat([values for values, _ in found.values()], 1), torch.stack(indicators, 1)

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        features, indicators = self._joined({n: fit.predict(x) for n, fit in self._used.items()})
        return features, indicators / self._solution().means

    def _solution(self) -> _Solution:
        return self.training.once((self.name, *self._alignments.values()), self._solved)

    def _solved(self) -> _Solution:
        encoded = self._encoded()
        layout = self.training.layout
        shares = self.pool.cell_probabilities()
        errors = [torch.zeros_like(part) for part in encoded.parts]
        for part, fit in self._used.items():
            found = left_out_errors(fit)
            assert found is not None
            errors[part] = found.nan_to_num(0.0, 0.0, 0.0)
        whole = torch.cat(encoded.parts, 1)
        usual = shares @ torch.cat(errors, 1).abs()
        restorer = self._restorer(usual, errors[_SHAPES], shares)
        rows = shares.argsort(descending=True, stable=True)[:_RESTORED]
        exact = restorer(whole[rows])
        weights = []
        sizes = layout.sizes(exact).mean(0).clamp_min(1e-300)
        for part in range(3):
            if part not in self._used:
                weights.append(sizes.new_zeros(()))
                continue
            alone = torch.cat([one * (n == part) for n, one in enumerate(errors)], 1)
            misses = layout.sizes(restorer((whole - alone)[rows]) - exact)
            weights.append((shares[rows] @ misses / sizes / shares[rows].sum()).max() + 1e-16)
        features, indicators = self._joined({n: fit.monitor() for n, fit in self._used.items()})
        means = indicators.mean(0).clamp_min(1e-300)
        left_out = whole - torch.cat(errors, 1)
        at_monitor = (features, indicators / means)
        return _Solution(restorer, means, torch.stack(weights), left_out, at_monitor)

    def _restorer(self, usual: Tensor, shape_errors: Tensor, shares: Tensor) -> Restorer:
        encoded = self._encoded()
        rank = shape_errors.shape[1]
        restorer = None
        ends = {True: rank + encoded.parts[_GAPS].shape[1], False: len(usual)}
        for output in reversed(range(len(self.training.layout.spans))):
            warp = None
            is_curve = output in encoded.curves
            if is_curve:
                one, offset, output_basis = encoded.curves[output]
                warp = one.warp(offset, output_basis, shares @ (shape_errors @ output_basis).abs())
            end = ends[is_curve]
            first = ends[is_curve] = end - (1 if warp is None else warp.gap_count)
            own = usual[first:end]
            restorer = Restorer(warp=warp, rank=rank, first=first, usual=own, rest=restorer)
        assert restorer is not None
        return restorer

    def _sketched(self, features: Tensor, doubts: Tensor) -> tuple[Tensor, Tensor]:
        solution = self._solution()
        indicator = (doubts * solution.weights).norm(dim=1)
        return self.training.sketch(solution.restorer(features)), indicator

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._sketched(*self._features(x))

    def monitor(self) -> tuple[Tensor, Tensor]:
        features, doubts = self._solution().at_monitor
        return self._sketched(features[: 2 * _RESTORED], doubts[:MONITOR])

    def _at(self, entries: Tensor) -> Callable[[Tensor, Tensor | None], Tensor]:
        """Return what a `Restorer` does, for these entries alone."""
        unique, order = entries.unique(return_inverse=True)
        restorer = self._solution().restorer.narrowed(unique)
        assert restorer is not None
        return lambda features, doubts: restorer(features, doubts)[:, order]

    def entry_prediction(self, entries: Tensor) -> EntryPrediction:
        solution = self._solution()
        layout = self.training.layout
        restore = self._at(entries)
        features, doubts = (part[:_RESTORED] for part in solution.at_monitor)
        sizes = layout.sizes(solution.restorer(features, doubts)).mean(0).clamp_min(1e-300)
        factors = layout.by_entry((doubts * solution.weights).norm(dim=1).mean() / sizes)[entries]

        def predict(x: Tensor) -> tuple[Tensor, Tensor]:
            features, doubts = self._features(x)
            return restore(features, None), restore(features, doubts) * factors

        rank = self._part(_SHAPES).shape[1]
        work = 2 * kernel_work(len(self.training), rank) + rank * _STEPS + 300 * len(entries)
        return EntryPrediction(predict, lambda x: restore(self._features(x)[0], None), work)

    def left_out_errors(self, *, whole: bool) -> Tensor:
        solution = self._solution()
        predicted = solution.restorer(solution.left_out)
        if whole:
            return self.training.outputs() - predicted
        return self.training.sketches - self.training.sketch(predicted)

    def criterion(self, pending: Tensor) -> Criterion:
        return self._fits[int(self._solution().weights.argmax())].criterion(pending)

    def describe(self) -> FitDescription:
        layout = self.training.layout
        notes = []
        for output, alignment in self._alignments.items():
            if alignment.kinds:
                name = repr(layout.names[output]) if layout.has_names else "the curve"
                notes.append(f"{name} is aligned by {alignment.describe()}")
        title = "a fit of aligned curves" if _GAPS in self._used else "a fit of each kind of output"
        return FitDescription(title, notes)

    def export(self, tolerance: float) -> Export:
        exports = {part: fit.export(tolerance) for part, fit in self._used.items()}
        x = self.pool.x[:MONITOR]
        doubts: Norms | None = None
        for part in reversed(range(3)):
            spread = exports.get(part, exports[_SHAPES]).error_indicator
            assert spread is not None
            mean = float(spread(x, x).norm(dim=1).mean())
            doubts = Norms(inner=spread, factor=1 / max(mean, 1e-30), beside=doubts)
        parts = {"features": Lifted.of([*exports.values()]), "restorer": self._solution().restorer}
        offset = x.new_zeros(self.training.layout.length)
        return Export(
            Restored(**parts, doubts=None), offset, None, Restored(**parts, doubts=doubts)
        )


class AlignedLocalFit(AlignedFit):
    name = "aligned local"
    _kind = LocalFit
    _exponents = ((1.0, 0.0),) * 3
