"""The time or the frequency that each entry of an output belongs to, for figures."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import normal, seeded_generator
from nippas_torch._solver.blackbox import defines
from nippas_torch._solver.equations import frequencies_of, times_of
from nippas_torch._solver.kinds import kind_of
from nippas_torch._solver.records import Model, Record, with_output


@dataclass(frozen=True)
class Axis:
    #: "time" or "frequency".
    name: str
    #: Each entry's place (q,). Several sensors share their places.
    places: Tensor

    def sensors(self, entries: Tensor) -> Tensor:
        """Return which sensor these entries belong to: the first at a place is number zero."""
        same = self.places[entries, None] == self.places
        return (same & (torch.arange(len(self.places), device=same.device) < entries[:, None])).sum(
            1
        )


def output_axis(model: Model | None, record: Record) -> Axis | None:
    """Return the axis, if each entry of the output depends on the field of one row alone."""
    name = kind_of(model).rows
    values = record.values
    output = record.output
    if name not in ("time", "frequency") or values is None or output is None:
        return None
    places = times_of(model) if name == "time" else frequencies_of(model)

    def output_of(values: Tensor) -> Tensor:
        found = with_output(model, replace(record, values=values, output=None)).output
        assert found is not None
        return found

    if not defines(model, "nonlinear_qoi"):
        values = normal(seeded_generator(values.device, "axis"), values.shape[1]).to(values)
        values = values.expand(len(places), -1)
    # Scaling the rows with one bit of their numbers set shows that bit of each entry's row.
    numbers = torch.arange(len(places), device=values.device)
    base = output_of(values)
    rows = torch.zeros(len(base), dtype=torch.long, device=values.device)
    is_single = True
    for bit in range((len(places) - 1).bit_length()):
        marks = (numbers >> bit & 1)[:, None]
        with_bit, without = (
            ~output_of(values * (1 + one / 8)).isclose(base, 1e-9, 0) for one in (marks, 1 - marks)
        )
        rows = rows + with_bit * 2**bit
        is_single = is_single and not (with_bit & without).any()
    # An entry that is zero, as before a load comes on, shows no row.
    if is_single and len(base) == len(places) and ((rows == numbers) | (rows == 0)).all():
        rows = numbers if rows.any() else rows
    return Axis(name, places[rows.cpu()]) if is_single and len(rows.unique()) > 1 else None
