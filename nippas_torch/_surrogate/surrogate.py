"""The surrogate: a torch module that needs neither the solver nor the study."""

import copy
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base import markup
from nippas_torch._base.advice import SEE_INDICATOR
from nippas_torch._base.errors import AccuracyWarning, DomainWarning, InputError, warn
from nippas_torch._base.files import read_file, write_atomically
from nippas_torch._base.parts import are_equal, pack, rebuilt, replaced
from nippas_torch._base.tensors import CPU, EPS, as_count, can_branch, float64_device, in_chunks
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._outputs.layout import Layout
from nippas_torch._outputs.numbers import Numbers
from nippas_torch._polynomials.expansion import Expansion, Response, affordable
from nippas_torch._responses.export import Export
from nippas_torch._solver.levels import finest
from nippas_torch._solver.records import Model
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.empirical import MeasuredLaw
from nippas_torch._spaces.failures import FailingRegion
from nippas_torch._statistics.answers import Exceedance
from nippas_torch._statistics.limits import by_peak
from nippas_torch._statistics.memo import remembering
from nippas_torch._statistics.quantity import UNKNOWN, Quantity, deviations_of
from nippas_torch._statistics.statistics import Statistics
from nippas_torch._statistics.table import statistics_table
from nippas_torch._surrogate.field_files import write_statistics
from nippas_torch._surrogate.fields import WHOLE, FieldSurrogate, Modes, placed_on_mesh
from nippas_torch._surrogate.module import Module, unpacked, unpickled
from nippas_torch._surrogate.onnx_file import write_onnx
from nippas_torch._surrogate.validation import Validation, validated
from nippas_torch._tables.labels import by_name

# Users' pickles name `unpickled` in this module.
__all__ = ["Surrogate", "read_surrogate", "unpickled"]

_PROBES = 1024
# So many rows give a mean to 0.4% of the deviation, and its margin says so.
_MOST_SAVED_ROWS = 2**16


