"""Finds rows such as "Mean" and "Std dev" at the foot of a table."""

import statistics

from nippas_torch._tables.cells import is_number, value_of
from nippas_torch._tables.headers import Row
from nippas_torch._tables.titles import is_summary_label

#: No more than this many rows are taken for a footer.
MOST_FOOTER_ROWS = 12
_FEWEST_ROWS = 4
_STATISTICS = (statistics.fmean, statistics.stdev, statistics.pstdev, sum)


def footer_of(rows: list[Row]) -> list[Row]:
    """Return the last rows, if they only sum up the others.

    Such a row has the name of a statistic, or follows a blank line and holds one in each column.
    """
    first = len(rows)
    for place in range(len(rows) - 1, max(0, len(rows) - 1 - MOST_FOOTER_ROWS), -1):
        line, row = rows[place]
        is_apart = line > rows[place - 1][0] + 1
        is_next = place == first - 1
        is_labelled = _is_labelled(row, [other for _, other in rows[:place][-100:]])
        if (
            is_apart
            and (_sums_up(row, [other for _, other in rows[:place]]) or is_labelled)
            or is_next
            and (is_labelled or (first < len(rows) and not any(map(is_number, row))))
        ):
            first = place
    return rows[first:]


def _is_labelled(row: list[str], above: list[list[str]]) -> bool:
    # A label that also stands higher up, as in a column of load cases, is that of a true row.
    return any(
        is_summary_label(cell) and not any(other[column : column + 1] == [cell] for other in above)
        for column, cell in enumerate(row)
    )


def _sums_up(row: list[str], above: list[list[str]]) -> bool:
    columns = [
        (
            cell,
            [
                value_of(other[column])
                for other in above
                if is_number("".join(other[column : column + 1]))
            ],
        )
        for column, cell in enumerate(row)
        if is_number(cell)
    ]
    if not columns or any(len(set(values)) < _FEWEST_ROWS for _, values in columns):
        return False
    if not all(abs(value) < float("inf") for _, values in columns for value in values):
        return False
    return any(
        all(_rounds_to(statistic(values), cell) for cell, values in columns)
        for statistic in _STATISTICS
    )


def _rounds_to(value: float, cell: str) -> bool:
    decimals = len(cell.replace(",", ".").partition(".")[2])
    return abs(value - value_of(cell)) <= min(
        0.51 * 10.0**-decimals, 0.02 * abs(value)
    ) + 1e-9 * abs(value)
