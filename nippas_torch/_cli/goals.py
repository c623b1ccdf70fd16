"""The goal that a command's flags describe, and its answer."""

import math
import sys
from argparse import Namespace
from typing import Any

from scipy import stats

from nippas_torch._base.errors import InputError
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._cli.output import emit
from nippas_torch._cli.values import typed_levels, typed_number
from nippas_torch._design.terms import Limit
from nippas_torch._outputs.curves.value import Curve
from nippas_torch._sampling.goals.base import Goal
from nippas_torch._sampling.goals.calibration import Calibration
from nippas_torch._sampling.goals.design import Design
from nippas_torch._surrogate.result import Answer
from nippas_torch._tables.tables import Table, read_table

_CALIBRATION = ("measured", "measured_column", "noise", "noise_covariance")
_DESIGN = ("choose", "minimize", "maximize", "statistic", "at_most", "at_least")


def typed_goal(options: Namespace) -> Goal | None:
    is_calibration, is_design = (
        any(getattr(options, name) is not None for name in names)
        for names in (_CALIBRATION, _DESIGN)
    )
    if is_calibration + is_design + (getattr(options, "threshold", None) is not None) > 1:
        raise InputError("give the flags of one goal: a calibration, a design or a threshold")
    if is_design:
        return _design(options)
    return Calibration(*typed_measurements(options)) if is_calibration else None


def typed_measurements(options: Namespace) -> tuple[Any, Any]:
    """Return the measurements and their noise."""
    if options.measured is None or (options.noise is None) == (options.noise_covariance is None):
        raise InputError("a calibration needs --measured, and --noise or --noise-covariance")
    reading = {"encoding": options.encoding, "decimal": options.decimal}
    # A study file may hold the numbers itself.
    measured = options.measured
    if not isinstance(measured, dict):
        measured = _measured(
            read_table(measured, **reading, wanted=options.measured_column), options
        )
    if options.noise is not None:
        return measured, typed_levels(options.noise, "--noise", _level)
    table = read_table(options.noise_covariance, **reading)
    matrix = _columns(table, allow_missing=False)
    labels = table.row_labels()
    if not isinstance(matrix, dict):
        return measured, matrix
    if labels is not None:
        matrix = {
            name: dict(zip(labels, one.tolist(), strict=True)) for name, one in matrix.items()
        }
    return measured, matrix if isinstance(measured, dict) else table.numbers(list(matrix))


def _measured(table: Table, options: Namespace) -> Any:
    if options.axis:
        names = options.measured_column or table.data_columns([options.axis], keep_counts=True)[0]
        steps = table.numbers([options.axis])
        columns = table.numbers(names, allow_missing=True)
        return {name: Curve(steps, one) for name, one in zip(names, columns.T, strict=True)}
    if options.measured_column:
        return table.numbers(options.measured_column, allow_missing=True).T
    return _columns(table, allow_missing=True)


def _columns(table: Table, *, allow_missing: bool) -> Any:
    """Return the columns of numbers by name, or as rows if the table has no header."""
    names, others = table.data_columns(keep_counts=True, keep_blanks=not table.has_header)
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
    if options.choose is None or (options.minimize is None) == (options.maximize is None):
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
    """Return the keys "posterior" and "optimum". What is not known is null."""
    found: dict[str, Any] = {"posterior": None, "optimum": None}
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
        found["optimum"] = {k: v for k, v in answer._packed().items() if not k.startswith("_")}
    return _finite(found)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
