"""What a coarser level's surrogate leaves: fine = factor * coarse + correction.

The form is that of Kennedy and O'Hagan, Predicting the output from a complex computer code when
fast approximations are available (2000). The coarse surrogate knows none of the fine solves, so
they test the two parts together. In logarithms, the correction is a ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.coarse import Base, Coarse
from nippas_torch._fits.transforms.derived import Derived
from nippas_torch._fits.transforms.fit import Transform
from nippas_torch._fits.transforms.powers import PowerScale, power_of
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._processes.process import Process, first_parameters
from nippas_torch._responses.corrected import Corrected, transformed
from nippas_torch._responses.export import Export
from nippas_torch._responses.joined import Lifted, Norms
from nippas_torch._responses.power import Power

# Before the fourth solve, the levels are taken to be as close as the user thinks.
_FEWEST_SOLVES = 4
# The logarithm holds the coarse surrogate at this share of its smallest solve.
_FLOOR = 0.1
# A fit is tuned again once a factor has moved by this much.
_MOVED = 0.2
# The slopes that a trend between the levels may have, in deviations of the smooth process.
_TRENDS = (3.0, 30.0, 1000.0)


class Logarithms(Enum):
    NEVER = auto()
    #: Of the outputs that keep their sign.
    WHERE_POSSIBLE = auto()
    #: The same, and there must be one.
    REQUIRED = auto()


@dataclass(frozen=True)
class _Split:
    """The solves, as `factors` (q,) times the transformed base, and what `remains`."""

    base: Base
    power: Power | None
    scale: PowerScale | None
    factors: Tensor
    #: The same for each group, on the host.
    group_factors: Tensor
    remains: Derived


class Correction(Transform):
    def __init__(self, source: TrainingData, coarse: Coarse, logarithms: Logarithms) -> None:
        super().__init__(source)
        self._coarse = coarse
        self._logarithms = logarithms
        self._last_factors: Tensor | None = None

    @property
    def _split(self) -> _Split:
        return self.source.once(self, self._new_split)

    def _new_split(self) -> _Split:
        source = self.source
        base = self._coarse.base_for(source)
        power = self._power(base)
        fine = source.outputs() if power is None else power(source.outputs())
        z = source.pool.domain.chart.inverse(source.x)
        coarse = transformed(base.export.outputs(source.x, z), power)
        group_factors = self._factors(source.sketch(fine), source.sketch(coarse))
        factors = source.layout.by_entry(group_factors).clone()
        remains = Derived.of(source.layout, fine - factors * coarse)
        scale = None if power is None else PowerScale(source, power, remains.targets)
        return _Split(base, power, scale, factors, group_factors.cpu(), remains)

    def _power(self, base: Base) -> Power | None:
        layout = self.source.layout
        if self._logarithms is Logarithms.NEVER or layout.is_sketched:
            return None
        applies = layout.one_signed(torch.cat([self.source.sketches, base.least[None]]))
        return power_of(applies, 0.0, _FLOOR * base.least)

    def _factors(self, fine: Tensor, coarse: Tensor) -> Tensor:
        """Return, for each group, the likeliest of one, zero and the least-squares factor.

        The misfit is whitened by a smooth process, since a correction can take what is smooth. A
        steep trend between the levels would bias the factor, so it is also fitted beside one.
        """
        source = self.source
        count = len(fine)
        dimension = source.pool.law.dimension
        if count < _FEWEST_SOLVES:
            return torch.ones_like(source.sizes(fine[0]))
        parameters = first_parameters(dimension)
        root = Process.given([*parameters[:-1], -4.0], source.pool.metric, source.x).root
        fine = root @ (fine - fine.mean(0))
        coarse = root @ (coarse - coarse.mean(0))
        unit = source.sizes(fine).amax(0).maximum(source.sizes(coarse).amax(0)) + 1e-300

        def candidates(fine: Tensor, coarse: Tensor, cost: float) -> tuple[Tensor, Tensor]:
            """Return the three factors, and their negative log probabilities, both (3, groups)."""
            own, apart, other = (
                (source.sizes(rows) / unit).square().sum(0)
                for rows in (fine, fine - coarse, coarse)
            )
            shared = (own + other - apart) / 2
            free = (shared / other).nan_to_num(0.0, 0.0, 0.0)
            misfits = torch.stack([apart, own, own - free * shared]).clamp_min(1e-24 * own + 1e-300)
            costs = cost + misfits.new_tensor([[0.0], [1.0], [1 + math.log(count)]])
            factors = torch.stack([torch.ones_like(free), 0 * free, free])
            return factors, (count - 2) / 2 * misfits.log() + costs

        found = [candidates(fine, coarse, 0.0)]
        if count > dimension + 2:
            places = source.pool.metric(source.x)
            axes, sizes, _ = torch.linalg.svd(root @ (places - places.mean(0)), full_matrices=False)
            for slope in _TRENDS:
                kept = (1 + (slope * sizes).square()).rsqrt()
                flat = (one + axes * (kept - 1) @ (axes.T @ one) for one in (fine, coarse))
                found.append(candidates(next(flat), next(flat), 1 - float(kept.log().sum())))
        factors, costs = map(torch.cat, zip(*found, strict=True))
        return factors.gather(0, costs.argmin(0, keepdim=True))[0]

    def begin(self, *, is_new: bool) -> bool:
        if self._logarithms is Logarithms.REQUIRED and self._split.power is None:
            raise UnsuitableFitError("the levels' outputs do not keep one sign")
        before = self._last_factors
        self._last_factors = self._split.group_factors
        # The inner fit's prior was tuned on what another factor left.
        return (
            is_new
            and before is not None
            and bool((self._last_factors - before).abs().max() > _MOVED)
        )

    def derived(self) -> Derived:
        return self._split.remains

    @property
    def subject(self) -> str:
        return f"the {'ratio to' if self._split.power else 'difference from'} the coarser level"

    def restored(self, x: Tensor, sketches: Tensor, indicator: Tensor) -> tuple[Tensor, Tensor]:
        split = self._split
        coarse = split.base.export
        z = self.source.pool.domain.chart.inverse(x)
        if split.scale is None and coarse.output_basis is not None:
            # A long field is never formed.
            scaled = replace(
                coarse,
                offset=split.factors * coarse.offset,
                output_basis=split.factors * coarse.output_basis,
            )
            return self.source.sketch_of(scaled, x, z) + sketches, indicator
        known = split.factors * transformed(coarse.outputs(x, z), split.power)
        values = self.source.sketch(known) + sketches
        return (
            (values, indicator) if split.scale is None else split.scale.restored(values, indicator)
        )

    def restored_errors(self, errors: Tensor) -> Tensor:
        scale = self._split.scale
        return errors if scale is None else scale.restored_errors(errors)

    @property
    def monitored(self) -> int:
        return affordable(self._split.base.export.response.work, 0.02, 64, MONITOR)

    def work(self, inner: int) -> int:
        return 2 * inner + self._split.base.export.response.work

    def error_parts(self, sizes: Tensor) -> dict[ErrorSource, Tensor]:
        """Held-out solves see some of this too, but seldom lie where it is largest."""
        split = self._split
        errors = split.base.errors
        if split.power is not None:
            is_relative = (self.source.sizes(1 - split.power.powers) > 0).cpu()
            errors = torch.where(is_relative, errors / split.base.sizes * sizes, errors)
        inherited = torch.where(split.group_factors == 0, 0.0, split.group_factors.abs() * errors)
        return {ErrorSource.COARSE: inherited}

    def export(self, inner: Export, left_out: Callable[[], Tensor | None]) -> Export:
        split = self._split
        coarse = split.base.export
        if (
            split.power is None
            and coarse.output_basis is not None
            and inner.output_basis is not None
        ):
            # A long field stays a few coordinates and their basis.
            cores = [
                replace(one, offset=torch.zeros_like(output_basis[:, 0]), output_basis=None)
                for one, output_basis in (
                    (coarse, coarse.output_basis),
                    (inner, inner.output_basis),
                )
            ]
            offset = split.factors * coarse.offset + inner.offset
            output_basis = torch.cat([split.factors * coarse.output_basis, inner.output_basis])
            export = Export(Lifted.of(cores), offset, output_basis, inner.error_indicator)
        else:
            response = Corrected(
                coarse=Lifted.of([coarse]),
                factors=split.factors,
                power=split.power,
                correction=Lifted.of([inner]),
            )
            export = Export(response, torch.zeros_like(inner.offset), None, inner.error_indicator)
        if split.scale is not None:
            export = split.scale.export(export)
        errors = left_out()
        assert errors is not None
        return replace(export, error_indicator=self._joined_indicator(export, errors))

    def _joined_indicator(self, own: Export, left_out: Tensor) -> Norms | None:
        """Join the two parts' indicators, each in its own shape and in proportion to its error."""
        source = self.source
        x = source.pool.x[:256]
        z = source.pool.domain.chart.inverse(x)
        sizes = source.sizes(source.sketches).mean(0).cpu()
        inherited = self.error_parts(sizes)[ErrorSource.COARSE]
        joined = None
        for export, errors in (
            (self._split.base.export, inherited),
            (own, source.sizes(left_out).mean(0).cpu()),
        ):
            if export.error_indicator is not None:
                share = float((errors / sizes).nan_to_num(0.0, 1.0).max()) + 1e-16
                mean = float(export.error_indicator(x, z).norm(dim=1).mean())
                joined = Norms(
                    inner=export.error_indicator, factor=share / max(mean, 1e-20), beside=joined
                )
        return joined
