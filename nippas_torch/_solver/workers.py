"""Where solves run: in this process, in local worker processes, or on a user's executor."""

import contextlib
import math
import os
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, field
from functools import partial
from pickle import PicklingError
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError, NippasWarning, SolveError, warn
from nippas_torch._base.limits import processor_count
from nippas_torch._base.tensors import CPU, as_count
from nippas_torch._base.watchdog import end_tree, watchdog
from nippas_torch._solver.capabilities import (
    OWNER,
    SINGLE_STEPS,
    WANTED_ERROR,
    Batching,
    WantedError,
    capabilities_of,
)
from nippas_torch._solver.examination import SURVEY, Survey
from nippas_torch._solver.numerics import Numerics
from nippas_torch._solver.records import Model, Record, Role, failed
from nippas_torch._solver.solving import (
    CANCELLED,
    solve,
    solve_in_time,
    timed_out,
)

# A worker keeps the model that it last rebuilt, with whatever that has cached.
_REBUILT = threading.local()
# A cluster without workers is reported after so long, at the start of a run and later.
_FIRST_WORKER_SECONDS = 30.0
_NO_WORKER_SECONDS = 8.0


@dataclass(frozen=True)
class Task:
    """A solve to be made. The point is a list, which travels without shared memory."""

    point: list[float]
    device: str
    role: Role
    gradient: str | None
    wanted_error: WantedError | None
    owner: str | None = None
    has_single_steps: bool = False
    survey: Survey | None = None
    numerics: Numerics = field(default_factory=Numerics.of_this_process)

    @property
    def z(self) -> Tensor:
        """The point on the CPU, which every process has."""
        return torch.tensor(self.point, dtype=torch.float64, device=CPU)

    def placed(self) -> Tensor:
        """Return the point on the solver's device."""
        try:
            return self.z.to(self.device)
        except (RuntimeError, AssertionError) as error:
            raise ModelError(
                f"a worker has no device {self.device!r} ({error}); give the workers one, or pass "
                'solver_device="cpu" (--solver-device cpu)'
            ) from None


class _Parcel:
    """A model on its way to the workers. It is packed only if the executor sends it away."""

    def __init__(self, model: Model | None, packed: bytes | None = None, key: str = "") -> None:
        self._model = model
        self._packed = packed
        self.key = key or uuid.uuid4().hex
        self.cancelled = threading.Event()
        self.has_travelled = model is None

    def pack(self) -> bytes:
        if self._packed is None:
            try:
                self._packed = cloudpickle.dumps(self._model)
            except Exception as error:
                raise ModelError(f"the model cannot be sent to the workers: {error}") from error
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (None, self.pack(), self.key)

    def model(self) -> Model:
        # Dask waits forever for a task that its worker cannot read, so the task reads the model.
        if self._model is None and getattr(_REBUILT, "key", None) != self.key:
            try:
                _REBUILT.model = cloudpickle.loads(self._packed)
                _REBUILT.key = self.key
            except Exception as error:
                raise ModelError(
                    f"a worker cannot rebuild the model ({type(error).__name__}: {error}); install "
                    "or copy its code where the workers run. If they lack the study's device, pass "
                    'solver_device="cpu"'
                ) from None
        return _REBUILT.model if self._model is None else self._model


def _rebuild(parcel: _Parcel, numerics: Numerics) -> None:
    # The model's modules may make tensors as they are imported.
    numerics.adopt()
    parcel.model()


def _solve(parcel: _Parcel, task: Task, timeout: float | None) -> Record:
    if parcel.has_travelled:
        task.numerics.adopt()
    token = CANCELLED.set((parcel.cancelled,))
    wanted = WANTED_ERROR.set(task.wanted_error)
    owner = OWNER.set(task.owner)
    steps = SINGLE_STEPS.set(task.has_single_steps)
    survey = SURVEY.set(task.survey)
    try:
        with np.errstate(**task.numerics.float_errors):
            if timeout is None:
                return solve(parcel.model(), task.placed(), task.role, task.gradient)
            return solve_in_time(parcel.model(), task.placed(), task.role, task.gradient, timeout)
    finally:
        CANCELLED.reset(token)
        WANTED_ERROR.reset(wanted)
        OWNER.reset(owner)
        SINGLE_STEPS.reset(steps)
        SURVEY.reset(survey)


