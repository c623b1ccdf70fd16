"""Solves that a study makes one at a time and waits for: repeats, trials and validations."""

from collections.abc import Callable, Iterator
from concurrent.futures import wait
from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._equation.survey import survey_of
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.records import Record, Role
from nippas_torch._solver.workers import Task, Workers
from nippas_torch._storage.ledger import Ledger
from nippas_torch._storage.solves import Solves
from nippas_torch._study.earlier_steps import has_single_steps, needs_measuring
from nippas_torch._study.outage import solved_at_last
from nippas_torch._study.repeats import settle_doubt, telling_solve

LOOK_SECONDS = 2.0


class SingleSolves:
    """`patience` is how long an outage may last, and `task_at` says how a run solves at a point."""

    def __init__(
        self,
        ledger: Ledger,
        workers: Workers | None,
        device: torch.device,
        patience: float | None,
        task_at: Callable[[Tensor], Task] | None = None,
    ) -> None:
        self._ledger = ledger
        self._workers = workers
        self._device = device
        self._patience = patience
        self._task_at = task_at or self._plain_task

    def _plain_task(self, point: Tensor) -> Task:
        if program := capabilities_of(self._ledger.model).program:
            point = program.written(point)
        return Task(
            point.tolist(),
            str(self._device),
            Role.CHECK,
            None,
            None,
            None,
            has_single_steps(self._ledger),
            survey_of(self._ledger.model, self._ledger.header.domain, self._ledger.records),
        )

    def settle_doubt(self, *, is_about_to_solve: bool) -> None:
        """Check the model against a stored solve, if that is due."""
        ledger = self._ledger
        doubt = self._ledger.provenance.doubt
        if doubt is None or self._workers is None or not (doubt.is_urgent or is_about_to_solve):
            return
        if ledger.solved:
            settle_doubt(ledger, doubt, ledger.solved, self.solve_again)
        ledger.confirm_model()

    def measure_single_steps(self) -> None:
        """Find out once how far a stored solve is from one with controlled steps."""
        ledger = self._ledger
        if not needs_measuring(ledger):
            return
        stored = telling_solve(ledger.solved)
        task = replace(self._task_at(stored.point), has_single_steps=False)
        found = ledger.keep_apart(self._outcome(task), ledger.repeats_folder)
        if found.output is not None and stored.output is not None:
            size = max(float(found.output.norm()), float(stored.output.norm()), 1e-300)
            ledger.note_step_error(float((found.output - stored.output).norm()) / size)

    def solve(self, point: Tensor) -> Record:
        """Make a new solve. The caller stores it."""
        self.settle_doubt(is_about_to_solve=True)
        return self._attempt(point)

    def solve_again(self, point: Tensor) -> Record:
        """Solve where a solve has succeeded before, and wait out an outage."""
        trial = self._attempt(point)
        return solved_at_last(trial, self._attempt, self._ledger.solved or [trial], self._patience)

    def validations(self, points: Tensor, folder: Solves | None) -> Iterator[Record]:
        """Yield as many solves as there are points (B, d): stored ones, and then new ones."""
        ledger = self._ledger
        known = []
        for number in folder.numbers()[: len(points)] if folder else ():
            if folder and (record := folder.read(number, points.device)):
                known.append(record.point.tolist())
                yield ledger.as_used(record)
        fresh = [point for point in points if self._task_at(point).point not in known]
        for point in fresh[: len(points) - len(known)]:
            yield ledger.keep_apart(self.solve(point), folder)

    def _attempt(self, point: Tensor) -> Record:
        return self._outcome(self._task_at(point))

    def _outcome(self, task: Task) -> Record:
        assert self._workers is not None
        future = self._workers.submit(task)
        self._workers.begin()
        while not wait([future], LOOK_SECONDS).done:
            self._workers.watch()
        return self._ledger.clean(self._workers.outcome(future, task))
