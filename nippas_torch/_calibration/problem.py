"""A prior, a likelihood and a prediction together: what is sampled, and how wrong it may be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, normal, uniform
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.prior import Prior, log_normal
from nippas_torch._calibration.smc import ROUGH, THOROUGH, Effort, Particles
from nippas_torch._calibration.strata import Strata, Stratum, strata_of
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._processes.emulator import Emulator, Predict, is_worth_emulating

#: Maps the log levels (B, 1 + L) of the noise to the chi squared (B,) that no error can explain.
Floor = Callable[[Tensor], Tensor]

# With discrete inputs, small modes far from the main one are the rule, so less may go unseen.
_UNSEEN = 0.02
_UNSEEN_CHOICE = 0.002
# The solves in one combination understate the error in another, where a mode may hide. So the
# search for modes takes the error to be this many times larger, which costs solves.
_DOUBT_OF_A_CHOICE = 3.0
# A combination whose rough share is below this is not sampled thoroughly.
_NEGLIGIBLE = 1e-6
# Solves a little outside the posterior pin the fit's slopes better than those inside it.
_WIDENING = 1.3
# An emulator is good enough once it moves the posterior by less than so many deviations.
_CLOSE = 0.02


@dataclass(frozen=True)
class Misfit:
    """Predictions at `points` (B, k): chi squared, and their errors in deviations of the noise."""

    points: Tensor
    misfit: Tensor
    error: Tensor
    log_levels: Tensor


@dataclass(frozen=True)
class InverseProblem:
    """A point u (k + L,) holds the prior's coordinates, and the scores of unknown noise levels."""

    prior: Prior
    likelihood: Likelihood
    #: Of the measured outputs.
    predict: Predict
    #: About how many products one prediction takes.
    work: int
    #: The outputs alone, if that is cheaper.
    values: Callable[[Tensor], Tensor] | None = None
    #: The share of the prediction's error that is taken to move the posterior.
    effect: float = 1.0

    @property
    def rough_count(self) -> int:
        """How many particles say where the posterior lies. They are predicted some 100 times."""
        return max(affordable(self.work, 0.02, 64, 256), 8 * self.prior.dimension)

    def place(self, u: Tensor) -> Tensor:
        return self.prior.place(u[:, : self.prior.dimension])

    def log_levels(self, u: Tensor) -> Tensor:
        return self.likelihood.log_levels(u[:, self.prior.dimension :])

    def log_prior(self, u: Tensor) -> Tensor:
        own, levels = u.tensor_split([self.prior.dimension], 1)
        return self.prior.log_density(own) + log_normal(levels)

    def assess(self, u: Tensor, *, with_error: bool = True) -> Misfit:
        likelihood = self.likelihood
        log_levels = self.log_levels(u)

        def both(x: Tensor, levels: Tensor) -> Tensor:
            if self.values is not None and not with_error:
                return likelihood.misfit(self.values(x), levels)[:, None].expand(-1, 2)
            values, errors = self.predict(x)
            found = likelihood.misfit(values, levels), likelihood.size(errors, levels)
            return torch.stack(found, 1)

        x = self.place(u)
        found = in_chunks(both, max(len(likelihood.entries), 1024), x, log_levels)
        return Misfit(x, found[:, 0], found[:, 1], log_levels)

    def target(self, u: Tensor, floor: Floor | None = None) -> Tensor:
        """Return the log prior and the log likelihood (B, 2).

        With a `floor`, the likelihood is averaged over the prediction's error. That error is taken
        to lie in as many directions as the inputs can move the outputs. So it can explain chi
        squared down to the floor, which is what the noise leaves in all other directions.
        """
        found = self.assess(u, with_error=floor is not None)
        misfit = found.misfit
        if floor is not None:
            inputs = len(self.prior.domain.law.lattice.continuous)
            rank = min(max(inputs, 1), len(self.likelihood.entries))
            growth = 1 + (self._doubt * found.error).square() / rank
            least = floor(found.log_levels)
            misfit = misfit.minimum(least) + (misfit - least).clamp_min(0) / growth
            misfit = misfit + rank * growth.log()
        logs = self.likelihood.log_probability(misfit, found.log_levels)
        return torch.stack([self.log_prior(u), logs], 1)

    def sample(
        self, count: int, effort: Effort, generator: torch.Generator, floor: Floor | None = None
    ) -> Particles:
        levels = normal(generator, count, self.likelihood.level_count)
        draws = torch.cat([self.prior.draw(count, generator), levels], 1)
        particles = Particles(partial(self.target, floor=floor), draws, effort, generator).temper()
        return particles.settle() if floor is None else particles

    def sample_apart(
        self, count: int, effort: Effort, generator: torch.Generator, floor: Floor | None = None
    ) -> Particles | Strata:
        """The same, with particles of their own for each combination of discrete inputs."""
        if not (strata := strata_of(self.prior, generator)):
            return self.sample(count, effort, generator, floor)

        def sampled(strata: list[Stratum], count: int, effort: Effort) -> Strata:
            problems = (replace(self, prior=one) for one in strata)
            parts = [one.sample(count, effort, generator, floor) for one in problems]
            return Strata(list(zip(strata, parts, strict=True)), generator)

        rough = sampled(strata, max(64, self.rough_count // 2), ROUGH)
        if effort is ROUGH:
            return rough
        kept = [
            one
            for one, share in zip(strata, rough.rough_shares, strict=True)
            if share > _NEGLIGIBLE
        ]
        return sampled(kept, max(count // 2, self.rough_count), effort)

    @property
    def most_unseen(self) -> float:
        """A larger chance of a mode that the fit has not seen forbids a stop, and gets a note."""
        return _UNSEEN_CHOICE if self.prior.domain.law.lattice.discrete else _UNSEEN

    @property
    def _doubt(self) -> float:
        return _DOUBT_OF_A_CHOICE if self.prior.domain.law.lattice.discrete else 1.0

    def widened(self, particles: Particles | Strata) -> Tensor:
        """Return the particles, moved a little out from the centres of their clusters."""
        if isinstance(particles, Strata):
            return particles.points
        mixture = particles.mixture
        u = particles.points
        centres = mixture.centres[mixture.shares(u).argmax(1)]
        wide = centres + _WIDENING * (u - centres)
        return torch.where(self.log_prior(wide).isfinite()[:, None], wide, u)

    def quick(
        self,
        generator: torch.Generator,
        known: tuple[Tensor, Tensor] | None = None,
        *,
        is_final: bool,
    ) -> "InverseProblem":
        """Return the problem with an emulator in place of a prediction that is too slow to sample.

        `known` are the points and the measured outputs of solves.
        """
        if not is_worth_emulating(self.work, len(self.likelihood.entries)):
            return self
        spread = self.prior.place(self.prior.draw(256, generator))
        emulator = Emulator(self.predict, self.work, spread.std(0), known)

        def emulated() -> InverseProblem:
            return replace(self, predict=emulator, work=emulator.work // 3, values=emulator.values)

        def aim(count: int) -> tuple[Tensor, Tensor | None] | None:
            problem = emulated()
            # A rough sample of a thin ridge covers another part of it each time.
            particles, effort = (
                (2 * problem.rough_count, THOROUGH) if is_final else (problem.rough_count, ROUGH)
            )
            plain = problem.sample(particles, effort, generator)
            found = problem.assess(plain.points)
            u = problem.widened(plain)
            if is_final:
                own = problem.shift(found, emulator.own_errors(problem.place(plain.points)))
                if own < max(problem.shift(found) / 6, _CLOSE):
                    hedged = problem.hedged(found, generator)
                    if problem.unseen(plain, found, hedged) <= problem.most_unseen / 2:
                        return None
                    u = hedged.points
            u = u[uniform(generator, len(u)).argsort()[:count]].unique(dim=0)
            return problem.place(u), problem.place(plain.points) if is_final else None

        emulator.train(spread, aim, is_final=is_final)
        return emulated()

    def excess(self, found: Misfit) -> float:
        """Return the part of the best chi squared that is too large to be noise."""
        scatter = self.likelihood.scatter(found.log_levels)
        count = len(self.likelihood.entries)
        return max(float((found.misfit - scatter).min()) - count - 3 * math.sqrt(2 * count), 0)

    def hedged(self, found: Misfit, generator: torch.Generator) -> Particles | Strata:
        """Sample where the posterior may lie, given the prediction's error.

        If the model misses the measurements, a place that explains them may not be known yet.
        """
        likelihood = self.likelihood
        excess = self.excess(found)
        values = self.predict(found.points)[0]
        typical = found.log_levels.median(0, keepdim=True).values
        best = values[likelihood.misfit(values, typical).argmin(0, keepdim=True)]

        def floor(log_levels: Tensor) -> Tensor:
            # A smaller unknown noise makes the same misses weigh more.
            return (likelihood.misfit(best, log_levels) - excess).maximum(
                likelihood.scatter(log_levels)
            )

        return self.sample_apart(self.rough_count, ROUGH, generator, floor)

    def is_unseen(self, found: Misfit, other: Misfit) -> Tensor:
        """Tell which `other` points are plausible only because the prediction is unsure there."""
        return (self._doubt * other.error > 1) & (other.misfit > self.bulk(found))

    def unseen(self, plain: Particles | Strata, found: Misfit, hedged: Particles | Strata) -> float:
        """Return the share of the posterior that is expected at such points.

        Tempering may lose a narrow mode beside a wide unsure region, so the evidences are compared.
        """
        share = self.is_unseen(found, self.assess(hedged.points)).double().mean()
        odds = share.log() + hedged.rough_log_evidence - plain.log_evidence[0]
        return float(odds.sigmoid())

    def bulk(self, found: Misfit) -> Tensor:
        """Return a chi squared below which a point lies in the posterior, or next to it."""
        return found.misfit.median() + 4 * self.prior.dimension + 15

    def shift(self, found: Misfit, errors: Tensor | None = None) -> float:
        """Return how far the prediction's errors, or others (..., m), may move the posterior.

        An error e changes the log likelihood by r . e, with r the whitened misses, and the mean by
        at most the deviation of that change, in its own deviations. Misses that are noise make
        this about |e|. Those that the model cannot explain may line up with e.
        """
        sizes = self.effect * found.error
        if errors is not None:
            sizes = self.likelihood.size(torch.atleast_2d(errors), found.log_levels)
        return math.sqrt((1 + self.excess(found)) * float(sizes.square().mean()))
