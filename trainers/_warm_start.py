"""Finds a network in the zoos, or trains a new one from its nearest neighbour."""

import copy
import hashlib
import math
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError, StorageWarning, warn
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._assessment import Assessment, ShockAssessment
from nippas_torch.trainers._lightning import FreshCallbacks, PINNModule, fit
from nippas_torch.trainers._objective import Objective
from nippas_torch.trainers._outputs import Outputs
from nippas_torch.trainers._perceptron import Perceptron, weight_count
from nippas_torch.trainers._recipe import Recipe, Stage
from nippas_torch.trainers._scaling import Scaler
from nippas_torch.trainers._signature import same_signature, signature
from nippas_torch.trainers._strategies import strategy_of
from nippas_torch.trainers._trained import TrainedNetwork
from nippas_torch.trainers._training import Aim
from nippas_torch.trainers._zoo import Zoo, ZooEntry

_SAME_POINT = 1e-12
# A warm network that is this much worse than its parent has settled in the wrong place.
_DECLINE = 3.0
_LONGEST_CONTINUATION = 8
# Beyond this distance, a neighbour is passed over if its residual is so many times the terms.
_FAR, _NO_HELP = 0.3, 3.0
# Well-posed problems move their output by tens of times the scaled residual, not thousands.
_LOOSE = 3000.0
_NEAR_MISS = 1.2
#: Training that ends short of its aim, with an error above this, may have found a wrong solution.
#: Another start is then tried. A smaller value would repeat the slow end of more trainings.
DOUBTFUL = 3e-3
ADVICE = (
    "build initial and boundary values into the problem's constraint(), shorten its span of time, "
    "or give a Recipe with more steps or a wider network"
)


@dataclass(frozen=True)
class _Neighbour:
    distance: float
    entry: ZooEntry
    zoo: Zoo


@dataclass(frozen=True)
class _Attempt:
    entry: ZooEntry
    network: torch.nn.Module
    assessment: Assessment


