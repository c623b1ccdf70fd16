"""Two smooth fits, one on each side of a jump."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.swarm import PARTICLES
from nippas_torch._base.tensors import on_host, seeded_generator, uniform
from nippas_torch._fits.abilities import LeavesOneOut
from nippas_torch._fits.base import TUNED, Criterion, FitDescription, next_tuning
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._fits.local.sides import boundary, grown_sides, steepest_pairs
from nippas_torch._fits.targets import Targets, process_left_out_errors
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._processes.kernel import Switch, SwitchSpread
from nippas_torch._processes.process import Process, first_parameters, tuned
from nippas_torch._responses.export import Export

_FEWEST_SOLVES = 20
_MOST_SOLVES = 600
_FEWEST_ON_A_SIDE = 4
# Any split helps a little. A jump is believed if it cuts the leave-one-out error by this factor.
_CLEAR_GAIN = 5.0
_LENGTHS = (0.5, 1.0, 2.0, 4.0)
# The doubt lies in a thin band, which the usual points of the density would often miss.
_BOUNDARY_POINTS = 4096
# While one solve is the nearest to this share of the probability, every second solve explores. A
# smaller share finds smaller islands, and leaves fewer solves for the boundary.
_WIDE_GAP = 0.08


class JumpFit(LeavesOneOut):
    """It is ready only while the solves fall into two smooth groups."""

    name = "jump"
    family = "local"
    # The error truly lies in a thin band, where the indicator is thousands of times its mean.
    traits = replace(TUNED, indicator_exponent=0.8)

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        self._next_tuning = _FEWEST_SOLVES
        #: Each solve's side, the parameters of both sides, and the boundary's length.
        self._split: dict[str, Any] = {}
        self._solved: tuple[int, Targets, list[Process], Switch, SwitchSpread] | None = None
        self._doubted: tuple[int, list[Tensor]] | None = None

    @property
    def is_ready(self) -> bool:
        return bool(self._split)

    def extend(self, state: Any) -> dict[str, Any]:
        count = len(self.training)
        is_due = count >= self._next_tuning or (self.must_tune and count >= _FEWEST_SOLVES)
        if state is None:
            is_behind = count > len(self._split.get("sides", ())) + 1
            state = {"sides": self._with_newest()} if self.is_ready and not is_behind else {}
            if is_due or (self.is_ready and is_behind):
                state = self._searched(state.get("sides")) | {"searched": True}
        if state.get("searched"):
            self._split = {}
            self.must_tune = False
            self._next_tuning = next_tuning(count if "sides" in state else next_tuning(count))
        if "sides" in state:
            self._split = self._split | state
        return state

    def _sides(self, text: str) -> Tensor:
        return self.pool.x.new_tensor([mark == "1" for mark in text], dtype=torch.bool)

    def _with_newest(self) -> str:
        """Put the newest solve on the side that predicts it better."""
        data = self.training.targets().balanced()
        x = self.training.x
        sides = self._sides(self._split["sides"])
        errors = [
            (process.mean(data[:-1][rows])(x[-1:]) - data[-1]).norm()
            for process, rows in zip(self._processes(), (~sides, sides), strict=True)
        ]
        return self._split["sides"] + str(int(errors[1] < errors[0]))

    def _processes(self) -> list[Process]:
        sides = self._sides(self._split["sides"])
        return [
            Process.given(parameters, self.pool.metric, self.training.x[: len(sides)][rows])
            for parameters, rows in zip(self._split["parameters"], (~sides, sides), strict=True)
        ]

    def _searched(self, known: str | None) -> dict[str, Any]:
        x = self.training.x
        metric = self.pool.metric
        data = self.training.targets().balanced()
        if len(x) > _MOST_SOLVES or not data.any():
            return {}

        def fitted(rows: Tensor) -> tuple[list[float], float]:
            parameters = tuned(first_parameters(x.shape[1]), metric, x[rows], data[rows])[0]
            errors = Process.given(parameters, metric, x[rows]).left_out(data[rows])[0]
            return parameters, float(errors.sum())

        pairs = [p for p in steepest_pairs(x, data, metric, 2) if (data[p[0]] != data[p[1]]).any()]
        trials = [grown_sides(x, data, metric, pair) for pair in pairs]
        trials += [] if known is None else [self._sides(known)]
        found = []
        for sides in torch.stack([one ^ one[0] for one in trials]).unique(dim=0):
            if min(int(sides.sum()), int((~sides).sum())) >= _FEWEST_ON_A_SIDE:
                below = fitted(~sides)
                above = fitted(sides)
                found.append((below[1] + above[1], [below[0], above[0]], sides))
        if not found:
            return {}
        error, both, sides = min(found, key=lambda one: one[0])
        if not _CLEAR_GAIN * error < fitted(torch.ones_like(sides))[1]:
            return {}
        return {
            "sides": "".join(str(int(side)) for side in sides.tolist()),
            "parameters": both,
            "length": max(_LENGTHS, key=lambda length: boundary(x, sides, metric, length)[2]),
        }

    def _solution(self) -> tuple[Targets, list[Process], Switch, SwitchSpread]:
        if self._solved is None or self._solved[0] != len(self.training):
            targets = self.training.targets()
            sides = self._sides(self._split["sides"])
            processes = self._processes()
            data = targets.balanced()
            edge, doubt, _ = boundary(
                self.training.x, sides, self.pool.metric, self._split["length"]
            )
            below, above = processes
            spread = SwitchSpread(
                Switch(edge, below.deviation(data[~sides]), above.deviation(data[sides])),
                Switch(edge, below.mean(data[~sides]), above.mean(data[sides])),
                doubt,
            )
            values = Switch(
                edge, below.mean(targets.changes[~sides]), above.mean(targets.changes[sides])
            )
            self._solved = (len(self.training), targets, processes, values, spread)
        return self._solved[1:]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        targets, _, values, spread = self._solution()
        return targets.origin + values(x), spread(x).norm(dim=1)

    def _doubt(self) -> list[Tensor]:
        """Return the mean error (groups,) that the boundary's doubt implies, and two probabilities.

        They are those of the second side, and of being put on the wrong one.
        """
        if self._doubted is None or self._doubted[0] != len(self.training):
            values, spread = self._solution()[2:]
            x = self.pool.domain.spread_evenly(_BOUNDARY_POINTS, 11)
            level = values.boundary(x)
            chance = torch.special.ndtr(-level.abs() / spread.boundary_deviation(x))
            jumps = self.training.sizes(values.above(x) - values.below(x))
            found = (chance * jumps).mean(0), (level > 0).double().mean(), chance.mean()
            self._doubted = (len(self.training), on_host(*found))
        return self._doubted[1]

    def error_parts(self, sizes: Tensor) -> dict[ErrorSource, Tensor]:
        # Held-out solves seldom fall into the band where a jump is misplaced, so they cannot
        # calibrate this part. The classifier's own doubt stands in.
        return {ErrorSource.BOUNDARY: self._doubt()[0]}

    def left_out_errors(self, *, whole: bool) -> Tensor:
        values = self.training.outputs() if whole else self.training.sketches
        sides = self._sides(self._split["sides"])
        errors = torch.empty_like(values)
        for process, rows in zip(self._solution()[1], (~sides, sides), strict=True):
            errors[rows] = process_left_out_errors(process.root, values[rows])
        return errors

    def criterion(self, pending: Tensor) -> Criterion:
        """Serve the smooth parts and the boundary in proportion to their errors."""
        pool = self.pool
        spread = self._solution()[3]
        x, weights = pool.fresh_points(4 * MONITOR, len(self.training))
        errors = spread(x)
        smooth, edge = weights @ errors
        chance = uniform(seeded_generator(x.device, len(self.training), len(pending)), 1)
        # The boundary may have another branch where there is no solve, so wide gaps get solves too.
        share = (smooth / (smooth + edge)).maximum(
            (pool.cell_probabilities().max() > _WIDE_GAP) / 2
        )
        part = int(chance > share)
        taken = torch.cat([pool.solved, pending])

        def value(x: Tensor, errors: Tensor) -> Tensor:
            worth = errors[:, part] * pool.distance(x, taken) * pool.density_at(x)
            return torch.where(pool.is_open(pending, x), worth, -1.0)

        # A longer search would end on the domain's edge, where a solve tells half as much.
        seeds = x[value(x, errors).topk(PARTICLES).indices]
        return Criterion(seeds, lambda x: value(x, spread(x)), effort=0.25 * part)

    def describe(self) -> FitDescription:
        spread = self._solution()[3]
        x = self.pool.x[:MONITOR]
        share, doubt = map(float, self._doubt()[1:])
        nearest = x[spread.values.boundary(x).abs().argmin(), None]
        domain = self.pool.domain
        cells = domain.notation.cells(domain.chart.inverse(nearest)[0].tolist(), ".4g")
        point = zip(domain.names, cells, strict=True)
        note = (
            f"the output jumps along a boundary that cuts off {min(share, 1 - share):.0%} ± "
            f"{max(2 * doubt, 0.01):.0%} of the probability, and passes near "
            f"{', '.join(f'{name} = {v}' for name, v in point)}; "
            "close to it, a prediction may be off by the whole jump"
        )
        return FitDescription("a local fit on each side of a jump", [note])

    def export(self, tolerance: float) -> Export:
        targets, (below, above), values, spread = self._solution()
        (offset, changes, output_basis) = targets.whole(self.training.outputs())
        sides = self._sides(self._split["sides"])
        response = Switch(values.boundary, below.mean(changes[~sides]), above.mean(changes[sides]))
        return Export(response, offset, output_basis, spread)
