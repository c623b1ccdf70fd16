"""Runs the solver once. This is what workers execute."""

import contextlib
import ctypes
import signal
import threading
import time
import traceback
from concurrent.futures import Future
from contextvars import ContextVar, copy_context
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._outputs.attached import kind_of_value
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.reads import Reads, observed
from nippas_torch._solver.records import (
    NO_RESAMPLED_GRADIENTS,
    Model,
    Record,
    Role,
    failed,
    recorded,
)
from nippas_torch._tables.labels import labelled

#: Set while a solve runs. A model that waits for a program ends it once one of these is set.
CANCELLED: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancelled", default=())


_CALLING_HINT = (
    "The model is called as model(z), where z is one float64 tensor with the inputs in the order "
    "of space.names. For f(a, b), pass lambda z: f(*z.tolist()). For a function of a dictionary, "
    "pass lambda z: f(dict(zip(space.names, z.tolist())))."
)
# Calls after which autograd has lost track of the inputs.
_LEAVES_TORCH = {"numpy", "tolist", "item", "detach", "from_numpy", "float", "np", "math"}
_MOST_DIFFERENTIATED_OUTPUTS = 256


def solve(model: Model, point: Tensor, role: Role, gradient: str | None = None) -> Record:
    """Return the solve at `point`. `gradient` is None, "own" (the solver's) or "autograd"."""
    start = time.perf_counter()
    reads = Reads()
    try:
        with observed(reads):
            answer = _answer(model, point, gradient)
    except SystemExit as error:
        if _comes_from_a_signal(error):
            raise
        record = failed(point, role, SolveError(f"the solver called sys.exit({error.code!r})"))
    except Exception as error:
        if isinstance(error, ModelError) and not isinstance(error, SolveError):
            raise
        record = failed(point, role, error)
        is_misuse = isinstance(error, TypeError | LookupError | AttributeError)
        if is_misuse and not isinstance(model, BlackBox):
            record = replace(record, details=record.details + _CALLING_HINT)
    else:
        if isinstance(model, BlackBox) and not isinstance(answer, Solution | None):
            raise ModelError(
                f"{type(model).__name__}.forward must return nippas_torch.Solution(values, terms), "
                f"but returned {type(answer).__name__}"
            )
        record = recorded(model, point, role, answer)
        if record.cause and isinstance(answer, Solution) and capabilities_of(model).program:
            record = replace(record, info=answer.info)
        record = replace(record, is_differentiable=_looks_differentiable(model, answer))
    return replace(record, seconds=time.perf_counter() - start, reads=reads)


def _answer(model: Model, point: Tensor, gradient: str | None) -> Any:
    if gradient == "autograd":
        return _differentiated(model, point)
    own = capabilities_of(model).solve_with_gradient
    return (own if gradient and own else model)(point.clone())


def _comes_from_a_signal(error: SystemExit) -> bool:
    """Tell a program's wish to stop, made in a signal handler, from a solver that gives up."""
    handlers = (signal.getsignal(number) for number in signal.valid_signals())
    codes = {getattr(getattr(one, "func", one), "__code__", None) for one in handlers}
    frames = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return error.code == 128 + signal.SIGTERM or not codes.isdisjoint(frames)


def _looks_differentiable(model: Any, answer: Any) -> bool:
    if capabilities_of(model).has_useful_gradients:
        return True
    code = getattr(getattr(model, "forward", model), "__code__", None)
    values = answer.values if isinstance(answer, Solution) else answer
    return (
        isinstance(values, Tensor) and code is not None and _LEAVES_TORCH.isdisjoint(code.co_names)
    )


def _differentiated(model: Model, point: Tensor) -> Any:
    """Solve, and take the output's gradient by autograd."""
    advice = "return Solution(values, gradient=...), or leave gradients=False"
    with torch.inference_mode(False), torch.enable_grad():
        z = point.clone().requires_grad_()
        try:
            answer = model(z.clone())
        except RuntimeError as error:
            # Whether the point or autograd is to blame shows only without autograd.
            model(point.clone())
            raise ModelError(f"autograd cannot follow the model ({error}); {advice}") from error
        solution = answer if isinstance(answer, Solution) else Solution(answer)
        output = solution.values
        if output is None or solution.gradient is not None:
            return answer
        if isinstance(model, BlackBox) and isinstance(output, Tensor):
            output = model._output(z, output)
        named = labelled(output)
        parts = named[1] if named else output if isinstance(output, list | tuple) else [output]
        if any(map(kind_of_value, parts)):
            raise ModelError(NO_RESAMPLED_GRADIENTS)
        entries = [e for p in parts if not isinstance(p, str) for e in torch.as_tensor(p).flatten()]
        if not all(entry.isfinite() for entry in entries):
            return answer
        if len(entries) > _MOST_DIFFERENTIATED_OUTPUTS or entries[0].is_complex():
            raise ModelError(
                f"autograd serves at most {_MOST_DIFFERENTIATED_OUTPUTS} real outputs; {advice}"
            )
        # A branch may return a constant. If the whole model does, the check by a difference tells.
        rows = [
            torch.autograd.grad(entry, z, retain_graph=True, materialize_grads=True)[0]
            if entry.requires_grad
            else torch.zeros_like(point)
            for entry in entries
        ]
    return replace(solution, gradient=torch.stack(rows))


def timed_out(point: Tensor, role: Role, seconds: float) -> Record:
    return Record(point, role, cause=f"timed out after {seconds:g} s", seconds=seconds)


def solve_in_time(
    model: Model, point: Tensor, role: Role, gradient: str | None, seconds: float
) -> Record:
    """Solve in a thread, and give it up after `seconds`. Compiled code may run on unseen."""
    future: Future[Record] = Future()
    events = (*CANCELLED.get(), threading.Event())

    def work() -> None:
        CANCELLED.set(events)
        try:
            future.set_result(solve(model, point, role, gradient))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=[work], daemon=True)
    thread.start()
    try:
        with contextlib.suppress(TimeoutError):
            return future.result(seconds)
        return timed_out(point, role, seconds)
    finally:
        if not future.done():
            events[-1].set()
            identifier = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identifier, ctypes.py_object(SystemExit))
