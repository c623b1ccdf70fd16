"""Builds goals from the keywords of `run` and `ask`, and from their stored form."""

from typing import Any

from nippas_torch._base.errors import StorageError
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.base import Goal
from nippas_torch._sampling.goals.threshold import Threshold

_GOALS: dict[str, type[Goal]] = {goal.kind: goal for goal in (Accuracy, Threshold)}


def goal_from(threshold: Any, **limits: Any) -> Goal:
    return Accuracy(**limits) if threshold is None else Threshold(limits=threshold, **limits)


def described_goal(description: dict[str, Any]) -> Goal:
    """Return the goal whose `describe` gave this."""
    arguments = dict(description)
    if (kind := arguments.pop("kind")) not in _GOALS:
        raise StorageError(f"unknown goal {kind!r}; upgrade nippas-torch")
    return _GOALS[kind](**arguments)
