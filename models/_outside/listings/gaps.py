"""Decides whether a table goes on past the lines between two of its rows."""

import enum
import functools
import itertools
import re
from collections.abc import Sequence

from nippas_torch._tables import cells
from nippas_torch.models._outside.listings.heading import Heading
from nippas_torch.models._outside.listings.lines import Line, LineKind

# Fewer rising numbers than this may be values that rise by chance.
_FEWEST_STEPS = 5
# A message says what happens, and a heading names a thing.
_HAS_VERB = re.compile(
    r"\b(?:is|are|was|were|has|have|not|\w{2,}(?:ing|ed))\b|[.!]\s*$", re.IGNORECASE
)


class Verdict(enum.Enum):
    GOES_ON = enum.auto()
    ENDS = enum.auto()
    IN_DOUBT = enum.auto()


class Keys:
    """The first column of a table, at its start and its end, which often counts the rows."""

    def __init__(self, first: Sequence[str], last: Sequence[str], *, is_history: bool) -> None:
        self._first = [cell.strip() for cell in first]
        self._is_history = is_history
        self._last = last[-1].strip()
        self._start = _numbers(first)
        self._end = _numbers(last)

    @functools.cached_property
    def _counts(self) -> bool:
        start = self._start
        end = self._end
        if not (start and end and start == sorted(start) and end == sorted(end)):
            return False
        is_long = len(start) >= _FEWEST_STEPS or all(map(str.isdigit, self._first))
        return self._is_history or (is_long and end[-1] > start[0])

    @property
    def are_labels(self) -> bool:
        is_named = not any(map(cells.is_number, self._first))
        return len(self._first) > 1 and (is_named or all(map(str.isdigit, self._first)))

    def may_restart_at(self, key: str) -> bool:
        is_lower = self._counts and cells.is_number(key) and cells.value_of(key) < self._start[0]
        return key == self._first[0] or is_lower

    def restart_at(self, key: str) -> bool:
        is_constant = len(self._first) > 1 and self._first[0] == self._last == key
        return self.may_restart_at(key) and not is_constant

    def rise_to(self, key: str) -> bool:
        if not (self._counts and cells.is_number(key)):
            return False
        # An element has a row for each of its points.
        is_grouped = len(set(self._start)) < len(self._start)
        return cells.value_of(key) > self._end[-1] or (is_grouped and key == self._last)

    def step_to(self, key: str) -> bool:
        """Tell whether the key is just what the next row would have."""
        if not self.rise_to(key):
            return False
        strides = [b - a for keys in (self._start, self._end) for a, b in itertools.pairwise(keys)]
        stride = cells.value_of(key) - self._end[-1]
        if self._is_history:
            return not strides or stride <= 10 * max(strides)
        return any(abs(stride - known) <= 1e-3 * known for known in strides)


def _numbers(column: Sequence[str]) -> list[float]:
    stripped = [cell.strip() for cell in column]
    return [*map(cells.value_of, stripped)] if all(map(cells.is_number, stripped)) else []


def strangers_in(gap: Sequence[Line], heading: Heading, *, has_marker: bool) -> list[Line]:
    """Return the lines that are neither a message nor part of the top of a page."""
    is_page = has_marker or any(line.starts_page for line in gap)
    found = []
    is_in_message = False
    for line in gap:
        is_in_message = line.kind is LineKind.MESSAGE or (
            is_in_message and line.kind is not LineKind.EMPTY and _reads_as_message(line, heading)
        )
        is_known = line.gist in heading.below or (is_page and line.gist in heading.above)
        is_free = line.kind is LineKind.EMPTY or not line.gist
        is_free |= line.kind is LineKind.COMMENT and heading.marker is None
        if not (is_in_message or is_known or is_free):
            found.append(line)
    return found


def is_top_of_page(gap: Sequence[Line], heading: Heading) -> bool:
    """Tell whether a table goes on below these lines, whenever its keys do not start again."""
    has_marker = any(map(heading.has_marker, gap))
    is_page = any(line.starts_page for line in gap)
    repeats = not has_marker and any(line.gist in heading.below for line in gap)
    return (is_page or repeats) and not strangers_in(gap, heading, has_marker=has_marker)


def _reads_as_message(line: Line, heading: Heading) -> bool:
    words = re.findall(r"[^\W\d]{2,}", line.text)
    return len(words) >= 3 and not heading.is_like(line)


def verdict(gap: Sequence[Line], key: str, keys: Keys, heading: Heading) -> Verdict:
    """Judge the lines above a row that has the table's layout, and starts with `key`."""
    has_marker = any(map(heading.has_marker, gap))
    strangers = strangers_in(gap, heading, has_marker=has_marker)
    if not strangers and not has_marker:
        return Verdict.GOES_ON
    if keys.restart_at(key) or any(map(heading.is_like, strangers)):
        return Verdict.ENDS
    is_page = any(line.starts_page for line in gap)
    if not strangers:
        if is_page or keys.rise_to(key):
            return Verdict.GOES_ON
        return Verdict.IN_DOUBT if keys.are_labels else Verdict.ENDS
    repeats = has_marker or any(line.gist in heading.below for line in gap)
    # The first page may have begun far above the table, so that its header is not known.
    is_header = all(line.starts_page for line in strangers)
    if is_page and (has_marker or is_header) and (keys.rise_to(key) or (repeats and is_header)):
        return Verdict.GOES_ON
    if is_header:
        return Verdict.IN_DOUBT
    if not keys.step_to(key):
        return Verdict.ENDS
    are_sentences = all(_reads_as_message(line, heading) for line in strangers)
    if heading.is_history and are_sentences and not repeats:
        return Verdict.GOES_ON
    is_new_heading = repeats and not (has_marker or is_page)
    may_interrupt = all(
        line.kind is LineKind.ROW or _HAS_VERB.search(line.text) for line in strangers
    )
    if is_new_heading and not may_interrupt:
        return Verdict.ENDS
    if heading.is_history or is_page or (may_interrupt and not is_new_heading):
        return Verdict.IN_DOUBT
    return Verdict.ENDS
