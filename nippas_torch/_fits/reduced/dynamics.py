"""Reduced models of matrices in time, of first and of second order."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import make_interp_spline
from torch import Tensor

from nippas_torch._fits.base import ContradictionError
from nippas_torch._fits.reduced.rows import CONTRADICTION, Projected, RowsReduction
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._reduced.formulations.newmark import (
    AVERAGE_ACCELERATION,
    CENTRAL_DIFFERENCES,
    closest_newmark,
)
from nippas_torch._reduced.formulations.schemes import (
    MATCHED,
    Scheme,
    closest_scheme,
    scheme_of_stored_steps,
)
from nippas_torch._reduced.systems.flow import Flow
from nippas_torch._reduced.systems.integrator import Marching
from nippas_torch._reduced.systems.stages import Stages
from nippas_torch._solver.dynamics import Vibration
from nippas_torch._solver.records import Record
from nippas_torch._solver.systems import start_of

# The scheme is sought on so many times after the solution has begun to move.
_SEARCHED_TIMES = 16
# One step of the solver is as accurate as two to this power of a flow's small ones.
_HALVINGS_A_STEP = 6


class SteppedReduction(RowsReduction):
    """A vibration is projected in its second-order form, which keeps it symmetric and stable."""

    _leading, _bearable_shift = -1, 0.01

    def __init__(self, training: TrainingData, first: Record) -> None:
        super().__init__(training, first)
        self._times = self._model._steps().to(self._sizes)
        self._order = 1 + isinstance(self._model, Vibration)
        usual = AVERAGE_ACCELERATION if self._order == 2 else Scheme("bdf2", [1.0, 1.0])
        #: What the default solver has said of its solves. Any other's scheme must be found.
        self._controlled = [first.info] if "time_steps" in first.info else []
        self._scheme = replace(usual, misfit=0.0 if self._controlled else np.inf)
        self._searches = 0

    @property
    def _method(self) -> str:
        if self._controlled:
            return "Galerkin projection in time, by its exponential"
        name = self._scheme.describe()
        if self._order == 2:
            name = name.replace("Crank-Nicolson", "Newmark's average acceleration")
        return f"Galerkin projection in time, by {name}"

    @property
    def _floor(self) -> float:
        return self._scheme.misfit

    @property
    def _shift(self) -> float:
        return (8 / float(self._times[-1] - self._times[0])) ** self._order

    @cached_property
    def _is_held(self) -> Tensor:
        """Which unknowns (n,) have a row of their own, like boundary values, yet act on others."""
        whole = sum(abs(one) for one in self._typical().matrices)
        beside = whole - sparse.diags_array(whole.diagonal())
        size = 1e-12 * whole.diagonal()
        return self._sizes.new_tensor((beside.sum(1) <= size) & (beside.sum(0) > size)).bool()

    def _snapshots(self, x: Tensor, record: Record) -> Iterator[Tensor]:
        values = record.values
        assert values is not None
        blocks = [values]
        if self._order == 2:
            velocity = start_of(self._model, "initial_velocity", record.point, values.shape[1])
            blocks.append(values.new_tensor(velocity)[None])
        for block in blocks:
            # Apart from the rest, those rows leave the other equations their symmetry.
            is_split = block[:, self._is_held].any()
            yield from (block * self._is_held, block * ~self._is_held) if is_split else (block,)

    def _marching(self, projected: Projected, scheme: Scheme, count: int | None = None) -> Marching:
        signals, times = projected.signals, self._times
        flat = signals.transpose(0, 1).flatten(1)
        stages = scheme.sampling(times, flat.cpu().numpy())
        stages = stages if count is None else stages.until(count)
        sampled = torch.cat([flat[:1], stages.sampling[: None if len(flat) > 1 else 0]])
        signals = sampled.reshape(len(sampled), len(signals), signals.shape[2]).transpose(0, 1)
        unused = torch.ones_like(stages.lengths[:, None])
        return Marching(
            pencil=projected.pencil,
            stages=Stages(stages.history, stages.lengths, stages.implicit, unused, stages.stored),
            signals=signals.contiguous(),
            patterns=projected.patterns,
            starts=projected.starts,
            newmark=scheme.newmark,
        )

    def _flow(self, projected: Projected) -> Flow:
        times, signals = self._times.cpu().numpy(), projected.signals
        degree = max(info["load_degree"] for info in self._controlled)
        if signals.shape[1] == 1 or signals.numel() == 0 or degree == 0:
            powers = signals[:, :1, None]
        else:
            spline = make_interp_spline(times, signals.cpu().numpy(), degree, axis=1)
            lengths = np.diff(times)[:, None]
            terms = [
                spline(times[:-1], power) * lengths**power / math.factorial(power)
                for power in range(degree + 1)
            ]
            powers = signals.new_tensor(np.stack(terms, 2))
        steps = max(info["time_steps"] for info in self._controlled)
        return Flow(
            pencil=projected.pencil,
            lengths=np.diff(times).tolist(),
            signals=powers.contiguous(),
            patterns=projected.patterns,
            starts=projected.starts,
            halvings=_HALVINGS_A_STEP + int(math.log2(steps)),
        )

    def _reduced(self, projected: Projected) -> Flow | Marching:
        if self._controlled:
            return self._flow(projected)
        return self._marching(projected, self._scheme)

    def _match(self, x: Tensor, record: Record, state: Any) -> Any:
        self._searches += 1
        if self._controlled:
            self._controlled += [record.info] * ("time_steps" in record.info)
        elif state is not None:
            self._scheme = Scheme(**state)
        elif self._scheme.misfit > MATCHED and self._searches in (1, 2, 4, 8):
            self._scheme = self._found_scheme(x, record)
        return asdict(self._scheme)

    def _found_scheme(self, x: Tensor, record: Record) -> Scheme:
        values, z = record.values, record.point[None]
        assert values is not None
        start = values.new_tensor(start_of(self._model, "initial", record.point, values.shape[1]))
        if (start - values[0]).norm() > 1e-6 * values.norm(dim=1).max():
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the first field of the trajectory differs from "
                "initial(z), which is zero unless it is defined; the values must include the start"
            )
        whole = torch.cat([self._space.project(part / self._scales) for part in values.split(8)])
        truth = whole @ self._directions[: self.size].T
        if not truth.any():
            return self._scheme
        projected = self._at_a_solve(x, record).first(self.size, has_sketch=False)
        equation = projected.pencil.matrices(projected.pencil.weights(x[None], z))
        searched = int((truth.norm(dim=1) > 1e-3 * truth.norm(dim=1).max()).int().argmax())

        def misses(scheme: Scheme, count: int = searched + _SEARCHED_TIMES) -> Tensor:
            states = self._marching(projected, scheme, count).solve(*equation)[0][0]
            return (states - truth[:count]) / truth[:count].norm()

        if self._order == 2:
            scheme, explicit = closest_newmark(misses), CENTRAL_DIFFERENCES[:1]
        else:
            (mass, matrix), weights = equation
            loads = torch.tensordot(weights[0, : len(projected.signals)], projected.signals, 1)
            loads = (loads @ projected.patterns).expand_as(truth)
            parts = torch.stack([truth @ matrix[0].T, -loads], 1)
            scheme, explicit = scheme_of_stored_steps(self._times, truth @ mass[0].T, parts), []
        if not misses(scheme).norm() <= MATCHED:
            scheme = closest_scheme(scheme, len(values) - 1, misses, explicit)
        misfit = float(misses(scheme, len(values)).norm().nan_to_num(1e9, 1e9))
        if misfit > max(CONTRADICTION, 10 * (record.error or 0.0)):
            raise ContradictionError(
                f"at z = {record.point.tolist()}, the trajectory differs by {misfit:.0%} from that "
                "of system(z) under every known time scheme; check the order of the matrices, the "
                "signs, the initial values and times"
            )
        # What the basis leaves out of the trajectory is not the scheme's fault.
        left_out = float((whole - truth @ self._directions[: self.size]).norm() / whole.norm())
        is_matched = misfit < 30 * max(left_out, self._cut)
        return replace(scheme, misfit=min(misfit, MATCHED) if is_matched else misfit)

    def advice(self, error: float) -> list[str]:
        if not self.size or self._scheme.misfit == np.inf:
            return []
        if self._controlled:
            return super().advice(error) + self._solver_advice(error)
        varies = self._system.loads.signals.shape[1] > 1
        return super().advice(error) + self._scheme.advice(error, varies)

    def _solver_advice(self, error: float) -> list[str]:
        ways_out = {
            "step_error": "the solver's steps in time leave an error of about {:.0e}; for more "
            "digits, lower the model's `time_tol`",
            "load_error": "the load is known only at the `times`, and its course between them "
            "leaves an error of about {:.0e}; for more digits, store more times",
        }
        sizes = {key: statistics.median(one[key] for one in self._controlled) for key in ways_out}
        return [
            ways_out[key].format(size) for key, size in sizes.items() if size > max(error / 3, 1e-8)
        ]
