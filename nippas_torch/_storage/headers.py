"""Checks that a directory holds the study that is being opened."""

from collections.abc import Callable
from dataclasses import replace

from nippas_torch._base.errors import StorageError, StorageWarning, warn
from nippas_torch._base.files import DamagedFileError
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.records import Model, Record, with_output
from nippas_torch._storage.directory import Directory, Header
from nippas_torch._storage.provenance import ADVICE, Provenance
from nippas_torch._storage.same_space import space_difference

_REUSE_THERE = "reuse() (--reuse) takes the solves that still count into a new directory"


def reconciled(
    given: Header,
    directory: Directory,
    model: Model | None,
    provenance: Provenance,
    first_success: Callable[[], Record] | None,
) -> Header:
    """Return the `given` header, completed from the stored one. Refuse one that contradicts it.

    `first_success` reads the first successful solve, if there is one.
    """
    refusal = f"{directory.path} holds a study with"
    try:
        stored = directory.read_header()
    except StorageError as error:
        if directory.header_path.exists() and not isinstance(error, DamagedFileError):
            raise
        if first_success and len(first_success().point) != len(given.domain.names):
            raise StorageError(f"{error}, and its solves have another number of inputs") from None
        warn(StorageWarning(f"{error}; it is not known which model and inputs its solves are of"))
        if first_success:
            provenance.lose()
        return replace(given, is_unconfirmed=provenance.doubt is not None)
    if difference := space_difference(stored.domain, given.domain):
        raise StorageError(
            f"{refusal} other inputs: {difference}. Use another directory; {_REUSE_THERE}"
        )
    found = provenance.resume(stored.model, stored.sources, has_solves=first_success is not None)
    if stored.model and first_success and model is not None and not provenance.accepts:
        found = found or output_change(model, first_success())
    if found:
        hint = ". If a fixed number has become an input or a level, " + _REUSE_THERE
        hint *= capabilities_of(model).program is not None
        raise StorageError(f"{refusal} another model: {'; '.join(found)}. {ADVICE}{hint}")
    if stored.is_unconfirmed and first_success:
        provenance.lose()
    names = given.output_names
    known = stored.output_names
    if first_success and names and names != known and {*names} == {*(known or ())}:
        raise StorageError(f"{refusal} the outputs {known}, in that order")
    if given.gradients_are_optional and first_success:
        # A study goes on as it began.
        given = replace(
            given,
            gradients=given.gradients and stored.gradients,
            gradients_are_optional=stored.gradients_are_optional or stored.gradients,
        )
    return replace(
        given,
        is_unconfirmed=stored.is_unconfirmed and provenance.doubt is not None,
        began_with=stored.began_with if first_success else given.began_with,
        step_error=stored.step_error if first_success else None,
        output_names=names or known,
        about=(stored.about or {}) | (given.about or {}) or None,
        label=stored.label if first_success or model is None else given.label,
    )


def output_change(model: Model | None, record: Record) -> list[str]:
    """Say so if the model's qoi does not give a stored solve's output."""
    if record.values is None or record.output is None:
        return []
    now = with_output(model, replace(record, output=None), record.output_names).output
    assert now is not None
    is_same = now.shape == record.output.shape and (now - record.output).norm() <= 1e-9 * now.norm()
    return [] if is_same else ["its qoi gives another output for a stored solution"]
