"""A problem's unknown numbers, as one more parameter of its network, and as results."""

import math
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch.models import PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of

#: The parameter's name. It holds each unknown's change from its guess, in units of its scale.
PARAMETER = "pinn_unknowns"
#: A network whose unknowns have ended far from their guesses has this buffer. It multiplies their
#: scales, so that they train and are judged as if the guesses had been close.
STRETCH = "pinn_stretch"
# An unknown gets a new scale once it is this many times larger or smaller than its present one.
_FAR = 20.0
# A value is told from zero, which has no scale, if it is this many times its uncertainty.
_SIGNIFICANT = 10.0


class Estimate(float):
    """An unknown's value, as a float that also knows how well it is determined.

    uncertainty: one standard deviation, from the measurements' noise, from what they leave open,
        and from the network's own error. It is infinite if the data do not determine the value.

    >>> loss = Estimate(2.31, uncertainty=0.04)
    >>> loss, 2 * loss
    (2.31 +- 0.04, 4.62)
    """

    uncertainty: float

    def __new__(cls, value: float, uncertainty: float = math.inf) -> Self:
        self = super().__new__(cls, value)
        self.uncertainty = uncertainty
        return self

    @property
    def value(self) -> float:
        """The plain number."""
        return float(self)

    def __repr__(self) -> str:
        doubt = f"+- {self.uncertainty:.2g}" if self.uncertainty < math.inf else "(not determined)"
        return f"{self.value:.8g} {doubt}"


def with_unknowns(problem: PINNProblem, network: Any) -> Any:
    """Give a network the parameter, if the problem has unknowns and the network lacks it."""
    if unknowns_of(problem) and not hasattr(network, PARAMETER):
        zeros = next(network.parameters()).new_zeros(len(unknowns_of(problem)))
        network.register_parameter(PARAMETER, torch.nn.Parameter(zeros))
        network.register_load_state_dict_pre_hook(load_stretch)
    return network


def load_stretch(network: torch.nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    stored = state.get(prefix + STRETCH)
    network.register_buffer(STRETCH, None if stored is None else stored.clone())


def stretch_of(network: torch.nn.Module) -> Tensor | float:
    stretch = getattr(network, STRETCH, None)
    return 1.0 if stretch is None else stretch


def values_of(problem: PINNProblem, network: torch.nn.Module) -> tuple[Tensor, Tensor]:
    """Return the unknowns' values (U,), and their present scales."""
    changes = getattr(network, PARAMETER).detach()
    guesses, scales = guesses_and_scales(problem, changes)
    scales = scales * stretch_of(network)
    return guesses + scales * changes, scales


@torch.no_grad()
def rescales(
    problem: PINNProblem,
    network: torch.nn.Module,
    doubts: Iterable[float | None] | None = None,
    factor: float = _FAR,
) -> bool:
    """Give unknowns that are far from their scale a new one, and tell whether there were any.

    A scale shrinks only if the `doubts` show that the value is not zero.
    """
    if not unknowns_of(problem):
        return False
    values, scales = values_of(problem, network)
    sizes = values.abs()
    is_far = sizes > factor * scales
    if doubts is not None:
        least = _SIGNIFICANT * sizes.new_tensor([one or math.inf for one in doubts])
        is_far |= (factor * sizes < scales) & (sizes > least)
    if not (is_far & sizes.isfinite()).any():
        return False
    factors = (sizes / scales).where(is_far, 1.0)
    network.register_buffer(STRETCH, factors * stretch_of(network))
    getattr(network, PARAMETER).div_(factors)
    return True


def unknown_columns(network: torch.nn.Module) -> slice:
    """Return where the unknowns stand among all trainable weights."""
    start = 0
    for name, parameter in network.named_parameters():
        if name == PARAMETER:
            return slice(start, start + parameter.numel())
        start += parameter.numel() * parameter.requires_grad
    return slice(0, 0)


def guesses_and_scales(problem: PINNProblem, like: Tensor) -> Tensor:
    """Return (2, U): the offset and the factor that map the parameter to the unknowns."""
    pairs = [(one.guess, one._scale) for one in unknowns_of(problem).values()]
    return like.new_tensor(pairs).reshape(-1, 2).T
