"""Frequency sweeps and eigenproblems."""

import torch

from nippas_torch._reduced.formulations.base import Formulation
from nippas_torch._reduced.operators import LinearOperators, Operators
from nippas_torch._reduced.sources.base import Setting
from nippas_torch._reduced.sources.matrices import Matrices
from nippas_torch._reduced.sources.matrix_kinds import ModalMatrices, SweptMatrices
from nippas_torch._reduced.systems.modes import Ritz
from nippas_torch._reduced.systems.sweep import Sweep


class Swept(Formulation):
    def __init__(self, setting: Setting, source: Matrices, kind: SweptMatrices) -> None:
        self._setting = setting
        self._source = source
        self._frequencies = kind.frequencies

    def system(self, operators: Operators, *, has_sketch: bool) -> Sweep:
        assert isinstance(operators, LinearOperators)
        if not has_sketch:
            operators = operators.leading(operators.size, has_sketch=False)
        # The loads' rows are real and imaginary by turns.
        signals = operators.loads.signals
        signals = signals.unflatten(1, (signals.shape[1] // 2, 2)).transpose(1, 2)
        return Sweep(
            pencil=operators.pencil,
            frequencies=self._frequencies,
            signals=signals.contiguous(),
            patterns=operators.loads.patterns,
        )

    def advice(self, error: float) -> list[str]:
        pencil = self._source.operators().pencil
        _, damping, _, *imaginary = pencil.counts
        if damping or any(imaginary):
            return []
        x = self._setting.probes[:64:2]
        matrices = pencil.matrices(pencil.weights(x, self._setting.domain.chart.inverse(x)))[0]
        mass, _, stiffness = (matrix[:, : pencil.size] for matrix in matrices[:3])
        # By Sylvester's law of inertia, these count the resonances below each end of the sweep.
        below_first, below_last = (
            torch.linalg.eigvalsh(stiffness - square * mass).lt(0).sum(1)
            for square in self._frequencies.square().aminmax()
        )
        if below_last.max() <= below_first.min():
            return []
        return [
            "without damping the response is unbounded at the resonances within the sweep, so its "
            "mean and deviation do not exist there; use quantiles, or add damping"
        ]


class Modal(Formulation):
    def __init__(self, kind: ModalMatrices) -> None:
        self._kind = kind

    def system(self, operators: Operators, *, has_sketch: bool) -> Ritz:
        assert isinstance(operators, LinearOperators)
        if not has_sketch:
            operators = operators.leading(operators.size, has_sketch=False)
        kind = self._kind
        return Ritz(
            pencil=operators.pencil,
            count=kind.count,
            shift=kind.shift,
            rigid=kind.rigid or 0,
            zero=kind.zero,
        )

    def method(self, operators: Operators) -> str:
        return "Rayleigh-Ritz"
