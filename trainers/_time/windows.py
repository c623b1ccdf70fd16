"""A solution in time as a chain of networks, each of which starts where the last one ends."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nippas_torch.models import PINNProblem
from nippas_torch.trainers._networks.child import as_stored, stored_perceptron
from nippas_torch.trainers._networks.derivatives import (
    Channel,
    fixed_jets,
    jets,
    splits,
    with_lower_orders,
)
from nippas_torch.trainers._networks.perceptron import trainable
from nippas_torch.trainers._time.evolution import Evolution, InitialValues, taylor


class Windows(torch.nn.Module):
    """Maps a problem's default features (P, I) to its raw fields (P, F), like one network.

    In window k these are a Taylor polynomial of the state at the window's start, plus tau^m times
    `networks[k]`. Here tau runs from 0 to 1, and m is the field's order in time. So the initial
    values hold exactly, and the fields are as smooth across windows as the equations need.
    """

    #: The windows' ends (K + 1,), as shares of the whole time.
    edges: Tensor
    #: Each window's error over that of the whole. It is small where errors grow in time.
    share: Tensor

    def __init__(
        self, problem: PINNProblem, z: Tensor, evolution: Evolution, steepness: float
    ) -> None:
        super().__init__()
        self.evolution = evolution
        self.steepness = steepness
        self.networks: Any = torch.nn.ModuleList()
        self._domain = dict(problem.domain)
        self._periodic = tuple(problem.periodic)
        self.register_buffer("edges", z.new_zeros(1))
        self.register_buffer("share", z.new_ones(()))
        self.register_load_state_dict_pre_hook(_load_any_windows)
        self.pose(problem, z)

    @classmethod
    def described(
        cls, problem: PINNProblem, z: Tensor, description: Mapping[str, Any]
    ) -> "Windows":
        """Return a chain without windows, which `load_state_dict` fills."""
        stored = description["windows"]
        evolution = Evolution(**stored | {"orders": tuple(stored["orders"])})
        return cls(problem, z, evolution, description["steepness"])

    def description(self) -> dict[str, Any]:
        evolution = asdict(self.evolution) | {"orders": list(self.evolution.orders)}
        return {"windows": evolution, "steepness": self.steepness}

    def pose(self, problem: PINNProblem, z: Tensor) -> None:
        """Start from the initial values at z (d,)."""
        self._initial = InitialValues(problem, z, self.evolution)
        if self.evolution.is_built_in:
            # They are read now, as a transform of torch may later trace `forward`.
            _ = self._initial.given

    def __len__(self) -> int:
        return len(self.networks)

    def _trainable_weights(self) -> list[Tensor]:
        return [weights for network in self.networks for weights in trainable(network)]

    @property
    def reached(self) -> float:
        return float(self.edges[-1])

    def append(self, end: float, network: torch.nn.Module) -> None:
        self.networks.append(network.to(self.edges))
        self.edges = torch.cat([self.edges, self.edges.new_tensor([end])])

    def pop(self) -> tuple[float, torch.nn.Module]:
        end = self.reached
        network = self.networks[-1]
        self.edges = self.edges[:-1]
        del self.networks[-1]
        return end, network

    def _time(self, inputs: Tensor) -> Tensor:
        column = inputs[:, self.evolution.column, None]
        return ((-column if self.evolution.is_backward else column) + 1) / 2

    def _with_time(self, inputs: Tensor, value: Tensor | float) -> Tensor:
        is_time = torch.arange(inputs.shape[1], device=inputs.device) == self.evolution.column
        return torch.where(is_time, value, inputs)

    def local(self, number: int, inputs: Tensor) -> Tensor:
        """Return the inputs of one window's network: its own time runs from -1 to 1."""
        start = self.edges[number]
        end = self.edges[number + 1]
        return self._with_time(inputs, (2 * self._time(inputs) - start - end) / (end - start))

    def _carries(self, order: int, like: Tensor) -> Tensor:
        return torch.tensor([order < own for own in self.evolution.orders], device=like.device)

    def ramp(self, number: int, local: Tensor) -> Tensor:
        """Return tau^m, shape (P, F). It is one where conditions give the initial values."""
        tau = (local[:, self.evolution.column, None] + 1) / 2
        ramp = torch.ones_like(tau).expand(-1, len(self.evolution.orders))
        for order in range(max(self.evolution.orders) * (number > 0 or self.evolution.is_built_in)):
            ramp = ramp * torch.where(self._carries(order, tau), tau, 1.0)
        return ramp

    def _own(self, number: int, local: Tensor) -> Tensor:
        return self.ramp(number, local) * self.networks[number](local)

    def _points(self, inputs: Tensor) -> Tensor:
        """Undo the default features."""
        columns = iter(inputs.unbind(1))
        found = []
        for name, (lower, upper) in self._domain.items():
            scaled = next(columns)
            scaled = scaled.atan2(next(columns)) / torch.pi if name in self._periodic else scaled
            found.append(lower + (scaled + 1) * ((upper - lower) / 2))
        return torch.stack(found, 1)

    def _passed_on(self, number: int, state: list[Tensor], own: Sequence[Tensor]) -> list[Tensor]:
        """Return the state at a window's end, from that at its start and its network's share.

        A state lists the derivatives (..., F) by the share of the whole time, and `own` those by
        the window's time.
        """
        length = self.edges[number + 1] - self.edges[number]
        return [
            taylor(state[order:], length)
            + own[order] * self._carries(order, length) * (2 / length) ** order
            for order in range(len(state))
        ]

    @torch.no_grad()
    def state_jets(
        self,
        number: int,
        points: Tensor,
        channels: list[Channel],
        inputs_of: Callable[[Tensor], Tensor],
        initial: InitialValues,
    ) -> list[Tensor]:
        """Return the state at a window's start as jets (C, P, F) in space, for points (P, D).

        Carried through the layers, they cost a tenth of what autograd through `forward` does.
        """
        axis = self.evolution.axis
        orders = range(max(self.evolution.orders))
        state = [points.new_zeros(len(channels), 1, len(self.evolution.orders))] * len(orders)
        if self.evolution.is_built_in:
            whole = fixed_jets(lambda at: torch.cat(initial(at), 1), points, channels)
            state = list(whole.chunk(len(orders), 2))
        if number == 0:
            return state
        mixed = [[tuple(sorted(one + (axis,) * order)) for one in channels] for order in orders]
        needed = with_lower_orders(mixed[-1])

        def at_the_end(at: Tensor) -> Tensor:
            time = at[:, axis, None]
            return self._with_time(inputs_of(at), 1 + (time - time.detach()))

        def ramp_of(earlier: int, at: Tensor) -> Tensor:
            return self.ramp(earlier, at_the_end(at))

        inputs = fixed_jets(at_the_end, points, needed)
        ramps = [fixed_jets(partial(ramp_of, n), points[:1], needed) for n in range(min(number, 2))]
        for earlier in range(number):
            raw = self.networks[earlier].jets(inputs, needed)
            ramp = ramps[earlier > 0]
            own: dict[Channel, Any] = {
                one: sum(ramp[needed.index(a)] * raw[needed.index(b)] for a, b in splits(one))
                for one in needed
            }
            ends = [torch.stack([own[one] for one in row]) for row in mixed]
            state = self._passed_on(earlier, state, ends)
        return state

    def forward(self, inputs: Tensor) -> Tensor:
        evolution = self.evolution
        time = self._time(inputs)
        last = self._with_time(inputs, 1.0)
        channels = with_lower_orders([(evolution.column,) * (max(evolution.orders) - 1)])
        state = [inputs.new_zeros(1, len(evolution.orders))] * len(channels)
        state = self._initial(self._points(inputs)) if evolution.is_built_in else state
        result = time
        for number in range(len(self)):
            start = self.edges[number]
            network = partial(self._own, number)
            own = taylor(state, time - start) + network(self.local(number, inputs))
            result = torch.where(time > start, own, result) if number else own
            if number + 1 < len(self):
                state = self._passed_on(number, state, jets(network, last, channels).unbind())
        # A checkpoint from the middle of the training knows nothing of later times.
        return torch.where((time > self.edges[-1]) & (self.edges[-1] < 1), torch.nan, result)


def parts_of(network: torch.nn.Module) -> list[torch.nn.Module]:
    """Return the networks of the windows, or else the network itself."""
    return list(network.networks) if isinstance(network, Windows) else [network]


def _load_any_windows(network: Windows, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if (edges := state.get(f"{prefix}edges")) is None:
        return
    network.edges = edges.to(network.edges, copy=True)
    network.networks = torch.nn.ModuleList()
    for number in range(len(edges) - 1):
        own = f"{prefix}networks.{number}."
        blank = stored_perceptron(state, network.steepness, own).to(network.edges)
        network.networks.append(as_stored(blank, state, own))
