"""Builds goals from the keywords of `run` and `ask`, and from their stored form."""

from dataclasses import asdict, fields
from typing import Any

from nippas_torch._base.errors import InputError, StorageError
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.base import Goal
from nippas_torch._sampling.goals.calibration import Calibration
from nippas_torch._sampling.goals.design import Design
from nippas_torch._sampling.goals.state import Stopping
from nippas_torch._sampling.goals.threshold import Threshold
from nippas_torch._sampling.goals.view import View

_KINDS: dict[type[Goal], str] = {
    Accuracy: "accuracy",
    Threshold: "threshold",
    Calibration: "calibration",
    Design: "design",
}
# The kind of a goal that holds a user's code, of which only the name is stored.
_CODE = "code"


class Unanswered(Accuracy):
    """Stands in for a goal that cannot be answered here, and says why."""

    def __init__(self, cause: str) -> None:
        self._cause = cause

    def notes(self, view: View) -> list[str]:
        return [f"the study's goal has no answer here: {self._cause}"]


class SurrogateAlone(Goal):
    """Gives the surrogate of a calibration or a design, and spares the time of its answer."""

    _is_aimed = True


def goal_from(goal: Any = None, threshold: Any = None) -> Goal:
    if goal is None:
        return Accuracy() if threshold is None else Threshold(threshold)
    if not isinstance(goal, Goal):
        raise InputError(f"goal must be a Calibration, a Design or another Goal, got {goal!r:.80}")
    if threshold is not None:
        raise InputError("give either a goal or a threshold")
    return goal


def description_of(goal: Goal, stopping: Stopping) -> dict[str, Any]:
    arguments = goal._arguments() if type(goal) in _KINDS else None
    if arguments is None:
        return {"kind": _CODE, "name": type(goal).__name__} | asdict(stopping)
    return {"kind": _KINDS[type(goal)]} | asdict(stopping) | arguments


def described(description: dict[str, Any]) -> tuple[Goal, Stopping]:
    """Return the goal and the keywords of which `description_of` gave this."""
    arguments = dict(description)
    stopping = Stopping(**{field.name: arguments.pop(field.name) for field in fields(Stopping)})
    if (kind := arguments.pop("kind")) == _CODE:
        cause = f"it is a {arguments['name']} that holds code; give it to result(goal=...)"
        return Unanswered(cause), Stopping()
    for goal, name in _KINDS.items():
        if name == kind:
            return goal._from_arguments(arguments), stopping
    raise StorageError(f"unknown goal {kind!r}; upgrade nippas-torch")