class WarmStarter:
    """Writes to the first of `zoos`, and reads all."""

    def __init__(
        self,
        problem: PINNProblem,
        recipe: Recipe,
        zoos: Sequence[Zoo],
        seed: int,
        options: Mapping[str, Any],
    ) -> None:
        self._problem, self._recipe, self._zoos, self._seed, self._options = (
            problem,
            recipe,
            zoos,
            seed,
            options,
        )
        self._is_linearisable = strategy_of(problem).is_linearisable
        draws = problem.space().sample(4096)
        ranges = draws.amax(0) - draws.amin(0)
        self._units = torch.where(ranges > 0, ranges, draws[0].abs().clamp_min(1e-300))
        self._input_count = Objective(problem, draws[0]).input_count
        self._outputs, self._callbacks = Outputs(problem), FreshCallbacks(options["callbacks"])
        blank = self._blank(0)
        self._architecture = _architecture(blank)
        self._widest = (recipe.widest or 0) if isinstance(blank, Perceptron) else 0
        self._weight_count = weight_count(blank.parameters())
        self._suitable: dict[str, bool] = {}

    def _blank(self, attempt: int) -> torch.nn.Module:
        generator = seeded_generator(CPU, "weights", self._seed, attempt)
        # A user's module draws its weights from the global generator, which is put back.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(generator.initial_seed())
            own = self._problem.network()
            sizes = [
                self._input_count,
                *[self._recipe.width] * self._recipe.depth,
                len(self._problem.fields),
            ]
            return (
                Perceptron(sizes, self._recipe.steepness, generator)
                if own is None
                else copy.deepcopy(own)
            ).double()

    def _suits(self, entry: ZooEntry, zoo: Zoo) -> bool:
        if entry.name not in self._suitable:
            is_same_problem = len(entry.point) == len(self._units) and same_signature(
                entry.signature, signature(self._problem, self._units.new_tensor(entry.point))
            )
            is_suitable = self._suitable[entry.name] = is_same_problem and (
                entry.architecture == self._architecture
                or (self._widest > 0 and isinstance(entry.architecture["layers"], float | int))
            )
            if not is_suitable and zoo is self._zoos[0]:
                other = (
                    "architecture"
                    if is_same_problem
                    else f"problem, or another version of it ({entry.problem})"
                )
                warn(
                    StorageWarning(
                        f"the zoo {zoo.directory} holds networks of another {other}; they are not "
                        "used"
                    )
                )
        return self._suitable[entry.name]

    def _neighbours(self, z: Tensor) -> Iterator[tuple[_Neighbour, torch.nn.Module]]:
        """Yield the usable networks, the nearest first."""
        found = [
            _Neighbour(
                math.dist(
                    (z / self._units).tolist(),
                    [a / b for a, b in zip(entry.point, self._units.tolist(), strict=True)],
                ),
                entry,
                zoo,
            )
            for zoo in self._zoos
            for entry in zoo.entries()
            if len(entry.point) == len(z) or self._suits(entry, zoo)
        ]
        for neighbour in sorted(found, key=lambda one: (one.distance, one.entry.imbalance)):
            is_good = neighbour.entry.imbalance <= self._recipe.acceptable
            if (
                is_good
                and self._suits(neighbour.entry, neighbour.zoo)
                and (weights := neighbour.zoo._weights(neighbour.entry))
            ):
                yield neighbour, self._rebuilt(neighbour.entry, weights)

    def _rebuilt(self, entry: ZooEntry, weights: dict[str, Tensor]) -> torch.nn.Module:
        if not self._widest:
            network = self._blank(0)
        else:
            sizes = [self._input_count, *(len(weights[f"layers.{n}"]) for n in range(len(weights)))]
            with torch.inference_mode(False):
                network = Perceptron(sizes, entry.architecture["layers"], seeded_generator(CPU, 0))
        network.load_state_dict(weights)
        return network

    def take_in(self, zoo: Zoo) -> list[list[float]]:
        """Return the points of a zoo's usable networks. Those of an unknown zoo are copied."""
        is_known = any(zoo.directory == one.directory for one in self._zoos)
        points = []
        for entry in zoo.entries():
            if entry.imbalance <= self._recipe.acceptable and self._suits(entry, zoo):
                if not is_known and (weights := zoo._weights(entry)):
                    self._zoos[0]._add(entry, weights)
                points.append(entry.point)
        return points

    def nearest(self, z: Tensor) -> TrainedNetwork:
        for neighbour, network in self._neighbours(z):
            return TrainedNetwork(self._problem, neighbour.entry, network.eval())
        raise InputError(f"the zoo {self._zoos[0].directory} holds no network of this problem")

    def assess(self, network: torch.nn.Module, z: Tensor) -> Assessment:
        objective = Objective(self._problem, z)
        scaler = Scaler(objective, objective.held_out, self._outputs.channels)
        if not self._is_linearisable:
            return ShockAssessment(objective, scaler, self._outputs, network)
        if isinstance(network, Perceptron):
            network = copy.deepcopy(network)
            scaler.adopt(network)
        return Assessment(objective, scaler, self._outputs, network)

    def obtain(self, z: Tensor, aim: Aim) -> tuple[TrainedNetwork, Assessment, bool]:
        """Return the network at z (d,), its assessment, and whether it had to be trained."""
        started = time.perf_counter()
        neighbour, network = next(self._neighbours(z), (None, None))
        if neighbour is not None and network is not None:
            if neighbour.distance <= _SAME_POINT:
                assessment = self.assess(network, z)
                if not self._is_too_coarse(neighbour.entry, assessment, aim):
                    return (
                        TrainedNetwork(self._problem, neighbour.entry, network.eval()),
                        assessment,
                        False,
                    )
            elif self._widest and neighbour.distance > _FAR and self._misleads(network, z):
                neighbour = None
        steps, findings = 0, []
        doubtful: list[_Attempt] = []
        for attempt, (start, path, limit) in enumerate(self._plans(z, neighbour, aim)):
            if start == "cold" or network is None:
                network = self._blank(attempt)
            label = f"{start} network" + f", attempt {attempt + 1}" * (attempt > 0)
            grows = start == "cold" or aim.tol is not None
            widest = self._widest if grows else min(self._widest, 1)
            own = replace(aim, widest=widest, is_cold=start == "cold", label=label)
            for point, stages in path:
                module = self._train(network, point, stages, attempt, own)
                steps += module.steps
            assessment = self._assessed(module, z)
            if module.stop_reason == "diverged" or not assessment.imbalance <= limit:
                unmet = f"{assessment.imbalance:.1e} of the equations unmet"
                findings.append(
                    f"{start}: {'diverged' if module.stop_reason == 'diverged' else unmet}"
                )
                continue
            if start == "cold":
                self._check_uniqueness(network, z, assessment, own)
            entry = ZooEntry(
                name="",
                problem=type(self._problem).__name__,
                point=z.tolist(),
                parent=None if start == "cold" or neighbour is None else neighbour.entry.name,
                start=start,
                loss=module.held_out_loss,
                imbalance=assessment.imbalance,
                stop_reason=module.stop_reason,
                seconds=0.0,
                steps=0,
                architecture=_architecture(network),
                signature=signature(self._problem, z),
                tol=aim.tol,
            )
            found = _Attempt(entry, network, assessment)
            if self.shortfall(entry, assessment, aim) <= DOUBTFUL:
                break
            doubtful.append(found)
            # A later attempt must not train this network further.
            network = copy.deepcopy(network)
        else:
            found = self._best_of(doubtful, findings, z)
        entry = replace(found.entry, seconds=time.perf_counter() - started, steps=steps)
        return self._keep(entry, found.network), found.assessment, True

    def shortfall(self, entry: ZooEntry, assessment: Assessment, aim: Aim) -> float:
        """Return the error of a network whose training has ended short of the aim, or else zero."""
        has_ended = entry.stop_reason in ("plateau", "steps")
        if not (has_ended and aim.tol and self._is_linearisable):
            return 0.0
        error = aim.error(assessment)
        return error if error > _NEAR_MISS * aim.tol else 0.0

    def _best_of(self, doubtful: list[_Attempt], findings: list[str], z: Tensor) -> _Attempt:
        """Return the best of networks that all missed the aim, unless they disagree."""
        if not doubtful:
            raise SolveError(
                f"no network was good enough ({'; '.join(findings)}; acceptable is "
                f"{self._recipe.acceptable:g}); {ADVICE}"
            )
        best, *others = sorted(doubtful, key=lambda one: one.assessment.errors[0])
        output = self._outputs(z, best.network)
        for other in others:
            rival = self._outputs(z, other.network)
            if torch.dist(output, rival) > 3 * (
                best.assessment.errors[1] + other.assessment.errors[1]
            ):
                raise SolveError(
                    f"two networks missed tol, and give {output.tolist()!r:.80} and "
                    f"{rival.tolist()!r:.80}, far more apart than their errors allow; {ADVICE}"
                )
        return best

    def _assessed(self, module: PINNModule, z: Tensor) -> Assessment:
        known = module._run.assessment
        is_double = self._recipe.precision == "float64" and module._run.objective.z.device == CPU
        return known if known is not None and is_double else self.assess(module.network, z)

    def _is_too_coarse(self, entry: ZooEntry, assessment: Assessment, aim: Aim) -> bool:
        """Tell whether a stored network was stopped early, and short of what is wanted now."""
        if aim.tol is None or not self._is_linearisable:
            return entry.tol is not None and entry.stop_reason == "target"
        has_tried = entry.stop_reason != "target" and entry.tol is not None and entry.tol <= aim.tol
        return aim.error(assessment) > _NEAR_MISS * aim.tol and not has_tried

    def _misleads(self, network: torch.nn.Module, z: Tensor) -> bool:
        """Tell whether a far neighbour is no help: it is dear to train, or far from solving."""
        if weight_count(network.parameters()) > self._weight_count:
            return True
        return not self.assess(network, z).residual < _NO_HELP

    def _check_uniqueness(
        self, network: torch.nn.Module, z: Tensor, assessment: Assessment, aim: Aim
    ) -> None:
        """Where the residual hardly holds the output, train from another start and compare."""
        if not self._is_linearisable or assessment.amplification() < _LOOSE:
            return
        other = self._blank(9)
        rival_aim = replace(aim, tol=None, label="a second network, as a check")
        stages = [
            replace(stage, target_loss=max(assessment.residual**2, 1e-12))
            for stage in self._recipe.cold
        ]
        self._train(other, z, stages, 9, rival_aim)
        outputs = [self._outputs(z, one) for one in (network, other)]
        residual = max(assessment.residual, self.assess(other, z).residual)
        if (
            torch.dist(outputs[0], outputs[1])
            > max(1e-3, 100 * residual) * assessment.output_size()
        ):
            raise ModelError(
                f"{type(self._problem).__name__} seems to lack an initial or boundary condition: "
                f"at z = {z.tolist()}, two networks both meet the equations to {residual:.0e}, "
                f"but give {outputs[0].tolist()!r:.80} and {outputs[1].tolist()!r:.80}"
            )

    def _plans(
        self, z: Tensor, neighbour: _Neighbour | None, aim: Aim
    ) -> Iterator[tuple[str, Sequence[tuple[Tensor, Sequence[Stage]]], float]]:
        """Yield the attempts: how each starts, where and how it trains, and what it must reach."""
        recipe = self._recipe
        count = 0 if neighbour is None else max(1, math.ceil(neighbour.distance / recipe.reach))
        if neighbour is not None and count <= _LONGEST_CONTINUATION:
            origin, parent = z.new_tensor(neighbour.entry.point), neighbour.entry
            start = "warm" if count == 1 else "continuation"
            stages = recipe.warm_for(neighbour.distance / count)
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
        yield "cold", [(z, recipe.cold)], recipe.acceptable

    def _train(
        self, network: torch.nn.Module, z: Tensor, stages: Sequence[Stage], attempt: int, aim: Aim
    ) -> PINNModule:
        seed = 1 + seeded_generator(CPU, self._seed, attempt, z.tolist()).initial_seed()
        root = (
            self._zoos[0].directory
            / "lightning"
            / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
        )
        with torch.inference_mode(False):
            precision = getattr(torch, self._recipe.precision)
            module = PINNModule(
                self._problem, z.clone(), network.to(precision).train(), stages, seed
            )
            module._aim = aim
            fit(module, root, {**self._options, "callbacks": self._callbacks()})
            network.to(CPU, torch.float64).eval()
        return module

    def _keep(self, entry: ZooEntry, network: torch.nn.Module) -> TrainedNetwork:
        name = hashlib.sha256(
            repr(
                (entry.point, entry.signature, entry.architecture, entry.tol, entry.parent)
            ).encode()
        ).hexdigest()[:12]
        entry = replace(entry, name=name)
        precision = getattr(torch, self._recipe.precision)
        weights = {
            key: value.to(precision) if value.is_floating_point() else value
            for key, value in network.state_dict().items()
        }
        self._zoos[0]._add(entry, weights)
        return TrainedNetwork(self._problem, entry, network)


def _architecture(network: torch.nn.Module) -> dict[str, Any]:
    shapes = {name: list(value.shape) for name, value in network.state_dict().items()}
    # The list of layers shows what has no weights, such as activations.
    names = [type(module).__name__ for module in network.modules()]
    return {
        "weights": shapes,
        "layers": network.steepness if isinstance(network, Perceptron) else names,
    }
