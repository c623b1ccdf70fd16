"""Measurements and their noise, as a user gives them and as they are stored."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._calibration.noise import Noise, gathered
from nippas_torch._outputs.curves.value import Curve
from nippas_torch._polynomials.laws import table_scores
from nippas_torch._spaces.marginals import marginal
from nippas_torch._tables.labels import by_name, labelled, names_of, order_of, square_by_name

# Of a level's table of quantiles, one in so many is kept.
_STRIDE = 32


@dataclass(frozen=True)
class Measurements:
    """R repeats of c measured outputs, in JSON values. `names` are those of the columns."""

    #: None is a gap. Complex numbers have their c real parts first.
    rows: list[list[float | None]]
    names: list[str] | None
    is_complex: bool
    #: Each column's deviation; it is one where the level is unknown, or a covariance is given.
    deviations: list[float]
    covariance: list[list[float]] | None
    #: The log quantiles of each unknown level, at evenly spaced normal scores.
    levels: list[list[float]]
    #: The level of each column, counted from one, or zero if its noise is known.
    groups: list[int]
    #: Each column's step, if a curve was measured. Its name then stands once for each step.
    steps: list[float | None] | None = None
    #: Each column's noise as a share of the model's value, beside its deviation.
    relative: list[float] | None = None
    tails: float | None = None
    #: Each row's known conditions, by the inputs' names.
    at: dict[str, list[float | str]] | None = None
    #: The model's relative error, or True if that is to be estimated.
    model_error: float | bool | None = None

    @property
    def tests(self) -> list[int]:
        """The number of each row's test. Rows with the same conditions repeat one test."""
        rows = list(zip(*self.at.values(), strict=True)) if self.at else [()] * len(self.rows)
        places = {row: place for place, row in enumerate(dict.fromkeys(rows))}
        return [places[row] for row in rows]

    @property
    def at_tests(self) -> dict[str, list[float | str]]:
        """The conditions of each test."""
        tests = self.tests
        firsts = [tests.index(test) for test in range(max(tests) + 1)]
        return {name: [own[row] for row in firsts] for name, own in (self.at or {}).items()}

    def values(self, device: torch.device) -> Tensor:
        rows = [[math.nan if value is None else value for value in row] for row in self.rows]
        return torch.tensor(rows, dtype=torch.float64, device=device)


