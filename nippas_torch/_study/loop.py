"""The refinement loop.

1. The sampler takes in the solves that have ended.
2. The goal looks at it, and returns a `Stop` or a `Request` for a solve.
3. If a worker is free, the sampler proposes a point for that request, and the worker solves it.

A solve is stored by the thread that sees it end, so an interruption of this loop loses none.
"""

import bisect
import contextlib
import queue
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._base.progress import Progress, progress_bar, showing
from nippas_torch._equation.survey import survey_of
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.state import Pending
from nippas_torch._sampling.goals.steps import next_step, wanted_error
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.placement import device_hint
from nippas_torch._solver.records import Record, Role
from nippas_torch._solver.workers import Task, Workers
from nippas_torch._storage.forms import FEWEST_ODD, SIZE_ADVICE
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.earlier_steps import has_single_steps
from nippas_torch._study.levels import Batches
from nippas_torch._study.replay import Replay
from nippas_torch._study.retries import RetryPolicy
from nippas_torch._study.single import LOOK_SECONDS, SingleSolves
from nippas_torch._surrogate.result import StopReason

# With one point in ten failing, this many failures in a row by chance are one in 100,000.
_HOPELESS = 5
# Another length on this share of the probability is the model's rule, and no failure.
_ODD_REGION = 0.3
_GRACE_SECONDS = 1.0


@dataclass
class _Job:
    """A solve that was started, with its number in the ledger once it is stored."""

    task: Task
    attempt: int = 1
    number: int | None = None


