"""In format 3, the only outputs beside numbers were curves, and a solve did not name their kind."""

from typing import Any


def with_attached_values(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a stored solve as today's `Record` has them."""
    fields = dict(fields)
    curves = fields.pop("curves", None)
    places = fields.pop("curve_places", None)
    if curves is not None:
        fields["attached"] = curves
        fields["attached_places"] = [place and _place(*place) for place in places]
    return fields


def _place(start: int, steps: int, axis: int) -> list[Any]:
    return ["curve", start, steps, steps, axis]