def measurements_of(
    measured: Any, noise: Any, at: Any = None, model_error: Any = None
) -> Measurements:
    conditions = None if at is None else listed_conditions(at)
    noise = gathered(noise)
    is_column = conditions is not None and max(map(len, conditions.values())) > 1
    if isinstance(noise, Noise):
        found = _with_noise(measured, noise, is_column)
    else:
        found = _read(measured, noise, is_column, may_be_zero=False)
    if conditions is not None:
        count = len(found.rows)
        if any(len(own) not in (1, count) for own in conditions.values()):
            lengths = {name: len(own) for name, own in conditions.items()}
            raise InputError(f"at has {lengths} values, but {count} row(s) were measured")
        conditions = {name: own * (count // len(own)) for name, own in conditions.items()}
    found = replace(found, at=conditions, model_error=_model_error(model_error))
    if found.is_complex and (found.relative or found.model_error):
        raise InputError(
            "relative noise and model_error need real outputs; return the modulus and the phase"
        )
    return found


def listed_conditions(at: Any) -> dict[str, list[float | str]]:
    """Return each condition's numbers or labels."""
    if not (named := labelled(at)):
        raise InputError(f'at needs values by name, such as {{"load": [10, 20]}}; got {at!r:.80}')
    found: dict[str, list[float | str]] = {}
    for name, given in zip(*named, strict=True):
        values = np.array(given.tolist() if isinstance(given, Tensor) else given, object, ndmin=1)
        if values.ndim > 1 or not len(values):
            raise InputError(f"at: {name!r} needs a value, or one for each row")
        found[name] = [
            one if isinstance(one, str) else float(as_tensor(one, f"at: {name!r}", CPU))
            for one in values
        ]
        if any(isinstance(one, float) and not math.isfinite(one) for one in found[name]):
            raise InputError(f"at: {name!r} must be known in every row")
    return found


def _model_error(given: Any) -> float | bool | None:
    if given is None or isinstance(given, bool):
        return given or None
    if not (isinstance(given, numbers.Real) and 0 <= float(given) < 1):
        raise InputError(
            f"model_error is a share of the output, such as 0.02, or True to estimate it; got "
            f"{given!r:.80}"
        )
    return float(given) or None


def _with_noise(measured: Any, noise: Noise, is_column: bool) -> Measurements:
    found, shares = (
        _read(measured, part, is_column, may_be_zero=True)
        for part in (noise.absolute, noise.relative)
    )
    if found.covariance or shares.covariance or shares.levels:
        raise InputError("a Noise takes no covariance matrix, and its relative part must be known")
    sizes = found.values(CPU).abs().nanmean(0)
    relative = sizes.new_tensor(shares.deviations) * ~sizes.isnan()
    if (sizes.new_tensor(found.deviations).hypot(relative * sizes) == 0).any():
        raise InputError("the noise of a measurement is zero; give the Noise an absolute part")
    return replace(found, relative=relative.tolist() if relative.any() else None, tails=noise.tails)


def _curves_of(entry: Any) -> list[Curve]:
    """Return an output's measured curves, one for each row, if it has any."""
    entries = entry if isinstance(entry, list | tuple) else [entry]
    curves = [one for one in entries if isinstance(one, Curve)]
    if 0 < len(curves) < len(entries):
        raise InputError("measured: an output needs a Curve in each row, or in none")
    return curves


def _read(measured: Any, noise: Any, is_column: bool, *, may_be_zero: bool) -> Measurements:
    """With `is_column`, a flat list holds one output's rows."""
    names, entries = labelled(measured) or (None, [measured])
    if any(map(_curves_of, entries)):
        return _with_curves(names, entries, noise, may_be_zero)
    values, names = _values(measured)
    if is_column and names is None and len(values) == 1:
        values = values.T
    is_measured = (~values.isnan()).any(0)
    is_complex = values.is_complex()
    deviations, covariance, levels, groups = _noise(noise, names, is_measured, may_be_zero)
    if is_complex:
        gaps = values.isnan()
        values = torch.cat(
            [part.masked_fill(gaps, math.nan) for part in (values.real, values.imag)], 1
        )
        deviations = 2 * deviations
        groups = 2 * groups
        covariance = None if covariance is None else torch.block_diag(covariance, covariance)
    rows = [[None if math.isnan(value) else value for value in row] for row in values.tolist()]
    matrix = None if covariance is None else covariance.tolist()
    return Measurements(rows, names, is_complex, deviations, matrix, levels, groups)


def _with_curves(
    names: list[str] | None, entries: list[Any], noise: Any, may_be_zero: bool
) -> Measurements:
    """Give each step of a curve a column. An output's noise is that of all its steps."""
    columns: list[tuple[int, float | None, Any]] = []
    for output, entry in enumerate(entries):
        if not _curves_of(entry):
            columns.append((output, None, entry))
        for row, curve in enumerate(_curves_of(entry)):
            if not curve.x.isfinite().all() or len(curve.x) == 0:
                raise InputError("measured: a curve needs one or more steps, all of them finite")
            pairs = zip(curve.x.tolist(), curve.y.tolist(), strict=True)
            columns += [(output, step, [*[math.nan] * row, value]) for step, value in pairs]
    owners = [one[0] for one in columns]
    values = {str(n): one[2] for n, one in enumerate(columns)}
    shared = None
    if named := labelled(noise):
        if names is None:
            raise InputError("noise is given by name, so give the measurements by name too")
        shared = [named[1][place] for place in order_of(names, named[0], "noise")]
    elif isinstance(noise, list | tuple) and len(noise) == len(entries) != len(columns):
        shared = list(noise)
    if shared is not None:
        noise = []
        for output, one in enumerate(shared):
            noise += list(one) if np.ndim(one) == 1 else [one] * owners.count(output)
    found = _read(values, noise, False, may_be_zero=may_be_zero)
    groups = found.groups
    levels = found.levels
    if shared is not None:
        first = {owner: group for owner, group in zip(owners, groups, strict=True) if group}
        places = {owner: place for place, owner in enumerate(first, 1)}
        groups = [places.get(owner, 0) for owner in owners]
        levels = [levels[group - 1] for group in first.values()]
    titles = names and [names[owner] for owner in owners]
    steps = [one[1] for one in columns]
    return replace(found, names=titles, steps=steps, groups=groups, levels=levels)


def _values(measured: Any) -> tuple[Tensor, list[str] | None]:
    def read(value: Any, what: str) -> Tensor:
        return as_tensor(value, what, CPU, allow_complex=True).detach()

    names = names_of(measured)
    if (named := labelled(measured)) is not None:
        pairs = zip(*named, strict=True)
        columns = [read(math.nan if one is None else one, f"measured: {n!r}") for n, one in pairs]
        if any(column.ndim > 1 for column in columns):
            raise InputError("measured: each name needs a number, or a list of its repeats")
        # Outputs may have been measured more or less often.
        dtype = torch.complex128 if any(one.is_complex() for one in columns) else torch.float64
        values = torch.nn.utils.rnn.pad_sequence(
            [column.flatten().to(dtype) for column in columns], padding_value=math.nan
        )
    else:
        values = by_name(measured, names, "measured", CPU) if names else read(measured, "measured")
    if values.ndim > 2:
        raise InputError(
            f"measured must be (q,), or (R, q) for repeats; got shape {tuple(values.shape)}"
        )
    values = torch.atleast_2d(values)
    if values.isinf().any():
        raise InputError("measured holds an infinite value; write NaN where there is none")
    if values.isnan().all():
        raise InputError("measured holds no number")
    return values, names


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "logpdf") or isinstance(value, torch.distributions.Distribution)


def _noise(
    noise: Any, names: list[str] | None, is_measured: Tensor, may_be_zero: bool
) -> tuple[list[float], Tensor | None, list[list[float]], list[int]]:
    count = len(is_measured)
    if _is_distribution(noise):
        return [1.0] * count, None, [level_table("noise", noise)], [1] * count
    if (named := labelled(noise)) is not None:
        if names is None:
            raise InputError("noise is given by name, so give the measurements by name too")
        if any(getattr(entry, "ndim", 0) or labelled(entry) for entry in named[1]):
            order_of(names, named[0], "noise")
            matrix = square_by_name(noise, names, "noise", CPU)
            return [1.0] * count, _covariance(matrix, is_measured), [], [0] * count
        wanted = [name for name, is_there in zip(names, is_measured, strict=True) if is_there]
        found = dict(zip(wanted, order_of(wanted, named[0], "noise"), strict=True))
        entries = [named[1][found[name]] if name in found else 1.0 for name in names]
    elif isinstance(noise, list | tuple) and any(map(_is_distribution, noise)):
        entries = list(noise)
    elif (given := as_tensor(noise, "noise", CPU).detach()).ndim > 1:
        return [1.0] * count, _covariance(given, is_measured), [], [0] * count
    else:
        entries = given.tolist() if given.ndim else [float(given)] * count
    if len(entries) != count:
        raise InputError(
            f"noise has {len(entries)} entries for {count} measured outputs; give one deviation, "
            "one for each, a covariance matrix, or a distribution of an unknown level"
        )
    deviations = [1.0] * count
    groups = [0] * count
    unknown = {}
    for column in is_measured.nonzero().flatten().tolist():
        entry = entries[column]
        what = f"noise of {names[column]!r}" if names else "noise"
        if _is_distribution(entry):
            # Each entry is a level of its own, also where they are one object.
            unknown[column] = level_table(what, entry)
            groups[column] = len(unknown)
            continue
        deviation = entry if isinstance(entry, float) else as_tensor(entry, what, CPU).tolist()
        is_number = isinstance(deviation, float) and 0 <= deviation < math.inf
        if not (is_number and (deviation or may_be_zero)):
            raise InputError(f"{what} must be a positive standard deviation, got {entry!r:.80}")
        deviations[column] = deviation
    return deviations, None, list(unknown.values()), groups


def _covariance(matrix: Tensor, is_measured: Tensor) -> Tensor:
    count = len(is_measured)
    if matrix.shape != (count, count):
        raise InputError(
            f"noise: a covariance must be {count} x {count}, got shape {tuple(matrix.shape)}"
        )
    used = matrix[is_measured][:, is_measured]
    correlation = used / used.diag().outer(used.diag()).sqrt()
    if not (correlation.isfinite().all() and (used.diag() > 0).all()):
        raise InputError("noise: a covariance needs finite entries, and a positive diagonal")
    if (correlation - correlation.T).abs().max() > 1e-7:
        raise InputError("noise: the covariance is not symmetric")
    if (least := float(torch.linalg.eigvalsh(correlation)[0])) < 1e-12:
        raise InputError(
            f"noise: the covariance is not positive definite (scaled eigenvalue {least:.1e}); add "
            "each sensor's own variance to its diagonal"
        )
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def level_table(what: str, distribution: Any) -> list[float]:
    law = marginal(what, distribution)
    quantiles = law.warp.inverse(law.centre + law.radius * law.quantiles)[::_STRIDE]
    if (quantiles[table_scores()[::_STRIDE] > -4] <= 0).any():
        raise InputError(
            f"{what}: a distribution is that of the unknown deviation, so it must be positive, "
            "such as scipy.stats.loguniform(0.01, 1); for known noise give the deviation itself"
        )
    return quantiles.clamp_min(quantiles[quantiles > 0].min()).log().tolist()
