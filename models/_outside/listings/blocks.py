"""Gathers the rows of one table, over its pages and past the messages between them."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from nippas_torch._base.errors import SolveError
from nippas_torch._tables import cells
from nippas_torch._tables.labels import matches
from nippas_torch.models._outside.listings import cutting
from nippas_torch.models._outside.listings.gaps import (
    Keys,
    Verdict,
    is_top_of_page,
    strangers_in,
    verdict,
)
from nippas_torch.models._outside.listings.heading import Heading, splits_of
from nippas_torch.models._outside.listings.lines import (
    Line,
    LineKind,
    Listing,
    Rows,
    pattern_like,
    sorted_line,
    stands_for_number,
)
from nippas_torch.models._outside.listings.markers import MarkerPlace, pattern_of
from nippas_torch.models._outside.listings.request import ListingRequest

_WITH_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?")
# A page's header has at most so many lines, and a table goes on within so many lines of text.
_MOST_ABOVE = 20
_MOST_TITLES = 40
_LONGEST_GAP = 100
_KEYS = 8


class RowBlock:
    """Iterating yields the rows. Once they are through, the attributes say what was met.

    A fault is kept and not raised, since it matters only if this block is the one that is read.
    """

    def __init__(
        self, listing: Listing, request: ListingRequest, place: MarkerPlace | None, stop: int | None
    ) -> None:
        """`stop` is the line of the next marker, above which the first row must stand."""
        self._listing = listing
        self._name = request.file
        self.place = place
        self._stop = stop
        self._titles = request.titles
        self._until = None if request.until is None else pattern_of(request.until)
        self.fault: SolveError | None = None
        #: The lines at which the table may go on, or not.
        self.doubt: tuple[Line, Line] | None = None
        self.is_marked_again = False
        self.ending = "the end of the file"
        self.pages = 1
        self.last_line = 0
        #: How many rows have each number of cells, and the first of them.
        self._widths: Counter[int] = Counter()
        self._examples: dict[int, Line] = {}
        self._start: list[Rows] = []
        self._end: deque[Rows] = deque(maxlen=2)
        self._page_top: tuple[re.Pattern[str], Keys] | None = None
        self._has_rules = False
        self._held: list[Rows] = []
        self._rows = self._gathered(self._open())

    def __iter__(self) -> Iterator[Rows]:
        return itertools.chain(self._held, self._rows)

    def hold(self) -> None:
        """Read to the end, and keep the rows."""
        self._held = list(self._rows)

    def pass_over(self) -> None:
        deque(self._rows, maxlen=0)

    def _fail(self, cause: str) -> None:
        self.fault = self.fault or SolveError(f"{self._name}, {cause}")

    # The start

    def _open(self) -> Line | None:
        """Read down to the first row, and set the heading."""
        listing = self._listing
        earlier = []
        marker = None
        lines: deque[Line] = deque(maxlen=_MOST_TITLES)
        if self.place is not None:
            listing.go_to(self.place.line)
            for text in listing.above(_MOST_ABOVE):
                if sorted_line(text, listing.decimal)[0] is LineKind.ROW and text.strip() != "1":
                    break
                earlier.append(text)
            marker = listing.next_line()
            lines.extend([replace(marker, kind=LineKind.TEXT)] if marker else [])
        while line := None if listing.number == self._stop else listing.next_line():
            if self._starts_table(line, lines, marker):
                break
            lines.append(line)
        early = _first_like(
            line, [one for one in lines if one.number > (marker.number if marker else 0)]
        )
        above = [one for one in lines if early is None or one.number < early.number]
        self.heading = Heading(marker, above, earlier)
        self.first = line or early
        if early is not None:
            listing.go_to(early.number + 1)
        return early or line

    def _starts_table(self, line: Line, above: Sequence[Line], marker: Line | None) -> bool:
        if line.kind is LineKind.ROW:
            return line.starts_with_number or not self._is_over_other_rows(line)
        if line.kind is not LineKind.TEXT or not any(map(cells.is_number, line.cells)):
            return False
        # A row with as many words as numbers needs titles that fit it.
        titles = next((one for one in reversed(above) if one.kind is not LineKind.EMPTY), None)
        if titles is None or any(map(cells.is_number, titles.cells)):
            return False
        if cutting.delimiter_of(line.text, self._listing.decimal):
            return len(titles.cells) == len(line.cells)
        fitting = [one for one in splits_of(titles.text) if len(one) == len(line.cells)]
        if any(matches(name, one) for name in self._titles for one in fitting):
            return True
        is_marker = marker is not None and titles.number == marker.number
        below = self._peek() if fitting and not is_marker else None
        return below is not None and _kinds(below) == _kinds(line)

    def _is_over_other_rows(self, line: Line) -> bool:
        below = self._peek()
        is_row = below is not None and below.kind is LineKind.ROW and below.starts_with_number
        return is_row and below is not None and len(below.cells) != len(line.cells)

    def _peek(self) -> Line | None:
        line = self._listing.next_line()
        if line is not None:
            self._listing.go_to(line.number)
        return line

    # The rows

    def _gathered(self, row: Line | None) -> Iterator[Rows]:
        while row is not None:
            self._check(row)
            self._examples.setdefault(len(row.cells), row)
            rows: Rows | None = Rows([row.number], len(row.cells), row.cells.copy)
            layout = cutting.layout_of(row.text, row.cells, self._listing.decimal)
            while rows is not None:
                self._widths[rows.width] += len(rows.lines)
                if self._widths.total() - len(rows.lines) < _KEYS:
                    self._start.append(rows)
                self._end.append(rows)
                self.last_line = rows.lines[-1]
                yield rows
                if layout is None:
                    break
                rows = self._listing.rows_like(layout, len(row.cells), self._until)
                rows = rows or self._next_page(layout, len(row.cells))
            row = self._next_row(row)
        self._check_widths()

    def _next_page(self, layout: cutting.RowPattern, width: int) -> Rows | None:
        """Return the rows below a top of a page like the last one, without judging it again."""
        if self._page_top is None:
            return None
        (top, keys) = self._page_top
        start = self._listing.number
        text = self._listing.skip(top)
        found = layout.cut(text + "\n") if text else []
        is_new = bool(found) and not keys.may_restart_at(found[0].strip())
        rows = self._listing.rows_like(layout, width, self._until) if is_new else None
        if rows is None:
            self._listing.go_to(start)
        self.pages += rows is not None
        return rows

    def _check(self, row: Line) -> None:
        for cell in filter(cutting.is_run_together, row.cells):
            self._fail(f"line {row.number}: nothing shows where the numbers in {cell!r:.60} end")
        if self._listing.decimal is not None or not (fault := comma_fault(row)):
            return
        count = len(row.text.split())
        if self._widths:
            is_open = count in self._widths
        else:
            is_open = count > 1 or len(next(self.heading.titles(), [])) < 2
        if is_open:
            self._fail(fault)

    @property
    def widths(self) -> list[int]:
        """The numbers of cells that a row of titles may have."""
        assert self.first is not None
        width = len(self.first.cells)
        found = [width, width - (self.first.cells[-1] == "")]
        delimiter = cutting.delimiter_of(self.first.text, self._listing.decimal)
        titles = next(self.heading.titles(), []) if delimiter else []
        # Blank cells may be missing at the end of a row.
        return [*found, max(len(titles), width)] if len(titles) > 1 else found

    def _check_widths(self) -> None:
        if len(self._widths) < 2:
            return
        assert self.first is not None
        usual = len(self.first.cells)
        narrowest = min(self._widths)
        is_delimited = cutting.delimiter_of(self.first.text, self._listing.decimal) != ""
        is_ragged = is_delimited and len(self.widths) > 2 and max(self._widths) <= max(self.widths)
        if is_ragged and self._widths[narrowest] > 1:
            return
        odd = narrowest if narrowest != usual else max(self._widths)
        self._fail(
            f"line {self._examples[odd].number} has {odd} cells, and the first row {usual}; the "
            "file may be cut short"
        )

    # What comes between rows

    def _next_row(self, last: Line) -> Line | None:
        """Return the row with which the table goes on, or else note what ended it."""
        gap: list[Line] = []
        texts = 0
        while (line := self._listing.next_line()) is not None:
            if self._until is not None and self._until.search(line.text):
                self.ending = f"`until` at {line}"
                return None
            if (row := self._as_row(line, last, gap)) is not None:
                if not gap or self._goes_on(gap, row):
                    return row
                line = row
                break
            if line.text.rstrip() == "1":
                # This starts a page of a line printer.
                line = replace(line, kind=LineKind.TEXT)
            texts += line.kind not in (LineKind.EMPTY, LineKind.MESSAGE)
            is_other_row = line.kind is LineKind.ROW and line.starts_with_number
            is_far = texts > _LONGEST_GAP and self.place is not None
            if self._until is None and (is_other_row or is_far):
                break
            gap.append(line)
        if self._until is not None:
            self._fail(f"the text of `until` stands nowhere below line {self.last_line}")
        self._note_ending(gap, line)
        return None

    def _as_row(self, line: Line, last: Line, gap: Sequence[Line]) -> Line | None:
        """Return a line as a row of this table, if it is laid out as one."""
        is_next = all(one.kind is LineKind.MESSAGE for one in gap)
        width = len(last.cells)
        if is_next and len(line.cells) == width and all(map(cells.is_gap, line.cells)):
            if any(line.cells):
                self._fail(f"line {line.number}: {line.text.strip()!r:.80} is no number")
            return None
        if line.kind not in (LineKind.ROW, LineKind.TEXT) or not line.cells:
            return None
        if line.text.rstrip() == "1" and width > 1:
            return None
        if cutting.delimiter_of(last.text, self._listing.decimal) and not gap:
            is_delimited = cutting.delimiter_of(line.text, self._listing.decimal) != ""
            has_numbers = any(map(cells.is_number, line.cells))
            is_alike = line.starts_with_number == last.starts_with_number
            if is_delimited and has_numbers and is_alike and line.gist not in self.heading.below:
                return line
        if last.starts_with_number and not _starts_like_number(line):
            # Below rows that start with numbers, this is a summary.
            return None
        if line.kind is LineKind.ROW and len(line.cells) == width:
            return line
        if (fitted := _fitted(line, last)) is not None:
            return fitted if not gap or _kinds(line) == _kinds(last) else None
        if line.kind is LineKind.ROW and (found := cutting.cut_like(line.text, last.text)):
            return replace(line, cells=found)
        is_misfit = line.starts_with_number == last.starts_with_number and line.kind is LineKind.ROW
        return line if is_next and is_misfit else None

    def _goes_on(self, gap: Sequence[Line], row: Line) -> bool:
        found = Verdict.GOES_ON if self._until is not None else self._verdict(gap, row)
        if found is Verdict.IN_DOUBT:
            self.doubt = self._strangest(gap), row
            self.is_marked_again = any(map(self.heading.has_marker, gap))
        if found is Verdict.GOES_ON:
            self.pages += any(one.starts_page or one.gist in self.heading.below for one in gap)
        return found is Verdict.GOES_ON

    def _verdict(self, gap: Sequence[Line], row: Line) -> Verdict:
        start = _keys_of(self._start)[:_KEYS]
        end = _keys_of(self._end)[-_KEYS:]
        keys = Keys(start, end, is_history=self.heading.is_history)
        is_ruled = all(one.kind is LineKind.EMPTY for one in gap) and any(one.cells for one in gap)
        if is_ruled and not self._has_rules and len(start) > 1 and row.starts_with_number:
            # One last row below a rule may be the sum of those above it.
            below = self._peek()
            is_alone = below is None or _kinds(below) != _kinds(row)
            if is_alone and not keys.rise_to(row.cells[0]):
                return Verdict.IN_DOUBT
        self._has_rules |= is_ruled
        found = verdict(gap, row.cells[0], keys, self.heading)
        if found is Verdict.GOES_ON and is_top_of_page(gap, self.heading):
            self._page_top = pattern_like(gap), keys
        return found

    def _strangest(self, gap: Sequence[Line]) -> Line:
        has_marker = any(map(self.heading.has_marker, gap))
        strangers = strangers_in(gap, self.heading, has_marker=has_marker)
        printed = [line for line in gap if line.text.strip()]
        return (strangers or printed or list(gap))[0]

    def _note_ending(self, gap: Sequence[Line], row: Line | None) -> None:
        if any(line.text.strip() for line in gap):
            line = self._strangest(gap)
            self.ending = f"the summary at {line}" if line.kind is LineKind.ROW else str(line)
        elif row is not None:
            self.ending = f"other columns at {row}"
        if row is not None and self.place is None and self.doubt is None:
            self._fail(
                f"line {row.number} starts another block of numbers; say which one is meant with "
                "`after`"
            )


def comma_fault(row: Line) -> str | None:
    """Return why a row is unclear, if its commas may as well be decimal marks."""
    words = row.text.split() if "," in row.text and "." not in row.text else []
    if any(map(_WITH_COMMA.fullmatch, words)) and all(map(cells.is_number, words)):
        return (
            f"line {row.number}: a comma in {row.text.strip()!r:.60} may be a decimal mark or a "
            'separator; say which is decimal with decimal = "," or "."'
        )
    return None


def _keys_of(parts: Iterable[Rows]) -> list[str]:
    return [key for rows in parts for key in rows.cut()[:: rows.width]]


def _first_like(row: Line | None, above: list[Line]) -> Line | None:
    """Return the first line above a row that has its layout, and so starts the table.

    A row with many words looks like text, until a plainer one, or at least a second, follows it.
    """
    texts = [line for line in above if line.kind is LineKind.TEXT]
    if row is None:
        pairs = (pair for pair in itertools.pairwise(texts) if pair[0].number + 1 == pair[1].number)
        row = next((one for one, other in pairs if _fitted(other, one) is other), None)
        if row is None or row.starts_with_number:
            return row
    if not row.starts_with_number:
        return next(filter(None, (_fitted(line, row) for line in texts)), None)
    first = None
    for line in reversed(texts):
        if line.number + 1 != (first or row).number or _fitted(line, row) is None:
            break
        first = line
    return first


def _kinds(line: Line) -> list[bool]:
    return [*map(stands_for_number, line.cells)]


def _starts_like_number(line: Line) -> bool:
    return line.starts_with_number or cutting.is_run_together(line.cells[0])


def _fitted(line: Line, row: Line) -> Line | None:
    """Return a line with the cells of a row, if only its words are more or fewer."""
    kinds = _kinds(line)
    known = _kinds(row)
    if True not in kinds or True not in known:
        return None
    if kinds[0] or known[0]:
        return line if kinds[0] == known[0] and len(kinds) == len(known) else None
    words = kinds.index(True)
    room = known.index(True)
    is_heading = cutting.NUMBERED.search(line.text) and not cutting.NUMBERED.search(row.text)
    if kinds[words:] != known[room:] or is_heading:
        return None
    if words == room:
        return line
    label = line.cells[:words]
    label = [*label[: room - 1], " ".join(label[room - 1 :]), *[""] * room][:room]
    return replace(line, cells=label + line.cells[words:])
