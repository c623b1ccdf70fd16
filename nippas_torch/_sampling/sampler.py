"""The sampler: it proposes points, takes in solves, and selects the best of its fits.

`add` takes in a solve:

1. Each fit predicts it first. That gives a held-out error.
2. The fits are extended by it.
3. The fit with the least estimated error is selected.

`propose` returns the maximum of the selected fit's criterion, or of a goal's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import torch
from scipy import special
from torch import Tensor

from nippas_torch._base.errors import (
    ContradictionError,
    EquationWarning,
    InputError,
    UnsuitableFitError,
    warn,
)
from nippas_torch._base.swarm import maximise
from nippas_torch._base.tensors import normal, seeded_generator
from nippas_torch._equation.measures import Measure
from nippas_torch._fits.abilities import IsGaussian
from nippas_torch._fits.base import Criterion
from nippas_torch._fits.batches import Covariance, batch, prior_covariance
from nippas_torch._fits.candidates import BULK_DEPTH, MONITOR, Pool, Weights
from nippas_torch._fits.enumerated import EnumeratedFit
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.coarse import Coarse
from nippas_torch._fits.untried import Untried, untried
from nippas_torch._sampling.budget import ErrorBudget, relative
from nippas_torch._sampling.choices import CORRECTED, fits_of
from nippas_torch._sampling.corrections import floor_of, inherited_share
from nippas_torch._sampling.diagnostics.gradients import check_distance
from nippas_torch._sampling.diagnostics.noise import ClosePair, Scatter, close_pair, scatter_of
from nippas_torch._sampling.diagnostics.tail_outliers import is_tail_outlier
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.held_out import HeldOutError
from nippas_torch._sampling.selection import ModelSelection, latest_errors, typical_latest_error
from nippas_torch._solver.records import Model, Record, Role
from nippas_torch._spaces.domain import Domain

#: Of a long table only this many rows test the fits, which take in the others at once.
TESTED_ROWS = 48
#: A tail whose probability is this share of the error is left alone. A smaller share follows
#: outputs that grow faster in the tails, and sooner meets inputs that make no sense to the solver.
TAIL_SHARE = 1e-2
# The search keeps this many deviations away from a tail outlier.
_OUTLIER_MARGIN = 0.7


def rows_left_of(count: int, tested: int) -> list[int]:
    """Return the `rows_left` of so many solves, so that only the last `tested` test the fits."""
    return [left if left < tested else left - tested + TESTED_ROWS for left in range(count)][::-1]


@dataclass(frozen=True)
class ReplayEntry:
    """What taking in one solve found. It spares the tests and the tuning on resume."""

    #: Each fit's held-out error at this solve, and the state that its `extend` returned.
    tests: dict[str, dict[str, Any]]
    states: dict[str, Any]
    #: How many rows of the same table follow, or None if the solve came alone.
    rows_left: int | None
    #: The selected fit afterwards, and those that are paused (see `ModelSelection.paused`).
    selected: str | None
    paused: dict[str, list[float]]
    family: str | None = None
    error_estimate: float = math.inf
    held_out_error: float | None = None
    #: Whether the solve was left out as a tail outlier, and how it compares with a close earlier
    #: one.
    is_tail_outlier: bool = False
    pair: dict[str, Any] | None = None


class Sampler:
    """Its state is a function of the records and their order, so a study resumes exactly."""

    def __init__(
        self,
        model: Model | None,
        domain: Domain,
        seed: int,
        measure: Measure,
        fit: str,
        output_names: list[str] | None,
        weights: Weights,
        coarse: Coarse | None = None,
    ) -> None:
        self.seed = seed
        self.weights = weights
        self._model = model
        self.is_aimed = weights.is_aimed
        self.pool = Pool(domain, weights, seed)
        self.training = TrainingData(model, self.pool, measure, output_names)
        fits = fits_of(fit, self.training, coarse)
        self.selection = ModelSelection(
            [*map(Estimator, fits)], selects_by_leave_one_out=coarse is not None
        )
        #: The roles of all solves so far, failed ones included.
        self.roles: list[Role] = []
        #: The solves that the fits leave out, with their depth in a tail; see `is_tail_outlier`.
        self.tail_outliers: list[tuple[Record, float]] = []
        self.pairs: list[ClosePair] = []
        self._floor: tuple[object, Tensor] = (None, self.pool.x[:0, 0])
        self._untried: tuple[int, Untried | None] = (-1, None)
        #: The place among all solves of each one that was fitted.
        self.fitted_rows: list[int] = []

    @property
    def count(self) -> int:
        return len(self.roles)

    @property
    def failures(self) -> int:
        return len(self.pool.failed)

    def selected(self) -> Estimator | None:
        return self.selection.selected()

    def solver_error(self) -> float:
        """Return the mean error that the solver admits to, relative to the outputs' mean size."""
        errors = [record.error or 0.0 for record in self.training.records]
        if not any(errors):
            return 0.0
        # Where an output is near zero, a large relative error is a small one.
        sizes = self.training.sizes(self.training.sketches).norm(dim=1) + 1e-300
        return float(sizes.new_tensor(errors) @ sizes / sizes.sum())

    def untried(self) -> Untried | None:
        if self._untried[0] != self.count:
            self._untried = self.count, untried(self.pool)
        return self._untried[1]

    def budget(self, estimator: Estimator) -> ErrorBudget:
        """Return the error budget of a fit, before it is exported."""
        budget = estimator.budget()
        if any(errors := self.training.table.resampling_errors()):
            budget = budget.plus(ErrorSource.RESAMPLING, budget.sizes.new_tensor(errors))
        if self._corrections():
            if (key := (self.count, estimator.fit.name)) != self._floor[0]:
                self._floor = key, floor_of(estimator, self._corrections())
            budget = budget.at_least(ErrorSource.FIT, self._floor[1])
        if gap := self.untried():
            spreads = estimator.means().spreads
            unknown = gap.probability * torch.where(spreads > 0, spreads, budget.sizes)
            budget = budget.plus(ErrorSource.UNTRIED, unknown)
        return budget.plus(ErrorSource.SOLVER, self.solver_error() * budget.sizes)

    def error_estimate(self) -> float:
        selected = self.selected()
        return math.inf if selected is None else self.budget(selected).total

    def scatter(self, estimates: Sequence[float]) -> Scatter:
        """Return what is known of noise, given the error estimate after each solve."""
        selected = self.selected()
        repeats = self.roles.count(Role.REPEAT)
        ready = sorted(self.selection.ready(), key=lambda one: one is not selected)
        floor = self.solver_error()
        if selected is not None and self.training.layout.is_resampled:
            floor = self.budget(selected).of(ErrorSource.SOLVER, ErrorSource.RESAMPLING)
        return scatter_of(ready, self.pairs, estimates, repeats, floor)

    def add(
        self, record: Record, known: ReplayEntry | None = None, rows_left: int | None = None
    ) -> ReplayEntry:
        """Take in a solve. `known` is what this returned for the same solve in an earlier run."""
        x = self.pool.domain.chart(record.point[None])[0]
        if known:
            rows_left = known.rows_left
        is_tested = (rows_left or 0) < TESTED_ROWS
        is_aimed = self.is_aimed or record.role is Role.AIMED
        self.roles.append(record.role)
        entry = known or ReplayEntry({}, {}, rows_left, selected=None, paused={})
        if record.output is None:
            self.pool.mark(x, solved=False)
        elif self._is_left_out(x, record, known, is_aimed):
            self.tail_outliers.append((record, float(self.pool.depth(x[None]))))
            entry = replace(entry, is_tail_outlier=True)
        else:
            if known is None:
                entry = self._with_tests(entry, x, record, is_tested)
            states = self._fit_to(x, record, entry, known, is_tested)
            entry = replace(entry, states=states)
        self._select(known, is_tested, is_aimed)
        if known:
            return known
        entry = replace(entry, selected=self.selection.selected_name, paused=self.selection.paused)
        return self._with_progress(entry) if is_tested else entry

    def _is_left_out(
        self, x: Tensor, record: Record, known: ReplayEntry | None, is_aimed: bool
    ) -> bool:
        if known:
            return known.is_tail_outlier
        return not is_aimed and is_tail_outlier(self.selection, x, record)

    def _with_tests(
        self, entry: ReplayEntry, x: Tensor, record: Record, is_tested: bool
    ) -> ReplayEntry:
        """Test the fits on a solve. One that lies next to another tells of noise instead."""
        if pair := close_pair(self.training, self.selected() if is_tested else None, x, record):
            return replace(entry, pair=asdict(pair))
        ready = self.selection.ready() if is_tested else []
        if not ready:
            return entry
        sketch = self.training.sketch_of_solve(record)
        is_random = record.role is Role.CHECK
        tests = {one.fit.name: asdict(one.test(x, sketch, is_random)) for one in ready}
        return replace(entry, tests=tests)

    def _fit_to(
        self,
        x: Tensor,
        record: Record,
        entry: ReplayEntry,
        known: ReplayEntry | None,
        is_tested: bool,
    ) -> dict[str, Any]:
        """Extend the active fits by a solve, and return their states."""
        selection = self.selection
        shows_noise = False
        if entry.pair:
            self.pairs.append(ClosePair(**entry.pair))
            shows_noise = known is None and is_tested and self.pairs[-1].differs
        self.training.add(x, record)
        self.fitted_rows.append(self.count - 1)
        states = self._extend(
            selection.active(), entry.tests, known, entry.rows_left, must_tune=shows_noise
        )
        if self.selected() is None and selection.paused:
            # The selected fit can no longer predict, as when its jump has been disproved.
            woken = [one for one in selection.estimators if one.fit.name in selection.paused]
            selection.restore(None, {})
            states |= self._extend(woken, {}, known, entry.rows_left, must_tune=False)
        self.training.forget_trajectory()
        return states

    def _select(self, known: ReplayEntry | None, is_tested: bool, is_aimed: bool) -> None:
        if len(self.training) and self.pool.is_exhausted():
            self.selection.settle(Estimator(EnumeratedFit(self.training)))
        elif known:
            self.selection.restore(known.selected, known.paused)
        elif is_tested and self.is_aimed:
            self.selection.review(len(self.training), typical_latest_error)
        elif is_tested:
            score = latest_errors if is_aimed else Estimator.estimate
            self.selection.review(len(self.training), score)

    def _extend(
        self,
        estimators: list[Estimator],
        tests: dict[str, Any],
        known: ReplayEntry | None,
        rows_left: int | None,
        *,
        must_tune: bool,
    ) -> dict[str, Any]:
        states = {}
        count = len(self.training)
        # A fit's tuning finds its way better in a few growing steps than in one.
        is_skipped = (rows_left or 0) > TESTED_ROWS and count not in (16, 32, 64, 128, 256)
        for estimator in estimators:
            fit = estimator.fit
            if is_skipped and fit.traits.catches_up:
                continue
            if fit.name in tests:
                test = HeldOutError(**tests[fit.name])
                fit.must_tune = known is None and (
                    rows_left == 0 or estimator.is_surprised_by(test)
                )
                estimator.tests.append(test)
            fit.must_tune |= must_tune
            try:
                states[fit.name] = fit.extend(known and known.states.get(fit.name))
            except torch.linalg.LinAlgError as error:
                broken = UnsuitableFitError(f"the {fit.family} fit broke down ({error})")
                self.selection.drop(estimator, broken)
            except UnsuitableFitError as error:
                self.selection.drop(estimator, error)
                if isinstance(error, ContradictionError):
                    warn(EquationWarning(f"{error}; the study goes on from the outputs alone"))
            else:
                self.selection.mark_current(estimator)
        return states

    def _with_progress(self, entry: ReplayEntry) -> ReplayEntry:
        selected = self.selected()
        if selected is None:
            return entry
        test = entry.tests.get(selected.fit.name)
        sizes = selected.means().sizes
        return replace(
            entry,
            family=selected.fit.family,
            error_estimate=self.error_estimate(),
            held_out_error=relative(sizes.new_tensor(test["errors"]), sizes) if test else None,
        )

    def propose(
        self,
        pending: Tensor,
        role: Role,
        criterion: Callable[[], Criterion] | None = None,
        negligible: float = 0.0,
    ) -> Tensor:
        """Return the next point z (d,), given the points (B, d) that are still being solved.

        It lies in no unbounded tail whose probability is below `negligible`.
        """
        pool = self.pool
        chart = self.pool.domain.chart
        generator = seeded_generator(pool.x.device, self.seed, self.count, len(pending))
        waiting = chart(pending)
        selected = self.selected()
        if role is Role.REPEAT:
            return chart.inverse(self._next_to_a_solve(generator)[None])[0]
        # The fit's own criterion tries most categories early, unless they have seemed all alike.
        is_late = role is Role.GREEDY and self.count >= pool.law.dimension + 4 and self.untried()
        if is_late and (gap := untried(pool, waiting)):
            row = (gap.counts * (1 + 100 * pool.is_open(waiting))).argmax()
            return chart.inverse(pool.x[row, None])[0]
        if selected is not None and role is not Role.CHECK:
            pool.reach = (
                math.inf if selected.fit.traits.needs_tails else self._reach(role, negligible)
            )
            try:
                aim = criterion() if criterion else selected.fit.criterion(waiting)
                point, value = maximise(
                    aim.objective, aim.seeds, pool.law.clamp, generator, aim.effort
                )
            finally:
                pool.reach = math.inf
            if value >= 0:
                return chart.inverse(point[None])[0]
        return chart.inverse(self._draw(waiting, generator, spread=role is not Role.CHECK)[None])[0]

    def propose_batch(self, count: int) -> Tensor:
        """Return up to `count` points (B, d), at a small share of the cost of `propose`."""
        pool = self.pool
        selected = self.selected()
        covariance: Covariance = partial(prior_covariance, pool)
        if selected is not None and isinstance(selected.fit, IsGaussian):
            covariance = selected.fit.covariance
        pool.reach = self._reach(Role.GREEDY, TAIL_SHARE * max(self.error_estimate(), 1e-8))
        try:
            return pool.domain.chart.inverse(batch(pool, covariance, count))
        finally:
            pool.reach = math.inf

    def _corrections(self) -> list[Estimator]:
        return [one for one in self.selection.ready() if one.fit.family == CORRECTED]

    def inherited_share(self) -> float:
        """Return the share of the error that a better coarse level could remove."""
        selected = self.selected()
        return 0.0 if selected is None else inherited_share(selected, self._corrections())

    def _reach(self, role: Role, negligible: float) -> float:
        reach = -float(special.ndtri(min(negligible, 0.5)))
        if role is not Role.AIMED:
            reach = min([reach, *(depth - _OUTLIER_MARGIN for _, depth in self.tail_outliers)])
        return max(reach, BULK_DEPTH + 0.2)

    def _next_to_a_solve(self, generator: torch.Generator) -> Tensor:
        """Step from a solve towards the bulk. It is one with a gradient, if there are any."""
        pool = self.pool
        solved = self.pool.solved[list(self.training.gradients) or slice(None)]
        draws = pool.domain.law.at_scores(normal(generator, 64, pool.law.dimension))
        twins = solved[torch.cdist(pool.metric(draws), pool.metric(solved)).argmin(1)]
        steps = draws - twins
        steps[:, pool.law.lattice.discrete] = 0
        lengths = (steps / pool.metric.units).norm(dim=1, keepdim=True)
        x = twins + check_distance(self.training, self._model) * steps / lengths.clamp_min(1e-12)
        return x[(pool.domain.allows(x) & (lengths[:, 0] > 0)).int().argmax()]

    def _draw(self, pending: Tensor, generator: torch.Generator, *, spread: bool) -> Tensor:
        """Draw from the density; with `spread`, keep away from the points taken so far."""
        pool = self.pool
        law = self.pool.domain.law
        others = pool.x[MONITOR:] if pool.unused is None else pool.unused
        x = torch.cat([law.at_scores(normal(generator, 64, law.dimension)), others])
        distances = pool.distance(x, torch.cat([pool.solved, pool.failed, pending]))
        for allowed in (pool.is_open(pending, x), distances > 1e-9):
            rows = allowed.nonzero().flatten()[:16]
            if len(rows):
                return x[rows[distances[rows].argmax() if spread else 0]]
        raise InputError("every point of the space has been solved or asked for already")

    def failure_probability(self) -> float:
        """Estimate the probability of the region where solves fail, by nearest neighbours."""
        return float((~self.pool.is_sound[:MONITOR]).double().mean())
