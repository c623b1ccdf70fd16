"""When a run ends, and why."""

import math
import numbers
from dataclasses import dataclass

from nippas_torch._base.errors import EquationWarning, InputError, warn
from nippas_torch._sampling.noise import error_floor
from nippas_torch._sampling.sampler import ReplayEntry, Sampler
from nippas_torch._solver.solving import WantedError
from nippas_torch._surrogate.result import StopReason

#: A stop needs this many solves at random points that agree with it.
CHECKS = 4
# A residual stop is believed if held-out errors are within this factor of the relative residual.
_RESIDUAL_SLACK = 100.0


@dataclass(frozen=True)
class Goal:
    """What a run aims for."""

    max_solves: int
    tol: float | None = None
    residual_tol: float | None = None
    relative_to: str = "size"

    def __post_init__(self) -> None:
        if self.relative_to not in ("size", "spread"):
            raise InputError(f'relative_to must be "size" or "spread", got {self.relative_to!r}')
        for name in ("tol", "residual_tol"):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) < math.inf
            ):
                raise InputError(f"{name} must be a positive number, got {value!r}")

    @property
    def solve_tol(self) -> float | None:
        """The error that a single solve may have, which leaves most of `tol` to the fit."""
        return None if self.tol is None else min(self.tol / 3, 1e-2)

    def of_a_solve(self, sampler: Sampler) -> WantedError | None:
        """Return `solve_tol`, and the size of the output that it is relative to, once known."""
        if self.solve_tol is None:
            return None
        if len(sampler.evidence) < 2:
            return WantedError(self.solve_tol)
        outputs = sampler.evidence.sketches
        outputs = outputs - outputs.mean(0) if self.relative_to == "spread" else outputs
        size = float(sampler.evidence.sizes(outputs).mean(0).min())
        return WantedError(self.solve_tol, size or None, len(outputs))

    def bound(self, sampler: Sampler) -> float:
        """Return `tol` as an error relative to the outputs' size; infinite if there is none."""
        leader = sampler.leader()
        if self.tol is None or leader is None:
            return math.inf
        return self.tol / (leader.size_over_spread() if self.relative_to == "spread" else 1)

    def claim(self, sampler: Sampler) -> tuple[StopReason, float] | None:
        """Return a target that seems met, with the error that checks must stay under."""
        leader, estimate = sampler.leader(), sampler.error_estimate()
        if estimate <= (bound := self.bound(sampler)) < math.inf:
            return StopReason.TOLERANCE, bound
        if self.residual_tol is None or leader is None or math.isinf(estimate):
            return None
        residual = leader.fit.largest_residual()
        if residual is None:
            cause = sampler.evidence.describe_guidance()
            warn(EquationWarning(f"residual_tol has no effect: {cause}; use tol"))
            return None
        size = leader.fit.term_size()
        bound = max(_RESIDUAL_SLACK * self.residual_tol / max(size, 1e-300), 1e-11)
        return (
            (StopReason.RESIDUAL, bound)
            if residual < self.residual_tol and estimate <= bound
            else None
        )


def confirmations(roles: list[str], entries: list[ReplayEntry], bound: float) -> int:
    """Count the random solves made since the estimate was last above `bound`."""
    count = 0
    for role, entry in zip(reversed(roles), reversed(entries), strict=True):
        if entry.error_estimate > bound:
            break
        count += role == "check" and bool(entry.tests)
    return count


def next_step(goal: Goal, sampler: Sampler, entries: list[ReplayEntry]) -> StopReason | str:
    """Return why to stop, or the role of the next solve."""
    if claim := goal.claim(sampler):
        return claim[0] if confirmations(sampler.roles, entries, claim[1]) >= CHECKS else "check"
    floor = error_floor(sampler)
    if floor and floor.kind == "noise" and (goal.tol or goal.residual_tol):
        return StopReason.NOISE_FLOOR
    return "repeat" if floor and floor.kind == "unknown" else "greedy"
