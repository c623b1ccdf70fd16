"""Whether a table's rows cover the inputs well enough to support an error estimate.

Held-out rows show the error only among the rows. They say nothing of where there are none.
"""

import itertools
import math

import torch
from torch import Tensor

from nippas_torch._base.tensors import nearest_distance, normal, seeded_generator, uniform
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._processes.process import blocks_of, fitted_process
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._solver.records import Role

# A fit bridges a gap that holds less than this share of the probability.
_WIDEST_GAP = 0.15
_MOST_PAIRS = 64
# No fit bridges the gap to a category, so only a rare one may lack rows.
_RARE_CATEGORY = 0.005
# With this many solves of its own choice, a study has looked where the table did not.
_OWN_SOLVES = 8


def rests_on_a_table(sampler: Sampler) -> bool:
    """Tell whether only told rows stand behind the estimate. A reduced model has its equation."""
    told = sum(record.role is Role.TOLD for record in sampler.training.records)
    selected = sampler.selected()
    is_sure = selected is not None and selected.fit.family in ("reduced", "enumerated")
    return told > 0 and len(sampler.training) - told < _OWN_SOLVES and not is_sure


def unseen_categories(sampler: Sampler, least: float = 0.0) -> list[str]:
    """Name the categories without a solve that have more than the `least` probability."""
    domain = sampler.pool.domain
    gap = sampler.untried()
    found = []
    for axis, node, share in gap.categories if gap else ():
        column = int(domain.chart.outward[axis].abs().argmax())
        x = sampler.pool.x[:1].clone()
        x[0, axis] = node
        value = domain.notation.values(domain.chart.inverse(x)[0].tolist())[column]
        if share > least:
            found.append(f"no solve has {domain.names[column]} = {value}")
    return found


def uncovered(sampler: Sampler) -> str | None:
    """Say where the solves leave a gap that as many random ones would not."""
    pool = sampler.pool
    count = len(sampler.training)
    domain = pool.domain
    for gap in unseen_categories(sampler, _RARE_CATEGORY):
        return gap
    draws = domain.law.at_scores(
        normal(seeded_generator(pool.x.device, "design"), count, domain.law.dimension)
    )
    rows, bulk, random = (domain.chart.inverse(x) for x in (pool.solved, pool.x[:MONITOR], draws))
    # Failed rows were tried there, and the result reports their region apart.
    rows = torch.cat([rows, domain.chart.inverse(pool.failed)])
    inputs = (bulk.amax(0) > bulk.amin(0)).nonzero().flatten().tolist()
    ordered = bulk.T.sort().values.contiguous()

    def levels_of(z: Tensor) -> Tensor:
        left, right = (
            torch.searchsorted(ordered, z.T.contiguous(), right=side).T for side in (False, True)
        )
        # The rows at one value of a discrete input share that value's whole probability.
        shares = uniform(seeded_generator(z.device, "ties"), *z.shape)
        return (left + shares * (right - left - 1).clamp_min(0)) / MONITOR

    levels, bulk_levels, random_levels = map(levels_of, (rows, bulk, random))
    by_chance = 1 - (1e-3 / count / len(inputs)) ** (1 / count)
    for column in inputs:
        ends = torch.cat([levels[:, column], levels.new_tensor([0, 1])]).sort().values
        share, place = ends.diff().max(0)
        if share > max(_WIDEST_GAP, by_chance):
            low, high = ordered[
                column, (ends[place : place + 2] * MONITOR).long().clamp_max(MONITOR - 1)
            ]
            return (
                f"no row has {domain.names[column]} between {low:.3g} and {high:.3g}, where "
                f"{share:.0%} of the probability lies"
            )
    pairs = list(itertools.islice(itertools.combinations(inputs, 2), _MOST_PAIRS))
    for columns in [*map(list, pairs), inputs]:
        gaps, usual = (
            nearest_distance(bulk_levels[:, columns], design[:, columns])
            for design in (levels, random_levels)
        )
        share = (gaps > max(1.2 * float(usual.quantile(0.99)), _WIDEST_GAP * 2 / 3)).double().mean()
        if share > _WIDEST_GAP:
            names = " and ".join(domain.names[column] for column in columns)
            return f"{share:.0%} of the probability lies far from every row in {names}"
    return None


def error_between_levels(sampler: Sampler) -> Tensor:
    """Return the error (groups,) of predicting a whole level of a grid from the other levels.

    A single row of a grid is easy to predict, because others share each of its values.
    """
    training = sampler.training
    worst = 0.0
    rows = blocks_of(len(training))[0]
    x = training.x[rows]
    data = training.targets().balanced()[rows]
    process = None
    domain = sampler.pool.domain
    is_continuous = [name not in domain.notation.discrete for name in domain.names]
    for column in domain.chart.inverse(x).T[is_continuous]:
        spread = column.max() - column.min()
        levels, groups = (
            (1e5 * (column - column.min()) / spread).round().unique(return_inverse=True)
        )
        if spread > 0 and 2 < len(levels) <= len(column) / 2:
            # A polynomial has no hold between a grid's levels, so a local fit stands in for any.
            process = process or fitted_process(sampler.pool.metric, x, data, slice(None))
            root = process.root
            errors = [_left_out(root, root @ data, groups == n) for n in range(1, len(levels) - 1)]
            worst = max(worst, math.fsum(errors) / len(errors))
    # The data are balanced, so that the largest change from the first solve is one.
    return worst * training.sizes(training.sketches - training.sketches[0]).amax(0)


def _left_out(root: Tensor, whitened: Tensor, rows: Tensor) -> float:
    q, r = torch.linalg.qr(root[:, rows])
    return float(torch.linalg.solve_triangular(r, q.T @ whitened, upper=True).norm(dim=1).mean())
