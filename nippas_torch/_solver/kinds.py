"""The kinds of model, and the rows of their solutions."""

from enum import Enum

from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._solver.dynamics import (
    Eigenproblem,
    FrequencyResponse,
    TransientSystem,
    Vibration,
)
from nippas_torch._solver.equations import LinearSystem, TimeDependent


class Kind(Enum):
    """The kinds of model. Each has its own reduction, and some have no residual of terms."""

    #: A function, or no model at all.
    PLAIN = "plain"
    STEADY = "steady"
    IN_TIME = "in time"
    ASSEMBLED = "assembled"
    #: Assembled, and of first or second order in time.
    STEPPED = "stepped"
    SWEPT = "swept"
    MODAL = "modal"

    @property
    def rows(self) -> str | None:
        """What the rows of a solve's values (T, n) stand for, or None if they are a vector."""
        return _ROWS.get(self)


_ROWS = {Kind.IN_TIME: "time", Kind.STEPPED: "time", Kind.SWEPT: "frequency", Kind.MODAL: "mode"}
# Subclasses come before their bases.
_KINDS = {
    TimeDependent: Kind.IN_TIME,
    LinearSystem: Kind.ASSEMBLED,
    TransientSystem: Kind.STEPPED,
    Vibration: Kind.STEPPED,
    FrequencyResponse: Kind.SWEPT,
    Eigenproblem: Kind.MODAL,
    BlackBox: Kind.STEADY,
}


def kind_of(model: object) -> Kind:
    return next((kind for base, kind in _KINDS.items() if isinstance(model, base)), Kind.PLAIN)
