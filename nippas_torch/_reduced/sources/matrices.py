"""The source of all five classes of matrices: it samples, interpolates, projects, and samples more.

A solve's own point is assembled again only to confirm that the solve contradicts the matrices, or
to find its time scheme.
"""

import statistics
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import ContradictionError, ModelError, SolveError
from nippas_torch._reduced.basis import ReducedBasis
from nippas_torch._reduced.operators import LinearOperators
from nippas_torch._reduced.sources import choices
from nippas_torch._reduced.sources.assemblies import InterpolatedSystem
from nippas_torch._reduced.sources.base import CONTRADICTION, Setting, Source, TimeSource, Trial
from nippas_torch._reduced.sources.choices import ErrorSplit, relative_error
from nippas_torch._reduced.sources.factored import (
    MOST_FACTORED_VECTORS,
    Factoring,
    Roles,
)
from nippas_torch._reduced.sources.matrix_kinds import (
    MOST_VECTORS,
    MatricesInTime,
    MatrixKind,
    SteadyMatrices,
)
from nippas_torch._reduced.sources.projector import LARGEST_FACTORISED, Projector, Sketch
from nippas_torch._reduced.sources.sampled_matrices import SampledMatrices
from nippas_torch._reduced.systems.steady import SteadySystem
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.direct import steady
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import System, assembly_cost_of, start_of

# The assemblies reach farther out than the inputs do, so they overstate very heavy tails.
_HEAVIEST_TAIL = 10.0
# Terms that are this much larger than their sum may be those of a body that moves freely.
_SUSPECT_CANCELLATION = 1e6


