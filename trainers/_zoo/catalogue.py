"""A problem's networks: makes new ones, finds the stored ones that suit, and stores more."""

import contextlib
import copy
import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, StorageWarning, warn
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models import PINNProblem
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._estimates.judging import assess
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.child import as_stored, parent_of, stored_perceptron
from nippas_torch.trainers._networks.perceptron import Perceptron, weight_count
from nippas_torch.trainers._networks.reflected import REFLECTED, Reflected
from nippas_torch.trainers._networks.sharpened import VISCOSITY, Sharpened
from nippas_torch.trainers._networks.unknowns import STRETCH, with_unknowns
from nippas_torch.trainers._time.windows import Windows
from nippas_torch.trainers._training import rules
from nippas_torch.trainers._training.recipe import Recipe
from nippas_torch.trainers._zoo.signature import same_signature, signature
from nippas_torch.trainers._zoo.trained import TrainedNetwork
from nippas_torch.trainers._zoo.zoo import Zoo, ZooEntry

# A stored imbalance is found again to three digits. Format 1, which knew no `tol`, measured it at
# other points, where it was up to three times smaller.
_SAME_IMBALANCE = 1.1
_SAME_IMBALANCE_WITHOUT_TOL = 4.0
_ROUND_OFF = 1e-11


@dataclass(frozen=True)
class Neighbour:
    distance: float
    entry: ZooEntry
    zoo: Zoo


