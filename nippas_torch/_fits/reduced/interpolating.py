"""What all reductions of assembled matrices share: they sample, interpolate, and sample more."""

import math
import statistics
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import sobol_scores
from nippas_torch._fits.base import ContradictionError
from nippas_torch._fits.reduced.model import Reduction
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.sources.assemblies import Assemblies, InterpolatedSystem
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System
from nippas_torch._spaces.domain import Domain

# Assemblies come in batches that grow the sample by this factor, since each costs an interpolation.
_GROWTH = 1.25
# A reduced model saves about this many solves for each one that it makes. Assemblies may take as
# long as those would, or else this many seconds a solve, which nobody notices.
_SAVED_SOLVES, _FREE_SECONDS = 5, 0.25
# The assemblies reach farther out than the inputs do, so they overstate very heavy tails.
_HEAVIEST_TAIL = 10.0
_MOST_ASSEMBLIES, _MOST_STORED_VALUES = 1200, 2**28
_MOST_COMBINATIONS = 32


class Misses(NamedTuple):
    """The output's errors at a new solve: those that the solve removed, and those that are left."""

    basis: float
    interpolation: float
    #: The ratio of two projections' errors, where there is a choice; zero for Galerkin's.
    galerkin_over_least: float = 0.0
    #: The same for the plain and the factored form of the matrices; zero if they were not compared.
    plain_over_factored: float = 0.0


def _with_each_choice(x: Tensor, domain: Domain) -> Tensor:
    """Give points (S, k) the combinations of categories in turn: a rare one has matrices too."""
    categories = domain.law.lattice.categories
    period = math.prod(count for _, count in categories)
    if not categories or period > _MOST_COMBINATIONS:
        return x
    even, turns = x.clone(), torch.arange(len(x), device=x.device)
    # Sobol points that are a power of two apart lie in the same part of the space.
    turns = turns + turns // period
    for axis, count in categories:
        even[:, axis], turns = domain.law.nodes(axis)[turns % count], turns // count
    return torch.where(domain.allows(even)[:, None], even, x)


