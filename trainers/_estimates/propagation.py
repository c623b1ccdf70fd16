"""The error of a chain of windows, each of which inherits that of the one before."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._estimates.tangent import derivative
from nippas_torch.trainers._loss.collocation import Collocation
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._time.window import Window
from nippas_torch.trainers._time.windows import Windows

_POINTS = 256
# An error so many times the largest residual has grown in time.
_GROWTH = 100


class WindowsErrorEstimate(ErrorEstimate):
    """Solves the linearised equation window by window, in each network's own tangent space."""

    network: Windows

    def __init__(self, parts: list[ErrorEstimate], outputs: Outputs, network: Windows) -> None:
        self._parts = parts
        self.outputs = outputs
        self.network = network
        window = parts[0].objective.problem
        self._problem = window.original
        self._z = parts[0].objective.z
        self._lengths = network.edges.diff()
        # A window's residual is relative to the fields' variation there, which may be far less.
        shares = [float((one.typical[0] / self.typical[0]).max().clamp_max(1)) for one in parts]
        self.residual = math.hypot(
            *(one.residual * s for one, s in zip(parts, shares, strict=True))
        )

    @cached_property
    def _worst(self) -> ErrorEstimate:
        return max(
            self._parts, key=lambda one: math.inf if math.isnan(one.imbalance) else one.imbalance
        )

    @cached_property
    def imbalance(self) -> float:
        return self._worst.imbalance

    @cached_property
    def null_space_error(self) -> float:
        return max(one.null_space_error for one in self._parts)

    @cached_property
    def growth(self) -> float:
        return max(one.growth for one in self._parts)

    def advice(self) -> str:
        own = max(one.residual for one in self._parts)
        if self.null_space_error:
            return max(self._parts, key=lambda one: one.null_space_error).advice()
        if self.errors[0] < _GROWTH * own:
            return self._worst.advice()
        return (
            f"the equations magnify errors about {self.errors[0] / own:.0e} times, as unstable or "
            "chaotic ones do; shorten the span of time, or give a larger tol"
        )

    def _mean(self, values: list[Tensor]) -> Tensor:
        """Return the mean over all time of values (C, P, F) in each window."""
        return torch.stack([one.mean(1) for one in values], 2) @ self._lengths

    @cached_property
    @torch.no_grad()
    def typical(self) -> Tensor:
        jets = [one.inside() for one in self._parts]
        middle = self._mean(jets)[:, None]
        middle[1:] = 0
        spread = self._mean([(one - middle).square() for one in jets]).sqrt()
        return spread.maximum(torch.stack([one.typical for one in self._parts]).amin(0))

    def _steps(self, shift: Tensor | None) -> list[Tensor] | None:
        """Return each window's step for a shift (d,) of the inputs, or else for its residual."""
        steps: list[Tensor] = []
        for part in self._parts:
            if (tangent := part.tangent) is None:
                return None
            if shift is None:
                forcing = tangent.residual
            else:
                forcing = (tangent.moved(self._z + shift) - tangent.moved(self._z - shift)) / 2
            if steps:
                inherited = derivative(
                    partial(tangent.moved, self._z),
                    self.network,
                    torch.cat(steps),
                )
                forcing = forcing + inherited
            steps.append(tangent.deep_step(forcing))
        return steps

    @cached_property
    def _linear_error(self) -> tuple[Tensor, Tensor, float] | None:
        if (steps := self._steps(None)) is None:
            return None
        step = torch.cat(steps)
        changes = []
        for number, part in enumerate(self._parts):
            points = part.scaler.inside.points[:_POINTS]

            def inside(number: int = number, points: Tensor = points) -> Tensor:
                window = Window(self._problem, self._z, self.network, number)
                place = Collocation.at(window, self._z, points, self.outputs.channels)
                return place.fields(self.network.networks[number])

            change = derivative(inside, self.network, step)
            change[0] -= change[0].mean(0) * part.sizes.is_floating
            changes.append(change)
        mean = self._mean([one.square() for one in changes]).sqrt()
        median = self._mean([one.abs().median(1, keepdim=True).values for one in changes])
        return mean, median, float(self.change_of_output(step).norm())

    def amplification(self) -> float:
        return 0.0

    def _difference(self, shift: Tensor) -> Tensor | None:
        def output(z: Tensor) -> Tensor:
            self.network.pose(self._problem, z)
            return Outputs(self._problem, z)(self.network)

        if (found := self._steps(shift)) is None:
            return None
        direct = (output(self._z + shift) - output(self._z - shift)) / 2
        self.network.pose(self._problem, self._z)
        return direct + self.change_of_output(torch.cat(found))
