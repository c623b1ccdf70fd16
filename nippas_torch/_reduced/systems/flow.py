"""A projected system in time, solved by its exponential.

In an interval of length h the load is a polynomial, whose coefficients join the state. With Z the
matrix of that larger system times h / 2^k, and W = (1 - g Z)^-1 Z,

    exp(Z) - 1 = a_1 W + ... + a_5 W^5 + O(Z^6),

and k squarings give the whole interval. The pole g makes this L-stable, so a mass may be singular.
"""

import math
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._reduced.systems.base import PencilSystem
from nippas_torch._reduced.systems.integrator import first_order_form
from nippas_torch._reduced.systems.stages import SKETCHED_TIMES

# From Hairer and Wanner, Solving Ordinary Differential Equations II (1996), for five stages.
_POLE = 0.2780538411364523
_ORDER = 5
#: The series of exp(w / (1 + g w)) - 1.
_SERIES = [
    sum(math.comb(n - 1, j - 1) * (-_POLE) ** (n - j) / math.factorial(j) for j in range(1, n + 1))
    for n in range(1, _ORDER + 1)
]


class Flow(PencilSystem, kind="flow"):
    """M v' + A v = b, or with three matrices M u'' + C u' + K u = f, over intervals of `lengths`.

    The load is the weighted `signals` (Q, intervals or 1, J, L) times the `patterns` (L, K + r),
    where J counts the powers of the share of the interval that has passed. The last weights are
    those of the `starts` (I, 1 or 2, K). `halvings` is k.
    """

    lengths: list[float]
    signals: Tensor
    patterns: Tensor
    starts: Tensor
    halvings: int

    def __init__(self, **parts: Any) -> None:
        super().__init__(**parts)
        pairs = zip(self.lengths, [math.nan, *self.lengths], strict=False)
        self._changes = [not math.isclose(*pair, rel_tol=1e-11) for pair in pairs]
        self._state_size = self.pencil.size * self.starts.shape[1]
        self._whole_size = self._state_size + self.signals.shape[2] * self.signals.shape[3]

    @property
    def width(self) -> int:
        return self._whole_size * max(8 * self._whole_size, len(self.lengths))

    @property
    def own_work(self) -> int:
        size = self._whole_size
        products = self.halvings + _ORDER + 2
        return size**2 * (size * products * sum(self._changes) + 12 * len(self.lengths))

    def solve(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        size = self.pencil.size
        count = len(self.lengths)
        matrices, rest = self.pencil.matrices(weights)
        of_loads, of_starts = rest.tensor_split([len(self.signals)], 1)
        loads = torch.tensordot(of_loads, self.signals, 1).flatten(2).expand(-1, count, -1)
        state = torch.tensordot(of_starts, self.starts, 1).flatten(1)[:, None]
        squares = [one[:, :size] for one in matrices]
        mass, matrix = first_order_form(squares) if len(squares) == 3 else squares
        has_sketch = self.patterns.shape[1] > size
        states = [state[..., :size]]
        residuals = []
        for interval, length in enumerate(self.lengths):
            if self._changes[interval]:
                small = self._small_step(mass, matrix, length)
                change = self._whole_interval(small)[:, : self._state_size].mT.contiguous()
            whole = torch.cat([state, loads[:, interval, None]], 2)
            if has_sketch and interval % (1 + count // SKETCHED_TIMES) == 0:
                residuals.append(self._residual(matrices, whole, small, length))
            state = torch.baddbmm(state, whole, change)
            states.append(state[..., :size])
        if not residuals:
            return torch.cat(states, 1), state[:, 0, :0]
        return torch.cat(states, 1), torch.stack(residuals, 1) / len(residuals) ** 0.5

    def _small_step(self, mass: Tensor, matrix: Tensor, length: float) -> Tensor:
        """Return W (B, S + J L, S + J L) for the state and the load's coefficients."""
        size = self._state_size
        share = 0.5**self.halvings
        powers, signals = self.signals.shape[2:]
        # The derivative of a polynomial moves each coefficient down by one power.
        down = identity(powers, mass).roll(1, 1) * torch.arange(powers, device=mass.device)
        down = torch.kron(share * down, identity(signals, mass))
        unit = identity(len(down), mass)
        of_loads = torch.linalg.solve_triangular(unit - _POLE * down, down, upper=True)
        patterns = self.patterns[:, : self.pencil.size].T
        patterns = torch.nn.functional.pad(patterns, (0, 0, size - self.pencil.size, 0))
        driving = patterns @ (unit + _POLE * of_loads)[:signals]
        columns = share * length * torch.cat([-matrix, driving.expand(mass.shape[0], -1, -1)], 2)
        whole = mass + _POLE * share * length * matrix
        # In SI units the rows of the two halves differ by many decades.
        scales = whole.detach().abs().sum(2, keepdim=True).clamp_min(1e-30)
        top = torch.linalg.solve_ex(whole / scales, columns / scales).result
        bottom = torch.nn.functional.pad(of_loads, (size, 0)).expand(mass.shape[0], -1, -1)
        return torch.cat([top, bottom], 1)

    def _whole_interval(self, small: Tensor) -> Tensor:
        """Return the exponential less one, which keeps the digits of a small change."""
        change = _SERIES[-1] * small
        for coefficient in _SERIES[-2::-1]:
            change = torch.baddbmm(small, small, change, beta=coefficient)
        for _ in range(self.halvings):
            change = torch.baddbmm(change, change, change, beta=2)
        return change

    def _residual(
        self, matrices: list[Tensor], whole: Tensor, small: Tensor, length: float
    ) -> Tensor:
        """Return the residual's sketch (B, r) in a small step of backward Euler from a state."""
        size = self.pencil.size
        move = whole @ small.mT
        state, loads = (whole + _POLE * move).tensor_split([self._state_size], 2)
        slope = move[..., self._state_size - size : self._state_size] * 2**self.halvings / length
        vectors = [slope, *state.split(size, 2)[::-1]]
        terms = sum(
            one @ matrix[:, size:].mT for one, matrix in zip(vectors, matrices, strict=True)
        )
        return (terms - loads[..., : len(self.patterns)] @ self.patterns[:, size:])[:, 0]
