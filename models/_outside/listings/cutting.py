"""Cuts a line into cells, and finds the rows below it that are cut in the same way."""

import csv
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nippas_torch._tables import cells

_SEPARATORS = ',;()[]|"'
_BLANKED = str.maketrans(_SEPARATORS, " " * len(_SEPARATORS))
# A number that fills its field touches the one before it. A sign or an exponent shows the place.
_JOINT = r"(?<=\d)(?=-\d*\.\d)|(?<=\d[eEdD][+-]\d\d)(?=\d?\.\d)"
_JOINTS = re.compile(rf"{_JOINT}|(?<=\d[eEdD][+-]\d\d\d)(?=\d\.\d)")
_RUN_TOGETHER = re.compile(r"[-+\d.eEdD*]+")
_DATE_OR_VERSION = re.compile(r"\d{1,4}(\.\d{1,3}){2,3}|\d\d?\.\d\d?\.\d{4}|\D*")
# In a spreadsheet's file, this may be a negative number.
_IN_BRACKETS = re.compile(r"\([^\s,;()]+\)")
_MOST_AT_ONCE = 1024
#: A heading such as "Table 2", which looks like a name and its value.
NUMBERED = re.compile(
    r"\b(?i:table|(?:sub)?case|step|increment|mode|shape|set|block|section|phase|run)"
    r" +\d+ *(?:$|\n)"
)


def words_of(text: str) -> list[str]:
    return _JOINTS.sub(" ", text.translate(_BLANKED)).split()


def split(line: str, delimiter: str) -> list[str]:
    try:
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        found = [line]
    return [cell.strip() for cell in found]


def delimiter_of(line: str, decimal: str | None) -> str:
    """Return what separates a line's cells, or nothing where blanks do."""
    if ";" in line:
        return ";"
    return "," if "," in line and decimal != "," else ""


def cells_of(line: str, decimal: str | None) -> list[str]:
    delimiter = delimiter_of(line, decimal)
    if not delimiter:
        return words_of(line.replace(",", "."))
    found: list[str] = []
    for cell in split(line, delimiter):
        words = [] if "," in cell or _IN_BRACKETS.fullmatch(cell) else words_of(cell)
        # A text is one cell, whatever blanks it has.
        found += words if words and all(map(cells.is_number, words)) else [cell]
    return found


def is_run_together(word: str) -> bool:
    """Tell whether a word is several numbers, or a number and stars, with nothing between them."""
    is_joined = word.count(".") > 1 or "***" in word
    return (
        is_joined and bool(_RUN_TOGETHER.fullmatch(word)) and not _DATE_OR_VERSION.fullmatch(word)
    )


def cut_like(line: str, other: str) -> list[str] | None:
    """Return the cells of a row in fixed fields, which end where those of another row do."""
    line = line.rstrip()
    other = other.rstrip()
    if len(line) != len(other):
        return None
    ends = [0, *(match.end() for match in re.finditer(r"\S+", other))]
    found = [line[start:end].strip() for start, end in itertools.pairwise(ends)]
    for cell, known in zip(found, other.split(), strict=True):
        is_alike = cells.is_number(cell) and _decimals(cell) == _decimals(known)
        if not (is_alike or set(cell) == {"*"} or (cell.isalpha() and known.isalpha())):
            return None
    return found


def cut_by_decimals(line: str) -> list[str] | None:
    """Return the cells of a row whose touching fields all have one width and one format."""
    found: list[str] = []
    for field in re.findall(r"\s*\S+", line):
        if not is_run_together(field.strip()):
            found += words_of(field)
            continue
        parts = re.findall(rf"\s*-?\d*\.\d{{{_decimals(field)}}}", field)
        if "".join(parts) != field or len(set(map(len, parts))) != 1:
            return None
        found += [part.strip() for part in parts]
    return found


def _decimals(number: str) -> int:
    return len(number.rpartition(".")[2]) if "." in number else 0


@dataclass(frozen=True)
class RowPattern:
    """Matches many rows at once, and cuts them into one flat list of cells."""

    rows: re.Pattern[str]
    cut: Callable[[str], list[str]]


def layout_of(line: str, found: Sequence[str], decimal: str | None) -> RowPattern | None:
    """Return a layout that cuts this line into the cells that were `found`, if there is one."""
    kinds = tuple(map(cells.is_number, found))
    for layout in _layouts(kinds, delimiter_of(line, decimal), decimal == ","):
        cut = layout.cut(line + "\n") if layout.rows.fullmatch(line + "\n") else []
        if [cell.strip(' \t"') for cell in cut] == found:
            return layout
    return None


@functools.lru_cache(maxsize=64)
def _layouts(kinds: tuple[bool, ...], delimiter: str, has_comma: bool) -> list[RowPattern]:
    """`kinds` tells which cells are numbers."""

    def rows(number: str, word: str, between: str, around: str) -> re.Pattern[str]:
        groups = [(kind, len(list(group))) for kind, group in itertools.groupby(kinds)]
        row = between.join(
            f"{cell}(?:{between}{cell}){{{count - 1}}}"
            for cell, count in ((number if kind else word, count) for kind, count in groups)
        )
        row = row if kinds[0] else f"(?!.*{NUMBERED.pattern}){row}"
        return re.compile(f"(?:{around}{row}{around}\n){{1,{_MOST_AT_ONCE}}}+", re.ASCII)

    def cut_at_delimiters(text: str) -> list[str]:
        return text[:-1].replace("\n", delimiter).split(delimiter)

    def cut_at_blanks(text: str) -> list[str]:
        return (text.replace(",", ".") if has_comma else text).translate(_BLANKED).split()

    comma = "," if has_comma or delimiter == ";" else ""
    number = rf"[-+.]{{0,2}}+\d[-+.{comma}\deEdD]*+"
    blank = r'[ \t()\[\]|"' + ("," if delimiter == "," else "") + "]"
    word = r'[^\s,;()\[\]|"#%!@][^\s,;()\[\]|"]*+'
    found = [RowPattern(rows(number, word, f"{blank}++", f"{blank}*+"), cut_at_blanks)]
    if delimiter:
        text = rf'(?![#%!@])(?:"[^"\n{delimiter}]*+"|[^"\n{delimiter}]*+)'
        pattern = rows(rf'[ \t"]*+{number}[ \t"]*+', text, delimiter, "")
        return [RowPattern(pattern, cut_at_delimiters), *found * all(kinds)]
    exact = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][+-]\d\d(?:\d(?!\.))?+)?+"
    touching = rows(exact, "[A-Za-z]++", f"(?: ++|{_JOINT})", " *+")
    return [*found, RowPattern(touching, re.compile(f"{exact}|[A-Za-z]++", re.ASCII).findall)]
