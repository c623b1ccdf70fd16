"""A complex problem as a real one, with the real parts of all fields and equations first."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import CPU
from nippas_torch.models import Condition, Fields, Interface, PINNProblem
from nippas_torch.models._pinn.problem import Integral
from nippas_torch.trainers._loss.posed import has_own

_PARTS = ("real", "imag")


def _part(values: Any, name: str) -> Any:
    if isinstance(values, Tensor) and not values.is_complex():
        return values if name == "real" else torch.zeros_like(values)
    return getattr(values, name)


def _side_by_side(values: Tensor, axis: int) -> Tensor:
    return torch.cat([_part(values, name) for name in _PARTS], axis)


def joined(fields: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the complex fields of a split problem's."""
    names = [name.removesuffix(".real") for name in fields if name.endswith(".real")]
    return {name: torch.complex(*(fields[f"{name}.{part}"] for part in _PARTS)) for name in names}


class _Output(dict[Any, Tensor]):
    """The complex fields by name, which also answers for their derivatives and for the inputs."""

    def __init__(self, u: Fields, names: Sequence[str]) -> None:
        super().__init__({name: u[name] for name in names})
        self._u = u

    def __missing__(self, key: Any) -> Tensor:
        return self._u[key]


class _Split:
    """The methods of the real problem."""

    def __init__(self, problem: PINNProblem) -> None:
        self._problem = problem
        one = torch.ones(1, dtype=torch.float64, device=CPU)
        self._ones = self._complex(Fields(lambda *_: one))
        first = problem.terms(self._ones)[0]
        self._equations = len(first) if isinstance(first, tuple | list) else 1
        self._has_coefficients = has_own(problem, "coefficients")

    def _complex(self, u: Any) -> Fields:
        def lookup(name: str, along: tuple[str, ...]) -> Tensor:
            if name in self._problem.fields:
                return torch.complex(*(u[(f"{name}.{part}", *along)] for part in _PARTS))
            return u[(name, *along) if along else name]

        return Fields(lookup)

    def terms(self, u: Fields) -> list[tuple[Any, ...]]:
        """Coefficients have imaginary parts too, whose terms are i times the others."""
        own = self._problem.terms(self._complex(u))
        terms = [term if isinstance(term, tuple | list) else (term,) for term in own]
        terms += [[1j * entry for entry in term] for term in terms] * self._has_coefficients
        return [tuple(_part(one, name) for name in _PARTS for one in term) for term in terms]

    def coefficients(self, z: Tensor, points: Tensor) -> Tensor:
        return _side_by_side(self._problem.coefficients(z, points), 1)

    def source(self, z: Tensor, points: Tensor) -> Tensor:
        own = self._problem.source(z, points)
        return _side_by_side(
            own[:, None].expand(-1, self._equations, -1) if own.ndim == 2 else own, 1
        )

    def residual_scales(self, z: Tensor) -> list[float] | None:
        own = self._problem.residual_scales(z)
        return None if own is None else [*own, *own]

    def point_weights(self, u: Fields) -> Tensor | None:
        return self._problem.point_weights(self._complex(u))

    def _misfit(self, misfit: Callable[..., Tensor], name: str, *sides: Fields) -> Tensor:
        return _part(misfit(*map(self._complex, sides)), name)

    def conditions(self, z: Tensor) -> list[Condition | Interface]:
        found = []
        for one in self._problem.conditions(z):
            trial = one.misfit(*[self._ones] * (1 + isinstance(one, Interface)))
            for name in _PARTS if trial.is_complex() else _PARTS[:1]:
                changes: dict[str, Any] = {"misfit": partial(self._misfit, one.misfit, name)}
                changes |= {"value": 0.0} if isinstance(one, Integral) and name == "imag" else {}
                found.append(replace(one, **changes))
        return found

    def constraint(self, z: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        offset, factor = self._problem.constraint(z, points)
        if factor.is_complex():
            raise ModelError("constraint(z, points): the factor must be real; the offset need not")
        return _side_by_side(offset, 1), factor.repeat(1, 2)

    def output(self, fields: Mapping[Any, Tensor]) -> Tensor:
        """Return the real parts of the outputs, and then their imaginary parts if they have any."""
        own = self._problem.output(_Output(self._complex(fields), self._problem.fields))
        return _side_by_side(torch.atleast_1d(own), -1) if own.is_complex() else own


def has_complex_output(problem: PINNProblem, count: int) -> bool:
    """Tell that of a problem as it is typed, which has `count` output points."""
    if not problem.is_complex:
        return False
    ones = torch.ones(count, dtype=torch.float64, device=CPU)
    u = Fields(lambda name, _: ones + 0j if name in problem.fields else ones)
    return problem.output(_Output(u, problem.fields)).is_complex()


def split(problem: PINNProblem) -> PINNProblem:
    """Return a real problem as it is."""
    if not problem.is_complex:
        return problem
    if problem.has_shocks:
        raise ModelError(f"{type(problem).__name__}: complex fields cannot have shocks")
    methods = _Split(problem)
    real = copy.copy(problem)
    real.is_complex = False
    real._is_split = True
    real.fields = [f"{name}.{part}" for part in _PARTS for name in problem.fields]
    optional = "coefficients", "source", "residual_scales", "point_weights", "constraint"
    for name in (
        "terms",
        "conditions",
        "output",
        *(one for one in optional if has_own(problem, one)),
    ):
        vars(real)[name] = getattr(methods, name)
    return real
