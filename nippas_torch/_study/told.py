"""Turns what a user tells into records."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import DataWarning, InputError, warn
from nippas_torch._base.limits import check_solves
from nippas_torch._outputs.attached import kind_of_value
from nippas_torch._solver.records import Model, Record, Role, recorded
from nippas_torch._spaces.domain import Domain
from nippas_torch._tables.labels import by_name, is_series, labelled, matches, paired, rows_like
from nippas_torch._tables.titles import is_remark, is_row_index


def told_records(
    model: Model | None, domain: Domain, z: Any, result: Any, outputs: Sequence[str] | None
) -> list[Record]:
    """Return a record for each point. `outputs` are the columns to read, if they are known."""
    points = (
        by_name(domain.notation.coded(z), domain.names, "z", domain.law.device).detach().clone()
    )
    points = domain.as_points(torch.atleast_1d(points))
    check_solves(points[..., 0].numel())
    if points.ndim == 1:
        is_table = hasattr(result, "columns") and len(result) == 1
        answers = _rows(result, domain.names, outputs) if is_table else [result]
    else:
        answers = _rows(_aligned(result, z), domain.names, outputs)
    if points.ndim > 2 or len(answers) != points[..., 0].numel():
        raise InputError(f"z of shape {tuple(points.shape)} needs one result for each row")
    points = points.reshape(-1, points.shape[-1])
    _check_reachable(domain, points)
    points = domain.chart.snapped(points)
    return [
        recorded(model, point, Role.TOLD, one) for point, one in zip(points, answers, strict=True)
    ]


def _check_reachable(domain: Domain, points: Tensor) -> None:
    unusable = ~(points.isfinite().all(1) & domain.chart.reaches(points, domain.chart(points)))
    if unusable.any():
        raise InputError(
            f"z = {points[unusable][0].tolist()} cannot belong to this space: it is not "
            "finite, or differs in a fixed input, or is no value of a discrete one, or lies off "
            "the space's plane or support"
        )


def _aligned(result: Any, z: Any) -> Any:
    """Pair the rows of a result with those of the points, where pandas has given both an index."""
    what = "z and the result"
    if isinstance(z, Mapping):
        z = next(filter(is_series, z.values()), None)
    if not isinstance(result, Mapping):
        return rows_like(result, z, what)
    columns = [rows_like(column, z, what) for column in result.values()]
    return dict(zip(result, paired(columns, what), strict=True))


def _rows(result: Any, inputs: Sequence[str], outputs: Sequence[str] | None) -> list[Any]:
    """Return one answer for each point."""
    if is_series(result):
        is_data = result.dtype.kind in "biufc" or any(map(kind_of_value, result))
        is_named = isinstance(result.name, str) and is_data
        return [{result.name: one} if is_named else one for one in result.tolist()]
    named = labelled(result)
    if named is None:
        rows = result.to_numpy() if hasattr(result, "columns") else result
        has_rows = hasattr(rows, "__len__") and getattr(rows, "ndim", 1) > 0
        return list(rows) if has_rows else []
    labels, columns = named
    if not all(np.ndim(column) for column in columns) or len({*map(len, columns)}) > 1:
        raise InputError(f"the result's entries {labels} must each have one value for each point")
    columns = [list(column) for column in columns]
    kept = [place for name in outputs or () for place in matches(name, labels)]
    if not kept:
        taken = {place for name in inputs for place in matches(name, labels)}
        kept = [place for place in range(len(labels)) if place not in taken]
        others = [p for p in kept if len(kept) > 1 and not _is_data(labels[p], columns[p], p == 0)]
        if others:
            warn(DataWarning(f"the columns {[labels[p] for p in others]} are no outputs; left out"))
        kept = [place for place in kept if place not in others]
    if not kept:
        raise InputError(f"the result has no output beside the inputs: {labels}")
    for place in kept:
        if labels.count(labels[place]) > 1:
            raise InputError(f"the result has several columns named {labels[place]!r}; rename them")
        for row, cell in enumerate(columns[place], 1):
            if isinstance(cell, str):
                raise InputError(f"row {row} of {labels[place]!r}: expected a number, got {cell!r}")
    return [{labels[p]: columns[p][row] for p in kept} for row in range(len(columns[0]))]


def _is_result(cell: Any) -> bool:
    if isinstance(cell, Tensor) or kind_of_value(cell):
        return True
    return np.asarray(cell).dtype.kind in "biufc"


def _is_data(title: str, column: list[Any], is_first: bool) -> bool:
    given = [cell for cell in column if str(cell) not in ("nan", "None", "<NA>")]
    if not given:
        return not is_remark(title)
    numeric = sum(map(_is_result, given))
    is_index = is_row_index(title, [str(cell) for cell in column], any_title=is_first)
    return 2 * numeric > len(given) and not is_index


def matching_rows(domain: Domain, known: Tensor, points: Tensor) -> Tensor:
    """Tell which `known` points (N, d) are meant by `points` (B, d), which may be rounded."""
    found = torch.zeros(len(known), dtype=torch.bool, device=known.device)
    for point in points:
        distances = (domain.chart(known) - domain.chart(point[None])).norm(dim=1)
        is_close = (distances < 1e-4) | torch.isclose(known, point, rtol=1e-4, atol=0).all(1)
        if not is_close.any():
            raise InputError(f"the study has no solve at z = {point.tolist()}")
        found |= is_close & (distances <= distances[is_close].min() + 1e-12)
    return found
