"""Numbers that are typed on the command line."""

import math

from nippas_torch._base.errors import InputError


def typed_number(text: str, what: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, got {text!r}")
    return value


def typed_point(texts: list[str], names: list[str]) -> list[float]:
    pairs = [text.rpartition("=") for text in texts]
    if sorted(name for name, _, _ in pairs) != sorted(names):
        raise InputError(
            f"--at needs name=value once for each of {', '.join(names)}; got {' '.join(texts)}"
        )
    values = {name: typed_number(text, f"--at: {name}") for name, _, text in pairs}
    return [values[name] for name in names]


def typed_threshold(texts: list[str] | None) -> float | list[float] | dict[str, float] | None:
    if texts is None:
        return None
    pairs = [text.rpartition("=") for text in texts]
    names, values = (
        [one[0] for one in pairs],
        [typed_number(one[2], "--threshold") for one in pairs],
    )
    if not any(names):
        return values[0] if len(values) == 1 else values
    if not all(names) or len(set(names)) < len(names):
        raise InputError(f"--threshold needs name=value once an output, got {' '.join(texts)}")
    return dict(zip(names, values, strict=True))
