"""Finds the best design of a `DesignProblem`: a screening, and then SLSQP from several starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from nippas_torch._base.progress import count_step
from nippas_torch._base.tensors import identity, seeded_generator
from nippas_torch._design.problem import Anchor, DesignProblem
from nippas_torch._polynomials.expansion import affordable

_STEP = 1e-6
# Within this distance of its anchor, a statistic is right to its square.
_SETTLED = 0.01
# The optimiser meets its constraints only to its precision, so it aims this many times that inside.
_INSIDE = 10
# So many starts are at least this far apart, in a range of two.
_STARTS = 3
_APART = 0.3
_ITERATIONS = 30
_ROUGH_ROUNDS = 3
_FINAL_ROUNDS = 6
# Fresh samples that raise a limit's statistic by this share of its scale show another way to fail.
_SURPRISE = 0.05
# The search for points keeps three times as far from a failure as from a success.
_FROM_FAILURES = 3.01


@dataclass(frozen=True)
class Found:
    """A design (n,), with each term's statistic less its bound, and its deviation (T, 2)."""

    design: Tensor
    terms: Tensor
    caution: float
    #: By how much the worst limit is missed, relative to its scale.
    violation: float
    anchor: Anchor

    @property
    def value(self) -> float:
        return float(self.terms[0, 0] + self.caution * self.terms[0, 1])

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.value


