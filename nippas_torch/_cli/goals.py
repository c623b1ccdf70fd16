"""The goal that a command's flags describe, and its answer."""

import math
import sys
from argparse import Namespace
from typing import Any

from scipy import stats

from nippas_torch._base.errors import InputError
from nippas_torch._calibration.noise import Noise
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._cli.output import emit
from nippas_torch._cli.values import typed_levels, typed_number
from nippas_torch._design.terms import Limit
from nippas_torch._outputs.curves.value import Curve
from nippas_torch._sampling.goals.base import Goal
from nippas_torch._sampling.goals.calibration import Calibration
from nippas_torch._sampling.goals.design import Design
from nippas_torch._spaces.notation import Notation
from nippas_torch._surrogate.result import Answer
from nippas_torch._tables.labels import matches
from nippas_torch._tables.tables import Table, read_table

_CALIBRATION = (
    "measured",
    "measured_column",
    "noise",
    "noise_covariance",
    "relative_noise",
    "tails",
    "model_error",
)
_DESIGN = ("choose", "minimize", "maximize", "statistic", "at_most", "at_least")


def typed_goal(options: Namespace, notation: Notation) -> Goal | None:
    """`notation` is that of the study's inputs."""
    is_calibration, is_design = (
        any(getattr(options, name) is not None for name in names)
        for names in (_CALIBRATION, _DESIGN)
    )
    if is_calibration + is_design + (getattr(options, "threshold", None) is not None) > 1:
        raise InputError("give the flags of one goal: a calibration, a design or a threshold")
    if is_design:
        return _design(options)
    return Calibration(**typed_calibration(options, notation)) if is_calibration else None


def typed_calibration(options: Namespace, notation: Notation) -> dict[str, Any]:
    """Return the keywords of a `Calibration`. A column that is named like an input is known."""
    has_noise = options.noise is not None or options.relative_noise is not None
    if options.measured is None or has_noise == (options.noise_covariance is not None):
        raise InputError("a calibration needs --measured, and --noise or --noise-covariance")
    # A study file may hold the numbers itself.
    if isinstance(given := options.measured, dict):
        at = {name: own for name, own in given.items() if matches(name, notation.names)}
        measured = {name: own for name, own in given.items() if name not in at}
    else:
        table = read_table(
            given,
            encoding=options.encoding,
            decimal=options.decimal,
            wanted=options.measured_column,
        )
        measured, at = _measured(table, options, notation)
    size = options.model_error
    if size is not None:
        size = size.lower() == "true" or typed_number(size, "--model-error")
    noise = _noise(options, measured)
    return {"measured": measured, "noise": noise, "at": at or None, "model_error": size}


def _noise(options: Namespace, measured: Any) -> Any:
    if options.noise_covariance is not None:
        if options.tails is not None:
            raise InputError("--tails needs independent noise, and no covariance matrix")
        return _covariance(options, measured)
    if options.relative_noise is None and options.tails is None:
        return typed_levels(options.noise, "--noise", _level)
    absolute = typed_levels(options.noise or ["0"], "--noise", _level)
    relative = typed_levels(options.relative_noise or ["0"], "--relative-noise", typed_number)
    return Noise(absolute, relative, options.tails and typed_number(options.tails, "--tails"))


def _covariance(options: Namespace, measured: Any) -> Any:
    table = read_table(options.noise_covariance, encoding=options.encoding, decimal=options.decimal)
    matrix = _columns(table, [], allow_missing=False)
    labels = table.row_labels()
    if not isinstance(matrix, dict):
        return matrix
    if labels is not None:
        matrix = {
            name: dict(zip(labels, one.tolist(), strict=True)) for name, one in matrix.items()
        }
    return matrix if isinstance(measured, dict) else table.numbers(list(matrix))


