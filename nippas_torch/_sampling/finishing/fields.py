"""Fits each field of a study: its solves' principal modes, whose weights get a fit of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._outputs.block import SKETCH_SIZE
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._outputs.fields.sharing import fields_of, meshes_of
from nippas_torch._outputs.fields.transfer import transfer
from nippas_torch._outputs.fields.value import Held
from nippas_torch._sampling.finishing.curves import fitted
from nippas_torch._sampling.finishing.zones import continued, depths_in, with_unseen_points
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._solver.records import Record
from nippas_torch._statistics.quantity import UNKNOWN
from nippas_torch._surrogate.fields import FieldSurrogate, Modes, stored_mesh
from nippas_torch._surrogate.surrogate import Surrogate

_ENTRIES_AT_ONCE = 2**15
# The modes of a field hold at most so many values, unless that leaves fewer than these.
_MOST_VALUES = 2 * 10**7
_FEWEST_MODES = 12
# A mode with less than this share of the first one's square is round-off of their products.
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class FittedField:
    surrogate: FieldSurrogate
    #: Relative errors: of the fit, and of carrying solves to the first mesh.
    errors: tuple[float, float]
    notes: list[str]
    #: If some solves are zero all over: each solve's peak, continued below zero.
    latent_peaks: list[float] | None


def _modes(sampler: Sampler, records: Sequence[Record], rows: list[Tensor]) -> tuple[Modes, float]:
    """Return the modes of rows (q,), and the mean norm of their error. No table of all is made."""

    parts = [slice(n, n + _ENTRIES_AT_ONCE) for n in range(0, len(rows[0]), _ENTRIES_AT_ONCE)]

    def centred(entries: slice) -> Tensor:
        # Differences from the first solve keep what never changes exact.
        table = torch.stack([row[entries] for row in rows]) - rows[0][entries]
        offset[entries] = rows[0][entries] + table.mean(0)
        return (table - table.mean(0)) / unit

    offset = torch.empty_like(rows[0])
    unit = max(float(row.abs().max()) for row in rows) or 1.0
    gram = sum(part @ part.T for part in map(centred, parts))
    squares, vectors = (one.flip(-1) for one in torch.linalg.eigh(gram))
    most = min(SKETCH_SIZE, max(_FEWEST_MODES, _MOST_VALUES // len(offset)))
    count = min(max(int((squares > _ROUND_OFF * squares[0]).sum()), 1), most)
    vectors = vectors[:, :count]
    # The weights are of order one, as samples of them are expanded in float32.
    sizes = (squares[:count] / squares[0].clamp_min(1e-300)).sqrt().clamp_min(1e-8)
    basis = offset.new_empty(count, len(offset))
    left_out = torch.empty_like(offset)
    for entries in parts:
        table = unit * centred(entries)
        basis[:, entries] = (vectors / sizes).T @ table
        left_out[entries] = (table - (vectors * sizes) @ basis[:, entries]).abs().mean(0)
    weights = fitted(sampler, records, None, (vectors * sizes).tolist(), "auto")
    of_weights = weights._quantity().error_sizes[0].cpu().clamp_max(UNKNOWN)
    errors = torch.cat([(of_weights[:, None] * basis[:, one]).norm(dim=0) for one in parts])
    # A new solve lies farther from the modes than those that they were made of.
    errors = errors.hypot(2 * left_out)
    is_known = math.isfinite(weights.error_estimate)
    modes = Modes(weights=weights, offset=offset, basis=basis, errors=errors)
    return modes, float(errors.norm()) if is_known else math.inf


def _on_the_first_mesh(
    name: str, fields: list[Held], first: Held, meshes: dict[int, Tensor], mesh: Mesh
) -> tuple[list[Tensor], Tensor, list[str]]:
    """Return the solves' values (q,), each entry's error from carrying them over, and notes."""
    rows = [one.values.flatten() for one in fields]
    errors = torch.zeros_like(first.values.flatten())
    others = {one.digest for one in fields} - {first.digest}
    outside = 0
    for digest in sorted(others):
        other = Mesh._of_vector(meshes[digest])
        there = transfer(other, mesh, first.on)
        back = transfer(mesh, other, first.on).matrix
        outside = max(outside, there.outside)
        for number, one in enumerate(fields):
            if one.digest == digest:
                values = there.matrix @ one.values.numpy()
                rows[number] = torch.from_numpy(values).flatten()
                # Going there and back again shows about as much as was lost.
                lost = there.matrix @ (back @ values) - values
                errors += torch.from_numpy(lost).abs().flatten()
    count = sum(one.digest in others for one in fields)
    notes = [f"{count} solve(s) of {name!r} were interpolated to the first one's mesh"] * bool(
        count
    )
    notes += [
        f"up to {outside} of the {len(first.values)} {first.on} of {name!r} lie outside the body "
        "of another solve, and take the values of its boundary there; keep the cells, and move "
        "the points"
    ] * bool(outside)
    return rows, errors / max(count, 1), notes


def _fitted_field(
    sampler: Sampler, name: str, output: int, solves: Sequence[Record]
) -> FittedField | None:
    meshes = meshes_of(solves)
    # Damaged files may have taken a mesh along.
    records = [one for one in sampler.training.records if fields_of(one)[output].digest in meshes]
    if not records:
        return None
    fields = [fields_of(one)[output] for one in records]
    # The sampler takes told solves in an order of its own.
    digests = {one.digest for one in fields}
    held = (own[output] for own in map(fields_of, solves) if output in own)
    first = next(one for one in held if one.digest in digests)
    mesh = Mesh._of_vector(meshes[first.digest])
    rows, of_transfer, notes = _on_the_first_mesh(name, fields, first, meshes, mesh)
    modes, error = _modes(sampler, records, rows)
    modes.errors = modes.errors.hypot(of_transfer)
    sign = 0
    if first.values.ndim == 1 and not all(row.all() for row in rows):
        sign = all((row >= 0).all() for row in rows) - all((row <= 0).all() for row in rows)
    zones = [(row != 0).numpy() for row in rows] if sign else []
    gate = None
    latent_peaks = None
    # Zeros at a support are the same in every solve, and need no gate.
    if any((zone != zones[0]).any() for zone in zones):
        x = sampler.pool.domain.chart(torch.stack([one.point for one in records])).cpu()
        depths = depths_in(zones, mesh._places(first.on), x)
        gate = _modes(sampler, records, depths)[0]
        modes.errors = with_unseen_points(modes.errors, zones, depths)
        peaks = torch.stack([one.values.max() for one in fields])
        if sign > 0 and not peaks.all() and len(records) == len(sampler.training):
            latent_peaks = continued(x, peaks).tolist()
    size = max(sum(float(row.norm()) for row in rows) / len(rows), 1e-300)
    errors = error / size, float(of_transfer.norm()) / size
    surrogate = FieldSurrogate(
        modes=modes,
        gate=gate,
        sign=sign,
        shape=[*first.values.shape],
        is_norm=first.is_norm,
        on=first.on,
        mesh_vector=stored_mesh(mesh),
        error_estimate=math.hypot(*errors, sampler.solver_error()),
        highest=None,
    )
    return FittedField(surrogate.to(sampler.pool.x.device), errors, notes, latent_peaks)


def fitted_fields(sampler: Sampler, solves: Sequence[Record]) -> dict[str, FittedField]:
    """`solves` are all those of the study, in the order in which they were stored."""
    training = sampler.training
    names = training.layout.names
    found = {
        names[output]: _fitted_field(sampler, names[output], output, solves)
        for output in fields_of(training.records[0])
    }
    return {name: one for name, one in found.items() if one is not None}


def fitted_latent_peaks(sampler: Sampler, fields: dict[str, FittedField]) -> Surrogate | None:
    """Fit the peaks that are at times zero. Only this fit can tell how often they are not."""
    columns = {f"peak of {k}": one.latent_peaks for k, one in fields.items() if one.latent_peaks}
    if not columns:
        return None
    rows = [[*row] for row in zip(*columns.values(), strict=True)]
    found = fitted(sampler, sampler.training.records, [*columns], rows, "auto")
    return found._with_failing(sampler.pool.failing_region())
