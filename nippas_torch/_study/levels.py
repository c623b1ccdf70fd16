"""The levels of a study: what their solves cost, and the batches of the coarse ones."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.errors import SolveError
from nippas_torch._sampling.levels import MOST_SOLVES, check_outputs, next_batch
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.replay import Replay


def costs_of(ledgers: Sequence[Ledger]) -> list[float | None]:
    """Return each level's cost in solves of the finest: as given, or else by its median time."""
    costs = list(ledgers[-1].header.costs or [None] * len(ledgers))[-len(ledgers) :]
    for level, ledger in enumerate(ledgers if None in costs else ()):
        times = [one.seconds for one in ledger.records if one.seconds and one.cause is None]
        costs[level] = statistics.median(times) if times else None
    unit = costs[-1]
    return [cost / unit if cost and unit else None for cost in costs[:-1]] + [1.0]


def coarse_cost(ledgers: Sequence[Ledger]) -> float:
    pairs = zip(ledgers[:-1], costs_of(ledgers), strict=False)
    return sum(len(ledger.records) * (cost or 0.0) for ledger, cost in pairs)


def level_notes(ledgers: Sequence[Ledger], is_used: bool) -> list[str]:
    notes = []
    for number, ledger in enumerate(ledgers[:-1], 1):
        if causes := [one.cause for one in ledger.records if one.cause is not None]:
            first = causes[0].partition("\n")[0][:200]
            notes.append(
                f"{len(causes)} solve(s) of level {number} failed, the first with: {first}"
            )
        if len(ledger.records) >= MOST_SOLVES:
            notes.append(f"level {number} has the most solves that a coarse level gets")
    if (costs_of(ledgers)[-2] or 0) > 1:
        notes.append(
            "a coarse level takes longer than the finest; list the levels from coarse to fine"
        )
    costs = costs_of(ledgers)
    if None in (ledgers[-1].header.costs or [None]) and None not in costs:
        listed = ", ".join(f"{cost:.2g}" for cost in costs)
        notes.append(
            f"the levels' times decided their solves; pass costs=[{listed}] for runs that repeat"
        )
    if not is_used:
        notes.append(
            "the coarser level does not improve the fit, and the surrogate does without it"
        )
    return notes


class Batches:
    """Spends a share of the `budget` on the coarse levels. All lists go from coarse to fine.

    `solvers` solve a list of points of each coarse level.
    """

    def __init__(
        self,
        ledgers: list[Ledger],
        replays: list[Replay],
        solvers: Sequence[Callable[[Tensor], None]],
        budget: int,
    ) -> None:
        self._ledgers = ledgers
        self._replays = replays
        self._solvers = solvers
        self._budget = budget
        #: The levels that have no open point left.
        self._full: set[int] = set()

    def charge(self) -> None:
        """Leave the finest level what the coarse ones have not spent."""
        finest = self._replays[-1]
        left = max(self._budget - math.ceil(coarse_cost(self._ledgers) - 1e-9), 1)
        if finest.stopping.max_solves != left:
            finest.stopping = replace(finest.stopping, max_solves=left)

    def due(self, running: int) -> tuple[int, int] | None:
        """Return the level and the size of the next batch, if that is worth more than a solve."""
        for replay in self._replays:
            if replay.base and len(replay.sampler.training):
                check_outputs(replay.base, replay.sampler)
        for level, ledger in enumerate(self._ledgers[:-1]):
            if ledger.waiting.retries and level not in self._full:
                return level, 0
        samplers = [one.sampler for one in self._replays]
        ledgers = self._ledgers
        with torch.no_grad():
            found = next_batch(
                samplers, costs_of(ledgers), coarse_cost(ledgers), self._budget - running
            )
        return None if found is None or found[0] in self._full else found

    def solve(self, level: int, count: int) -> None:
        ledger = self._ledgers[level]
        sampler = self._replays[level].sampler
        with torch.no_grad():
            points = (
                sampler.propose_batch(count)
                if count
                else ledger.waiting.pending.new_tensor(ledger.waiting.retries)
            )
        if len(points) == 0:
            self._full.add(level)
        try:
            self._solvers[level](points)
        except SolveError as error:
            raise SolveError(f"level {level + 1}: {error}") from None
