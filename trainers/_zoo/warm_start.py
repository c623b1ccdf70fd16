"""Finds a network in the zoos, or trains a new one from its nearest neighbour."""

import copy
import math
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._base.tensors import CPU, float64_device, seeded_generator
from nippas_torch._spaces.space import domain_of
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._estimates.judging import assess
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.strategies import strategy_of
from nippas_torch.trainers._networks.perceptron import weight_count
from nippas_torch.trainers._steps.cohort import has_waited_for_memory, stepping
from nippas_torch.trainers._time.evolution import Evolution, evolution_of, switches
from nippas_torch.trainers._time.windows import Windows
from nippas_torch.trainers._training.devices import check_precision, trainer_options
from nippas_torch.trainers._training.lightning import FreshCallbacks, PINNModule, fit
from nippas_torch.trainers._training.marching import March, Trained
from nippas_torch.trainers._training.recipe import Recipe, Stage
from nippas_torch.trainers._training.training import Aim
from nippas_torch.trainers._zoo.catalogue import Catalogue, Neighbour, architecture
from nippas_torch.trainers._zoo.signature import signature
from nippas_torch.trainers._zoo.trained import TrainedNetwork
from nippas_torch.trainers._zoo.zoo import ZooEntry

_SAME_POINT = 1e-12
# A warm network that is this much worse than its parent has settled in the wrong place.
_DECLINE = 3.0
_LONGEST_CONTINUATION = 8
# Beyond this distance, a neighbour is passed over if its residual is so many times the terms.
_FAR = 0.3
_NO_HELP = 3.0
# Well-posed problems move their output by tens of times the scaled residual, not thousands.
_LOOSE = 3000.0
_NEAR_MISS = 1.2
#: Training that ends short of its aim, with an error above this, may have found a wrong solution.
#: Another start is then tried. A smaller value would repeat the slow end of more trainings.
DOUBTFUL = 3e-3


@dataclass(frozen=True)
class Obtained:
    network: TrainedNetwork
    estimate: ErrorEstimate
    is_new: bool
    #: Its error, if its training has ended short of the aim, and otherwise zero.
    shortfall: float


@dataclass
class _Attempt:
    """One way to a network, which may take several fits."""

    number: int
    aim: Aim
    steps: int = 0


