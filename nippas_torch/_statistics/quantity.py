"""Outputs as a function on a domain: what statistics are taken of."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.advice import FINER, SEE_MARGINS, SEE_TAILS
from nippas_torch._base.errors import AccuracyWarning, InputError, warn
from nippas_torch._base.tensors import EPS, in_chunks, normal, seeded_generator, sobol_scores
from nippas_torch._outputs.layout import Layout
from nippas_torch._polynomials.expansion import Expansion, affordable
from nippas_torch._polynomials.laws import table_scores
from nippas_torch._spaces.domain import Domain
from nippas_torch._statistics.integrator import Integrator

_FAR_SCORE = 7.0
_PROBES = 1024
#: An error above this share of the standard deviation makes statistics of the spread doubtful.
DOUBTFUL = 0.2
#: This stands for an error that is not known, and keeps products with it finite.
UNKNOWN = 1e100


def deviations_of(core: Tensor, output_basis: Tensor | None) -> Tensor:
    """Return the standard deviations (q,) of the outputs core @ output_basis, for rows (S, r)."""
    centred = core - core[0]
    centred = (centred - centred.mean(0)) / len(core) ** 0.5
    if output_basis is not None:
        centred = torch.linalg.qr(centred, mode="r").R @ output_basis
    # Scaled first: squares of very small or large outputs would leave the float range.
    unit = centred.abs().amax(0).clamp_min(1e-300)
    return (centred / unit).norm(dim=0) * unit


def propagated(function: Callable[[Tensor], Tensor], centre: Tensor, errors: Tensor) -> Tensor:
    """Return how far a function leaves its `centre` when it gets shifts of the size `errors`."""
    signs = normal(seeded_generator(errors.device, "signs"), errors.shape[1]).sign()
    moves = []
    for shift in (errors, -errors, signs * errors):
        # An output that is moved by its error may leave the function's domain.
        with contextlib.suppress(InputError):
            moves.append((function(shift) - centre).abs())
    return torch.stack(moves).amax(0) if moves else centre.abs()


@dataclass
class Quantity:
    """outputs(x) = offset + core(x) @ output_basis, on a domain."""

    domain: Domain
    core: Callable[[Tensor], Tensor]
    offset: Tensor
    output_basis: Tensor | None
    layout: Layout
    #: Maps x (B, k) to the likely size of each output's error, (B, q).
    error: Callable[[Tensor], Tensor]
    error_estimate: float
    polynomial: Expansion | None = None
    #: Whether a user's function made the outputs, which may then jump anywhere.
    may_jump: bool = False
    #: About how many products one point takes.
    work: int = 0
    #: How far the domain's own law may be off, in its deviations, as that of a posterior is.
    law_error: float = 0.0
    #: Maps x (B, k) to the step at which each curve ends, (B, curves).
    ends: Callable[[Tensor], Tensor] | None = None
    #: Maps x (B, k) to a depth (B,) that is positive where the solver may fail, if it ever did.
    failing: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if self.output_basis is not None and self.output_basis.shape[1] <= len(self.output_basis):
            # Integrating few outputs is cheaper than integrating the many coordinates behind them.
            core = self.core
            output_basis = self.output_basis
            self.output_basis = None
            self.core = lambda x: core(x) @ output_basis
            self.polynomial = self.polynomial and Expansion(
                self.polynomial.basis, self.polynomial.coefficients @ output_basis
            )
        self.integrator = Integrator(
            self.core,
            self.domain.law,
            self.polynomial,
            len(self.offset),
            self.error_estimate,
            self.may_jump,
            self.work,
        )
        self._tails_checked: set[int] = set()
        self._has_warned = False
        #: The statistics of some entries, by their numbers.
        self.parts: dict[tuple[int, ...], Any] = {}
        #: The statistics of the outputs' highest values.
        self.peaks: Any = None
        #: The quantiles that were last computed, with their levels.
        self.quantiles: tuple[list[float], Any] | None = None

    @property
    def count(self) -> int:
        """The number of outputs that the user sees."""
        return self.layout.count

    def points(self, seconds: float, most: int) -> int:
        """Return how many points, up to `most`, can be evaluated in about this time."""
        return affordable(self.work, seconds, min(most, 16), most)

    def _probe_count(self, least: int) -> int:
        """Return at how many points all entries can be looked at, in little time and memory."""
        return max(least, min(self.points(0.1, _PROBES), 2**23 // len(self.offset)))

    def lifted(self, rows: Tensor) -> Tensor:
        return rows if self.output_basis is None else rows @ self.output_basis

    def outputs(self, x: Tensor) -> Tensor:
        return self.offset + self.lifted(self.core(x))

    def squares(self, rows: Tensor) -> Tensor:
        """Return the sums of squares (q,) of the outputs of rows (S, r)."""
        if self.output_basis is not None and len(rows) > rows.shape[1]:
            rows = torch.linalg.qr(rows, mode="r").R
        return self.layout.added(self.lifted(rows).square().sum(0))

    @cached_property
    def error_sizes(self) -> Tensor:
        """The mean and the root mean square (2, q) of the error under the density."""
        x = self.domain.spread_evenly(self._probe_count(32), 0)
        errors = self.layout.moduli(self.error(x))
        return torch.stack([errors.mean(0), errors.square().mean(0).sqrt()])

    @cached_property
    def spreads(self) -> Tensor:
        """The rough standard deviation (q,) of each output; for a field, the norm of them all."""
        core = self.core(self.domain.spread_evenly(self.points(0.1, _PROBES), 0))
        spreads = self.judged(self.layout.moduli(deviations_of(core, self.output_basis)))
        sizes = self.judged(self.layout.moduli(self.offset + self.lifted(core.mean(0))))
        # A constant has no spread to be judged by.
        return torch.where(spreads > 1e-14 * sizes, spreads, sizes)

    def judged(self, moduli: Tensor) -> Tensor:
        """Return the sizes (..., groups) of absolute values, as the user sees them."""
        return self._layout_of_moduli.sizes(moduli)

    @cached_property
    def _layout_of_moduli(self) -> Layout:
        return self.layout.of_moduli()

    def relative_errors(self) -> Tensor:
        """Return each group's mean error over its mean size, as the error indicator has it."""
        if math.isinf(self.error_estimate):
            return torch.full_like(self.spreads, math.inf)
        x = self.domain.spread_evenly(self._probe_count(16), 0)
        error, size = (
            self.judged(self.layout.moduli(f(x))).mean(0) for f in (self.error, self.outputs)
        )
        return (error / size).nan_to_num(0.0).clamp_min(EPS)

    def relative_error(self) -> float:
        return min(float(self.relative_errors().max()), self.error_estimate)

    def errors_over_spreads(self) -> Tensor:
        if math.isinf(self.error_estimate):
            return torch.full_like(self.spreads, math.inf)
        return (self.judged(self.error_sizes[0]) / self.spreads).nan_to_num(0.0, 0.0)

    @property
    def error_over_spread(self) -> float:
        return float(self.errors_over_spreads().max())

    @cached_property
    def is_sure_everywhere(self) -> bool:
        """Whether the error is far below the spread even in the corners and the tails."""
        law = self.domain.law.hull
        count = self._probe_count(64)
        scores = sobol_scores(count, law.dimension, 3, law.device)
        x = law.at_scores(scores * scores.new_tensor([1.5, 3, 6, 60]).repeat(count)[:count, None])
        return bool((30 * self.judged(self.layout.moduli(self.error(x))) <= self.spreads).all())

    def check_error(self) -> None:
        """Warn, once, if the surrogate's error is comparable to the spread."""
        if self._has_warned or not (share := self.error_over_spread) > DOUBTFUL:
            return
        self._has_warned = True
        size = f"{share:.2g} times the standard deviation" if share < math.inf else "not known"
        warn(
            AccuracyWarning(
                f"the surrogate's error is {size}, so the spread, quantiles and sensitivities may "
                f"be far off; {SEE_MARGINS}, or {FINER}"
            )
        )

    def selected(self, outputs: list[int]) -> "Quantity":
        """Return some of the outputs, whose statistics cost less than those of a long field."""
        columns = self.layout.columns(outputs)
        changes: dict[str, Any]
        if self.output_basis is not None:
            changes = {"output_basis": self.output_basis[:, columns]}
        else:
            index = torch.tensor(columns, device=self.offset.device)
            part = self.polynomial and self.polynomial.narrowed(index)
            changes = {"core": part or (lambda x: self.core(x)[:, columns]), "polynomial": part}
        if self.ends is not None:
            spans = [self.layout.spans[output] for output in self.layout.curves]
            kept = [any(span.start <= one < span.stop for one in outputs) for span in spans]
            ends = self.ends
            changes["ends"] = lambda x: ends(x)[:, kept]
        return replace(
            self,
            offset=self.offset[columns],
            layout=self.layout.at(outputs),
            error=lambda x: in_chunks(
                lambda part: self.error(part)[:, columns], len(self.offset), x
            ),
            **changes,
        )

    def sample_columns(self) -> Iterator[Tensor]:
        """Yield equally likely outputs (S, some of q), or their moduli, in bounded pieces."""
        samples = self.integrator.samples
        step = max(1, 2**22 // len(samples))
        for first in range(0, self.count, step):
            entries = list(range(first, min(first + step, self.count)))
            own = self.layout.columns(entries)
            changes = (
                samples[:, own]
                if self.output_basis is None
                else samples @ self.output_basis[:, own]
            )
            yield self.layout.at(entries).ordered(self.offset[own] + changes)

    def check_tails(self, order: int) -> None:
        """Warn, once, if this moment hangs on a tiny region or on the farthest tails."""
        law = self.domain.law.hull
        if order in self._tails_checked:
            return
        self._tails_checked.add(order)
        if self.integrator.unresolved.any():
            warn(
                AccuracyWarning(
                    "the function differs from a constant only in a region that hardly a sample "
                    f"reaches, so its moments are rough; {SEE_TAILS}"
                )
            )
        along = table_scores(law.device)[::64]
        bulk = self.outputs(self.domain.spread_evenly(64, 0))
        centre = bulk.median(0).values
        typical = (bulk - centre).abs().pow(order).mean(0) + (1e-9 * centre.abs()) ** order
        for axis in law.factors.unbounded.nonzero().flatten().tolist():
            scores = along.new_zeros(len(along), law.dimension)
            scores[:, axis] = along
            x = law.at_scores(scores)
            weights = torch.softmax(-(along**2) / 2, 0) * self.domain.allows(x)
            shares = weights[:, None] * (self.outputs(x) - centre).abs() ** order
            if (shares[along.abs() > _FAR_SCORE].sum(0) > 1e-3 * (shares.sum(0) + typical)).any():
                name = self.domain.names[int(self.domain.chart.outward[axis].abs().argmax())]
                warn(
                    AccuracyWarning(
                        f"moment {order} depends on the tail of input {name!r} beyond a "
                        "probability of 1e-12, so it may be wrong or not exist; use quantiles, or "
                        "truncate the input"
                    )
                )
