"""A Matern process that puts its solves where the output is rough."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import UnsuitableFitError
from nippas_torch._base.swarm import PARTICLES
from nippas_torch._fits.base import Criterion, Fit, next_tuning
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transform import Targets, one_signed
from nippas_torch._processes.kernel import KernelDeviation, KernelSum
from nippas_torch._processes.process import Process, first_parameters, tuned
from nippas_torch._responses.export import Export

# The stored surrogate holds a matrix with the square of this many entries.
_MOST_SOLVES = 3000
_TARGETS = 512


class LocalFit(Fit):
    """Each input has a length of its own. The output or its logarithm is fitted, as is likelier."""

    name = family = "local"
    catches_up = may_be_paused = is_tuned = True

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        self._parameters = first_parameters(self.pool.law.dimension)
        self._power = 1.0
        self._tuned_at, self._next_tuning = 1, 3
        self._process: Process | None = None
        self._solved: tuple[int, Targets, KernelSum, KernelDeviation] | None = None

    def extend(self, state: Any) -> dict[str, Any] | None:
        count = len(self.training)
        if count > _MOST_SOLVES:
            raise UnsuitableFitError(f"the local fit takes at most {_MOST_SOLVES} solves")
        if count < self._next_tuning and state is None and not self.must_tune:
            return None
        state = state or self._tuned()
        self._parameters, self._power = state["parameters"], state["power"]
        self._tuned_at, self._next_tuning, self._process = count, next_tuning(count), None
        self.must_tune = False
        return state

    def _tuned(self) -> dict[str, Any]:
        found = []
        for power in (1.0, 0.0) if one_signed(self.training).any() else (1.0,):
            targets = Targets(self.training, power)
            parameters, loss = tuned(
                self._parameters, self.pool.metric, self.training.x, targets.balanced()
            )
            found.append((loss - targets.log_jacobian() / len(self.training), -power, parameters))
        _, power, parameters = min(found)
        return {"parameters": parameters, "power": -power}

    def _conditioned(self) -> Process:
        x = self.training.x
        if self._process is None:
            self._process = Process.given(self._parameters, self.pool.metric, x[: self._tuned_at])
        for point in x[len(self._process.points) :]:
            self._process = self._process.with_point(point)
        return self._process

    def _solution(self) -> tuple[Targets, KernelSum, KernelDeviation]:
        if self._solved is None or self._solved[0] != len(self.training):
            process, targets = self._conditioned(), Targets(self.training, self._power)
            mean, deviation = process.mean(targets.changes), process.deviation(targets.balanced())
            self._solved = (len(self.training), targets, mean, deviation)
        return self._solved[1:]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        targets, mean, deviation = self._solution()
        return targets.outputs(mean(x), deviation(x)[:, 0])

    def monitor(self) -> tuple[Tensor, Tensor]:
        return self.predict(self.pool.x[:MONITOR])

    def criterion(self, pending: Tensor) -> Criterion:
        """Seek the solve that removes the most variance, weighted by the nearby roughness."""
        (targets, mean, deviation), process = self._solution(), self._conditioned()
        for point in pending:
            process = process.with_point(point)
        goals, weights = self.pool.fresh_points(_TARGETS, len(self.training))
        roughness = targets.outputs(mean(goals), deviation.nearby_roughness(goals))[1]
        weights, at_goals = weights * roughness.square(), process.whitened(goals)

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

    def left_out_errors(self, outputs: Tensor) -> Tensor:
        return self._solution()[0].left_out_errors(self._conditioned().root, outputs)

    def noise(self) -> float | None:
        process = self._conditioned()
        # The share of each solve's noise that the fit does not follow.
        freedom = float((process.noise * process.root.norm(dim=0)).square().mean())
        if len(self.training) < 20 or freedom < 0.7:
            return None
        return self.training.scatter(self.predict(self.training.x)[0], freedom)

    def describe(self) -> str:
        return f"a local fit of {Targets(self.training, self._power).describe()}"

    def notes(self) -> list[str]:
        return ["the solves went where the local fit was least sure"]

    def export(self, tolerance: float) -> Export:
        targets, _, deviation = self._solution()
        offset, changes, lift = targets.whole()
        return targets.export(self._conditioned().mean(changes), offset, lift, deviation)
