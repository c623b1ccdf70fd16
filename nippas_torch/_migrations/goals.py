"""Up to format 3, a goal could call a single output "u1", whatever name it had."""

from typing import Any

from nippas_torch._tables.labels import name_key

_LAST_WITH_U1 = 3


def with_own_name(goal: dict[str, Any], names: list[str] | None, began_with: int) -> dict[str, Any]:
    """Return a stored goal that calls the output as its study does, which has these `names`."""
    if began_with > _LAST_WITH_U1 or names is None or len(names) != 1:
        return goal

    def own(name: str) -> str:
        return names[0] if name_key(name) == "u1" else name

    changes: dict[str, Any] = {}
    if isinstance(goal.get("limits"), dict):
        changes["limits"] = {own(name): limit for name, limit in goal["limits"].items()}
    if goal.get("names"):
        changes["names"] = [own(name) for name in goal["names"]]
    if goal.get("terms"):
        changes["terms"] = [term | {"subject": own(term["subject"])} for term in goal["terms"]]
    return goal | changes