class InterpolatingReduction(Reduction):
    """Projects interpolated matrices, and assembles more of them while they limit the accuracy.

    A solve's own point is assembled again only to confirm that the solve contradicts the matrices.
    """

    #: The study may assemble this many further systems for each solve.
    _assemblies_a_solve = 10
    #: The number of the matrix that has the unknowns' scales.
    _leading = 0

    def __init__(self, training: TrainingData, first: Record) -> None:
        self._model: Any = training.model
        self._pool, self._has_own_solver = training.pool, defines(training.model, "forward")
        self._sample: Assemblies | None = None
        self._interpolated: InterpolatedSystem | None = None
        self._solve_seconds: list[float] = []
        self._seconds: list[float] = []
        self._misses: list[Misses] = []
        self._first_drawn = 6 + 2 * self._pool.law.dimension
        #: At how many points the matrices are to be sampled, and have been.
        self._wanted, self._held = self._first_drawn, 0
        self._repeats, self._is_out_of_time = 0, False
        #: Whether the latest solve has asked for more assemblies.
        self._has_grown = False

    @classmethod
    def suits(cls, model: object) -> bool:
        return True

    @classmethod
    def needs_terms(cls, model: object) -> bool:
        return False

    @property
    def assemblies(self) -> int:
        return self._wanted + self._repeats

    def _real_form(self, system: System) -> System:
        """Return a system in the real form that is interpolated, or refuse one of a wrong size."""
        raise NotImplementedError

    def _check_size(self, system: System, size: int) -> None:
        if system.size != size:
            raise ContradictionError(
                f"system(z) has {system.size} unknowns at some inputs, but the solutions have "
                f"{size}; keep one mesh and move its nodes, and return all unknowns from forward"
            )

    def _assemble(self, z: Tensor) -> System:
        start = time.perf_counter()
        system = self._model._assembled(z)
        self._seconds.append(time.perf_counter() - start)
        return self._real_form(system)

    def _true_system(self, x: Tensor, record: Record) -> System:
        """Return the system of a solve. It is assembled again only if it is not known exactly."""
        if self._system.is_exact:
            return self._system.at(x, record.point)
        self._repeats += 1
        return self._assemble(record.point)

    def _take_in(self, x: Tensor, record: Record, state: Any) -> tuple[Misses | None, Any]:
        """Grow the basis. Return the misses if the solve is new, and JSON for a later `state`."""
        raise NotImplementedError

    def add(self, x: Tensor, record: Record, state: Any) -> dict[str, Any]:
        misses, own = self._take_in(x, record, state and state["own"])
        self._solve_seconds.append(record.seconds or 0.0)
        new = [Misses(*one) for one in state["misses"]] if state else [misses] if misses else []
        self._misses += new
        state = state or {
            "drawn": self._to_draw(),
            "repeats": self._repeats,
            "misses": new,
            "own": own,
        }
        self._has_grown = state["drawn"] > self._wanted
        self._wanted, self._repeats = state["drawn"], state["repeats"]
        return state

    @staticmethod
    def _miss(truth: Tensor, found: Tensor) -> float:
        # A few outputs count each on its own scale, unless it is zero, as for a rigid body.
        scales = truth.abs().where((truth != 0) & (len(truth) <= 8), truth.norm() + 1e-300)
        return float(((truth - found) / scales).norm().nan_to_num(1e9, 1e9))

    def _blame(self, count: int) -> tuple[float, float]:
        latest = self._misses[-count:]
        # A prediction that was far off says no more about the basis than one of zero.
        return sum(min(one.basis, 1.0) for one in latest), sum(one.interpolation for one in latest)

    def _to_draw(self) -> int:
        drawn, solves = self._wanted, len(self._solve_seconds)
        basis, interpolation = self._blame(3)
        if not self._misses or self._system.is_exact or interpolation <= basis / 8:
            return drawn
        seconds = float(np.median(self._solve_seconds))
        affordable = solves * max(_SAVED_SOLVES * seconds, _FREE_SECONDS) / np.median(self._seconds)
        most = min(_MOST_ASSEMBLIES, _MOST_STORED_VALUES // self._assemblies.entry_count)
        rationed = self._first_drawn + self._assemblies_a_solve * (solves - 1)
        allowed = int(min(rationed, affordable, most))
        self._is_out_of_time = bool(affordable < _GROWTH * drawn)
        return min(allowed, 2 * drawn) if allowed >= _GROWTH * drawn else drawn

    @property
    def _assemblies(self) -> Assemblies:
        if self._sample is not None and self._held == self._wanted:
            return self._sample
        domain, law = self._pool.domain, self._pool.law
        scores = sobol_scores(self._wanted, law.dimension, 7, law.device)
        # The search also looks at the edges and into the tails. The first point sets the scales.
        scores[::3] *= 1.4
        scores[0] *= 0.1
        for x in _with_each_choice(law.at_scores(scores), domain)[self._held :]:
            try:
                system = self._assemble(domain.chart.inverse(x[None])[0])
            except ModelError:
                raise
            except Exception:
                # A solve there would fail too, and the search learns that by itself.
                continue
            if system.is_finite:
                self._sample = self._sample or Assemblies(system, self._leading, law.device)
                self._sample.add(x, system)
        if self._sample is None or len(self._sample.points) < 3:
            raise ContradictionError("system(z) fails at nearly every point of the space")
        self._sample.settle()
        self._held, self._interpolated = self._wanted, None
        return self._sample

    @property
    def _system(self) -> InterpolatedSystem:
        sample = self._assemblies
        if self._interpolated is None:
            self._interpolated = sample.interpolated(self._pool.domain, self._pool.law)
        return self._interpolated

    def interpolation_error(self) -> float:
        if self._system.is_exact or not self._misses:
            return 0.0
        # The few solves show the typical error. The many assemblies show how much the tails add.
        typical = statistics.median(one.interpolation for one in self._misses[-4:])
        worst = max(self._system.fits, key=lambda one: one.error)
        return typical * (min(worst.mean_over_median, _HEAVIEST_TAIL) - 1)

    def notes(self) -> list[str]:
        fits = [one.fit for one in self._system.matrices]
        kind = "are sums of" if all(one.is_affine for one in fits) else "were interpolated with"
        return [
            f"the matrices {kind} {sum(len(one.modes) for one in fits)} fixed ones, found from "
            f"{self.assemblies} assemblies"
        ]

    def advice(self, error: float) -> list[str]:
        basis, interpolation = self._blame(3)
        is_limiting = (
            interpolation > max(3 * basis, 1e-10) and self._misses[-1].interpolation > error / 100
        )
        if not is_limiting or self._system.is_exact:
            return []
        worst = max(self._system.fits, key=lambda one: one.error)
        what = "matrices" if any(worst is one.fit for one in self._system.matrices) else "loads"
        cause = "their entries depend on the inputs in too intricate a way"
        if self._is_out_of_time:
            cause = "further assemblies would cost more time than the solves that they save"
        elif worst.is_affine:
            cause = "the factors of their fixed parts are not known well yet; more solves help"
        return [f"the interpolation of the {what} limits the accuracy: {cause}"]
