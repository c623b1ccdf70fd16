"""Numbers as text, with only the digits that are known."""

import math
from collections.abc import Sequence


def _decade(number: float) -> int:
    return math.floor(math.log10(number) + 1e-9)


def _exponent(size: float) -> int:
    """Return the power of ten that is taken out of numbers of this size."""
    return 0 if size == 0 or 1e-4 <= size < 1e7 else _decade(size)


def _fixed(number: float, last: int) -> str:
    """`last` is the decade of the last digit."""
    return f"{round(number, -last) + 0.0:.{max(0, -last)}f}"


def known_digits(value: complex, uncertainty: float, size: float | None = None) -> str:
    """Return "value ± uncertainty", both rounded to the uncertainty's first digit.

    Numbers with the same `size` share their notation.
    """
    if not math.isfinite(uncertainty):
        return f"{value:.2g} ± ?"
    size = size or max(abs(value), uncertainty)
    # Nothing is known beyond the round-off of the sums that made it.
    uncertainty = max(uncertainty, 1e-12 * size)
    if uncertainty == 0:
        return "0"
    exponent = _exponent(size)
    value /= 10.0**exponent
    uncertainty /= 10.0**exponent
    # It is rounded up, so that it never claims more than is known.
    unit = 10.0 ** _decade(uncertainty)
    uncertainty = math.ceil(uncertainty / unit - 1e-9) * unit
    last = _decade(uncertainty)
    shown = _fixed(value.real, last)
    if isinstance(value, complex):
        shown = f"({shown} {'-' if value.imag < 0 else '+'} {_fixed(abs(value.imag), last)}i)"
    text = f"{shown} ± {_fixed(uncertainty, last)}"
    return f"({text})e{exponent:+03d}" if exponent else text


def known_row(values: Sequence[complex], uncertainties: Sequence[float]) -> list[str]:
    """Return the figures of one quantity, in one notation."""
    size = max(abs(value) for value in values)
    return [known_digits(*pair, size) for pair in zip(values, uncertainties, strict=True)]


def rounded(values: Sequence[float], step: float) -> list[str]:
    """Return the figures of one quantity in one notation, down to the decade of `step`."""
    size = max(abs(value) for value in values)
    if not (0 < step < math.inf and 0 < size < math.inf):
        return [f"{value:.7g}" for value in values]
    exponent = _exponent(size)
    last = _decade(min(max(step, 1e-12 * size), size / 10)) - exponent
    suffix = f"e{exponent:+03d}" if exponent else ""
    return [_fixed(value / 10.0**exponent, last) + suffix if value else "0" for value in values]


def percent(share: float, digits: int = 2) -> str:
    if not math.isfinite(share):
        return "unknown"
    return rounded([100 * share], 100 * share / 10 ** (digits - 1))[0] + "%"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
