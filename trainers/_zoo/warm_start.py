"""Finds a network in the zoos, or trains a new one from its nearest neighbour."""

import copy
import itertools
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.tensors import CPU
from nippas_torch._spaces.space import domain_of
from nippas_torch.models import PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._estimates.shocks import SharpenedErrorEstimate
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.strategies import strategy_of
from nippas_torch.trainers._networks.child import parent_of
from nippas_torch.trainers._networks.perceptron import weight_count
from nippas_torch.trainers._steps.cohort import has_waited_for_memory, stepping
from nippas_torch.trainers._time.evolution import Evolution, evolution_of
from nippas_torch.trainers._time.windows import Windows, parts_of
from nippas_torch.trainers._training.fitter import Attempt, Fitter, has_ended, split
from nippas_torch.trainers._training.lightning import PINNModule
from nippas_torch.trainers._training.marching import Trained
from nippas_torch.trainers._training.recipe import LEAST_SQUARES, Recipe, Stage
from nippas_torch.trainers._training.rules import DOUBTFUL
from nippas_torch.trainers._training.training import Aim
from nippas_torch.trainers._zoo.catalogue import Catalogue, Neighbour, architecture
from nippas_torch.trainers._zoo.signature import signature
from nippas_torch.trainers._zoo.trained import TrainedNetwork
from nippas_torch.trainers._zoo.zoo import ZooEntry

_SAME_POINT = 1e-12
# A warm network that is this much worse than its parent has settled in the wrong place.
_DECLINE = 3.0
_LONGEST_CONTINUATION = 8
# A child costs a fifth of a training, or less.
_MOST_PARENTS = 3
# If a child has more loss than this, the solution has a feature that farther parents lack too.
_OUT_OF_REACH = 1e-5
# Beyond this distance, a neighbour is passed over if its residual is so many times the terms.
_FAR = 0.3
_NO_HELP = 3.0
# Well-posed problems move their output by tens of times the scaled residual, not thousands.
_LOOSE = 3000.0
_NEAR_MISS = 1.2


@dataclass(frozen=True)
class Obtained:
    network: TrainedNetwork
    estimate: ErrorEstimate
    is_new: bool
    #: Its error, if its training has ended short of the aim, and otherwise zero.
    shortfall: float


@dataclass(frozen=True)
class _Origin:
    """Where a new network came from, and what it cost."""

    start: str
    neighbour: Neighbour | None
    attempt: Attempt
    #: The clock's reading when the search began.
    started: float


#: How an attempt starts, where and how it trains, and the imbalance that it must reach.
_Plan = tuple[str, Sequence[tuple[Tensor, Sequence[Stage]]], float]


