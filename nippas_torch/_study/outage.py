"""Tells an outage, such as a licence server's, from a region where the solver fails."""

import statistics
import time
from collections.abc import Callable, Sequence

from torch import Tensor

from nippas_torch._base.errors import SolveError
from nippas_torch._solver.records import Record
from nippas_torch._storage.ledger import Ledger

_FIRST_STREAK = 3
# The waits between trials grow by this factor, and add up to the patience.
_TRIALS = 24
_GROWTH = 1.3


class OutageWatch:
    """After several failures in a row, it repeats a solve that succeeded."""

    def __init__(
        self,
        ledger: Ledger,
        solve: Callable[[Tensor], Record],
        replace: Callable[[int], bool],
        patience: float | None,
    ) -> None:
        """`replace` solves the failure with this number again, and tells whether that worked."""
        self._ledger = ledger
        self._solve = solve
        self._replace = replace
        self._patience = patience
        self._length = _FIRST_STREAK
        # Failures at the end of an earlier run may be an outage during which it was killed.
        good = [n for n, r in zip(ledger.numbers, ledger.records, strict=True) if r.cause is None]
        self._examined = max(good, default=0)

    def _failures(self, after: int) -> dict[int, Record]:
        return {n: record for n, record in self._ledger.own_failures().items() if n > after}

    def examine(self) -> None:
        """Set aside the failures of an outage, once it is over."""
        ledger = self._ledger
        failures = self._failures(self._examined)
        first = next(
            (n for n in failures if all(n + i in failures for i in range(self._length))), None
        )
        good = [record for record in ledger.records if record.cause is None]
        own = [record for record in good if record.seconds is not None]
        if first is None or not own:
            return
        trial = self._solve(own[0].point)
        # If the trial succeeds, the outage may have ended just now.
        if trial.cause is None and not self._replace(first):
            self._examined, self._length = max(failures), 2 * self._length
            return
        try:
            solved_at_last(trial, self._solve, own, self._patience)
        finally:
            ledger.set_aside(list(self._failures(first - 1)))


def solved_at_last(
    trial: Record,
    solve: Callable[[Tensor], Record],
    earlier: Sequence[Record],
    patience: float | None,
) -> Record:
    """Return a success at the point of a `trial`, where one of the `earlier` solves succeeded."""
    if patience is None:
        seconds = statistics.median(record.seconds or 0 for record in earlier)
        patience = min(max(10.0, 20 * seconds), 3600.0)
    start = time.monotonic()
    pause = patience * (_GROWTH - 1) / (_GROWTH**_TRIALS - 1)
    while trial.cause is not None and time.monotonic() - start < patience:
        time.sleep(pause)
        trial = solve(trial.point)
        pause = pause * _GROWTH
    if trial.cause is None:
        return trial
    raise SolveError(
        f"the solver has an outage: for {time.monotonic() - start:.0f} s it has failed at a "
        "point where it succeeded before. Those failures are not counted, and the same call "
        f"goes on once it is mended. Its error: {trial.cause}\n{trial.details}".rstrip()
    )
