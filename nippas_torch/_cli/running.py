"""The commands that make or extend a study: run, ask and tell."""

import contextlib
import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nippas_torch import models
from nippas_torch._base.advice import FINER, for_a_study_file
from nippas_torch._base.errors import InputError, NippasError
from nippas_torch._base.limits import check_solves
from nippas_torch._calibration.sensors import SensorChoice
from nippas_torch._cli.cluster import cluster_of
from nippas_torch._cli.goals import typed_goal, write_samples
from nippas_torch._cli.output import emit, print_table
from nippas_torch._cli.problems import find_problem, short_name
from nippas_torch._cli.reading import print_chances
from nippas_torch._cli.study_file import StudyFile
from nippas_torch._cli.values import is_study_file, typed_threshold
from nippas_torch._outputs.curves.value import Curve
from nippas_torch._solver.levels import finest
from nippas_torch._spaces.product import Box
from nippas_torch._spaces.space import domain_of
from nippas_torch._storage.directory import Directory
from nippas_torch._study.study import Study, ledger_of
from nippas_torch._surrogate.field_files import FIELDS_FILE
from nippas_torch._surrogate.peaks import chances
from nippas_torch._surrogate.result import Result
from nippas_torch._tables.tables import format_table, read_table

_FRONT_FILE = "front.csv"


def _settings(options: Namespace, directory: Path) -> dict[str, Any]:
    """Return the study's settings: those given, or else those that it has stored."""
    names = ("seed", "measure", "fit")
    stored: dict[str, Any] = {}
    with contextlib.suppress(NippasError):
        stored = vars(Directory(directory).read_header())
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    is_required = stored.get("gradients") and not stored["gradients_are_optional"]
    gradients = (getattr(options, "gradients", False) or is_required) or None
    gradients = False if getattr(options, "no_gradients", False) else gradients
    return (
        {name: stored[name] for name in names if name in stored} | given | {"gradients": gradients}
    )


def run(options: Namespace) -> None:
    directory = options.directory or Path("runs") / short_name(options.problem)
    problem = find_problem(options.problem, directory)
    goal = typed_goal(options, domain_of(problem.space).notation)
    if options.samples and options.measured is None:
        write_samples(None, options)
    model = problem.model
    if isinstance(model, models.PINNProblem):
        from nippas_torch.trainers import PINNSolver

        model = PINNSolver(
            model, zoo=options.zoo or directory / "zoo", shipped=not options.no_shipped_zoo
        )
    elif options.zoo or options.no_shipped_zoo:
        raise InputError("--zoo and --no-shipped-zoo apply to PINN problems only")
    study = Study(
        model,
        problem.space,
        directory,
        device=options.device,
        solver_device=options.solver_device,
        accept_changed_model=options.accept_changed_model,
        **_settings(options, directory),
    )
    threshold = typed_threshold(options.threshold)
    for source in options.reuse:
        place = StudyFile(source).directory if is_study_file(source) else source
        print(f"Took in {study.reuse(place)} solve(s) from {source}.")
    if options.retry_failures:
        study.retry_failures()
    timeouts = [options.solve_timeout, _program_timeout(model)]
    with cluster_of(options, directory, min(filter(None, timeouts), default=None)) as executor:
        result = study.run(
            options.max_solves,
            options.tol,
            executor,
            not options.no_progress,
            residual_tol=options.residual_tol,
            workers=options.workers,
            relative_to=options.relative_to,
            threshold=threshold,
            solve_timeout=options.solve_timeout,
            outage_timeout=options.outage_timeout,
            goal=goal,
        )
    with warnings.catch_warnings():
        # The verdict says the same, and names the outputs.
        warnings.filterwarnings("ignore", f".*{re.escape(FINER)}")
        _print_result(study, result, options)
    figures = []
    if options.validate and model is not None:
        validation = study.validate(options.validate, result)
        print(f"Relative error at {len(validation.points)} fresh solves: {validation.error:.1e}")
        caption = (
            "Validation against fresh solves. Each dot is a solve that the surrogate has not seen; "
            "on the grey line the two agree."
        )
        figures.append((caption, validation.plot()))
    print(f"Study: {directory}")
    _write_files(study, result, directory)
    if not options.no_report:
        _write_report(
            study,
            result,
            directory / "report.html",
            short_name(options.problem),
            figures,
            options.zoo or directory / "zoo",
        )


def _print_result(study: Study, result: Result, options: Namespace) -> None:
    for table in result._tables():
        print_table(table)
    write_samples(result.posterior, options)
    print_chances(chances(result.surrogate, study._limits(result)))
    if sensors := _sensors(study, result):
        print(f"\n{sensors.summary()}\n")
    words = f"{result._verdict()}\n\n{result.summary()}"
    print(for_a_study_file(words) if is_study_file(options.problem) else words)


def report(options: Namespace) -> None:
    study = Study.open(options.directory)
    path = options.output or options.directory / "report.html"
    result = study.result(goal=typed_goal(options, domain_of(study.space).notation))
    write_samples(result.posterior, options)
    _write_files(study, result, path.parent)
    _write_report(
        study,
        result,
        path,
        options.directory.absolute().name,
        [],
        options.zoo or options.directory / "zoo",
    )


