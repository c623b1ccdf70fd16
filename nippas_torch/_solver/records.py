"""One finished solve, checked and ready to store."""

import hashlib
import json
import math
import re
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, SolveError
from nippas_torch._base.secrets import masked
from nippas_torch._base.tensors import as_tensor
from nippas_torch._outputs.attached import Attached, Places, attached_of, kind_of_value, packed
from nippas_torch._solver.blackbox import BlackBox, Solution, defines, has_qoi
from nippas_torch._solver.dynamics import Eigenproblem, mode_count
from nippas_torch._solver.equations import frequencies_of, times_of
from nippas_torch._solver.kinds import Kind, kind_of
from nippas_torch._solver.reads import Reads
from nippas_torch._tables.labels import labelled, order_of
from nippas_torch._tables.titles import is_remark

Model = BlackBox | Callable[[Tensor], Any]
NO_RESAMPLED_GRADIENTS = "a study of curves or Fields cannot use gradients; leave them out"
_LONGEST_TEXT = 100_000
_GAP_WORDS = ("#n/a", "<na>", "n/a", "nan")
_TEXT = re.compile(r""""[^"]*"|'[^']*'""")
_RESULTS = ("values", "terms", "output")


@dataclass(frozen=True)
class Failure:
    """A solve without a result: its `point` (d,), the `cause`, and `details` such as a traceback.

    >>> study.tell([0.5, 0.5], RuntimeError("no mesh"))
    >>> study.failures[-1].cause
    'RuntimeError: no mesh'
    """

    point: Tensor
    cause: str
    details: str = field(default="", repr=False)


class Role(StrEnum):
    """How a solve's point was chosen. The values are stored in files."""

    #: By the selected fit's own criterion.
    GREEDY = "greedy"
    #: At random, to confirm an error estimate.
    CHECK = "check"
    #: Next to an earlier solve, to test for noise or to check gradients.
    REPEAT = "repeat"
    #: By a goal's own criterion. The value is that of the first such goal.
    AIMED = "threshold"
    #: By `ask`, and solved outside the study.
    ASKED = "asked"
    #: By the user.
    TOLD = "told"


