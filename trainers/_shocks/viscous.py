"""A conservation law with a viscosity on each of its conserved quantities.

For A(u) u_t + ... = 0 that is the further term -div(viscosity A(u) grad u). It is the Laplacian of
the conserved quantities, although nobody has named them, and so leaves the shocks their speed.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch.models import Condition, Fields, Interface
from nippas_torch.trainers._loss.collocation import stacked_terms
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.posed import Posed, has_own
from nippas_torch.trainers._shocks.law import Law

#: Where training starts, in the law's unit.
FIRST_VISCOSITY = 4e-3
# A condition's scaled misfit counts this many times an equation's.
_CONDITION_WEIGHT = 3.0


class Viscous(Posed):
    """`viscosity` is in the law's `viscosity_unit`, and may be changed."""

    viscosity = 0.0

    def __init__(self, inviscid: Objective, law: Law, z: Tensor) -> None:
        super().__init__(inviscid.problem.original, z)
        # What is left is smooth, and trains by least squares.
        self.has_shocks = False
        self.law = law
        self._term_count = inviscid.shape[0]
        axes = list(self.domain)
        self._time = axes[law.time]
        self._space = [axes[axis] for axis in law.space]
        self._own_scales = law.condition_scales()
        held = {
            (*one.at.items(), field)
            for one, asked in zip(inviscid.conditions, inviscid.asked[1:], strict=True)
            for field, _ in asked.pairs
            if isinstance(one.at, dict)
        }
        #: The viscosity needs a condition for every field. Those without one get no viscous flux.
        self._free = [
            (axis, end, field)
            for axis in self._space
            for end in self.domain[axis]
            for field in range(len(self.fields))
            if not self.original._is_water_between_walls
            and axis not in self.periodic
            and ((axis, end), field) not in held
        ]

    def terms(self, u: Fields) -> Sequence[Any]:
        own = stacked_terms(self.original, u, u[self._time])
        return [tuple(term) for term in (*own, *self._laplacians(u))]

    def _laplacians(self, u: Fields) -> Tensor:
        """Return each term's part (L, E, P) of div(A(u) grad u).

        Each axis has two copies of the points: with its slopes in place of the derivatives in time,
        and without. The change of their difference along the axis is that axis's part.
        """
        copies = 2 * len(self._space)
        zero = torch.zeros_like(u[self._time])

        def spread(order: int, *, in_both: bool) -> Tensor:
            rows = [[u[(name, *[axis] * order)] for axis in self._space] for name in self.fields]
            return torch.stack(
                [torch.cat([*row, *(row if in_both else [zero] * len(row))]) for row in rows]
            )

        def terms_of(values: Tensor, rates: Tensor) -> Tensor:
            def lookup(name: str, along: tuple[str, ...]) -> Tensor:
                if name not in self.fields:
                    return u[name].repeat(copies)
                number = self.fields.index(name)
                if not along:
                    return values[number]
                return rates[number] if along == (self._time,) else zero.repeat(copies)

            return stacked_terms(self.original, Fields(lookup), zero.repeat(copies))

        values = spread(0, in_both=True)
        bends = spread(2, in_both=False)
        if self.law.has_constant_rates:
            changes = terms_of(values, bends)
        else:
            slopes = spread(1, in_both=False)
            changes = torch.func.jvp(terms_of, (values, slopes), (spread(1, in_both=True), bends))[
                1
            ]
        with_rates, without = changes.unflatten(2, (2, len(self._space), -1)).sum(3).unbind(2)
        return with_rates - without

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        own = self.original.coefficients(z, points)
        if not has_own(self, "coefficients"):
            own = own.expand(len(z), self._term_count)
        # The viscosity goes with the points, so that networks at different ones share a step.
        return torch.cat([own, -self.viscosity * self.law.viscosity_unit * own], 1)

    def conditions(self, z: Tensor) -> Sequence[Condition | Interface]:
        def slope(field: int, axis: str) -> Any:
            return lambda u: u[self.fields[field], axis]

        flat = [Condition({axis: end}, slope(field, axis)) for axis, end, field in self._free]
        return [*self.original.conditions(z), *flat]

    def point_weights(self, u: Fields) -> None:
        return None

    def scales(self) -> list[float]:
        """Return what the loss divides each equation and condition by."""
        law = self.law
        width = self.viscosity * law.length
        slopes = [float(law.scales[field]) / width for _, _, field in self._free]
        conditions = [one / _CONDITION_WEIGHT for one in (*self._own_scales, *slopes)]
        return [*(law.conserved_scales / law.duration).tolist(), *conditions]
