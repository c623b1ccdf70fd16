"""What a user's goal sees of a study."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._sampling.goals.state import State
from nippas_torch._spaces.space import Space


class View:
    """A study after its solves so far, read-only. A `Goal`'s methods receive one.

    >>> class Watch(nt.Goal):
    ...     def notes(self, view):
    ...         return [f"{len(view.points)} solves of {view.output_names}"]
    >>> "14 solves of ['u1']" in study.result(goal=Watch()).notes
    True
    """

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def space(self) -> Space:
        """The uncertain inputs."""
        return self._state.space

    @property
    def points(self) -> Tensor:
        """The inputs (N, d) of the solves that the fit has taken in."""
        return torch.stack([record.point for record in self._state.training.records])

    @property
    def outputs(self) -> Tensor:
        """Their outputs (N, q)."""
        return self._state.layout.decoded(self._state.training.outputs())

    @property
    def output_names(self) -> list[str]:
        """The names of the q outputs; u1, u2, ... unless they were given."""
        return self._state.names

    @property
    def tol(self) -> float | None:
        """The `tol` of the run."""
        return self._state.stopping.tol

    @property
    def error_estimate(self) -> float:
        """The fit's mean relative error under the inputs' density."""
        return self._state.error_estimate

    def predict(self, z: Any) -> tuple[Tensor, Tensor]:
        """Return the fit's outputs (..., q) at z (..., d), and the deviation of their error."""
        state = self._state
        pool = self._state.pool
        predict = state.once("view", lambda: state.predictor(position=pool.metric))
        points = pool.domain.as_points(z, pool.x.device)
        found = predict(pool.domain.chart(points.reshape(-1, points.shape[-1])))
        mean, deviation = (
            self._state.layout.decoded(part).reshape(*points.shape[:-1], -1) for part in found
        )
        return mean, deviation.abs()
