"""The reduced-basis fit: the solutions themselves span the approximation."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._base.swarm import PARTICLES
from nippas_torch._fits.abilities import (
    EntryPrediction,
    GrowsByDirections,
    HasResidual,
    PredictsEntries,
    UsesTheModel,
)
from nippas_torch._fits.base import Criterion, FitDescription, Traits
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._fits.reduced.export import sketched_outputs, stand_alone
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.model import ReducedModel
from nippas_torch._reduced.reduction import Reduction, can_reduce, needs_terms
from nippas_torch._reduced.sources.base import Setting
from nippas_torch._reduced.systems.base import PRODUCTS_PER_VALUE
from nippas_torch._responses.export import Export

# Values that the reduced model may touch while it screens the candidates.
_SCREENING_WORK = 2**21
_SWARM_WORK = 2**14
_TARGETS = 256
_READ_ROWS = 16
# An output that is read off the grid takes a call of the user's code for each point.
_PRODUCTS_A_READING = 10**6
# These first rows of the pool only measure the error. Solves near them would hide it.
_HELD_OUT_ROWS = MONITOR // 4
# In a larger basis one solve gains little and the model is slow, so the swarm gets fewer steps.
_SMALL_BASIS = 64
# After this many outputs in a row that were predicted to round-off, the model stops growing.
_EXACT_SOLVES = 4
_ROUND_OFF = 1e-13
_SMALL_RESIDUAL = 1e-5
_ONLY_ROUND_OFF = 1e-12


class ReducedFit(HasResidual, GrowsByDirections, PredictsEntries, UsesTheModel):
    """v(z) = sum_i c_i(z) v_i, where c makes the equation's residual small."""

    name = family = "reduced"
    traits = Traits(is_preferred=True, shortest_window=4, solves_a_test=10)

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        self._reduction: Reduction | None = None
        self._built: ReducedModel | None = None
        self._screened: tuple[Tensor, Tensor, Tensor] | None = None
        self._predicted: tuple[Tensor, Tensor, Tensor] | None = None
        self._exact_solves = 0

    @classmethod
    def require(cls, model: object) -> None:
        """Refuse a model that declares too little."""
        if not can_reduce(model):
            raise UnsuitableFitError(
                'fit="reduced" needs a BlackBox with linear = True or with operators(v)'
            )

    @property
    def is_ready(self) -> bool:
        return self._reduction is not None and self._reduction.size > 0

    @property
    def is_costly(self) -> bool:
        return self._reduction is not None and self._reduction.source.is_costly

    def extend(self, state: Any) -> dict[str, Any] | None:
        self.require(self.training.model)
        record = self.training.records[-1]
        if record.values is None:
            return None
        if record.terms is None and needs_terms(self.training.model):
            raise UnsuitableFitError('fit="reduced" needs solutions with operator terms')
        if self._reduction is None:
            self._reduction = Reduction(self._setting(), record)
        if state is not None:
            self._exact_solves = state["exact_solves"]
        elif self._predicts_the_newest_solve():
            self._exact_solves += 1
        else:
            self._exact_solves = 0
        found = None
        if not self._is_complete:
            if state is None:
                found = self._reduction.add(self.training.x[-1], record)
            else:
                found = state["reduction"]
                self._reduction.restore(self.training.x[-1], record, found)
            self._built = self._screened = self._predicted = None
        return {"exact_solves": self._exact_solves, "reduction": found}

    def _setting(self) -> Setting:
        training = self.training
        return Setting(
            model=training.model,
            domain=self.pool.domain,
            law=self.pool.law,
            probes=self.pool.probes(),
            is_complex=training.has_complex_values,
            residuals=training.residuals,
        )

    @property
    def _is_complete(self) -> bool:
        return self._exact_solves >= _EXACT_SOLVES

    def _predicts_the_newest_solve(self) -> bool:
        training = self.training
        if not self.is_ready or self._reduction is None:
            return False
        predicted, residual = self.predict(training.x[-1:])
        misses = training.sizes(predicted[0] - training.sketches[-1])
        is_exact = (misses <= _ROUND_OFF * training.sizes(training.sketches).mean(0)).all()
        # An output may be right by chance, as when it is zero for most inputs.
        return bool(is_exact and residual <= _SMALL_RESIDUAL * self._reduction.source.term_size)

    @property
    def _model(self) -> ReducedModel:
        if self._built is None:
            assert self._reduction is not None
            self._built = self._reduction.model()
        return self._built

    def _screen(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return as many of the pool's rows as are affordable, with solutions and residuals."""
        if self._screened is None:
            count = min(max(_SCREENING_WORK // self._model.work // 8, 4), _HELD_OUT_ROWS)
            rows = torch.arange(len(self.pool.x), device=self.pool.x.device)
            # The candidates, from the bulk and from the edges, rotate so that all get their turn.
            turns = [
                part.roll(-len(self.training) * 3 * count)[: 3 * count]
                for part in (rows[_HELD_OUT_ROWS:MONITOR], rows[MONITOR:])
            ]
            rows = torch.cat([rows[: min(2 * count, _HELD_OUT_ROWS)], *turns])
            self._screened = (rows, *self._model.solve(self.pool.x[rows]))
        return self._screened

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # A new solve is predicted twice: to test the fit, and to see whether it is exact.
        if self._predicted is None or not self._predicted[0].equal(x):
            solution, residual = self._model.solve(x)
            values = sketched_outputs(self._model, self.training, x, solution)
            self._predicted = (x.clone(), values, residual.norm(dim=1))
        return self._predicted[1:]

    def entry_prediction(self, entries: Tensor) -> EntryPrediction:
        model = self._model
        basis = None if model.output_basis is None else model.output_basis[:, entries]

        def read(x: Tensor, solutions: Tensor) -> Tensor:
            if basis is not None:
                return solutions[:, 0].nan_to_num(0, 0, 0) @ basis
            size = max(len(x), 1) if model.is_read_quickly else 16
            pairs = zip(x.split(size), solutions.split(size), strict=True)
            values = torch.cat([model.outputs(*pair)[:, entries] for pair in pairs])
            return values.nan_to_num(0, 0, 0)

        def predict(x: Tensor) -> tuple[Tensor, Tensor]:
            solutions, residual = model.solve(x)
            return read(x, solutions), residual.norm(dim=1)

        solving = PRODUCTS_PER_VALUE * model.work
        if not model.is_read_quickly:
            return EntryPrediction(predict, None, solving + _PRODUCTS_A_READING)
        work = solving + len(entries) * model.size
        return EntryPrediction(predict, lambda x: read(x, model.solutions(x)), work)

    def monitor(self) -> tuple[Tensor, Tensor]:
        rows, solution, residual = self._screen()
        # Outputs that are read off the grid are dear, and a few show their size well enough.
        count = int((rows < _HELD_OUT_ROWS).sum())
        few = count if self._model.is_read_quickly else min(count, _READ_ROWS)
        values = sketched_outputs(self._model, self.training, self.pool.x[:few], solution[:few])
        return values, residual[:count].norm(dim=1)

    def criterion(self, pending: Tensor) -> Criterion:
        """Unweighted, seek the largest residual. Weighted, seek the one most like all the others.

        A solve removes its own residual's direction everywhere, so the latter lowers the mean
        under the density most.
        """
        pool = self.pool
        if self._is_complete:
            return self._gaps(pending)
        rows, _, residuals = self._screen()
        assert self._reduction is not None
        # Once the basis spans all unknowns, the residual's last bits would choose the point.
        if residuals.norm(dim=1).max() < _ONLY_ROUND_OFF * self._reduction.source.term_size:
            return self._gaps(pending)
        rows, residuals = rows[rows >= _HELD_OUT_ROWS], residuals[rows >= _HELD_OUT_ROWS]
        # Pending solves will remove their directions too.
        taken = (
            torch.linalg.qr(self._model.solve(pending)[1].T).Q if len(pending) else residuals[:0].T
        )
        targets = residuals[(rows < MONITOR) & pool.is_sound[rows]][:_TARGETS]
        targets = targets - targets @ taken @ taken.T
        # A solve with a residual far below the others would add mostly round-off.
        floor = targets.norm(dim=1).mean().nan_to_num() / 4 + 1e-300

        def value(residual: Tensor, density: Tensor, is_open: Tensor) -> Tensor:
            rest = residual - residual @ taken @ taken.T
            size = rest.norm(dim=1)
            if self.training.measure.weighted:
                size = (rest @ targets.T).norm(dim=1) / size.hypot(floor)
            # Far in a tail, a solution teaches as much, but says little about the error.
            return torch.where(is_open, size * density**0.1, -1.0)

        values = value(residuals, pool.density[rows], pool.is_open(pending)[rows])
        effort = min(
            1.0,
            (_SMALL_BASIS / self._model.size) ** 2,
            _SWARM_WORK / self._model.work * self._model.sketched_system.suits_swarms,
        )
        if effort < 1 / 8:
            # The model is too slow for a swarm, so the best candidate is taken as it is.
            return Criterion(pool.x[rows[values.argmax(), None]], lambda _: values.max()[None], 0.0)
        return Criterion(
            pool.x[rows[values.topk(min(PARTICLES, len(values))).indices]],
            lambda x: value(self._model.solve(x)[1], pool.density_at(x), pool.is_open(pending, x)),
            effort,
        )

    def _gaps(self, pending: Tensor) -> Criterion:
        """Seek the point farthest from all solves: only a surprise can teach the model more."""
        pool = self.pool
        taken = torch.cat([pool.solved, pending])

        def distance(x: Tensor) -> Tensor:
            gap = pool.distance(x, taken) * pool.density_at(x)
            return torch.where(pool.is_open(pending, x), gap, -1.0)

        return Criterion(pool.x[_HELD_OUT_ROWS:], distance)

    def largest_residual(self) -> tuple[float, float] | None:
        assert self._reduction is not None
        residuals = self.training.residuals
        term_size = self._reduction.source.term_size
        if residuals is not None:
            if not residuals.depends_on_inputs(on_output=False):
                return None
            term_size = residuals.term_size(on_output=self.training.measure.on_output(residuals))
        rows, _, residual = self._screen()
        weights = (self.pool.density * self.pool.is_sound)[rows]
        return float((residual.norm(dim=1) * weights).max()), term_size

    def error_parts(self, sizes: Tensor) -> dict[ErrorSource, Tensor]:
        assert self._reduction is not None
        share = self._reduction.source.interpolation_error()
        return {ErrorSource.INTERPOLATION: share * sizes} if share else {}

    def latest_changes(self) -> Tensor | None:
        # What the basis still lacks looks much like the vectors that it gained last.
        basis = self._model.output_basis
        return None if basis is None else basis[-self.traits.window(len(self.training)) :]

    def describe(self) -> FitDescription:
        assert self._reduction is not None
        title = f"a reduced model ({self._model.method}, {self._model.size} vectors)"
        guidance = f"the residual of {title} guided the search"
        return FitDescription(title, [guidance, *self._reduction.source.notes()])

    def advice(self, error: float) -> list[str]:
        return [] if self._reduction is None else self._reduction.advice(error)

    @property
    def assemblies(self) -> int:
        return 0 if self._reduction is None else self._reduction.source.assemblies

    def export(self, tolerance: float) -> Export:
        return stand_alone(self._model, self.training, tolerance)