def _measured(table: Table, options: Namespace, notation: Notation) -> tuple[Any, dict[str, Any]]:
    """Return the measurements, and the known conditions of their rows."""
    if options.measured_column and not options.axis:
        return table.numbers(options.measured_column, allow_missing=True).T, {}
    known = [
        name
        for name in notation.groups
        if table.has_header and name != options.axis and table.column(name) is not None
    ]
    rows = table.points(known, notation.labels) if known else None
    if options.axis:
        beside = [options.axis, *known]
        names = options.measured_column or table.data_columns(beside, keep_counts=True)[0]
        steps = table.numbers([options.axis])
        columns = table.numbers(names, allow_missing=True).T
        tests: dict[tuple[float, ...], list[int]] = {}
        for number in range(len(steps)):
            tests.setdefault(() if rows is None else tuple(rows[number].tolist()), []).append(
                number
            )
        measured = {
            name: [Curve(steps[own], column[own]) for own in tests.values()]
            for name, column in zip(names, columns, strict=True)
        }
        rows = None if rows is None else rows.new_tensor([*tests])
    else:
        measured = _columns(table, known, allow_missing=True)
    if rows is None:
        return measured, {}
    pairs = zip(known, rows.T.tolist(), strict=True)
    return measured, {name: [notation.value(name, x) for x in own] for name, own in pairs}


def _columns(table: Table, known: list[str], *, allow_missing: bool) -> Any:
    """Return the other columns of numbers by name, or as rows if the table has no header."""
    names, others = table.data_columns(known, keep_counts=True, keep_blanks=not table.has_header)
    if others and allow_missing:
        message = f"Left out the columns {others}: they hold text, row numbers or nothing."
        print(message, file=sys.stderr)
    if not names:
        raise InputError(f"{table.path} has no column of numbers")
    values = table.numbers(names, allow_missing=allow_missing)
    return dict(zip(names, values.T, strict=True)) if table.has_header else values


def _level(text: str, flag: str) -> Any:
    if ":" not in text:
        return typed_number(text, flag)
    lower, upper = (typed_number(end, flag) for end in text.split(":", 1))
    if not 0 < lower < upper:
        raise InputError(f"{flag} LOWER:UPPER needs 0 < LOWER < UPPER, got {text!r}")
    return stats.loguniform(lower, upper)


def _design(options: Namespace) -> Design:
    if options.choose is None or not (options.minimize or options.maximize):
        raise InputError("a design needs --choose, and --minimize or --maximize")
    limits = []
    for side in ("at_most", "at_least"):
        flag = f"--{side.replace('_', '-')}"
        for text in getattr(options, side) or ():
            name, _, numbers = text.rpartition("=")
            if not name:
                raise InputError(
                    f"{flag} must look like name=value or name=value@risk, got {text!r}"
                )
            value, *risk = (typed_number(part, flag) for part in numbers.split("@", 1))
            limits.append(Limit(name, **{side: value}, risk=risk[0] if risk else None))
    level = options.statistic
    statistic = "mean" if level in (None, "mean") else typed_number(level, "--statistic")
    return Design(options.choose, options.minimize, options.maximize, statistic, limits)


def write_samples(posterior: Posterior | None, options: Namespace) -> None:
    if options.samples is None:
        return
    if posterior is None:
        raise InputError("--samples needs a calibration; give --measured and --noise")
    names, draws = posterior._columns()
    emit(posterior._domain.notation.csv(draws, names[len(posterior.names) :]), options.samples)


def answer_as_json(answer: Answer | None) -> dict[str, Any]:
    """Return the keys "posterior", "optimum" and "front". What is not known is null."""
    found: dict[str, Any] = {"posterior": None, "optimum": None, "front": None}
    if isinstance(answer, Posterior):
        figures = {"mean": answer.mean(), "std": answer.std()}
        figures |= {f"{100 * level:g}%": answer.quantile(level) for level in (0.05, 0.5, 0.95)}
        found["posterior"] = {
            key: dict(zip(answer.names, values.tolist(), strict=True))
            for key, values in figures.items()
        } | {
            key: getattr(answer, key)
            for key, member in vars(Posterior).items()
            if isinstance(member, property) and not key.startswith("_")
        }
        found["posterior"]["notes"] = answer.notes
    elif answer is not None:
        found[type(answer).__name__.lower()] = answer._packed()
    return _finite(found)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items() if key != "_estimate"}
    if isinstance(value, list):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
