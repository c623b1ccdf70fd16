"""The categories that the solves have hardly tried. No fit can know what happens there."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._base.tensors import nearest
from nippas_torch._fits.candidates import MONITOR, Pool

# Two choices that come together with this probability need a solve too. A lower one would find
# rarer interactions, and cost a solve for each pair also where the choices act apart.
_LIKELY_PAIR = 0.03
_MOST_PAIRS = 300
# A fit takes a category's first solve for a mere shift. The second one tests that.
_FEWEST_SOLVES = 2


@dataclass(frozen=True)
class Untried:
    #: How many such categories and pairs each of the pool's candidates (P,) lies in.
    counts: Tensor
    probability: float
    #: The axis and the node of each category without any solve, with its probability.
    categories: list[tuple[int, Tensor, float]]


def untried(pool: Pool, pending: Tensor | None = None) -> Untried | None:
    """Return what the solves and the `pending` points leave. An input of two values is a choice."""
    law = pool.law
    lattice = pool.law.lattice
    axes = [a for a in lattice.discrete if a in lattice.unordered or lattice.counts[a] == 2]
    if not axes:
        return None
    tried = torch.cat([pool.solved, pool.failed, *([] if pending is None else [pending])])
    x = torch.cat([pool.x, tried])
    size = len(pool.x)
    codes = {axis: nearest(law.nodes(axis), x[:, axis]) for axis in axes}
    counts = torch.zeros_like(codes[axes[0]][:size])
    categories = []
    for axis, own in codes.items():
        solves = own[size:].bincount(minlength=lattice.counts[axis])[own[:size]]
        below = torch.special.ndtr(law.thresholds(axis))
        shares = below.diff(prepend=below.new_zeros(1), append=below.new_ones(1))
        counts += solves < _FEWEST_SOLVES
        categories += [
            (axis, law.nodes(axis)[code], float(shares[code]))
            for code in own[:size][solves == 0].unique()
        ]
    for one, other in itertools.islice(itertools.combinations(axes, 2), _MOST_PAIRS):
        cells = codes[one] * lattice.counts[other] + codes[other]
        is_likely = (
            cells[:MONITOR].bincount(minlength=int(cells.max()) + 1) > _LIKELY_PAIR * MONITOR
        )
        counts += is_likely[cells[:size]] & ~torch.isin(cells[:size], cells[size:])
    counts *= pool.distance(pool.x, tried) > 1e-9
    if not counts.any():
        return None
    seen = float((counts[:MONITOR] > 0).double().mean())
    return Untried(counts, max([seen, *(share for *_, share in categories)]), categories)