class Workers:
    """Solves one point at a time, in this process. Subclasses solve elsewhere."""

    def __init__(self, model: Model, count: int | None, timeout: float | None) -> None:
        self._parcel = _Parcel(model)
        self._count = count
        self._timeout = timeout
        self._undo = contextlib.ExitStack()

    def capacity(self) -> int:
        """Return how many solves may run at once."""
        return self._count or 1

    def submit(self, task: Task) -> "Future[Record]":
        future: Future[Record] = Future()
        future.set_result(_solve(self._parcel, task, self._timeout))
        return future

    def outcome(self, future: "Future[Record]", task: Task) -> Record:
        """Return the record of a solve that has ended, or raise what should stop the run."""
        if future.cancelled():
            raise SolveError("the executor cancelled a solve; finished solves are kept")
        error = future.exception()
        if error is None:
            return future.result()
        if isinstance(error, ModelError | KeyboardInterrupt):
            raise error
        if isinstance(error, PicklingError):
            raise ModelError(f"the model cannot be sent to the workers: {error}") from error
        return self._death(task, error)

    def _death(self, task: Task, error: BaseException) -> Record:
        cause = f"the worker died ({type(error).__name__}: {error})"
        return failed(task.z, task.role, SolveError(cause))

    def begin(self) -> None:
        """Start solves that were held back for a batch. A run calls this before it waits."""

    def watch(self) -> None:
        """Say so if waiting may be in vain. A run calls this every few seconds while it waits."""

    def call_off(self) -> None:
        """Ask the solves in this process to end."""
        self._parcel.cancelled.set()

    def close(self) -> None:
        self.call_off()
        self._undo.close()


class _Batches(Workers):
    """The model makes a batch of solves together, in this process. Each ends on its own."""

    def __init__(self, model: Model, count: int | None, batching: Batching) -> None:
        super().__init__(model, count or batching.default_size, None)
        self._together = batching.together
        self._held: list[tuple[Task, Future[Record]]] = []

    def submit(self, task: Task) -> "Future[Record]":
        self._held.append((task, Future()))
        return self._held[-1][1]

    def _solve(self, task: Task, future: "Future[Record]") -> None:
        try:
            record = _solve(self._parcel, task, None)
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(record)

    def begin(self) -> None:
        held = self._held
        self._held = []
        try:
            self._together([partial(self._solve, *pair) for pair in held], self.capacity())
        finally:
            for _, future in held:
                future.cancel()

    def call_off(self) -> None:
        super().call_off()
        while self._held:
            self._held.pop()[1].cancel()


class _Executor(Workers):
    """A user's `concurrent.futures` executor."""

    def __init__(
        self, model: Model, count: int | None, timeout: float | None, executor: Any
    ) -> None:
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, got {executor!r}"
            )
        super().__init__(model, count or getattr(executor, "_max_workers", None), timeout)
        if self._count is None:
            raise InputError(
                f"cannot tell how many workers {type(executor).__name__} has; pass workers="
            )
        self._executor = executor
        self._watched: set[int] = set()

    def submit(self, task: Task) -> "Future[Record]":
        try:
            future = self._executor.submit(_solve, self._parcel, task, self._timeout)
        except BrokenExecutor as error:
            raise _broken(error) from error
        # The processes of a pool would wait for ever once their parent is gone.
        for pid in set(getattr(self._executor, "_processes", None) or ()) - self._watched:
            self._undo.enter_context(watchdog())(pid)
            self._watched.add(pid)
        return future

    def _death(self, task: Task, error: BaseException) -> Record:
        # All running solves end with a broken pool, so none of their points is to blame.
        if isinstance(error, BrokenExecutor):
            raise _broken(error) from error
        return super()._death(task, error)


def _broken(error: BaseException) -> SolveError:
    return SolveError(
        f"a worker died and took the executor along ({error}); finished solves are kept. "
        "workers=N without an executor replaces dead workers"
    )


