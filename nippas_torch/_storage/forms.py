"""The shape and the number type that a study's solves have in common."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from nippas_torch._outputs.attached import unpacked
from nippas_torch._solver.records import Record

_PARTS = ("values", "terms", "output")
# A complex solver returns complex numbers nearly always; a real one strays where a root fails.
_LEAST_REAL_SHARE = 0.2
#: Fewer solves of an odd length than these are always taken for accidents.
FEWEST_ODD = 2
# Files that are cut short at random may make up this share of the solves. A higher share would
# let a model with changing lengths run for longer before it is stopped.
_ACCIDENTS = 0.1
_MOST_LISTED = 6
SIZE_ADVICE = (
    "the size must not depend on z. Return values over time or frequency as nt.Curve(steps, "
    "values), and a field on one fixed grid"
)


def _kinds_of(record: Record) -> tuple[tuple[int, str, int], ...]:
    """Return the place, the kind and the form of each output that is no number."""
    attached = unpacked(record).items()
    return tuple((place, one.kind.kind, one.kind.form_of(one.value)) for place, one in attached)


class UsualForm:
    """What most solves look like. One that differs counts as failed, whenever it came."""

    def __init__(self) -> None:
        self._shapes: dict[str, Counter[tuple[int, ...]]] = {name: Counter() for name in _PARTS}
        self._kinds: Counter[Hashable] = Counter()
        self._real = self._complex = 0

    def add(self, record: Record) -> bool:
        """Count a solve, and tell whether that changes the verdict on earlier ones."""
        shapes = self.shapes
        was_complex = self.is_complex
        had_complex = self._complex > 0
        for name in _PARTS:
            if (part := getattr(record, name)) is not None:
                self._shapes[name][tuple(part.shape)] += 1
        kinds = self._usual_kinds
        if record.result is not None:
            self._kinds[_kinds_of(record)] += 1
            self._complex += record.result.is_complex()
            self._real += not record.result.is_complex()
        has_flipped = was_complex != self.is_complex and (had_complex or self._real > 0)
        has_flipped |= kinds not in (None, self._usual_kinds)
        return has_flipped or not shapes.items() <= self.shapes.items()

    @property
    def _usual_kinds(self) -> Hashable | None:
        return self._kinds.most_common(1)[0][0] if self._kinds else None

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: seen.most_common(1)[0][0] for name, seen in self._shapes.items() if seen}

    @property
    def is_complex(self) -> bool:
        return self._real < _LEAST_REAL_SHARE * (self._real + self._complex)

    @property
    def odd_count(self) -> int:
        """How many solves differ in shape from the usual one."""
        return max(seen.total() - max(seen.values(), default=0) for seen in self._shapes.values())

    @property
    def is_unsettled(self) -> bool:
        """Whether the shape changes so often that it must be the model's rule, and no accident."""
        for seen in self._shapes.values():
            odd = seen.total() - max(seen.values(), default=0)
            if odd >= FEWEST_ODD and len(seen) > 2 and odd > _ACCIDENTS * seen.total():
                return True
        return False

    def describe_shapes(self) -> str:
        """Name the lengths of the part of the solves that has the most different ones."""
        name, seen = max(self._shapes.items(), key=lambda pair: len(pair[1]))
        listed = [
            f"{' x '.join(map(str, shape))} ({count} solve{'s' if count > 1 else ''})"
            for shape, count in seen.most_common(_MOST_LISTED)
        ]
        more = " and others" if len(seen) > _MOST_LISTED else ""
        return f"the solver's {name} came with the lengths {', '.join(listed)}{more}"

    def misfit(self, record: Record) -> str | None:
        """Say how a solve's shape differs from the usual one, if it does."""
        for name, usual in self.shapes.items():
            if (part := getattr(record, name)) is not None and part.shape != usual:
                return (
                    f"the {name} at z = {record.point.tolist()} have shape {tuple(part.shape)}, "
                    f"but other solves gave {usual}"
                )
        if record.result is not None and self._usual_kinds not in (None, _kinds_of(record)):
            return (
                f"at z = {record.point.tolist()}, other outputs are curves or fields than in other "
                "solves, a curve has another `axis`, or a field has other components"
            )
        return None

    def applied(self, record: Record) -> Record:
        """Return the solve as the study uses it."""
        cause = self.misfit(record)
        parts = {name: getattr(record, name) for name in _PARTS}
        parts = {name: part for name, part in parts.items() if part is not None}
        result = record.result
        if result is not None and result.is_complex() != self.is_complex:
            if self.is_complex:
                record = replace(record, **{name: part + 0j for name, part in parts.items()})
            elif result.imag.any():
                cause = "the solver gave a complex number, and real ones elsewhere"
            else:
                record = replace(record, **{name: part.real for name, part in parts.items()})
        return (
            Record(record.point, record.role, cause=cause, seconds=record.seconds, info=record.info)
            if cause
            else record
        )