class Surrogate(Module, Statistics, kind="surrogate"):
    """Maps inputs (..., d) to outputs (..., q), differentiably. Get one from a study or `load`.

    >>> surrogate([[0.25, 1.5], [0.5, 0.5]]).round(decimals=4).tolist()
    [[1.75], [1.0]]
    """

    domain: Domain
    response: Response
    offset: Tensor
    output_basis: Tensor | None
    indicator: Response | None
    error_scales: Tensor
    layout: Layout
    #: The study's estimate of the mean relative error, and the number of solves behind it.
    error_estimate: float
    solves: int

    @classmethod
    def _from_export(
        cls,
        domain: Domain,
        export: Export,
        errors: tuple[float, Tensor],
        profile: Tensor | None,
        layout: Layout,
        solves: int,
        **optional: Any,
    ) -> "Surrogate":
        """`errors` are the relative estimate, and the mean error of each group.

        `profile` (q,) is in proportion to the errors that the entries were seen to have. Resampled
        outputs also have an `error_floor` (q,) for all inputs, and curves the surrogate of their
        `ends`. If their axis misses their `peaks`, those have one too.
        """
        estimate = errors[0]
        scales = layout.by_entry(errors[1].clamp_max(UNKNOWN))
        x = domain.spread_evenly(affordable(export.response.work, 0.1, 16, _PROBES), 0)
        z = domain.chart.inverse(x)
        indicator = export.error_indicator if math.isfinite(estimate) else None
        # The indicator is scaled so that its mean under the density is the estimated error.
        if indicator is not None and indicator.is_pointwise:
            usual = layout.by_entry(layout.sizes(indicator(x[:256], z[:256])).mean(0))
            scales = torch.where(usual > 0, scales / usual, 0.0)
        else:
            if layout.group_count < layout.length:
                scales = _entry_errors(export, layout, scales, profile, x, z)
            mean = 0.0 if indicator is None else float(indicator(x, z).norm(dim=1).mean())
            if 1e-200 < mean < math.inf:
                scales = scales / mean
            else:
                indicator = None
        return cls(
            domain=domain,
            response=export.response,
            offset=export.offset,
            output_basis=export.output_basis,
            indicator=indicator,
            error_scales=scales.contiguous(),
            layout=layout,
            error_estimate=estimate,
            solves=solves,
            **optional,
        )

    def _with_failing(self, region: FailingRegion | None) -> "Surrogate":
        """Return this surrogate with the region where its solver fails, if there is one."""
        if region is None:
            return self
        figures = {name: one._with_failing(region) for name, one in self._figures.items()}
        return replaced(self, failing=region, **figures)

    @property
    def _figures(self) -> dict[str, "Surrogate"]:
        """The surrogates of the curves' "ends" and "peaks", and of the fields' "latent" peaks."""
        return {name: one for name, one in self._modules.items() if isinstance(one, Surrogate)}

    def _with_fields(self, fields: Mapping[str, FieldSurrogate]) -> "Surrogate":
        """Add the surrogates of fields, whose peaks are this one's outputs of the same names."""
        if not fields:
            return self
        titles = {name: f"peak of {name}" for name in fields}
        blocks = self.layout.named(self.layout.names).blocks
        layout = Layout.of(
            [
                Numbers(titles=[titles.get(n, n) for n in one.names])
                if isinstance(one, Numbers)
                else one
                for one in blocks
            ]
        )
        estimate = max(self.error_estimate, *(one.error_estimate for one in fields.values()))
        parts = {f"field{number}": one for number, one in enumerate(fields.values())}
        return replaced(
            self, layout=layout, error_estimate=estimate, field_names=[*fields], **parts
        )

    def _without_fields(self) -> dict[str, Any]:
        """Return the arguments that do not describe fields."""
        names = (name for name in self._argument_names if not name.startswith(("field", "mesh")))
        return {name: getattr(self, name) for name in names}

    @property
    def _fields(self) -> dict[str, FieldSurrogate]:
        if (mesh := getattr(self, "mesh_vector", None)) is not None:
            return {WHOLE: self._as_a_field(mesh)}
        names = getattr(self, "field_names", [])
        return {name: getattr(self, f"field{number}") for number, name in enumerate(names)}

    def _as_a_field(self, vector: Tensor) -> FieldSurrogate:
        """Return all outputs as one field, which has a row of them for each point or cell."""
        on, shape = placed_on_mesh(
            Mesh._of_vector(vector.cpu().view(torch.float64)), len(self.offset)
        )
        weights = whole = Surrogate(**self._without_fields())
        offset = torch.zeros_like(self.offset)
        errors = weights._quantity().error_sizes[0].to(offset)
        if self.output_basis is not None:
            offset = self.offset
            zeros = offset.new_zeros(len(self.output_basis))
            own = {"offset": zeros, "error_scales": zeros, "layout": Layout.of_numbers(zeros)}
            weights = replaced(weights, output_basis=None, indicator=None, **own)
        return FieldSurrogate(
            modes=Modes(weights=weights, offset=offset, basis=self.output_basis, errors=errors),
            gate=None,
            sign=0,
            shape=shape,
            is_norm=False,
            on=on,
            mesh_vector=vector,
            error_estimate=self.error_estimate,
            highest=whole,
        )

    def write_fields(
        self, path: str | PathLike[str], thresholds: Mapping[str, float] | None = None
    ) -> None:
        """Write the statistics of all fields to a .vtu file at `path`, for ParaView.

        Each field has NAME_mean, _std, _q05, _q95 and _error, its mean absolute error.

        thresholds: numbers by the fields' names, which add NAME_exceedance. Of vectors, that is
            the probability for their length.
        """
        write_statistics(self._fields, Path(path).expanduser(), thresholds or {})

    def exceedance(self, threshold: Any) -> Exceedance:
        if isinstance(threshold, Mapping) and hasattr(self, "field_names"):
            threshold = by_peak(threshold, self.peak)
        risk = super().exceedance(threshold)
        latent = self._figures.get("latent")
        if latent is None:
            return risk
        is_whole = len(risk.probability) == self.layout.count
        names = (self if is_whole else self.peak).output_names
        rows = [names.index(name) for name in latent.output_names]
        limits = by_name(threshold, names, "threshold", risk.lower.device).expand(len(names))[rows]
        own = latent.exceedance(limits)
        for whole, part in zip(vars(risk).values(), vars(own).values(), strict=True):
            whole[rows] = torch.where(limits < 0, 1.0, part)
        return risk

    def __getitem__(self, name: str) -> Any:
        """Return the surrogate of the output with this `name`: a number, array, curve or field.

        >>> round(surrogate["u1"].mean().item(), 4)
        1.5
        """
        part: Any
        if name == WHOLE and hasattr(self, "mesh_vector"):
            part = self._fields[name]
        elif name in getattr(self, "field_names", ()):
            part = replaced(self._fields[name], highest=self[f"peak of {name}"])
        else:
            part = copy.deepcopy(self._narrowed(self._entries_of(name)))
            part.error_estimate = part._quantity().relative_error()
            part._cache = None
        part._dtype = self._dtype
        return part

    def _narrowed(self, entries: list[int]) -> "Surrogate":
        """Return the surrogate of some entries, which are in order. It shares this one's parts."""
        index = torch.tensor(self.layout.columns(entries), device=self.offset.device)
        parts = self._without_fields()
        vectors = parts.keys() & {"offset", "error_scales", "error_floor"}
        parts |= {name: parts[name][index] for name in vectors}
        parts["layout"] = layout = self.layout.at(entries)
        if self.output_basis is None:
            parts["response"] = self.response.narrowed(index)
        else:
            parts["output_basis"] = self.output_basis[:, index]
        if self.indicator is not None and self.indicator.is_pointwise:
            parts["indicator"] = self.indicator.narrowed(index)
        wanted = {"ends": [f"end of {curve.names[0]}" for curve in layout.curves.values()]}
        # The peak of a part of a curve is that of its entries.
        is_whole = all(
            curve.length == self.layout.curves[self.layout.names.index(curve.names[0])].length
            for curve in layout.curves.values()
        )
        wanted["peaks"] = layout.peak_names if is_whole and layout.curves else []
        if "latent" in self._figures:
            wanted["latent"] = [
                n for n in self._figures["latent"].layout.names if n in layout.names
            ]
        for name, whole in self._figures.items():
            del parts[name]
            kept = [whole.layout.names.index(one) for one in wanted[name]]
            if kept:
                parts[name] = whole if wanted[name] == whole.layout.names else whole._narrowed(kept)
        return Surrogate(**parts)

    def _selected(self, outputs: list[int]) -> Statistics:
        quantity = self._quantity()
        if not self.layout.is_resampled or len(outputs) == quantity.count:
            return super()._selected(outputs)
        # A few entries of an aligned curve cost far less than all of them.
        if tuple(outputs) not in quantity.parts:
            quantity.parts[tuple(outputs)] = self._narrowed(outputs)
        return quantity.parts[tuple(outputs)]

    @property
    def end(self) -> "Surrogate | None":
        """The surrogate of the step at which each curve ends, if there are curves."""
        return self._figures.get("ends")

    def _fitted_peaks(self) -> Statistics | None:
        return self._figures.get("peaks")

    def forward(self, z: Any) -> Tensor:
        """Return the outputs (..., q) at z (..., d), in the module's dtype: float64 at first.

        It warns outside the space, and where the likely error exceeds the output's spread.

        >>> round(surrogate({"b": 1.5, "a": 0.25}).item(), 4)
        1.75
        """
        return self._at(z, lambda x, z: self._lifted(self.response(x, z)), checks_error=True)

    def error_indicator(self, z: Any) -> Tensor:
        """Return the likely size (..., q) of the error at z (..., d): a guide, not a bound.

        >>> surrogate.error_indicator([0.25, 1.5]).item() < 1e-6
        True
        """
        return self._at(z, self._error, checks_error=False).abs()

    def _lifted(self, core: Tensor) -> Tensor:
        return self.offset + (core if self.output_basis is None else core @ self.output_basis)

    def _outputs_at(self, x: Tensor) -> Tensor:
        return self._lifted(self.response(x, self.domain.chart.inverse(x)))

    def _error(self, x: Tensor, z: Tensor) -> Tensor:
        shape = torch.ones_like(x[:, :1]) if self.indicator is None else self.indicator(x, z)
        if self.indicator is not None and not self.indicator.is_pointwise:
            shape = shape.norm(dim=1, keepdim=True)
        errors = shape * self.error_scales
        floor = getattr(self, "error_floor", None)
        return errors if floor is None else errors.maximum(floor)

    def _at(
        self, z: Any, function: Callable[[Tensor, Tensor], Tensor], *, checks_error: bool
    ) -> Tensor:
        domain = self.domain
        offset = self.offset
        points = domain.as_points(z, offset.device, offset.dtype)
        flat = points if points.ndim == 2 else points.reshape(-1, points.shape[-1])
        with self._evaluating(flat):
            x = domain.chart(flat)
            if can_branch(flat):
                inside = flat if domain.surely_contains(x) else self._inside(flat.detach())
                if checks_error and len(inside):
                    self._warn_unsure(inside)
            values = self._answer(self.layout.decoded(function(x, flat)))
        return values if points.ndim == 2 else values.reshape(*points.shape[:-1], values.shape[-1])

    def _inside(self, z: Tensor) -> Tensor:
        """Return the points that lie in the space, and warn of the others."""
        is_inside = torch.cat([self.domain.contains(part) for part in z.split(2**15)])
        outside = z[~is_inside]
        if len(outside):
            example = self.domain.notation.by_name(outside[0].tolist())
            warn(
                DomainWarning(
                    f"{len(outside)} of {len(z)} points lie outside the space, such as {example}; "
                    "the surrogate extrapolates there and may be far off"
                )
            )
        return z[is_inside] if len(outside) else z

    def _warn_unsure(self, z: Tensor) -> None:
        quantity = self._quantity()
        if quantity.is_sure_everywhere:
            return

        def doubt(part: Tensor) -> Tensor:
            errors = quantity.layout.moduli(quantity.error(quantity.domain.chart(part.double())))
            return (quantity.judged(errors) > quantity.spreads).any(1)

        z = z.detach().to(quantity.offset.device)
        unsure = z[in_chunks(doubt, len(self.offset), z)]
        if len(unsure):
            example = self.domain.notation.by_name(unsure[0].tolist())
            size = (
                "exceeds the output's spread" if self.error_estimate < math.inf else "is not known"
            )
            warn(
                AccuracyWarning(
                    f"at {len(unsure)} of {len(z)} points, such as {example}, the error {size}; "
                    f"{SEE_INDICATOR}"
                )
            )

    def _quantity(self) -> Quantity:
        # Overwritten buffers outdate the integrals, and so do those that are replaced.
        buffers = (
            self._cache[2]
            if self._cache
            else [one for one in self.buffers() if not one.is_inference()]
        )
        state = [*map(id, self._buffers.values()), *(one._version for one in buffers)]
        if self._cache is None or self._cache[0] != state:
            own = Surrogate(**self._without_fields())
            exact: Surrogate = rebuilt(own, float64_device(self.offset.device))
            inputs = exact.domain.chart.inverse
            response = exact.response
            quantity = Quantity(
                exact.domain,
                core=remembering(lambda x: response(x, inputs(x)), response.work),
                offset=exact.offset,
                output_basis=exact.output_basis,
                layout=exact.layout,
                error=lambda x: exact._error(x, inputs(x)),
                error_estimate=self.error_estimate,
                polynomial=response if isinstance(response, Expansion) else None,
                work=response.work,
                ends=None if exact.end is None else exact.end._outputs_at,
                failing=getattr(exact, "failing", None),
            )
            self._cache = (state, quantity, buffers)
        kept: Quantity = self._cache[1]
        return kept

    def _adopt(self, other: "Surrogate") -> None:
        # A region's exact test is code, which a state_dict does not hold.
        if are_equal(self.domain, other.domain):
            other.domain = self.domain
        super()._adopt(other)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled their attributes. The parts are made anew from their arguments.
        super().__setstate__(state)
        tensors: dict[str, Tensor] = {}
        vars(self).update(vars(unpacked(pack(self, tensors, "surrogate"), tensors)))

    def validate(
        self,
        model: Model,
        count: int = 20,
        seed: int = 1,
        *,
        solver_device: str | torch.device | None = None,
    ) -> Validation:
        """Solve `model` at `count` random points, drawn with `seed`, and compare.

        The model gets its points on `solver_device`; the default is the surrogate's device.

        >>> surrogate.validate(lambda z: z.sum(), count=5).error < 1e-6
        True
        """
        if as_count(count, "count") and not callable(model):
            raise InputError(f"validate() needs the model, got {model!r:.80}")
        return validated(self, finest(model), count, seed, solver_device)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one safetensors file to `path`, atomically.

        Statistics under an `Empirical` space need its rows, so the file holds up to 65,536 of them.

        >>> surrogate.save("sum.safetensors")
        """
        write_atomically(Path(path).expanduser(), self._thinned()._encoded())

    def to_onnx(self, path: str | PathLike[str]) -> float:
        """Write an ONNX file to `path`, with an input or an output for each name, in float64.

        It needs the extra "onnx". The file is checked in ONNX Runtime, and its relative error
        against this surrogate is returned: round-off, unless a warning says otherwise.
        """
        return write_onnx(rebuilt(self, CPU), Path(path).expanduser())

    def _thinned(self) -> "Surrogate":
        """Return the surrogate with a random sample of a long table's rows, which are shuffled."""
        law = self.domain.law
        origin = self.domain.origin
        is_table = isinstance((origin[0] if origin else self.domain).law, MeasuredLaw)
        if not (is_table and isinstance(law, CloudLaw)) or len(law.points) <= _MOST_SAVED_ROWS:
            return self
        domain = replaced(self.domain, law=replaced(law, points=law.points[:_MOST_SAVED_ROWS]))
        figures = {name: one._thinned() for name, one in self._figures.items()}
        return replaced(self, domain=domain, **figures)

    def __repr__(self) -> str:
        inputs = ", ".join(self.domain.notation.groups)
        count = sum(len(block.output_lengths) for block in self.layout.blocks)
        return f"Surrogate({inputs} -> {count} output(s), error about {self.error_estimate:.1e})"

    def _repr_html_(self) -> str:
        return markup.element("p", repr(self)) + markup.table(statistics_table(self))


def _entry_errors(
    export: Export, layout: Layout, of_groups: Tensor, profile: Tensor | None, x: Tensor, z: Tensor
) -> Tensor:
    """Share out the error of each entry's group (q,), by how the entries vary at the points."""
    deviations = deviations_of(export.response(x, z), export.output_basis)
    errors = of_groups * layout.error_shares(deviations, profile)
    if export.output_basis is None:
        return errors
    # The basis mixes the entries, so each one shares the round-off of the largest.
    floor = EPS * layout.by_entry(layout.sizes(export.outputs(x[:1], z[:1])[0]))
    return errors.maximum(floor * (deviations > 0))


def read_surrogate(path: Path) -> Surrogate:
    header, tensors = read_file(path, "surrogate")
    surrogate: Surrogate = unpacked(header["surrogate"], tensors)
    return surrogate
