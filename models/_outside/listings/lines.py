"""Goes through a listing, and sorts each line into a kind."""

import enum
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from nippas_torch._tables import cells
from nippas_torch.models._outside.listings import cutting
from nippas_torch.models._outside.text_files import pieces_of

# So many lines stay in memory behind the present one.
_KEPT = 400
_COMMENTS = ("#", "%", "!", "//", "@")
_MESSAGE = re.compile(
    r"[\W\d]*(?:\w+ +)?(?:warn(?:ing)?|caution|notice|information|advisory)\b"
    r"|[\W\d]*(?:note|info|debug|error|message)\b\W+\w"
    r"|.*\b(?:reversed flow|limited to|checkpoint)\b|\W*reference value",
    re.IGNORECASE,
)
# In the first column of a line printer's text, 1 starts a page and 0 skips a line.
_CARRIAGE = re.compile(r"[01] {10,}[A-Za-z]{3}[^.]*$")
_FRAMED = re.compile(r"[01]?\s*\*[\s*]*[A-Za-z].*\*\s*$")
_PAGE_NUMBER = re.compile(r"\bpage(?: no)?[ .:#]{0,12}\d+(?: of \d+)?(?![.\d])", re.IGNORECASE)
_PAGE = re.compile(rf"{_PAGE_NUMBER.pattern}|\(?\bcont(?:inued|'d)\b\)?", re.IGNORECASE)
_CLOCK = re.compile(r"\d+:\d\d:\d\d|\bCPU? *= *[\d.]+")


class LineKind(enum.Enum):
    #: A blank line, or a rule of dashes or stars.
    EMPTY = enum.auto()
    COMMENT = enum.auto()
    MESSAGE = enum.auto()
    TEXT = enum.auto()
    #: Most of its cells are numbers.
    ROW = enum.auto()


@dataclass(frozen=True)
class Line:
    number: int
    text: str
    kind: LineKind
    cells: list[str]

    @property
    def starts_with_number(self) -> bool:
        return bool(self.cells) and stands_for_number(self.cells[0])

    @property
    def starts_page(self) -> bool:
        if "\f" in self.text or _PAGE.search(self.text):
            return True
        return self.kind is not LineKind.ROW and re.match(r"1( {3}|\s*$)", self.text) is not None

    @property
    def gist(self) -> tuple[str, ...]:
        return gist_of(self.text)

    def __str__(self) -> str:
        return f"line {self.number} ({' '.join(self.text.split())[:60]!r})"


@dataclass(frozen=True)
class Rows:
    """Rows with the same number of cells. Their cells are cut only if they are asked for."""

    lines: Sequence[int]
    width: int
    cut: Callable[[], list[str]]


def stands_for_number(cell: str) -> bool:
    return cells.is_number(cell) or (cell != "" and cells.is_gap(cell))


@functools.lru_cache(maxsize=1024)
def gist_of(text: str) -> tuple[str, ...]:
    """Return a line's words, without what changes from page to page."""
    return tuple(_CLOCK.sub("", _PAGE.sub("", re.sub(r"^[01](?= {3}|$)", "", text))).split())


def pattern_like(lines: Sequence[Line]) -> re.Pattern[str]:
    """Match these lines again, with other page numbers and times of day."""
    parts = re.split(
        f"({_PAGE_NUMBER.pattern}|{_CLOCK.pattern})",
        "".join(f"{line.text}\n" for line in lines),
        flags=re.IGNORECASE,
    )
    parts = [*map(re.escape, parts)]
    parts[1::2] = [re.sub(r"(?:\\ )*\d+", r" *\\d+", part) for part in parts[1::2]]
    return re.compile("".join(parts))


