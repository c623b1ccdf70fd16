"""What the words in a table say of a row or a column: units, run numbers, remarks, summaries."""

import re
from collections.abc import Sequence

from nippas_torch._tables.cells import is_number, value_of

_THING = (
    "case|design|eval(uation)?|exp(eriment)?|job|point|reali[sz]ation|record|row|run|sample|"
    "sim(ulation)?|specimen|test|trial"
)
_NUMBER = "#|id|idx|index|no|nr|num|number"
_INDEX_TITLE = re.compile(
    rf"[%#]?(({_THING})[ _.-]*)?({_NUMBER})\.?|[%#]?({_THING})|unnamed: \d+", re.IGNORECASE
)
# A shorter run of whole numbers under any other title may well be data.
_FEWEST_ROW_NUMBERS = 5
_REMARK_TITLE = re.compile(
    r"(comment|description|error|message|note|remark|warning)s?|status|error[ _]message",
    re.IGNORECASE,
)
_BASE_UNIT = (
    r"([GMkhdcmuµμnp]?(m|g|s|A|K|mol|Hz|N|Pa|J|W|C|V|F|S|T|H|Ω|[oO]hm|[lL]|t|bar|rad|eV|Wh|Ah|Nm)"
    r"|°\s?[CF]?|deg\w*|Deg ?[CF]?|min|h|hr|d|yr|sec|in|inch|ft|lbf?|psi|ksi|kips?|atm|rpm|RPM"
    r"|mph|knots?|dB|ppm|[mµμu]?strain|cycles|%|‰|1|USD|EUR|[$€])(\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|[-–—]*|TS|RN|{_BASE_UNIT}([ */·.]\(?{_BASE_UNIT}\)?)*")
_SUMMARY = re.compile(
    r"((sample|grand|arithmetic) )?(mean|average|avg|median|sum|totals?|count|n|min(imum)?"
    r"|max(imum)?|range|var(iance)?|c\.?o?\.?v|s\.?d|sigma|σ|μ|skew(ness)?|kurt(osis)?"
    r"|st(an)?d?(ard)?\.?[ _]?(dev(iation)?|err(or)?)?(\.[ps])?|mittelwert|summe|moyenne"
    r"|(25|50|75)%)( value)?[.:]*( ?\(.*\))?",
    re.IGNORECASE,
)


def is_row_index(title: str, texts: Sequence[str], *, any_title: bool = True) -> bool:
    """Tell whether a column only numbers its rows: by its title, or as it counts up from 0 or 1."""
    if not texts or not all(
        re.fullmatch(r"\d+([.,]0*)?(e\+?\d+)?|\d[.,]\d+e\+?\d+", t) for t in texts
    ):
        return False
    values = [value_of(text) for text in texts]
    if any(value % 1 for value in values):
        return False
    counts_up = any(values == list(range(start, start + len(texts))) for start in (0, 1))
    has_title = _INDEX_TITLE.fullmatch(title.strip()) is not None
    is_plain = all(text.isdecimal() for text in texts)
    return has_title or (any_title and is_plain and counts_up and len(texts) >= _FEWEST_ROW_NUMBERS)


def is_remark(title: str) -> bool:
    """Tell whether a column without any entry is meant for words, and not for results."""
    return _REMARK_TITLE.fullmatch(title.strip()) is not None


def are_units(row: Sequence[str]) -> bool:
    """Tell whether cells are units. One of three or more may be unknown, or say "units"."""
    words = [cell for cell in row if cell and not re.fullmatch(r"units?:?", cell, re.IGNORECASE)]
    known = [cell for cell in words if _UNIT.fullmatch(cell)]
    has_data = any(is_number(cell) and cell != "1" for cell in words) or set(words) <= {"1"}
    return not has_data and len(known) >= len(words) - len(words) // 3


def is_summary_label(cell: str) -> bool:
    return _SUMMARY.fullmatch(cell) is not None
