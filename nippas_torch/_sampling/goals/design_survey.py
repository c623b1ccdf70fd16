"""The best designs after the solves so far, and where the next solve should go."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import normal, seeded_generator, uniform
from nippas_torch._design.assessment import Bracket, Solved, optimum_of
from nippas_torch._design.front import Front
from nippas_torch._design.front_search import FrontSearch
from nippas_torch._design.optimum import Optimum
from nippas_torch._design.problem import DesignProblem
from nippas_torch._design.search import Found, Search
from nippas_torch._design.split import Split
from nippas_torch._design.terms import (
    Reader,
    Term,
)
from nippas_torch._fits.base import Criterion
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._processes.emulator import Emulator, Predict, is_worth_emulating
from nippas_torch._sampling.goals.base import Stop
from nippas_torch._sampling.goals.ranking import ranked_choice
from nippas_torch._sampling.goals.state import State
from nippas_torch._statistics.exceedance import MARGIN
from nippas_torch._surrogate.result import StopReason
from nippas_torch._tables.labels import matches

# Solves scatter this far around the design, in a range of two, so that they teach its slopes too.
_SCATTER = 0.04
# A stop needs so many solves within this distance of the design, and so many after the first ones.
_FEWEST_NEAR = 4
_NEAR = 0.25
_FEWEST_LATER = 8
# A term takes its turn if its error is at least this share of the largest.
_WORTH_A_TURN = 0.1
# A design this close to a solved one would teach nothing.
_SAME_DESIGN = 1e-7
_NOTEWORTHY_FAILURES = 0.01


class DesignSurvey:
    """The best designs after the solves so far. Each part is made when it is first needed."""

    def __init__(self, chosen: list[str], terms: list[Term], count: int, state: State) -> None:
        """The first `count` terms are objectives."""
        self._count = count
        self._terms = terms
        self._state = state
        self.split = Split(state.pool.domain, chosen)

    @cached_property
    def _readers(self) -> list[Reader]:
        state = self._state
        layout = state.layout
        pairs = zip(layout.names, layout.spans, strict=True)
        several = [name for name, span in pairs if span.stop - span.start > 1]
        for subject in (term.subject for term in self._terms):
            if isinstance(subject, str) and matches(subject, several):
                kind = layout.owners[layout.names.index(several[matches(subject, several)[0]])].kind
                raise InputError(
                    f"{subject!r} is a {kind}, and a design needs a number; let the model return "
                    f"that beside the {kind}, such as its peak"
                )
        return [Reader(term, state.pool.domain.names, layout) for term in self._terms]

    def check_terms(self) -> None:
        training = self._state.training
        # Two rows show a function that indexes the wrong axis.
        z = training.records[-1].point.expand(2, -1)
        u = training.outputs()[-1].expand(2, -1)
        for reader in self._readers:
            reader.values(z, u)

    def _distances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        pool = self._state.pool
        return pool.distance(x, pool.solved), pool.distance(x, pool.failed)

    def _searched(self, search: Search, solved: Solved, *, is_final: bool) -> Any:
        return Bracket(search, solved, self._state.stopping.relative_to)

    def _leader(self, searched: Any, turn: int) -> Found:
        """Return the design that a solve aims at. Every third is one that may be better."""
        best: Found = searched.hopeful if turn % 3 == 0 else searched.nominal
        return best

    def answer(self) -> Optimum | Front:
        bracket = self._found(is_final=True)
        bracket.settle()
        optimum = optimum_of(bracket, self._state.error_estimate)
        return replace(optimum, notes=optimum.notes + self._failure_notes(bracket.recommended))

    def _found(self, *, is_final: bool = False) -> Any:
        state = self._state
        pool = self._state.pool
        predict = state.predictor(position=self.split.designs_of)
        if not is_worth_emulating(predict.work, state.training.layout.length):
            search = self._search(predict, predict.work, predict.solver_errors)
            return self._searched(*search, is_final=is_final)
        known = pool.solved, state.training.outputs()
        emulator = Emulator(predict, predict.work, pool.metric.units, known)
        generator = seeded_generator(pool.x.device, "emulator", state.seed, len(state.roles))

        def emulated(*, is_final: bool = False) -> Any:
            search = self._search(emulator, emulator.work, predict.solver_errors)
            return self._searched(*search, is_final=is_final)

        def aim(count: int) -> tuple[Tensor, None]:
            bracket = emulated()
            # With a single point for all terms, only the designs can differ.
            copies = count if self.split.is_plain else 4
            bests = [self._leader(bracket, turn) for turn in (1, 2, 4, 3)]
            x = torch.cat(
                [self._around(one, one.anchor.points, copies, generator) for one in bests]
            )
            x = x.unique(dim=0)
            return x[uniform(generator, len(x)).argsort()[:count]], None

        emulator.train(pool.probes(), aim, is_final=is_final)
        return emulated(is_final=is_final)

    def _around(
        self, best: Found, points: list[Tensor], count: int, generator: torch.Generator
    ) -> Tensor:
        """Return the domain's points for a design, and for `count` others next to it."""
        near = best.design + _SCATTER * normal(generator, count, len(best.design))
        return self.split.joined(
            torch.cat([self.split.snapped(near), best.design[None]]), torch.cat(points)
        )

    def _search(self, predict: Predict, work: int, solver_errors: Tensor) -> tuple[Search, Solved]:
        state = self._state
        split = self.split
        pool = self._state.pool

        def predicted(x: Tensor) -> tuple[Tensor, Tensor]:
            values, deviations = predict(x)
            return values, deviations.hypot(solver_errors)

        z = torch.stack([one.point for one in state.training.records])
        u = state.training.outputs()
        errors = solver_errors.expand_as(u)
        terms = torch.stack([reader(z, u, errors) for reader in self._readers], 1)
        problem = DesignProblem(
            split,
            self._terms,
            self._readers,
            predicted,
            work,
            (terms[..., 0] > 0).all(0),
            self._distances if len(pool.failed) else None,
            pool.failing_region(),
            self._count,
        )
        work *= 1 if split.is_plain else 32
        candidates = split.designs_of(pool.probes()[: affordable(work, 0.05, 16, 2048)])
        solved = split.designs_of(pool.solved)
        known = solved.clamp(-1, 1)[-len(candidates) // 2 :]
        candidates = torch.cat([candidates, known[split.allows(known)]])
        search = Search(problem, candidates, (state.seed, len(state.roles)))
        return search, Solved(solved, terms)

    @cached_property
    def rough(self) -> Any:
        return self._found()

    def is_tested(self) -> bool:
        """Tell whether enough solves lie near the design to have set the deviations there."""
        state = self._state
        if len(state.training) < state.first_solves + _FEWEST_LATER:
            return False
        solved = self.split.designs_of(state.pool.solved)
        best = self.rough.recommended.design
        is_near = ((solved - best).norm(dim=1) < _NEAR) & self.split.shares_choice(solved, best)
        return int(is_near.sum()) >= (1 if self.split.is_plain else _FEWEST_NEAR)

    def criterion(self, pending: Tensor) -> Criterion:
        state = self._state
        bracket = self.rough
        turn = len(state.roles) + len(pending)
        waiting = state.pool.domain.chart(pending)
        generator = seeded_generator(waiting.device, "design", state.seed, turn)
        if self.split.is_plain and self._count == 1:
            return self._next_design(turn, waiting, generator)
        search = bracket.search
        best = self._leader(bracket, turn)
        values, deviations = (best.terms / search.scales[:, None]).T
        # A limit that is met by far needs no solves.
        matters = values + 2 * MARGIN * deviations > -_SCATTER
        deviations = torch.cat([deviations[: self._count], (deviations * matters)[self._count :]])
        due = (deviations >= _WORTH_A_TURN * deviations.max()).nonzero().flatten().tolist() or [0]
        term = due[(turn - turn // 3 if turn % 3 else turn // 3) % len(due)]
        x = self._around(best, [best.anchor.points[term]], 8, generator)
        return ranked_choice(state.pool, x, search.problem.read(x)[:, term, 1], waiting)

    def _next_design(self, turn: int, waiting: Tensor, generator: torch.Generator) -> Criterion:
        """Take the best design and the most hopeful one in turn, or else the best open one near."""
        pool = self._state.pool
        bracket = self.rough
        search = self.rough.search
        # Only a cautious design is likely to meet a limit when it is solved, but it moves slowly.
        is_cautious = turn % 4 == 3 and len(self._terms) > 1 and not bracket.cautious.violation
        best = bracket.cautious if is_cautious else bracket.nominal
        both = [best, bracket.hopeful] if turn % 2 else [bracket.hopeful, best]
        x = torch.stack([one.design for one in both])
        scales = x.new_tensor([0.003, 0.01, 0.03, 0.1]).repeat(16)[:, None]
        near = (x[:, None] + scales * normal(generator, len(scales), x.shape[1])).flatten(0, 1)
        others = torch.cat([self.split.snapped(near), pool.probes()[:128]])
        hopes = search.problem.moved(search.problem.screened(others), -MARGIN) / search.scales
        order = (hopes[:, 0] + 1e3 * hopes[:, 1:].clamp_min(0).sum(1)).argsort(stable=True)
        x = torch.cat([x, others[order]])
        is_new = (pool.distance(x, pool.solved) > _SAME_DESIGN) & pool.is_open(waiting, x)
        # Once both are solved, only a surprise elsewhere can teach more.
        is_new &= bool(len(waiting)) or bool(is_new[:2].any())
        first = is_new.int().argmax(0, keepdim=True)
        return Criterion(x[first], lambda _: is_new[first] * 2.0 - 1, 0.0)

    def _failure_notes(self, best: Found) -> list[str]:
        pool = self._state.pool
        if len(pool.failed) == 0:
            return []
        x = self.split.joined(best.design[None], torch.cat(best.anchor.points))
        to_success, to_failure = self._distances(x)
        if self.split.is_plain:
            note = "the solver fails next to this design, and a better one may lie along that edge"
            return [note] if to_failure.min() < _NEAR else []
        share = float((to_failure < to_success).double().mean())
        note = (
            f"about {share:.0%} of the points that decide this design lie where the solver fails; "
            "the fit extrapolates there, so they count in the upper bound of each risk"
        )
        return [note] if share > _NOTEWORTHY_FAILURES else []


class FrontSurvey(DesignSurvey):
    """The same for several objectives. The solves go to all parts of the front in turn."""

    def _searched(self, search: Search, solved: Solved, *, is_final: bool) -> FrontSearch:
        return FrontSearch(search, self._count, is_final=is_final)

    def _leader(self, searched: FrontSearch, turn: int) -> Found:
        return searched.leader(turn, -MARGIN if turn % 3 == 0 else 0.0)

    def is_tested(self) -> bool:
        state = self._state
        return len(state.training) >= state.first_solves + _FEWEST_LATER * self._count

    def judged(self, tol: float) -> Stop | None:
        if self.rough.is_hopeless:
            return Stop("no design meets the limits")
        claim = "the front lacks less than tol of its hypervolume, as judged by the solves along it"
        return Stop._because(StopReason.TOLERANCE, claim) if self.rough.error <= tol else None

    def answer(self) -> Front:
        searched = self._found(is_final=True)
        front: Front = searched.front(self._state.error_estimate)
        leaders = (searched.leader(turn, 0.0) for turn in range(_FEWEST_LATER))
        notes = [note for one in leaders for note in self._failure_notes(one)]
        return replace(front, notes=front.notes + notes[:1])
