"""A network from a zoo, ready to evaluate."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._tables.labels import by_name
from nippas_torch.models import PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._loss.places import material_marks
from nippas_torch.trainers._loss.posed import Posed
from nippas_torch.trainers._networks.child import Child
from nippas_torch.trainers._networks.unknowns import Estimate, values_of
from nippas_torch.trainers._survey.split import joined
from nippas_torch.trainers._time.windows import parts_of
from nippas_torch.trainers._zoo.zoo import ZooEntry


@dataclass(init=False, eq=False)
class TrainedNetwork(torch.nn.Module):
    """The solution of `problem` at `entry.point`. Call it with points to get its fields.

    It is a torch module, and answers in its own dtype and on its own device.

    module: the bare network, without the problem's features and constraint. Where least squares
        has found it, the trained layers are its `parent`.

    >>> network = PINNSolver(DamBreak(), "zoo").nearest([10, 0.75, -0.25])
    >>> network([[-1.0, 1.0], [0.0, 0.5]])["h"].shape
    torch.Size([2])
    """

    problem: PINNProblem
    entry: ZooEntry
    module: torch.nn.Module

    def __init__(self, problem: PINNProblem, entry: ZooEntry, module: torch.nn.Module) -> None:
        super().__init__()
        self.problem = problem
        self.entry = entry
        self.module = module
        self.training = module.training

    @property
    def unknowns(self) -> dict[str, Estimate]:
        """The value of each of the problem's `Unknown`s, with its uncertainty."""
        if not unknowns_of(self.problem):
            return {}
        values = values_of(self.problem, self.module)[0].tolist()
        return {
            name: Estimate(value, self.entry.uncertainties.get(name) or math.inf)
            for name, value in zip(unknowns_of(self.problem), values, strict=True)
        }

    def __call__(self, points: Any) -> dict[str, Tensor]:
        return super().__call__(points)

    def forward(self, points: Any) -> dict[str, Tensor]:
        """Return each field (...) at points (..., D), differentiably."""
        like: Tensor = next(self.module.parameters())
        if isinstance(first := parts_of(self.module)[0], Child):
            like = like.new_empty(0, dtype=first.dtype)
        where = by_name(points, list(self.problem.domain), "points", like.device, like.dtype)
        if where.ndim == 0 or where.shape[-1] != len(self.problem.domain):
            raise InputError(
                f"points must have the columns {list(self.problem.domain)}, got shape "
                f"{tuple(where.shape)}"
            )
        flat = where.reshape(-1, where.shape[-1])
        z = where.new_tensor(self.entry.point)
        offset, factor = self.problem.constraint(z, flat)
        marks = (
            material_marks(Posed(self.problem, z), flat) if self.problem.materials else flat[:, :0]
        )
        inputs = torch.cat([self.problem.features(z, flat), marks], 1)
        # A problem may hold float64 constants.
        fields = (offset + factor * self.module(inputs.to(like.dtype))).to(like.dtype)
        found = {
            name: column.reshape(where.shape[:-1])
            for name, column in zip(self.problem.fields, fields.T, strict=True)
        }
        return joined(found) if self.problem._is_split else found
