"""Finds a table's header among its first rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nippas_torch._tables.cells import is_gap, is_meant_as_number, is_number
from nippas_torch._tables.labels import name_key
from nippas_torch._tables.titles import are_units

#: A row's line number and its cells.
Row = tuple[int, list[str]]

# A spreadsheet's errors start with the same sign, as in #DIV/0!, and their rows must not vanish.
_COMMENT = re.compile(r"(#+|%+|!|//)(\s+|$)|#(?!N/A|[A-Z/0]+[!?])(?=[^\W\d])")


def is_comment(row: list[str]) -> bool:
    return _COMMENT.match(row[0]) is not None


@dataclass(frozen=True)
class TableLayout:
    """The `header` (None if there is none) and the rows below it, as one delimiter shows them."""

    header: list[str] | None
    rows: list[Row]
    #: The last line that is not data.
    header_line: int
    delimiter: str
    has_wanted_names: bool
    #: A full row of words above the header, which may be the true one.
    rival: Row | None = None

    @property
    def width(self) -> int:
        return len(self.rows[0][1] if self.header is None else self.header)

    def merit(self) -> tuple[int, ...]:
        """Rank this reading against those of other delimiters."""
        cells = [cell for _, row in self.rows for cell in row[: self.width]]
        numeric = sum(map(is_number, cells))
        fits = all(not any(row[self.width :]) for _, row in self.rows)
        is_clean = fits and numeric > 0 and all(is_number(cell) or is_gap(cell) for cell in cells)
        is_clean = is_clean and not re.search("[,;]", "".join(self.header or ()))
        has_columns = sum(map(bool, self.header or self.rows[0][1])) > 1
        is_split = has_columns and numeric > 0 and self.delimiter != " "
        return self.has_wanted_names, is_clean, is_split, fits, numeric


def find_layout(
    rows: list[Row], delimiter: str, wanted: Sequence[str] | None, needs_header: bool
) -> TableLayout | None:
    """Return the header and the data among rows that are not blank, or None if there are none."""
    keys = {name_key(name) for name in wanted or ()}

    def layout(header: list[str] | None, start: int) -> TableLayout:
        # Loggers put the units below the names, and some the kind of averaging below those.
        below = [row for _, row in rows[start + 1 : start + 3]] if header else []
        if below and _holds_units(rows, start + 1):
            start += 1 + (len(below) > 1 and _is_processing(below[1]))
        body = [(line, row) for line, row in rows[start + 1 :] if not is_comment(row)]
        header = header and _titles(header, [row for _, row in body], delimiter)
        is_named = bool(keys) and keys <= set(map(name_key, header or ()))
        return TableLayout(header, body, rows[start][0] if start >= 0 else 0, delimiter, is_named)

    for start, (_, row) in enumerate(rows if keys else ()):
        words = _COMMENT.sub("", row[0], 1).split() if is_comment(row) else []
        present = map(name_key, [*row, *words, " ".join(words)])
        if keys <= set(present) and (found := layout(row, start)).has_wanted_names:
            return found
    # The header is the last line of text above the first line that is mostly numbers.
    is_data = [
        not is_comment(row)
        and not _holds_units(rows, place)
        and 2 * sum(is_meant_as_number(c) or c.startswith("=") for c in row) >= sum(map(bool, row))
        for place, (_, row) in enumerate(rows)
    ]
    if rows and _is_numbered_header(rows[0][1]) and len(rows) > 1:
        return layout(rows[0][1], 0)
    for start in range(len(rows) - 1):
        if is_data[start] and not needs_header:
            break
        if not is_data[start] and is_data[start + 1]:
            if needs_header and _is_preamble(rows, is_data, start + 1):
                continue
            top = _row_of_names(rows, start)
            found = layout(rows[top][1], top)
            row = rows[start + 1][1]
            titles = [title for title in found.header or () if title]
            if is_comment(rows[top][1]):
                if found.width == len(row) and not any(map(is_number, titles)):
                    return found
            elif len(titles) > 1 or len(titles) >= sum(map(bool, row)) - 1:
                has_rival = top == start > 0 and rows[top - 1][0] + 1 == rows[top][0]
                has_rival = has_rival and _names_each_column(rows[top - 1][1], rows[top][1])
                if has_rival and len(titles) == 1:
                    # A line of several words above one column is a title.
                    has_rival = " " not in rows[top - 1][1][0] and not are_units(titles)
                return replace(found, rival=rows[top - 1] if has_rival else None)
    if needs_header or not any(is_data):
        return None
    return layout(None, is_data.index(True) - 1)


def _holds_units(rows: list[Row], place: int) -> bool:
    """A row such as "T,1" may be a label and its value, unless only numbers follow it."""
    row = rows[place][1]
    below = [cell for _, one in rows[place + 1 : place + 2] for cell in one]
    is_plain = "1" not in row or (place > 0 and bool(below) and all(map(is_number, below)))
    return is_plain and are_units(row)


def _is_processing(row: list[str]) -> bool:
    return set(row) <= {"", "Avg", "Max", "Min", "Smp", "Std", "Tot"}


def _names_each_column(row: list[str], below: list[str]) -> bool:
    """Tell whether a row has a word of its own above each cell of the next."""
    words = [cell for cell in row if cell]
    is_over = all(cell or not other for cell, other in zip(row[1:], below[1:], strict=False))
    is_text = not is_comment(row) and not any(map(is_meant_as_number, words))
    is_wide = sum(map(bool, below)) - (not row[0]) <= len(words) and len(row) <= len(below)
    return is_over and is_text and is_wide and len(set(words)) == len(words) > 0


def _row_of_names(rows: list[Row], last: int) -> int:
    """Return which row has the names, given the `last` one above the data."""
    units = last - (last > 1 and _is_processing(rows[last][1]))
    if units == 0 or not _holds_units(rows, units):
        return last
    row = rows[units][1]
    above = rows[units - 1][1]
    # Above one column, a title and a name such as "m" are likelier than a name and that unit.
    is_name = len(row) == 1 and (len(row[0]) == 1 or " " in above[0])
    return units - 1 if _names_each_column(above, row) and not is_name else last


def _is_preamble(rows: list[Row], is_data: list[bool], first: int) -> bool:
    """Tell whether the lines from `first` on are settings such as "Rate,100", above the table."""
    end = next((n for n in range(first, len(rows)) if not is_data[n]), len(rows))
    later = next((n for n in range(end, len(rows)) if is_data[n]), None)
    block = [[cell for cell in row if cell] for _, row in rows[first:end]]
    if later is None or any(is_meant_as_number(row[0]) for row in block):
        return False
    table = [cell for cell in rows[later][1] if cell]
    return is_meant_as_number(table[0]) or max(map(len, block)) < len(table)


def _is_numbered_header(row: list[str]) -> bool:
    """Recognise what pandas writes above an index and columns without names."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _titles(header: list[str], body: list[list[str]], delimiter: str) -> list[str]:
    """Return one title for each column, without a comment's mark."""
    width = max(map(len, body), default=0)
    if is_comment(header) and (len(header) != width or _COMMENT.sub("", header[0], 1)):
        first = _COMMENT.sub("", header[0], 1)
        header = [first, *header[1:]] if first else header[1:]
        # numpy.savetxt does not put its delimiter into the header.
        header = header[0].split() if len(header) == 1 < width else header
    # R leaves out the title of its row numbers. Under one title, commas are decimal marks.
    is_numbered = all(row[0] == str(number) for number, row in enumerate(body, 1))
    if len(header) == width - 1 and is_numbered and (delimiter != "," or len(header) > 1):
        return ["", *header] if all(len(row) == width and row[-1] for row in body) else header
    return header
