"""Puts a source, its basis and a formulation together, and feeds them the solves."""

from functools import partial
from typing import Any

from torch import Tensor

from nippas_torch._reduced.formulations.base import Formulation
from nippas_torch._reduced.formulations.harmonic import Modal, Swept
from nippas_torch._reduced.formulations.in_time import Exponential, Stepped
from nippas_torch._reduced.formulations.steady import Steady
from nippas_torch._reduced.model import ReducedModel
from nippas_torch._reduced.operators import Operators
from nippas_torch._reduced.sources.base import Setting, Source, TimeSource, Trial
from nippas_torch._reduced.sources.matrices import Matrices, SteadyMatrixSource, TimeMatrixSource
from nippas_torch._reduced.sources.matrix_kinds import ModalMatrices, SweptMatrices
from nippas_torch._reduced.sources.steady_terms import SteadyTerms
from nippas_torch._reduced.sources.time_terms import LinearTimeTerms, NonlinearTimeTerms
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.kinds import Kind, kind_of
from nippas_torch._solver.records import Record


def can_reduce(model: object) -> bool:
    """Tell whether the model declares enough of its equation."""
    kind = kind_of(model)
    if kind in (Kind.STEADY, Kind.IN_TIME):
        return bool(getattr(model, "linear", False)) or defines(model, "operators")
    return kind is not Kind.PLAIN


def needs_terms(model: object) -> bool:
    """Tell whether each solve must come with its operator terms."""
    kind = kind_of(model)
    return kind is Kind.STEADY or (kind is Kind.IN_TIME and not defines(model, "operators"))


def _parts(setting: Setting, first: Record) -> tuple[Source, Formulation]:
    in_time: TimeSource
    match kind_of(setting.model):
        case Kind.STEADY:
            return SteadyTerms(setting, first), Steady()
        case Kind.ASSEMBLED:
            return SteadyMatrixSource(setting, first), Steady()
        case Kind.IN_TIME:
            terms = LinearTimeTerms if setting.model.linear else NonlinearTimeTerms
            in_time = terms(setting, first)
            return in_time, Stepped(in_time)
        case Kind.STEPPED:
            in_time = TimeMatrixSource(setting, first)
            if Exponential.suits(first):
                return in_time, Exponential(in_time.times, first)
            return in_time, Stepped(in_time)
        case Kind.SWEPT:
            swept = SweptMatrices(setting, first)
            source = Matrices(setting, first, swept)
            return source, Swept(setting, source, swept)
        case _:
            modal = ModalMatrices(setting, first)
            return Matrices(setting, first, modal), Modal(modal)


class Reduction:
    def __init__(self, setting: Setting, first: Record) -> None:
        """`first` is the first solve with values. It is taken in by `add`, like the others."""
        self._domain = setting.domain
        self.source, self._formulation = _parts(setting, first)

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self.source.basis.size

    def add(self, x: Tensor, record: Record) -> dict[str, Any]:
        """Take in a new solve at x (k,). Return JSON that spares `restore` its searches."""
        trial = Trial(x, record, partial(self._output, x))
        self.source.examine(trial)
        self.source.add(x, record)
        matched = self._formulation.match(x, record)
        reviewed = self.source.review(trial, self._formulation.floor)
        return {"formulation": matched, "source": reviewed}

    def restore(self, x: Tensor, record: Record, state: dict[str, Any]) -> None:
        """Take in a stored solve, with what `add` returned for it."""
        self.source.add(x, record)
        self._formulation.restore(record, state["formulation"])
        self.source.restore(state["source"])

    def _output(self, x: Tensor, operators: Operators) -> Tensor:
        model = ReducedModel(self.source, operators, self._formulation, self._domain)
        return model.outputs(x[None], model.solutions(x[None]))[0]

    def model(self) -> ReducedModel:
        return ReducedModel(self.source, self.source.operators(), self._formulation, self._domain)

    def advice(self, error: float) -> list[str]:
        """Say what the user could do about the relative `error`."""
        if not self.size:
            return []
        return self.source.advice(error) + self._formulation.advice(error)
