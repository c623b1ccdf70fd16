"""One input's distribution, read from scipy (old or new) or torch, and its best coordinate."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize.elementwise import find_root
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import CPU
from nippas_torch._polynomials.laws import table_scores, uniform_quantiles
from nippas_torch._spaces.chart import Warp
from nippas_torch._spaces.discrete import TORCH_TO_SCIPY, Atoms, atoms_of
from nippas_torch._spaces.kernel_estimate import KernelEstimate
from nippas_torch._spaces.quadrature import adaptive_rule, table_suffices

_ArrayMap = Callable[[np.ndarray], np.ndarray]

_BRACKET = 64

# Many torch distributions lack a quantile function, and none has an accurate upper tail.
_TORCH_TO_SCIPY: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Beta": (("concentration1", "concentration0"), stats.beta),
    "Cauchy": (("loc", "scale"), stats.cauchy),
    "Chi2": (("df",), stats.chi2),
    "Exponential": (("rate",), lambda rate: stats.expon(scale=1 / rate)),
    "FisherSnedecor": (("df1", "df2"), stats.f),
    "Gamma": (("concentration", "rate"), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    "Gumbel": (("loc", "scale"), stats.gumbel_r),
    "HalfCauchy": (("scale",), lambda scale: stats.halfcauchy(scale=scale)),
    "HalfNormal": (("scale",), lambda scale: stats.halfnorm(scale=scale)),
    "InverseGamma": (("concentration", "rate"), lambda a, rate: stats.invgamma(a, scale=rate)),
    "Laplace": (("loc", "scale"), stats.laplace),
    "LogNormal": (("loc", "scale"), lambda loc, s: stats.lognorm(s, scale=math.exp(loc))),
    "Normal": (("loc", "scale"), stats.norm),
    "Pareto": (("alpha", "scale"), lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "StudentT": (("df", "loc", "scale"), stats.t),
    "Uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "Weibull": (("concentration", "scale"), lambda c, scale: stats.weibull_min(c, scale=scale)),
}


@dataclass(frozen=True)
class Marginal:
    """One input: warp(z) = centre + radius * x, and x has the tabulated `quantiles`."""

    warp: Warp
    centre: float
    radius: float
    support: tuple[float, float]
    quantiles: Tensor
    log_pdf: _ArrayMap
    #: Nodes and weights (2, Q) in x, where the table alone would integrate poorly.
    rule: Tensor | None = None
    #: The values of a discrete input, whose `quantiles` are then not used.
    atoms: Atoms | None = None

    @property
    def is_fixed(self) -> bool:
        return self.radius == 0


def interval(name: str, bounds: Any) -> Marginal:
    """Return the uniform marginal on (lower, upper), or the fixed one at a number."""
    try:
        pair = (bounds, bounds) if _is_number(bounds) else bounds
        lower, upper = (float(bound) for bound in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"input {name!r}: expected (lower, upper), got {bounds!r:.80}; a distribution goes "
            "into Independent"
        ) from None
    if not (math.isfinite(lower) and math.isfinite(upper)):
        raise InputError(
            f"input {name!r}: bounds ({lower}, {upper}) must be finite; give an unbounded input "
            "a distribution with Independent"
        )
    if lower > upper:
        raise InputError(
            f"input {name!r}: lower bound {lower:g} is above upper bound {upper:g}; swap them"
        )
    height = -math.log(upper - lower) if upper > lower else 0.0

    def log_pdf(z: np.ndarray) -> np.ndarray:
        return np.where((z >= lower) & (z <= upper), height, -np.inf)

    centre = (lower + upper) / 2
    radius = (upper - lower) / 2
    return Marginal(Warp(), centre, radius, (lower, upper), uniform_quantiles(), log_pdf)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "ndim", None) == 0


def marginal(name: str, distribution: Any) -> Marginal:
    """Read a distribution without copying it: copies of some scipy objects lose parameters."""
    if _is_number(distribution) or isinstance(distribution, tuple | list):
        return interval(name, distribution)
    is_torch = isinstance(distribution, torch.distributions.Distribution)
    distribution = _in_scipy(name, distribution)
    if (atoms := atoms_of(name, distribution)) is not None:
        return replace(interval(name, atoms.values[[0, -1]]), log_pdf=atoms.log_pmf, atoms=atoms)
    if isinstance(distribution, stats.gaussian_kde):
        distribution = KernelEstimate(name, distribution)
    lower_tail, upper_tail, log_pdf = _functions(name, distribution)
    with np.errstate(all="ignore"):
        median = np.asarray(lower_tail(np.array(0.5)))
        if median.size != 1:
            raise InputError(f"input {name!r}: the distribution has {median.size} entries, not one")
        if not np.isfinite(median):
            raise InputError(f"input {name!r}: the distribution's parameters are invalid")
        scores = table_scores().numpy()
        levels = special.ndtr(-np.abs(scores))
        values = np.concatenate([lower_tail(levels[scores <= 0]), upper_tail(levels[scores > 0])])
        support = float(lower_tail(np.zeros(1))[0]), float(upper_tail(np.zeros(1))[0])
    quantiles = _repaired(name, values, scores)
    warp = _best_warp(quantiles, support)
    warped = warp(quantiles)
    lower = float(warped[0])
    upper = float(warped[-1])
    ends = warp(quantiles.new_tensor(support)).tolist()
    # A bound that the table all but reaches is used exactly, so that solves can land on it.
    near = 0.05 * abs(upper - lower)
    lower = ends[0] if abs(lower - ends[0]) < near else lower
    upper = ends[1] if abs(ends[1] - upper) < near else upper
    centre = (lower + upper) / 2
    # It is negative for the logarithm of a distance below a bound, which falls as the input rises.
    radius = (upper - lower) / 2
    table = ((warped - centre) / radius).clamp(-1, 1)
    found = Marginal(warp, centre, radius, support, table, log_pdf)
    if is_torch or not hasattr(distribution, "cdf"):
        return found
    is_exact = table_suffices(table) and not isinstance(distribution, KernelEstimate)
    return found if is_exact else replace(found, rule=_rule(found, distribution.cdf))


def _rule(marginal: Marginal, cdf: _ArrayMap) -> Tensor:
    def inputs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, slope = marginal.warp.inverse_with_slope(
            torch.from_numpy(x) * marginal.radius + marginal.centre
        )
        return z.numpy(), slope.numpy() * marginal.radius

    def density(x: np.ndarray) -> np.ndarray:
        z, slope = inputs(x)
        return np.exp(marginal.log_pdf(z)) * abs(slope)

    with np.errstate(all="ignore"):
        return adaptive_rule(marginal.quantiles, density, lambda x: cdf(inputs(x)[0]))


def _repaired(name: str, values: np.ndarray, scores: np.ndarray) -> Tensor:
    """Make a quantile table finite and monotone where only its far ends are not."""
    sound = np.isfinite(values)
    if not sound[np.abs(scores) < 7.5].all():
        raise InputError(
            f"input {name!r}: the distribution's quantiles are not finite in its tails; truncate it"
        )
    values = np.interp(scores, scores[sound], values[sound])
    middle = len(values) // 2
    values[middle:] = np.maximum.accumulate(values[middle:])
    values[middle::-1] = np.minimum.accumulate(values[middle::-1])
    body = values[np.abs(scores) < 0.5]
    if (np.diff(body) == 0).mean() > 0.5:
        raise InputError(
            f"input {name!r} has much of its probability at one value; give a distribution that is "
            "either continuous or discrete"
        )
    return torch.from_numpy(values)


def _best_warp(quantiles: Tensor, support: tuple[float, float]) -> Warp:
    """Choose the coordinate in which the range is shortest relative to the bulk."""
    first, median, third = quantiles[
        torch.searchsorted(table_scores(), quantiles.new_tensor([-0.6745, 0.0, 0.6745]))
    ].tolist()

    def stretch(warp: Warp) -> float:
        low, a, b, high = warp(quantiles.new_tensor([quantiles[0], first, third, quantiles[-1]]))
        return float(((high - low) / (b - a)).nan_to_num(math.inf, math.inf))

    # The penalties keep the identity, in which linear models are exact, unless a warp clearly
    # helps. A normal has a stretch of 12.
    costs = {Warp(): stretch(Warp())}
    for kind, penalty in (("asinh", 8), ("asinh twice", 36)):
        squash = Warp(kind, median, third - first)
        costs[squash] = penalty * stretch(squash)
    logs = [Warp("log", 0.0, median), Warp("log", support[0]), Warp("log", support[1], -1.0)]
    for warp in logs:
        if math.isfinite(warp.origin) and warp.unit != 0:
            costs[warp] = stretch(warp) * (1.3 if stretch(warp) < 15 else 4)
    return min(costs, key=lambda warp: costs[warp])


def _in_scipy(name: str, distribution: Any) -> Any:
    """Return SciPy's version of a torch distribution, if it has one."""
    if not isinstance(distribution, torch.distributions.Distribution):
        return distribution
    entries = (distribution.batch_shape + distribution.event_shape).numel()
    if entries != 1:
        raise InputError(f"input {name!r}: the distribution has {entries} entries, not one")
    kind = type(distribution).__name__
    known = _TORCH_TO_SCIPY | TORCH_TO_SCIPY
    if type(distribution) is not getattr(torch.distributions, kind, None) or kind not in known:
        return distribution
    fields, build = known[kind]
    # The shortest decimal of a float32 parameter is the number that the user typed.
    arrays = (getattr(distribution, field).detach().cpu().numpy() for field in fields)
    return build(*(float(str(array.flat[0])) for array in arrays))