def _size_of(network: torch.nn.Module) -> int:
    """Return the number of weights of the largest trained network behind this one."""
    return max(weight_count(parent_of(one).parameters()) for one in parts_of(network))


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
        self._fitter = Fitter(
            problem, recipe, catalogue.blank, catalogue.directory, seed, options, device
        )
        self._widest = catalogue.widest
        self._is_linearisable = strategy_of(problem).is_linearisable
        space = problem.space()
        self._is_discrete = domain_of(space).notation.is_discrete
        equations = Objective(problem, space.sample(1)[0]).shape[1]
        self._seeks_a_field = equations < len(problem.fields)
        optimizers = {stage.optimizer for stage in (*recipe.cold, *recipe.warm)}
        if LEAST_SQUARES in optimizers and not self._is_linearisable:
            raise InputError(
                f"with `has_shocks` a {LEAST_SQUARES!r} stage cannot help, since a small change of "
                "the weights moves no shock; leave it out"
            )
        first, ordinary, _ = split(recipe.warm)
        #: Whether a network is sought among the children of several parents, before any training.
        self._has_children = bool(first and ordinary) and recipe.precision == "float64"
        self.can_share_steps = catalogue.has_perceptrons and (
            "levenberg-marquardt" in optimizers or recipe._sharpens
        )

    def needs_a_parent(self, z: Sequence[float]) -> bool:
        """Tell whether one network should be trained first, so that others can be its children."""
        point = torch.tensor(z, dtype=torch.float64, device=CPU)
        return self._has_children and next(self.catalogue.neighbours(point), None) is None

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
        if neighbour is not None and network is not None and neighbour.distance <= _SAME_POINT:
            entry = neighbour.entry
            problem = self.catalogue.problem_of(entry)
            estimate = self._fitter.assess(z, network, problem)
            if not self.catalogue.is_of_this_equation(neighbour, estimate):
                return self._obtain(z, aim)
            # A network that was trained without the foci may have missed a small feature.
            is_blind = self._problem._foci and problem is not self._problem
            if not (is_blind or self._is_too_coarse(entry, estimate, aim)):
                stored = TrainedNetwork(problem, entry, network.eval())
                shortfall = self._shortfall(entry.stop_reason, estimate, aim)
                return Obtained(stored, estimate, False, shortfall)
        if neighbour is not None and not self.catalogue.is_a_parent(neighbour, network):
            parents = (
                one for one in self.catalogue.neighbours(z) if self.catalogue.is_a_parent(*one)
            )
            neighbour, network = next(parents, (None, None))
        search = Attempt(0, replace(aim, label="child", acceptable=self._recipe.acceptable))
        warm = self._recipe.warm
        if self._has_children and network is not None and len(parts_of(network)) == 1:
            tried = self._children(z, search)
            warm = warm[1:]
            if tried and has_ended(tried[-1][1]):
                neighbour, module = tried[-1]
                child = self._fitter.result_of(module, z)
                return self._kept(child, z, aim, _Origin("warm", neighbour, search, started))
            if tried:
                neighbour, module = min(tried, key=lambda pair: pair[1].held_out_loss)
                network = module.network
        if neighbour is not None and network is not None and self._misleads(neighbour, network, z):
            neighbour = None
        start, trained = self._trained(
            z, aim, self._plans(z, neighbour, warm, aim), network, search
        )
        return self._kept(trained, z, aim, _Origin(start, neighbour, search, started))

    def _children(self, z: Tensor, attempt: Attempt) -> list[tuple[Neighbour, PINNModule]]:
        """Solve in the spans of the nearest parents, until a child meets the aim."""
        tried: list[tuple[Neighbour, PINNModule]] = []
        aim = replace(attempt.aim, is_cold=False)
        families = self.catalogue.neighbours(z, one_a_family=True)
        for neighbour, network in itertools.islice(families, _MOST_PARENTS):
            if not self.catalogue.is_a_parent(neighbour, network):
                continue
            if len(parts_of(network)) > 1 or self._is_of_another_evolution(network, z):
                continue
            # The child of a widened parent costs as much as a training.
            if tried and _size_of(network) > self.catalogue.weight_count:
                continue
            stages = self._as_good_as(neighbour, self._recipe.warm[:1], aim)
            module = self._fitter.fit(network, z, stages, aim, attempt)
            tried.append((neighbour, module))
            if has_ended(module) or not module.held_out_loss < _OUT_OF_REACH:
                break
        return tried

    def _as_good_as(self, neighbour: Neighbour, stages: Sequence[Stage], aim: Aim) -> list[Stage]:
        """Without a tol, a parent that trained for as long as that paid sets the standard."""
        if aim.tol is not None or neighbour.entry.tol is not None:
            return list(stages)
        loss = self.catalogue.trained_loss(neighbour.entry)
        return [replace(stage, target_loss=loss, patience=2) for stage in stages]

    def _trained(
        self,
        z: Tensor,
        aim: Aim,
        ways: Iterable[_Plan],
        network: torch.nn.Module | None,
        whole: Attempt,
    ) -> tuple[str, Trained]:
        """Try the plans until one succeeds. Return its start and its network."""
        findings = []
        advice = ""
        candidates: list[tuple[str, Trained]] = []
        plans = list(ways)
        for number, (start, path, limit) in enumerate(plans):
            label = f"{start} network" + (f", attempt {number + 1}" if number > 0 else "")
            grows = start == "cold" or aim.tol is not None
            widest = self._widest if grows else min(self._widest, 1)
            own = replace(aim, widest=widest, label=label, acceptable=limit)
            attempt = Attempt(number, replace(own, has_second_chance=number + 1 < len(plans)))
            network = None if start == "cold" else network
            for point, stages in path:
                trained = self._train(network, point, stages, attempt)
                network = trained.network
            whole.steps += attempt.steps
            whole.has_trained |= attempt.has_trained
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
                return start, trained
            candidates.append((start, trained))
            # A later attempt must not train this network further.
            network = copy.deepcopy(network)
        if not candidates:
            if names := list(unknowns_of(self._problem)):
                advice += f". The guess of {' or '.join(map(repr, names))} may also be far off"
            raise SolveError(
                f"no network was good enough ({'; '.join(findings)}; acceptable is "
                f"{self._recipe.acceptable:g}): {advice}"
            )
        return self._best_of(candidates, z)

    def _kept(self, trained: Trained, z: Tensor, aim: Aim, origin: _Origin) -> Obtained:
        parent = None
        is_child = False
        if origin.start != "cold" and origin.neighbour is not None:
            is_child = not origin.attempt.has_trained
            parent = origin.neighbour.entry._family
        entry = ZooEntry(
            name="",
            problem=type(self._problem).__name__,
            point=z.tolist(),
            parent=parent,
            start=origin.start,
            loss=trained.loss,
            imbalance=trained.estimate.imbalance,
            stop_reason=trained.reason,
            seconds=time.perf_counter() - origin.started,
            steps=origin.attempt.steps,
            architecture=architecture(trained.network),
            signature=signature(self._problem, z),
            tol=aim.tol,
            uncertainties=trained.estimate.unknowns(),
            is_child=is_child,
        )
        kept = self.catalogue.keep(entry, trained.network)
        shortfall = self._shortfall(trained.reason, trained.estimate, aim)
        return Obtained(kept, trained.estimate, True, shortfall)

    def _shortfall(self, reason: str, estimate: ErrorEstimate, aim: Aim) -> float:
        if isinstance(estimate, SharpenedErrorEstimate):
            error = aim.error(estimate)
            is_short = error > _NEAR_MISS * aim.tol if aim.tol else estimate.is_stuck
            return error if is_short else 0.0
        if not self._is_linearisable or not (aim.tol or (self._widest and reason != "target")):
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
        can_aim = self._is_linearisable or self._recipe._sharpens
        if aim.tol is None or not can_aim:
            return entry.tol is not None and entry.stop_reason == "target"
        has_tried = entry.stop_reason != "target" and entry.tol is not None and entry.tol <= aim.tol
        return aim.error(estimate) > _NEAR_MISS * aim.tol and not has_tried

    def _misleads(self, neighbour: Neighbour, network: torch.nn.Module, z: Tensor) -> bool:
        """Tell whether a neighbour is no help: it is far, and dear to train or far from solving."""
        if neighbour.distance <= _SAME_POINT:
            return False
        if self._is_of_another_evolution(network, z):
            return True
        if not (self._widest and neighbour.distance > _FAR):
            return False
        if _size_of(network) > self.catalogue.weight_count:
            return True
        is_single = len(parts_of(network)) == 1
        return is_single and not self._fitter.assess(z, network, self._problem).residual < _NO_HELP

    def _is_of_another_evolution(self, network: torch.nn.Module, z: Tensor) -> bool:
        if not isinstance(network, Windows):
            return False
        evolution = self._evolution(z)
        if evolution is None:
            return True
        return network.evolution not in (evolution, replace(evolution, is_built_in=False))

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
        other = self._train(None, z, stages, Attempt(9, rival_aim))
        outputs = [Outputs(self._problem, z)(one.network) for one in (trained, other)]
        residual = max(estimate.residual, other.estimate.residual)
        if torch.dist(outputs[0], outputs[1]) > max(1e-3, 100 * residual) * estimate.output_size():
            raise ModelError(
                f"{type(self._problem).__name__} seems to lack an initial or boundary condition: "
                f"at z = {z.tolist()}, two networks both meet the equations to {residual:.0e}, "
                f"but give {outputs[0].tolist()!r:.80} and {outputs[1].tolist()!r:.80}"
            )

    def _plans(
        self, z: Tensor, neighbour: Neighbour | None, warm: Sequence[Stage], aim: Aim
    ) -> Iterator[_Plan]:
        recipe = replace(self._recipe, warm=tuple(warm))
        count = 0 if neighbour is None else max(1, math.ceil(neighbour.distance / recipe.reach))
        if neighbour is not None and count <= _LONGEST_CONTINUATION:
            origin = z.new_tensor(neighbour.entry.point)
            parent = neighbour.entry
            # A problem need not exist between two counts or choices.
            origin[self._is_discrete] = z[self._is_discrete]
            start = "warm" if count == 1 else "continuation"
            stages = recipe._warm_for(neighbour.distance / count)
            if recipe._sharpens:
                yield start, [(z, stages)], recipe.acceptable
                yield "cold", [(z, recipe.cold)], recipe.acceptable
                return
            limit = min(
                recipe.acceptable, max(_DECLINE * parent.imbalance, recipe.acceptable / 100)
            )
            if self._widest:
                stages = self._as_good_as(neighbour, stages, aim)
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
        self, network: torch.nn.Module | None, z: Tensor, stages: Sequence[Stage], attempt: Attempt
    ) -> Trained:
        evolution = self._evolution(z) if network is None else None
        return self._fitter.train(network, evolution, z, stages, attempt)
