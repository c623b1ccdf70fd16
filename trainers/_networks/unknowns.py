"""A problem's unknown numbers, as one more parameter of its network, and as results."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from nippas_torch.models import PINNProblem
from nippas_torch.models._pinn.problem import unknowns_of

#: The parameter's name. It holds each unknown's change from its guess, in units of its scale.
PARAMETER = "pinn_unknowns"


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
    return network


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
