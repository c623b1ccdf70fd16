"""Decides which solves are made again: failures that may be accidents, and coarse solves."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from nippas_torch._sampling.budget import ErrorSource
from nippas_torch._sampling.goals.base import Goal
from nippas_torch._sampling.goals.state import State, Stopping
from nippas_torch._sampling.goals.steps import wanted_error
from nippas_torch._solver.capabilities import WantedError, capabilities_of
from nippas_torch._solver.records import Record
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.outage import OutageWatch

# Until a repeat succeeds, only the 4th, 8th, 16th, ... failure is repeated. So a true failing
# region costs just a few more solves.
_FIRST_REPEATED = 4
# A stored failure closes its surroundings to the search. So a point is tried until the chance that
# all tries failed by accident is below this. A lower risk costs more solves in a failing region.
_RISK = 1e-3
_MOST_ATTEMPTS = 8
_RECENT_SOLVES = 100
# With fewer solves than these, the output's size is too uncertain to judge a coarse solve by.
_FEWEST_SOLVES = 8


class RetryPolicy:
    """A solve that is to be made again is set aside, and its point joins the ledger's queue.

    `solve` makes one solve at once, and `patience` is how long an outage may last, in seconds.
    """

    def __init__(
        self,
        ledger: Ledger,
        goal: Goal,
        stopping: Stopping,
        solve: Callable[[Tensor], Record],
        patience: float | None,
    ) -> None:
        self._ledger = ledger
        self._goal = goal
        self._solve = solve
        self._solve_tol = goal._solve_tol(stopping)
        self._doubted: set[tuple[float, ...]] = set()
        self._outages = OutageWatch(ledger, solve, self._replace, patience)

    def before_the_run(self) -> None:
        ledger = self._ledger
        tol = self._solve_tol or math.inf
        # Failures without any success show a fault in the set-up, not a region.
        if all(record.cause is not None for record in ledger.records):
            ledger.set_aside(list(ledger.own_failures()))
        ledger.retry([number for number, _, asked in self._cut_short() if asked.tol > 2 * tol])

    def attempts_allowed(self) -> int:
        """Return how often the point that has just failed is tried in all."""
        with self._ledger.mutex:
            count = 1 + len(self._ledger.own_failures())
            has_solved = any(record.cause is None for record in self._ledger.records)
            is_sampled = has_solved and count >= _FIRST_REPEATED and count.bit_count() == 1
            return max(self._convincing(), 1 + is_sampled)

    def review_failures(self) -> None:
        """Wait out an outage, and queue earlier failures that had too few tries, each only once."""
        self._outages.examine()
        with self._ledger.mutex:
            convincing = self._convincing()
            numbers = []
            for number, record in zip(self._ledger.numbers, self._ledger.records, strict=True):
                if record.cause is None or record.is_told or 2 * record.attempts > convincing:
                    continue
                if (point := tuple(record.point.tolist())) not in self._doubted:
                    self._doubted.add(point)
                    numbers.append(number)
            self._ledger.retry(numbers)

    def review_accuracy(self, state: State) -> bool:
        """Queue the solves that are too coarse for the output's size. Tell whether any were."""
        solves = self._cut_short()
        wanted, budget = (wanted_error(self._goal, state), state.budget) if solves else (None, None)
        if wanted is None or wanted.size is None or budget is None:
            return False
        if budget.of(ErrorSource.SOLVER) <= self._goal._bound(state) / 2:
            return False
        numbers = []
        for number, record, asked in solves:
            assert record.output is not None
            miss = (record.error or 0.0) * float(record.output.norm())
            # A solve is repeated only when the study has doubled since, as it may get no better.
            is_early = len(state.training) >= max(_FEWEST_SOLVES, 2 * asked.solves)
            if is_early and miss > 2 * wanted.tol * wanted.size:
                numbers.append(number)
        self._ledger.retry(numbers)
        return bool(numbers)

    def before_an_early_stop(self) -> bool:
        """Try a failure again, unless one has come twice, and tell whether it was an accident.

        A run that ends early would leave the failure's surroundings out for good.
        """
        failures = self._ledger.own_failures()
        if not failures or any(record.attempts > 1 for record in failures.values()):
            return False
        return self._replace(min(failures), attempts=2)

    def _replace(self, number: int, attempts: int = 1) -> bool:
        """Solve a failed point now. If that succeeds, it takes the failure's place."""
        again = self._solve(self._ledger.own_failures()[number].point)
        if again.cause is None:
            self._ledger.add(replace(again, attempts=attempts))
            self._ledger.set_aside([number])
        return again.cause is None

    def _convincing(self) -> int:
        """Return how many failures at one point are too many for chance."""
        solved = [record for record in self._ledger.records if record.cause is None]
        attempts = [record.attempts for record in solved[-_RECENT_SOLVES:]]
        if sum(attempts) == len(attempts):
            return 1
        chance = 1 - len(attempts) / sum(attempts)
        return min(_MOST_ATTEMPTS, math.ceil(math.log(_RISK) / math.log(chance)))

    def _cut_short(self) -> list[tuple[int, Record, WantedError]]:
        """Return the solves that stopped at the error that a study asked for."""
        stopped_at = capabilities_of(self._ledger.model).stopped_at
        if stopped_at is None:
            return []
        return [
            (number, record, asked)
            for number, record in zip(self._ledger.numbers, self._ledger.records, strict=True)
            if record.output is not None and (asked := stopped_at(record.info))
        ]
