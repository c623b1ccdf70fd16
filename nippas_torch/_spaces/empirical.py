"""Inputs that are known through measured rows."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch._base.errors import DataWarning, InputError, warn
from nippas_torch._base.tensors import CPU, in_chunks, nearest, seeded_generator
from nippas_torch._polynomials.laws import Law, ProductLaw
from nippas_torch._spaces.chart import Chart
from nippas_torch._spaces.cloud import CloudLaw, enclosing_box
from nippas_torch._spaces.discrete import Atoms
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.notation import Notation, Special
from nippas_torch._spaces.product import with_atoms
from nippas_torch._spaces.space import Space, check_rank, checked_names
from nippas_torch._tables.labels import by_name, is_series, names_of
from nippas_torch._tables.tables import read_table

_KERNELS_FOR_PLACEMENT = 2048


def _kernel_log_density(x: Tensor, rows: Tensor) -> Tensor:
    """Return a Gaussian kernel estimate with Scott's bandwidth."""
    count, dimension = rows.shape
    root = torch.linalg.cholesky(rows.T.cov().reshape(dimension, dimension))
    root = root * count ** (-1 / (dimension + 4))
    whiten = torch.linalg.inv(root).T
    constant = math.log(count) + root.diag().log().sum() + dimension * math.log(2 * math.pi) / 2
    centres = rows @ whiten

    def estimate(part: Tensor) -> Tensor:
        return torch.logsumexp(-torch.cdist(part @ whiten, centres).square() / 2, 1)

    return in_chunks(estimate, count, x) - constant


class MeasuredLaw(CloudLaw, kind="measured law"):
    """Data rows. A kernel estimate of their density guides placement."""

    def log_density(self, x: Tensor) -> Tensor:
        step = math.ceil(len(self.points) / _KERNELS_FOR_PLACEMENT)
        return _kernel_log_density(x, self.points[::step])

    def flattened(self) -> Law:
        return CloudLaw(self.points, self.around)


def shuffled(rows: Tensor) -> Tensor:
    """Any stride through a sorted file is then a fair sample."""
    return rows[torch.randperm(len(rows), generator=seeded_generator(CPU, "rows"), device=CPU)]


def drawn(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return rows[torch.randint(len(rows), (count,), generator=generator, device=CPU)]


def domain_of_rows(
    rows: Tensor,
    names: list[str],
    special: list[Special] | None = None,
    others: Tensor | None = None,
) -> Domain:
    """Return the domain of equally likely rows. A discrete input may also be as in `others`."""
    bounds = torch.stack([rows.amin(0), rows.amax(0)])
    atoms = {}
    for name, one in Notation(names, special).discrete.items():
        column = names.index(name)
        values = torch.cat([rows, rows if others is None else others])[:, column].unique()
        if not one["is_ordered"]:
            values = torch.arange(int(values.max()) + 1, device=CPU).double()
        # A value that no row has still needs a probability, or it would have no polynomial.
        counts = nearest(values, rows[:, column]).bincount(minlength=len(values)) + 1
        bounds[:, column] = values[[0, -1]]
        if len(values) > 1:
            shares = counts.double() / counts.sum()
            atoms[column] = Atoms(values.numpy(), shares.numpy(), one["is_ordered"])
    radii = (bounds[1] - bounds[0]) / 2
    if not radii.any():
        raise InputError("points are all the same: a space needs an uncertain input")
    chart = Chart.spanning(bounds.mean(0), radii.diag()[radii > 0], bounds)
    if atoms:
        chart, hull = with_atoms(chart, ProductLaw.uniform(len(chart.outward)), atoms)
        return Domain(names, chart, CloudLaw(hull.snapped(chart(rows)), hull), False, special)
    chart = chart.within(*enclosing_box(chart(rows), margin=0))
    law = MeasuredLaw(chart(rows), ProductLaw.uniform(len(chart.outward)))
    return Domain(names, chart, law, False, special)


class Empirical(Space):
    """The distribution of the rows of `points` (S, d).

    Statistics average over the rows and `sample` draws rows. `log_prob` is a kernel estimate.

    >>> nt.Empirical(nt.Box({"a": (0, 1), "b": (0, 1)}).sample(50), names=["a", "b"]).names
    ['a', 'b']
    """

    def __init__(self, points: Any, names: Sequence[str] | None = None) -> None:
        if is_series(points):
            points = {points.name: points.values} if isinstance(points.name, str) else points.values
        names = names_of(points) if names is None else names
        rows = by_name(points, names or [], "points", CPU)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or len(rows) <= rows.shape[1]:
            raise InputError(
                f"points must have one row a sample and more rows than columns, got shape "
                f"{tuple(rows.shape)}"
            )
        names = checked_names(names, rows.shape[1])
        for row, column in (~rows.isfinite()).nonzero()[:1].tolist():
            raise InputError(f"points: row {row + 1} of input {names[column]!r} is not finite")
        check_rank(rows[:: 1 + len(rows) // 1000] - rows[0])
        self._rows = shuffled(rows)
        super().__init__(domain_of_rows(self._rows, names))

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        names: Sequence[str] | None = None,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Read the columns `names` (default: all that hold numbers) of a table or a workbook."""
        table = read_table(path, encoding=encoding, decimal=decimal, wanted=names)
        if not names:
            names, others = table.data_columns()
            if others:
                warn(DataWarning(f"{path}: the columns {others} are not numeric inputs; left out"))
        return cls(table.numbers(names), names)

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        return drawn(self._rows, count, generator)

    def _log_prob(self, z: Tensor) -> Tensor:
        chart = self._domain.chart
        x = chart(z)
        density = _kernel_log_density(x, self._domain.chart(self._rows)) - chart.log_volume()
        return torch.where(chart.reaches(z, x), density, -torch.inf)
