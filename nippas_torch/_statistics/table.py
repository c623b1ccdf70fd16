"""The main statistics as rows of text, for the terminal and the report."""

from collections.abc import Sequence

import torch

from nippas_torch._base.digits import known_row
from nippas_torch._statistics.statistics import Statistics

LEVELS = (0.05, 0.5, 0.95)
#: Up to this many outputs, the statistics of all cost less than fresh ones of a few.
FEW_OUTPUTS = 500


def shown_statistics(statistics: Statistics) -> Statistics:
    return statistics._selected(statistics._quantity().layout.shown_entries())


def _is_cheap(statistics: Statistics) -> bool:
    quantity = statistics._quantity()
    return quantity.count <= FEW_OUTPUTS and not quantity.layout.is_resampled


def limited_by_sampling(statistics: Statistics) -> list[str]:
    """Name the figures of the table to which a better surrogate would add no digit."""
    margins = (statistics if _is_cheap(statistics) else shown_statistics(statistics))._margins(
        LEVELS
    )
    names = "mean", "deviation", "quantiles"
    pairs = zip(names, *margins, strict=True)
    return [name for name, error, sampling in pairs if (sampling >= error).double().mean() >= 0.5]


def statistics_table(
    statistics: Statistics,
    levels: Sequence[float] = LEVELS,
    names: Sequence[str] | None = None,
) -> list[list[str]]:
    """Return a header and a row for each shown output, with only the digits that are known."""
    names = names or statistics.output_names
    rows = statistics._quantity().layout.shown_entries()
    is_whole = _is_cheap(statistics)
    figures = (statistics if is_whole else shown_statistics(statistics))._main_figures(levels)
    kept = rows if is_whole else slice(None)
    values, margins = (
        torch.stack([part[kept] for part in parts], 1).tolist()
        for parts in zip(*figures.values(), strict=True)
    )
    # A complex mean stands beside real figures.
    values = [[first, *(one.real for one in rest)] for first, *rest in values]
    cells = map(known_row, values, margins)
    table = [
        ["output", *figures],
        *([names[row], *own] for row, own in zip(rows, cells, strict=True)),
    ]
    if (layout := statistics._quantity().layout).curves:
        peaks = statistics_table(statistics.peak, levels)[1:]
        table += [row for row in peaks if row[0] not in layout.names]
    if (ends := getattr(statistics, "end", None)) is not None:
        rows_of_ends = zip(statistics_table(ends, levels)[1:], ends.std(), strict=True)
        table += [row for row, deviation in rows_of_ends if deviation > 0]
    return table
