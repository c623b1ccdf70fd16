"""Numbers that are typed on the command line."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nippas_torch._base.errors import InputError

if TYPE_CHECKING:
    from nippas_torch._spaces.notation import Notation


def is_study_file(name: str | Path | None) -> bool:
    return name is not None and Path(name).suffix.lower() == ".toml" and not Path(name).is_dir()


def typed_number(text: str, what: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, got {text!r}")
    return value


def typed_point(texts: list[str], notation: "Notation") -> list[float]:
    names = notation.names
    labels = notation.labels
    # A label may hold the sign itself.
    pairs = [
        text.partition("=") if text.partition("=")[0] in labels else text.rpartition("=")
        for text in texts
    ]
    if sorted(name for name, _, _ in pairs) != sorted(names):
        raise InputError(
            f"--at needs name=value once for each of {', '.join(names)}; got {' '.join(texts)}"
        )
    values = {
        name: text if name in labels else typed_number(text, f"--at: {name}")
        for name, _, text in pairs
    }
    return [float(value) for value in notation.coded([values[name] for name in names])]


def typed_levels(texts: list[str], flag: str, read: Callable[[str, str], Any]) -> Any:
    """Return one value, a list with one for each output, or values by name."""
    pairs = [text.rpartition("=") for text in texts]
    names = [one[0] for one in pairs]
    values = [read(one[2], flag) for one in pairs]
    if not any(names):
        return values[0] if len(values) == 1 else values
    if not all(names) or len(set(names)) < len(names):
        raise InputError(f"{flag} needs name=value once an output, got {' '.join(texts)}")
    return dict(zip(names, values, strict=True))


def typed_threshold(texts: list[str] | None) -> float | list[float] | dict[str, float] | None:
    return None if texts is None else typed_levels(texts, "--threshold", typed_number)
