"""The rounds of several networks of one shape, as tensors with a leading axis of networks.

`vmap` runs the code of a single network on those tensors. They keep their place in memory from
round to round, so a graph of one step serves all rounds.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch.trainers._loss.levenberg import StepState
from nippas_torch.trainers._loss.objective import Batch, Objective
from nippas_torch.trainers._networks.child import Child, parent_of
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._steps.graphs import Graphs
from nippas_torch.trainers._steps.round import Round, take_step

# The host looks so often whether any network still steps.
_STEPS_A_LOOK = 10
_STATE = [f"state.{name}" for name in StepState._fields]


def _tensors(one: Round) -> dict[str, Tensor]:
    """Return all that tells a round from others of its shape, by name."""
    z = one.objective.z
    weights = (*one.network.named_parameters(), *one.network.named_buffers())
    return {
        "z": z,
        "scales": torch.tensor(one.objective.scales, dtype=z.dtype).to(z.device, non_blocking=True),
        **dict(zip(_STATE, one.state, strict=True)),
        **{f"network.{name}": value.detach() for name, value in weights},
        **one.batch.tensors(),
    }


def shape_of(one: Round) -> Hashable:
    """Return what rounds must share to be taken together."""
    objective = one.objective
    network = parent_of(one.network)
    assert isinstance(network, Perceptron)
    tensors = (
        *one.network.named_parameters(),
        *one.network.named_buffers(),
        *one.batch.tensors().items(),
    )
    return (
        tuple((name, value.shape, value.dtype) for name, value in tensors),
        network.steepness,
        network.has_units,
        repr((objective.channels, objective.edge_channels, objective.place_of, one.batch.rows)),
    )


class _Caller(torch.nn.Module):
    """Lets `functional_call` lend other weights to a network, for any function of it."""

    def __init__(self, network: torch.nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, function: Callable[[torch.nn.Module], Tensor]) -> Tensor:
        return function(self.network)


class Stack:
    """Has room for `capacity` rounds like the `first`.

    A problem's conditions are functions that may hold z. All rounds use those of the first, unless
    `poses_again` is set, which makes them anew from each z.
    """

    def __init__(
        self, first: Round, capacity: int, graphs: Graphs | None, *, poses_again: bool
    ) -> None:
        self.capacity = capacity
        self._objective = first.objective
        self._batch = first.batch
        self._caller = _Caller(copy.deepcopy(first.network))
        self._graphs = graphs
        self._poses_again = poses_again
        self._stacked = {
            name: value.expand(capacity, *value.shape).clone(memory_format=torch.contiguous_format)
            for name, value in _tensors(first).items()
        }
        self._repeat: Callable[[], None] | None = None
        self._checked: list[Objective] = [] if poses_again else [first.objective]

    def _each(
        self, function: Callable[[Objective, Batch, torch.nn.Module, StepState], Tensor]
    ) -> Tensor:
        def of_one(own: dict[str, Tensor]) -> Tensor:
            objective = self._objective.at(own["z"], own["scales"], poses_again=self._poses_again)
            batch = self._batch.with_tensors(own)
            state = StepState(*(own[name] for name in _STATE))
            weights = {name: value for name, value in own.items() if name.startswith("network.")}
            found: Tensor = torch.func.functional_call(
                self._caller,
                weights,
                lambda network: function(objective, batch, network, state),
                tie_weights=False,
            )
            return found

        with torch.no_grad():
            return torch.func.vmap(of_one)(self._stacked)

    def _step(self) -> None:
        def step(*arguments: Any) -> Tensor:
            take_step(*arguments)
            # vmap needs a result.
            return arguments[-1].loss

        self._each(step)

    def load(self, rounds: Sequence[Round]) -> None:
        tensors = [_tensors(one) for one in rounds]
        for name, stacked in self._stacked.items():
            torch.stack([own[name] for own in tensors], out=stacked[: len(rounds)])
        self._stacked["state.steps_left"][len(rounds) :].zero_()

    @torch.no_grad()
    def has_their_conditions(self, rounds: Sequence[Round]) -> bool:
        """Tell whether the loaded rounds get the misfits that each would get alone."""
        rows = [row for row, one in enumerate(rounds) if one.objective not in self._checked]
        if not rows or not self._objective.conditions:
            return True
        together = self._each(_condition_losses)[rows]
        alone = torch.stack([_condition_losses(rounds[n].objective, rounds[n].batch) for n in rows])
        precision = torch.finfo(alone.dtype).eps ** 0.5
        if not torch.allclose(together, alone, rtol=precision, atol=0):
            return False
        self._checked += [rounds[row].objective for row in rows]
        return True

    def take_steps(self, count: int) -> None:
        if self._repeat is None and self._graphs is not None:
            self._repeat = self._graphs.captured(self._step)
            count -= 1
        state = StepState(*(self._stacked[name] for name in _STATE))
        # A child's steps are few and dear.
        look = 1 if isinstance(self._caller.network, Child) else _STEPS_A_LOOK
        for number in range(count):
            if number % look == 0 and not state.goes_on.any():
                return
            (self._repeat or self._step)()

    def unload(self, rounds: Sequence[Round]) -> None:
        """Give the rounds their new weights and states."""
        for row, one in enumerate(rounds):
            weights = {f"network.{name}": value for name, value in one.network.named_parameters()}
            for name, own in (*weights.items(), *zip(_STATE, one.state, strict=True)):
                own.detach().copy_(self._stacked[name][row])


def _condition_losses(objective: Objective, batch: Batch, *_: Any) -> Tensor:
    """Return a figure for each condition, which changes with its misfit and with its weight."""
    assert batch.edges is not None
    # Made-up fields, since a solution's own misfits are mostly round-off.
    offset = batch.edges.offset
    ramp = torch.arange(offset.numel(), dtype=offset.dtype, device=offset.device)
    fields = offset + 1 + ramp.sin().view_as(offset) / 2
    pairs = zip(objective.conditions, objective.misfits(batch, fields), strict=True)
    return torch.stack([one.weight * (misfit + 0.1).square().sum() for one, misfit in pairs])
