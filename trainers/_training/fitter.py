"""Takes a network through a recipe's stages, in Lightning fits.

1. A first stage of least squares makes a child of the network. If that is good enough, it is all.
2. Otherwise the other stages train the network itself.
3. If a last stage of least squares follows, they train it only roughly, since that stage then
   gains a factor of a hundred or more. Each time that it misses, they train the network further.
"""

import copy
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, float64_device, seeded_generator
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._estimates.judging import assess
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.child import parent_of
from nippas_torch.trainers._time.evolution import Evolution, switches
from nippas_torch.trainers._time.windows import Windows, parts_of
from nippas_torch.trainers._training.devices import check_precision, trainer_options
from nippas_torch.trainers._training.lightning import FreshCallbacks, PINNModule, fit
from nippas_torch.trainers._training.marching import March, Trained
from nippas_torch.trainers._training.recipe import LEAST_SQUARES, Recipe, Stage
from nippas_torch.trainers._training.training import Aim

# A parent is first trained to the loss of an error this many times tol, within these bounds. A
# rougher one would serve few children, and a finer one takes long.
_ROUGHNESS = 30.0
_ROUGH_ERRORS = (1e-4, 1e-3)
# The bounds on the factor by which its loss must fall after each miss.
_REFINEMENT = (1e-2, 1 / 5)
# Of two that miss, a child is kept only if it has this much less loss: it may be wilder.
_CLEARLY_LESS = 4.0


@dataclass
class Attempt:
    """One way to a network, which may take several fits."""

    number: int
    aim: Aim
    steps: int = 0
    #: Whether any of its fits has changed a network's own weights.
    has_trained: bool = False