@dataclass(frozen=True)
class Record:
    """A solve, with the `role` of its point."""

    point: Tensor
    role: Role
    values: Tensor | None = None
    terms: Tensor | None = None
    #: None if the solve failed, or while the model's qoi cannot be applied to the values.
    output: Tensor | None = None
    cause: str | None = None
    details: str = ""
    error: float | None = None
    seconds: float | None = None
    info: dict[str, Any] = field(default_factory=dict)
    #: The names that the solver gave to its values, or to their columns.
    names: list[str] | None = None
    #: The names that the model's qoi gave to the output.
    output_names: list[str] | None = None
    #: The output's derivatives (q, d).
    gradient: Tensor | None = None
    #: Whether the solve looked as if it could give gradients, and gave none.
    is_differentiable: bool = False
    #: How often the point was tried; all tries but the last failed.
    attempts: int = 1
    #: The vectors of all outputs that are no numbers, such as curves. `output` holds their peaks.
    attached: Tensor | None = None
    attached_places: Places | None = None
    #: What the solve has opened. A study takes that in, and does not store it with the solve.
    reads: Reads | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Between processes, torch would share each tensor through a descriptor that stays open.
        return {
            name: value.cpu().numpy() if isinstance(value, Tensor) else value
            for name, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = (
                torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
            )

    def to(self, device: torch.device) -> "Record":
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        moved: dict[str, Any] = {name: value.to(device) for name, value in tensors.items()}
        return replace(self, **moved)

    @property
    def is_told(self) -> bool:
        """Whether the solve was made outside the study."""
        return self.role in (Role.TOLD, Role.ASKED)

    @property
    def result(self) -> Tensor | None:
        """What the solver returned: the values, or else the plain output."""
        return self.output if self.values is None else self.values

    def digest(self) -> str:
        """Return a mark that tells this solve from another under the same number."""
        tensors = self.point, self.output, self.attached
        parts = [part.cpu().numpy().tobytes() for part in tensors if part is not None]
        return hashlib.sha256(b"".join(parts)).hexdigest()[:12]

    def in_order(self, names: list[str]) -> "Record":
        """Return the solve with just these of its named entries, in this order."""
        if self.names is None or self.result is None or self.names == names:
            return self
        what = f"the result at z = {self.point.tolist()}"
        order = order_of(names, self.names, what)
        size = len(self.result)
        width = len(self.names)

        def ordered(tensor: Tensor | None) -> Tensor | None:
            if tensor is None or tensor.shape[-1] != size:
                return tensor
            return tensor.unflatten(-1, (-1, width))[..., order].flatten(-2)

        parts: dict[str, Any] = {name: ordered(getattr(self, name)) for name in _RESULTS}
        if self.gradient is not None and len(self.gradient) == size:
            parts["gradient"] = self.gradient.unflatten(0, (-1, width))[:, order].flatten(0, 1)
        if self.attached_places:
            parts["attached_places"] = [self.attached_places[place] for place in order]
        return replace(self, names=[self.names[place] for place in order], **parts)


class ProgramError(SolveError):
    """An outside program failed. A traceback would show our code, and say nothing of the cause."""

    def __init__(self, message: str, info: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.info = info or {}


def failed(point: Tensor, role: Role, error: BaseException) -> Record:
    if isinstance(error, ProgramError):
        return Record(point, role, cause=str(error)[:_LONGEST_TEXT], info=error.info)
    cause = str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
    trace = "".join(traceback.format_exception(error))[-_LONGEST_TEXT:]
    return Record(point, role, cause=masked(cause[:_LONGEST_TEXT]), details=_without_texts(trace))


def _without_texts(trace: str) -> str:
    """A traceback shows lines of code, in which any text may be a password."""

    def blanked(match: re.Match[str]) -> str:
        return match[0][0] + "*" * (len(match[0]) - 2) + match[0][0]

    lines = trace.splitlines(keepends=True)
    return masked(
        "".join(_TEXT.sub(blanked, one) if one.startswith("    ") else one for one in lines)
    )


def from_model(value: Any, what: str, device: torch.device) -> Tensor:
    try:
        return as_tensor(value, what, device, allow_complex=True).detach()
    except InputError as error:
        raise ModelError(str(error)) from None


class Flattened(NamedTuple):
    """A result as numbers (n,), with their `names` if it has any, and its entries of text."""

    numbers: Tensor
    names: list[str] | None
    texts: dict[str, str]
    #: For each number, the value whose peak it is, if any. It is empty if all are plain numbers.
    attached: list[Attached | None]


def flattened(value: Any, what: str, device: torch.device) -> Flattened:
    if (alone := attached_of(value, what)) is not None:
        return Flattened(alone.peak[None].to(device), None, {}, [alone])
    named = labelled(value)
    if named is None:
        if isinstance(value, list | tuple) and any(map(kind_of_value, value)):
            raise ModelError(f"{what}: return curves and fields in a dictionary, which names them")
        # Cloned, because a solver may reuse its buffers.
        return Flattened(torch.atleast_1d(from_model(value, what, device)).clone(), None, {}, [])
    counts = Counter(named[0])
    parts = []
    names = []
    texts = {}
    attached: dict[str, Attached] = {}
    for name, entry in zip(*named, strict=True):
        if counts[name] > 1:
            raise ModelError(f"{what}: several entries are named {name!r}; rename them")
        if isinstance(entry, str) and entry.casefold() in _GAP_WORDS and not is_remark(name):
            entry = None
        if isinstance(entry, str):
            texts[name] = entry
            continue
        if (own := attached_of(entry, f"{what} {name!r}")) is not None:
            attached[name] = own
            entry = own.peak
        part = from_model(math.nan if entry is None else entry, f"{what}: {name!r}", device)
        parts.append(part.flatten())
        names += [f"{name}[{i}]" for i in range(part.numel())] if part.numel() != 1 else [name]
    if not parts:
        raise SolveError(f"{what} holds no numbers: {texts}")
    if not attached:
        return Flattened(torch.cat(parts), names, texts, [])
    if any(part.is_complex() for part in parts):
        raise ModelError(f"{what}: beside curves, give a complex number as two real ones")
    return Flattened(torch.cat(parts), names, texts, [attached.get(name) for name in names])


def recorded(model: Model | None, point: Tensor, role: Role, answer: Any) -> Record:
    """Turn a solution, a plain output or an exception into a record."""
    if isinstance(answer, BaseException):
        return failed(point, role, answer)
    is_solution = isinstance(answer, Solution)
    solution = answer if is_solution else Solution(answer)
    what = "the solution's values" if is_solution else "the model's output"
    if solution.values is None:
        return Record(point, role, cause="the solver returned None")
    try:
        values, names, texts, attached = flattened(solution.values, what, point.device)
    except SolveError as empty:
        return Record(point, role, cause=str(empty))
    names = names if solution.names is None else list(solution.names)
    if names is not None and (not names or len(values) % len(names)):
        raise ModelError(f"{what}: {len(names)} names do not suit {len(values)} values")
    if attached and is_solution and (solution.terms is not None or has_qoi(model)):
        raise ModelError(
            f"{what} hold a Curve or a Field, which is the output; it takes no terms and no qoi"
        )
    if attached and solution.gradient is not None:
        raise ModelError(NO_RESAMPLED_GRADIENTS)
    rows = rows_of(model) if is_solution else None
    steps = rows[:1] if rows else ()
    if values.shape[:-1] != steps or values.numel() == 0:
        advice = f"one row for each {rows[1]}" if rows else "flatten the grid"
        shape = f"({steps[0]}, n)" if steps else "(n,)"
        raise ModelError(f"{what}: expected shape {shape}, got {tuple(values.shape)}; {advice}")
    if kind_of(model) is Kind.SWEPT and is_solution:
        values = values if values.is_complex() else values + 0j
    terms = None
    if solution.terms is not None:
        terms = from_model(solution.terms, "the solution's terms", point.device).clone()
        if steps and (terms.ndim != 3 or terms.shape[::2] != values.shape):
            raise ModelError(
                f"the solution's terms: expected shape (T, L, n) for values of shape "
                f"{tuple(values.shape)}, got {tuple(terms.shape)}"
            )
        if terms.ndim != 2 + len(steps):
            raise ModelError(
                f"the solution's terms: expected shape (L, n), one row for each operator term, "
                f"got {tuple(terms.shape)}"
            )
    for name, tensor in (("output" if not is_solution else "values", values), ("terms", terms)):
        if tensor is not None and not tensor.isfinite().all():
            return Record(point, role, cause=f"NaN, infinity or a gap in the solver's {name}")
    if not is_solution:
        return Record(point, role, output=values, info=texts, names=names, **packed(attached))
    error = None if solution.error is None else float(solution.error)
    if error is not None and not 0 <= error < math.inf:
        return Record(point, role, cause=f"the solver gave its own error as {error}")
    if terms is not None and terms.is_complex() != values.is_complex():
        values = values + 0j
        terms = terms + 0j
    gradient = None
    if solution.gradient is not None:
        gradient = torch.atleast_2d(from_model(solution.gradient, "the gradient", point.device))
        if gradient.ndim != 2 or gradient.shape[1] != len(point):
            raise ModelError(
                f"the gradient: expected shape (q, {len(point)}), one row for each output, got "
                f"{tuple(gradient.shape)}"
            )
        # The value is still good where the derivative does not exist.
        gradient = gradient.clone() if gradient.isfinite().all() else None
    info = {str(key): _as_json(entry) for key, entry in (texts | solution.info).items()}
    own: dict[str, Any] = {"error": error, "info": info, "names": names, "gradient": gradient}
    return Record(point, role, values, terms, **own, **packed(attached))


def _as_json(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, default=_plain))
    except (TypeError, ValueError):
        return repr(value)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def with_output(model: Model | None, record: Record, order: list[str] | None = None) -> Record:
    """Return the solve with the model's quantity of interest (q,), if it lacks that.

    If the model names its quantities, they are put into this `order`.
    """
    values = record.values
    if values is None or record.output is not None:
        return record
    if not isinstance(model, BlackBox):
        return replace(record, output=values[-1] if values.ndim > 1 else values)
    what = "nonlinear_qoi(z, v)" if defines(model, "nonlinear_qoi") else "qoi(v)"
    if isinstance(model, Eigenproblem):
        values = model._eigenvalues(record.point, values, record.info)
    answer = model._output(record.point.clone(), values)
    output, names, _, attached = flattened(answer, what, values.device)
    if attached:
        raise ModelError(
            f"{what} must return numbers; for a Curve or a Field, give the study a function that "
            "returns it, or a mesh="
        )
    if output.ndim != 1 or not output.isfinite().all():
        raise ModelError(
            f"{what} must map values of shape {tuple(values.shape)} to q finite numbers, but gave "
            f"{output!r:.80}"
        )
    if names and order:
        rows = order_of(order, names, what)
        if record.gradient is not None and len(record.gradient) == len(output):
            record = replace(record, gradient=record.gradient[rows])
        output = output[rows]
        names = order
    return replace(record, output=output, output_names=names)


def output_names_of(model: Model | None, record: Record) -> list[str] | None:
    """Return the names that a solve gives to the outputs."""
    if record.output_names:
        return record.output_names
    has_one_each = record.result is not None and record.result.numel() == len(record.names or ())
    return record.names if has_one_each and (record.values is None or not has_qoi(model)) else None


def rows_of(model: Model | None) -> tuple[int, str] | None:
    """Return how many rows a solve's values have, and of what; None if they are a vector."""
    rows = kind_of(model).rows
    if rows == "mode":
        return mode_count(model), "of the `count` modes"
    if rows == "frequency":
        return len(frequencies_of(model)), "of the frequencies"
    return (len(times_of(model)), "of the times, the start included") if rows else None
