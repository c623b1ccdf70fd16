"""A problem's output, as a map of the fields and their derivatives at its output points."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import CPU
from nippas_torch._tables.labels import by_name
from nippas_torch.models import PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._loss.collocation import Asked, Collocation, named_inputs, view
from nippas_torch.trainers._loss.foci import SMOOTHED_REACH
from nippas_torch.trainers._loss.places import is_inside
from nippas_torch.trainers._loss.posed import posed
from nippas_torch.trainers._networks.derivatives import Channel, with_lower_orders


class _Fields(Mapping[Any, Tensor]):
    """The fields by name, which also answers for their derivatives and for the inputs."""

    def __init__(
        self,
        problem: PINNProblem,
        z: Tensor,
        points: Tensor,
        field: Callable[[int, Channel], Tensor],
    ) -> None:
        self._names = list(problem.fields)
        self._view = view(problem, named_inputs(problem, z), points, field)
        self.asked: set[Any] = set()

    def __getitem__(self, key: Any) -> Tensor:
        self.asked.add(key)
        return self._view[key]

    def __contains__(self, key: Any) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Outputs:
    """The output at z (d,)."""

    def __init__(self, problem: PINNProblem, z: Tensor) -> None:
        self._problem = posed(problem, z)
        self._z = z
        names = list(problem.domain)
        self.points = by_name(self._problem.output_points, names, "output_points", CPU)
        if self.points.shape[1:] != (len(names),) or not len(self.points):
            raise ModelError(f"`output_points` must be one or more rows of {names}")
        asked = Asked(self.points)
        fields = _Fields(problem, z, self.points, asked)
        self.size = problem.output(fields).numel()
        self.channels = with_lower_orders(asked.channels)
        #: Whether it needs more than the fields and the coordinates.
        self.sees_inputs = not fields.asked.isdisjoint(
            {*problem._input_names, *unknowns_of(problem)} - {*problem.fields, *names}
        )

    @property
    def are_inside(self) -> bool:
        return bool(is_inside(self._problem, self.points, 1e-6).all())

    @property
    def are_on_a_smoothed_source(self) -> bool:
        smoothed = self._problem.foci.smoothed if self._problem.foci else ()
        return any((one.distance(self.points) < SMOOTHED_REACH).any() for one in smoothed)

    def of(self, jets: Tensor) -> Tensor:
        """Return the output (..., q) of the fields' jets (..., C, F, points)."""
        fields = _Fields(
            self._problem,
            self._z,
            self.points.to(jets) if jets.is_floating_point() else self.points,
            lambda field, channel: jets[..., self.channels.index(channel), field, :],
        )
        return self._problem.output(fields)

    def change(self, network: torch.nn.Module, changes: Tensor) -> Tensor:
        """Return the output's first-order change (..., q) for `changes` (..., C, F, points)."""
        if not self.sees_inputs:
            return self.of(changes) - self.of(torch.zeros_like(changes))
        jets = self.jets(network).detach()
        return (self.of(jets + 1e-4 * changes) - self.of(jets - 1e-4 * changes)) / 2e-4

    @cached_property
    def collocation(self) -> Collocation:
        return Collocation.at(self._problem, self._z, self.points.to(self._z), self.channels)

    def jets(self, network: torch.nn.Module) -> Tensor:
        return self.collocation.fields(network).mT

    @torch.no_grad()
    def __call__(self, network: torch.nn.Module) -> Tensor:
        return torch.atleast_1d(self.of(self.jets(network)))
