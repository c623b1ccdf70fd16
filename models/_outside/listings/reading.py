"""Chooses among a listing's blocks, and tells what was read."""

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from nippas_torch._base.errors import SolveError
from nippas_torch.models._outside.listings import cutting
from nippas_torch.models._outside.listings.blocks import RowBlock, comma_fault
from nippas_torch.models._outside.listings.heading import Heading
from nippas_torch.models._outside.listings.lines import Line, LineKind, Listing, Rows
from nippas_torch.models._outside.listings.markers import MarkerPlace, Markers
from nippas_torch.models._outside.listings.request import ListingRequest
from nippas_torch.models._outside.listings.selection import Piece, Selection

_Places = Callable[[], Iterable[MarkerPlace | SolveError]]
_MOST_AT_ONCE = 1024
# A file of more bytes is read twice, and no block of it is kept in memory.
_HELD = 2**26


@dataclass
class Extent:
    """What an output was read from. `blocks` says which of how many."""

    first: int = 0
    last: int = 0
    rows: int = 0
    pages: int = 0
    column: int = 1
    blocks: str = "1 block"
    ending: str = ""

    def __str__(self) -> str:
        rows = f"{self.rows} row" + ("s" if self.rows != 1 else "")
        pages = f"{self.pages} page" + ("s" if self.pages != 1 else "")
        ending = f", ended by {self.ending}" if self.ending else ""
        return f"lines {self.first} to {self.last}, {rows}, {pages}, {self.blocks}{ending}"


