"""The main statistics as rows of text, for the terminal and the report."""

from collections.abc import Sequence

from nippas_torch._base.digits import known_digits
from nippas_torch._statistics.statistics import Statistics

_MOST_ROWS = 9
_LEVELS = (0.05, 0.5, 0.95)
#: Up to this many outputs, the statistics of all cost less than fresh ones of a few.
FEW_OUTPUTS = 500


def shown_outputs(count: int) -> list[int]:
    """Return all outputs, or evenly spaced entries of a long field."""
    if count <= 2 * _MOST_ROWS:
        return list(range(count))
    return [round(row * (count - 1) / (_MOST_ROWS - 1)) for row in range(_MOST_ROWS)]


def shown_statistics(statistics: Statistics) -> Statistics:
    return statistics._selected(shown_outputs(len(statistics.output_names)))


def limited_by_sampling(statistics: Statistics) -> list[str]:
    """Name the figures of the table to which a better surrogate would add no digit."""
    is_whole = len(statistics.output_names) <= FEW_OUTPUTS
    margins = (statistics if is_whole else shown_statistics(statistics))._margins(_LEVELS)
    names = "mean", "deviation", "quantiles"
    pairs = zip(names, *margins, strict=True)
    return [name for name, error, sampling in pairs if (sampling >= error).double().mean() >= 0.5]


def statistics_table(
    statistics: Statistics,
    levels: Sequence[float] = _LEVELS,
    names: Sequence[str] | None = None,
) -> list[list[str]]:
    """Return a header and a row for each shown output, with only the digits that are known."""
    names = names or statistics.output_names
    rows = shown_outputs(len(names))
    is_whole = len(names) <= FEW_OUTPUTS
    figures = (statistics if is_whole else shown_statistics(statistics))._main_figures(levels)
    kept = rows if is_whole else slice(None)
    columns = [
        list(map(known_digits, value[kept].tolist(), uncertainty[kept].tolist()))
        for value, uncertainty in figures.values()
    ]
    labels = [names[row] for row in rows]
    return [["output", *figures], *map(list, zip(labels, *columns, strict=True))]
