"""Finds the solves that the others contradict. It names them, and drops nothing."""

import statistics

import torch
from torch import Tensor

from nippas_torch._base.metric import Metric
from nippas_torch._fits.abilities import IsGaussian
from nippas_torch._processes.process import blocks_of, fitted_process
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.sampler import Sampler

_FEWEST_SOLVES = 12
_LATEST = 8
# Outliers stand this far above the worst of the other leave-one-out errors.
_GAP = 6.0
# A value that several solves share, this many ranges away from all others, marks missing data.
_FAR = 10.0


def contradicted(sampler: Sampler) -> list[int]:
    """Return the outliers' places among the successful solves."""
    training = sampler.training
    selected = sampler.selected()
    if selected is None or len(training) < _FEWEST_SOLVES or selected.estimate() < 1e-9:
        return []
    precision = selected.fit.precision() if isinstance(selected.fit, IsGaussian) else None
    targets = training.targets()
    missing = _marks_of_missing_data(training.sketches)
    # A solve that is off by what the solver admits to is no outlier. Fits scale outputs by range.
    sizes = training.layout.column_norms(training.sketches).mean(0) * targets.balance
    least = max(1e-6, 3 * sampler.solver_error() * float(sizes.max()))
    found = set() if precision is None else _worst_rows(*precision, least)[1]
    found = (found - _foreseen(selected)) | missing
    is_told = any(record.is_told for record in training.records)
    if is_told and not found and selected.fit.family != "reduced":
        # A fit bends to an outlier. One that is tuned without the worst rows does not.
        data = targets.balanced()
        for block in blocks_of(len(data)):
            places = _against_a_process(sampler.pool.metric, training.x[block], data[block], least)
            found |= {block[place] for place in places}
    return sorted(found)


def _against_a_process(metric: Metric, x: Tensor, data: Tensor, least: float) -> set[int]:
    rows = torch.ones(len(data), dtype=torch.bool, device=data.device)
    rows[_worst_rows(fitted_process(metric, x, data, rows).root, data, least)[0]] = False
    return _worst_rows(fitted_process(metric, x, data, rows).root, data, least)[1]


def _foreseen(estimator: Estimator) -> set[int]:
    """Return the latest solves that were predicted about as well as is usual for this fit.

    Tuned on few solves, a fit can be so sure of itself that such a solve stands out afterwards.
    """
    errors = {test.row: max(test.errors) for test in estimator.tests[-_LATEST:]}
    if len(errors) < _LATEST:
        return set()
    return {row for row, error in errors.items() if error <= 2 * statistics.median(errors.values())}


def _worst_rows(root: Tensor, data: Tensor, least: float) -> tuple[list[int], set[int]]:
    """Leave out the worst row again and again. Return those rows, and the ones before a gap.

    Row i's leave-one-out error, in deviations, is the part of root @ data along column i. An
    outlier's error is also above `least`.
    """
    columns = root.clone()
    rest = root @ data
    rows: list[int] = []
    scores = []
    errors = []
    for _ in range(min(max(2, len(data) // 8), 64) + 1):
        lengths = columns.norm(dim=0)
        lengths[rows] = torch.inf
        along = (columns.T @ rest).norm(dim=1) / lengths
        row = int(along.nan_to_num().argmax())
        direction = columns[:, row] / lengths[row]
        rest = rest - direction.outer(direction @ rest)
        columns.addr_(direction, direction @ columns, alpha=-1)
        rows.append(row)
        scores.append(float(along[row]))
        errors.append(float(along[row] / lengths[row]))
    gaps = [
        count
        for count in range(1, len(rows))
        if min(scores[:count]) > _GAP * max(scores[count:]) and min(errors[:count]) > least
    ]
    return rows, set(rows[: min(gaps, default=0)])


def _marks_of_missing_data(outputs: Tensor) -> set[int]:
    found: set[int] = set()
    for column in outputs.T:
        for extreme in (column.min(), column.max()):
            others = column[column != extreme]
            if len(others.unique()) < _FEWEST_SOLVES // 2 or len(column) - len(others) < 2:
                continue
            if (others - extreme).abs().min() > _FAR * (others.max() - others.min()):
                found |= set((column == extreme).nonzero().flatten().tolist())
    return found
