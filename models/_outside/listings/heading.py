"""The lines above a table's first row: what its pages repeat, and the titles of its columns."""

import functools
import re
from collections.abc import Iterator, Sequence

from nippas_torch._base.options import suggestion
from nippas_torch._tables import cells
from nippas_torch._tables.labels import matches
from nippas_torch.models._outside.listings import cutting
from nippas_torch.models._outside.listings.lines import Line, LineKind, gist_of

_COUNTER = re.compile(
    r"\W*(?:iter\w*|(?:time)?steps?|time|cycles?|inc(?:r|rement)?|it|t)(?![a-z])"
    r"(?!\s+(?:summary|history|log|table|output|results?)\b)",
    re.IGNORECASE,
)
# Two lines that share this part of their words are headings of one program.
_LEAST_SHARED = 0.4


class Heading:
    """`lines` run from the marker to the first row. `earlier` stand above it, the nearest first."""

    def __init__(self, marker: Line | None, lines: Sequence[Line], earlier: Sequence[str]) -> None:
        self.marker = marker
        kept = [line for line in lines if line.kind not in (LineKind.EMPTY, LineKind.MESSAGE)]
        #: The nearest first.
        self._texts = [line.text for line in kept[::-1]]
        self._earlier = [text for text in earlier if re.search(r"\w", text)]
        self.below = set(map(gist_of, self._texts))
        self.above = set(map(gist_of, self._earlier))

    def has_marker(self, line: Line) -> bool:
        return self.marker is not None and line.gist == self.marker.gist

    @functools.cached_property
    def is_history(self) -> bool:
        """Whether the rows are printed as a run goes on, so that messages come between them."""
        return any(_COUNTER.match(text) for text in self._texts[:1])

    def is_like(self, line: Line) -> bool:
        """Tell whether a line is another heading of this sort, or other titles."""
        words = _words(line.text)
        if line.gist in self.above or line.gist in self.below or not words:
            return False
        for known in map(_words, (*self._texts, *self._earlier)):
            if len({*words} & {*known}) >= _LEAST_SHARED * max(len({*words}), len({*known})):
                return True
        is_spaced = len(re.findall(r"\S(?: {2,}|\t)\S", line.text)) >= len(words) / 2
        is_titles = is_spaced or any(_words(text)[:1] == words[:1] for text in self._texts[:1])
        return is_titles and not any(map(cells.is_number, line.cells)) and not line.starts_page

    def titles(self) -> Iterator[list[str]]:
        """Yield the ways in which these lines may be a row of titles, the likeliest first."""
        for text in (*self._texts, *self._earlier):
            yield from splits_of(text)

    def place_of(self, name: str, row: Line, widths: Sequence[int]) -> int | str:
        """Return the place of the column with this title, or else a hint."""
        fitting = []
        for titles in self.titles():
            if len(titles) in widths:
                if len(found := matches(name, titles)) == 1:
                    return found[0]
                fitting.append(titles)
        for text in self._texts:
            if (place := _place_under(name, text, row)) is not None:
                return place
        if fitting:
            return suggestion(name, fitting[0])
        return f"no row of titles has as many cells as line {row.number}, which has {widths[0]}"


@functools.lru_cache(maxsize=256)
def _words(text: str) -> list[str]:
    """Return a line's words, with those that are spaced out letter by letter joined."""
    return re.findall(r"[^\W\d]+", re.sub(r"(?<=\b\w) (?=\w\b)", "", text).lower())


def splits_of(line: str) -> Iterator[list[str]]:
    line = cells.cleaned(line).lstrip("#%!/ ")
    for delimiter in ",;\t| ":
        yield cutting.split(line, delimiter)
        yield cutting.split(line.strip(delimiter), delimiter)
    yield re.split(r"\s{2,}|\t", line)
    yield line.split()
    yield re.sub(r"[()]", " ", line).split()


def _place_under(name: str, titles: str, row: Line) -> int | None:
    """In fixed fields, where some columns have no title or no cell, return the one below a name."""
    fields = [match.span() for match in re.finditer(r"\S+", row.text)]
    is_fixed = "\t" not in row.text + titles and "  " in row.text.strip()
    named = [match.span() for match in re.finditer(rf"(?<!\S){re.escape(name)}(?!\S)", titles)]
    if not is_fixed or len(fields) != len(row.cells) or len(named) != 1:
        return None
    start, end = named[0]
    below = [place for place, (left, right) in enumerate(fields) if left < end and start < right]
    return below[0] if len(below) == 1 else None
