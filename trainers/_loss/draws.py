"""The collocation points of each round."""

from dataclasses import replace

import torch

from nippas_torch.trainers._loss.cells import Cells
from nippas_torch.trainers._loss.objective import EDGE_SHARE, Batch, Objective
from nippas_torch.trainers._loss.peaks import SEARCHED
from nippas_torch.trainers._loss.places import bounds_of, warped_points

# The network is probed at so many points, to find where the next ones should lie.
_PROBES = 2048


class Draws:
    def __init__(self, objective: Objective, seed: int, cells: Cells | None = None) -> None:
        self._objective = objective
        self._seed = seed
        self.cells = cells or Cells()

    def _next_seed(self) -> int:
        self._seed += 3
        return self._seed

    def __call__(self, count: int, parts: int, guide: torch.nn.Module | None) -> list[Batch]:
        """Return `parts` batches of `count` points. With a `guide`, more lie where it is rough."""
        objective = self._objective
        seed = self._next_seed()
        device = self._objective.z.device
        points = weights = None
        if guide is not None:
            self.follow(guide)
            points, volumes, _ = warped_points(
                objective.problem, count * parts, seed, objective.z, self.cells
            )
            weights = volumes / volumes.mean()
        pool = objective.batch(count * parts, seed, points)
        if parts == 1:
            return [replace(pool, weights=weights)]
        batches = []
        wanted = max(16, count // EDGE_SHARE)
        for part in range(parts):
            picks = []
            for place, sides in zip(objective.places, pool.rows, strict=True):
                there = sides[0].stop - sides[0].start
                is_whole = place.is_listed or place.is_integral
                own = torch.arange(there if is_whole else wanted, device=device)
                picks.append(own if is_whole else (own + part * wanted) % there)
            rows = slice(part * count, (part + 1) * count)
            own_weights = None if weights is None else weights[rows]
            batches.append(replace(pool.part(rows, picks), weights=own_weights))
        return batches

    @torch.no_grad()
    def follow(self, network: torch.nn.Module) -> None:
        """Refine the cells by the sum of one, the residual and the root of the curvature.

        The probes come from the present cells, so each call can resolve a finer feature.
        """
        objective = self._objective
        z = self._objective.z
        points, volumes, levels = warped_points(
            objective.problem, _PROBES, self._next_seed(), z, self.cells
        )
        volumes = volumes / volumes.sum()
        foci = objective.problem.foci
        if objective.peaks is not None and not (foci and foci.all):
            more = objective.peaks.interior.points
            lower, upper = bounds_of(objective.problem, levels)
            levels = torch.cat([levels, (more.to(levels.device) - lower) / (upper - lower)])
            points = torch.cat([points, more])
            volumes = torch.cat([volumes, torch.full_like(more[:, 0], 1 / SEARCHED)])
        probes = objective.batch_at(points, [])
        fields = probes.interior.fields(network)
        scales = fields.new_tensor(objective.scales[: objective.shape[1]])
        residual = (objective.equations(probes, fields) / scales[:, None]).norm(dim=0)
        is_highest = [len(one) == len(objective.channels[-1]) for one in objective.channels]
        highest = (fields * objective.local.shortening(points, objective.channels))[
            is_highest
        ].abs()
        curvature = (highest / (volumes @ highest)[:, None]).nan_to_num().sum((0, 2)).sqrt()
        shares = [(part / (volumes @ part)).nan_to_num(1.0, 1.0) for part in (residual, curvature)]
        masses = volumes * (1 + torch.stack(shares).sum(0))
        # The cells take many tiny operations, which are quicker on the host.
        self.cells = Cells.fitted(levels.cpu(), masses.cpu().double())
