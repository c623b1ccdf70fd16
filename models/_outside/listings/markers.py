"""Finds the places that the texts of `after` point to."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from nippas_torch._base.errors import SolveError
from nippas_torch._tables import cells
from nippas_torch.models._outside.listings import cutting
from nippas_torch.models._outside.listings.lines import Line, LineKind, stands_for_number
from nippas_torch.models._outside.text_files import pieces_of

_UNIT = r"\s*(?:\([^()]*[^\d\s(),][^()]*\)|\[[^\]]*[^\d\s\],][^\]]*\])(?=\s*[=:]|\s*\.\.)"
_LEAD = re.compile(rf"(?:{_UNIT})?(?:[\s=:]|\.(?!\d))*")
_INDEX = re.compile(r"\s*[(\[][\d\s,]+[)\]](?=\s*[=:])|\s+\d+(?=\s*=)")
_WORD_BEFORE = re.compile(r"(?<!\w)[^\W\d]\w*[ .\-/]$")
_WORDS_AFTER = re.compile(r"(?:[ .\-/]{1,3}[^\W\d][\w/]*)+(?=\s*(?:[=:]|\.\.)[\s.]*[-+]?\.?\d)")
_NUMBER = re.compile(rf"(?<![\w.]){cells.NUMBER_IN_TEXT}")
# A running header stands at most so many lines below the top of its page.
_HEADER_LINES = 8


@dataclass(frozen=True)
class MarkerPlace:
    """A text on a line, from `start` to `end`. `heading` is what surrounds the first text."""

    line: int
    text: str
    start: int
    end: int
    heading: str

    @functools.cached_property
    def values(self) -> list[str]:
        """The numbers that follow on the same line, as in "residual = 3e-4"."""
        rest = self.text[self.end :]
        lead = _LEAD.match(rest) if rest.strip() else None
        if lead is None:
            return []
        found: list[str] = []
        for word in re.split(r"[\s;()]+|,\s", rest[lead.end() :].strip("( ")):
            word = word.rstrip(",.") if word[-2:-1].isdigit() else word
            parts = [word] if "," in word else cutting.words_of(word) or [word]
            if not all(stands_for_number(one) for part in parts for one in part.split(",")):
                break
            found += parts
        is_frame = self.text.lstrip(" 01").startswith("*") and not "".join(found).strip("*")
        return [] if is_frame else found

    @property
    def step(self) -> float | None:
        numbers = _NUMBER.findall(self.heading)
        return cells.value_of(numbers[-1]) if numbers else None

    @property
    def word_before(self) -> str:
        """The word that makes the text the end of a longer name."""
        match = _WORD_BEFORE.search(self.text, max(self.start - 40, 0), self.start)
        return match[0] if match and self.text[self.start].isalpha() else ""

    @property
    def starts_longer_name(self) -> bool:
        is_open = self.text[self.end - 1].isalnum()
        return is_open and _WORDS_AFTER.match(self.text, self.end) is not None

    def __str__(self) -> str:
        return f"line {self.line} ({' '.join(self.text.split())[:70]!r})"


def pattern_of(text: str, *, is_whole: bool = True) -> re.Pattern[str]:
    """Match whole words, with any blanks between them. A leading ^ forbids a word in front."""
    words = text.removeprefix("^").split() or [text]
    pattern = r"[ \t]+".join(map(re.escape, words))
    # With the look back behind the first word, the search for that word stays fast.
    first = re.escape(words[0])
    checks = [r"\w"] if re.match(r"\w", words[0]) else []
    if words[0][0].isdigit():
        checks.append(r"\d\.")
    checks += [r"[^\W\d][ .\-/]"] * text.startswith("^")
    pattern = first + "".join(f"(?<!{check}{first})" for check in checks) + pattern[len(first) :]
    if is_whole and re.search(r"\w$", words[-1]):
        pattern += r"(?!\w)" + r"(?!\.\d)" * words[-1][-1].isdigit()
    return re.compile(pattern)


class Markers:
    """Gives the places of one text, or of a list in which each text follows the one before."""

    def __init__(self, path: Path, name: str, texts: Sequence[str], encoding: str | None) -> None:
        self._path = path
        self._name = name
        self._encoding = encoding
        self._texts = list(texts)
        self._patterns = [pattern_of(text) for text in texts]

    def _matches(self, pattern: re.Pattern[str]) -> Iterator[MarkerPlace]:
        line = 1
        for piece in pieces_of(self._path, self._encoding):
            counted = 0
            for match in pattern.finditer(piece):
                start = piece.rfind("\n", 0, match.start()) + 1
                line = line + piece.count("\n", counted, start)
                counted = start
                text = piece[start : piece.index("\n", match.end())]
                yield MarkerPlace(line, text, match.start() - start, match.end() - start, text)
            line += piece.count("\n", counted)

    def of_one_text(self, *, is_counted: bool) -> tuple[Callable[[], Iterator[MarkerPlace]], bool]:
        """Return what yields the places, and whether the last of them has its value beside it.

        If the user has counted them, all are kept. Otherwise those in longer names are left out.
        """
        pattern = self._patterns[0]
        last = None
        #: The last place of each name, by the word before the text and by having a value.
        names: dict[tuple[str, bool], MarkerPlace] = {}
        for place in self._matches(pattern):
            has_value = bool(place.values)
            if last is not None and last.line == place.line and not has_value:
                continue
            last = place if has_value or not place.starts_longer_name or last is None else last
            names[place.word_before, has_value] = place
        if last is None:
            self._patterns = [self._longer_heading()]
            return self.of_one_text(is_counted=is_counted)
        has_value = bool(last.values)
        if is_counted:
            return lambda: _once_a_line(self._matches(pattern)), has_value
        word = last.word_before
        for (other, other_has_value), place in names.items():
            is_rival = other != word and (has_value or not other) and other_has_value == has_value
            if word and is_rival and not place.starts_longer_name:
                raise self._two_names(place, last)

        def is_meant(place: MarkerPlace) -> bool:
            return bool((word or not place.word_before) and (not has_value or place.values))

        return lambda: _once_a_line(filter(is_meant, self._matches(pattern))), has_value

    def _two_names(self, one: MarkerPlace, other: MarkerPlace) -> SolveError:
        first, second = (
            (place.word_before or "^") + place.text[place.start : place.end]
            for place in (one, other)
        )
        return SolveError(
            f"{self._name}: {self._texts[0]!r} may mean {one} or {other}; say which with "
            f'after = "{first}" or after = "{second}"'
        )

    def _longer_heading(self) -> re.Pattern[str]:
        """Return the one heading that the text begins, as "stress" does "stresses", or refuse.

        A name with a value never stands in for another, which a program may have left out.
        """
        text = self._texts[0]
        longer = {}
        pattern = re.compile(pattern_of(text, is_whole=False).pattern + r"\w+")
        for place in self._matches(pattern):
            longer[place.text[place.start : place.end]] = place
        for word, place in longer.items() if len(longer) == 1 else ():
            if word[-1].isalpha() and "_" not in word and not place.values:
                return pattern_of(word)
        raise self._missing(text)

    def _missing(self, text: str, where: str = "") -> SolveError:
        loose = re.compile(r"[ \t]+".join(map(re.escape, text.split())))
        part = None if where else next(self._matches(loose), None)
        hint = f" as whole words, only inside {part}" if part else where
        return SolveError(f"{self._name} has the text {text!r} nowhere{hint}")

    def of_a_list(self) -> list[MarkerPlace | SolveError]:
        """Return the place of the last text in each section, or why a section lacks it."""
        # The section of "SUBCASE 1" ends at "SUBCASE 2" too.
        numbered = re.sub(r"(?<![\w\\])\d+(?=\(\?|$)", r"\\d+", self._patterns[0].pattern)
        bound = re.compile(numbered) if self._texts[0][0].isalpha() else self._patterns[0]
        page = re.compile(r"\f|^1(?: {3}|$)|PAGE|Page", re.MULTILINE)
        parts = [f"(?:{one.pattern})" for one in (bound, *self._patterns[1:], page)]
        found: list[MarkerPlace | SolveError] = []
        opening = None
        stage = 0
        page_line = -_HEADER_LINES
        for hit in _once_a_line(self._matches(re.compile("|".join(parts), re.MULTILINE))):
            line = Line(hit.line, hit.text, LineKind.TEXT, [])
            start = 0
            page_line = hit.line if line.starts_page else page_line
            is_running = opening is not None and hit.line - page_line <= _HEADER_LINES
            is_running = is_running and opening is not None and opening.gist == line.gist
            if bound.search(hit.text) and not is_running:
                match = self._patterns[0].search(hit.text)
                opening, stage, start = (line, 1, match.end()) if match else (None, 0, 0)
                if match:
                    found.append(self._missing(self._texts[1], f" in the section of {line}"))
            while stage and (match := self._patterns[stage].search(hit.text, start)):
                assert opening is not None
                stage = (stage + 1) % len(self._patterns)
                start = match.end()
                if stage:
                    where = f" below {line}, in the section of {opening}"
                    found[-1] = self._missing(self._texts[stage], where)
                else:
                    heading = opening.text[: match.start()] if opening is line else opening.text
                    found[-1] = MarkerPlace(hit.line, hit.text, match.start(), match.end(), heading)
        if not found:
            raise self._missing(self._texts[0])
        return found

    def check_index(self, place: MarkerPlace) -> None:
        """Refuse "stress" for "stress(3) = 212.5", whose first number is no value."""
        if index := _INDEX.match(place.text, place.end):
            whole = " ".join(place.text[place.start : index.end()].split())
            raise SolveError(
                f"{self._name}, {place}: {index[0].strip()} may be the value, or part of the name; "
                f'for the value behind it, write after = "{whole}"'
            )


def _once_a_line(places: Iterator[MarkerPlace]) -> Iterator[MarkerPlace]:
    line = 0
    for place in places:
        if place.line > line:
            yield place
        line = place.line
