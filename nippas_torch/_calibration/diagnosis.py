"""What a posterior says of the model, the measurements and the prior."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from scipy.sparse import csgraph
from torch import Tensor

from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch._calibration.mixture import component_count, fitted
from nippas_torch._calibration.problem import InverseProblem, Misfit
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.notation import Notation
from nippas_torch._spaces.simplex import SimplexLaw

#: Below this p-value, the model is said not to explain the measurements.
UNEXPLAINED = 1e-3
# A posterior that is three quarters as wide as its prior has gained about this many nats.
_LEAST_GAIN = 0.07
_BINS = 16
# A posterior with its mode on a bound has its mean 1.32 deviations from it, and one that is cut off
# more steeply has it closer. A uniform one has 1.73.
_PRESSED = 1.3
# The skewness of such a posterior is 1, and up to 2.
_SKEWED = 0.9
_FAR_TAIL = 1e-3
_SMALLEST_MODE = 0.01
_MOST_NAMED = 8
# Of a level's prior, 0.5% lies above this normal score.
_HIGH_LEVEL = 2.6


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_NAMED])) + (
        " and more" if len(names) > _MOST_NAMED else ""
    )


@dataclass(frozen=True)
class PosteriorShape:
    """How a posterior lies in its prior. The fields are those of `Findings`."""

    undetermined: list[str]
    at_edge: list[str]
    modes: list[list[Any]]
    notes: list[str]


def shape_of(problem: InverseProblem, u: Tensor, prior: Tensor) -> PosteriorShape:
    """Diagnose draws u (S, k + L), beside reference points (S, k) of the prior."""
    domain = problem.prior.domain
    x = problem.place(u)
    z = domain.chart.inverse(x)
    (own, levels) = u.tensor_split([problem.prior.dimension], 1)
    before = domain.chart.inverse(prior)
    lattice = domain.law.lattice
    comparison = _Comparison.of(domain, z, before)
    at_edge = comparison.at_a_bound()
    if not (at_edge or lattice.discrete) and isinstance(domain.law, CloudLaw | SimplexLaw):
        at_edge = _at_a_face(problem, x, prior)
    in_a_tail = [name for name in comparison.in_a_tail() if name not in at_edge]
    modes = _modes(own[:, lattice.continuous], z, domain.notation)
    undetermined = _by_field(
        domain.notation, comparison.undetermined() + _as_likely(domain.notation, z, before)
    )
    entangled = _by_field(domain.notation, comparison.entangled())
    notes = _prior_notes(undetermined, entangled, at_edge, in_a_tail, [share for share, _ in modes])
    if (levels.median(0).values > _HIGH_LEVEL).any():
        notes.append(
            "the unknown noise is at the top of its prior, so the model may not explain the "
            "measurements; widen that prior, or check the model"
        )
    return PosteriorShape(undetermined, at_edge + in_a_tail, [list(m) for m in modes], notes)


def _by_field(notation: Notation, names: list[str]) -> list[str]:
    """Keep a field if all its coefficients are named. Its last ones are never determined."""
    groups = notation.groups.items()
    return [name for name, own in groups if all(notation.names[column] in names for column in own)]


def _as_likely(notation: Notation, draws: Tensor, prior: Tensor) -> list[str]:
    """Name the discrete inputs whose values are about as likely as in the prior."""
    found = []
    for name in notation.discrete:
        column = notation.names.index(name)
        values, places = torch.cat([draws, prior])[:, column].unique(return_inverse=True)
        after, before = (
            (part.bincount(minlength=len(values)) + 0.5) / (len(part) + len(values) / 2)
            for part in places.tensor_split([len(draws)])
        )
        if len(values) > 1 and after @ (after / before).log() < _LEAST_GAIN:
            found.append(name)
    return found


def misfit(problem: InverseProblem, found: Misfit, values: Tensor) -> tuple[float, list[str]]:
    """Return the p-value of the misses, and a note if it is small. `values` (m,) is the fit."""
    likelihood = problem.likelihood
    # The surrogate's error gets the benefit of the doubt.
    least = (found.chi_squared.sqrt() - 2 * found.error).clamp_min(0).square()
    p_value = float(stats.chi2.sf(least.cpu().numpy(), likelihood.count).mean())
    if p_value >= UNEXPLAINED:
        return p_value, []
    repeats = likelihood.count - likelihood.freedom
    scatter = float(likelihood.scatter(found.log_levels).median())
    if repeats and stats.chi2.sf(scatter, repeats) < UNEXPLAINED:
        cause = f"the repeats scatter {math.sqrt(scatter / repeats):.2g} times as much as the noise"
    else:
        noise = likelihood.noise(values[None], found.log_levels).mean(0)
        misses = (likelihood.target - values).abs() / noise
        ratio = math.sqrt(found.chi_squared.min() / likelihood.count)
        cause = (
            f"the best fit misses them by {ratio:.2g} "
            f"times the noise, and {likelihood.names[int(misses.argmax())]!r} the most"
        )
    return p_value, [
        f"the model cannot explain the measurements: {cause}. The posterior is then too narrow, "
        "and may be in the wrong place; check the units, the model and the prior. model_error "
        "allows for a smooth error of the model, tails in the noise for outliers, and a "
        "distribution of the noise for its size"
    ]


@dataclass(frozen=True)
class _Comparison:
    """Draws (S, d) of the posterior and of the prior on the host, in the inputs' own warps."""

    names: list[str]
    draws: Tensor
    prior: Tensor
    bounds: Tensor

    @classmethod
    def of(cls, domain: Domain, draws: Tensor, prior: Tensor) -> "_Comparison":
        """Fixed and discrete inputs are left out."""
        varies = prior.amax(0) > prior.amin(0)
        varies[[domain.names.index(name) for name in domain.notation.discrete]] = False
        draws, prior, bounds = (
            domain.chart._warped(z)[:, varies].cpu() for z in (draws, prior, domain.chart.bounds)
        )
        names = [name for name, kept in zip(domain.names, varies.tolist(), strict=True) if kept]
        return cls(names, draws, prior, bounds.nan_to_num(math.inf, math.inf, -math.inf))

    def _named(self, mask: Tensor) -> list[str]:
        return [name for name, is_named in zip(self.names, mask.tolist(), strict=True) if is_named]

    def _prior_levels(self, draws: Tensor) -> Tensor:
        ordered = self.prior.T.contiguous().sort(1).values
        return torch.searchsorted(ordered, draws.T.contiguous()).double() / len(self.prior)

    def undetermined(self) -> list[str]:
        """Name the inputs whose own distribution has gained next to no information."""
        bins = (self._prior_levels(self.draws) * _BINS).long().clamp_max(_BINS - 1)
        shares = torch.nn.functional.one_hot(bins, _BINS).double().mean(1)
        return self._named(torch.xlogy(shares, _BINS * shares).sum(1) < _LEAST_GAIN)

    def entangled(self) -> list[str]:
        """Name the inputs that stay wide, but would be narrow if the others were known."""
        if not self.names:
            return []

        def given_the_others(draws: Tensor) -> Tensor:
            # Ranks make a curved ridge as straight as a linear one.
            ranks = draws.argsort(0).argsort(0).double()
            correlation = ranks.T.corrcoef().reshape(len(self.names), -1).nan_to_num()
            unit = torch.eye(len(correlation), dtype=draws.dtype, device=CPU)
            return draws.std(0) * torch.linalg.inv(correlation + 1e-10 * unit).diag().rsqrt()

        alone = self.draws.std(0) / self.prior.std(0)
        together = given_the_others(self.draws) / given_the_others(self.prior)
        return self._named((alone > 0.4) & (together < alone / 3))

    def at_a_bound(self) -> list[str]:
        gaps, before = ((draws.mean(0) - self.bounds).abs() for draws in (self.draws, self.prior))
        return self._named(((gaps < _PRESSED * self.draws.std(0)) & (gaps < before / 2)).any(0))

    def in_a_tail(self) -> list[str]:
        levels = self._prior_levels(self.draws.median(0, keepdim=True).values)[:, 0]
        return self._named(levels.minimum(1 - levels) < _FAR_TAIL)