class _Dask(Workers):
    """A Dask cluster. The model is sent once, as a task that each solve depends on."""

    def __init__(
        self, model: Model, count: int | None, timeout: float | None, executor: Any
    ) -> None:
        super().__init__(model, count, timeout)
        is_client = hasattr(executor, "get_executor")
        self._client = executor if is_client else executor._client
        self._executor = executor.get_executor(pure=False) if is_client else executor
        self._last_seen = time.monotonic()
        self._next_notice = _FIRST_WORKER_SECONDS
        self._has_had_workers = False
        packed = self._parcel.pack()
        with self._connection(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._shared = self._client.submit(_Parcel, None, packed, self._parcel.key, pure=False)

    @contextlib.contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, AttributeError, CancelledError) as error:
            raise self._lost(error) from error
        except Exception as error:
            if self._client.status == "running":
                raise
            raise self._lost(error) from error

    def _lost(self, error: BaseException) -> SolveError:
        return SolveError(
            f"the Dask scheduler was lost ({type(error).__name__}: {error}); finished solves are "
            "kept, so start the cluster again and repeat the call"
        )

    def watch(self) -> None:
        with self._connection():
            if self._client.nthreads():
                self._last_seen = time.monotonic()
                self._next_notice = _NO_WORKER_SECONDS
                self._has_had_workers = True
        if (seconds := time.monotonic() - self._last_seen) < self._next_notice:
            return
        self._next_notice = 4 * seconds
        if getattr(self._client.cluster, "_adaptive", None):
            advice = (
                "new jobs have been asked for; if they do not start, see the queue and their logs"
            )
        elif self._has_had_workers:
            advice = (
                "its jobs may have been cancelled or run out of time. Start new ones; "
                "cluster.adapt(maximum_jobs=N) in place of cluster.scale does that by itself"
            )
        else:
            advice = (
                "its jobs may still be queued, or have failed; cluster.adapt replaces lost ones"
            )
        warn(
            NippasWarning(
                f"the cluster has had no worker for {seconds:.0f} s, and the run waits for one: "
                f"{advice}. Finished solves are kept"
            )
        )

    def capacity(self) -> int:
        if self._count:
            return self._count
        with self._connection():
            threads = list(self._client.nthreads().values())
        # An adaptive cluster grows only while tasks wait, so it is offered more than it can take.
        adaptive = getattr(self._client.cluster, "_adaptive", None)
        most = getattr(adaptive, "maximum", 0) * max(threads, default=1)
        return int(max(1, sum(threads), min(most, 2 * sum(threads) + 2)))

    def submit(self, task: Task) -> "Future[Record]":
        with self._connection():
            return self._executor.submit(_solve, self._shared, task, self._timeout)

    def outcome(self, future: "Future[Record]", task: Task) -> Record:
        if future.cancelled():
            raise self._lost(CancelledError("it cancelled a solve"))
        return super().outcome(future, task)

    def _death(self, task: Task, error: BaseException) -> Record:
        if type(error).__name__ != "KilledWorker":
            raise self._lost(error) from error
        cause = (
            "the worker died each time that this solve was tried. It may have crashed, or need "
            "more memory or wall time than a job has. A compiled solver that holds Python's lock "
            "also dies after Dask's distributed.scheduler.worker-ttl; raise that"
        )
        return failed(task.z, task.role, SolveError(cause))


class _Process:
    """One worker process, so that a solver that crashes or hangs takes only its own solve along."""

    def __init__(self, parcel: _Parcel, environment: dict[str, str]) -> None:
        import loky

        self._pool = loky.ProcessPoolExecutor(1, env=environment)
        self._started = self._pool.submit(_rebuild, parcel, Numerics.of_this_process())
        self._key, (self._pid,) = parcel.key, self._pool._processes
        self._undo = contextlib.ExitStack()
        self._undo.enter_context(watchdog())(self._pid)
        self.future: Future[Record] = Future()
        self.is_sound = True

    def submit(self, task: Task, timeout: float | None) -> "Future[Record]":
        future: Future[Record] = Future()
        future.set_running_or_notify_cancel()

        def wait() -> None:
            try:
                # The time limit does not count the start of Python.
                self._started.result()
                solving = self._pool.submit(_solve, _Parcel(None, b"", self._key), task, None)
                future.set_result(solving.result(timeout))
            except TimeoutError:
                self.is_sound = False
                end_tree(self._pid)
                future.set_result(timed_out(task.z, task.role, timeout or 0))
            except BaseException as error:
                self.is_sound = False
                future.set_exception(error)

        self.future = future
        threading.Thread(target=wait, daemon=True).start()
        return future

    def close(self) -> None:
        if not self.future.done():
            end_tree(self._pid)
        self._pool.shutdown(kill_workers=not (self.is_sound and self.future.done()))
        self._undo.close()


class _Processes(Workers):
    def __init__(self, model: Model, count: int | None, timeout: float | None) -> None:
        super().__init__(model, count, timeout)
        self._parcel.pack()
        threads = str(max(1, processor_count() // self.capacity()))
        self._environment = {
            name: os.environ.get(name, threads) for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
        }
        # loky takes a worker that has grown by 300 MB for a leak, and replaces it. A solver may
        # well keep that much, as its factorisation.
        self._environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"
        self._processes: list[_Process] = []

    def submit(self, task: Task) -> "Future[Record]":
        for process in [one for one in self._processes if one.future.done()]:
            if process.is_sound:
                return process.submit(task, self._timeout)
            self._processes.remove(process)
            process.close()
        self._processes.append(_Process(self._parcel, self._environment))
        return self._processes[-1].submit(task, self._timeout)

    def close(self) -> None:
        for process in self._processes:
            process.close()


def workers_for(model: Model, executor: Any, workers: int | None, timeout: float | None) -> Workers:
    count = None if workers is None else as_count(workers, "workers")
    if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
        raise InputError(f"solve_timeout must be a positive number of seconds, got {timeout!r}")
    if hasattr(executor, "get_executor") or hasattr(executor, "_client"):
        return _Dask(model, count, timeout, executor)
    if executor is not None:
        return _Executor(model, count, timeout, executor)
    batching = capabilities_of(model).batching
    if batching is not None and count != 1 and timeout is None:
        return _Batches(model, count, batching)
    if count not in (None, 1):
        return _Processes(model, count, timeout)
    # Only a process can be ended for sure; a model that cannot be sent to one gets a thread.
    with contextlib.suppress(ModelError):
        if timeout is not None:
            return _Processes(model, 1, timeout)
    return Workers(model, 1, timeout)
