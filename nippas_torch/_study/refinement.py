"""Finds the solves that were cut short, and now stand in the way of a study's tolerance."""

import math

from nippas_torch._sampling.sampler import Sampler
from nippas_torch._sampling.stopping import Goal
from nippas_torch._solver.records import Record
from nippas_torch._storage.ledger import Ledger

# With fewer solves than these, the output's size is too uncertain to judge them by.
_FEWEST_SOLVES = 8


def _cut_short(ledger: Ledger) -> dict[int, Record]:
    """Return, by number, the solves that stopped at the error that a study asked for."""
    if not getattr(ledger.model, "_takes_accuracy", False):
        return {}
    pairs = zip(ledger.numbers, ledger.records, strict=True)
    return {n: r for n, r in pairs if r.output is not None and r.info.get("tol")}


def from_a_looser_run(ledger: Ledger, goal: Goal) -> list[int]:
    """Return the numbers of the solves that were made for a far looser tolerance."""
    tol = goal.solve_tol or math.inf
    return [number for number, record in _cut_short(ledger).items() if record.info["tol"] > 2 * tol]


def too_coarse(ledger: Ledger, sampler: Sampler, goal: Goal) -> list[int]:
    """Return the numbers of the solves that were made before the output's size was known."""
    solves = _cut_short(ledger)
    wanted = goal.of_a_solve(sampler) if solves else None
    if wanted is None or wanted.size is None or sampler.solver_error() <= goal.bound(sampler) / 2:
        return []
    count, numbers = len(sampler.evidence), []
    for number, record in solves.items():
        assert record.output is not None
        miss = (record.error or 0.0) * float(record.output.norm())
        # A solve is repeated only when the study has doubled since, as it may get no better.
        is_early = count >= max(_FEWEST_SOLVES, 2 * record.info.get("after_solves", count))
        if is_early and miss > 2 * wanted.tol * wanted.size:
            numbers.append(number)
    return numbers
