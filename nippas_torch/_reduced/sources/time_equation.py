"""An equation in time, with its source and its start as fixed fields times functions of z."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import as_real, identity, in_chunks
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._equation.stand_in import round_off, weight_model
from nippas_torch._responses.weights import WeightModel
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.equations import TimeDependent, times_of
from nippas_torch._solver.placement import call
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

# A source that moves with the inputs has no end of fields. What these miss joins the error.
_MOST_FIELDS = 128


class TimeEquation(Equation):
    """M dv/dt + sum_l g_l(z) * L_l(v) = S(z, t), in real form."""

    model: TimeDependent

    def __init__(self, model: TimeDependent, example: Record, is_complex: bool) -> None:
        super().__init__(model, example, is_complex)
        self.times = times_of(model).to(example.point.device)
        if not self.is_on_grid:
            raise ModelError(f"operators(v) must give terms on the grid of the {self.size} values")
        if self.coefficients(example.point.expand(2, -1)).shape[2] > 1:
            raise ModelError(
                "in time, coefficients(z) must have shape (B, L); write a coefficient that varies "
                "in space as several terms"
            )

    def source(self, z: Tensor) -> Tensor:
        """Return S, shape (B, T, n), or (B, 1, n) if it is constant."""
        if not self.has_source:
            return super().source(z)[:, None]
        size = self.native_shape[1]
        shapes = (len(z), size), (len(z), len(self.times), size), (len(z), 1, size)
        value = as_real(self.checked("source(z)", call(self.model, "source", z), z, *shapes))
        return value if value.ndim == 3 else value[:, None]

    def initial(self, z: Tensor) -> Tensor:
        """Return v at the start, shape (B, 1, n)."""
        if not defines(self.model, "initial"):
            return z.new_zeros(1, 1, 1).expand(len(z), 1, self.size)
        shape = (len(z), self.native_shape[1])
        return as_real(self.checked("initial(z)", call(self.model, "initial", z), z, shape))[
            :, None
        ]

    def mass(self, v: Tensor) -> Tensor:
        """Return M v for v (B, n)."""
        native = self.native(v)
        return as_real(
            self.checked("mass(v)", call(self.model, "mass", native), v, tuple(native.shape))
        )


class Forcing:
    """The weights of the terms, of the source's fields and of the start's fields."""

    def __init__(self, equation: TimeEquation, domain: Domain, probes: Tensor) -> None:
        self._equation = equation
        self._domain = domain
        self._probes = probes
        z = domain.chart.inverse(probes)
        #: At how many times the source is given.
        self.source_times = equation.source(z[:1]).shape[1]
        self._functions = (equation.source, equation.initial)
        #: Orthonormal fields (M, n) of the source, and (I, n) of the start.
        self.fields = [self._span(function, z) for function in self._functions]

    def _span(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        space = RowSpace(1e-10)
        quiet = 0
        for point in z:
            rows = function(point[None])[0]
            rank = space.rank
            rest = rows - space.combine(space.project(rows)) if rank else rows
            if rest.norm() > 1e-10 * rows.norm():
                _, sizes, turn = torch.linalg.svd(rest, full_matrices=False)
                space.add(turn[sizes > 1e-10 * rows.norm()][: _MOST_FIELDS - rank])
            quiet = quiet + 1 if space.rank == rank else 0
            if quiet > max(8, min(64, 2**22 // rows.numel())) or space.rank >= _MOST_FIELDS:
                break
        return (
            space.combine(identity(space.rank, z))
            if space.rank
            else z.new_zeros(0, self._equation.size)
        )

    def exact_weights(self, z: Tensor) -> Tensor:
        def project(z: Tensor) -> Tensor:
            pairs = zip(self._functions, self.fields, strict=True)
            parts = [
                (function(z) @ fields.T).flatten(1) for function, fields in pairs if len(fields)
            ]
            return torch.cat([self._equation.coefficients(z)[..., 0], *parts], 1)

        return in_chunks(project, self.source_times * self._equation.size, z)

    @cached_property
    def stand_in(self) -> WeightModel:
        equation = self._equation
        (sides, starts) = self.fields
        groups = [*[1] * equation.term_count, self.source_times * len(sides), len(starts)]
        work = self.source_times * equation.size
        tolerance = max(1e-11, round_off(equation.size))
        return weight_model(
            self.exact_weights, self._domain, self._probes, groups, work, tolerance
        )[0]
