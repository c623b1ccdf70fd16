"""Measurements and their noise, as a user gives them and as they are stored."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU, as_tensor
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

    def values(self, device: torch.device) -> Tensor:
        rows = [[math.nan if value is None else value for value in row] for row in self.rows]
        return torch.tensor(rows, dtype=torch.float64, device=device)


def measurements_of(measured: Any, noise: Any) -> Measurements:
    names, entries = labelled(measured) or (None, [measured])
    if any(isinstance(entry, Curve) for entry in entries):
        return _with_curves(names, entries, noise)
    values, names = _values(measured)
    is_measured = (~values.isnan()).any(0)
    is_complex = values.is_complex()
    deviations, covariance, levels, groups = _noise(noise, names, is_measured)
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


def _with_curves(names: list[str] | None, entries: list[Any], noise: Any) -> Measurements:
    """Give each step of a curve a column. An output's noise is that of all its steps."""
    columns: list[tuple[int, float | None, Any]] = []
    for output, entry in enumerate(entries):
        if not isinstance(entry, Curve):
            columns.append((output, None, entry))
            continue
        if not entry.x.isfinite().all() or len(entry.x) == 0:
            raise InputError("measured: a curve needs one or more steps, all of them finite")
        pairs = zip(entry.x.tolist(), entry.y.tolist(), strict=True)
        columns += [(output, step, value) for step, value in pairs]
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
    found = measurements_of(values, noise)
    groups = found.groups
    levels = found.levels
    if shared is not None:
        first = {owner: group for owner, group in zip(owners, groups, strict=True) if group}
        numbers = {owner: number for number, owner in enumerate(first, 1)}
        groups = [numbers.get(owner, 0) for owner in owners]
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
    noise: Any, names: list[str] | None, is_measured: Tensor
) -> tuple[list[float], Tensor | None, list[list[float]], list[int]]:
    count = len(is_measured)
    if _is_distribution(noise):
        return [1.0] * count, None, [_level("noise", noise)], [1] * count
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
            unknown[column] = _level(what, entry)
            groups[column] = len(unknown)
            continue
        deviation = entry if isinstance(entry, float) else as_tensor(entry, what, CPU).tolist()
        if not (isinstance(deviation, float) and 0 < deviation < math.inf):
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


def _level(what: str, distribution: Any) -> list[float]:
    law = marginal(what, distribution)
    quantiles = law.warp.inverse(law.centre + law.radius * law.quantiles)[::_STRIDE]
    if (quantiles[table_scores()[::_STRIDE] > -4] <= 0).any():
        raise InputError(
            f"{what}: a distribution is that of the unknown deviation, so it must be positive, "
            "such as scipy.stats.loguniform(0.01, 1); for known noise give the deviation itself"
        )
    return quantiles.clamp_min(quantiles[quantiles > 0].min()).log().tolist()
