"""Repeats a stored solve, to settle a doubt about whether the model is still the one that made it.

The first repeat decides if it agrees to the printed digits or to the solver's declared error.
Otherwise further ones show the noise: with k repeats of mean m and deviation s, the stored solve u
agrees if |u - m| <= 6 s sqrt(1 + 1 / k). Repeats that are equal, and differ from u, refute it.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nippas_torch._base.errors import StorageError
from nippas_torch._base.tensors import as_real
from nippas_torch._outputs.attached import unpacked
from nippas_torch._solver.records import Record
from nippas_torch._storage.ledger import Ledger
from nippas_torch._storage.provenance import ADVICE, Doubt

# A program prints some six digits, and another machine may round the last one otherwise.
_DIGITS = 1e-5
# Where an output hardly varies, a change counts against its spread.
_SHARE_OF_THE_SPREAD = 1e-2
# Fewer deviations would find a smaller change, and refuse more studies for their noise alone.
_DEVIATIONS = 6.0
_MOST_REPEATS = 5
# A declared error is good to about this factor.
_DECLARED = 3.0


def settle_doubt(
    ledger: Ledger, doubt: Doubt, solves: Sequence[Record], solve: Callable[[Tensor], Record]
) -> None:
    """Refuse the model unless it gives one of these `solves` again. `solve` must not fail."""
    count = 0
    stored = telling_solve(solves)

    def repeat(point: Tensor) -> Record:
        nonlocal count
        count += 1
        return ledger.keep_apart(solve(point), ledger.repeats_folder)

    is_named = ledger.header.output_names is not None or stored.attached is not None
    if not agrees(stored, solves, repeat, is_named):
        raise StorageError(
            f"the stored solves are of another model: {doubt.reason}, and {count} repeat(s) of the "
            f"solve at z = {stored.point.tolist()} gave another result. {ADVICE}"
        )
    ledger.repeats.append((doubt.reason, count))


def repeat_notes(ledgers: Sequence[Ledger]) -> list[str]:
    return [
        f"{count} more solve(s) went into repeating a stored one, because {reason}; the model "
        "still gives the same result"
        for ledger in ledgers
        for reason, count in ledger.repeats
    ]


def telling_solve(solves: Sequence[Record]) -> Record:
    """Return a solve of middling size. A zero would hide a change, and an extreme may be slow."""
    sizes = [float(_figures(record).norm()) for record in solves]
    order = [n for n in sorted(range(len(solves)), key=sizes.__getitem__) if sizes[n] > 0] or [0]
    return solves[order[len(order) // 2]]


def agrees(
    stored: Record, solves: Sequence[Record], solve: Callable[[Tensor], Record], is_named: bool
) -> bool:
    """Tell whether solving again gives the `stored` one of the `solves`, up to its noise."""
    every = torch.stack([_figures(record) for record in solves])
    old = _figures(stored)

    def sizes(figures: Tensor) -> Tensor:
        """Named outputs count one by one, and the entries of a field together."""
        return figures.abs() if is_named else figures.norm(dim=-1, keepdim=True)

    size = sizes(every).mean(0)
    spread = sizes(every - every.mean(0)).mean(0) if len(solves) > 1 else size
    slack = (_DIGITS * size).minimum(_SHARE_OF_THE_SPREAD * spread) + 1e-12 * size
    # Student's tail with four degrees of freedom falls with the fourth power.
    deviations = _DEVIATIONS * len(size) ** 0.25
    repeats: list[Tensor] = []
    while len(repeats) < _MOST_REPEATS:
        again = solve(stored.point)
        if _figures(again).shape != old.shape:
            return False
        repeats.append(_figures(again))
        new = torch.stack(repeats)
        count = len(repeats)
        variance = sizes(new - new.mean(0)).square().sum(0) / max(count - 1, 1)
        noise = (variance * (1 + 1 / count)).sqrt()
        declared = _DECLARED * ((stored.error or 0.0) + (again.error or 0.0)) * sizes(old)
        is_off = sizes(old - new.mean(0)) > slack + declared + deviations * noise
        if not is_off.any():
            return True
        if count > 1 and (is_off & (noise <= 1e-12 * size)).any():
            return False
    return False


def _figures(record: Record) -> Tensor:
    """Return a solve's outputs, and the key figures of those that are no numbers."""
    assert record.output is not None
    others = [one.kind.key_figures(one.value) for one in unpacked(record).values()]
    return torch.cat([as_real(record.output).cpu(), *others])