class Matrices(Source):
    def __init__(self, setting: Setting, first: Record, kind: MatrixKind) -> None:
        self._setting = setting
        self._kind = kind
        self._has_own_solver = defines(setting.model, "forward")
        self._cost = assembly_cost_of(setting.model)
        self._sampled = SampledMatrices(setting, first, kind.real_form, kind.stiffness)
        scales = setting.probes.new_tensor(self._sampled.assemblies().column_scales)
        self.basis = ReducedBasis(scales, kind.cut)
        self.outputs = kind.outputs(first, self.basis)
        self._solves = 0
        self._splits: list[ErrorSplit] = []
        self._has_new_assemblies = False
        self._sketches: dict[int, Sketch] = {}
        self._projector: Projector | None = None
        self._forms: _Forms | None = None
        #: What each form predicted of the newest solve, before the basis held it.
        self._before: list[Tensor] = []

    def examine(self, trial: Trial) -> None:
        self._before = self._predictions(trial)

    def add(self, x: Tensor, record: Record) -> None:
        # A resumed study draws the same batches, and so has the same round-off.
        self._sampled.assemblies()
        for snapshots in self._kind.snapshots(record, self._sampled, self.basis):
            self.basis.add(snapshots)
        if self.basis.size:
            self._kind.learn(record, self._sampled, self.basis)
        self._solves += 1
        self._forms = None

    def review(self, trial: Trial, floor: float) -> dict[str, Any]:
        if self._has_own_solver and self._kind.likely_slips and self._solves == 1:
            self._check_output(trial)
        split = self._split(trial, floor)
        splits = self._splits if split is None else [*self._splits, split]
        wanted = self._sampled.wanted
        if splits and not self._sampled.interpolated().is_exact:
            rationed = self._sampled.first_count + self._kind.assemblies_a_solve * (
                self._solves - 1
            )
            allowed = min(rationed, choices.affordable_assemblies(self._solves, self._cost))
            entries = self._sampled.assemblies().entry_count
            wanted = choices.next_sample_size(splits, wanted, allowed, entries)
        state = {"split": split, "wanted": wanted, "repeats": self._sampled.repeats}
        self.restore(state)
        return state

    def restore(self, state: Any) -> None:
        if state["split"] is not None:
            self._splits.append(ErrorSplit(*state["split"]))
        self._has_new_assemblies = state["wanted"] > self._sampled.wanted
        self._sampled.wanted = state["wanted"]
        self._sampled.repeats = state["repeats"]
        self.assemblies = state["wanted"] + state["repeats"]

    def _check_output(self, trial: Trial) -> None:
        truth = trial.record.output
        assert truth is not None
        allowed = max(CONTRADICTION, 10 * (trial.record.error or 0.0)) * truth.norm()

        def agrees(operators: LinearOperators) -> bool:
            return bool((trial.predict(operators) - truth).norm() <= allowed)

        if not self.basis.size or agrees(self._current().plain):
            return
        if not agrees(self.operators_at(trial.x, trial.record)):
            raise _not_a_solution(trial.record, self._kind.likely_slips)

    def _predictions(self, trial: Trial) -> list[Tensor]:
        """Return the plain form's output, and the factored one's if they are compared now."""
        if not self.basis.size:
            return []
        predictions = [trial.predict(self._plain())]
        if choices.compares_forms(self._splits, self._has_new_assemblies):
            factored = self._current().factored
            if factored is not None:
                predictions.append(trial.predict(factored))
        return predictions

    def _split(self, trial: Trial, floor: float) -> ErrorSplit | None:
        truth = trial.record.output
        assert truth is not None
        # The first solve was not predicted. It can only compare the forms.
        if not self.basis.size or (not self._before and self._current().factored is None):
            return None
        after = self._predictions(trial)
        before = self._before or after
        left = [relative_error(truth, prediction) for prediction in after]
        split = ErrorSplit(0.0, 0.0)
        if len(left) > 1:
            least = floor + 1e-14
            split = split._replace(plain_over_factored=(left[0] + least) / (left[1] + least))
        form = -1 if choices.prefers_factors([*self._splits, split]) else 0
        return split._replace(
            basis=relative_error(truth, truth + before[form] - after[form]),
            interpolation=left[form] if left[form] > 3 * floor else 0.0,
        )

    def _projector_of(self, system: InterpolatedSystem) -> Projector:
        rows = self._kind.sketch_rows(self._sampled.interpolated().matrices[0].fit.is_affine)
        if rows not in self._sketches:
            typical = self._sampled.typical()
            matrix = typical.matrices[self._kind.stiffness]
            if self._kind.mass is not None:
                matrix = matrix + self._kind.shift * typical.matrices[self._kind.mass]
            sketch = Sketch(matrix, self._sampled.assemblies(), rows, self.basis.scales)
            loads = self.basis.scales.new_tensor(typical.loads[:: 1 + len(typical.loads) // 16])
            self.term_size = float(sketch(loads).norm()) / max(len(loads), 1) ** 0.5 or 1.0
            self._sketches = {rows: sketch}
        return Projector(system, self._sketches[rows], self.basis, self._kind.keeps_passive)

    def _current(self) -> "_Forms":
        system = self._sampled.interpolated()
        if self._projector is None or self._projector.system is not system:
            self._projector = self._projector_of(system)
            self._forms = None
        if self._forms is None:
            kind = self._kind
            roles = Roles(kind.stiffness, kind.mass, kind.bearable_shift * kind.shift)
            points = torch.stack(self._sampled.assemblies().points)
            factoring = Factoring(system, roles, points, self._setting.law)
            can_factor = not system.matrices[kind.stiffness].fit.is_exact and (
                self.basis.is_ordered or self.basis.size <= MOST_FACTORED_VECTORS
            )
            self._forms = _Forms(self._projector.operators(), factoring if can_factor else None)
        return self._forms

    def _plain(self) -> LinearOperators:
        return self._current().plain

    def operators(self) -> LinearOperators:
        factored = self._current().factored if choices.prefers_factors(self._splits) else None
        return factored or self._plain()

    def operators_at(self, x: Tensor, record: Record) -> LinearOperators:
        system = self._sampled.exact_at(x, record)
        if system is self._sampled.interpolated():
            return self._current().plain
        return self._projector_of(system).operators()

    def interpolation_error(self) -> float:
        system = self._sampled.interpolated()
        if system.is_exact or not self._splits:
            return 0.0
        # The few solves show the typical error. The many assemblies show how much the tails add.
        typical = statistics.median(split.interpolation for split in self._splits[-4:])
        worst = max(system.fits, key=lambda fit: fit.error)
        return typical * (min(worst.mean_over_median, _HEAVIEST_TAIL) - 1)

    def notes(self) -> list[str]:
        fits = [matrix.fit for matrix in self._sampled.interpolated().matrices]
        verb = "are sums of" if all(fit.is_affine for fit in fits) else "were interpolated with"
        return [
            f"the matrices {verb} {sum(len(fit.modes) for fit in fits)} fixed ones, found from "
            f"{self.assemblies} assemblies",
            *self._sampled.notes,
        ]

    def advice(self, error: float) -> list[str]:
        advice = self._interpolation_advice(error)
        if float(self.basis.singular_values[MOST_VECTORS:].norm()) > error / 100:
            advice.append(
                f"the solves span more than the {MOST_VECTORS} vectors that a reduced model may "
                "have, as waves and loads that travel far do; more solves will help little"
            )
        return advice

    def _interpolation_advice(self, error: float) -> list[str]:
        basis, interpolation = choices.recent_errors(self._splits, 3)
        if interpolation <= max(3 * basis, 1e-10) or self._splits[-1].interpolation <= error / 100:
            return []
        system = self._sampled.interpolated()
        if system.is_exact:
            return []
        worst = max(system.fits, key=lambda fit: fit.error)
        what = "matrices" if any(worst is one.fit for one in system.matrices) else "loads"
        affordable = choices.affordable_assemblies(self._solves, self._cost)
        if not choices.can_grow(self._sampled.wanted, affordable):
            cause = "at their assembly_cost, more would cost more than the solves that they save"
        elif worst.is_affine:
            cause = "the factors of their fixed parts are not known well yet; more solves help"
        else:
            cause = "their entries depend on the inputs in too intricate a way"
        return [f"the interpolation of the {what} limits the accuracy: {cause}"]


class _Forms:
    """The projected matrices as they are, and with a fitted Cholesky factor where that exists."""

    def __init__(self, plain: LinearOperators, factoring: Factoring | None) -> None:
        self.plain = plain
        self._factoring = factoring

    @cached_property
    def factored(self) -> LinearOperators | None:
        if self._factoring is None:
            return None
        return self._factoring.operators(self.plain, min(self.plain.size, MOST_FACTORED_VECTORS))


class SteadyMatrixSource(Matrices):
    """A single system may also be solved by least squares. Each solve is checked on the grid."""

    def __init__(self, setting: Setting, first: Record) -> None:
        super().__init__(setting, first, SteadyMatrices(setting, first))
        self._ratio = 0.0

    def examine(self, trial: Trial) -> None:
        if self._has_own_solver:
            self._check_residual(trial)
        super().examine(trial)
        self._ratio = self._galerkin_over_least_squares(trial) if self.basis.size else 0.0

    def _check_residual(self, trial: Trial) -> None:
        record = trial.record
        assert record.values is not None
        v = record.values.cpu().numpy()
        allowed = max(1e-4, 100 * (record.error or 0.0))

        def residual(system: System) -> float:
            (matrix,) = system.matrices
            sizes = abs(matrix) @ abs(v) + abs(system.loads[0])
            return float(
                np.linalg.norm(matrix @ v - system.loads[0]) / (np.linalg.norm(sizes) + 1e-300)
            )

        interpolated = self._sampled.interpolated()
        if self._solves == 0:
            self._check_supports(trial, v)
        doubt = 10 * max(fit.error for fit in interpolated.fits)
        if residual(interpolated.at(trial.x, record.point)) <= allowed + doubt:
            return
        found = residual(self._sampled.true_system(trial.x, record))
        if found > allowed:
            raise _not_a_solution(record, f"A v - b is {found:.1e} of its terms")

    def _check_supports(self, trial: Trial, v: np.ndarray) -> None:
        """A user's solver may return the huge rigid motion of a singular system, and no error."""
        system = self._sampled.interpolated().at(trial.x, trial.record.point)
        terms = np.linalg.norm(abs(system.matrices[0]) @ abs(v))
        has_cancelled = terms > _SUSPECT_CANCELLATION * np.linalg.norm(system.loads) > 0
        if has_cancelled and system.size <= LARGEST_FACTORISED:
            self._sampled.repeats += 1
            try:
                steady(self._setting.model._examined(trial.record.point, self._sampled.survey)[0])
            except SolveError as error:
                raise ModelError(f"at z = {trial.record.point.tolist()}: {error}") from None

    def _galerkin_over_least_squares(self, trial: Trial) -> float:
        """Return the ratio of the errors on the grid, or zero if Galerkin's is optimal."""
        assert trial.record.values is not None
        galerkin = self._current().plain.leading(self.basis.size, has_sketch=False)
        weights = galerkin.pencil.weights(trial.x[None], trial.record.point[None])
        ((matrix,),), _ = galerkin.pencil.matrices(weights)
        signs = torch.linalg.eigvalsh(matrix).sign()
        if (matrix - matrix.T).norm() <= 1e-8 * matrix.norm() and signs.sum().abs() == len(signs):
            return 0.0
        errors = []
        for operators in galerkin, self._current().plain.for_least_squares():
            system = SteadySystem(
                pencil=operators.pencil,
                right_hand_sides=operators.loads.right_hand_sides,
                equations=operators.pencil.parts.shape[1],
            )
            miss = self.basis.fields(system.solve(weights)[0][0]) - trial.record.values
            errors.append((miss / self.basis.scales).norm() + 1e-300)
        return float((errors[0] / errors[1]).nan_to_num(1e9, 1e9))

    def _split(self, trial: Trial, floor: float) -> ErrorSplit | None:
        split = super()._split(trial, floor)
        return None if split is None else split._replace(galerkin_over_least_squares=self._ratio)

    def _plain(self) -> LinearOperators:
        plain = self._current().plain
        return plain if choices.prefers_galerkin(self._splits) else plain.for_least_squares()


class TimeMatrixSource(Matrices, TimeSource):
    equation_text = "system(z)"
    likely_slips = "the order of the matrices, the signs, the initial values and times"
    # Another search would cost an assembly.
    truncation_allowance = 30.0

    def __init__(self, setting: Setting, first: Record) -> None:
        kind = MatricesInTime(setting, first)
        super().__init__(setting, first, kind)
        self.times = kind.times
        self.order = kind.order

    @property
    def has_varying_load(self) -> bool:
        return self._sampled.interpolated().loads.signals.shape[1] > 1

    def initial(self, record: Record) -> Tensor:
        size = len(self.basis.scales)
        return record.point.new_tensor(start_of(self._setting.model, "initial", record.point, size))


def _not_a_solution(record: Record, finding: str) -> ContradictionError:
    return ContradictionError(
        f"at z = {record.point.tolist()}, the values of forward do not solve system(z): {finding}"
    )
