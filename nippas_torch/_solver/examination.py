"""The one step between what a model's `system` returns and what is solved or reduced.

1. One stored triangle of a symmetric matrix is mirrored.
2. Supports in unit rows and in penalty rows are condensed.
3. A geometric stiffness without its minus sign is negated.

Each step leaves a note. Where the matrices allow two readings, a keyword of the model decides.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nippas_torch._base.errors import ModelError
from nippas_torch._solver import supports
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.eigen import is_negative
from nippas_torch._solver.systems import System
from nippas_torch._solver.triangles import Evidence, evidence_of, mirrored, triangular_names

#: The keys of `Solution.info` that hold the notes, and the verdicts that a study keeps to.
NOTES = "matrix_notes"
VERDICTS = "matrix_verdicts"
# A row near the threshold of a penalty must not change sides from one input to the next.
_HYSTERESIS = 100.0
_MOST_NAMED = 5


@dataclass(frozen=True)
class Survey:
    """What a study knows of a model's matrices beyond one point."""

    #: Points all over the space. They are assembled only if one point cannot settle a question.
    points: list[list[float]] = field(default_factory=list)
    verdicts: dict[str, bool] = field(default_factory=dict)
    #: The penalty rows of an earlier assembly.
    penalised: np.ndarray | None = None
    #: How far each input varies; zero for a discrete one.
    spreads: list[float] = field(default_factory=list)


#: Set while a model of matrices or a nonlinear system solves for a study.
SURVEY: ContextVar[Survey | None] = ContextVar("survey", default=None)


