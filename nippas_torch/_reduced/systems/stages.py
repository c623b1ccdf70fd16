"""A time scheme as a list of implicit equations, and what all systems that follow one share."""

from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._reduced.systems.base import ProjectedSystem

#: A stage combines this many earlier ones at most.
MEMORY = 5
#: The residual is taken at about this many times. More would steady the error indicator, and slow
#: the search.
SKETCHED_TIMES = 24


class Stages(Part, kind="stages"):
    """With F_p the terms of the equation and b_j its load, stage j solves

        M (c_j - history[j] @ earlier) / h_j + sum_p (s_p F_p(c_j) + (1 - s_p) F_p(c_(j-1))) = b_j.

    `earlier` starts with the latest stage, h are the `lengths`, and the shares s are `implicit`.
    `stored` are the stages at the stored times, where 0 is the start.
    """

    history: Tensor
    lengths: Tensor
    implicit: Tensor
    stored: list[int]

    def __init__(
        self, history: Tensor, lengths: Tensor, implicit: Tensor, stored: list[int]
    ) -> None:
        super().__init__(history=history, lengths=lengths, implicit=implicit, stored=stored)
        rows = torch.cat([lengths[:, None], implicit], 1)
        differs = (rows.diff(dim=0).abs() > 1e-11 * rows[1:].abs()).any(1)
        #: Which stages have another matrix than the one before.
        self.changes: list[bool] = [True, *differs.tolist()]
        self.is_multistep = not history[:, 2:].any()
        self.is_implicit = bool((implicit == 1).all())
        places = torch.arange(1, history.shape[1] + 1, device=history.device)
        #: How many earlier stages each one combines.
        self.depths: list[int] = (places * (history != 0)).amax(1).clamp_min(1).tolist()

    def until(self, count: int) -> "Stages":
        """Return the stages up to the last of the first `count` stored times."""
        stored = self.stored[:count]
        end = stored[-1]
        return Stages(self.history[:end], self.lengths[:end], self.implicit[:end], stored)

    def known_part(self, stage: int, states: list[Tensor]) -> Tensor:
        """Return history[stage] @ earlier, where the latest of the `states` is the last one."""
        depth = self.depths[stage]
        return torch.stack(states[: -1 - depth : -1], -1) @ self.history[stage, :depth]


class SteppedSystem(ProjectedSystem):
    """A system that goes through `stages`. Its weights end with those of the loads and the starts.

    The load, at the start and in each stage, is the weighted `signals` (Q, 1 + stages or 1, L)
    times the `patterns` (G L, K + r). Each of the G groups of patterns has weights of its own,
    shape (Q, G). The `starts` are (I, 1 or 2, K). Any further columns sketch M times what the basis
    lacks of them.
    """

    stages: Stages
    signals: Tensor
    patterns: Tensor
    starts: Tensor

    def __init__(self, size: int, **parts: Any) -> None:
        super().__init__(**parts)
        self.size = size
        #: The stages at which the residual is taken. They end at stored times, as no further solve
        #: would teach the basis the states between those.
        self._sketched: list[int] = []
        if self.patterns.shape[1] > size:
            ends = self.stages.stored[1:]
            self._sketched = [end - 1 for end in ends[:: 1 + len(ends) // SKETCHED_TIMES]]

    def _loads_and_starts(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the patterns' amplitudes (B, 1 + stages, G L), and the starts (B, order, ...)."""
        count, _, width = self.signals.shape
        groups = len(self.patterns) // width if width else 1
        of_loads, of_starts = weights.tensor_split([count * groups], 1)
        of_loads = of_loads.reshape(weights.shape[0], count, groups)
        amplitudes = torch.tensordot(of_loads.mT, self.signals, 1).transpose(1, 2).flatten(2)
        amplitudes = amplitudes.expand(-1, 1 + len(self.stages.lengths), -1)
        return amplitudes, torch.tensordot(of_starts, self.starts, 1)

    def _residuals(self, forces: list[Tensor], amplitudes: Tensor, starts: Tensor) -> Tensor:
        """Return the sketch (B, S, r), given the left-hand sides (B, 1, r) at the S stages."""
        if not forces:
            return starts[:, :0, 0]
        loads = amplitudes[:, 1:][:, self._sketched] @ self.patterns[:, self.size :]
        residuals = torch.cat(forces, 1) - loads
        if starts.shape[2] > self.size:
            # What the basis lacks of the start acts like a kick in the first step.
            residuals[:, 0] += starts[:, 0, self.size :] / self.stages.lengths[0]
        return residuals / len(forces) ** 0.5
