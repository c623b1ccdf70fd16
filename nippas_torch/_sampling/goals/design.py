"""Places solves where they decide which design is best, and whether it is safe."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.progress import progress_bar, showing
from nippas_torch._base.tensors import normal, seeded_generator, uniform
from nippas_torch._design.assessment import Bracket, Solved, optimum_of
from nippas_torch._design.optimum import Optimum
from nippas_torch._design.problem import DesignProblem
from nippas_torch._design.search import Found, Search
from nippas_torch._design.split import Split
from nippas_torch._design.terms import (
    Limit,
    Reader,
    Subject,
    Term,
    checked_probability,
    checked_subject,
)
from nippas_torch._fits.base import Criterion
from nippas_torch._polynomials.expansion import affordable
from nippas_torch._processes.emulator import Emulator, Predict, is_worth_emulating
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.ranking import ranked_choice
from nippas_torch._sampling.goals.state import State
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.records import Role
from nippas_torch._spaces.space import checked_names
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
_FLOOR = Stop._because(
    StopReason.SURROGATE_FLOOR,
    "the gap comes from the room that the limits keep for sampling, so more solves will not help",
)


class Design(Goal):
    """Aims the solves at the best values of the `chosen` inputs. The others stay uncertain.

    chosen: inputs that have a range, or are discrete. With all of them, it is plain optimisation.
    minimize, maximize: a name, or a function f(z, u) -> (B,) of the inputs and the outputs.
    statistic: "mean", or the level of a quantile, such as 0.95.
    limits: the `Limit`s that the design must meet.

    `tol` is how much better another design may be, relative to the objective's size.

    >>> goal = nt.Design(["a"], maximize="a", limits=[nt.Limit("u1", at_most=2.5, risk=0.1)])
    >>> round(study.run(30, tol=0.01, goal=goal, progress=False).optimum.point["a"], 1)
    0.7
    """

    _is_aimed = True

    def __init__(
        self,
        chosen: Sequence[str],
        minimize: Subject | None = None,
        maximize: Subject | None = None,
        statistic: str | float = "mean",
        limits: Sequence[Limit] = (),
    ) -> None:
        names = [chosen] if isinstance(chosen, str) else chosen
        if not hasattr(names, "__len__") or len(names) == 0:
            raise InputError(
                f"a design needs the names of the inputs to choose, got {chosen!r:.80}"
            )
        self._chosen = checked_names(list(names), len(names))
        if (minimize is None) == (maximize is None):
            raise InputError("a design needs either minimize or maximize")
        sign, what = (1, "minimize") if maximize is None else (-1, "maximize")
        subject = checked_subject(minimize if sign > 0 else maximize, what)
        tail = None
        if not (isinstance(statistic, str) and statistic == "mean"):
            level = checked_probability(statistic, 'statistic, unless it is "mean",')
            tail = 1 - level if sign > 0 else level
        limits = [limits] if isinstance(limits, Limit) else limits
        if not (isinstance(limits, Sequence) and all(isinstance(one, Limit) for one in limits)):
            raise InputError(f"limits must be a list of nt.Limit, got {limits!r:.80}")
        self._terms = [Term(subject, sign, tail), *map(Term.of, limits)]

    def _arguments(self) -> dict[str, Any] | None:
        if not all(isinstance(term.subject, str) for term in self._terms):
            return None
        return {"chosen": self._chosen, "terms": [asdict(term) for term in self._terms]}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Design":
        goal = cls.__new__(cls)
        goal._chosen = arguments["chosen"]
        goal._terms = [Term(**one) for one in arguments["terms"]]
        return goal

    def _survey(self, state: State) -> "_DesignSurvey":
        return state.once(self._key, lambda: _DesignSurvey(self._chosen, self._terms, state))

    def _check(self, state: State) -> None:
        survey = self._survey(state)
        if len(state.training):
            survey.check_terms()

    def error(self, view: View) -> float:
        """Return how much better than the recommended design another may be, relatively."""
        return self._survey(view._state).rough.error

    def next(self, view: View, pending: Tensor) -> Request | Stop:
        """Return a solve at or next to the best design, or at one that might be better."""
        survey = self._survey(view._state)
        return Request(_role=Role.AIMED, _search=lambda: survey.criterion(pending))

    def _judge(self, state: State) -> Stop | Request | None:
        survey = self._survey(state)
        tol = state.stopping.tol
        if tol is None or not survey.is_tested():
            return None
        if survey.rough.hopeful.violation and survey.rough.confirmed is None:
            return Stop("no design meets the limits")
        is_open = survey.split.is_plain and survey.rough.confirmed is None
        if is_open or self.error(View(state)) > tol:
            return _FLOOR if survey.rough.is_floor else None
        return Stop._because(
            StopReason.TOLERANCE,
            "no other design is better by more than tol, as judged by the solves near this one",
        )

    def _answer(self, state: State, progress: bool) -> Optimum:
        survey = self._survey(state)
        with showing(progress_bar("step", None, 0, progress, "finding the best design")):
            bracket = survey.bracket(is_final=True)
            bracket.settle()
            optimum = optimum_of(bracket, state.error_estimate)
        return replace(optimum, notes=optimum.notes + survey.failure_notes(bracket))


class _DesignSurvey:
    """The best designs after the solves so far. Each part is made when it is first needed."""

    def __init__(self, chosen: list[str], terms: list[Term], state: State) -> None:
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

    def bracket(self, *, is_final: bool = False) -> Bracket:
        state = self._state
        pool = self._state.pool
        predict = state.predictor(position=self.split.designs_of)
        if not is_worth_emulating(predict.work, state.training.layout.length):
            return self._bracket(predict, predict.work, predict.solver_errors)
        known = pool.solved, state.training.outputs()
        emulator = Emulator(predict, predict.work, pool.metric.units, known)
        generator = seeded_generator(pool.x.device, "emulator", state.seed, len(state.roles))

        def emulated() -> Bracket:
            return self._bracket(emulator, emulator.work, predict.solver_errors)

        def aim(count: int) -> tuple[Tensor, None]:
            bracket = emulated()
            # With a single point for all terms, only the designs can differ.
            copies = count if self.split.is_plain else 4
            bests = [bracket.nominal] * 3 + [bracket.hopeful]
            x = torch.cat(
                [self._around(one, one.anchor.points, copies, generator) for one in bests]
            )
            x = x.unique(dim=0)
            return x[uniform(generator, len(x)).argsort()[:count]], None

        emulator.train(pool.probes(), aim, is_final=is_final)
        return emulated()

    def _around(
        self, best: Found, points: list[Tensor], count: int, generator: torch.Generator
    ) -> Tensor:
        """Return the domain's points for a design, and for `count` others next to it."""
        near = best.design + _SCATTER * normal(generator, count, len(best.design))
        return self.split.joined(
            torch.cat([self.split.snapped(near), best.design[None]]), torch.cat(points)
        )

    def _bracket(self, predict: Predict, work: int, solver_errors: Tensor) -> Bracket:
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
        )
        work *= 1 if split.is_plain else 32
        candidates = split.designs_of(pool.probes()[: affordable(work, 0.05, 16, 2048)])
        solved = split.designs_of(pool.solved)
        known = solved.clamp(-1, 1)[-len(candidates) // 2 :]
        candidates = torch.cat([candidates, known[split.allows(known)]])
        search = Search(problem, candidates, (state.seed, len(state.roles)))
        return Bracket(search, Solved(solved, terms), state.stopping.relative_to)

    @cached_property
    def rough(self) -> Bracket:
        return self.bracket()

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
        if self.split.is_plain:
            return self._next_design(turn, waiting, generator)
        search = bracket.search
        best = bracket.hopeful if turn % 3 == 0 else bracket.nominal
        values, deviations = (best.terms / search.scales[:, None]).T
        # A limit that is met by far needs no solves.
        matters = values + 2 * MARGIN * deviations > -_SCATTER
        deviations = torch.cat([deviations[:1], (deviations * matters)[1:]])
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

    def failure_notes(self, bracket: Bracket) -> list[str]:
        pool = self._state.pool
        best = bracket.recommended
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
