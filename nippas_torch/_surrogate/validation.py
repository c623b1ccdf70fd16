"""Fresh solves beside the surrogate."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nippas_torch._base.digits import percent
from nippas_torch._base.errors import InputError, SolveError
from nippas_torch._base.parts import rebuilt
from nippas_torch._base.tensors import CPU, as_real
from nippas_torch._equation.survey import survey_of
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._outputs.fields.sharing import fields_of, meshes_of
from nippas_torch._outputs.fields.transfer import transfer
from nippas_torch._outputs.fields.value import Held
from nippas_torch._solver.examination import SURVEY
from nippas_torch._solver.placement import device_hint, placed_on
from nippas_torch._solver.records import Failure, Model, Record, Role, output_names_of, with_output
from nippas_torch._solver.solving import solve
from nippas_torch._spaces.space import Space
from nippas_torch._statistics.quantity import Quantity
from nippas_torch._surrogate.fields import FieldSurrogate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Validation:
    """Fresh solves at `points` (B, d) beside the surrogate.

    solved, predicted: the outputs (B, q) of the solver and of the surrogate.
    error: mean |u - surrogate| over mean |u|; of named outputs, the worst of their `errors`.
    failures: the solves that failed, which are left out of the rest.

    >>> surrogate.validate(lambda z: z.sum(), count=5).solved.shape
    torch.Size([5, 1])
    """

    points: Tensor
    solved: Tensor
    predicted: Tensor
    error: float
    failures: list[Failure]
    errors: dict[str, float] = field(default_factory=dict)
    #: The entries of each output that has an error of its own.
    _spans: list[slice] = field(default_factory=list, repr=False)

    def plot(self) -> "Figure":
        """Return a parity plot.

        >>> surrogate.validate(lambda z: z.sum(), count=5).plot().savefig("parity.png")
        """
        from nippas_torch._base.plotting import BLUE, GREY, panels, plain

        figure, (left, right) = panels(2)
        # Named outputs may differ in size by decades, so the worst one is shown alone.
        worst = max(
            [*self.errors][: len(self._spans)], key=lambda name: self.errors[name], default=None
        )
        columns = slice(None)
        if worst is not None:
            columns = self._spans[list(self.errors).index(worst)]
        solved, predicted = (
            as_real(part[:, columns]).cpu().flatten() for part in (self.solved, self.predicted)
        )
        solved, predicted = (part[:: 1 + len(part) // 5000] for part in (solved, predicted))
        error = self.error if worst is None else self.errors[worst]
        title = f"{plain(worst or 'output')}: relative error {percent(error)}"
        left.axline((float(solved[0]), float(solved[0])), slope=1, color=GREY, linewidth=1)
        left.scatter(solved, predicted, s=14, color=BLUE)
        left.set(xlabel="solver", ylabel="surrogate", title=title)
        right.axhline(0, color=GREY, linewidth=1)
        right.scatter(solved, predicted - solved, s=14, color=BLUE)
        right.set(xlabel="solver", ylabel="surrogate minus solver")
        return figure


def validation_points(quantity: Quantity, count: int, seed: int) -> Tensor:
    return Space(rebuilt(quantity.domain, CPU)).sample(count, seed).to(quantity.offset.device)


def validated(
    surrogate: Any,
    model: Model,
    count: int,
    seed: int,
    solver_device: str | torch.device | None,
) -> Validation:
    quantity = surrogate._quantity()
    points = validation_points(quantity, count, seed)
    device = torch.device(solver_device or placed_on(model) or points.device)
    # One at a time: a solution may be far larger than its output.
    records = (solve(model, point.to(device), Role.CHECK) for point in points)
    token = SURVEY.set(survey_of(model, quantity.domain))
    try:
        return compared(surrogate, model, records, device)
    finally:
        SURVEY.reset(token)


def compared(
    surrogate: Any, model: Model, records: Iterable[Record], device: torch.device
) -> Validation:
    """Compare the surrogate with solves that the model has made on this `device`."""
    quantity = surrogate._quantity()
    layout = quantity.layout
    fields = {f"peak of {name}": name for name in getattr(surrogate, "field_names", ())}
    names = [fields.get(name, name) for name in layout.names] if layout.has_names else None
    # The sums of each field's misses and of its sizes.
    sums = {name: torch.zeros(2, dtype=torch.float64, device=CPU) for name in fields.values()}
    failures = []
    solves = []
    for record in records:
        record = record.to(quantity.offset.device)
        if names and output_names_of(model, record):
            record = record.in_order(names)
        record = with_output(model, record, names)
        if record.output is None or (record.output.is_complex() and not layout.is_complex):
            cause = record.cause or "the solver gave a complex number"
            failures.append(Failure(record.point, cause, record.details))
        elif not layout.suits(record):
            raise InputError("the model's outputs are of other kinds than those of the surrogate")
        elif len(record.output) != len(layout.spans):
            raise InputError(
                f"the model has {len(record.output)} outputs, and the surrogate {len(layout.spans)}"
            )
        else:
            solves.append((record.point, layout.decoded(layout.encoded(record))))
            for output, held in fields_of(record).items() if names else ():
                if names and names[output] in sums:
                    sums[names[output]] += _miss(surrogate._fields[names[output]], held, record)
    if not solves:
        first = failures[0]
        raise SolveError(
            f"all {len(failures)} validation solves failed: {first.cause}\n"
            f"{first.details}{device_hint(device)}".rstrip()
        )
    points, solved = (torch.stack(part) for part in zip(*solves, strict=True))
    predicted = quantity.layout.decoded(quantity.outputs(quantity.domain.chart(points)))
    misses, sizes = (quantity.judged(part.abs()).mean(0) for part in (solved - predicted, solved))
    errors = (misses / sizes.clamp_min(1e-300)).tolist()
    named = dict(zip(layout.names if names else (), errors, strict=False))
    named |= {name: float(miss / size) for name, (miss, size) in sums.items() if size > 0}
    worst = max([*errors, *named.values()])
    return Validation(
        points, solved, predicted, worst, failures, named, layout.spans if names else []
    )


@torch.no_grad()
def _miss(field: FieldSurrogate, held: Held, record: Record) -> Tensor:
    """Return the norms (2,) of a field's error at a solve, and of the solve's own field."""
    values = held.values
    if held.digest != field.mesh._digest:
        mesh = Mesh._of_vector(meshes_of([record])[held.digest])
        values = torch.from_numpy(transfer(mesh, field.mesh, field.on).matrix @ values.numpy())
    values = values.norm(dim=1) if held.is_norm else values
    return torch.stack([torch.dist(field(record.point).to(values), values), values.norm()])
