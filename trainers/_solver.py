"""A physics-informed network as a black box."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.errors import AccuracyWarning, InputError, ModelError, SolveError, warn
from nippas_torch._base.tensors import CPU, as_count
from nippas_torch._solver.blackbox import BlackBox, Solution, output_label
from nippas_torch._solver.capabilities import (
    WANTED_ERROR,
    Batching,
    Capabilities,
    Capable,
    WantedError,
)
from nippas_torch._solver.reads import unobserved
from nippas_torch._spaces.space import domain_of
from nippas_torch._tables.labels import by_name
from nippas_torch.models import PINNProblem
from nippas_torch.models._checks import inputs
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._estimates.shocks import SharpenedErrorEstimate
from nippas_torch.trainers._loss.collocation import (
    Collocation,
    equation_at,
    named_inputs,
    stacked_terms,
)
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.places import named, spread_points
from nippas_torch.trainers._loss.posed import has_own, is_moving
from nippas_torch.trainers._loss.strategies import strategy_of
from nippas_torch.trainers._shocks.law import Law
from nippas_torch.trainers._steps.cohort import together
from nippas_torch.trainers._survey.coefficients import jump_of
from nippas_torch.trainers._survey.split import has_complex_output, split
from nippas_torch.trainers._training.lightning import FreshCallbacks
from nippas_torch.trainers._training.recipe import Recipe
from nippas_torch.trainers._training.rules import DOUBTFUL
from nippas_torch.trainers._training.training import Aim
from nippas_torch.trainers._zoo.catalogue import Catalogue
from nippas_torch.trainers._zoo.placed import Placed
from nippas_torch.trainers._zoo.signature import signature
from nippas_torch.trainers._zoo.trained import TrainedNetwork
from nippas_torch.trainers._zoo.warm_start import Obtained
from nippas_torch.trainers._zoo.zoo import Zoo, shipped_zoo

# Each network in training holds its points and its Lightning fit, so this bounds their memory.
_LARGEST_COHORT = 256
# A larger batch trains each network faster, and a study places its points with less knowledge.
_STUDY_BATCH = 8


class PINNSolver(BlackBox, Capable):
    """Solves `problem` at z by training a network from the nearest one in the `zoo` directory.

    The values are the fields at the problem's output points and at `probes` fixed points. The
    terms are the network's exact derivatives there.

    recipe: the network and its training; the default is `Recipe.default(problem)`.
    shipped: also start from the package's pre-trained networks, where they suit the problem.
    seed: of the first weights and of the collocation points.
    callbacks, logger: passed to each Lightning `Trainer`.
    accelerator: Lightning's name of where to train. With None, that is the solver's own device,
        which `to` and a study set.
    tol: the error wanted of each network, relative to the fields' variation. With None, a study
        with a `tol` asks for what it needs, and otherwise training goes on while it pays.

    >>> solver = PINNSolver(DamBreak(), zoo="zoo")
    >>> solver.nearest([10, 0.75, -0.25]).entry.problem  # from the shipped zoo
    'DamBreak'
    """

    def __init__(
        self,
        problem: PINNProblem,
        zoo: str | PathLike[str],
        *,
        recipe: Recipe | None = None,
        shipped: bool = True,
        probes: int = 256,
        seed: int = 0,
        callbacks: Sequence[Any] = (),
        logger: Any = False,
        accelerator: Any = None,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        _check(problem)
        if tol is not None and not 0 < tol < 1:
            raise InputError(f"tol must be a relative error between 0 and 1, or None; got {tol!r}")
        self.tol = tol
        self._keywords: dict[str, Any] = {"recipe": recipe, "shipped": shipped, "probes": probes}
        self._keywords |= {"seed": seed, "callbacks": callbacks, "logger": logger}
        self._keywords |= {"accelerator": accelerator, "tol": tol}
        self.problem = problem
        #: The same with real fields.
        self._real = problem = split(problem)
        self.recipe = recipe or Recipe.default(problem)
        self.zoo = Zoo(zoo)
        if self.zoo.directory.resolve() == shipped_zoo().directory.resolve():
            raise InputError(
                "the shipped zoo is read-only, and is used anyway; give a directory of your own"
            )
        space = problem.space()
        self._names = space.names
        example = space.sample(1)[0]
        objective = Objective(problem, example)
        self._shape = objective.shape
        self._channels = objective.channels
        self._steps = 1e-4 * space.sample(256).std(0).maximum(1e-6 * example.abs() + 1e-300)
        self._steps[domain_of(space).notation.is_discrete] = 0
        self._outputs = _checked_outputs(problem, example)
        self._is_moving = is_moving(problem)
        _check_kinds(objective)
        #: What each equation conserves, if the problem is an inviscid law.
        self._conserved: list[str] = []
        solved = self.recipe._solved(problem)
        if self.recipe._sharpens and (law := Law(Objective(solved, example))).is_of_first_order:
            law.check_conservation_form()
            self._conserved = law.conserved()
        _check_jumps(objective, solved)
        outputs = self._outputs.points
        self._has_complex_output = has_complex_output(self.problem, len(outputs))
        self._output_count = len(outputs)
        self._label = output_label(problem) if len(outputs) == 1 else None
        probes = as_count(probes, "probes")
        self._points = torch.cat([outputs, spread_points(problem, probes, 0, example)])
        #: How many of the last values are the output, where `qoi` could not make it of the others.
        self._carried = self._outputs.size * (self._is_moving or self._outputs.sees_inputs)
        options = {
            "callbacks": FreshCallbacks(callbacks),
            "logger": logger,
            "accelerator": accelerator,
        }
        zoos = [self.zoo, shipped_zoo()] if shipped else [self.zoo]
        seed = as_count(seed, "seed", 0)
        self._placed = Placed([solved, problem], recipe, zoos, seed, options)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """All of a module's moves come through here. The solver has no tensor that would tell."""
        self._placed.device = fn(
            torch.empty(0, dtype=torch.bool, device=self._placed.device)
        ).device
        return super()._apply(fn, recurse)

    @property
    def _catalogue(self) -> Catalogue:
        return self._placed.starter.catalogue

    def settings(self) -> dict[str, Any]:
        behaviour = signature(self._real, self.problem.space().sample(1)[0].float().double())
        digest = math.fsum(value * math.sqrt(row + 1) for row, value in enumerate(behaviour))
        return {
            "trains_networks": True,
            "problem": {"name": type(self.problem).__name__},
            "output_points": self._points[: self._output_count].tolist(),
            "probes": len(self._points) - self._output_count,
            "equation": f"{digest:.7g}",
        }

    @property
    def _described_too(self) -> dict[str, Any]:
        return {"definition": self.problem}

    def _point(self, z: Any) -> Tensor:
        point = inputs(z, self.problem, len(self._names), self._names).detach().cpu()
        if not point.isfinite().all():
            raise InputError(f"z must be finite, got {point.tolist()}")
        return point

    def nearest(self, z: Any) -> TrainedNetwork:
        """Return the zoo's network that is nearest to z (d,), without training."""
        with torch.inference_mode(False):
            return self._catalogue.nearest(self._point(z).clone())

    def network(self, z: Any) -> TrainedNetwork:
        """Return the network at z (d,), trained if the zoo does not have it."""
        with torch.inference_mode(False):
            return self._obtain(self._point(z).clone(), Aim(self.tol)).network

    def networks(self, points: Any) -> list[TrainedNetwork]:
        """Return the networks at points (B, d). On a GPU, those that the zoo lacks train together.

        Each is stored as it finishes. If some fail, that is raised after the others have ended.

        >>> solver = PINNSolver(Burgers(), "burgers-zoo", tol=1e-2)
        >>> [one.entry.point for one in solver.networks([[0.03, 0.5], [0.03, 0.6]])]
        [[0.03, 0.5], [0.03, 0.6]]
        """
        rows = [tuple(self._point(z).tolist()) for z in _rows_of(points, self._names)]
        found: dict[tuple[float, ...], TrainedNetwork] = {}
        failures: list[tuple[tuple[float, ...], Exception]] = []

        def train(row: tuple[float, ...]) -> None:
            try:
                found[row] = self.network(row)
            except Exception as error:
                failures.append((row, error))

        works = [functools.partial(train, row) for row in dict.fromkeys(rows)]
        if self._placed.trains_together:
            first = int(self._placed.starter.needs_a_parent(rows[0])) if rows else 0
            for group in works[:first], works[first:]:
                together(group, _LARGEST_COHORT)
        else:
            for work in works:
                work()
        if failures:
            row, error = failures[0]
            if not isinstance(error, SolveError):
                raise error
            raise SolveError(
                f"{len(failures)} of {len(works)} networks failed, and the zoo has the others. The "
                f"first was at z = {list(row)}: {error}"
            ) from error
        return [found[row] for row in rows]

    def _obtain(self, z: Tensor, aim: Aim) -> Obtained:
        _checked_outputs(self._real, z)
        found = self._placed.starter.obtain(z, aim)
        error = found.shortfall
        where = f"the network at z = {z.tolist()}"
        # A study counts a small error in its own estimate, and says when that is its floor.
        if error > (DOUBTFUL if self.tol is None else 0):
            wanted = f", above the {aim.tol:.1e} that was wanted" if aim.tol else ""
            doubt = (
                "; it may be on a wrong solution, and far worse than that"
                if error > DOUBTFUL
                else ""
            )
            advice = found.estimate.advice()
            if found.network.entry.stop_reason == "stopped":
                advice = "a callback stopped its training"
            warn(
                AccuracyWarning(
                    f"{where} ended with an error of about {error:.1e}{wanted}{doubt}. "
                    f"{advice[0].upper()}{advice[1:]}"
                )
            )
        for finding in found.estimate.findings(self.tol or DOUBTFUL):
            warn(AccuracyWarning(f"{where}: {finding}"))
        return found

    def forward(self, z: Tensor) -> Solution:
        """Return the solution at z (d,), from a network that is trained if need be."""
        return self._solution(z, with_gradient=False)

    def _capabilities(self) -> Capabilities:
        is_smooth = strategy_of(self.problem).is_linearisable
        return Capabilities(
            functools.partial(self._solution, with_gradient=True),
            has_useful_gradients=is_smooth,
            has_cheap_gradients=is_smooth,
            stopped_at=_stopped_at if is_smooth and self.tol is None else None,
            stored_points=self._stored_points,
            at_points=self._at_points,
            batching=Batching(_STUDY_BATCH, together) if self._placed.trains_together else None,
        )

    def _at_points(self, points: Tensor) -> "PINNSolver":
        count = len(self.problem.domain)
        if points.shape[1] < count or points[:, count:].any() or self._is_moving:
            raise InputError(
                f"mesh= needs a fixed shape, and points in all of {[*self.problem.domain]}; "
                "otherwise give the study a function that returns an nt.Field of solver.network(z)"
            )
        problem = copy.copy(self.problem)
        vars(problem)["output_points"] = points[:, :count]
        vars(problem)["output"] = functools.partial(PINNProblem.output, problem)
        return PINNSolver(problem, self.zoo.directory, **self._keywords)

    def _stored_points(self, source: Any) -> list[list[float]]:
        if source is None:
            return self._catalogue.take_in(self.zoo)
        if isinstance(source, str | PathLike):
            source = Zoo(source)
        if not (isinstance(source, Zoo) and source.directory.is_dir()):
            shown = getattr(source, "directory", source)
            raise InputError(f"reuse() needs a study or a zoo that exists, got {shown!s:.120}")
        if not (points := self._catalogue.take_in(source)) and source.entries():
            raise InputError(
                f"cannot reuse the zoo {source.directory}: its networks are of another problem "
                f"({source.entries()[0].problem}), another version of it, or another architecture"
            )
        return points

    def _solution(self, z: Any, *, with_gradient: bool) -> Solution:
        wanted = WANTED_ERROR.get()
        aim = Aim(self.tol)
        if wanted and self._capabilities().stopped_at:
            aim = Aim(wanted.tol, output_size=wanted.size, solves=wanted.solves)
        # The zoo's files are results, and the problem's own data show in its signature.
        with torch.inference_mode(False), unobserved():
            point = self._point(z).clone()
            found = self._obtain(point, aim)
            estimate = found.estimate
            entry = found.network.entry
            is_new = found.is_new
            values, terms, fields = self._values(point, found)
            error = estimate.relative_error(self._real_qoi(values), fields)
            gradient = estimate.gradient(self._steps) if with_gradient else None
        info: dict[str, Any] = {
            "network": entry.name,
            "parent": entry.parent,
            "start": entry.start if is_new else "hit",
            "is_child": entry.is_child,
            "loss": entry.loss,
            "field_error": estimate.field_error,
            "steps": entry.steps * is_new,
            "tol": aim.tol,
            "after_solves": aim.solves,
        }
        if self._conserved:
            info["conserved"] = self._conserved
        if unknowns := found.network.unknowns:
            info |= {"unknowns": {name: one.value for name, one in unknowns.items()}}
            info |= {"uncertainties": entry.uncertainties}
        device = z.device if isinstance(z, Tensor) else CPU
        terms = None if terms is None else terms.to(device)
        gradient = None if gradient is None else self._typed(gradient, 0).to(device)
        return Solution(values.to(device), terms, error, info, gradient=gradient)

    @torch.no_grad()
    def _values(self, z: Tensor, found: Obtained) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return a solve's values and terms, and its fields (P, F) at the probes."""
        problem = found.network.problem
        network = found.network.module
        outputs = Outputs(problem, z)
        points = self._points
        if self._is_moving:
            points = spread_points(self._real, len(points), 0, z)
        probes = Collocation.at(problem, z, points, self._channels)
        fields = probes.fields(network)
        jets = outputs.jets(network)
        output = outputs.of(jets).flatten()
        # In a shape that moves, no point is sure to have fields that all solves can compare.
        if self._is_moving:
            return output, None, fields[0]
        values = torch.cat([fields[0].T.flatten(), jets[1:].flatten(), output[: self._carried]])
        if not isinstance(found.estimate, SharpenedErrorEstimate):
            u = probes.view(named_inputs(problem, z), fields)
            return values, stacked_terms(problem, u, points[:, 0]).flatten(1), fields[0]
        # Without inputs in these, the residual of a law says nothing about them.
        is_guide = has_own(problem, "coefficients") or has_own(problem, "source")
        return values, found.estimate.smooth_terms(points) if is_guide else None, fields[0]

    def _equation(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return equation_at(self._real, z, self._points.to(z.device), self._shape)

    def coefficients(self, z: Tensor) -> Tensor:
        factors = self._equation(z)[0]
        return (
            factors[:, :, 0, 0]
            if factors.shape[3] == 1
            else factors.repeat(1, 1, self._shape[1], 1).flatten(2)
        )

    def source(self, z: Tensor) -> Tensor:
        return self._equation(z)[1].flatten(1)

    def qoi(self, v: Tensor) -> Tensor:
        return self._typed(self._real_qoi(v), -1)

    def _typed(self, parts: Tensor, axis: int) -> Tensor:
        return torch.complex(*parts.chunk(2, axis)) if self._has_complex_output else parts

    def _real_qoi(self, v: Tensor) -> Tensor:
        if self._carried:
            return v[..., -self._carried :]
        count = len(self._real._columns)
        values, derivatives = v.tensor_split([count * len(self._points)], -1)
        values = values.unflatten(-1, (count, -1))[..., : self._output_count].flatten(-2)
        jets = torch.cat([values, derivatives], -1).unflatten(-1, (-1, count, self._output_count))
        return self._outputs.of(jets)


def _rows_of(points: Any, names: list[str]) -> Tensor:
    rows = by_name(points, names, "points", CPU).detach()
    if rows.ndim != 2 and rows.numel():
        raise InputError(f"points must be rows of {names}, got shape {tuple(rows.shape)}")
    return rows


def _stopped_at(info: dict[str, Any]) -> WantedError | None:
    return WantedError(info["tol"], None, info.get("after_solves", 0)) if info.get("tol") else None


def _check(problem: Any) -> None:
    if not isinstance(problem, PINNProblem):
        raise InputError(
            f"problem must be an instance of a PINNProblem subclass, got {problem!r:.80}"
        )
    name = type(problem).__name__
    for attribute in ("domain", "fields", "output_points"):
        value = getattr(problem, attribute, None)
        if attribute == "output_points" and callable(value):
            continue
        if value is None or isinstance(value, str) or len(value) == 0:
            raise ModelError(
                f"{name} must set `{attribute}` to a non-empty collection, got {value!r}"
            )
    for axis, (lower, upper) in problem.domain.items():
        if not -math.inf < lower < upper < math.inf:
            raise ModelError(
                f"{name}: coordinate {axis!r} needs finite bounds, the lower first; got ({lower}, "
                f"{upper})"
            )
    if set(problem.fields) & set(problem.domain) or not set(problem.periodic) <= set(
        problem.domain
    ):
        raise ModelError(
            f"{name}: `fields` must differ from the coordinates, and `periodic` must be among them"
        )
    if taken := set(unknowns_of(problem)) & {
        *problem.fields,
        *problem.domain,
        *problem._input_names,
    }:
        raise ModelError(
            f"{name}: the Unknown {taken.pop()!r} has the name of a field, a coordinate or an input"
        )


def _checked_outputs(problem: PINNProblem, z: Tensor) -> Outputs:
    outputs = Outputs(problem, z)
    if not outputs.are_inside:
        raise ModelError(
            f"{type(problem).__name__}: `output_points` must be rows of {list(problem.domain)} "
            "inside the domain"
            + (f", but at z = {z.tolist()} one is not" if is_moving(problem) else "")
        )
    return outputs


def _check_kinds(objective: Objective) -> None:
    problem = objective.problem.original
    if not objective.strategy.is_linearisable and (unknowns_of(problem) or objective.noisy):
        raise ModelError(
            f"{type(problem).__name__}: with `has_shocks` no uncertainty can be estimated, so "
            "Unknowns and noisy measurements are refused; make the number an uncertain input, and "
            "calibrate it with nt.Calibration"
        )


def _check_jumps(objective: Objective, solved: PINNProblem) -> None:
    """The equation may be meant as it is typed, as for a stepped beam, and so is not refused."""
    centres = [one.centre for one in solved._foci.all] if solved._foci else []
    if (point := jump_of(objective, centres)) is not None:
        warn(
            AccuracyWarning(
                f"{type(solved).__name__}: the coefficient of a second derivative jumps near "
                f"{named(solved, point)}. One smooth network keeps the slope continuous there, and "
                "not the flux; name the region in `materials`, and tie it in with `Interface`s"
            )
        )
