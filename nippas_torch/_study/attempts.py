"""Tells failures by chance, such as a faulty node's, from a region where the solver fails."""

import math

from nippas_torch._solver.records import Record
from nippas_torch._storage.ledger import Ledger

# Until a repeat succeeds, only the 4th, 8th, 16th, ... failure is repeated. So a true failing
# region costs just a few more solves.
_FIRST_REPEATED = 4
# A stored failure closes its surroundings to the search. So a point is tried until the chance that
# all tries failed by accident is below this. A lower risk costs more solves in a failing region.
_RISK = 1e-3
_MOST_ATTEMPTS, _RECENT_SOLVES = 8, 100


class Attempts:
    """Decides how often a point is tried, from how many tries the recent solves needed."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._doubted: set[tuple[float, ...]] = set()

    def _convincing(self) -> int:
        """Return how many failures at one point are too many for chance."""
        solved = [record for record in self._ledger.records if record.cause is None]
        attempts = [record.attempts for record in solved[-_RECENT_SOLVES:]]
        if sum(attempts) == len(attempts):
            return 1
        chance = 1 - len(attempts) / sum(attempts)
        return min(_MOST_ATTEMPTS, math.ceil(math.log(_RISK) / math.log(chance)))

    def allowed(self) -> int:
        """Return how often the point that has just failed is tried in all."""
        with self._ledger.mutex:
            count = 1 + len(self._ledger.own_failures())
            has_solved = any(record.cause is None for record in self._ledger.records)
            is_sampled = has_solved and count >= _FIRST_REPEATED and count.bit_count() == 1
            return max(self._convincing(), 1 + is_sampled)

    def doubtful(self) -> list[int]:
        """Return the numbers of earlier failures that had too few tries; each point only once."""
        convincing, numbers = self._convincing(), []
        for number, record in zip(self._ledger.numbers, self._ledger.records, strict=True):
            if record.cause is None or record.is_told or 2 * record.attempts > convincing:
                continue
            if (point := tuple(record.point.tolist())) not in self._doubted:
                self._doubted.add(point)
                numbers.append(number)
        return numbers

    def unconfirmed(self) -> tuple[int, Record] | None:
        """Return the first failure with its number, unless one has been seen to come again."""
        failures = list(self._ledger.own_failures().items())
        if not failures or any(record.attempts > 1 for _, record in failures):
            return None
        return failures[0]