class Examination:
    """That of one assembly. `assemble` gives the model's own system at another point."""

    def __init__(
        self, model: Any, survey: Survey, assemble: Callable[[list[float]], System]
    ) -> None:
        self._model = model
        self._survey = survey
        self._assemble = assemble
        self.notes: list[str] = []
        self.verdicts: dict[str, bool] = {}
        self.penalised: np.ndarray | None = None
        #: The numbers of the supports whose value is not zero.
        self.displaced = np.zeros(0, int)

    @property
    def info(self) -> dict[str, Any]:
        """What a solve stores of it."""
        found = {NOTES: self.notes, VERDICTS: self.verdicts}
        return {key: value for key, value in found.items() if value}

    def examined(self, system: System, frequencies: np.ndarray | None) -> System:
        if not system.is_finite:
            return system
        system = self._condensed(self._whole(system), frequencies)
        return system if len(system.loads) else self._with_positive_mass(system)

    def _verdict(self, keyword: str, decide: Callable[[], bool]) -> bool:
        given = getattr(self._model, keyword, None)
        if given is not None and not isinstance(given, bool | np.bool_):
            name = type(self._model).__name__
            raise ModelError(f"{name}.{keyword} must be True, False or None, got {given!r:.80}")
        if given is None:
            given = self._survey.verdicts.get(keyword)
        self.verdicts[keyword] = decide() if given is None else bool(given)
        return self.verdicts[keyword]

    def _elsewhere(self) -> Iterator[System]:
        for point in self._survey.points:
            try:
                system = self._assemble(point)
            except ModelError:
                raise
            except Exception:
                continue
            if system.is_finite:
                yield system

    def _whole(self, system: System) -> System:
        names = triangular_names(system)
        if not names:
            return system
        listed = " and ".join(names)
        if self._verdict("one_triangle", lambda: self._is_half(system, listed)):
            self.notes.append(
                f"system(z) gives one triangle of {listed}, which was mirrored; if that is all of "
                "the matrix, set `one_triangle = False`"
            )
            return _mirrored(system)
        if self._model.one_triangle is None:
            self.notes.append(
                f"{listed} was taken as triangular by nature; if it is one half of a symmetric "
                "matrix, set `one_triangle = True`"
            )
        return system

    def _is_half(self, system: System, listed: str) -> bool:
        if not len(system.loads):
            # An eigenproblem is symmetric.
            return True
        found = {evidence_of(system)}
        others = self._elsewhere()
        while not found & {Evidence.HALF, Evidence.NATURAL} and (other := next(others, None)):
            found.add(evidence_of(other))
        if found & {Evidence.HALF, Evidence.NATURAL} or found == {Evidence.LIKELY_HALF}:
            return Evidence.NATURAL not in found
        raise ModelError(
            f"system(z) gives a triangular {listed}. If that is one half of a symmetric matrix, as "
            f"programs export it, set `one_triangle = True` in {type(self._model).__name__}. If it "
            "is triangular by nature, as in upwind transport, set `one_triangle = False`"
        )

    def _condensed(self, system: System, frequencies: np.ndarray | None) -> System:
        self.penalised = self._penalty_rows(system)
        units = self._unit_rows(system, is_swept=frequencies is not None)
        rows = self.penalised | units
        if not rows.any():
            return system
        for found, kind in (self.penalised, "penalty rows"), (units, "unit rows"):
            if found.any():
                self.notes.append(
                    f"system(z) has {kind} for {_listed(found)}; they were taken as supports, and "
                    "the result is that of the condensed system"
                )
        values = supports.prescribed_values(system, rows)
        self.displaced = np.flatnonzero(rows)[values.any(0)]
        columns = rows.copy()
        if len(system.starts):
            # A support that moves also pulls through its mass and its damping.
            if defines(self._model, "forward"):
                # So does one that jumps at the start, in a solver that keeps its row.
                values = np.r_[values, system.starts[:1, rows]]
            columns[rows] = np.isclose(values, values[0], rtol=1e-12, atol=0).all(0)
        return supports.condensed(system, rows, columns, frequencies)

    def _penalty_rows(self, system: System) -> np.ndarray:
        least = np.full(system.size, supports.PENALTY)
        earlier = self._survey.penalised
        if earlier is not None and len(earlier) == system.size:
            least *= np.where(earlier, 1 / _HYSTERESIS, _HYSTERESIS)
        rows = supports.penalty_rows(system.stiffness, least)
        if "M" in system.named and rows.any() and not rows.all():
            # A heavy body on stiff springs is no support, unless the mass has the same penalty.
            masses = abs(system.named["M"].diagonal())
            is_light = masses <= least**0.5 * masses[~rows].max()
            rows &= is_light | (masses == 1) | (masses == abs(system.stiffness.diagonal()))
        return rows

    def _unit_rows(self, system: System, *, is_swept: bool) -> np.ndarray:
        rows = supports.unit_rows(system.stiffness)
        if not rows.any():
            return rows
        doubtful = rows & supports.has_inertia(system)
        if not doubtful.any():
            return rows
        values = supports.prescribed_values(system, doubtful)
        if len(system.starts):
            starts = system.starts[:, doubtful]
            is_at_rest = (values == starts[0]).all() and not starts[1:].any()
        else:
            is_at_rest = is_swept and not values.any()
        # Both readings then give the same.
        if is_at_rest or self._verdict(
            "unit_rows_are_supports", lambda: self._are_supports(system, doubtful)
        ):
            return rows
        if self._model.unit_rows_are_supports is None:
            self.notes.append(
                f"the stiffness 1 of {_listed(doubtful)} was taken as a true one; if those are "
                "supports, set `unit_rows_are_supports = True`"
            )
        return rows & ~doubtful

    def _are_supports(self, system: System, rows: np.ndarray) -> bool:
        found = supports.are_supports(system, rows)
        if found is None:
            raise ModelError(
                f"system(z) has just a 1 on the diagonal of {system.stiffness_name} for "
                f"{_listed(rows)}. If those are fixed unknowns, as programs export supports, set "
                f"`unit_rows_are_supports = True` in {type(self._model).__name__}. If they are "
                "true equations, set `unit_rows_are_supports = False`"
            )
        return found

    def _with_positive_mass(self, system: System) -> System:
        stiffness, mass = system.matrices
        if (mass.diagonal() > 0).any() or not mass.count_nonzero():
            return system
        if not self._verdict("_is_negated", lambda: self._is_always_negative(system)):
            return system
        self.notes.append(
            "M is negative, like a geometric stiffness without its minus sign; it was negated, so "
            "the eigenvalues are the positive buckling loads"
        )
        return replace(system, matrices=[stiffness, -mass])

    def _is_always_negative(self, system: System) -> bool:
        """A structure that is in tension only at some inputs has no buckling load there."""
        if not is_negative(system.named["M"]):
            return False
        for other in self._elsewhere():
            inner = Examination(self._model, Survey(verdicts=self.verdicts), self._assemble)
            if not is_negative(inner._condensed(_mirrored(other), None).named["M"]):
                return False
        return True


def _mirrored(system: System) -> System:
    names = triangular_names(system)
    matrices = [mirrored(one) if name in names else one for name, one in system.named.items()]
    return replace(system, matrices=matrices)


def _listed(rows: np.ndarray) -> str:
    numbers = np.flatnonzero(rows).tolist()
    more = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
    return f"the unknown(s) {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"