class Fitter:
    def __init__(
        self,
        problem: PINNProblem,
        recipe: Recipe,
        blank: Callable[..., Any],
        directory: Path,
        seed: int,
        options: Mapping[str, Any],
        device: torch.device | None,
    ) -> None:
        """`blank` gives a new network for some numbers. Lightning writes under `directory`."""
        self._problem = problem
        self._recipe = recipe
        self._blank = blank
        self._directory = directory
        self._seed = seed
        self._options = options
        self._device = device
        self._callbacks: FreshCallbacks = options["callbacks"]

    def train(
        self,
        network: torch.nn.Module | None,
        evolution: Evolution | None,
        z: Tensor,
        stages: Sequence[Stage],
        attempt: Attempt,
    ) -> Trained:
        """Train a network further, or with None a new one, in windows if it has an `evolution`."""
        if isinstance(network, Windows):
            return self._march(network, network.evolution, z, stages, attempt)
        if evolution is not None:
            return self._march(None, evolution, z, stages, attempt)
        aim = replace(attempt.aim, is_cold=network is None)
        own = self._blank(attempt.number) if network is None else network
        return self.result_of(self._through(own, z, stages, aim, attempt), z)

    def result_of(self, module: PINNModule, z: Tensor) -> Trained:
        estimate = self._assessed(module, module.network, z)
        return Trained(module.network, estimate, module.stop_reason, module.held_out_loss)

    def _march(
        self,
        parent: Windows | None,
        evolution: Evolution,
        z: Tensor,
        stages: Sequence[Stage],
        attempt: Attempt,
    ) -> Trained:
        problem = self._problem
        (first, last) = evolution.span(self._problem)
        steepness = self._recipe.steepness if parent is None else parent.steepness
        windows = Windows(problem, z, evolution, steepness)
        name = [*problem.domain][evolution.axis]

        def blank(number: int) -> Any:
            network = self._blank(attempt.number, *([number] if number > 0 else []))
            network.steepness = steepness
            return network

        return March(
            windows,
            cold=stages if parent is None else self._recipe.cold,
            warm=stages,
            aim=attempt.aim,
            has_space=len(problem.domain) > 1,
            train=lambda stages, aim: self._through(windows, z, stages, aim, attempt),
            blank=blank,
            assess=lambda module: self._assessed(module, windows, z),
            moment=lambda share: f"{name} = {first + share * (last - first):.6g}",
            switches=switches(Objective(problem, z), evolution),
        ).run(parent)

    def _through(
        self,
        network: torch.nn.Module,
        z: Tensor,
        stages: Sequence[Stage],
        aim: Aim,
        attempt: Attempt,
    ) -> PINNModule:
        """Return the fit whose network is kept. Of windows, only the last one is trained."""
        first, ordinary, last = split(stages)
        if self._recipe.precision != "float64" and ordinary:
            first = []
            last = []
        children: list[tuple[PINNModule, torch.nn.Module]] = []

        def child_ends_it(stages: list[Stage]) -> bool:
            nonlocal network
            own = replace(aim, is_cold=False, is_thorough=stages is last)
            module = self.fit(network, z, stages, own, attempt)
            children.append((module, parts_of(module.network)[-1]))
            if has_ended(module):
                return True
            network = _with_last(network, copy.deepcopy(parent_of(parts_of(network)[-1])))
            return False

        def chosen(module: PINNModule, own: torch.nn.Module) -> PINNModule:
            module.network = _with_last(network, own)
            module._earlier_steps = attempt.steps - steps_before - module._run.steps
            return module

        steps_before = attempt.steps
        if first and (child_ends_it(first) or not ordinary):
            return chosen(*children[-1])
        network = _with_last(network, parent_of(parts_of(network)[-1]))
        rough = _first_rough_loss(aim.tol) if last else 0.0
        while True:
            own = [replace(one, target_loss=max(one.target_loss, rough)) for one in ordinary]
            module = self.fit(network, z, own, aim, attempt)
            network = module.network
            parent = parts_of(network)[-1]
            aim = replace(aim, is_cold=False)
            if has_ended(module) or module.stop_reason == "diverged" or not (last and aim.tol):
                break
            if child_ends_it(last):
                return chosen(*children[-1])
            if module.stop_reason != "target" or rough <= ordinary[-1].target_loss:
                break
            shortfall = children[-1][0]._run.wanted_loss / children[-1][0].held_out_loss
            # A finer parent also gains more from least squares.
            factor = min(max(shortfall**0.5 / 2, _REFINEMENT[0]), _REFINEMENT[1])
            rough = factor * module.held_out_loss
        best = min(children, key=lambda pair: pair[0].held_out_loss, default=None)
        if best is None or has_ended(module) or best[0]._run.is_undetermined:
            return chosen(module, parent)
        is_better = _CLEARLY_LESS * best[0].held_out_loss < module.held_out_loss
        return chosen(*best) if is_better else chosen(module, parent)

    def _assessed(
        self, module: PINNModule | None, network: torch.nn.Module, z: Tensor
    ) -> ErrorEstimate:
        """Take the estimate that ended the training, if there is one of full precision."""
        known = None if module is None else module._run.estimate
        if known and known.objective.z.dtype == torch.float64:
            return known
        return self.assess(z, network, self._problem)

    def assess(self, z: Tensor, network: torch.nn.Module, problem: PINNProblem) -> ErrorEstimate:
        device = float64_device(self._device or CPU)
        own = network if device == CPU else copy.deepcopy(network).to(device)
        return assess(problem, z.to(device), own)

    def fit(
        self,
        network: torch.nn.Module,
        z: Tensor,
        stages: Sequence[Stage],
        aim: Aim,
        attempt: Attempt,
    ) -> PINNModule:
        """Make one Lightning fit. The module's `network` is its result."""
        check_precision(self._recipe.precision, self._device or CPU)
        key = self._seed, attempt.number, z.tolist(), *([attempt.steps] if attempt.steps else [])
        seed = seeded_generator(CPU, *key).initial_seed()
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
        with torch.inference_mode(False):
            precision = getattr(torch, self._recipe.precision)
            module = PINNModule(
                self._problem, z.clone(), network.to(precision).train(), stages, 1 + seed
            )
            module._aim = aim
            module._goes_on = False
            module._window = len(network) - 1 if isinstance(network, Windows) else 0
            options = {
                **self._options,
                **trainer_options(self._options["accelerator"], self._device),
                "callbacks": self._callbacks(),
            }
            module._while_waiting = self._callbacks.set_aside
            fit(module, self._directory / "lightning" / name, options)
            module.network.to(CPU, torch.float64).eval()
        attempt.steps += module.steps
        attempt.has_trained |= stages[0].optimizer != LEAST_SQUARES
        return module


def split(stages: Sequence[Stage]) -> tuple[list[Stage], list[Stage], list[Stage]]:
    """Return a first stage of least squares, the ordinary stages, and a last one of that kind."""
    ordinary = [stage for stage in stages if stage.optimizer != LEAST_SQUARES]
    first = [stage for stage in stages[:1] if stage.optimizer == LEAST_SQUARES]
    last = [stage for stage in stages[1:][-1:] if stage.optimizer == LEAST_SQUARES]
    return first, ordinary, last


def has_ended(module: PINNModule) -> bool:
    """Tell whether a fit has met its aim, and not just a rough target, or a user has stopped it."""
    is_met = module._aim.tol is None or module._run.is_accurate
    return module.stop_reason == "stopped" or (module.stop_reason == "target" and is_met)


def _first_rough_loss(tol: float | None) -> float:
    if tol is None or tol >= _ROUGH_ERRORS[1]:
        return 0.0
    return min(max(_ROUGHNESS * tol, _ROUGH_ERRORS[0]), _ROUGH_ERRORS[1]) ** 2


def _with_last(network: torch.nn.Module, last: torch.nn.Module) -> torch.nn.Module:
    if not isinstance(network, Windows):
        return last
    network.networks[-1] = last
    return network