def _sensors(study: Study, result: Result) -> SensorChoice | None:
    """Return the choice that a study file asks for."""
    asked = (ledger_of(study).header.about or {}).get("sensors")
    return asked and result.surrogate.choose_sensors(**asked)


def _write_files(study: Study, result: Result, folder: Path) -> None:
    if result.front:
        titles, rows = result.front._rows()
        table = format_table(
            titles, torch.arange(len(rows))[:, None], lambda row: rows[int(row[0])]
        )
        emit(table, folder / _FRONT_FILE)
        print(f"Front: {folder / _FRONT_FILE}")
    if fields := result.surrogate._fields:
        limits = {name: limit for name, limit in study._limits(result).items() if name in fields}
        result.surrogate.write_fields(folder / FIELDS_FILE, limits)
        print(f"Fields: {folder / FIELDS_FILE}")


def _write_report(
    study: Study, result: Result, path: Path, title: str, figures: list[Any], zoo: Path
) -> None:
    seal = ledger_of(study).provenance.seal
    if seal and seal.trains_networks:
        from nippas_torch.trainers import training_figures

        figures = figures + training_figures(study, zoo)
    title = (ledger_of(study).header.about or {}).get("title", title)
    fields_file = FIELDS_FILE if result.surrogate._fields else None
    study._report(result, {}, {}, _sensors(study, result), fields_file).write(path, title, figures)
    print(f"Report: {path}")


def _opened(options: Namespace) -> Study:
    if options.problem and options.input:
        raise InputError("give either --problem or --input")
    space = find_problem(options.problem).space if options.problem else None
    space = Box(dict(map(_range, options.input))) if options.input else space
    is_stored = Directory(options.directory).header_path.exists()
    has_settings = (options.fit, options.measure, options.seed) != (None, None, None)
    if is_stored and not (has_settings or options.accept_changed_model):
        return Study.open(options.directory, space)
    if space is None:
        raise InputError(
            f"to start a study in {options.directory}, or to change its settings, name its inputs "
            "with --problem or --input"
        )
    settings = _settings(options, options.directory)
    accepts = options.accept_changed_model
    return Study(None, space, options.directory, accept_changed_model=accepts, **settings)


def _range(text: str) -> tuple[str, list[str]]:
    name, _, bounds = text.rpartition("=")
    if not name or bounds.count(":") != 1:
        raise InputError(f"--input must look like name=lower:upper, got {text!r}")
    return name, bounds.split(":")


def ask(options: Namespace) -> None:
    study = _opened(options)
    goal = typed_goal(options, domain_of(study.space).notation)
    points = (
        study.pending
        if options.pending
        else study.ask(options.count, threshold=typed_threshold(options.threshold), goal=goal)
    )
    emit(domain_of(study.space).notation.csv(points), options.output)


def _curves(
    points: Tensor, steps: Tensor, columns: Tensor, names: list[str]
) -> tuple[Tensor, list[dict[str, Curve]]]:
    """Make one solve of all rows with the same inputs. A column may skip steps."""
    solves: dict[tuple[float, ...], list[int]] = {}
    for row, point in enumerate(points.tolist()):
        solves.setdefault(tuple(point), []).append(row)
    return points.new_tensor(list(solves)), [
        {
            name: Curve(steps[rows][~column.isnan()], column[~column.isnan()])
            for name, column in zip(names, columns[rows].T, strict=True)
        }
        for rows in solves.values()
    ]


def tell(options: Namespace) -> None:
    study = _opened(options)
    inputs = study.space.names
    known = options.outputs or study.output_names
    table = read_table(
        options.table,
        encoding=options.encoding,
        decimal=options.decimal,
        wanted=inputs + (known or []),
    )
    points = table.points(inputs, domain_of(study.space).notation.labels)
    if not options.axis:
        check_solves(len(points))
    beside = inputs + ([options.axis] if options.axis else [])
    names, others = (known, []) if known else table.data_columns(beside, keep_blanks=True)
    if others:
        print(f"Left out the columns {others}: they hold text or row numbers.")
    if not names:
        raise InputError(f"{options.table} has no output column beside the inputs {inputs}")
    blank = [] if known else [name for name in names if table.is_blank(name)]
    if 0 < len(blank) < len(names):
        print(
            f"The columns {blank} are empty, so every row is a failure. If they are no outputs, "
            "start again in a new directory, and name the outputs with --outputs."
        )
    results: Any = table.numbers(names, allow_missing=True)
    if options.axis:
        points, results = _curves(points, table.numbers([options.axis]), results, names)
    records = study._tell(
        points,
        results,
        output_names=names if known or not len(study.points) else None,
    )
    failed = sum(record.cause is not None for record in records)
    print(
        f"Added {len(records) - failed} solve(s) of {', '.join(names)} and {failed} failure(s); "
        f"{len(points) - len(records)} were known already, and {len(study.pending)} point(s) "
        "are pending."
    )


def _program_timeout(model: Any) -> float | None:
    """Return the seconds after which a program is ended, at the finest level."""
    program = finest(model)
    return program.timeout if isinstance(program, models.ExternalProgram) else None
