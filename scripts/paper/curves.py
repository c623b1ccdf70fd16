"""Convergence curves, and the rules by which they are compared."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

import nippas_torch as nt

#: Errors that differ by less than this factor count as alike.
CLEAR = 1.5
ROUND_OFF = 1e-12

Errors = Callable[[Callable[[Tensor], Tensor]], dict[str, float]]


def outputs(model: nt.BlackBox, z: Tensor) -> Tensor:
    return torch.stack([model.qoi(model(point).values) for point in z])


def mean_error(predicted: Tensor, truth: Tensor) -> float:
    """Return the paper's error of a surrogate: the mean 2-norm of its misses, not relative."""
    return float((predicted - truth).norm(dim=1).mean())


def against(model: nt.BlackBox, space: nt.Space, count: int) -> Errors:
    """Return the error of a surrogate at `count` random points, solved when first needed."""
    z = space.sample(count, seed=2024)
    truth = cache(lambda: outputs(model, z))
    return lambda surrogate: {"error": mean_error(surrogate(z), truth())}


def follow(
    model: nt.BlackBox,
    space: nt.Space,
    measure: str,
    seed: int,
    counts: Iterable[int],
    errors: Errors,
) -> dict[str, Any]:
    """Run the paper's method. Return each of the `errors` after each count, and the points."""
    study = nt.Study(model, space, seed=seed, measure=measure, fit="graded")
    rows = [errors(study.run(int(count), progress=False).surrogate) for count in counts]
    return {key: [row[key] for row in rows] for key in rows[0]} | {"points": study.points}


def ratio(errors: np.ndarray, others: np.ndarray) -> float:
    """Return the geometric mean of errors / others, over the counts before round-off."""
    is_above = np.minimum(errors, others) > ROUND_OFF
    return float(np.exp(np.log(errors[is_above] / others[is_above]).mean()))


def is_alike(factor: float) -> bool:
    return 1 / CLEAR <= factor <= CLEAR


def solves_to(target: float, counts: np.ndarray, errors: np.ndarray) -> float:
    """Return the first of the counts with an error below `target`; infinite if there is none."""
    return float(np.where(errors < target, counts, np.inf).min())


def last_doublings(counts: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """Return the digits gained by the last two doublings of the solves before round-off."""
    last = min(solves_to(ROUND_OFF, counts, errors), counts[-1])
    first, second = np.diff(np.interp([last / 4, last / 2, last], counts, -np.log10(errors)))
    return float(first), float(second)


def is_exponential(gains: tuple[float, float]) -> bool:
    """At an algebraic rate, each doubling would gain the same number of digits."""
    return gains[1] > max(1.2 * gains[0], 1.0)


def draw(axes: Axes, counts: np.ndarray, runs: Any, label: str, **style: Any) -> None:
    """Draw the median of the runs, in a band from the best to the worst."""
    (line,) = axes.semilogy(counts, np.median(runs, 0), label=label, **style)
    axes.fill_between(counts, np.min(runs, 0), np.max(runs, 0), color=line.get_color(), alpha=0.15)
    axes.set_xlabel("solves")
    axes.grid(visible=True, alpha=0.3)
