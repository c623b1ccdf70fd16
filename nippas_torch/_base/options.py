"""Checks of options that come as tables of keys, with a likely fix for each mistake."""

import difflib
import math
import numbers
import os
from collections.abc import Collection, Mapping
from typing import Any

from nippas_torch._base.errors import InputError


def suggestion(word: str, known: Collection[str]) -> str:
    lower = {one.casefold(): one for one in known}
    close = difflib.get_close_matches(str(word).casefold(), lower, 1)
    listed = ", ".join(list(known)[:30])
    return f"did you mean {lower[close[0]]!r}?" if close else f"choose from: {listed}"


def table_of(value: Any, where: str, known: Collection[str] | None = None) -> dict[str, Any]:
    """Return a copy of a table whose keys are all `known`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table of keys and values, got {value!r:.80}")
    for key in value if known is not None else ():
        if known is not None and key not in known:
            raise InputError(f"{where}: unknown key {key!r}; {suggestion(key, known)}")
    return dict(value)


def number_of(value: Any, where: str, *, may_be_infinite: bool = False) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or math.isnan(value) or (math.isinf(value) and not may_be_infinite):
        quotes = ", without quotes" if isinstance(value, str) else ""
        raise InputError(f"{where} must be a number{quotes}; got {value!r:.80}")
    return float(value)


def positive_of(value: Any, where: str) -> float:
    if (number := number_of(value, where)) <= 0:
        raise InputError(f"{where} must be above zero, got {value!r}")
    return number


def text_of(value: Any, where: str, choices: Collection[str] | None = None) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise InputError(f"{where} must be text in quotes, got {value!r:.80}")
    if choices is not None and value not in choices:
        raise InputError(f"{where}: unknown choice {value!r}; {suggestion(str(value), choices)}")
    return os.fspath(value)


def texts_of(value: Any, where: str) -> list[str]:
    """Return none, one or several texts as a list."""
    several = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return [text_of(one, where) for one in several]
