"""A solver's way to its networks, which follows the solver from device to device."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from nippas_torch._base.tensors import CPU
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._training.devices import training_device
from nippas_torch.trainers._training.recipe import LEAST_SQUARES, Recipe, Stage
from nippas_torch.trainers._zoo.catalogue import Catalogue
from nippas_torch.trainers._zoo.warm_start import WarmStarter
from nippas_torch.trainers._zoo.zoo import Zoo

# On a GPU, a step of a wider network takes hardly longer, and fewer steps are needed.
_GPU_WIDTH = 18
_GPU_WIDEST = 40
# Its rounds are longer too, and the rules need as many of them to widen a network.
_GPU_STEPS = 6000


class Placed:
    """`recipe` is the user's, or None for the default one. `forms` are as for `Catalogue`."""

    def __init__(
        self,
        forms: Sequence[PINNProblem],
        recipe: Recipe | None,
        zoos: Sequence[Zoo],
        seed: int,
        options: Mapping[str, Any],
    ) -> None:
        self._forms = forms
        self._problem = forms[0]
        self._recipe = recipe
        self._zoos = zoos
        self._seed = seed
        self._options = options
        #: The solver's own. An `accelerator` may train elsewhere.
        self.device = CPU
        self._starter = self._new_starter()

    @property
    def _training_device(self) -> torch.device | None:
        return training_device(self._options["accelerator"], self.device)

    @property
    def starter(self) -> WarmStarter:
        if self._starter.device != self._training_device:
            self._starter = self._new_starter()
        return self._starter

    @property
    def trains_together(self) -> bool:
        """Whether networks share their steps. Otherwise each gains more from a nearer parent."""
        if self._training_device in (None, CPU):
            return False
        return self.starter.can_share_steps

    def _new_starter(self) -> WarmStarter:
        device = self._training_device
        recipe = self._recipe or Recipe.default(self._problem)
        if self._recipe is None and recipe.widest and device is not None and device.type == "cuda":
            cold, warm = (tuple(map(_longer, stages)) for stages in (recipe.cold, recipe.warm))
            recipe = replace(recipe, cold=cold, warm=warm, width=_GPU_WIDTH, widest=_GPU_WIDEST)
        catalogue = Catalogue(self._forms, recipe, self._zoos, self._seed)
        return WarmStarter(self._problem, recipe, catalogue, self._seed, self._options, device)


def _longer(stage: Stage) -> Stage:
    return stage if stage.optimizer == LEAST_SQUARES else replace(stage, steps=_GPU_STEPS)
