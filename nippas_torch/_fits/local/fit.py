"""A Matern process that puts its solves where the output is rough."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._base.swarm import PARTICLES
from nippas_torch._fits.abilities import IsGaussian, LeavesOneOut
from nippas_torch._fits.base import TUNED, Criterion, FitDescription, next_tuning
from nippas_torch._fits.targets import Targets, process_left_out_errors
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._processes.kernel import KernelDeviation, KernelSum
from nippas_torch._processes.process import Process, first_parameters, tuned
from nippas_torch._responses.export import Export

# The stored surrogate holds a matrix with the square of this many entries.
_MOST_SOLVES = 3000
_TARGETS = 512


class LocalFit(LeavesOneOut, IsGaussian):
    """Each input has a length of its own."""

    name = family = "local"
    traits = TUNED

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        self._parameters = first_parameters(self.pool.law.dimension)
        self._tuned_at = 1
        self._next_tuning = 3
        self._process: Process | None = None
        self._solved: tuple[int, Targets, KernelSum, KernelDeviation] | None = None

    def extend(self, state: Any) -> dict[str, Any] | None:
        count = len(self.training)
        if count > _MOST_SOLVES:
            raise UnsuitableFitError(f"the local fit takes at most {_MOST_SOLVES} solves")
        if count < self._next_tuning and state is None and not self.must_tune:
            return None
        state = state or {"parameters": self.training.likeliest(self._tuned)}
        self._parameters = state["parameters"]
        self._tuned_at = count
        self._next_tuning = next_tuning(count)
        self._process = None
        self.must_tune = False
        return state

    def _tuned(self, data: Tensor) -> tuple[float, list[float]]:
        parameters, loss = tuned(self._parameters, self.pool.metric, self.training.x, data)
        return loss, parameters

    def _conditioned(self) -> Process:
        x = self.training.x
        if self._process is None:
            self._process = Process.given(self._parameters, self.pool.metric, x[: self._tuned_at])
        for point in x[len(self._process.points) :]:
            self._process = self._process.with_point(point)
        return self._process

    def _solution(self) -> tuple[Targets, KernelSum, KernelDeviation]:
        if self._solved is None or self._solved[0] != len(self.training):
            process = self._conditioned()
            targets = self.training.targets()
            mean = process.mean(targets.changes)
            deviation = process.deviation(targets.balanced())
            self._solved = (len(self.training), targets, mean, deviation)
        return self._solved[1:]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        targets, mean, deviation = self._solution()
        return targets.origin + mean(x), deviation(x)[:, 0]

    def criterion(self, pending: Tensor) -> Criterion:
        """Seek the solve that removes the most variance, weighted by the nearby roughness."""
        (targets, mean, deviation) = self._solution()
        process = self._conditioned()
        for point in pending:
            process = process.with_point(point)
        goals, weights = self.pool.fresh_points(_TARGETS, len(self.training))
        factors = self.training.error_factors(targets.origin + mean(goals))
        roughness = factors * deviation.nearby_roughness(goals)
        weights = weights * roughness.square()
        at_goals = process.whitened(goals)

        def gain(x: Tensor) -> Tensor:
            known = process.whitened(x)
            covariance = torch.addmm(process.kernel(x, goals), known, at_goals.T, alpha=-1)
            variance = (process.kernel.variance(x) - known.square().sum(1)).clamp_min(0)
            removed = covariance.square() @ weights / (variance + process.noise**2)
            return torch.where(self.pool.is_open(pending, x), removed, -1.0)

        return Criterion(goals[gain(goals).topk(PARTICLES).indices], gain, effort=0.5)

    def covariance(self, x: Tensor) -> tuple[Tensor, float]:
        return self._conditioned().covariance(x), self._conditioned().noise

    def precision(self) -> tuple[Tensor, Tensor]:
        data = self._solution()[0].balanced()
        return self._conditioned().root, data - data.median(0).values

    def left_out_errors(self, *, whole: bool) -> Tensor:
        values = self.training.outputs() if whole else self.training.sketches
        return process_left_out_errors(self._conditioned().root, values)

    def smoothed(self) -> tuple[Tensor, float] | None:
        process = self._conditioned()
        # The share of each solve's noise that the fit does not follow.
        freedom = float((process.noise * process.root.norm(dim=0)).square().mean())
        if len(self.training) < 20 or freedom < 0.7:
            return None
        return self.predict(self.training.x)[0], freedom

    def describe(self) -> FitDescription:
        note = "the solves went where the local fit was least sure"
        return FitDescription(f"a local fit of {self.training.subject}", [note])

    def export(self, tolerance: float) -> Export:
        targets, _, deviation = self._solution()
        offset, changes, output_basis = targets.whole(self.training.outputs())
        return Export(self._conditioned().mean(changes), offset, output_basis, deviation)