class Run:
    """Keeps every worker busy with the best next point, until the goal is met."""

    def __init__(
        self,
        ledger: Ledger,
        replay: Replay,
        goal: Goal,
        workers: Workers,
        solver_device: torch.device,
        patience: float | None,
        batches: Batches | None = None,
    ) -> None:
        self._batches = batches
        assert replay.stopping.max_solves is not None
        self._ledger = ledger
        self._replay = replay
        self._goal = goal
        self._workers = workers
        self._max_solves = replay.stopping.max_solves
        self._solver_device = solver_device
        self._running: dict[Future[Record], _Job] = {}
        self._ended: queue.SimpleQueue[tuple[Future[Record], BaseException | None]] = (
            queue.SimpleQueue()
        )
        self._program = capabilities_of(ledger.model).program
        self._single = SingleSolves(ledger, workers, solver_device, patience, self._task_now)
        ledger.look_again()
        self._single.settle_doubt(is_about_to_solve=False)
        self._single.measure_single_steps()
        ledger.pick_up()
        self._retries = RetryPolicy(ledger, goal, replay.stopping, self._single.solve, patience)
        self._retries.before_the_run()
        #: Solves with higher numbers are this run's own.
        self._last_earlier = max(ledger.numbers, default=0)

    def to_the_end(self, progress: bool, fewest_solves: int = 0) -> Stop:
        """Solve until the goal says stop, but not before the study has `fewest_solves`."""
        self._replay.catch_up(write=True, progress=progress)
        done = len(self._ledger.records)
        bar = progress_bar("solve", max(self._max_solves, done), done, progress)
        with showing(bar), self._winding_down():
            return self._loop(bar, fewest_solves)

    def solve_batch(self, points: Tensor, progress: bool) -> None:
        """Solve at these points (B, d), and leave the fit for later."""
        request = Request(_wanted_error=wanted_error(self._goal, self._replay.state))
        waiting = list(points)
        with (
            progress_bar("solve", len(waiting), 0, progress, "a coarse level") as bar,
            self._winding_down(),
        ):
            while waiting or self._running:
                if waiting and len(self._running) < self._workers.capacity():
                    self._start(waiting.pop(0), request)
                elif not self._collect(timeout=LOOK_SECONDS):
                    self._workers.watch()
                else:
                    bar.update(len(points) - len(waiting) - len(self._running) - bar.n)
                    self._retries.review_failures()
                    self._check_hope(is_last=False)

    @contextlib.contextmanager
    def _winding_down(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            # Solves that are under way may have taken hours.
            self._workers.begin()
            while self._running:
                self._running.pop(self._ended.get()[0])
            raise
        finally:
            self._abandon()

    def _abandon(self) -> None:
        """Call off the running solves, and give those that have just ended time to be stored."""
        for future in list(self._running):
            future.cancel()
        if self._running:
            self._workers.call_off()
        deadline = time.monotonic() + _GRACE_SECONDS
        with contextlib.suppress(queue.Empty):
            while self._running:
                future, _ = self._ended.get(timeout=max(0, deadline - time.monotonic()))
                self._running.pop(future, None)

    def _loop(self, bar: Progress, fewest_solves: int) -> Stop:
        while True:
            self._take_in(bar)
            state = self._replay.state
            pending = self._pending()
            with torch.no_grad():
                step = next_step(
                    self._goal, state, pending, may_stop=len(state.roles) >= fewest_solves
                )
            due = self._batches and _wants_more(step) and self._batches.due(len(pending.roles))
            if self._batches and due and not pending.roles:
                self._batches.solve(*due)
            elif due:
                # A batch has all workers, once the solves that are running have ended.
                self._collect(timeout=LOOK_SECONDS if self._running else 0)
                self._workers.watch()
            elif isinstance(step, Request) and len(self._running) < self._workers.capacity():
                self._start(*self._replay.propose(step, pending))
            elif isinstance(step, Request) or self._running:
                while not self._collect(timeout=LOOK_SECONDS):
                    self._workers.watch()
                    # A cluster may have grown.
                    if isinstance(step, Request):
                        break
            elif self._may_end(step):
                return step

    def _may_end(self, stop: Stop) -> bool:
        is_early = stop._reason is not StopReason.BUDGET and bool(self._own_solves())
        return (
            not (is_early and self._retries.before_an_early_stop()) and not self._ledger.pick_up()
        )

    def _own_solves(self) -> list[Record]:
        with self._ledger.mutex:
            first = bisect.bisect(self._ledger.numbers, self._last_earlier)
            return self._ledger.records[first:]

    def _pending(self) -> Pending:
        """Return the points that were asked for, and the solves that the sampler has not seen."""
        with self._ledger.mutex:
            seen = set(self._replay.numbers)
            tasks = [job.task for job in self._running.values() if job.number not in seen]
        asked = self._ledger.waiting.pending
        busy = asked.new_tensor([task.point for task in tasks]).reshape(-1, asked.shape[1])
        return Pending(torch.cat([asked, busy]), [task.role for task in tasks])

    def _take_in(self, bar: Progress) -> None:
        ledger = self._ledger
        replay = self._replay
        self._collect(timeout=0)
        # A run without any budget left only returns the result.
        if self._own_solves() or len(ledger.records) < self._max_solves:
            self._retries.review_failures()
        replay.catch_up(write=True)
        with ledger.mutex:
            if self._retries.review_accuracy(replay.state):
                replay.catch_up(write=True)
        replay.check_memory(self._max_solves)
        if self._batches:
            self._batches.charge()
            bar.total = max(replay.stopping.max_solves or 0, len(replay.entries))
        if replay.entries:
            bar.summary = f"error {replay.entries[-1].error_estimate:.1e}"
            bar.set_postfix_str(bar.summary, refresh=False)
            bar.update(len(replay.entries) - bar.n)
        self._check_hope(is_last=replay.sampler.count >= self._max_solves)

    def _check_hope(self, *, is_last: bool) -> None:
        ledger = self._ledger
        if failures := [record for record in self._own_solves() if record.cause]:
            _check_lengths(ledger, self._replay.sampler)
            is_hopeless = len(failures) >= _HOPELESS or is_last
            if is_hopeless and all(record.cause for record in ledger.records):
                last = failures[-1]
                raise SolveError(
                    f"the first {len(failures)} solves all failed. At z = {last.point.tolist()}: "
                    f"{last.cause}\n{last.details}{device_hint(self._solver_device)}".rstrip()
                )

    def _task(self, point: Tensor, request: Request) -> Task:
        gradient = None
        if self._replay.gradients:
            # The first solve shows whether the solver brings gradients of its own.
            own = (r for r in self._ledger.records if r.cause is None and r.seconds is not None)
            first = next(own, None)
            has_own = (
                first is None
                or first.gradient is not None
                or capabilities_of(self._ledger.model).solve_with_gradient
            )
            gradient = "own" if has_own else "autograd"
        device = str(self._solver_device)
        owner = self._ledger.owner if self._program else None
        point = self._as_written(point)
        return Task(
            point.tolist(),
            device,
            request._role,
            gradient,
            request._wanted_error,
            owner,
            has_single_steps(self._ledger),
            survey_of(self._ledger.model, self._ledger.header.domain, self._ledger.records),
        )

    def _as_written(self, point: Tensor) -> Tensor:
        """Round a point as the program's files do, towards the inside of the space."""
        if self._program is None:
            return point
        domain = self._ledger.header.domain
        first = self._program.written(point)
        if first.equal(point):
            return point
        inner = domain.chart.inverse(domain.spread_evenly(8, 0)).mean(0)
        for share in (0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2):
            found = self._program.written(domain.chart.snapped(point.lerp(inner, share)[None])[0])
            if domain.contains(found[None]):
                return found
        return first

    def _task_now(self, point: Tensor) -> Task:
        wanted = wanted_error(self._goal, self._replay.state)
        return self._task(point, Request(_wanted_error=wanted))

    def _start(self, point: Tensor, request: Request) -> None:
        self._single.settle_doubt(is_about_to_solve=True)
        if self._ledger.directory:
            self._ledger.directory.reserve_room(self._workers.capacity())
        self._submit(_Job(self._task(point, request)))

    def _submit(self, job: _Job) -> None:
        future = self._workers.submit(job.task)
        self._running[future] = job
        future.add_done_callback(lambda future: self._store(future, job))

    def _store(self, future: "Future[Record]", job: _Job) -> None:
        """Store a success the moment it ends, whatever the sampler is busy with.

        A failure is left to the loop, which a signal that also hit the workers will have ended.
        """
        problem = None
        try:
            record = self._workers.outcome(future, job.task)
            if record.cause is None:
                self._add(record, job)
        except BaseException as error:
            problem = error
        self._ended.put((future, problem))

    def _add(self, record: Record, job: _Job) -> None:
        with self._ledger.mutex:
            job.number = self._ledger.add(replace(record, attempts=job.attempt))

    def _collect(self, *, timeout: float) -> bool:
        """Wait for a solve, take all that have ended off the running ones, and tell if any had."""
        if timeout:
            self._workers.begin()
        has_found = False
        while True:
            try:
                future, problem = self._ended.get(timeout=timeout)
            except queue.Empty:
                return has_found
            job = self._running.pop(future)
            timeout = 0
            has_found = True
            if problem is not None:
                raise problem
            if job.number is None and job.attempt < self._retries.attempts_allowed():
                self._submit(_Job(job.task, job.attempt + 1))
            elif job.number is None:
                self._add(self._workers.outcome(future, job.task), job)


def run_of(
    ledgers: list[Ledger],
    replay: Replay,
    goal: Goal,
    workers: list[Workers],
    solver_device: torch.device,
    patience: float | None,
    progress: bool,
) -> Run:
    """Return the run of the finest of these levels, which go from coarse to fine."""
    replays = [replay]
    budget = replay.stopping.max_solves
    while replays[0].below is not None:
        replays.insert(0, replays[0].below)
    coarse = [
        partial(
            Run(ledger, own, Accuracy(), solvers, solver_device, patience).solve_batch,
            progress=progress,
        )
        for ledger, own, solvers in zip(ledgers[:-1], replays, workers, strict=False)
    ]
    batches = Batches(ledgers, replays, coarse, budget) if coarse and budget else None
    return Run(ledgers[-1], replay, goal, workers[-1], solver_device, patience, batches)


def _wants_more(step: Stop | Request) -> bool:
    """Tell whether the goal is still open. The solves that confirm a stop need no better fit."""
    if isinstance(step, Stop):
        return step._reason is StopReason.BUDGET
    return step._role not in (Role.CHECK, Role.REPEAT)


def _check_lengths(ledger: Ledger, sampler: Sampler) -> None:
    """Refuse a model whose output's length depends on the inputs."""
    form = ledger.form
    failures = sampler.failures
    # The search avoids failures, so few solves may stand for a large region of one odd length.
    is_widespread = form.odd_count >= FEWEST_ODD and (
        len(sampler.training) >= _HOPELESS
        and sampler.failure_probability() * form.odd_count > _ODD_REGION * failures
    )
    if form.is_unsettled or is_widespread:
        raise ModelError(f"{form.describe_shapes()}; {SIZE_ADVICE}. The solves are kept")