def _at_a_face(problem: InverseProblem, x: Tensor, prior: Tensor) -> list[str]:
    """Name the inputs along which draws x (S, k) press against a slanted or curved edge.

    A normal distribution with their moments spills over such an edge, and they lean towards it.
    """
    domain = problem.prior.domain
    generator = seeded_generator(x.device, "faces")
    spread = fitted(x, 1, 0, generator)
    draws = spread.draw(2048, generator)
    inside = domain.law.clamp(draws)
    spilled = draws[((inside - draws).abs().amax(1) > 1e-12) | ~domain.allows(inside)]
    if len(spilled) < 0.03 * len(draws):
        return []
    outward = torch.cholesky_solve((spilled.mean(0) - x.mean(0))[:, None], spread.roots[0])[:, 0]
    along = (x - x.mean(0)) @ outward
    is_narrow = along.std() < (prior @ outward).std() / 2
    if not (is_narrow and (along / along.std()).pow(3).mean() < -_SKEWED):
        return []
    chart = domain.chart
    pulls = (chart.inward @ outward).abs() * chart._warped(chart.inverse(prior)).std(0)
    is_named = (pulls > pulls.max() / 4).tolist()
    return [name for name, named in zip(domain.names, is_named, strict=True) if named]


def _modes(u: Tensor, z: Tensor, notation: Notation) -> list[tuple[float, list[float]]]:
    """Return the share and the mean input of each group of draws that is apart from the others.

    A discrete input has its likeliest value in place of a mean.
    """
    discrete = [notation.names.index(name) for name in notation.discrete]

    def centre(rows: Tensor) -> list[float]:
        found = rows.mean(0)
        found[discrete] = rows[:, discrete].mode(0).values
        return found.tolist()

    if u.shape[1] == 0:
        return [(1.0, centre(z))]
    generator = seeded_generator(u.device, "modes")
    # Stuck chains repeat their points, which would look like modes.
    distinct = u.unique(dim=0)
    mixture = fitted(distinct, component_count(distinct, 12), 12, generator)
    shares = mixture.shares(distinct)
    # Neighbouring components of one mode share draws.
    labels = csgraph.connected_components((shares.T @ shares > 0.5).cpu().numpy())[1]
    groups = torch.from_numpy(labels).to(u.device)[mixture.shares(u).argmax(1)]
    members = [groups == label for label in range(labels.max() + 1)]
    found = [(float(rows.double().mean()), centre(z[rows])) for rows in members if rows.any()]
    return sorted((mode for mode in found if mode[0] >= _SMALLEST_MODE), reverse=True)


def _prior_notes(
    undetermined: list[str],
    entangled: list[str],
    at_edge: list[str],
    in_a_tail: list[str],
    shares: list[float],
) -> list[str]:
    notes = []
    if len(shares) > 1:
        notes.append(
            f"the posterior has {len(shares)} separate modes, with shares of "
            f"{', '.join(f'{share:.0%}' for share in shares)}; its mean lies between them, so read "
            "its modes or its plot"
        )
    if at_edge:
        notes.append(
            f"the posterior presses against the prior's edge in {_listed(at_edge)}; the "
            "measurements ask for values beyond it, so widen the prior unless the edge is "
            "physical"
        )
    if in_a_tail:
        notes.append(
            f"the posterior of {_listed(in_a_tail)} lies at the edge of the prior, in its farthest "
            f"0.1%; check the prior and the units"
        )
    entangled = entangled if len(entangled) > 1 else []
    if alone := [name for name in undetermined if name not in entangled]:
        notes.append(f"the measurements leave {_listed(alone)} undetermined, as in the prior")
    if entangled:
        notes.append(
            f"the measurements determine combinations of {_listed(entangled)}, and leave each "
            "alone largely undetermined"
        )
    return notes
