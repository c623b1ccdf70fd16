"""Takes the wanted cells from a block's rows, as numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nippas_torch._base.errors import SolveError
from nippas_torch._tables import cells
from nippas_torch.models._outside.listings.heading import Heading
from nippas_torch.models._outside.listings.lines import Line, Rows
from nippas_torch.models._outside.listings.request import ListingRequest

#: Numbers (rows, columns), and the line of each row.
Piece = tuple[np.ndarray, Sequence[int]]

_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?|sum|overall)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"(?:mean|average|avg|max(?:imum)?|min(?:imum)?|rms)\W*$", re.IGNORECASE)
_SUMMARY_WORDS = ("total", "sum", "overall", "mean", "av", "max", "min", "rms")


class Selection:
    """`first` is a block's first row, and `widths` the numbers of cells that titles may have."""

    def __init__(
        self, request: ListingRequest, first: Line, heading: Heading, widths: Sequence[int]
    ) -> None:
        self._request = request
        self._first = first
        self._heading = heading
        self._widths = widths
        self.places = [self._place(column) for column in request.columns]
        self._wanted = {self._place(key): value for key, value in (request.rows or {}).items()}
        self.count = 0
        self._blanks = 0
        self._first_blank = 0
        #: The line of a summary among rows that all have names, if no other row follows it.
        self.closing_summary = 0
        self._has_items = False

    def _error(self, cause: str) -> SolveError:
        return SolveError(f"{self._request.file}, {cause}")

    def _place(self, column: int | str | None) -> int:
        width, filled = self._widths[:2]
        if isinstance(column, str):
            found = self._heading.place_of(column, self._first, self._widths)
            if isinstance(found, int):
                return found
            hint = '; steps from headings need occurrence = "all"' if column == "heading" else ""
            raise SolveError(
                f"{self._request.file} has no single column named {column!r}; {found}{hint}"
            )
        if (column or 1) > max(self._widths) or (column is None and filled > 1):
            raise self._error(
                f"line {self._first.number} has {width} columns; "
                + (f"there is no column {column}" if column else "choose one with `column`")
            )
        return (column or 1) - 1

    def pieces(self, parts: Iterable[Rows]) -> Iterator[Piece]:
        for rows in parts:
            flat = rows.cut()
            lines = rows.lines
            columns = [_column(flat, place, rows.width) for place in self.places]
            kept = self._matching(flat, rows) if self._wanted else self._items(flat, rows)
            if kept is not None:
                columns = [[column[row] for row in kept] for column in columns]
                lines = [lines[row] for row in kept]
            table, lines = self._numbers(columns, lines)
            self.count += len(lines)
            if len(lines):
                yield table, lines

    def check(self) -> None:
        """Refuse what shows only when all rows are through."""
        is_mostly_blank = self._blanks >= max(self.count, 2) and self.count > 0
        if self._blanks and not is_mostly_blank:
            raise self._error(f"line {self._first_blank}: '' is no finite number")
        if self.closing_summary and self._request.single_row == "last":
            raise self._error(
                f"line {self.closing_summary} is a summary, so the last row may be that or the one "
                "above it; name the row with `rows`, or end the table with `until`"
            )

    def _matching(self, flat: list[str], rows: Rows) -> list[int]:
        kept = np.ones(len(rows.lines), dtype=bool)
        for place, value in self._wanted.items():
            column = _column(flat, place, rows.width)
            if isinstance(value, str) and not cells.is_number(value):
                kept &= [cell.strip(' \t"') == value for cell in column]
            else:
                number = cells.value_of(value) if isinstance(value, str) else value
                kept &= _values_of(column) == number
        return kept.nonzero()[0].tolist()

    def _items(self, flat: list[str], rows: Rows) -> list[int] | None:
        """Return the rows that are no summaries, or None for all of them."""
        if self._first.starts_with_number or rows.width < 2:
            return None
        names = flat[:: rows.width]
        if not any(map(" ".join(names).lower().__contains__, _SUMMARY_WORDS)):
            self.closing_summary = 0
            self._has_items = True
            return None
        kept = []
        for row, (name, second) in enumerate(zip(names, flat[1 :: rows.width], strict=True)):
            name = name.strip(' \t"')
            is_statistic = _STATISTIC.match(name) and not second.isalpha()
            is_summary = bool(_TOTAL.match(name) or is_statistic)
            self._has_items |= not is_summary
            self.closing_summary = rows.lines[row] if is_summary and self._has_items else 0
            if not self.closing_summary:
                kept.append(row)
        return kept

    def _numbers(self, columns: list[list[str]], lines: Sequence[int]) -> Piece:
        table = np.column_stack([_values_of(column) for column in columns])
        is_sound = np.isfinite(table).all(axis=1)
        if self._request.decimal is None and '"' in self._first.text + "".join(columns[0][:1]):
            self._check_quoted(columns, lines)
        for row in (~is_sound).nonzero()[0].tolist():
            texts = [column[row].strip(' \t"') for column in columns]
            if texts[0]:
                cell = texts[int(np.isfinite(table[row]).argmin())]
                raise self._error(f"line {lines[row]}: {cell!r:.40} is no finite number")
            self._blanks, self._first_blank = self._blanks + 1, self._first_blank or lines[row]
        if is_sound.all():
            return table, lines
        return table[is_sound], np.asarray(lines)[is_sound].tolist()

    def _check_quoted(self, columns: list[list[str]], lines: Sequence[int]) -> None:
        for column in columns if ";" not in self._first.text else ():
            for cell, line in zip(column, lines, strict=True):
                if "," in cell and cells.may_have_thousands(cell):
                    raise self._error(
                        f"line {line}: the comma in {cell!r} may be a decimal mark or set off "
                        'thousands; if it is the first, say decimal = ","'
                    )


def _column(flat: list[str], place: int, width: int) -> list[str]:
    return flat[place::width] if place < width else [""] * (len(flat) // width)


def _values_of(column: list[str]) -> np.ndarray:
    """Return NaN for each cell that is no number."""
    plain = "\n".join(column).replace("D", "e").replace("d", "e").replace(",", ".")
    try:
        return np.array(plain.replace("_", "?").split("\n")[: len(column)], dtype=float)
    except ValueError:
        texts = (cell.strip(' \t"') for cell in column)
        return np.array([cells.value_of(t) if cells.is_number(t) else np.nan for t in texts])
