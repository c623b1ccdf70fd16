"""The statistics that a surrogate, or a function of it, offers."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import AccuracyWarning, DomainWarning, InputError, warn
from nippas_torch._base.parts import rebuilt
from nippas_torch._base.tensors import (
    CPU,
    as_count,
    as_levels,
    as_real,
    as_tensor,
    in_chunks,
)
from nippas_torch._calibration.coverage import covered_posterior
from nippas_torch._calibration.inference import posterior_of
from nippas_torch._calibration.measurements import Measurements, measurements_of
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._calibration.problem import InverseProblem
from nippas_torch._calibration.reading import MeasurementReader
from nippas_torch._calibration.sensors import SensorChoice, chosen_sensors
from nippas_torch._outputs.layout import Layout
from nippas_torch._spaces.notation import Notation, recoded
from nippas_torch._spaces.space import Space, checked_names, domain_of
from nippas_torch._statistics.answers import Exceedance, SobolIndices, Uncertainty
from nippas_torch._statistics.exceedance import exceedance
from nippas_torch._statistics.integrator import Integrator
from nippas_torch._statistics.quantiles import FEWEST_BEYOND, Quantiles
from nippas_torch._statistics.quantity import UNKNOWN, Quantity, propagated
from nippas_torch._statistics.shapley import shapley_effects
from nippas_torch._tables.labels import (
    by_name,
    data_frame,
    labelled,
    matches,
    order_of,
)

# What it costs to form one entry of a long output and pass it through a user's function.
_PRODUCTS_AN_ENTRY = 100


class Statistics:
    """Statistics of q outputs under the input density. Results are float64 and have shape (q,).

    For a complex output, the mean and the moments are complex. The variance is E|u - E[u]|^2, and
    sensitivities share that out. Quantiles and exceedance are those of the modulus |u|.

    The examples use a `surrogate` of u = a + b, with a uniform on (0, 1) and b on (0, 2).

    >>> surrogate.input_names, surrogate.output_names
    (['a', 'b'], ['u1'])
    """

    def _quantity(self) -> Quantity:
        raise NotImplementedError

    def _fitted_peaks(self) -> "Statistics | None":
        """Return the statistics of the solves' own peaks, if the curves' axis misses them."""
        return None

    # Without this, Python would take `__getitem__` for that of a sequence.
    __iter__ = None

    def __getitem__(self, name: str) -> "Statistics":
        """Return the statistics of the output with this `name`: a number, an array or a curve."""
        found = self._selected(self._entries_of(name))
        peaks = self._fitted_peaks()
        if peaks is not None and isinstance(found, _Derived) and found.axis is not None:
            found._peaks = peaks[found._held.layout.peak_names[0]]
        return found

    def _entries_of(self, name: str) -> list[int]:
        layout = self._quantity().layout
        names = layout.names if layout.is_resampled else self.output_names
        found = matches(name, names)[:1] if isinstance(name, str) else []
        found = found or [n for n, one in enumerate(names) if one.rpartition("[")[0] == name != ""]
        if not found:
            raise InputError(f"{name!r:.80} is none of the outputs {names!r:.300}")
        spans = [layout.spans[n] for n in found]
        return [entry for span in spans for entry in range(span.start, span.stop)]

    @property
    def axis(self) -> Tensor | None:
        """The steps (q,) of the output, if that is one curve. Of several, take `s[name].axis`."""
        layout = self._quantity().layout
        return layout.curves[0].steps.clone() if layout.curves and len(layout.spans) == 1 else None

    @property
    def peak(self) -> "Statistics":
        """The statistics of each curve's highest value. A number is its own peak."""
        layout = self._quantity().layout
        if not layout.is_resampled:
            return self
        if (fitted := self._fitted_peaks()) is not None:
            return fitted
        return self._highest(layout.peaks, layout.peak_names)

    def _highest(self, peaks: Callable[[Tensor], Tensor], names: list[str]) -> "Statistics":
        """Return the statistics of a function that rises with each output. They are kept."""
        source = self._quantity()
        if source.peaks is not None:
            return source.peaks

        def error(x: Tensor) -> Tensor:
            outputs = source.outputs(x)
            return (peaks(outputs + source.error(x)) - peaks(outputs)).abs()

        found = self.map(peaks, names)
        assert isinstance(found, _Derived)
        chunked = functools.partial(in_chunks, error, len(source.offset))
        # Each point takes a whole curve, so fewer of them are sampled.
        held = replace(found._held, error=chunked, may_jump=False, work=4 * source.work)
        source.peaks = _Derived(held, None, found._call)
        return source.peaks

    def __call__(self, z: Any) -> Tensor:
        """Return the outputs (..., q) at z (..., d), differentiably."""
        raise NotImplementedError

    @property
    def input_names(self) -> list[str]:
        """The names of the d inputs."""
        return list(self._quantity().domain.names)

    @property
    def sensitivity_names(self) -> list[str]:
        """The rows of `sobol` and `shapley`: the inputs, with each random field as one."""
        return list(self._quantity().domain.notation.groups)

    @property
    def output_names(self) -> list[str]:
        """The names of the q outputs; u1, u2, ... unless they were given."""
        return self._quantity().layout.entry_names()

    def mean(self) -> Tensor:
        """Return E[u].

        >>> round(surrogate.mean().item(), 4)
        1.5
        """
        quantity = self._checked(1)
        return quantity.layout.decoded(
            quantity.offset + quantity.lifted(quantity.integrator.mean())
        )

    def variance(self) -> Tensor:
        """Return E[(u - E[u])^2]. A spread at the round-off of the mean counts as zero.

        >>> round(surrogate.variance().item(), 4)
        0.4167
        """
        quantity = self._checked(2)
        added, removed = quantity.integrator.covariance_roots()
        return self._above_round_off(quantity.squares(added) - quantity.squares(removed))

    def _above_round_off(self, variance: Tensor) -> Tensor:
        quantity = self._quantity()
        mean = quantity.offset + quantity.lifted(quantity.integrator.mean())
        return torch.where(
            variance.clamp_min(0).sqrt() > 1e-14 * quantity.layout.moduli(mean), variance, 0.0
        )

    def std(self) -> Tensor:
        """Return the standard deviation.

        >>> round(surrogate.std().item(), 4)
        0.6455
        """
        return self.variance().sqrt()

    def covariance(self) -> Tensor:
        """Return the covariance of the outputs, shape (q, q).

        >>> surrogate.covariance().round(decimals=4).tolist()
        [[0.4167]]
        """
        quantity = self._checked(2)
        added, removed = quantity.integrator.covariance_roots()
        matrix = quantity.lifted(quantity.lifted(added.T @ added - removed.T @ removed).T)
        if quantity.layout.is_complex:
            top, bottom = quantity.layout.decoded(matrix).conj().chunk(2)
            matrix = top + 1j * bottom
        varies = self.variance() > 0
        return matrix * varies.outer(varies)

    def moment(self, k: int, *, central: bool = False) -> Tensor:
        """Return E[u^k], or with `central` E[(u - E[u])^k].

        >>> round(surrogate.moment(3).item(), 3)
        5.25
        """
        order = as_count(k, "k", 0)
        mean = self.mean()
        centre = mean if central else torch.zeros_like(mean)
        if order < 2 or (order == 2 and not mean.is_complex()):
            return (mean - centre) ** order + (self.variance() if order == 2 else 0)
        quantity = self._checked(order)

        def power(x: Tensor) -> Tensor:
            return as_real((quantity.layout.decoded(quantity.outputs(x)) - centre) ** order)

        law = quantity.domain.law
        error = quantity.error_estimate
        return quantity.layout.decoded(
            Integrator(
                power, law, error=error, may_jump=quantity.may_jump, work=quantity.work
            ).mean()
        )

    def integration_error(self) -> Tensor:
        """Return the standard error that quadrature adds to `mean`; zero where it is exact.

        >>> surrogate.integration_error().item() < 1e-6
        True
        """
        quantity = self._quantity()
        return quantity.squares(quantity.integrator.replicate_errors()).sqrt()

    def quantile(self, p: Any) -> Tensor:
        """Return the quantile (q,) at level p, or (P, q) for several, from quasi-random points.

        A far tail is resolved by subset and importance sampling.

        >>> surrogate.quantile([0.25, 0.5]).round(decimals=2).tolist()
        [[1.0], [1.5]]
        """
        quantity = self._quantity()
        levels = as_levels(p, quantity.offset.device)
        quantity.check_error()
        found = Quantiles.of(quantity, levels.flatten())
        if found.is_rough:
            warn(
                AccuracyWarning(
                    f"fewer than {FEWEST_BEYOND} of {len(quantity.integrator.samples)} points lie "
                    f"beyond the quantile at p = {p}; it is rough"
                )
            )
        return found.values.reshape(*levels.shape, quantity.count).clone()

    def uncertainty(self, p: Any = (0.05, 0.5, 0.95)) -> Uncertainty:
        """Return how far the mean, the deviation and the quantiles at levels `p` may be off.

        With e the surrogate's error, the mean moves by at most E|e| and the deviation by at most
        the root of E[e^2]. A quantile moves as it does when all outputs move by their error.
        Sampling errors are included. They rest on the error estimate, so they are no strict bounds.

        >>> surrogate.uncertainty([0.05, 0.95]).quantile.shape
        torch.Size([2, 1])
        """
        pairs = zip(*self._margins(p), strict=True)
        unknown = math.inf if math.isinf(self._quantity().error_estimate) else 0.0
        return Uncertainty(*(error + sampling + unknown for error, sampling in pairs))

    def _margins(self, p: Any) -> tuple[list[Tensor], list[Tensor]]:
        """Return the fields of `Uncertainty` twice: for the surrogate's error, and for sampling."""
        quantity = self._quantity()
        levels = as_levels(p, quantity.offset.device)
        found = Quantiles.of(quantity, levels.flatten())
        shape = (*levels.shape, quantity.count)
        of_mean = self.integration_error()
        variance, of_variance = quantity.integrator.variance_with_error(quantity.squares)
        of_std = ((variance + of_variance).sqrt() - variance.sqrt()).maximum(of_mean)
        of_law = min(quantity.law_error, UNKNOWN) * variance.sqrt()
        scores = torch.special.ndtri(levels.flatten().clamp(1e-9, 1 - 1e-9)).abs()[:, None]
        of_quantiles = found.sampling_margins + of_law * (1 + scores)
        return (
            [*quantity.error_sizes, found.error_margins.reshape(shape)],
            [2 * of_mean + of_law, 2 * of_std + of_law, of_quantiles.reshape(shape)],
        )

    def to_frame(self, p: Any = (0.05, 0.5, 0.95)) -> Any:
        """Return a pandas DataFrame with a row for each output. It needs pandas.

        Its columns are the mean, the deviation and the quantiles at levels `p`, each followed by
        its uncertainty.

        >>> list(surrogate.to_frame([0.5]).columns)
        ['mean', 'mean ±', 'std', 'std ±', '50%', '50% ±']
        """
        columns: dict[str, list[Any]] = {}
        for name, (value, uncertainty) in self._main_figures(p).items():
            columns |= {name: value.tolist(), f"{name} ±": uncertainty.tolist()}
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return data_frame(rows, list(columns), self.output_names)

    def _main_figures(self, p: Any) -> dict[str, tuple[Tensor, Tensor]]:
        levels = as_levels(p, self._quantity().offset.device).flatten()
        doubt = self.uncertainty(levels)
        figures = {"mean": (self.mean(), doubt.mean), "std": (self.std(), doubt.std)}
        labels = [f"{100 * level:g}%" for level in levels.tolist()]
        pairs = zip(self.quantile(levels), doubt.quantile, strict=True)
        return figures | dict(zip(labels, pairs, strict=True))

    def exceedance(self, threshold: Any) -> Exceedance:
        """Return the probability that each output is above `threshold`: a number, (q,) or by name.

        The bounds move the outputs by 2.5 times their error indicator, and add a sampling interval.
        Where the solver fails, the output may lie on either side. Small probabilities are resolved
        by subset and importance sampling. A curve counts by its peak, and so has one probability,
        unless each of its steps is given a threshold.

        >>> round(surrogate.exceedance(2.0).probability.item(), 2)
        0.25
        """
        quantity = self._quantity()
        names = self.output_names
        layout = quantity.layout
        if layout.is_resampled and (named := labelled(threshold)):
            places = order_of(named[0], layout.names, "threshold")
            given = dict(zip(places, named[1], strict=True))
            threshold = [given.get(output, math.inf) for output in range(len(layout.names))]
        if layout.is_resampled and as_tensor(threshold, "threshold", CPU).shape != (layout.count,):
            return self.peak.exceedance(threshold)
        limit = by_name(threshold, names, "threshold", quantity.offset.device)
        if limit.shape not in ((), (quantity.count,)) or limit.isnan().any():
            raise InputError(
                "threshold must be a number or have one entry for each of the "
                f"{quantity.count} outputs"
            )
        return Exceedance(*exceedance(quantity, limit))

    def sobol(self, groups: Mapping[str, Sequence[str]] | None = None) -> SobolIndices:
        """Return first-order, pairwise and total Sobol indices, for independent inputs.

        groups: names for lists of inputs. Each list then counts as one input, as a field does.

        >>> surrogate.sobol().total.round(decimals=3).tolist()
        [[0.2], [0.8]]
        """
        if not self._quantity().domain.independent:
            raise InputError(
                "Sobol indices are defined for independent inputs, and these depend on each other; "
                "use shapley(), or .under(space).sobol() with an independent space inside this one"
            )
        quantity = self._checked(2)
        groups = {name: [name] for name in self.sensitivity_names} if groups is None else groups
        members = quantity.offset.new_tensor(_members(groups, quantity.domain.notation))
        # Fixed inputs have no axis, and keep an index of zero.
        masks = members @ (quantity.domain.chart.outward != 0).T.double() > 0

        def shares(masks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            *parts, whole = quantity.integrator.partial_variances(masks, quantity.squares)
            counts = (self._above_round_off(whole) > 0) & masks.any(1, keepdim=True)
            indices, errors = (torch.where(counts, part / whole, 0.0) for part in parts)
            # Where rare samples hold the variance, their ratio may come out far above one.
            return indices.clamp(0, 1), errors, whole

        (first, total), sampling, whole = shares(masks)

        def pairs() -> Tensor:
            i, j = torch.triu_indices(len(masks), len(masks), 1, device=masks.device)
            second = first.new_zeros(len(masks), *first.shape)
            if len(i):
                second[i, j] = (shares(masks[i] | masks[j])[0][0] - first[i] - first[j]).clamp_min(
                    0
                )
            return second + second.transpose(0, 1)

        def uncertainty(share: Tensor, sampling: Tensor) -> Tensor:
            # An index is the squared cosine of an angle, which an error turns by its relative size.
            turn = (quantity.error_sizes[1] / whole.sqrt()).nan_to_num(0.0)
            moved = (2 * (share * (1 - share)).clamp_min(0).sqrt() + turn) * turn + 2 * sampling
            return moved.clamp_max(1) * masks.any(1, keepdim=True)

        return SobolIndices(
            first,
            total,
            list(groups),
            self.output_names,
            uncertainty(first, sampling[0]),
            uncertainty(total, sampling[1]),
            pairs,
        )

    def shapley(self) -> Tensor:
        """Return each input's Shapley effect (d, q). They add up to one, for dependent inputs too.

        An input that the model ignores still gets a share if it tells about one that matters.

        >>> surrogate.shapley().round(decimals=2).tolist()
        [[0.2], [0.8]]
        """
        return torch.where(self.variance() > 0, shapley_effects(self._quantity()), 0.0)

    def map(
        self,
        function: Callable[..., Any],
        names: Sequence[str] | None = None,
        *,
        with_inputs: bool = False,
    ) -> "Statistics":
        """Return the statistics of any function of the outputs, (B, q) -> (B,) or (B, m).

        The result can be called like a surrogate, and is differentiable if the function is.

        names: of the results. A function that returns a dictionary brings its own.
        with_inputs: call function(z, u), with the inputs z (B, d).

        >>> round(surrogate.map(lambda u: u**2).mean().item(), 3)
        2.667
        """
        source = self._quantity()

        def call(x: Tensor, outputs: Tensor) -> Any:
            inputs = [source.domain.chart.inverse(x)] if with_inputs else []
            return function(*inputs, source.layout.decoded(outputs))

        def checked(result: Any, count: int, *, is_finite: bool = True) -> Tensor:
            named = labelled(result)
            what = "map(): the function's result"
            given = named[1] if named else result
            if named and all(isinstance(one, Tensor) and one.shape == (count,) for one in given):
                given = torch.stack(given)
            values = as_tensor(given, what, source.offset.device, allow_complex=True)
            values = values.movedim(0, -1) if named else values
            if values.ndim not in (1, 2) or len(values) != count:
                raise InputError(
                    f"map(): for outputs of shape {(count, source.count)} the function must return "
                    f"one row for each point, but gave {tuple(values.shape)}; reduce over dim=-1"
                )
            if is_finite and not values.isfinite().all():
                raise InputError("map(): the function gave NaN or infinity for some outputs")
            return values.reshape(count, -1)

        def apply(x: Tensor, shift: Tensor | float = 0.0) -> Tensor:
            return as_real(checked(call(x, source.outputs(x) + shift), len(x))).detach()

        def evaluate(z: Tensor) -> Tensor:
            outputs = self(z)
            result = function(*[z] * with_inputs, outputs)
            return checked(result, len(z), is_finite=False)

        def error(x: Tensor) -> Tensor:
            return propagated(functools.partial(apply, x), apply(x), source.error(x))

        trial = source.domain.spread_evenly(2 + (source.count == 2), 0)
        result = call(trial, source.outputs(trial))
        first = checked(result, len(trial))[0].detach()
        named = labelled(result)
        names = named[0] if names is None and named else names
        return _Derived(
            Quantity(
                source.domain,
                functools.partial(in_chunks, apply, len(source.offset)),
                torch.zeros_like(as_real(first)),
                None,
                Layout.of_numbers(
                    first, None if names is None else checked_names(names, len(first))
                ),
                functools.partial(in_chunks, error, len(source.offset)),
                source.error_estimate,
                may_jump=True,
                work=source.work + _PRODUCTS_AN_ENTRY * len(source.offset),
                law_error=source.law_error,
                failing=source.failing,
            ),
            None,
            evaluate,
        )

    def under(self, space: Space, at: Any = None) -> "Statistics":
        """Return the statistics under another `space` of the same inputs, without new solves.

        at: for a posterior with known conditions, their values by name. One that is left out
            keeps its law. Unlike `posterior.predict`, this leaves out the model's error.

        >>> round(surrogate.under(nt.Box({"a": (0, 1), "b": (0, 1)})).mean().item(), 3)
        1.0
        """
        source = self._quantity()
        if isinstance(space, Posterior) and (at is not None or space._found.at):
            space = space._completed(source.domain, at)
        elif at is not None:
            raise InputError("under(): `at` is for a posterior; fix the input in the space instead")
        if not isinstance(space, Space) or sorted(space.names) != sorted(source.domain.names):
            raise InputError(
                f"under() needs a space with the inputs {source.domain.names}, got {space!r}"
            )
        domain = rebuilt(domain_of(space), source.offset.device)
        order = [domain.names.index(name) for name in source.domain.names]
        recoding = source.domain.notation.recoding(domain.notation, "under()")

        def inputs(x: Tensor) -> Tensor:
            return recoded(domain.chart.inverse(x)[:, order], recoding)

        z = inputs(domain.spread_evenly(4096, 0))
        if (
            any(-1 in codes for codes in recoding.values())
            or not source.domain.chart.reaches(z, source.domain.chart(z)).all()
        ):
            raise InputError(
                "under(): the new space varies what the surrogate holds fixed, or leaves its "
                "support"
            )
        if (outside := 1 - float(source.domain.contains(z).double().mean())) > 0:
            warn(
                DomainWarning(
                    f"{outside:.2%} of the new density lies outside the surrogate's space, where "
                    "it extrapolates"
                )
            )

        def moved(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda x: function(source.domain.chart(inputs(x)))

        peaks = self._fitted_peaks()
        core = moved(source.core)
        error = moved(source.error)
        return _Derived(
            replace(
                source,
                domain=domain,
                core=core,
                error=error,
                polynomial=None,
                law_error=space._error,
                ends=source.ends and moved(source.ends),
                failing=source.failing and moved(source.failing),
            ),
            None,
            lambda z: self(recoded(z[:, order], recoding)),
            None if peaks is None else peaks.under(space),
        )

    def calibrate(
        self,
        measured: Any,
        noise: Any,
        *,
        at: Any = None,
        model_error: float | bool | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Posterior:
        """Return the posterior of the inputs, without new solves. The space is the prior.

        measured, noise, at, model_error: as for `Calibration`.
        seed: of the sampling.
        progress: show a bar if it takes long.

        It warns unless the surrogate's error is small against the noise.

        >>> surrogate.calibrate({"u1": [2.4, 2.6]}, noise=0.1).mean().round(decimals=1).tolist()
        [0.7, 1.7]
        """
        quantity = self._quantity()
        seed = as_count(seed, "seed", 0)

        def infer(given: Measurements) -> Posterior:
            return posterior_of(
                _inverse_problem(quantity, self.output_names, given), seed, progress
            )

        def ends_at(z: Tensor) -> Tensor:
            assert quantity.ends is not None
            return quantity.ends(quantity.domain.chart(z.to(quantity.offset)))

        given = measurements_of(measured, noise, at, model_error)
        posterior = covered_posterior(given, quantity.layout, quantity.domain, infer, ends_at)
        posterior._warn()
        return posterior._carrying(self)

    def choose_sensors(
        self, count: int, noise: Any, *, at: Any = None, among: Sequence[str] | None = None
    ) -> SensorChoice:
        """Return the `count` outputs whose measurement is expected to tell most about the inputs.

        noise: as for `Calibration`, with one entry for each candidate.
        at: the known conditions of the planned tests. Each sensor is read once in each.
        among: the names of the candidates; the default is all outputs.

        >>> surrogate.choose_sensors(1, noise=0.1).std.round(decimals=1).tolist()
        [0.3, 0.3]
        """
        return chosen_sensors(self._quantity(), self.output_names, count, noise, at, among)

    def _selected(self, outputs: list[int]) -> "Statistics":
        quantity = self._quantity()
        names = self.output_names
        if len(outputs) == quantity.count:
            return self
        labels = [names[output] for output in outputs]
        return _Derived(quantity.selected(outputs), labels, lambda z: self(z)[:, outputs])

    def _moduli(self) -> "Statistics":
        """Unlike a user's function, the modulus has no jump that needs a search."""
        found = self.map(torch.abs)
        return _Derived(replace(found._quantity(), may_jump=False), None, found)

    def _checked(self, order: int) -> Quantity:
        quantity = self._quantity()
        quantity.check_tails(order)
        if order > 1:
            quantity.check_error()
        return quantity


class _Derived(Statistics):
    def __init__(
        self,
        quantity: Quantity,
        labels: list[str] | None,
        call: Callable[[Tensor], Tensor],
        peaks: Statistics | None = None,
    ) -> None:
        """`labels` say which entries of a field these are, without making them named outputs."""
        self._held = quantity
        self._labels = labels
        self._call = call
        self._peaks = peaks

    def _fitted_peaks(self) -> Statistics | None:
        return self._peaks

    def _at(self, z: Any, function: Callable[[Tensor], Tensor]) -> Tensor:
        points = self._held.domain.as_points(z, self._held.offset.device)
        values = function(points.reshape(-1, points.shape[-1]))
        return values.reshape(*points.shape[:-1], values.shape[-1])

    def __call__(self, z: Any) -> Tensor:
        return self._at(z, self._call)

    def error_indicator(self, z: Any) -> Tensor:
        """Return the likely size (..., q) of the error at z (..., d)."""
        held = self._held
        return self._at(z, lambda flat: held.layout.moduli(held.error(held.domain.chart(flat))))

    @property
    def output_names(self) -> list[str]:
        return self._labels or super().output_names

    def _quantity(self) -> Quantity:
        return self._held


def _inverse_problem(quantity: Quantity, names: list[str], given: Measurements) -> InverseProblem:
    reading = MeasurementReader(given, names, quantity.layout, quantity.domain)
    reading.check_range()
    entries = reading.entries
    output_basis = None if quantity.output_basis is None else quantity.output_basis[:, entries]

    def values(x: Tensor) -> Tensor:
        core = quantity.core(x)
        changes = core[:, entries] if output_basis is None else core @ output_basis
        return reading.values(quantity.offset[entries] + changes)

    between = reading.errors_between_steps(quantity.outputs(quantity.domain.spread_evenly(16, 0)))

    def predict(x: Tensor) -> tuple[Tensor, Tensor]:
        errors = in_chunks(lambda part: quantity.error(part)[:, entries], quantity.count, x)
        return values(x), reading.errors(errors).hypot(between)

    work = quantity.work + 200 * len(entries)
    return reading.problem(predict, values, work)


def _members(groups: Mapping[str, Sequence[str]], notation: Notation) -> list[list[bool]]:
    """Return, for each group, which of the inputs belong to it."""
    if not isinstance(groups, Mapping) or not groups:
        raise InputError(f"groups must map names to lists of inputs, got {groups!r:.80}")
    lists = [[members] if isinstance(members, str) else members for members in groups.values()]
    names = notation.names
    columns = {name: [column] for column, name in enumerate(names)} | notation.groups
    taken: list[int] = []
    for name in itertools.chain(*lists):
        if name not in columns or not {*taken}.isdisjoint(columns[name]):
            raise InputError(
                f"groups: {name!r} must be one of {list(notation.groups)}, and in one group only"
            )
        taken += columns[name]
    owned = [{column for name in members for column in columns[name]} for members in lists]
    return [[column in own for column in range(len(names))] for own in owned]
