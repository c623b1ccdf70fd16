"""The benchmark problems, and their error as docs/benchmarks.md defines it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

import nippas_torch as nt
from nippas_torch import models

PI = math.pi
TEST_POINTS = 400


def _outside_disc(z: Tensor, centre: float, radius: float) -> Tensor:
    return (z - centre).norm(dim=1) > radius


REGIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "triangle": lambda z: z[:, 1] <= 3**0.5 * (PI - (z[:, 0] - PI).abs()),
    "disc": lambda z: ~_outside_disc(z, PI, PI),
    "holes": lambda z: (
        _outside_disc(z, PI, PI / 2) & _outside_disc(z, PI / 3, PI / 5) & _outside_disc(z, 5 * PI / 3, PI / 3)
    ),
}
MODELS: dict[str, Callable[[], nt.BlackBox]] = {
    "steady": models.SteadyAdvectionDiffusion,
    "unsteady": models.UnsteadyAdvectionDiffusion,
    "block4": lambda: models.BlockDiffusion(2),
    "block9": lambda: models.BlockDiffusion(3),
    "kl16": models.KarhunenLoeveDiffusion,
    "burgers4": models.SteadyBurgers,
}


@dataclass
class Case:
    """A model and a space, with test points that no study sees."""

    model: nt.BlackBox
    space: nt.Space

    def __post_init__(self) -> None:
        self.points = self.space.sample(TEST_POINTS, seed=2024)
        self.truth = torch.stack([self.function(z) for z in self.points])

    def function(self, z: Tensor) -> Tensor:
        """The model as a plain function, without its terms."""
        return self.model.qoi(self.model(z).values)

    def error_of(self, predicted: Tensor) -> float:
        return float((predicted - self.truth).norm(dim=1).mean() / self.truth.norm(dim=1).mean())

    def error(self, result: nt.Result) -> float:
        return self.error_of(result.surrogate(self.points))

    def solves_to(self, study: nt.Study, target: float, first: int, last: int) -> float:
        """Return the first number of solves from `first` on that gets below `target`."""
        for count in range(first, last + 1):
            if self.error(study.run(count, progress=False)) < target:
                return count
        return math.inf


@cache
def case(name: str) -> Case:
    """Return a problem of MODELS, or the unsteady one on a shape of REGIONS."""
    model = MODELS.get(name, MODELS["unsteady"])()
    space = model.space()
    return Case(model, space.where(REGIONS[name]) if name in REGIONS else space)
