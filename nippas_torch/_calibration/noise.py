"""The noise of measurements, where one standard deviation does not describe it."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from nippas_torch._base.errors import InputError
from nippas_torch._tables.labels import labelled


@dataclass(frozen=True)
class Noise:
    """Each miss has the scale hypot(`absolute`, `relative` times the model's value).

    absolute, relative: a number, one for each measured output, or numbers by name. `absolute` may
        also be the distribution of an unknown level.
    tails: the degrees of freedom of Student's t, such as 4, under which an outlier does little
        harm. The default is normal noise.

    >>> noise = nt.Noise(absolute=0.02, relative=0.01, tails=4)
    >>> surrogate.calibrate({"u1": [2.4, 2.42, 2.38, 1.2]}, noise).outliers
    [(3, 'u1')]
    """

    absolute: Any = 0.0
    relative: Any = 0.0
    tails: float | None = None

    def __post_init__(self) -> None:
        if self.tails is None:
            return
        is_number = isinstance(self.tails, numbers.Real) and not isinstance(self.tails, bool)
        if not (is_number and 1 <= self.tails < math.inf):
            raise InputError(
                f"tails are degrees of freedom, at least 1 and usually 4; got {self.tails!r:.80}"
            )
        object.__setattr__(self, "tails", float(self.tails))


def gathered(noise: Any) -> Any:
    """Return one `Noise` for a list or a dictionary that holds some, and anything else as it is."""
    names, entries = labelled(noise) or (None, noise)
    if not isinstance(entries, list | tuple) or not any(isinstance(one, Noise) for one in entries):
        return noise
    parts = [one if isinstance(one, Noise) else Noise(one) for one in entries]
    if len({one.tails for one in parts}) > 1:
        raise InputError("noise: all outputs must have the same tails")
    columns = [one.absolute for one in parts], [one.relative for one in parts]
    absolute, relative = (dict(zip(names, own, strict=True)) if names else own for own in columns)
    return Noise(absolute, relative, parts[0].tails)
