"""Inputs that take separate values: counts, listed numbers, and categories."""

import math
import numbers
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

from nippas_torch._base.errors import InputError
from nippas_torch._tables.labels import name_key

_MOST_VALUES = 20_000
_MOST_CATEGORIES = 100
# Less than this cannot be added to one in float64, as for a continuous input's tails.
_LEAST_PROBABILITY = 1e-16
#: For some of torch's distributions: their parameters, and SciPy's version.
TORCH_TO_SCIPY: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Bernoulli": (("probs",), stats.bernoulli),
    "Binomial": (("total_count", "probs"), stats.binom),
    "Geometric": (("probs",), lambda p: stats.geom(p, loc=-1)),
    "NegativeBinomial": (("total_count", "probs"), lambda n, p: stats.nbinom(n, 1 - p)),
    "Poisson": (("rate",), stats.poisson),
}


class Categorical:
    """A choice among labels that have no order, as an input of `Independent`.

    choices: maps each label to its probability, or lists labels that are equally likely.

    A point holds the label's place in `labels`: 0, 1, 2, ... `Space.unpack` gives the label.

    >>> space = nt.Independent({"steel": nt.Categorical({"S235": 0.7, "S355": 0.3})})
    >>> space.unpack([1.0])
    {'steel': 'S355'}
    """

    def __init__(self, choices: Mapping[str, float] | Sequence[str]) -> None:
        if isinstance(choices, str | set) or not hasattr(choices, "__len__") or not len(choices):
            raise InputError(
                f"Categorical needs a list of labels, or their probabilities by label; got "
                f"{choices!r:.80}"
            )
        is_mapping = isinstance(choices, Mapping)
        #: The labels, in the order of their numbers in a point.
        self.labels = list(choices)
        for label in self.labels:
            if not isinstance(label, str) or not label.strip() or not label.isprintable():
                raise InputError(
                    f"Categorical: a label must be one line of text, got {label!r:.80}. Numbers "
                    "that have an order go into scipy.stats.rv_discrete(values=(numbers, "
                    "probabilities))"
                )
        if max(Counter(map(name_key, self.labels)).values()) > 1:
            raise InputError(
                f"Categorical: the labels must differ by more than letter case: {self.labels}"
            )
        given = [choices[label] if is_mapping else 1 / len(choices) for label in self.labels]  # type: ignore[call-overload]
        #: Each label's probability.
        self.probabilities = checked_probabilities(given, "Categorical")
        self.labels = [str(label) for label in self.labels]

    def __repr__(self) -> str:
        return f"Categorical({dict(zip(self.labels, self.probabilities, strict=True))})"


def checked_probabilities(given: Sequence[Any], where: str) -> list[float]:
    if not all(isinstance(one, numbers.Real) and 0 < float(one) <= 1 for one in given):
        raise InputError(
            f"{where}: each probability must be above 0 and at most 1, got {list(given)!r:.200}; "
            "leave out what cannot occur"
        )
    # Three thirds may be typed as 0.333.
    if abs((total := math.fsum(given)) - 1) > 2e-3:
        raise InputError(f"{where}: the probabilities add up to {total:.6g}, not to 1")
    return [float(one) / total for one in given]


@dataclass(frozen=True)
class Atoms:
    """Ascending `values` with their `probabilities`."""

    values: np.ndarray
    probabilities: np.ndarray
    is_ordered: bool = True
    #: Whether values of no weight were left out, so that the last ones lie in a far tail.
    has_tails: bool = False
    labels: list[str] | None = None
    #: Whether they are integers. A deck gets 8.0 with its point, as some programs need that.
    is_whole: bool = True

    def log_pmf(self, z: np.ndarray) -> np.ndarray:
        places = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, z)
        is_there = np.isclose(self.values[places], z, rtol=1e-12, atol=0)
        return np.where(is_there, np.log(self.probabilities[places]), -np.inf)


def atoms_of(name: str, distribution: Any) -> Atoms | None:
    """Return the values of a discrete distribution, or None for any other."""
    where = f"input {name!r}"
    if isinstance(distribution, Categorical):
        return _categories(where, distribution.probabilities, distribution.labels)
    if type(distribution) is torch.distributions.Categorical and not distribution.batch_shape:
        return _categories(where, checked_probabilities(distribution.probs.tolist(), where), None)
    family = getattr(distribution, "dist", distribution)
    ancestors = {ancestor.__name__ for ancestor in type(distribution).__mro__}
    if not (isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in ancestors):
        return None
    if isinstance(distribution, stats.rv_discrete) and distribution.numargs:
        raise InputError(f"{where}: call {distribution.name}(...) with its parameters")
    with np.errstate(all="ignore"):
        ends = np.asarray(distribution.support(), dtype=float)
        if ends.size != 2:
            raise InputError(f"{where}: the distribution has {ends.size // 2} entries, not one")
        if np.isnan(ends).any():
            raise InputError(f"{where}: the distribution's parameters are invalid")
        if hasattr(family, "xk"):
            values = family.xk + (ends[0] - family.xk[0])
            weights = family.pk
        else:
            # Some quantile functions sum a tail term by term, and would never reach its end.
            values = float(distribution.median()) + np.arange(-_MOST_VALUES, _MOST_VALUES + 1)
            values = values[(values >= ends[0]) & (values <= ends[1])]
            weights = np.nan_to_num(distribution.pmf(values))
    kept = weights > _LEAST_PROBABILITY
    if kept.sum() > _MOST_VALUES or abs(weights.sum() - 1) > 1e-7:
        raise InputError(
            f"{where} takes more than {_MOST_VALUES} values; truncate it, or give it a continuous "
            "distribution and round in the model"
        )
    has_tails = not hasattr(family, "xk") and not (kept[0] and kept[-1])
    values, weights = (np.asarray(part[kept], dtype=float) for part in (values, weights))
    is_whole = (values == values.round()).all() and getattr(family, "xk", kept).dtype.kind != "f"
    return Atoms(values, weights / weights.sum(), has_tails=has_tails, is_whole=bool(is_whole))


def _categories(where: str, probabilities: list[float], labels: list[str] | None) -> Atoms:
    if len(probabilities) > _MOST_CATEGORIES:
        raise InputError(
            f"{where}: {len(probabilities)} categories exceed the limit of {_MOST_CATEGORIES}"
        )
    codes = np.arange(len(probabilities), dtype=float)
    return Atoms(codes, np.array(probabilities), is_ordered=False, labels=labels)
