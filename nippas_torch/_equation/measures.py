"""Refinement measures: how much a point deserves the next solve."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import in_chunks
from nippas_torch._equation.residual import Residuals
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.kinds import Kind, kind_of


@dataclass(frozen=True)
class Measure:
    """R: the norm of Q R_v(z). With `weighted`, the search multiplies it by the density."""

    name: str
    weighted: bool = False
    #: A reduced model has no interpolated terms; it always uses its own residual.
    suits_reduced_models: ClassVar[bool] = True

    def require(self, model: object) -> None:
        """Refuse, before any solve, a model that this measure cannot work with."""

    def on_output(self, residuals: Residuals) -> bool:
        """Tell whether the output's rows are used; if they are blind, all rows are."""
        return residuals.depends_on_inputs(on_output=True)

    def size(self, residuals: Residuals, x: Tensor, z: Tensor, lagrange: Tensor) -> Tensor:
        """Return the measure (B,) at z (B, d), where the fit has Lagrange weights (B, N)."""
        return residuals.norm(x, z, lagrange, on_output=self.on_output(residuals))

    def describe(self, residuals: Residuals) -> str:
        if self.on_output(residuals):
            return "the residual of the output's rows guided the search"
        if not residuals.equation.is_on_grid:
            return (
                "the terms do not lie on the solution's grid, so the residual of all rows guided "
                "the search"
            )
        return (
            "the residual of the output's rows is blind (it does not depend on the inputs), so "
            "the other equations' rows guided the search"
        )


def _require_steady(model: object, measure: str) -> None:
    if kind_of(model) not in (Kind.PLAIN, Kind.STEADY):
        raise ModelError(f'measure="{measure}" needs the terms of a steady equation; use "auto"')


class ExactMeasure(Measure):
    """R*: the norm of Q A(z)^-1 R_v(z), which is the surrogate's true error (Theorem 1)."""

    suits_reduced_models = False

    def require(self, model: object) -> None:
        _require_steady(model, self.name)
        is_linear = getattr(model, "linear", False) and defines(model, "operators")
        if not (is_linear or defines(model, "apply_inverse")):
            raise ModelError(
                'measure="exact" needs a BlackBox with linear = True and operators(v), or with '
                'apply_inverse(z, right); use measure="residual"'
            )

    def size(self, residuals: Residuals, x: Tensor, z: Tensor, lagrange: Tensor) -> Tensor:
        equation = residuals.equation
        return residuals.on_grid(
            z, lagrange, lambda z, right: equation.qoi(equation.apply_inverse(z, right))
        )

    def describe(self, residuals: Residuals) -> str:
        return "the residual, with the inverse operator applied, guided the search"


class EmpiricalMeasure(Measure):
    """R_EI: the norm of the residual that the interpolated solution leaves in the equation."""

    def require(self, model: object) -> None:
        _require_steady(model, self.name)
        if not (getattr(model, "linear", False) or defines(model, "operators")):
            raise ModelError(
                'measure="empirical" needs a BlackBox with operators(v) or linear = True; use '
                'measure="residual"'
            )

    def on_output(self, residuals: Residuals) -> bool:
        return False

    def size(self, residuals: Residuals, x: Tensor, z: Tensor, lagrange: Tensor) -> Tensor:
        equation = residuals.equation
        if equation.is_linear:
            # Linear operators commute with interpolation.
            return super().size(residuals, x, z, lagrange)
        values = torch.stack([r.values for r in residuals.records if r.values is not None])

        def norm(z: Tensor, lagrange: Tensor) -> Tensor:
            return equation.residual(z, lagrange @ values).norm(dim=1)

        return in_chunks(norm, equation.term_count * equation.rows, z, lagrange)

    def describe(self, residuals: Residuals) -> str:
        return "the residual of the interpolated solution guided the search"


MEASURES: dict[str, Measure] = {
    "auto": Measure("weighted", weighted=True),
    "residual": Measure("residual"),
    "weighted": Measure("weighted", weighted=True),
    "exact": ExactMeasure("exact"),
    "empirical": EmpiricalMeasure("empirical"),
}
