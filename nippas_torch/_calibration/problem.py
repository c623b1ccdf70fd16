"""A prior, a likelihood and a prediction together: what is sampled, and how wrong it may be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, normal, uniform
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.prior import Prior, log_normal
from nippas_torch._calibration.smc import ROUGH, THOROUGH, Effort, Particles
from nippas_torch._calibration.strata import Strata, Stratum, strata_of
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._processes.emulator import Emulator, Predict, is_worth_emulating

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
_FEW_TESTS = 12
# A prediction may be off by up to so many of its deviations.
_HOPE = 3.0


@dataclass(frozen=True)
class Misfit:
    """Predictions at `points` (B, k): their misfit, and their errors in deviations of the noise."""

    points: Tensor
    misfit: Tensor
    error: Tensor
    log_levels: Tensor
    #: See `Terms`.
    log_volume: Tensor
    chi_squared: Tensor


class Floor(NamedTuple):
    """The `best` prediction (1, m) so far, and the `excess` of its misfit over the noise's."""

    best: Tensor
    excess: float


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
    #: The share of the squared error that counts as misfit, for a fit that extrapolates wildly.
    distrust: float = 0.0
    #: Divides the log likelihood, while no solve explains the measurements.
    heat: float = 1.0
    #: An error that held-out solves have shown, in deviations of the noise.
    least_error: float = 0.0

    @property
    def cost(self) -> int:
        """The products that one point's likelihood takes."""
        return self.work + self.likelihood.work

    @property
    def rough_count(self) -> int:
        """How many particles say where the posterior lies. They are predicted some 100 times."""
        return max(affordable(self.cost, 0.02, 64, 256), 8 * self.prior.dimension)

    @property
    def _width(self) -> int:
        """About how many values one point's likelihood holds at once."""
        return max(self.likelihood.rows.numel(), self.likelihood.work // 64, 1024)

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
                terms = likelihood.terms(self.values(x), levels)
                return torch.stack([*terms, torch.zeros_like(terms.misfit)], 1)
            values, errors = self.predict(x)
            return torch.stack(
                [*likelihood.terms(values, levels), likelihood.size(errors, levels)], 1
            )

        x = self.place(u)
        misfit, log_volume, chi_squared, error = in_chunks(both, self._width, x, log_levels).T
        return Misfit(x, misfit, error, log_levels, log_volume, chi_squared)

    def target(self, u: Tensor, floor: Floor | None = None) -> Tensor:
        """Return the log prior and the log likelihood (B, 2).

        With a `floor`, the likelihood is averaged over the prediction's error. That error is taken
        to lie in as many directions as the inputs can move the outputs. So it can explain chi
        squared down to the floor, which is what the noise leaves in all other directions.
        """
        likelihood = self.likelihood
        if floor is None:
            found = self.assess(u, with_error=self.distrust > 0)
            misfit = found.misfit + self.distrust * found.error.square()
            log_volume = found.log_volume
        else:
            hedge = self._shrunk if likelihood.is_plain else self._moved
            misfit, log_volume = hedge(u, floor)
        logs = likelihood.log_probability(misfit / self.heat, log_volume)
        return torch.stack([self.log_prior(u), logs], 1)

    @property
    def _rank(self) -> int:
        inputs = len(self.prior.domain.law.lattice.continuous)
        return min(max(inputs, 1), self.likelihood.width)

    def _growth(self, error: Tensor) -> Tensor:
        return 1 + (self._doubt * error).square() / self._rank

    def _shrunk(self, u: Tensor, floor: Floor) -> tuple[Tensor, Tensor]:
        likelihood = self.likelihood
        found = self.assess(u)
        growth = self._growth(found.error)
        # A smaller unknown noise makes the same misses weigh more.
        least = likelihood.misfit(floor.best.expand(len(u), -1), found.log_levels) - floor.excess
        least = least.maximum(likelihood.scatter(found.log_levels))
        misfit = found.misfit.minimum(least) + (found.misfit - least).clamp_min(0) / growth
        return misfit + self._rank * growth.log(), found.log_volume

    def _moved(self, u: Tensor, floor: Floor) -> tuple[Tensor, Tensor]:
        """Move the prediction towards the best one, as far as its error allows.

        Under tails or a model's error, a far miss has a small misfit, which must not be shrunk.
        """
        likelihood = self.likelihood

        def hedged(x: Tensor, log_levels: Tensor) -> Tensor:
            values, errors = self.predict(x)
            deviations = (self._doubt * errors).clamp_min(1e-300)
            scores = ((floor.best - values) / deviations).clamp(-_HOPE, _HOPE)
            terms = likelihood.terms(values + scores * deviations, log_levels)
            growth = self._growth(likelihood.size(errors, log_levels))
            cost = self._rank * (growth.log() + scores.square().mean(1))
            return torch.stack([terms.misfit + cost, terms.log_volume], 1)

        misfit, log_volume = in_chunks(hedged, self._width, self.place(u), self.log_levels(u)).T
        return misfit, log_volume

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
        # A few tests multiply the work, and a copy of all their outputs would cost as much.
        work = self.work // min(self.likelihood.test_count, _FEW_TESTS)
        if not is_worth_emulating(work, len(self.likelihood.entries)):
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
        count = self.likelihood.freedom
        return max(float((found.chi_squared - scatter).min()) - count - 3 * math.sqrt(2 * count), 0)

    def hedged(self, found: Misfit, generator: torch.Generator) -> Particles | Strata:
        """Sample where the posterior may lie, given the prediction's error.

        If the model misses the measurements, a place that explains them may not be known yet.
        """
        likelihood = self.likelihood
        excess = self.excess(found)
        values = self.predict(found.points)[0]
        typical = found.log_levels.median(0, keepdim=True).values
        best = values[likelihood.misfit(values, typical.expand(len(values), -1)).argmin(0, True)]

        return self.sample_apart(self.rough_count, ROUGH, generator, Floor(best, excess))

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
        sizes = self.effect * found.error.clamp_min(self.least_error)
        if errors is not None:
            sizes = self.likelihood.size(torch.atleast_2d(errors), found.log_levels)
        return math.sqrt((1 + self.excess(found)) * float(sizes.square().mean()))