class Catalogue:
    """Writes to the first of `zoos`, and reads all."""

    def __init__(
        self, forms: Sequence[PINNProblem], recipe: Recipe, zoos: Sequence[Zoo], seed: int
    ) -> None:
        """The first of the problem's `forms` is trained. Stored networks may solve the others."""
        self._problem = problem = forms[0]
        self._forms = forms
        self._recipe = recipe
        self._zoos = zoos
        self._seed = seed
        self.directory = zoos[0].directory
        draws = problem.space().sample(4096)
        ranges = draws.amax(0) - draws.amin(0)
        self._units = torch.where(ranges > 0, ranges, draws[0].abs().clamp_min(1e-300))
        self._input_count = Objective(self._problem, draws[0]).input_count
        blank = self.blank(0)
        self._architecture = architecture(blank)
        self.has_perceptrons = isinstance(blank, Perceptron)
        #: The width to which networks may grow, or zero if they keep one shape.
        self.widest = (recipe.widest or 0) if self.has_perceptrons else 0
        self._takes_any_size = bool(self.widest) or recipe._sharpens
        self.weight_count = weight_count(blank.parameters())
        self._solved: dict[str, PINNProblem] = {}
        self._suitable: dict[str, bool] = {}
        self._assessed: set[str] = set()

    def blank(self, *attempt: int) -> Any:
        """Return a network with random weights, which differ from attempt to attempt."""
        generator = seeded_generator(CPU, "weights", self._seed, *attempt)
        # A user's module draws its weights from the global generator, which is put back.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(generator.initial_seed())
            own = self._problem.network()
            recipe = self._recipe
            # A stuck front gets a larger network when it starts again.
            is_again = recipe._sharpens and attempt[0] > 0
            width = rules.next_width(recipe.width, 2 * recipe.width) if is_again else recipe.width
            sizes = [self._input_count, *[width] * recipe.depth, len(self._problem.fields)]
            kind = Sharpened if recipe._sharpens else Perceptron
            if self._problem._is_water_between_walls:
                kind = Reflected
                sizes = [sizes[0] // 2, *sizes[1:-1], 1]
            network = (
                kind(sizes, recipe.steepness, generator) if own is None else copy.deepcopy(own)
            )
            return with_unknowns(self._problem, network.double())

    def problem_of(self, entry: ZooEntry) -> PINNProblem:
        """Return the form of the problem that a usable network solves."""
        return self._solved[entry.name]

    def is_a_parent(self, neighbour: Neighbour, network: torch.nn.Module | None) -> bool:
        """Tell whether training can start from a usable network."""
        is_of_its_kind = isinstance(network, Sharpened) or not self._recipe._sharpens
        return is_of_its_kind and self.problem_of(neighbour.entry) is self._problem

    def _is_solved_by(self, entry: ZooEntry) -> bool:
        z = self._units.new_tensor(entry.point)
        # Another problem's point may lie where this one is not defined.
        with contextlib.suppress(Exception):
            self._solved[entry.name] = next(
                one for one in self._forms if same_signature(entry.signature, signature(one, z))
            )
        return entry.name in self._solved

    def _may_differ(self, entry: ZooEntry) -> bool:
        """Tell whether a network serves in any size. One of another form has other inputs."""
        return self._takes_any_size or self.problem_of(entry) is not self._problem

    def _suits(self, entry: ZooEntry, zoo: Zoo) -> bool:
        if entry.name not in self._suitable:
            is_same_problem = len(entry.point) == len(self._units) and self._is_solved_by(entry)
            is_suitable = self._suitable[entry.name] = is_same_problem and (
                entry.architecture == self._architecture
                or (
                    self._may_differ(entry)
                    and isinstance(entry.architecture["layers"], float | int)
                )
            )
            if not is_suitable and zoo is self._zoos[0]:
                other = (
                    "architecture"
                    if is_same_problem
                    else f"problem, or another version of it ({entry.problem})"
                )
                _warn_unused(zoo, other)
        return self._suitable[entry.name]

    def is_of_this_equation(self, neighbour: Neighbour, estimate: ErrorEstimate) -> bool:
        """Tell whether a network meets the equations at its own point as well as it once did.

        A signature sees made-up fields of order one at a few points. It misses a term that matters
        only at the solution's own scales, or in a small place. A network that fails is not used.
        """
        entry = neighbour.entry
        slack = _SAME_IMBALANCE if entry.tol is not None else _SAME_IMBALANCE_WITHOUT_TOL
        if estimate.imbalance <= slack * entry.imbalance + _ROUND_OFF:
            return True
        self._suitable[entry.name] = False
        if neighbour.zoo is self._zoos[0]:
            _warn_unused(neighbour.zoo, f"problem, or another version of it ({entry.problem})")
        return False

    def neighbours(
        self, z: Tensor, *, one_a_family: bool = False
    ) -> Iterator[tuple[Neighbour, torch.nn.Module]]:
        """Yield the usable networks, the nearest first. A family is a parent with its children."""
        families: set[str] = set()
        found = [
            Neighbour(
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
                and neighbour.entry._family not in families
                and self._suits(neighbour.entry, neighbour.zoo)
                and (weights := neighbour.zoo._weights(neighbour.entry))
            ):
                families |= {neighbour.entry._family} if one_a_family else set()
                yield neighbour, self._rebuilt(neighbour.entry, weights)

    def _rebuilt(self, entry: ZooEntry, weights: dict[str, Tensor]) -> torch.nn.Module:
        shape = entry.architecture
        with torch.inference_mode(False):
            if VISCOSITY in weights:
                kind = Reflected if REFLECTED in weights else Sharpened
                network: torch.nn.Module = kind.like(weights, shape["layers"])
            elif not self._may_differ(entry):
                network = as_stored(self.blank(0), weights)
            elif "windows" in shape:
                network = Windows.described(
                    self.problem_of(entry), self._units.new_tensor(entry.point), shape
                )
            else:
                network = stored_perceptron(weights, shape["layers"])
                network = as_stored(with_unknowns(self._problem, network), weights)
            network.load_state_dict(weights)
        return network

    def trained_loss(self, entry: ZooEntry) -> float:
        """Return the loss that training reached, for an entry or for the parent of a child."""
        entries = (one for zoo in self._zoos for one in zoo.entries())
        return next((one.loss for one in entries if one.name == entry._family), entry.loss)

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
        for neighbour, network in self.neighbours(z):
            entry = neighbour.entry
            problem = self.problem_of(entry)
            if entry.name in self._assessed or self.is_of_this_equation(
                neighbour, assess(problem, self._units.new_tensor(entry.point), network)
            ):
                self._assessed.add(entry.name)
                return TrainedNetwork(problem, entry, network.eval())
        raise InputError(f"the zoo {self._zoos[0].directory} holds no network of this problem")

    def keep(self, entry: ZooEntry, network: torch.nn.Module) -> TrainedNetwork:
        marks = entry.point, entry.signature, entry.architecture, entry.tol, entry.parent
        # The imbalance tells it from a network of another equation with the same signature.
        name = hashlib.sha256(repr((*marks, entry.imbalance)).encode()).hexdigest()[:12]
        entry = replace(entry, name=name)
        precision = getattr(torch, self._recipe.precision)
        weights = {
            key: value.to(precision) if value.is_floating_point() else value
            for key, value in network.state_dict().items()
        }
        self._zoos[0]._add(entry, weights)
        return TrainedNetwork(self._problem, entry, network)


def _warn_unused(zoo: Zoo, other: str) -> None:
    warn(
        StorageWarning(
            f"the zoo {zoo.directory} holds networks of another {other}; they are not used"
        )
    )


def architecture(network: torch.nn.Module) -> dict[str, Any]:
    """A child has that of its parent."""
    network = parent_of(network)
    shapes = {name: list(value.shape) for name, value in network.state_dict().items()}
    shapes.pop(STRETCH, None)
    if isinstance(network, Windows):
        return {"weights": shapes, "layers": network.steepness} | network.description()
    # The list of layers shows what has no weights, such as activations.
    names = [type(module).__name__ for module in network.modules()]
    return {
        "weights": shapes,
        "layers": network.steepness if isinstance(network, Perceptron) else names,
    }
