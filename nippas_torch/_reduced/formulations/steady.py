"""Steady equations, linear or not."""

import torch

from nippas_torch._base.parts import replaced
from nippas_torch._base.tensors import normal, seeded_generator
from nippas_torch._polynomials.expansion import Response
from nippas_torch._reduced.formulations.base import Formulation
from nippas_torch._reduced.operators import (
    GridOperators,
    LinearOperators,
    Operators,
    PolynomialOperators,
    Projection,
)
from nippas_torch._reduced.systems.base import ProjectedSystem
from nippas_torch._reduced.systems.functionals import ResidualSketch
from nippas_torch._reduced.systems.on_grid import LinearGridSystem, NonlinearGridSystem
from nippas_torch._reduced.systems.steady import NonlinearSteadySystem, SteadySystem
from nippas_torch._responses.export import PROBES


class Steady(Formulation):
    def system(self, operators: Operators, *, has_sketch: bool) -> ProjectedSystem:
        if isinstance(operators, LinearOperators):
            if not has_sketch:
                operators = operators.leading(operators.size, has_sketch=False)
            return _linear_system(operators)
        if isinstance(operators, PolynomialOperators):
            assert operators.solutions is not None
            return NonlinearSteadySystem(
                weights=operators.weights,
                operator=operators.polynomial,
                right_hand_sides=operators.loads.right_hand_sides,
                points=operators.solutions.points,
                starts=operators.solutions.coordinates,
            )
        assert isinstance(operators, GridOperators)
        return _grid_system(operators)

    def method(self, operators: Operators) -> str:
        is_linear = isinstance(operators, LinearOperators) or (
            isinstance(operators, GridOperators) and operators.terms is not None
        )
        return operators.projection if is_linear else "Gauss-Newton"

    def error_indicator(self, operators: Operators) -> Response | None:
        """A few random mixtures of the residual's rows keep its norm well enough."""
        if not isinstance(operators, LinearOperators):
            return None
        system = _linear_system(operators)
        solved = system.equations
        first = operators.size if operators.projection is Projection.GALERKIN else 0
        parts = system.pencil.parts
        loads = system.right_hand_sides
        mixing = normal(seeded_generator(parts.device, "probes"), PROBES, parts.shape[1] - first)
        parts = torch.cat([parts[:, :solved], mixing @ parts[:, first:]], 1)
        loads = torch.cat([loads[:, :solved], loads[:, first:] @ mixing.T], 1)
        pencil = replaced(system.pencil, parts=parts)
        return ResidualSketch(system=replaced(system, pencil=pencil, right_hand_sides=loads))


def _linear_system(operators: LinearOperators) -> SteadySystem:
    is_galerkin = operators.projection is Projection.GALERKIN
    return SteadySystem(
        pencil=operators.pencil,
        right_hand_sides=operators.loads.right_hand_sides,
        equations=operators.size if is_galerkin else operators.pencil.parts.shape[1],
    )


def _grid_system(operators: GridOperators) -> ProjectedSystem:
    if operators.terms is None:
        return NonlinearGridSystem(
            equation=operators.equation,
            vectors=operators.vectors,
            points=operators.solutions.points,
            starts=operators.solutions.coordinates,
        )
    tests = operators.vectors if operators.projection is Projection.GALERKIN else None
    return LinearGridSystem(equation=operators.equation, terms=operators.terms, tests=tests)