class ListingReader:
    """Iterating yields each chosen block's place and its pieces, which must be used up in turn."""

    def __init__(self, path: Path, request: ListingRequest) -> None:
        self._path = path
        self._request = request
        self._name = request.file
        self.extent = Extent()

    def __iter__(self) -> Iterator[tuple[MarkerPlace | None, Iterator[Piece]]]:
        yield from self._groups()
        if not self.extent.rows:
            wanted = ", ".join(f"{k} = {v!r}" for k, v in (self._request.rows or {}).items())
            lines = f"lines {self.extent.first} to {self.extent.last}"
            raise SolveError(f"{self._name}, {lines}: no row has {wanted or 'a number there'}")

    def _groups(self) -> Iterator[tuple[MarkerPlace | None, Iterator[Piece]]]:
        request = self._request
        if request.after is None:
            yield None, self._pieces(RowBlock(self._listing(), request, None, None))
            return
        texts = [request.after] if isinstance(request.after, str) else request.after
        markers = Markers(self._path, self._name, texts, request.encoding)
        places: _Places
        if len(texts) == 1:
            places, has_value = markers.of_one_text(is_counted=isinstance(request.occurrence, int))
            has_value = has_value and not request.has_steps_in_headings
        else:
            sections = markers.of_a_list()
            places = sections.copy
            has_value = any(isinstance(one, MarkerPlace) and one.values for one in sections)
        if has_value and not request.titles:
            yield from self._beside(places, markers, takes_all=len(texts) == 1)
        else:
            yield from self._below(list(places()))

    def _chosen(self, count: int, noun: str) -> range:
        """Return which of so many occurrences are read, counted from 1."""
        wanted = self._request.occurrence
        if isinstance(wanted, int) and wanted > count:
            raise SolveError(
                f"{self._name} has the text {self._request.after!r} only {count} times"
            )
        which = f"number {wanted}" if isinstance(wanted, int) else "the last"
        which = "all" if wanted == "all" else which
        self.extent.blocks = f"{which} of {count} {noun}s" if count > 1 else f"1 {noun}"
        first = 1 if wanted == "all" else wanted if isinstance(wanted, int) else count
        return range(first, (count if wanted == "all" else first) + 1)

    def _counted(self, selection: Selection, parts: Iterable[Rows]) -> Iterator[Piece]:
        def noted() -> Iterator[Rows]:
            for rows in parts:
                self.extent.first = self.extent.first or rows.lines[0]
                self.extent.last = rows.lines[-1]
                yield rows

        yield from selection.pieces(noted())
        self.extent.rows += selection.count
        self.extent.column = selection.places[0] + 1

    # Values that stand beside their names

    def _beside(
        self, places: _Places, markers: Markers, *, takes_all: bool
    ) -> Iterator[tuple[MarkerPlace | None, Iterator[Piece]]]:
        """As in "residual = 3e-4", each marked line is a row."""
        self.extent.pages = 1
        self.extent.blocks = "each marked line a row"
        found = places()
        if self._request.occurrence not in (None, "all") or not takes_all:
            chosen = self._chosen(sum(1 for _ in places()), "place")
            found = itertools.islice(found, chosen.start - 1, chosen.stop - 1)
        sound = self._sound(found)
        if self._request.has_steps_in_headings:
            yield from ((place, self._marked([place], markers)) for place in sound)
        else:
            yield None, self._marked(sound, markers)

    def _sound(self, places: Iterable[MarkerPlace | SolveError]) -> Iterator[MarkerPlace]:
        """Of all sections, those that lack a text are passed over, unless all do."""
        fault = None
        has_any = False
        for place in places:
            if isinstance(place, SolveError):
                fault = place
            else:
                has_any = True
                yield place
        if fault is not None and not has_any:
            raise fault

    def _marked(self, places: Iterable[MarkerPlace], markers: Markers) -> Iterator[Piece]:
        rows = (self._row_at(place, markers) for place in places)
        first = next(rows)
        width = len(first.cells)
        selection = Selection(self._request, first, Heading(None, [], []), [width, width])

        def parts() -> Iterator[Rows]:
            lines = itertools.chain([first], rows)
            while batch := list(itertools.islice(lines, _MOST_AT_ONCE)):
                for line in (line for line in batch if len(line.cells) != width):
                    raise SolveError(
                        f"{self._name}, line {line.number} has {len(line.cells)} numbers after "
                        f"the text, and line {first.number} has {width}; the file may be cut short"
                    )
                flat = [cell for line in batch for cell in line.cells]
                yield Rows([line.number for line in batch], width, flat.copy)

        yield from self._counted(selection, parts())

    def _row_at(self, place: MarkerPlace, markers: Markers) -> Line:
        markers.check_index(place)
        found = place.values
        decimal = self._request.decimal
        text = " ".join(found)
        if not found:
            raise SolveError(f"{self._name}, {place} has no number after the text")
        row = Line(place.line, text, LineKind.ROW, found)
        if "," not in text:
            return row
        if decimal is None and (fault := comma_fault(row)):
            raise SolveError(f"{self._name}, {fault}")
        return Line(place.line, text, LineKind.ROW, cutting.cells_of(text, decimal))

    # Tables below their headings

    def _listing(self) -> Listing:
        return Listing(self._path, self._request.encoding, self._request.decimal)

    def _blocks(self, places: list[MarkerPlace | SolveError]) -> Iterator[RowBlock | SolveError]:
        """Yield one block for each occurrence. The pages of a table are one."""
        listing = self._listing()
        read = 0
        lines = [one.line for one in places if isinstance(one, MarkerPlace)]
        following = dict(itertools.pairwise(lines))
        for place in places:
            if isinstance(place, SolveError):
                yield place
            elif place.line > read:
                block = RowBlock(listing, self._request, place, following.get(place.line))
                yield block
                block.pass_over()
                read = block.last_line

    def _counted_blocks(
        self, places: list[MarkerPlace | SolveError]
    ) -> tuple[int, Iterable[tuple[int, RowBlock | SolveError]]]:
        """Return how many blocks there are, and those that may be needed, with their numbers."""
        blocks = enumerate(self._blocks(places), 1)
        if len(places) == 1:
            return 1, blocks
        if self._request.occurrence not in (None, "last") or self._path.stat().st_size > _HELD:
            return sum(1 for _ in self._blocks(places)), blocks
        latest: deque[tuple[int, RowBlock | SolveError]] = deque(maxlen=2)
        for number, block in blocks:
            if isinstance(block, RowBlock):
                block.hold()
            latest.append((number, block))
        return latest[-1][0], latest

    def _below(
        self, places: list[MarkerPlace | SolveError]
    ) -> Iterator[tuple[MarkerPlace, Iterator[Piece]]]:
        count, blocks = self._counted_blocks(places)
        chosen = self._chosen(count, "block")
        is_joined = self._request.occurrence == "all"
        before: RowBlock | None = None
        fault = None
        empty = None
        for number, block in blocks:
            if number < chosen.start:
                before = block if isinstance(block, RowBlock) else None
                continue
            if isinstance(block, SolveError):
                fault = block
            elif block.first is None:
                # A text may stand twice above one table, or in a sentence before it.
                empty = empty or block
                fault = self._no_rows(block)
                continue
            elif not is_joined and empty is not None and _are_steps(empty, block):
                break
            else:
                assert block.place is not None
                if before is not None and self._request.occurrence is None:
                    self._check_start(before, block)
                yield block.place, self._pieces(block)
            if not is_joined:
                break
        if fault is not None and not self.extent.first:
            raise fault

    def _no_rows(self, block: RowBlock) -> SolveError:
        where = f" after {self._request.after!r}, at {block.place}" if block.place else ""
        return SolveError(f"{self._name} has no rows of numbers{where}")

    def _check_start(self, before: RowBlock, block: RowBlock) -> None:
        is_linked = before.doubt is not None and before.doubt[1] == block.first
        if is_linked and self._request.single_row != "last":
            raise SolveError(
                f"{self._name}: the rows from {block.first} may be a table of their own, or go on "
                f'from line {before.last_line}; say which with occurrence = "last" or "all"'
            )

    def _pieces(self, block: RowBlock) -> Iterator[Piece]:
        if block.first is None:
            raise self._no_rows(block)
        try:
            selection = Selection(self._request, block.first, block.heading, block.widths)
            yield from self._counted(selection, block)
        except SolveError:
            # What is wrong with the rows themselves is the better cause.
            block.pass_over()
            if block.fault is None:
                raise
        if block.fault is not None:
            raise block.fault
        selection.check()
        self.extent.pages += block.pages
        self.extent.ending = block.ending
        if block.doubt and not block.is_marked_again and self._request.single_row != "first":
            line, row = block.doubt
            raise SolveError(
                f"{self._name}: the table may end at {line}, or go on at {row}; give the text "
                "that ends it with `until`"
            )


def _are_steps(one: RowBlock, other: RowBlock) -> bool:
    """Tell whether two blocks have the same heading, but for its numbers."""
    texts = {re.sub(r"[\d\s.+-]", "", block.place.text) for block in (one, other) if block.place}
    return len(texts) == 1 and texts != {""}
