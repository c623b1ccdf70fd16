"""A study: a model, its uncertain inputs, and the solves so far."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nippas_torch._base.errors import DomainWarning, InputError, warn
from nippas_torch._base.limits import MAX_SOLVES, check_solves
from nippas_torch._base.options import number_of, text_of
from nippas_torch._base.parts import rebuilt
from nippas_torch._base.signals import unwinding_first
from nippas_torch._base.tensors import as_count
from nippas_torch._calibration.sensors import SensorChoice
from nippas_torch._equation.measures import MEASURES
from nippas_torch._migrations.fields import keep_plain_fields
from nippas_torch._migrations.goals import with_own_name
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._outputs.table import OutputTable
from nippas_torch._report.record import DEFAULT_TITLE, Filed
from nippas_torch._sampling.choices import (
    check_takes_levels,
    checked_fit,
    has_own_nodes,
    without_model,
)
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.base import Goal
from nippas_torch._sampling.goals.choices import (
    SurrogateAlone,
    Unanswered,
    described,
    description_of,
    goal_from,
)
from nippas_torch._sampling.goals.state import Pending, Stopping
from nippas_torch._sampling.goals.steps import UnsuitableGoalError, next_request
from nippas_torch._sampling.goals.threshold import Threshold
from nippas_torch._solver.axis import Axis, output_axis
from nippas_torch._solver.blackbox import BlackBox, output_label
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.levels import Levels, finest
from nippas_torch._solver.placement import place
from nippas_torch._solver.records import Failure, Model, Record
from nippas_torch._solver.workers import Workers, workers_for
from nippas_torch._spaces.space import Space, checked_names, domain_of
from nippas_torch._storage.directory import Directory, Header
from nippas_torch._storage.ledger import Ledger
from nippas_torch._storage.results import read_result, write_result
from nippas_torch._study.loop import run_of
from nippas_torch._study.outcome import outcome, standing
from nippas_torch._study.replay import Replay
from nippas_torch._study.reuse import OtherModelError, networks_of, solves_of
from nippas_torch._study.single import SingleSolves
from nippas_torch._study.told import matching_rows, told_records
from nippas_torch._surrogate.fields import stored_mesh
from nippas_torch._surrogate.result import Result
from nippas_torch._surrogate.surrogate import Surrogate, read_surrogate
from nippas_torch._surrogate.validation import Validation, compared, validation_points
from nippas_torch._tables.labels import check_same_places, data_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nippas_torch._report.page import Report

# If the finished surrogate just misses tol, the solves grow by this factor before it is made again.
# A smaller factor wastes fewer solves, and spends more time on exports.
_GROWTH_AFTER_A_MISS = 1.1


class Study:
    """Chooses where to solve, and turns the solves into a surrogate.

    model: a `BlackBox`; a function from z (d,) to a number, (q,), a `Curve` or a dictionary of
        these; `Levels` of such models; or None, for `ask` and `tell`.
    directory: where each solve is stored as it ends. A study that is there already goes on.
    space: the uncertain inputs.
    seed: of every random choice. The same seed gives the same points, however long a solve takes.
        The exceptions are several workers, whose order of results counts, and `Levels` without
        `costs`, whose times do.
    device: where the sampler keeps its tensors. The model gets z there too, unless
        `solver_device` is given.
    measure: "residual" (R), "weighted" (R_rho), "exact" (R*), "empirical" (R_EI) or "auto".
    fit: "graded" (the paper's), "graded-greville", "learned", "local", "reduced" or "auto".
    output_names: names for the outputs. Named outputs are separate quantities, so each must
        meet `tol` on its own scale; unnamed ones are a field, judged in the 2-norm.
    accept_changed_model: go on with a stored study although the model looks different.
    gradients: also learn from the output's derivatives: `Solution.gradient`, or else autograd.
        The default is no, except for a new study of a `NonlinearSystem` or a smooth PINN with the
        automatic fit and measure, which uses them if they pass their check.
    solver_device: where the model is moved, and gets its tensors; "cpu" for a NumPy solver.
    mesh: a `Mesh` that the model's one unnamed output lies on; `surrogate["u"]` is then that
        field. A PINN's output becomes its first field at the mesh's points.

    >>> fresh = nt.Study(lambda z: z[0] * z[1], nt.Box({"a": (0, 1), "b": (0, 2)}))
    >>> fresh.run(max_solves=3, progress=False).solves
    3
    """

    def __init__(
        self,
        model: Model | None,
        space: Space,
        directory: str | PathLike[str] | None = None,
        seed: int = 0,
        measure: str = "auto",
        fit: str = "auto",
        device: str | torch.device = "cpu",
        *,
        output_names: Sequence[str] | None = None,
        accept_changed_model: bool = False,
        gradients: bool | None = None,
        solver_device: str | torch.device | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh | None):
            raise InputError(f"mesh must be an nt.Mesh, got {mesh!r:.80}")
        if mesh is not None and (at_points := capabilities_of(model).at_points):
            model = at_points(mesh.points)
        if model is not None and (isinstance(model, type) or not callable(model)):
            raise InputError(
                f"model must be a BlackBox instance, a function or None, got {model!r:.80}"
            )
        if not isinstance(space, Space):
            raise InputError(f"space must be a Box, Independent or other Space, got {space!r:.80}")
        levels = model if isinstance(model, Levels) else None
        model = finest(model)
        is_offered = capabilities_of(model).has_cheap_gradients and fit == measure == "auto"
        is_optional = gradients is None and is_offered
        fit = checked_fit(fit, measure, model, bool(gradients))
        if has_own_nodes(fit) and domain_of(space).law.lattice.discrete:
            raise InputError(f'fit="{fit}" needs continuous inputs; use fit="auto"')
        if levels:
            check_takes_levels(fit)
        self._device = _checked_device(device)
        self._solver_device = (
            self._device
            if solver_device is None
            else _checked_device(solver_device, "solver_device")
        )
        self._space = space
        folder = None if directory is None else Directory(Path(directory).expanduser().absolute())
        if folder and domain_of(space).fields and (earlier := folder.sound_header()):
            keep_plain_fields(space, earlier.domain)
        names = output_names if output_names is not None else getattr(model, "output_names", None)
        _check_names(model, space, names)
        if program := capabilities_of(model).program:
            program.check(domain_of(space))
        about = (program.about() if program else {}) | getattr(space, "_about", {})
        header = Header(
            domain=rebuilt(domain_of(space), self._device),
            is_region=domain_of(space).predicate is not None,
            model=None,
            output_names=None if names is None else checked_names(names, len(names)),
            seed=as_count(seed, "seed", 0),
            measure=measure,
            fit=fit,
            gradients=bool(gradients) or is_optional,
            gradients_are_optional=is_optional,
            label=output_label(model),
            about=about or None,
            mesh=None if mesh is None else stored_mesh(mesh),
            costs=levels._stated_costs() if levels else None,
        )
        self._model = model
        if isinstance(model, BlackBox):
            place(model, self._solver_device, self._device)
        self._ledger = Ledger(self._model, header, folder, accept_changed_model)
        self._replay: Replay | None = None
        self._aim = goal_from(), Stopping()
        #: The study of the levels below, whose solves and failures are its own.
        self._coarser: Study | None = (
            None
            if levels is None
            else Study(
                levels._below(),
                space,
                folder.coarser_path if folder else None,
                seed,
                device=device,
                output_names=output_names,
                accept_changed_model=accept_changed_model,
                solver_device=solver_device,
            )
        )

    @classmethod
    def open(cls, directory: str | PathLike[str], space: Space | None = None) -> "Study":
        """Open a stored study without its model, to look at it or for `ask` and `tell`.

        Only `ask` on a `.where` region needs the `space`, because a condition is not stored.
        """
        header = Directory(Path(directory).expanduser()).read_header()
        fit, measure = without_model(header.fit, header.measure)
        study = cls(
            None,
            space or Space(header.domain),
            directory,
            header.seed,
            measure,
            fit,
            gradients=header.gradients,
        )
        study._ledger.keep_header(header)
        coarser = Directory(Directory(Path(directory).expanduser()).coarser_path)
        if header.costs and coarser.header_path.exists():
            study._coarser = cls.open(coarser.path, space)
        return study

    @property
    def _levels(self) -> list["Study"]:
        """The studies of all levels, from coarse to fine."""
        return [*(self._coarser._levels if self._coarser else ()), self]

    @property
    def space(self) -> Space:
        """The uncertain inputs."""
        return self._space

    @property
    def output_names(self) -> list[str] | None:
        """The outputs' names, if they were given."""
        return self._ledger.header.output_names

    @property
    def points(self) -> Tensor:
        """The inputs (N, d) of the successful solves, in order."""
        points = [r.point[None] for r in self._ledger.records if r.output is not None]
        return torch.cat([self._ledger.waiting.pending[:0], *points])

    @property
    def outputs(self) -> Tensor:
        """The outputs (N, q) of the successful solves, in order. Curves are on common axes."""
        solves = [record for record in self._ledger.records if record.output is not None]
        if not solves:
            return self._ledger.waiting.pending.new_zeros(0, 0)
        table = OutputTable(self.output_names)
        for record in solves:
            table.add(record)
        return table.layout.decoded(table.outputs())

    @property
    def infos(self) -> list[dict[str, Any]]:
        """Each successful solve's `Solution.info`, with its duration under "seconds"."""
        return [
            {"seconds": r.seconds} | r.info for r in self._ledger.records if r.output is not None
        ]

    @property
    def failures(self) -> list[Failure]:
        """The solves that failed, with their causes."""
        return [
            Failure(r.point.clone(), r.cause, r.details)
            for r in self._ledger.records
            if r.cause is not None
        ]

    @property
    def pending(self) -> Tensor:
        """The points (B, d) that were asked for and not told yet."""
        return self._ledger.waiting.pending.clone()

    def to_frame(self) -> Any:
        """Return the solves as a pandas DataFrame, numbered as by `nippas status`. It needs pandas.

        The columns are the inputs, the outputs, "seconds", and the cause of a "failure".

        >>> list(study.to_frame().columns)
        ['a', 'b', 'u1', 'seconds', 'failure']
        """
        records = self._ledger.records
        names = self.space.names + self._ledger.column_names
        rows = [
            self._space._domain.notation.values(r.point.tolist())
            + ([math.nan] * (len(names) - len(r.point)) if r.output is None else r.output.tolist())
            + [r.seconds, r.cause]
            for r in records
        ]
        return data_frame(rows, [*names, "seconds", "failure"], self._ledger.numbers)

    def _aimable(self, goal: Goal) -> Goal:
        if goal._is_aimed and has_own_nodes(fit := self._ledger.header.fit):
            raise InputError(
                f'fit="{fit}" interpolates on nodes of its own, so it cannot learn from the solves '
                f'of a {type(goal).__name__}; open the study with fit="auto"; its solves are kept'
            )
        return goal

    def _aim_at(self, goal: Goal, stopping: Stopping) -> None:
        """Make this the study's goal. The caller is the study's writer."""
        self._aim, directory = (goal, stopping), self._ledger.directory
        if directory and directory.read_goal() != (description := description_of(goal, stopping)):
            directory.write_goal(description)

    def _last_aim(self) -> tuple[Goal, Stopping]:
        """Return the goal that this or another process last aimed at."""
        ledger = self._ledger
        description = ledger.directory and ledger.directory.read_goal()
        if description:
            description = with_own_name(description, ledger.shown_names, ledger.header.began_with)
        # A goal that holds code is known only to the process that has it.
        if description and description != description_of(*self._aim):
            self._aim = described(description)
        return self._aim

    @contextmanager
    def _replayed(
        self, goal: Goal, stopping: Stopping, *, is_coarse: bool = False
    ) -> Iterator[Replay]:
        """Lend the sampler. An error may leave it half updated, so it is then made anew."""
        header = self._ledger.header
        replay = self._replay
        self._replay = None
        weights = goal._weights(header.domain, MEASURES[header.measure])
        # A coarse level serves any goal by being accurate everywhere.
        tol = stopping.tol if type(goal) is Accuracy else None
        own = Stopping(MAX_SOLVES, tol, relative_to=stopping.relative_to)
        with (
            self._coarser._replayed(Accuracy(), own, is_coarse=True)
            if self._coarser
            else nullcontext() as below
        ):
            if replay is None or replay.weights.name != weights.name or replay.below is not below:
                replay = Replay(self._ledger, self._space, weights, below, is_coarse=is_coarse)
            replay.stopping = stopping
            yield replay
        self._replay = replay

    def run(
        self,
        max_solves: int = 200,
        tol: float | None = None,
        executor: Any = None,
        progress: bool = True,
        *,
        residual_tol: float | None = None,
        workers: int | None = None,
        relative_to: str = "size",
        threshold: Any = None,
        solve_timeout: float | None = None,
        outage_timeout: float | None = None,
        goal: Goal | None = None,
    ) -> Result:
        """Solve until the estimated relative error is below `tol`, or the budget is used.

        max_solves: the study's total, failed solves included, so a second call goes on. With
            `Levels`, it is the total cost in solves of the finest.
        tol: the mean error that is wanted, relative to the output. None uses the whole budget.
        progress: show a bar, or without a terminal a line every few seconds.
        executor: a `concurrent.futures` executor or a Dask client, for parallel solves.
        residual_tol: the paper's criterion, on the largest value of the measure.
        workers: how many solves run at once; without an executor, in local processes. Networks
            on a GPU train in batches of this size instead, of 8 by default.
        relative_to: `tol` is relative to the output's mean "size", or to its "spread".
        threshold: place the solves for P(output > threshold); `tol` is then relative to that
            probability. It is a number, or one for each output, with infinity for "none".
        solve_timeout: the seconds after which a solve is ended and counts as failed.
        outage_timeout: the seconds to wait for a solver that fails everywhere. The default is 20
            typical solves, at least 10 seconds and at most an hour.
        goal: a `Calibration`, a `Design` or a `Goal` of your own. It places the solves, says what
            `tol` means, and uses the solves that the study has already.

        >>> study.run(max_solves=50, tol=1e-6, progress=False).stop_reason == "tolerance"
        True
        """
        check_solves(as_count(max_solves, "max_solves"))
        goal = self._aimable(goal_from(goal, threshold))
        stopping = Stopping(int(max_solves), tol, residual_tol, relative_to)
        ledger = self._ledger
        if self._model is None:
            raise InputError("this study has no model to run; use ask() and tell(), then result()")
        is_serial = executor is None and workers in (None, 1)
        with nullcontext() if is_serial else unwinding_first(), ExitStack() as stack:
            ledgers = [level._ledger for level in self._levels]
            solvers = list[Workers]()
            for own in reversed(ledgers):
                assert own.model is not None
                stack.enter_context(own.writing(for_a_run=True))
                solvers.insert(0, workers_for(own.model, executor, workers, solve_timeout))
                stack.callback(solvers[0].close)
            replay = stack.enter_context(self._replayed(goal, stopping))
            self._aim_at(goal, stopping)
            run = run_of(
                ledgers, replay, goal, solvers, self._solver_device, outage_timeout, progress
            )
            result = None
            fewest = 0
            while result is None:
                stop = run.to_the_end(progress, fewest)
                result = outcome(ledgers, replay, goal, stop, progress, may_go_on=True)
                fewest = math.ceil(_GROWTH_AFTER_A_MISS * replay.sampler.count)
            if ledger.directory:
                write_result(ledger.directory, result, ledger.file_numbers)
        return result

    def reuse(self, source: Any) -> int:
        """Take in the solves of another study of this model, and return how many were new.

        source: a `Study` or its directory; for a `PINNSolver` also a `Zoo` or its directory.

        Solves in the space or near it become data, with their errors and gradients, and count
        towards `max_solves`. The next `run` trains further those networks that are too coarse.

        >>> nt.Study(None, study.space).reuse(study)
        14
        """
        if isinstance(source, str | PathLike) and (path := Path(source).expanduser()).is_dir():
            source = Study.open(path) if Directory(path).header_path.exists() else source
        can_compare = self._model is not None and not self._ledger.provenance.accepts
        if not (can_compare and isinstance(source, Study) and source._ledger.provenance.seal):
            return self._take_in(source)
        counts = []
        refusals = []
        others = source._levels[::-1]
        # A level's solves go to the level with the same model, wherever that now stands.
        for level in self._levels[::-1]:
            for other in others:
                try:
                    counts.append(level._take_in(other))
                except OtherModelError as refusal:
                    refusals.append(refusal)
                else:
                    others.remove(other)
                    break
        if not counts:
            raise refusals[0]
        return sum(counts)

    def _take_in(self, source: Any) -> int:
        ledger = self._ledger
        count = 0
        with ledger.writing():
            solver = self._solver_outside_a_run()
            solver.settle_doubt(is_about_to_solve=False)
            if isinstance(source, Study):
                source._ledger.refresh()
                records = solves_of(source._ledger, ledger, solver.solve_again)
            else:
                records = networks_of(source, ledger, self._solver_device)
            for record in records:
                check_solves(len(ledger.records) + 1)
                count += len(ledger.add_told([record]))
        return count

    def _solver_outside_a_run(self) -> SingleSolves:
        """Return what makes single solves in this process. The caller is the study's writer."""
        self._ledger.look_again()
        workers = None if self._model is None else workers_for(self._model, None, None, None)
        return SingleSolves(self._ledger, workers, self._solver_device, None)

    def validate(self, count: int = 20, result: Result | None = None) -> Validation:
        """Compare the surrogate with `count` solves at random points, which stay out of its fit.

        The study's directory keeps them, so that only those are made that it lacks.

        result: whose surrogate is compared; the default is `result()`.

        >>> study.validate(5).error < 1e-6
        True
        """
        if self._model is None:
            raise InputError("this study has no model to solve; use surrogate.validate(model)")
        ledger = self._ledger
        surrogate = (result or self.result()).surrogate
        points = validation_points(surrogate._quantity(), as_count(count, "count"), seed=1)
        folder = ledger.directory.validation if ledger.directory else None
        with ledger.writing():
            solver = self._solver_outside_a_run()
            solver.settle_doubt(is_about_to_solve=False)
            records = solver.validations(points, folder)
            return compared(surrogate, self._model, records, self._solver_device)

    def retry_failures(self) -> int:
        """Set all failed solves aside, and return how many there were.

        The next `run` or `ask` takes their points first, and they no longer count as solves.

        >>> study.retry_failures()
        0
        """
        ledger = self._ledger
        with ledger.writing():
            pairs = zip(ledger.numbers, ledger.records, strict=True)
            numbers = [number for number, record in pairs if record.cause is not None]
            ledger.retry(numbers)
        return len(numbers) + (self._coarser.retry_failures() if self._coarser else 0)

    def discard(self, z: Any) -> int:
        """Set aside every solve at z, (d,) or (B, d), and return how many there were.

        A point may be given with five digits. The files move to the directory's `discarded` folder,
        from where they can be moved back. A pending point is struck from the list.

        >>> study.discard(study.points[-1])
        1
        """
        ledger = self._ledger
        domain = self._ledger.header.domain
        points = domain.as_points(z, self._device).reshape(-1, len(domain.names))
        with ledger.writing():
            known = torch.cat(
                [*(record.point[None] for record in ledger.records), ledger.waiting.pending]
            )
            found = matching_rows(domain, known, points)
            if found[len(ledger.records) :].any():
                ledger.waiting.set_pending(ledger.waiting.pending[~found[len(ledger.records) :]])
            ledger.set_aside([n for n, hit in zip(ledger.numbers, found, strict=False) if hit])
        return int(found.sum())

    def result(self, *, goal: Goal | None = None) -> Result:
        """Return the result of the solves so far, without solving or writing anything.

        It answers the `goal`; the default is the one that `run` or `ask` last aimed at.

        >>> study.result().solves
        14
        """
        ledger = self._ledger
        for level in self._levels:
            level._ledger.refresh()
        # Without the model, the last run's surrogate is better than one that could be made now.
        directory = ledger.directory if goal is None and self._model is None else None
        if directory and (stored := read_result(directory)):
            return stored
        if goal is not None:
            return self._result(goal_from(goal), Stopping())
        return self._last_result()

    def _last_result(self, *, is_answered: bool = True) -> Result:
        goal, stopping = self._last_aim()
        try:
            return self._result(
                SurrogateAlone() if goal._is_aimed and not is_answered else goal, stopping
            )
        except UnsuitableGoalError as error:
            # The run was refused, as for a threshold on an output that does not exist.
            return self._result(
                Unanswered(str(error)) if goal._is_aimed else goal_from(), Stopping()
            )

    def _result(self, goal: Goal, stopping: Stopping) -> Result:
        with self._replayed(goal, stopping) as replay:
            replay.check_memory(len(self._ledger.records))
            replay.catch_up(write=False, progress=True)
            stop = standing(replay, goal)
            ledgers = [level._ledger for level in self._levels]
            result = outcome(ledgers, replay, goal, stop, progress=True, may_go_on=False)
        assert result is not None
        return result

    def report(
        self,
        path: str | PathLike[str],
        result: Result | None = None,
        *,
        title: str = DEFAULT_TITLE,
        figures: Sequence[tuple[str, "Figure"]] = (),
        thresholds: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        sensors: SensorChoice | None = None,
    ) -> None:
        """Write one self-contained HTML page with this `title` to `path`.

        result: what it shows; the default is `result()`.
        figures: pairs of a caption and a matplotlib figure of your own, to add to the page.
        thresholds: limits by the outputs' names, whose probabilities the page then gives. Those of
            the last run and of a study file are shown anyway.
        units: texts by the names of inputs and outputs. They convert nothing.
        sensors: what `choose_sensors` has returned, to add to the page.

        A file at `path` that is not an unedited report is kept under another name, with a warning.

        >>> study.report("sum.html", title="A sum")
        """
        result = result or self.result()
        report = self._report(result, thresholds or {}, units or {}, sensors)
        report.write(Path(path).expanduser(), title, figures)

    def _report(
        self,
        result: Result,
        thresholds: Mapping[str, float],
        units: Mapping[str, str],
        sensors: SensorChoice | None,
        fields_file: str | None = None,
    ) -> "Report":
        from nippas_torch._report.page import Report

        if not (isinstance(thresholds, Mapping) and isinstance(units, Mapping)):
            raise InputError("thresholds and units must be dictionaries, by name")
        filed = self._filed()
        labels = filed.labels(
            {name: text_of(one, f"units[{name!r}]") for name, one in units.items()}
        )
        limits = self._limits(result)
        limits |= {
            name: number_of(one, f"thresholds[{name!r}]") for name, one in thresholds.items()
        }
        solves = self.points, self.outputs, self.failures
        return Report(
            filed, result, *solves, self._output_axis(), labels, limits, fields_file, sensors
        )

    def _limits(self, result: Result) -> dict[str, float]:
        """Return the limits of a study file's outputs, and the thresholds that were aimed at."""
        found = dict((self._ledger.header.about or {}).get("limits", {}))
        goal = self._last_aim()[0]
        if isinstance(goal, Threshold):
            names = self._ledger.shown_names or [
                name.removeprefix("peak of ") for name in result.surrogate.layout.names
            ]
            with suppress(InputError):
                found |= zip(names, goal.by_output(names), strict=True)
        return {name: limit for name, limit in found.items() if math.isfinite(limit)}

    def _filed(self) -> Filed:
        ledger = self._ledger
        solves = dict(zip(ledger.numbers, ledger.records, strict=True))
        place = ledger.directory.path if ledger.directory else Path.cwd()
        about = ledger.header.about or {}
        seed = ledger.header.seed
        return Filed(about, ledger.column_names, solves, seed, place)

    def _output_axis(self) -> Axis | None:
        pairs = zip(self._ledger.numbers, self._ledger.records, strict=True)
        number = next((n for n, record in pairs if record.output is not None), None)
        return None if number is None else output_axis(self._model, self._ledger.whole(number))

    def ask(self, count: int = 1, *, threshold: Any = None, goal: Goal | None = None) -> Tensor:
        """Return (count, d) new points, spread with regard to all that are pending.

        With a `threshold` or a `goal`, as in `run`, they are placed for that.

        >>> nt.Study(None, nt.Box({"a": (0, 1), "b": (0, 2)})).ask(3).shape
        torch.Size([3, 2])
        """
        is_aimed = goal is not None or threshold is not None
        goal = self._aimable(goal_from(goal, threshold))
        count = as_count(count, "count")
        ledger = self._ledger
        if ledger.header.is_region and ledger.header.domain.predicate is None:
            raise InputError(
                "this study's region is defined by code; give its space to ask for points"
            )
        with ledger.writing(), torch.no_grad(), self._replayed(goal, Stopping()) as replay:
            self._upgrade_coarser_levels()
            points = ledger.waiting.pending
            check_solves(len(ledger.records) + len(points) + count)
            replay.catch_up(write=True, progress=True)
            for _ in range(count):
                pending = Pending(points)
                point = replay.propose(next_request(goal, replay.state, pending), pending)[0]
                points = torch.cat([points, point[None]])
            if is_aimed:
                self._aim_at(goal, Stopping())
            ledger.waiting.set_pending(points)
        return points[-count:].clone()

    def _upgrade_coarser_levels(self) -> None:
        """A ledger's first writing takes an earlier release's credentials out of its files."""
        for level in self._levels[:-1]:
            with level._ledger.writing():
                pass

    def tell(self, z: Any, result: Any, *, output_names: Sequence[str] | None = None) -> None:
        """Add a solve at z (d,): a `Solution`, an output, or NaN or an exception for a failure.

        With z of shape (B, d), `result` holds one entry for each point. DataFrames, Series and
        dictionaries are read by name. The points need not have been asked for. `output_names`
        names the outputs, if the study has no names yet.

        >>> study.tell({"b": 1.5, "a": 0.25}, 1.75)
        """
        self._tell(z, result, output_names)

    def _tell(self, z: Any, result: Any, output_names: Sequence[str] | None) -> list[Record]:
        """Return the solves that this call added; other processes may add theirs meanwhile."""
        domain = self._ledger.header.domain
        records = told_records(self._model, domain, z, result, output_names or self.output_names)
        with self._ledger.writing():
            self._upgrade_coarser_levels()
            check_solves(len(self._ledger.records) + len(records))
            if output_names is not None and list(output_names) != self.output_names:
                self._ledger.name_outputs(checked_names(output_names, len(output_names)))
            added = self._ledger.add_told(records)
        points = torch.cat([self.pending[:0], *(record.point[None] for record in records)])
        outside = points[~domain.contains(points)]
        if len(outside):
            warn(
                DomainWarning(
                    f"{len(outside)} told point(s) lie outside the space, such as "
                    f"{outside[0].tolist()}; they are used in the fit"
                )
            )
        return added


def _check_names(model: Model | None, space: Space, outputs: Sequence[str] | None) -> None:
    """Refuse a model that has names of its own for its inputs or outputs, in other places."""
    own = getattr(getattr(model, "problem", model), "space", None)
    # A user's `space` may be anything, such as a method that returns finite elements.
    with suppress(TypeError):
        own = own() if inspect.isroutine(own) else own
    if isinstance(own, Space):
        check_same_places(own.names, space.names, "the model's")
    stated = getattr(model, "output_names", None)
    if stated and outputs and {*stated} == {*outputs} and list(stated) != list(outputs):
        raise InputError(f"the model's outputs are {list(stated)}, in that order")


def _checked_device(device: str | torch.device, what: str = "device") -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"{what} {device!r} cannot hold float64 tensors here: {error}") from None


def load(path: str | PathLike[str]) -> Surrogate:
    """Load the surrogate at `path`, a saved one or a study directory. The solver is not needed.

    >>> surrogate.save("sum.safetensors")
    >>> nt.load("sum.safetensors").input_names
    ['a', 'b']
    """
    path = Path(path).expanduser()
    return (
        stored_result(path, is_answered=False).surrogate if path.is_dir() else read_surrogate(path)
    )


def stored_result(path: Path, *, is_answered: bool = True) -> Result:
    # There is no stored result if the run was interrupted, or points were told since.
    return read_result(Directory(path)) or Study.open(path)._last_result(is_answered=is_answered)


def ledger_of(study: Study) -> Ledger:
    """Return a study's stored solves, for the command."""
    return study._ledger
