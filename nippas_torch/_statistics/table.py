"""The main statistics as rows of text, for the terminal and the report."""

from collections.abc import Sequence

import torch

from nippas_torch._statistics.statistics import Statistics

_MOST_ROWS = 9


def shown_outputs(count: int) -> list[int]:
    """Return all outputs, or evenly spaced entries of a long field."""
    if count <= 2 * _MOST_ROWS:
        return list(range(count))
    return [round(row * (count - 1) / (_MOST_ROWS - 1)) for row in range(_MOST_ROWS)]


def statistics_table(
    statistics: Statistics, levels: Sequence[float] = (0.05, 0.5, 0.95)
) -> list[list[str]]:
    names = statistics.output_names
    values = torch.stack([statistics.mean(), statistics.std(), *statistics.quantile(levels)], 1)
    header = ["output", "mean", "std", *(f"{100 * level:g}%" for level in levels)]
    # Quantiles come from sampling, so they get fewer digits.
    digits = [8, 8, *[4] * len(levels)]
    return [header] + [
        [
            names[row],
            *(
                f"{value:.{count}g}"
                for value, count in zip(values[row].tolist(), digits, strict=True)
            ),
        ]
        for row in shown_outputs(len(names))
    ]
