"""The refinement loop."""

import contextlib
import queue
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._base.progress import Progress, progress_bar, showing
from nippas_torch._sampling.gradients import are_checked
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._sampling.stopping import Goal, next_step
from nippas_torch._sampling.threshold import Threshold
from nippas_torch._solver.records import Record
from nippas_torch._solver.workers import Task, Workers
from nippas_torch._storage.forms import FEWEST_ODD
from nippas_torch._storage.ledger import Ledger
from nippas_torch._study.attempts import Attempts
from nippas_torch._study.outage import OutageWatch
from nippas_torch._study.refinement import too_coarse
from nippas_torch._study.replay import Replay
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
        threshold: Threshold | None,
        workers: Workers,
        patience: float | None,
    ) -> None:
        self._ledger, self._replay, self._goal, self._workers = ledger, replay, goal, workers
        self._threshold = threshold
        self._outages = OutageWatch(ledger, self._solve_now, patience)
        self._attempts = Attempts(ledger)
        self._running: dict[Future[Record], _Job] = {}
        self._ended: queue.SimpleQueue[tuple[Future[Record], BaseException | None]] = (
            queue.SimpleQueue()
        )
        self._first_row = self._started = len(ledger.records)

    def to_the_end(self, progress: bool) -> StopReason:
        done = len(self._ledger.records)
        bar = progress_bar("solve", max(self._goal.max_solves, done), done, progress)
        with showing(bar):
            try:
                return self._loop(bar)
            except Exception:
                # Solves that are under way may have taken hours.
                while self._running:
                    self._running.pop(self._ended.get()[0])
                raise
            finally:
                self._abandon()

    def _abandon(self) -> None:
        """Call off the running solves, and give those that have just ended time to be stored."""
        for future in list(self._running):
            future.cancel()
        self._workers.call_off()
        deadline = time.monotonic() + _GRACE_SECONDS
        with contextlib.suppress(queue.Empty):
            while self._running:
                future, _ = self._ended.get(timeout=max(0, deadline - time.monotonic()))
                self._running.pop(future, None)

    def _loop(self, bar: Progress) -> StopReason:
        while True:
            self._take_in(bar)
            decision = self._decide()
            if (
                not isinstance(decision, StopReason)
                and len(self._running) < self._workers.capacity()
            ):
                self._start(decision)
            elif self._running:
                self._collect(timeout=None if isinstance(decision, StopReason) else 2.0)
            elif decision is StopReason.BUDGET or not self._clears_a_failure():
                assert isinstance(decision, StopReason)
                return decision

    def _clears_a_failure(self) -> bool:
        """Try a failure again, as a run that ends early leaves its surroundings out for good."""
        ledger = self._ledger
        if len(ledger.records) == self._first_row or not (found := self._attempts.unconfirmed()):
            return False
        number, failure = found
        again = self._solve_now(failure.point)
        if again.cause is None:
            ledger.add(replace(again, attempts=2))
            ledger.set_aside([number])
        return again.cause is None

    def _take_in(self, bar: Progress) -> None:
        ledger, replay = self._ledger, self._replay
        self._collect(timeout=0)
        if len(ledger.records) > self._first_row or self._started < self._goal.max_solves:
            self._started += self._outages.examine()
            with ledger.mutex:
                self._solve_again(self._attempts.doubtful())
        replay.catch_up(write=True)
        with ledger.mutex:
            if coarse := too_coarse(ledger, replay.sampler, self._goal):
                self._solve_again(coarse)
                replay.catch_up(write=True)
        replay.check_memory(self._goal.max_solves)
        if replay.entries:
            bar.summary = f"error {replay.entries[-1].error_estimate:.1e}"
            bar.set_postfix_str(bar.summary, refresh=False)
            bar.update(len(replay.entries) - bar.n)
        own = ledger.records[self._first_row : replay.sampler.count]
        if any(record.cause for record in own):
            check_lengths(ledger, replay.sampler)
        is_hopeless = len(own) >= _HOPELESS or replay.sampler.count >= self._goal.max_solves
        if len(replay.sampler.evidence) == 0 and own and is_hopeless:
            raise SolveError(
                f"the first {len(own)} solves all failed. At z = {own[-1].point.tolist()}: "
                f"{own[-1].cause}\n{own[-1].details}".rstrip()
            )

    def _solve_again(self, numbers: list[int]) -> None:
        self._ledger.retry(numbers)
        self._started -= len(numbers)

    def _decide(self) -> StopReason | str:
        """Return why to stop, or the role of the next solve."""
        goal, sampler, threshold = self._goal, self._replay.sampler, self._threshold
        step: StopReason | str
        if threshold is None:
            step = next_step(goal, sampler, self._replay.entries)
        elif goal.tol is not None and threshold.is_met(sampler, goal.tol):
            step = StopReason.TOLERANCE
        else:
            step = "threshold" if threshold.is_ready(sampler) else "greedy"
        if sampler.evidence.gradients and not are_checked(sampler.evidence):
            step = "repeat" if sampler.roles.count("repeat") < 3 else step
        if step == "repeat" and any(job.task.role == step for job in self._running.values()):
            step = "greedy"
        is_spent = self._started >= goal.max_solves and not isinstance(step, StopReason)
        return StopReason.BUDGET if is_spent else step

    def _task(self, point: Tensor, role: str) -> Task:
        gradient = None
        if self._replay.gradients:
            # The first solve shows whether the solver brings gradients of its own.
            own = (r for r in self._ledger.records if r.cause is None and r.seconds is not None)
            first = next(own, None)
            has_own = (
                first is None
                or first.gradient is not None
                or hasattr(self._ledger.model, "_with_gradient")
            )
            gradient = "own" if has_own else "autograd"
        return Task(
            point.tolist(),
            str(point.device),
            role,
            gradient,
            self._goal.of_a_solve(self._replay.sampler),
        )

    def _solve_now(self, point: Tensor) -> Record:
        task = self._task(point, "greedy")
        future = self._workers.submit(task)
        wait([future])
        return self._workers.outcome(future, task)

    def _start(self, role: str) -> None:
        ledger, sampler = self._ledger, self._replay.sampler
        if ledger.directory:
            ledger.directory.reserve_room(self._workers.capacity())
        with ledger.mutex:
            seen = set(self._replay.numbers)
            busy = [job.task.z[None] for job in self._running.values() if job.number not in seen]
        pending, criterion = torch.cat([ledger.pending, *busy]), None
        with torch.no_grad():
            if role == "threshold" and self._threshold is not None:
                criterion = self._threshold.criterion(sampler, pending)
            point = ledger.next_retry(pending) if role == "greedy" else None
            point = sampler.propose(pending, role, criterion) if point is None else point
        self._submit(_Job(self._task(point, role)))
        self._started += 1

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

    def _collect(self, *, timeout: float | None) -> None:
        """Take the solves that have ended off the running ones, after waiting for the first."""
        while True:
            try:
                future, problem = self._ended.get(timeout=timeout)
            except queue.Empty:
                return
            job, timeout = self._running.pop(future), 0
            if problem is not None:
                raise problem
            if job.number is None and job.attempt < self._attempts.allowed():
                self._submit(_Job(job.task, job.attempt + 1))
            elif job.number is None:
                self._add(self._workers.outcome(future, job.task), job)


def check_lengths(ledger: Ledger, sampler: Sampler) -> None:
    """Refuse a model whose output's length depends on the inputs."""
    form, failures = ledger.form, sampler.count - len(sampler.evidence)
    # The search avoids failures, so few solves may stand for a large region of one odd length.
    is_widespread = form.odd_count >= FEWEST_ODD and (
        sampler.failure_probability() * form.odd_count > _ODD_REGION * failures
        and len(sampler.evidence) >= _HOPELESS
    )
    if form.is_unsettled or is_widespread:
        raise ModelError(
            f"{form.describe_shapes()}; the size must not depend on z, so return the output on "
            "one fixed grid. The solves are kept"
        )
