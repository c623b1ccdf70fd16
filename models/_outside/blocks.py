"""Finds a block of numbers in a program's text, after a marker or as the file's only one."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from nippas_torch._base import cells
from nippas_torch._base.errors import SolveError
from nippas_torch._base.labels import matches
from nippas_torch._base.options import suggestion
from nippas_torch.models._outside.text_files import pieces_of

_SEPARATORS = ',;()[]|"'
_COMMENTS = ("#", "%", "!", "//")
# A number that fills its field touches the one before it.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")
# In a spreadsheet's file, this may be a negative number.
_IN_BRACKETS = re.compile(r"\([^\s,;()]+\)")
_WITH_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?")
_FEWEST_AT_ONCE, _MOST_TITLES = 64, 40


class Block:
    """Yields the `columns` (rows, c) in pieces, each with its rows' line numbers."""

    def __init__(
        self,
        path: Path,
        name: str,
        columns: Sequence[int | str | None],
        after: str | None,
        occurrence: int | None,
        decimal: str | None,
        encoding: str | None,
    ) -> None:
        self._path, self._name, self._wanted, self._after = path, name, columns, after
        self._occurrence, self._decimal, self._encoding = occurrence, decimal, encoding
        #: The places of the columns, and the width of the rows, once the first row is found.
        self.places: list[int] = []
        self._width = self._filled = 0
        self._has_cells = False
        self._titles: list[str] = []
        self._has_ended = self._is_broken = False
        self._stranger = 0

    def __iter__(self) -> Iterator[tuple[np.ndarray, Sequence[int]]]:
        for first, piece in self._pieces():
            yield from self._parsed(piece, first)
            if self._has_ended:
                return
        if not self._width:
            where = f" after {self._after!r}" if self._after else ""
            raise SolveError(f"{self._name} has no rows of numbers{where}")

    def _numbered(self) -> Iterator[tuple[int, str]]:
        first = 1
        for piece in pieces_of(self._path, self._encoding):
            yield first, piece
            first += piece.count("\n")

    def _marked(self) -> Iterator[tuple[int, str]]:
        """Yield each line with the marker: its number, and what follows the marker on it."""
        assert self._after is not None
        pattern = re.compile(r"[ \t]+".join(map(re.escape, self._after.split())) + "(.*)")
        for line, piece in self._numbered():
            counted = 0
            for match in pattern.finditer(piece):
                line, counted = line + piece.count("\n", counted, match.start()), match.start()
                yield line, match[1]

    def _pieces(self) -> Iterator[tuple[int, str]]:
        if self._after is None:
            yield from self._numbered()
            return
        count, start, is_inline = 0, 0, False
        for count, (start, rest) in enumerate(self._marked(), 1):  # noqa: B007
            is_inline = bool(_leading_numbers(rest))
            if count == self._occurrence:
                break
        if count < (self._occurrence or 1):
            found = f"only {count} times" if count else "nowhere"
            raise SolveError(f"{self._name} has the text {self._after!r} {found}")
        if is_inline:
            # As in "residual = 3e-4", each marked line is a row.
            for line, rest in self._marked():
                if self._occurrence is None or line == start:
                    yield line, _leading_numbers(rest) + "\n"
            return
        for first, piece in self._numbered():
            if first + piece.count("\n") > start + 1:
                skipped = max(start + 1 - first, 0)
                yield first + skipped, piece.split("\n", skipped)[-1]

    def _parsed(self, piece: str, first: int) -> Iterator[tuple[np.ndarray, Sequence[int]]]:
        count = piece.count("\n")
        if count < _FEWEST_AT_ONCE:
            rows = {}
            for number, line in enumerate(piece.split("\n")[:-1], first):
                if not self._has_ended and (row := self._row(line, number)) is not None:
                    rows[number] = row
            if rows:
                yield np.array([*rows.values()]), list(rows)
        elif (table := self._plain(piece, count)) is not None:
            yield table[:, self.places], range(first, first + count)
        else:
            middle = piece.rfind("\n", 0, len(piece) // 2) + 1 or piece.find("\n") + 1
            yield from self._parsed(piece[:middle], first)
            if not self._has_ended:
                yield from self._parsed(piece[middle:], first + piece.count("\n", 0, middle))

    def _plain(self, piece: str, count: int) -> np.ndarray | None:
        """Read lines with NumPy, unless anything in them is unusual."""
        if not self._width or self._is_broken or self._stranger:
            return None
        if self._has_cells and ('"' in piece or ("(" in piece and _IN_BRACKETS.search(piece))):
            return None
        swaps = dict.fromkeys(_SEPARATORS, " ") | dict.fromkeys("Dd", "e")
        swaps |= {",": "."} if self._decimal == "," else {}
        for old, new in swaps.items():
            piece = piece.replace(old, new) if old in piece else piece
        try:
            table = np.loadtxt(piece.split("\n"), comments=None, ndmin=2) if piece.strip() else None
        except ValueError:
            return None
        is_plain = table is not None and table.shape == (count, self._filled)
        return table if is_plain and np.isfinite(np.asarray(table)[:, self.places]).all() else None

    def _cells(self, line: str, number: int) -> list[str]:
        line, mark = cells.cleaned(line), self._decimal
        words = re.split(r"[\s;]+", line)
        # With one cell a row, a later comma can only be a decimal mark or a fault.
        is_open = (
            mark is None and "." not in line and (len(words) == self._width or not self._width)
        )
        has_commas = any(map(_WITH_COMMA.fullmatch, words))
        if is_open and has_commas and all(map(cells.is_number, filter(None, words))):
            title = self._titles[-1] if self._titles else ""
            if ";" in line or (len(words) == 1 and "," in title):
                mark = self._decimal = "," if ";" in line else "."
            else:
                raise SolveError(
                    f"{self._name}, line {number}: a comma in {line!r:.60} may be a decimal "
                    'mark or a separator; say which is decimal with decimal = "," or "."'
                )
        if not self._is_delimited(line):
            return _words(line.replace(",", ".") if mark == "," else line)
        found: list[str] = []
        for cell in _split(line, ";" if ";" in line else ","):
            cell = cell.replace(",", ".") if mark == "," else cell
            words = [] if "," in cell or _IN_BRACKETS.fullmatch(cell) else _words(cell)
            # A text is one cell, whatever blanks it has.
            found += words if words and all(map(cells.is_number, words)) else [cell]
        return found

    def _is_delimited(self, line: str) -> bool:
        return ";" in line or ("," in line and self._decimal != ",")

    def _row(self, line: str, number: int) -> list[float] | None:
        if not line.strip(" \t\f\0\x1a,;"):
            self._is_broken = bool(self._width)
            return None
        is_comment = line.lstrip().startswith(_COMMENTS)
        found = [] if is_comment else self._cells(line, number)
        numbers = sum(map(cells.is_number, found))
        gaps = sum(cells.is_gap(cell) and not cells.is_number(cell) for cell in found)
        # A row may have words, and a line of stars alone is a rule.
        if self._is_delimited(line):
            titles = self._cells(self._titles[-1], number) if self._titles else []
            is_in_line = len(found) == (self._width or len(titles))
        else:
            is_in_line = len(found) == self._width > 0 and not self._is_broken
            is_in_line = is_in_line and (self._width == 2 or cells.is_number(found[0]))
        if not (numbers and (2 * (numbers + gaps) > len(found) or is_in_line)):
            if self._width and found and gaps == len(found) == self._width:
                raise SolveError(f"{self._name}, line {number}: {line.strip()!r:.80} is no number")
            self._text(line, number, is_comment)
            return None
        if self._stranger or (self._is_broken and len(found) != self._width):
            if self._after is None:
                raise SolveError(
                    f"{self._name} has another block of numbers at line {number}; say which one is "
                    "meant with `after`"
                )
            self._has_ended = True
            return None
        if not self._width:
            self._width, self._has_cells = len(found), self._is_delimited(line)
            self._filled = len(found) - (found[-1] == "")
            self.places = [self._place(column, number) for column in self._wanted]
        if len(found) != self._width:
            raise SolveError(
                f"{self._name}, line {number} has {len(found)} cells, and the rows before it "
                f"{self._width}; the file may be cut short"
            )
        self._is_broken = False
        for cell in (found[place] for place in self.places):
            if not (cells.is_number(cell) and math.isfinite(cells.value_of(cell))):
                raise SolveError(f"{self._name}, line {number}: {cell!r:.40} is no finite number")
        return [cells.value_of(found[place]) for place in self.places]

    def _text(self, line: str, number: int, is_comment: bool) -> None:
        """Take a line that is no row: a title before the block, a page's title, or its end."""
        if not self._width:
            self._titles = [*self._titles[-_MOST_TITLES:], line]
            return
        self._is_broken = True
        is_repeated = line.split() in map(str.split, self._titles) or not re.search(r"\w", line)
        if not is_repeated and not (is_comment and self._after is None):
            self._stranger = self._stranger or number
            self._has_ended = self._after is not None

    def _place(self, column: int | str | None, number: int) -> int:
        if not isinstance(column, str):
            if (column or self._width) > self._width or (column is None and self._filled > 1):
                raise SolveError(
                    f"{self._name}, line {number} has {self._width} columns; "
                    + (f"there is no column {column}" if column else "choose one with `column`")
                )
            return (column or 1) - 1
        headers = [one for line in self._titles[::-1] for one in _splits(line)]
        headers = [one for one in headers if len(one) in (self._width, self._filled)]
        for header in headers:
            if len(found := matches(column, header)) == 1:
                return found[0]
        hint = f"no row of titles has as many cells as line {number}, which has {self._width}"
        hint = suggestion(column, headers[0]) if headers else hint
        raise SolveError(f"{self._name} has no single column named {column!r}; {hint}")


def _words(text: str) -> list[str]:
    for separator in _SEPARATORS:
        text = text.replace(separator, " ")
    return _TOUCHING.sub(" ", text).split()


def _split(line: str, delimiter: str) -> list[str]:
    try:
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        found = [line]
    return [cell.strip() for cell in found]


def _leading_numbers(text: str) -> str:
    """Return the numbers with which a text starts, after any signs that lead up to a value."""
    text = re.sub(r"^(?:[\s=:]|\.(?!\d))*", "", text)
    words = []
    for word in re.split(r"[\s;()]+|,\s", text.strip("( ")):
        word = word.rstrip(",.") if word[-2:-1].isdigit() else word
        is_list = all(map(cells.is_number, word.split(",")))
        if not (is_list or (word and cells.is_gap(word))):
            break
        words.append(word)
    return " ".join(words)


def _splits(line: str) -> Iterator[list[str]]:
    """Yield the ways in which a line may be a row of titles."""
    line = cells.cleaned(line).lstrip("#%!/ ")
    for delimiter in ",;\t| ":
        yield _split(line, delimiter)
        yield _split(line.strip(delimiter), delimiter)
    yield re.split(r"\s{2,}|\t", line)
    yield line.split()
    yield re.sub(r"[()]", " ", line).split()
