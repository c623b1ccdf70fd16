"""How a network is built and trained."""

import math
from dataclasses import dataclass, replace
from typing import Self

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import as_count
from nippas_torch.models import PINNProblem
from nippas_torch.models._checks import choice
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._shocks.law import is_inviscid_law
from nippas_torch.trainers._survey.split import split
from nippas_torch.trainers._survey.survey import with_foci

FIRST_ORDER = ("adam", "soap")
LEAST_SQUARES = "least-squares"
VANISHING_VISCOSITY = "vanishing-viscosity"
OPTIMIZERS = (*FIRST_ORDER, "lbfgs", "levenberg-marquardt", LEAST_SQUARES, VANISHING_VISCOSITY)
_LEAST_SHARE = 0.2


@dataclass(frozen=True)
class Stage:
    """One optimiser, for at most `steps` steps.

    "least-squares" leaves the weights alone, and solves in the span of the network's derivatives
    by them. As the first stage, it spares the others if it meets `tol`. As the last, it follows a
    training that has not. "vanishing-viscosity" solves an inviscid conservation law, and stands
    alone.

    points: collocation points in a step.
    batches: how many such sets are drawn at once and taken in turn (Adam and SOAP).
    learning_rate: the peak, for Adam and SOAP; it falls to nearly zero by the last step.
    resample: put more of the points where the residual and the curvature are large.
    target_loss: stop training when the held-out loss is below this.
    patience: end the stage after this many rounds that cut the held-out loss by under a tenth.

    >>> Stage("adam", steps=2000, points=512, learning_rate=1e-3).optimizer
    'adam'
    """

    optimizer: str
    steps: int
    points: int = 1024
    batches: int = 1
    learning_rate: float = 3e-3
    resample: bool = False
    target_loss: float = 0.0
    patience: int | None = None

    def __post_init__(self) -> None:
        choice(self.optimizer, "optimizer", OPTIMIZERS)
        for name in ("steps", "points", "batches"):
            as_count(getattr(self, name), name)
        if not 0 < self.learning_rate < math.inf:
            raise InputError(f"learning_rate must be positive, got {self.learning_rate}")


@dataclass(frozen=True)
class Recipe:
    """A perceptron of `depth` layers of `width`, and its `cold` and `warm` training.

    steepness: the slope of the first layer's units; larger suits sharper fronts.
    precision: "float32" or "float64", while training.
    reach: the longest warm step, in units of the inputs' ranges. Longer jumps go in several,
        and shorter ones get a share of `warm`.
    acceptable: the largest share of the equations that a network may leave unmet.
    widest: the width to which the network may grow when its progress slows, with more points to
        match. Such a recipe also starts from stored networks of any size.

    >>> stages = (Stage("levenberg-marquardt", 200),)
    >>> recipe = Recipe(cold=stages, warm=stages, width=20, depth=3)
    """

    cold: tuple[Stage, ...]
    warm: tuple[Stage, ...]
    width: int = 16
    depth: int = 4
    steepness: float = 1.0
    precision: str = "float64"
    reach: float = 0.2
    acceptable: float = 0.2
    widest: int | None = None

    def __post_init__(self) -> None:
        as_count(self.width, "width")
        as_count(self.depth, "depth")
        choice(self.precision, "precision", ("float32", "float64"))
        for name in ("cold", "warm"):
            stages = getattr(self, name)
            if not (
                isinstance(stages, tuple | list)
                and stages
                and all(isinstance(s, Stage) for s in stages)
            ):
                raise InputError(f"{name} must be a list of one or more stages, got {stages!r}")
            places = {n for n, stage in enumerate(stages) if stage.optimizer == LEAST_SQUARES}
            if places - {0, len(stages) - 1}:
                raise InputError(f"{name}: {LEAST_SQUARES!r} must be the first stage or the last")
        optimizers = [stage.optimizer for stage in (*self.cold, *self.warm)]
        if VANISHING_VISCOSITY in optimizers and optimizers != [VANISHING_VISCOSITY] * 2:
            raise InputError(f"{VANISHING_VISCOSITY!r} must be the only stage of cold and of warm")
        for name in ("steepness", "reach", "acceptable"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, got {getattr(self, name)}")

    @property
    def _sharpens(self) -> bool:
        return self.cold[0].optimizer == VANISHING_VISCOSITY

    def _solved(self, problem: PINNProblem) -> PINNProblem:
        """Return the form of a problem that this recipe trains."""
        return problem._as_inviscid() if self._sharpens else with_foci(problem)

    def _warm_for(self, distance: float) -> list[Stage]:
        """Return the warm stages for a jump of `distance`, which is at most `reach`.

        A high learning rate undoes what a near parent knows, and the steps then go into relearning
        it. So Adam and SOAP get less of both; the other optimisers stop by themselves.
        """
        share = min(max(distance / self.reach, _LEAST_SHARE), 1.0)
        return [
            replace(
                stage,
                steps=math.ceil(share * stage.steps),
                learning_rate=math.sqrt(share) * stage.learning_rate,
            )
            if stage.optimizer in FIRST_ORDER
            else stage
            for stage in self.warm
        ]

    @classmethod
    def default(cls, problem: PINNProblem) -> Self:
        """Return the best measured recipe for the problem's kind."""
        law = split(problem)._as_inviscid()
        if problem.has_shocks and is_inviscid_law(Objective(law, problem.space().sample(1)[0])):
            # Depth sharpens a front more cheaply than width.
            stages = (Stage(VANISHING_VISCOSITY, 1000, 2400),)
            recipe = cls(stages, stages, width=10, depth=6, steepness=2.0, reach=math.inf)
            if not law._is_water_between_walls:
                # In float32, a flux that is not convex ends with thrice the error.
                return recipe
            return replace(recipe, warm=(replace(stages[0], points=1200),), precision="float32")
        if problem.has_shocks:
            return cls(
                cold=(Stage("soap", 4000, 512, batches=16, learning_rate=1e-2),),
                warm=(Stage("soap", 300, 512, batches=16, learning_rate=4e-3),),
                width=32,
                steepness=14.0,
                reach=0.12,
                precision="float32",
            )
        stage = Stage(
            "levenberg-marquardt", 1500, 384, resample=True, target_loss=1e-15, patience=6
        )
        solve = Stage(LEAST_SQUARES, 16, 384, resample=True, patience=1)
        return cls(
            cold=(stage, solve),
            warm=(solve, stage, solve),
            width=12,
            depth=3,
            steepness=2.0,
            reach=math.inf,
            acceptable=0.02,
            widest=24,
        )

    @classmethod
    def paper(cls) -> Self:
        """Return the paper's network, 7 layers of 40 on 100,000 points, trained with Adam."""
        return cls(
            cold=(Stage("adam", 20_000, 1000, batches=100, learning_rate=2e-3),),
            warm=(Stage("adam", 2000, 1000, batches=100, learning_rate=5e-4),),
            width=40,
            depth=7,
            precision="float32",
            acceptable=0.4,
        )
