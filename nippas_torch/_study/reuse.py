"""Takes in the solves of another study, or the networks of a zoo."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import DataWarning, InputError, warn
from nippas_torch._base.progress import progress_bar
from nippas_torch._outputs.fields.sharing import meshes_of, with_meshes
from nippas_torch._solver.capabilities import WANTED_ERROR, WantedError, capabilities_of
from nippas_torch._solver.records import Record, Role
from nippas_torch._solver.solving import solve
from nippas_torch._storage.directory import Header
from nippas_torch._storage.headers import output_change
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.repeats import settle_doubt

# Solves this share of an input's range outside the space still steady the fit at its edge. Farther
# ones would make it follow what does not matter.
_MARGIN = 0.25
# No stored network is too coarse for this, so none is trained.
_AS_IT_IS = WantedError(1e30)
_WORTH_A_NOTE = 5


def _useful(ledger: Ledger, points: list[list[float]]) -> list[int]:
    """Return which points lie in or near the space, and have not been solved."""
    domain = ledger.header.domain
    z = domain.chart.centre.new_tensor(points).reshape(-1, len(domain.names))
    x = domain.chart(z)
    bulk = domain.spread_evenly(1024, 0)
    room = _MARGIN * (bulk.amax(0) - bulk.amin(0))
    is_near = ((x >= bulk.amin(0) - room) & (x <= bulk.amax(0) + room)).all(1)
    is_useful = (is_near & domain.chart.reaches(z, x)).tolist()
    known = {tuple(record.point.tolist()) for record in ledger.records if record.cause is None}
    firsts = {tuple(point): row for row, point in reversed(list(enumerate(points)))}
    return sorted(row for point, row in firsts.items() if is_useful[row] and point not in known)


class OtherModelError(InputError):
    """The solves that are offered are not those of the study's model."""

    def __init__(self, differences: list[str]) -> None:
        super().__init__(f"cannot reuse a study of another model: {'; '.join(differences)}")


def solves_of(
    other: Ledger, ledger: Ledger, solve_now: Callable[[Tensor], Record]
) -> Iterator[Record]:
    """Yield the successful solves of the `other` study that this one can use."""
    seal = other.provenance.seal
    doubt = other.provenance.doubt
    solved = [n for n, one in zip(other.numbers, other.records, strict=True) if one.cause is None]
    carried, settled = _carried_over(other, ledger) if solved else (None, [])
    if carried is None and (found := _differences(other.header, ledger.header)):
        raise OtherModelError(found)
    device = ledger.header.domain.law.device
    is_compared = bool(solved and not ledger.provenance.accepts)
    if is_compared and seal and ledger.model is not None:
        sources = copy.deepcopy(other.provenance.sources)
        found, doubt = ledger.provenance.compared(seal, sources, settled)
        first = carried[0] if carried else other.whole(solved[0])
        if found := found or output_change(ledger.model, first.to(device)):
            raise OtherModelError(found)
    elif is_compared and seal and ledger.provenance.seal:
        raise InputError("reuse() must compare the two models, so open this study with its model")
    records = carried or [one for one in other.records if one.cause is None]
    rows = _useful(ledger, [one.point.tolist() for one in records])
    own = [one for one in carried if one.seconds is not None] if carried else other.solved
    if rows and is_compared and doubt and own and ledger.model is not None:
        settle_doubt(ledger, doubt, own, solve_now)
    if rows and other.provenance.sources:
        ledger.adopt_sources(other.provenance.sources)
    if rows and not (carried or ledger.header.output_names) and other.header.output_names:
        ledger.name_outputs(other.header.output_names)
    meshes = meshes_of([*records, *other.records])
    for row in rows:
        record = carried[row] if carried else other.whole(solved[row])
        record = replace(record, **with_meshes(record, meshes))
        yield replace(record.to(device), role=Role.TOLD, attempts=1)


def _differences(theirs: Header, ours: Header) -> list[str]:
    if theirs.domain.names != ours.domain.names:
        return [f"its inputs are {theirs.domain.names}, not {ours.domain.names}"]
    if difference := theirs.domain.notation.difference(ours.domain.notation, may_grow=True):
        return [difference]
    if theirs.output_names and ours.output_names not in (None, theirs.output_names):
        return [f"its outputs are {theirs.output_names}, not {ours.output_names}"]
    return []


def _carried_over(other: Ledger, ledger: Ledger) -> tuple[list[Record] | None, list[str]]:
    """Return a program's solves as it would make them now, and the changes that they survive.

    Their folders show what the program got. Without that evidence, there are none.
    """
    program = capabilities_of(ledger.model).program
    seal = other.provenance.seal
    if program is None or seal is None or seal.is_of_format_1:
        return None, []
    kept = program.kept([other.directory.path / "work"] if other.directory else [])
    changed = [part for part in ledger.provenance.changed_parts(seal) if kept.can_prove(part)]
    if ledger.provenance.accepts and other.header.domain.names == ledger.header.domain.names:
        changed = [part for part in changed if kept.is_about_outputs(part)]
    notation = other.header.domain.notation
    commands = (other.header.about or {}).get("commands")
    if notation.field_difference(ledger.header.domain.notation):
        return None, []
    found = [
        kept.carried_over(
            other.whole(number), notation.by_name(one.point.tolist()), changed, commands or []
        )
        for number, one in zip(other.numbers, other.records, strict=True)
        if one.cause is None
    ]
    records = [ledger.as_used(one) for one in found if isinstance(one, Record)]
    reasons = [one for one in found if isinstance(one, str)]
    if not records:
        said = ledger.provenance.compared(seal, None)[0] or _differences(
            other.header, ledger.header
        )
        raise OtherModelError([*said, reasons[0]])
    if reasons:
        warn(DataWarning(f"{len(reasons)} solve(s) cannot be reused, the first as {reasons[0]}"))
    return records, changed


def networks_of(source: Any, ledger: Ledger, device: torch.device) -> Iterator[Record]:
    """Yield the solves that a zoo's networks give as they are."""
    model = ledger.model
    stored_points = capabilities_of(ledger.model).stored_points
    if model is None or stored_points is None:
        raise InputError(
            f"reuse() needs a Study or a study's directory, or a zoo if the model is a PINNSolver; "
            f"got {source!r:.120}"
        )
    points = stored_points(source)
    rows = _useful(ledger, points)
    gradient = "own" if ledger.header.gradients else None
    with progress_bar("network", len(rows), 0, True, "reusing") as bar:
        for row in rows:
            point = torch.tensor(points[row], dtype=torch.float64, device=device)
            token = WANTED_ERROR.set(_AS_IT_IS)
            try:
                record = solve(model, point, Role.TOLD, gradient)
            finally:
                WANTED_ERROR.reset(token)
            bar.update()
            if record.info.get("tol") == _AS_IT_IS.tol:
                # A later run has the network trained further if it needs a smaller error.
                record = replace(record, info=record.info | {"tol": record.error})
            if record.cause is None:
                yield replace(record, reads=None).to(ledger.header.domain.law.device)


def reuse_notes(ledger: Ledger) -> list[str]:
    stored_points = capabilities_of(ledger.model).stored_points
    count = len(_useful(ledger, stored_points(None))) if stored_points else 0
    note = (
        f"the zoo holds {count} more networks in or near this space; study.reuse(zoo) (--reuse) "
        "takes them in without training"
    )
    return [note] if count >= _WORTH_A_NOTE else []