class WarmStarter:
    def __init__(
        self,
        problem: PINNProblem,
        recipe: Recipe,
        catalogue: Catalogue,
        seed: int,
        options: Mapping[str, Any],
        device: torch.device | None,
    ) -> None:
        """`options` are for Lightning, which also chooses the `device` if that is None."""
        self.device = device
        self._problem = problem
        self._recipe = recipe
        self.catalogue = catalogue
        self._seed = seed
        self._options = options
        self._widest = catalogue.widest
        self._is_linearisable = strategy_of(problem).is_linearisable
        space = problem.space()
        self._is_discrete = domain_of(space).notation.is_discrete
        equations = Objective(problem, space.sample(1)[0]).shape[1]
        self._seeks_a_field = equations < len(problem.fields)
        self._callbacks: FreshCallbacks = options["callbacks"]
        optimizers = {stage.optimizer for stage in (*recipe.cold, *recipe.warm)}
        self.can_share_steps = catalogue.has_perceptrons and "levenberg-marquardt" in optimizers

    def obtain(self, z: Tensor, aim: Aim) -> Obtained:
        """Return the network at z (d,), which is trained unless a stored one is good enough."""
        with stepping():
            while True:
                try:
                    return self._obtain(z, aim)
                except torch.OutOfMemoryError as error:
                    # Without its traceback, which holds the tensors.
                    message = str(error)
                if not has_waited_for_memory():
                    raise torch.OutOfMemoryError(message)

    def _obtain(self, z: Tensor, aim: Aim) -> Obtained:
        started = time.perf_counter()
        neighbour, network = next(self.catalogue.neighbours(z), (None, None))
        if neighbour is not None and network is not None:
            if neighbour.distance <= _SAME_POINT:
                entry = neighbour.entry
                estimate = self._assess(z, network)
                if not self.catalogue.is_of_this_equation(neighbour, estimate):
                    return self._obtain(z, aim)
                if not self._is_too_coarse(entry, estimate, aim):
                    stored = TrainedNetwork(self._problem, entry, network.eval())
                    shortfall = self._shortfall(entry.stop_reason, estimate, aim)
                    return Obtained(stored, estimate, False, shortfall)
            elif self._misleads(neighbour, network, z):
                neighbour = None
        steps = 0
        findings = []
        advice = ""
        candidates: list[tuple[str, Trained]] = []
        plans = list(self._plans(z, neighbour, aim))
        for number, (start, path, limit) in enumerate(plans):
            label = f"{start} network" + (f", attempt {number + 1}" if number > 0 else "")
            grows = start == "cold" or aim.tol is not None
            widest = self._widest if grows else min(self._widest, 1)
            own = replace(aim, widest=widest, label=label, acceptable=limit)
            attempt = _Attempt(number, replace(own, has_second_chance=number + 1 < len(plans)))
            network = None if start == "cold" else network
            for point, stages in path:
                trained = self._train(network, point, stages, attempt)
                network = trained.network
            steps = steps + attempt.steps
            estimate = trained.estimate
            if trained.reason == "diverged" or not estimate.imbalance <= limit:
                unmet = f"{estimate.imbalance:.1e} of the equations unmet"
                findings.append(f"{start}: {'diverged' if trained.reason == 'diverged' else unmet}")
                advice = estimate.advice()
                continue
            if start == "cold":
                self._check_uniqueness(trained, z, attempt.aim)
            # A user who stops the training does not want it begun again.
            shortfall = self._shortfall(trained.reason, estimate, aim)
            if shortfall <= DOUBTFUL or trained.reason == "stopped":
                break
            candidates.append((start, trained))
            # A later attempt must not train this network further.
            network = copy.deepcopy(network)
        else:
            if not candidates:
                raise SolveError(
                    f"no network was good enough ({'; '.join(findings)}; acceptable is "
                    f"{self._recipe.acceptable:g}): {advice}"
                )
            start, trained = self._best_of(candidates, z)
            shortfall = self._shortfall(trained.reason, trained.estimate, aim)
        entry = ZooEntry(
            name="",
            problem=type(self._problem).__name__,
            point=z.tolist(),
            parent=None if start == "cold" or neighbour is None else neighbour.entry.name,
            start=start,
            loss=trained.loss,
            imbalance=trained.estimate.imbalance,
            stop_reason=trained.reason,
            seconds=time.perf_counter() - started,
            steps=steps,
            architecture=architecture(trained.network),
            signature=signature(self._problem, z),
            tol=aim.tol,
            uncertainties=trained.estimate.unknowns(),
        )
        kept = self.catalogue.keep(entry, trained.network)
        return Obtained(kept, trained.estimate, True, shortfall)

    def _shortfall(self, reason: str, estimate: ErrorEstimate, aim: Aim) -> float:
        if reason == "target" or not self._is_linearisable or not (aim.tol or self._widest):
            return 0.0
        # Without a tol, a network that is free to grow should at least get beyond doubt.
        error = aim.error(estimate)
        return error if error > _NEAR_MISS * (aim.tol or DOUBTFUL) else 0.0

    def _best_of(self, candidates: list[tuple[str, Trained]], z: Tensor) -> tuple[str, Trained]:
        """Return the best of networks that all missed the aim, unless they disagree."""
        (start, best), *others = sorted(candidates, key=lambda one: one[1].estimate.errors[0])
        outputs = Outputs(self._problem, z)
        output = outputs(best.network)
        for _, other in others:
            rival = outputs(other.network)
            allowed = best.estimate.declared[1] + other.estimate.declared[1]
            if torch.dist(output, rival) > 3 * allowed:
                raise SolveError(
                    f"two networks missed tol, and give {output.tolist()!r:.80} and "
                    f"{rival.tolist()!r:.80}, far more apart than their errors allow: "
                    f"{best.estimate.advice()}"
                )
        return start, best

    def _is_too_coarse(self, entry: ZooEntry, estimate: ErrorEstimate, aim: Aim) -> bool:
        """Tell whether a stored network was stopped early, and short of what is wanted now."""
        if aim.tol is None or not self._is_linearisable:
            return entry.tol is not None and entry.stop_reason == "target"
        has_tried = entry.stop_reason != "target" and entry.tol is not None and entry.tol <= aim.tol
        return aim.error(estimate) > _NEAR_MISS * aim.tol and not has_tried

    def _misleads(self, neighbour: Neighbour, network: torch.nn.Module, z: Tensor) -> bool:
        """Tell whether a neighbour is no help: it is far, and dear to train or far from solving."""
        parts = [network]
        if isinstance(network, Windows):
            evolution = self._evolution(z)
            own = network.evolution
            if evolution is None or own not in (evolution, replace(evolution, is_built_in=False)):
                return True
            parts = network.networks
        if not (self._widest and neighbour.distance > _FAR):
            return False
        if max(weight_count(one.parameters()) for one in parts) > self.catalogue.weight_count:
            return True
        return len(parts) == 1 and not self._assess(z, network).residual < _NO_HELP

    def _evolution(self, z: Tensor) -> Evolution | None:
        """A network of a given shape stays one network, and keeps its conditions."""
        is_free = self._widest and self._recipe.precision == "float64"
        return evolution_of(Objective(self._problem, z)) if is_free else None

    def _check_uniqueness(self, trained: Trained, z: Tensor, aim: Aim) -> None:
        """Where the residual hardly holds the output, train from another start and compare."""
        estimate = trained.estimate
        if not self._is_linearisable or estimate.amplification() < _LOOSE:
            return
        rival_aim = replace(aim, tol=None, label="a second network, as a check")
        stages = [
            replace(stage, target_loss=max(estimate.residual**2, 1e-12))
            for stage in self._recipe.cold
        ]
        other = self._train(None, z, stages, _Attempt(9, rival_aim))
        outputs = [Outputs(self._problem, z)(one.network) for one in (trained, other)]
        residual = max(estimate.residual, other.estimate.residual)
        if torch.dist(outputs[0], outputs[1]) > max(1e-3, 100 * residual) * estimate.output_size():
            raise ModelError(
                f"{type(self._problem).__name__} seems to lack an initial or boundary condition: "
                f"at z = {z.tolist()}, two networks both meet the equations to {residual:.0e}, "
                f"but give {outputs[0].tolist()!r:.80} and {outputs[1].tolist()!r:.80}"
            )

    def _plans(
        self, z: Tensor, neighbour: Neighbour | None, aim: Aim
    ) -> Iterator[tuple[str, Sequence[tuple[Tensor, Sequence[Stage]]], float]]:
        """Yield the attempts: how each starts, where and how it trains, and what it must reach."""
        recipe = self._recipe
        count = 0 if neighbour is None else max(1, math.ceil(neighbour.distance / recipe.reach))
        if neighbour is not None and count <= _LONGEST_CONTINUATION:
            origin = z.new_tensor(neighbour.entry.point)
            parent = neighbour.entry
            # A problem need not exist between two counts or choices.
            origin[self._is_discrete] = z[self._is_discrete]
            start = "warm" if count == 1 else "continuation"
            stages = recipe._warm_for(neighbour.distance / count)
            limit = min(
                recipe.acceptable, max(_DECLINE * parent.imbalance, recipe.acceptable / 100)
            )
            if self._widest and aim.tol is None and parent.tol is None:
                # Its parent trained for as long as that paid, so it need only be as good.
                stages = [replace(stage, target_loss=parent.loss, patience=2) for stage in stages]
            path = [(origin.lerp(z, step / count), stages) for step in range(1, count + 1)]
            yield start, path, recipe.acceptable if self._widest else limit
            if not self._widest:
                longer = [replace(stage, steps=3 * stage.steps) for stage in recipe.warm]
                yield start, [(z, longer)], recipe.acceptable
        else:
            yield "cold", [(z, recipe.cold)], recipe.acceptable
        # An unknown field may settle on the wrong sign, which only another start mends.
        yield from [("cold", [(z, recipe.cold)], recipe.acceptable)] * (1 + 2 * self._seeks_a_field)

    def _train(
        self, network: torch.nn.Module | None, z: Tensor, stages: Sequence[Stage], attempt: _Attempt
    ) -> Trained:
        """Train a network further, or with None a new one."""
        evolution = self._evolution(z) if network is None else None
        if isinstance(network, Windows):
            return self._march(network, network.evolution, z, stages, attempt)
        if evolution is not None:
            return self._march(None, evolution, z, stages, attempt)
        aim = replace(attempt.aim, is_cold=network is None)
        own = self.catalogue.blank(attempt.number) if network is None else network
        module = self._fit(own, z, stages, aim, attempt)
        return Trained(
            own, self._assessed(module, own, z), module.stop_reason, module.held_out_loss
        )

    def _march(
        self,
        parent: Windows | None,
        evolution: Evolution,
        z: Tensor,
        stages: Sequence[Stage],
        attempt: _Attempt,
    ) -> Trained:
        problem = self._problem
        (first, last) = evolution.span(self._problem)
        steepness = self._recipe.steepness if parent is None else parent.steepness
        windows = Windows(problem, z, evolution, steepness)
        name = [*problem.domain][evolution.axis]

        def blank(number: int) -> Any:
            network = self.catalogue.blank(attempt.number, *([number] if number > 0 else []))
            network.steepness = steepness
            return network

        return March(
            windows,
            cold=stages if parent is None else self._recipe.cold,
            warm=stages,
            aim=attempt.aim,
            has_space=len(problem.domain) > 1,
            train=lambda stages, aim: self._fit(windows, z, stages, aim, attempt),
            blank=blank,
            assess=lambda module: self._assessed(module, windows, z),
            moment=lambda share: f"{name} = {first + share * (last - first):.6g}",
            switches=switches(Objective(problem, z), evolution),
        ).run(parent)

    def _assessed(
        self, module: PINNModule | None, network: torch.nn.Module, z: Tensor
    ) -> ErrorEstimate:
        """Take the estimate that ended the training, if there is one of full precision."""
        known = None if module is None else module._run.estimate
        if known and self._recipe.precision == "float64":
            return known
        return self._assess(z, network)

    def _assess(self, z: Tensor, network: torch.nn.Module) -> ErrorEstimate:
        device = float64_device(self.device or CPU)
        own = network if device == CPU else copy.deepcopy(network).to(device)
        return assess(self._problem, z.to(device), own)

    def _fit(
        self,
        network: torch.nn.Module,
        z: Tensor,
        stages: Sequence[Stage],
        aim: Aim,
        attempt: _Attempt,
    ) -> PINNModule:
        check_precision(self._recipe.precision, self.device or CPU)
        seed = seeded_generator(CPU, self._seed, attempt.number, z.tolist()).initial_seed()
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
                **trainer_options(self._options["accelerator"], self.device),
                "callbacks": self._callbacks(),
            }
            module._while_waiting = self._callbacks.set_aside
            fit(module, self.catalogue.directory / "lightning" / name, options)
            network.to(CPU, torch.float64).eval()
        attempt.steps += module.steps
        return module