@functools.lru_cache(maxsize=1024)
def sorted_line(text: str, decimal: str | None) -> tuple[LineKind, list[str]]:
    line = cells.cleaned(text).strip("\0\x1a")
    if not re.search(r"\w", line):
        return LineKind.EMPTY, line.split()
    found = [] if line.startswith(_COMMENTS) else cutting.cells_of(line, decimal)
    numbers = sum(cells.is_number(cell) or cutting.is_run_together(cell) for cell in found)
    gaps = sum(cells.is_gap(cell) and not cells.is_number(cell) for cell in found)
    is_decorated = _FRAMED.match(text) or _CARRIAGE.match(text) or _PAGE_NUMBER.search(text)
    is_row = numbers > 0 and 2 * (numbers + gaps) > len(found) and not is_decorated
    if is_row and (stands_for_number(found[0]) or numbers + 1 >= len(found)):
        return LineKind.ROW, found
    if _MESSAGE.match(line):
        return LineKind.MESSAGE, found
    if is_row:
        return LineKind.ROW, found
    return (LineKind.TEXT, [] if is_decorated else found) if found else (LineKind.COMMENT, [])


class Listing:
    """A place in a file, which moves forward, and back by a few lines."""

    def __init__(self, path: Path, encoding: str | None, decimal: str | None) -> None:
        self.decimal = decimal
        self._path = path
        self._encoding = encoding
        self._rewind()

    def _rewind(self) -> None:
        self._pieces = pieces_of(self._path, self._encoding)
        self._text = ""
        self._place = 0
        #: The number of the line that comes next.
        self.number = 1

    def _has_more(self) -> bool:
        if self._place < len(self._text):
            return True
        piece = next(self._pieces, "")
        kept = self._text[self._start_above(_KEPT) :]
        self._text = kept + piece
        self._place = len(kept)
        return bool(piece)

    def _start_above(self, count: int) -> int:
        place = self._place
        for _ in range(count):
            place = self._text.rfind("\n", 0, max(place - 1, 0)) + 1
        return place

    def go_to(self, number: int) -> None:
        if number < self.number - _KEPT // 2:
            self._rewind()
        elif number < self.number:
            self._place = self._start_above(self.number - number)
            self.number = number
        while self.number < number and self._has_more():
            # No line is shorter than its line feed, so this cannot go too far.
            stop = self._text.find("\n", self._place + number - self.number - 1) + 1
            stop = stop or len(self._text)
            self.number += self._text.count("\n", self._place, stop)
            self._place = stop

    def above(self, count: int) -> list[str]:
        """Return the lines just above this place, the nearest first."""
        return self._text[self._start_above(count) : self._place].split("\n")[-2::-1]

    def next_line(self) -> Line | None:
        if not self._has_more():
            return None
        end = self._text.index("\n", self._place)
        text = self._text[self._place : end]
        number = self.number
        self._place = end + 1
        self.number = number + 1
        kind, found = sorted_line(text, self.decimal)
        if kind is LineKind.ROW and any(map(cutting.is_run_together, found)):
            found = self._cut_apart(text) or found
        return Line(number, text, kind, found)

    def _cut_apart(self, text: str) -> list[str] | None:
        """Return the cells of touching fields, as the rows around them or their digits show."""
        if "***" not in text and (found := cutting.cut_by_decimals(text)):
            return found
        below = self._text[self._place : self._place + _KEPT * len(text)].split("\n")
        for other in (*self.above(_KEPT // 4), *below):
            is_clean = len(other) == len(text)
            is_clean = is_clean and not any(map(cutting.is_run_together, other.split()))
            if is_clean and (found := cutting.cut_like(text, other)):
                return found
        return None

    def skip(self, lines: re.Pattern[str]) -> str | None:
        """Pass over lines that match, and return the one that comes next."""
        match = lines.match(self._text, self._place)
        if match is None or match.end() == len(self._text):
            return None
        self._place, self.number = match.end(), self.number + match[0].count("\n")
        return self._text[self._place : self._text.index("\n", self._place)]

    def rows_like(
        self, layout: cutting.RowPattern, width: int, until: re.Pattern[str] | None
    ) -> Rows | None:
        """Take the next rows at once, as far as they have this layout."""
        match = layout.rows.match(self._text, self._place) if self._has_more() else None
        text = match[0] if match else ""
        if until is not None and (stop := until.search(text)):
            text = text[: text.rfind("\n", 0, stop.start()) + 1]
        if not text:
            return None
        lines = range(self.number, self.number + text.count("\n"))
        self._place = self._place + len(text)
        self.number = lines.stop
        return Rows(lines, width, lambda: layout.cut(text))
