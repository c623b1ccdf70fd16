"""Fits what a coarser level's surrogate leaves: fine = factor * coarse + correction.

The form is that of Kennedy and O'Hagan, Predicting the output from a complex computer code when
fast approximations are available (2000). The coarse surrogate knows none of the fine solves, so
they test the two parts together.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._curves.layout import Layout
from nippas_torch._fits.base import Criterion, Fit
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.levels.coarse import Base, Coarse
from nippas_torch._fits.local.fit import LocalFit
from nippas_torch._fits.polynomial.chaos import BayesianChaosFit
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transform import Targets, one_signed
from nippas_torch._polynomials.expansion import Response, affordable
from nippas_torch._processes.process import Process, first_parameters
from nippas_torch._responses.corrected import Corrected, transformed
from nippas_torch._responses.export import Export
from nippas_torch._responses.joined import Lifted, Norms
from nippas_torch._responses.power import Power, Untransformed, UntransformedSpread

# Before so many solves, the levels are taken to be as close as the user thinks.
_FEWEST_SOLVES = 4
# The logarithm holds the coarse surrogate at this share of its smallest solve.
_FLOOR = 0.1


@dataclass(frozen=True)
class _Split:
    """The solves, as factors (q,) times the transformed base, and what `remains` (N, q)."""

    base: Base
    power: Power | None
    factors: Tensor
    #: The same for each group, on the host.
    group_factors: Tensor
    remains: Tensor
    sketches: Tensor


class _Remainder(TrainingData):
    """What the coarse level leaves of the solves, in the groups of the `source`."""

    def __init__(self, source: TrainingData, fit: "CorrectedFit") -> None:
        super().__init__(None, source.pool, source.measure, source.has_named_outputs)
        self.records, self._source, self._fit = source.records, source, fit

    def outputs(self) -> Tensor:
        return self._fit.split().remains

    @property
    def sketches(self) -> Tensor:
        return self._fit.split().sketches

    @property
    def output_count(self) -> int:
        return self._source.output_count

    @property
    def layout(self) -> Layout | None:
        return self._source.layout

    def entry_units(self) -> Tensor | float:
        return self._source.entry_units()

    def column_sizes(self, sketches: Tensor) -> Tensor:
        return self._source.column_sizes(sketches)

    def sizes(self, sketches: Tensor) -> Tensor:
        return self._source.sizes(sketches)


class CorrectedFit(Fit):
    """The correction is a polynomial."""

    name = family = "corrected"
    catches_up = is_tuned = True
    _kind: ClassVar[type[Fit]] = BayesianChaosFit
    _takes_logarithms: ClassVar[bool] = False

    def __init__(self, training: TrainingData, coarse: Coarse, names: list[str] | None) -> None:
        super().__init__(training)
        self._coarse, self._names = coarse, names
        self._inner = self._kind(_Remainder(training, self))
        self._split: tuple[int, _Split] | None = None

    def split(self) -> _Split:
        training = self.training
        if self._split is None or self._split[0] != len(training):
            base = self._coarse.base_for(training, self._names)
            power, x = self._power(base), training.x
            fine = training.outputs() if power is None else power(training.outputs())
            coarse = transformed(base.export.outputs(x, self.pool.domain.chart.inverse(x)), power)
            groups = self._factors(training.sketch(fine), training.sketch(coarse))
            factors = groups if training.layout is None else training.layout.by_entry(groups)
            remains = fine - factors * coarse
            found = (
                factors.expand(fine.shape[1]).clone(),
                groups.cpu(),
                remains,
                training.sketch(remains),
            )
            self._split = len(training), _Split(base, power, *found)
        return self._split[1]

    def _power(self, base: Base) -> Power | None:
        training = self.training
        if not (self._takes_logarithms and one_signed(training).any()):
            return None
        applies = one_signed(training) & (base.least * training.sketches[0] > 0)
        applies = applies if training.has_named_outputs else applies & applies.all()
        units = torch.where(applies, _FLOOR * base.least, 1.0)
        return Power((~applies).double(), units) if applies.any() else None

    def _factors(self, fine: Tensor, coarse: Tensor) -> Tensor:
        """Return, for each group, the likeliest of one, zero and the least-squares factor.

        The misfit is whitened by a smooth process, since a correction can take what is smooth.
        """
        training, count = self.training, len(fine)
        if count < _FEWEST_SOLVES:
            return torch.ones_like(training.sizes(fine[0]))
        parameters = first_parameters(self.pool.law.dimension)
        root = Process.given([*parameters[:-1], -4.0], self.pool.metric, training.x).root
        fine, coarse = (root @ (one - one.mean(0)) for one in (fine, coarse))
        unit = training.sizes(fine).amax(0).maximum(training.sizes(coarse).amax(0)) + 1e-300
        own, other, apart = (
            (training.sizes(one) / unit).square().sum(0) for one in (fine, coarse, fine - coarse)
        )
        shared = (own + other - apart) / 2
        free = (shared / other).nan_to_num(0.0, 0.0, 0.0)
        misfits = torch.stack([apart, own, own - free * shared]).clamp_min(1e-24 * own + 1e-300)
        costs = misfits.new_tensor([[0.0], [1.0], [1 + math.log(count)]])
        best = ((count - 2) / 2 * misfits.log() + costs).argmin(0, keepdim=True)
        return torch.stack([torch.ones_like(free), 0 * free, free]).gather(0, best)[0]

    def extend(self, state: Any) -> Any:
        factors = self._split and self._split[1].group_factors
        # Its prior was tuned on what another factor left.
        has_moved = factors is not None and bool(
            (self.split().group_factors - factors).abs().max() > 0.2
        )
        self._inner.must_tune, self.must_tune = (
            self.must_tune or (has_moved and state is None),
            False,
        )
        return self._inner.extend(state)

    def _shares(self) -> Tensor:
        """Return what one balanced unit of the correction is, relative to each output's size."""
        balance = Targets(self._inner.training, 1).balance
        sizes = self.training.column_sizes(self.training.sketches).mean(0).clamp_min(1e-300)
        return (
            torch.where(balance > 0, 1 / (balance * sizes), 0.0)
            .expand(self.training.output_count)
            .clone()
        )

    def _restored(self, x: Tensor, changes: Tensor, indicator: Tensor) -> tuple[Tensor, Tensor]:
        split, z = self.split(), self.pool.domain.chart.inverse(x)
        export = split.base.export
        if split.power is None and export.lift is not None:
            export = replace(
                export, offset=split.factors * export.offset, lift=split.factors * export.lift
            )
            return self.training.sketch_of(export, x, z) + changes, indicator
        values = (
            self.training.sketch(split.factors * transformed(export.outputs(x, z), split.power))
            + changes
        )
        if split.power is None:
            return values, indicator
        slopes = (self._shares() * split.power.slope(values)).norm(dim=1)
        return split.power.inverse(values), indicator * slopes

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._restored(x, *self._inner.predict(x))

    def monitor(self) -> tuple[Tensor, Tensor]:
        count = affordable(self.split().base.export.response.work, 0.02, 64, MONITOR)
        return self._restored(
            self.pool.x[:count], *(part[:count] for part in self._inner.monitor())
        )

    def work(self, entries: int) -> int:
        return 2 * super().work(entries) + self.split().base.export.response.work

    def inherited_errors(self, sizes: Tensor) -> Tensor:
        split = self.split()
        errors = split.base.errors
        if split.power is not None:
            is_relative = (split.power.powers == 0).cpu()[: len(errors)]
            errors = torch.where(is_relative, errors / split.base.sizes * sizes, errors)
        return torch.where(split.group_factors == 0, 0.0, split.group_factors.abs() * errors)

    def left_out_errors(self, outputs: Tensor) -> Tensor | None:
        split = self.split()
        is_whole = outputs.shape[1] == split.remains.shape[1]
        errors = self._inner.left_out_errors(split.remains if is_whole else split.sketches)
        if errors is None or split.power is None:
            return errors
        return errors * split.power.slope(split.power(outputs))

    def criterion(self, pending: Tensor) -> Criterion:
        return self._inner.criterion(pending)

    def covariance(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        return self._inner.covariance(x)

    def describe(self) -> str:
        what = "ratio to" if self.split().power else "difference from"
        kind = "local" if self._kind is LocalFit else "polynomial"
        return f"a {kind} fit of the {what} the coarser level"

    def notes(self) -> list[str]:
        return []

    def _spread(self, own: Response, sizes: Tensor) -> Response:
        """Join the two parts' errors, each in its own shape and in proportion to its size."""
        split, x = self.split(), self.pool.x[:256]
        errors = self.left_out_errors(self.training.sketches)
        assert errors is not None
        left = self.training.sizes(errors).mean(0).cpu()
        pairs = (split.base.export.spread, self.inherited_errors(sizes)), (own, left)
        joined = None
        for spread, size in pairs:
            share = float((size / sizes).nan_to_num(0.0, 1.0).max()) + 1e-16
            if spread is not None:
                mean = float(spread(x, self.pool.domain.chart.inverse(x)).norm(dim=1).mean())
                joined = Norms(inner=spread, factor=share / max(mean, 1e-20), beside=joined)
        assert joined is not None
        return joined

    def export(self, tolerance: float) -> Export:
        split, inner = self.split(), self._inner.export(tolerance)
        coarse, power, zero = split.base.export, split.power, torch.zeros_like(inner.offset)
        assert inner.spread is not None
        sizes = self.training.sizes(self.training.sketches).mean(0).cpu()
        if power is None and coarse.lift is not None and inner.lift is not None:
            # A long field stays a few coordinates and a lift.
            cores = [
                replace(one, offset=torch.zeros_like(lift[:, 0]), lift=None)
                for one, lift in ((coarse, coarse.lift), (inner, inner.lift))
            ]
            offset = split.factors * coarse.offset + inner.offset
            lift = torch.cat([split.factors * coarse.lift, inner.lift])
            return Export(Lifted.of(cores), offset, lift, self._spread(inner.spread, sizes))
        response = Corrected(
            coarse=Lifted.of([coarse]),
            factors=split.factors,
            power=power,
            correction=Lifted.of([inner]),
        )
        if power is None:
            return Export(response, zero, None, self._spread(inner.spread, sizes))
        outputs = Untransformed(response, zero, power)
        spread = UntransformedSpread(inner.spread, outputs, self._shares())
        return Export(outputs, zero.clone(), None, self._spread(spread, sizes))


class RatioFit(CorrectedFit):
    """The same in the logarithms of outputs that keep their sign."""

    name = "corrected ratio"
    _takes_logarithms = True

    def extend(self, state: Any) -> Any:
        if self.split().power is None:
            raise UnsuitableFitError("the levels' outputs do not keep one sign")
        return super().extend(state)


class CorrectedLocalFit(CorrectedFit):
    name = "corrected local"
    may_be_paused = _takes_logarithms = True
    _kind = LocalFit
