"""Places on a curve that move with its features: ends, fronts and peaks."""

import numpy as np
import torch
from scipy import signal

from nippas_torch._outputs.curves.family import Family

# A curve with fewer steps is refined to about so many, so that landmarks move smoothly.
_FINE = 2000
# A peak counts if it stands out by this share of the curve's range.
_PROMINENT = 0.03
_MOST_PEAKS = 6
# A kind of landmark is tried if this share of the curves has it.
_COMMON = 0.7
_SHARES = {"front": [0.5], "onset": [0.15], "fronts": [0.25, 0.75], "stages": [0.1, 0.5, 0.9]}
_WORDS = {
    "end": "its end",
    "front": "the middle of its change",
    "onset": "the onset of its change",
    "fronts": "two stages of its change",
    "stages": "three stages of its change",
    "steepest": "its steepest part",
}


def describe(kind: str) -> str:
    if kind in _WORDS:
        return _WORDS[kind]
    count, what, *flanks = kind.split()
    named = f"its main {what}" if count == "1" else f"its {count} main {what}s"
    return f"the flanks of {named}" if flanks else named


def landmarks(family: Family, number: int, kind: str) -> list[float] | None:
    """Return a curve's landmarks on its scaled steps, or None if it has no such feature."""
    key = family.is_log, number, kind
    if key not in family.landmarks:
        family.landmarks[key] = _found(*_refined(family, number), kind)
    return family.landmarks[key]


def likely_kinds(family: Family, numbers: list[int]) -> list[str]:
    """Return the kinds of landmark, other than the end, that most of these curves have."""
    kinds = [*_SHARES, "steepest"]
    for what, sign in (("peak", 1), ("dip", -1)):
        counts = [len(_peaks(sign * family.curves[n].y.numpy())[0]) for n in numbers]
        common = min(int(np.quantile(counts, 1 - _COMMON)), _MOST_PEAKS)
        for count in sorted({1, 2, common} & {*range(1, common + 1)}):
            kinds += [f"{count} {what}", *([f"{count} {what} flanks"] if count <= 2 else [])]
    return kinds


def _refined(family: Family, number: int) -> tuple[np.ndarray, np.ndarray]:
    x = family.spline(number, family.is_log)[0]
    parts = min(max(_FINE // len(x), 1), 16)
    shares = torch.arange(parts, dtype=x.dtype, device=x.device) / parts
    fine = torch.cat([(x[:-1, None] + x.diff()[:, None] * shares).flatten(), x[-1:]])
    return fine.numpy(), family.values(number, fine, family.is_log).numpy()


def _found(x: np.ndarray, y: np.ndarray, kind: str) -> list[float] | None:
    if kind == "end":
        return [float(x[-1])]
    changes = np.abs(np.diff(y))
    if not changes.any():
        return None
    if kind in _SHARES:
        return np.interp(_SHARES[kind], np.r_[0, changes.cumsum()] / changes.sum(), x).tolist()
    if kind == "steepest":
        slopes = changes / np.maximum(np.diff(x), 1e-300)
        weights = (slopes / slopes.max()) ** 3 * changes
        return [float(weights @ (x[1:] + x[:-1]) / 2 / weights.sum())]
    count, what, *flanks = kind.split()
    y = y if what == "peak" else -y
    peaks, prominences = _peaks(y)
    if len(peaks) < int(count):
        return None
    peaks = np.sort(peaks[np.argsort(-prominences, kind="stable")[: int(count)]])
    _, levels, lefts, rights = signal.peak_widths(y, peaks, 0.5)
    if flanks:
        return np.interp(np.sort(np.r_[lefts, rights]), np.arange(len(x)), x).tolist()
    found = []
    for level, left, right in zip(levels, lefts, rights, strict=True):
        # The centre of the upper half moves smoothly, and the highest step does not.
        own = slice(int(left), int(right) + 2)
        weights = np.maximum((y[own] - level) / np.ptp(y), 0) ** 2
        found.append(float(np.trapezoid(weights * x[own], x[own]) / np.trapezoid(weights, x[own])))
    return sorted(found)


def _peaks(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    peaks, found = signal.find_peaks(y, prominence=_PROMINENT * np.ptp(y))
    return peaks, found["prominences"]
