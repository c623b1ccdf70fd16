"""Numbers as text, with only the digits that are known."""

import math


def known_digits(value: complex, uncertainty: float) -> str:
    """Return "value ± uncertainty", both rounded to the uncertainty's first digit."""
    if not math.isfinite(uncertainty):
        return f"{value:.2g} ± ?"
    # Nothing is known beyond the round-off of the sums that made it.
    uncertainty = max(uncertainty, 1e-12 * abs(value))
    if uncertainty == 0:
        return "0"
    # It is rounded up, so that it never claims more than is known.
    unit = 10.0 ** math.floor(math.log10(uncertainty))
    uncertainty = math.ceil(uncertainty / unit - 1e-9) * unit
    last = math.floor(math.log10(uncertainty) + 1e-9)

    def text(number: float) -> str:
        number = round(number, -last) + 0.0
        if 1e-4 <= (size := max(abs(value), uncertainty)) < 1e7:
            return f"{number:.{max(0, -last)}f}"
        if number == 0:
            return "0"
        return f"{number:.{max(0, math.floor(math.log10(size) + 1e-9) - last)}e}"

    shown = text(value.real)
    if isinstance(value, complex):
        shown = f"({shown} {'-' if value.imag < 0 else '+'} {text(abs(value.imag))}i)"
    return (
        f"{shown} ± {uncertainty:.0e}"
        if last < -4 or last > 5
        else f"{shown} ± {uncertainty:.{max(0, -last)}f}"
    )