def _functions(name: str, distribution: Any) -> tuple[_ArrayMap, _ArrayMap, _ArrayMap]:
    """Return the quantile functions of both tails, and the log density."""
    if isinstance(distribution, torch.distributions.Distribution):
        return _torch_functions(name, distribution)
    if isinstance(distribution, stats.rv_continuous) and distribution.numargs:
        raise InputError(f"input {name!r}: call {distribution.name}(...) with its parameters")
    for methods in (("ppf", "isf", "logpdf"), ("icdf", "iccdf", "logpdf")):
        if not isinstance(distribution, type) and all(hasattr(distribution, m) for m in methods):
            lower_tail, upper_tail, log_pdf = (getattr(distribution, m) for m in methods)
            family = type(getattr(distribution, "dist", distribution))
            if getattr(family, "_ppf", None) is stats.rv_continuous._ppf:
                lower_tail = functools.partial(_inverted, distribution.cdf, lower_tail)
                upper_tail = functools.partial(_inverted, distribution.sf, upper_tail)
            return lower_tail, upper_tail, log_pdf
    raise InputError(
        f"input {name!r}: expected a number, (lower, upper), or a one-dimensional scipy or torch "
        f"distribution, got {distribution!r:.80}"
    )


def _inverted(tail: _ArrayMap, quantile: _ArrayMap, levels: np.ndarray) -> np.ndarray:
    """Return the quantiles at ordered levels, for a family that has no formula for them.

    SciPy then seeks each one alone and from afar. Here a few of those bracket all the others.
    """
    if levels.size <= _BRACKET:
        return quantile(levels)
    places = np.arange(len(levels))
    known = np.r_[places[:-1:_BRACKET], places[-1]]
    values = quantile(levels[known])
    left = np.minimum(places // _BRACKET, len(known) - 2)
    bracket = np.sort([values[left], values[left + 1]], 0)
    found = find_root(lambda z, level: tail(z) - level, tuple(bracket), args=(levels,))
    # In the farthest tails the distribution function may be flat to round-off.
    return np.where(found.success, found.x, np.interp(places, known, values))


def _torch_functions(name: str, distribution: Any) -> tuple[_ArrayMap, _ArrayMap, _ArrayMap]:
    kind = type(distribution).__name__
    if distribution.support.is_discrete:
        raise InputError(f"input {name!r}: torch's {kind} cannot be read; use scipy's version")

    def quantile(levels: np.ndarray) -> np.ndarray:
        flat = torch.tensor(levels, dtype=torch.float64, device=CPU).reshape(-1)
        return distribution.icdf(flat).detach().double().numpy().reshape(levels.shape)

    def log_pdf(z: np.ndarray) -> np.ndarray:
        # Outside the support, torch raises or returns a finite wrong value.
        inside = (z > ends[0]) & (z < ends[1])
        safe = torch.from_numpy(np.where(inside, z, quantile(np.array(0.5))))
        return np.where(inside, distribution.log_prob(safe).detach().numpy(), -np.inf)

    try:
        ends = quantile(np.array([0.0, 1.0]))
    except NotImplementedError:
        raise InputError(
            f"input {name!r}: torch's {kind} has no icdf; use scipy's version"
        ) from None
    return quantile, lambda levels: quantile(1 - levels), log_pdf
