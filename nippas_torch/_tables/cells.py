"""What a table's cell holds: a number, a gap or text."""

import re

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: The pattern of a number that stands among other text.
NUMBER_IN_TEXT = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"

# Fortran writes D for the exponent of a double, and drops the letter before three digits.
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([edq][+-]?\d+)?|\d*\.\d+[+-]\d{3}|nan|inf(inity)?)",
    re.IGNORECASE | re.ASCII,
)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])|[dq]")
# Fortran fills a field with stars when a value overflows it; the last two are Windows' NaNs.
_GAP = re.compile(r"|na|n/a|#n/a|<na>|none|null|\*+|-?nan\(\w*\)|-?1\.#\w+", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def cleaned(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return cell.replace("\u2212", "-").replace("\ufeff", "").replace("\u200b", "").strip()


def unescaped(name: str) -> str:
    """Drop the quote mark that keeps a spreadsheet from running a name."""
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return _GAP.fullmatch(cell) is not None


def is_meant_as_number(cell: str) -> bool:
    """Tell whether a cell stands for a number, even in a spelling that is refused."""
    is_spelled = re.fullmatch(r"[+-]?[\d.,\s']*\d\s?%?|#[A-Z/0]+[!?]([,;\t].*)?", cell) is not None
    return is_number(cell) or is_spelled or (is_gap(cell) and cell != "")


def may_have_thousands(cell: str) -> bool:
    return _MAYBE_THOUSANDS.fullmatch(cell) is not None


def value_of(cell: str) -> float:
    """Return the value of a cell that `is_number`."""
    try:
        return float(cell)
    except ValueError:
        return float(_BARE_EXPONENT.sub("e", cell.replace(",", ".").lower()))