class Search:
    """Searches from the `candidates` (D, n), which are all allowed."""

    def __init__(self, problem: DesignProblem, candidates: Tensor, seed: object) -> None:
        self.problem = problem
        self.candidates = candidates
        self.seed = seed
        # Sampled statistics are not worth the digits that single values are.
        self._precision = 1e-11 if problem.split.is_plain else 1e-7
        self.screened = problem.screened(candidates)
        values = self.screened[..., 0]
        low, high = values.quantile(values.new_tensor([0.25, 0.75]), 0)
        scales = torch.where(high > low, high - low, values.abs().amax(0))
        #: How much each term (T,) varies with the design.
        self.scales = torch.where(scales > 0, scales, 1.0)
        #: The nominal best design for each choice of the discrete inputs that was tried.
        self._nominals: dict[tuple[int, ...], Found] = {}

    def anchor(self, design: Tensor, caution: float, *, is_final: bool = False) -> Anchor:
        # The same draws at every design keep chance out of their comparison.
        generator = seeded_generator(design.device, "anchor", self.seed)
        work = self.problem.work
        if is_final:
            # A front has dozens of designs to settle.
            most = (2**14, 256) if self.problem.objective_count == 1 else (2**13, 32)
            counts = affordable(work, 0.15, 2**10, most[0]), affordable(work, 0.002, 32, most[1])
        else:
            counts = affordable(work, 0.03, 2**8, 2**10), 16
        return self.problem.anchored(design, caution, counts, generator)

    def _starts(self, caution: float) -> list[Tensor]:
        rough = self.problem.moved(self.screened, caution) / self.scales
        misses = rough[:, 1:].clamp_min(0).sum(1) + self.failing(
            self.candidates, caution
        ).clamp_min(0)
        order = rough[:, 0].argsort(stable=True)
        left = self.candidates[order[misses[order].argsort(stable=True)]]
        starts: list[Tensor] = []
        while len(left) and len(starts) < _STARTS:
            starts.append(left[0])
            left = left[(left - left[0]).norm(dim=1) > _APART]
        return starts

    def failing(self, designs: Tensor, caution: float) -> Tensor:
        """Return a number (B,) that is positive where the solver is taken to fail."""
        problem = self.problem
        if problem.distances is None or not problem.split.is_plain:
            return -torch.ones_like(designs[:, 0])
        to_success, to_failure = problem.distances(designs)
        return to_success * (1 / _FROM_FAILURES if caution < 0 else _FROM_FAILURES) - to_failure

    def nominal(self) -> Found:
        """Return the best design, if the prediction were exact."""
        return self._over_choices(self._starts(0.0), self._nominal_from)

    def _nominal_from(self, starts: list[Tensor]) -> Found:
        if (choice := self.problem.split.choice_of(starts[0])) not in self._nominals:
            anchor = self.anchor(starts[0], 0.0)
            self._nominals[choice] = self.settled(self._best_from(starts, anchor, 0.0))
        return self._nominals[choice]

    def _over_choices(self, starts: list[Tensor], search: Callable[[list[Tensor]], Found]) -> Found:
        """Search with the discrete inputs held as in the starts, and then as next to the best."""
        split = self.problem.split
        found = dict[tuple[int, ...], Found]()
        while starts:
            for choice in dict.fromkeys(map(split.choice_of, starts)):
                found[choice] = search([one for one in starts if split.choice_of(one) == choice])
            best = min(found.values(), key=lambda one: one.rank)
            starts = [
                one for one in split.neighbours(best.design) if split.choice_of(one) not in found
            ]
        return best

    def with_caution(self, nominal: Found, caution: float) -> Found:
        """Return the best design when all terms are moved, from the nominal one's samples."""
        starts = [nominal.design, *self._starts(caution)[: None if caution < 0 else 1]]
        own = self.problem.split.choice_of(nominal.design)
        self._nominals[own] = nominal
        starts += [one.design for choice, one in self._nominals.items() if choice != own]
        return self._over_choices(
            starts, lambda some: self._best_from(some, self._nominal_from(some).anchor, caution)
        )

    def settled(self, found: Found, *, is_final: bool = False) -> Found:
        """Sample the terms anew at the design and go on from there; finally, until it stays."""
        if self.problem.split.is_plain:
            return found
        problem = self.problem
        caution = found.caution
        radius = 2.0
        previous = None
        for _ in range(_FINAL_ROUNDS if is_final else _ROUGH_ROUNDS):
            start = found.design
            before = found.anchor
            anchor = self.anchor(start, caution, is_final=is_final)
            rises = (problem.near(anchor, start[None])[0, :, 0] - found.terms[:, 0]) / self.scales
            # The step has avoided one way to fail, and met another. Both must hold from now on.
            is_surprised = bool((rises[1:] > _SURPRISE).any())
            earlier = before.earlier
            if is_surprised or earlier:
                # The first two show both ways, and the last one is the nearest.
                earlier = (*earlier[:2], replace(before, earlier=()))
            found = self.polished(start, replace(anchor, earlier=earlier), caution, radius)
            step = found.design - start
            if (length := float(step.abs().max())) < _SETTLED or not (is_final or is_surprised):
                break
            # Where two ways to fail compete, full steps would swing between them.
            if previous is not None and step @ previous < 0:
                radius = min(radius, length) / 2
            previous = step
        return found

    def _best_from(self, starts: list[Tensor], anchor: Anchor, caution: float) -> Found:
        return min((self.polished(one, anchor, caution) for one in starts), key=lambda f: f.rank)

    def polished(self, start: Tensor, anchor: Anchor, caution: float, radius: float = 2) -> Found:
        problem = self.problem
        split = self.problem.split
        centre = self._centre(start) if split.is_cut else start

        def assess(designs: Tensor) -> tuple[Tensor, Tensor]:
            """Return the terms (B, T, 2), and the scaled objective with the constraints."""
            terms, *others = (
                problem.near(one, designs, is_hopeful=caution < 0)
                for one in (anchor, *anchor.earlier)
            )
            own, *cuts = (problem.moved(one, caution) / self.scales for one in (terms, *others))
            failing = self.failing(designs, caution)[:, None]
            return terms, torch.cat([own, *(cut[:, 1:] for cut in cuts), failing], 1)

        def rows(designs: Tensor) -> Tensor:
            edge = [split.gauge(designs, centre)[:, None] - 1] if split.is_cut else []
            return torch.cat([assess(designs)[1], *edge], 1)

        def assessed(design: Tensor) -> Found:
            if split.is_cut and not split.allows(design[None]):
                share = (1 - 1e-10) / split.gauge(design[None], centre).clamp_min(1)
                design = centre + share * (design - centre)
            (terms,), (scaled,) = assess(design[None])
            return Found(design, terms, caution, max(float(scaled[1:].max()), 0.0), anchor)

        if not (free := split.continuous):
            return assessed(start)

        def whole(parts: Tensor) -> Tensor:
            designs = start.repeat(*parts.shape[:-1], 1)
            designs[..., free] = parts
            return designs

        local = _Local(lambda parts: rows(whole(parts)), start[free], radius, self._precision)
        found = [assessed(whole(local.minimum(start[free])))]
        if found[0].violation:
            found.append(assessed(whole(local.least_violation(start[free]))))
            if not found[1].violation:
                found.append(assessed(whole(local.minimum(found[1].design[free]))))
        count_step()
        best = min(found, key=lambda one: one.rank)
        first = assessed(start)
        # The optimiser may go astray where the prediction is rough.
        return first if first.rank < best.rank else best

    def _centre(self, start: Tensor) -> Tensor:
        """Return an allowed design well inside the part of the region that `start` lies in."""
        split = self.problem.split
        candidates = self.candidates
        candidates = candidates[split.shares_choice(candidates, start)]
        if len(candidates) == 0:
            return start
        nearest = candidates[(candidates - start).norm(dim=1).argsort()]
        for count in (len(nearest), len(nearest) // 4, len(nearest) // 16):
            centre = split.snapped(nearest[: max(count, 1)].mean(0, keepdim=True))[0]
            if split.allows(centre[None]) and split.gauge(start[None], centre) <= 1 + 1e-6:
                return centre
        return nearest[0]


class _Local:
    """`rows` maps designs (B, n) to an objective, and to constraints that must not be positive."""

    def __init__(
        self, rows: Callable[[Tensor], Tensor], start: Tensor, radius: float, precision: float
    ) -> None:
        self._rows = rows
        self._like = start
        self._bounds = [(max(v - radius, -1), min(v + radius, 1)) for v in start.tolist()]
        self._options = {"maxiter": _ITERATIONS, "ftol": precision}
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def _at(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and their derivatives, from one batch."""
        if self._last is None or self._last[0] != design.tobytes():
            centre = self._like.new_tensor(design)
            size = len(design)
            if self._options["ftol"] < _STEP / 100:
                up, down = (
                    (centre + s * identity(size, centre)).clamp(-1, 1) for s in (_STEP, -_STEP)
                )
            else:
                # One-sided differences are half the work, and have enough digits for this.
                up = centre - (_STEP * centre.sign().where(centre != 0, 1.0)).diag()
                down = centre[None]
            found = self._rows(torch.cat([centre[None], up, down])).clamp(-1e12, 1e12)
            slopes = (found[1 : 1 + size] - found[1 + size :]).T / (up - down).diag()
            both = torch.cat([found[0][:, None], slopes], 1).nan_to_num().cpu().numpy()
            self._last = (design.tobytes(), both[:, 0].copy(), both[:, 1:].copy())
        return self._last[1:]

    def _solved(self, objective: Callable, start: np.ndarray, **arguments: object) -> Tensor:
        found = optimize.minimize(
            objective, start, jac=True, method="SLSQP", options=self._options, **arguments
        )
        return self._like.new_tensor(found.x[: len(self._like)]).nan_to_num().clamp(-1, 1)

    def minimum(self, start: Tensor) -> Tensor:
        limits = {
            "type": "ineq",
            "fun": lambda v: -self._at(v)[0][1:] - _INSIDE * self._options["ftol"],
            "jac": lambda v: -self._at(v)[1][1:],
        }
        return self._solved(
            lambda v: (self._at(v)[0][0], self._at(v)[1][0].copy()),
            start.cpu().numpy(),
            bounds=self._bounds,
            constraints=limits,
        )

    def least_violation(self, start: Tensor) -> Tensor:
        """Minimise t, subject to every constraint being at most t."""
        design = start.cpu().numpy()
        worst = self._at(design)[0][1:]
        limits = {
            "type": "ineq",
            "fun": lambda v: v[-1] - self._at(v[:-1])[0][1:],
            "jac": lambda v: np.column_stack([-self._at(v[:-1])[1][1:], np.ones(len(worst))]),
        }
        return self._solved(
            lambda v: (v[-1], np.eye(len(v))[-1]),
            np.append(design, max(worst.max(), 0)),
            bounds=[*self._bounds, (-1e-3, None)],
            constraints=limits,
        )
