"""Keeps a sampler in step with a ledger."""

import hashlib
import itertools
import random
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import EquationWarning, InputError, ModelError, warn
from nippas_torch._base.limits import check_memory
from nippas_torch._base.progress import progress_bar
from nippas_torch._equation.measures import MEASURES
from nippas_torch._sampling.choices import has_own_nodes
from nippas_torch._sampling.diagnostics.gradients import are_checked
from nippas_torch._sampling.goals.base import Request, Weights
from nippas_torch._sampling.goals.state import Pending, State, Stopping
from nippas_torch._sampling.levels import Coarse, coarse_of
from nippas_torch._sampling.sampler import ReplayEntry, Sampler, rows_left_of
from nippas_torch._solver.records import Record, Role
from nippas_torch._spaces.space import Space
from nippas_torch._storage.ledger import Ledger
from nippas_torch._surrogate.result import Step

# Raise this when the entries of a release no longer suit its sampler; they are then made anew.
_HISTORY_VERSION = 7
_SHORTEST_TABLE = 8
# So many solves test the fits after a batch of a coarse level: its own, and at least those of the
# level above. More give a surer estimate, and each takes as long as placing a solve alone.
_TESTS_A_BATCH = 6
_TESTS_A_BASE = 16


class Replay:
    """The sampler after the ledger's records, with the entry that each of them left.

    A level that `is_coarse` gets its solves in batches, and may have another `below` it too.
    """

    def __init__(
        self,
        ledger: Ledger,
        space: Space,
        weights: Weights,
        below: "Replay | None" = None,
        *,
        is_coarse: bool = False,
    ) -> None:
        self._ledger = ledger
        self.weights = weights
        self.below = below
        self._is_coarse = is_coarse
        #: The surrogate of the level below that the fits build on, and this level's own.
        self.base: Coarse | None = None
        self._own: tuple[str, Coarse | None] = ("", None)
        self._space = space
        self.stopping = Stopping()
        self._state: State | None = None
        self._has_checked_equation = False
        self._checked_sizes = (0, 0)
        self._lines: list[dict[str, Any]] = []
        self._restart()

    def _restart(self) -> None:
        ledger = self._ledger
        header = self._ledger.header
        self._revision = ledger.revision
        is_named = header.output_names is not None
        self.sampler = self._new_sampler()
        self.gradients = header.gradients
        self.entries: list[ReplayEntry] = []
        #: The solves' numbers, in the order in which the sampler took them in.
        self.numbers: list[int] = []
        self._key = [_HISTORY_VERSION, header.seed, header.measure, header.fit, is_named]
        self._key += [ledger.model is None, self.gradients, self.weights.name]
        self._key += [self.base.mark] if self.base else []
        self._cached = self._lines or (ledger.directory.read_history() if ledger.directory else [])
        self._lines = []
        self._written = 0
        self._state = None

    def _new_sampler(self) -> Sampler:
        header = self._ledger.header
        return Sampler(
            self._ledger.model,
            header.domain,
            header.seed,
            MEASURES[header.measure],
            header.fit,
            header.output_names,
            self.weights,
            self.base,
        )

    def _as_coarse(self, *, write: bool, progress: bool) -> Coarse | None:
        self.catch_up(write=write, progress=progress)
        solves = [self._key, *(line["solve"] for line in self._lines)]
        if (mark := hashlib.sha256(repr(solves).encode()).hexdigest()[:12]) != self._own[0]:
            self._own = mark, coarse_of(self.sampler, mark)
        return self._own[1]

    def sampler_after(self, count: int) -> Sampler:
        """Return the sampler as it was after the first `count` solves."""
        sampler = self._new_sampler()
        ledger = self._ledger
        records = dict(zip(ledger.numbers, ledger.records, strict=True))
        for number, entry in zip(self.numbers[:count], self.entries, strict=False):
            sampler.add(self._as_fitted(number, records[number]), entry)
        return sampler

    def _as_fitted(self, number: int, record: Record) -> Record:
        record = self._ledger.whole(number) if record.values is not None else record
        return record if self.gradients else replace(record, gradient=None)

    def catch_up(self, *, write: bool, progress: bool = False) -> None:
        """Feed the sampler the records that it has not seen."""
        ledger = self._ledger
        base = self.below._as_coarse(write=write, progress=progress) if self.below else None
        with ledger.mutex:
            is_same = ledger.revision == self._revision
            if not is_same or base is not self.base:
                # The lines of another base are of no use, and those on disk may be this one's.
                self._lines = self._lines if base is self.base else []
                self.base = base
                self._restart()
            seen = len(self.numbers)
            fresh = dict(zip(ledger.numbers[seen:], ledger.records[seen:], strict=True))
        for line in self._cached[seen:]:
            record = fresh.get(line["number"]) if line.get("key") == self._key else None
            if record is None or line["solve"] != record.digest():
                break
            self._take_in(line["number"], fresh.pop(line["number"]), ReplayEntry(**line["entry"]))
        self._cached = self._cached if not self.numbers else []
        plan = _planned(fresh)
        tested = _TESTS_A_BATCH if self._is_coarse else max(_TESTS_A_BASE, len(plan) // 3)
        if (self._is_coarse or base) and len(plan) > tested:
            # The failures go first, as the fits catch up at the last success before the tests.
            numbers = sorted(dict(plan), key=lambda number: fresh[number].output is not None)
            plan = list(zip(numbers, rows_left_of(len(plan), tested), strict=True))
        if plan:
            with progress_bar("solve", len(plan), 0, progress, "fitting") as bar:
                for number, rows_left in plan:
                    self._take_in(number, fresh[number], None, rows_left)
                    bar.update()
        if self.gradients and ledger.header.gradients_are_optional:
            try:
                are_checked(self.sampler.training)
            except ModelError:
                with ledger.mutex:
                    ledger.drop_gradients()
                return self.catch_up(write=write, progress=progress)
        if write and ledger.directory and len(self._lines) > self._written:
            ledger.directory.write_history(self._lines[self._written :], append=self._written > 0)
            self._written = len(self._lines)
        return None

    def _take_in(
        self, number: int, record: Record, known: ReplayEntry | None, rows_left: int | None = None
    ) -> None:
        self._check_sizes(record)
        with torch.no_grad():
            entry = self.sampler.add(self._as_fitted(number, record), known, rows_left)
        self.entries.append(entry)
        self.numbers.append(number)
        self._state = None
        line = {"key": self._key, "number": number, "solve": record.digest(), "entry": vars(entry)}
        self._lines.append(line)
        self._check_equation()

    def _check_sizes(self, record: Record) -> None:
        gradient = record.gradient if self.gradients else None
        output = record.output
        if gradient is not None and output is not None and len(gradient) != len(output):
            raise ModelError(
                f"the gradient has {len(gradient)} rows, but needs one for each of the "
                f"{len(output)} outputs"
            )
        names = self._ledger.header.output_names
        if names and record.output is not None and len(names) != len(record.output):
            raise InputError(
                f"{len(names)} output names were given, but the model has {len(record.output)} "
                "outputs"
            )

    def _check_equation(self) -> None:
        residuals = self.sampler.training.residuals
        if residuals is None or self._has_checked_equation:
            return
        record = residuals.records[0]
        self._has_checked_equation = True
        mismatch = residuals.equation.mismatch(record)
        error = record.error or 0.0
        # An inexact solver's output may be as accurate as the square of its residual.
        if mismatch > max(1e-6, 100 * error, error**0.5):
            warn(
                EquationWarning(
                    "the terms do not satisfy the declared equation: at z = "
                    f"{record.point.tolist()}, sum(coefficients * terms) - source is "
                    f"{mismatch:.2e} of their size; check their signs, their order and the source"
                )
            )

    @property
    def state(self) -> State:
        """The study as goals see it. It stays the same object until a solve is taken in."""
        if self._state is None or self._state.stopping is not self.stopping:
            names = self._ledger.shown_names
            self._state = State(self.sampler, self.entries, self._space, names, self.stopping)
        return self._state

    def propose(self, request: Request, pending: Pending) -> tuple[Tensor, Request]:
        """Return the point (d,) for a request. One that waits for a retry goes first."""
        if request._role not in (Role.CHECK, Role.REPEAT):
            point = self._ledger.waiting.next_retry(pending.points)
            if point is not None:
                return point, replace(request, _role=Role.GREEDY)
        with torch.no_grad():
            point = self.sampler.propose(
                pending.points, request._role, request._search, request._negligible or 0.0
            )
        return point, request

    def check_memory(self, solves: int) -> None:
        latest = [record for record in self._ledger.records[-8:] if record.output is not None][-1:]
        tensors = [one for r in latest for one in (r.values, r.terms, r.output) if one is not None]
        # Long trajectories stay on disk.
        held = [one for one in tensors if not one.is_meta]
        sizes = solves, sum(one.numel() for one in held)
        # Reading the limits takes a millisecond.
        if sizes != self._checked_sizes:
            check_memory(*sizes, interpolates=has_own_nodes(self._ledger.header.fit))
            self._checked_sizes = sizes

    def history(self) -> list[Step]:
        return [
            Step(row + 1, entry.error_estimate, entry.held_out_error, entry.family)
            for row, entry in enumerate(self.entries)
        ]


def _planned(records: dict[int, Record]) -> list[tuple[int, int | None]]:
    """Return the solves' numbers in the order of fitting, each with the rows left of its table.

    A table is shuffled: it may be sorted, and its last rows would then be no fair test.
    """
    plan: list[tuple[int, int | None]] = []
    for is_table, group in itertools.groupby(
        records, lambda number: records[number].role is Role.TOLD and records[number].terms is None
    ):
        numbers = list(group)
        if not is_table or len(numbers) < _SHORTEST_TABLE:
            plan += [(number, None) for number in numbers]
            continue
        random.Random(0).shuffle(numbers)
        numbers.sort(key=lambda number: records[number].output is not None)
        plan += [(number, len(numbers) - row) for row, number in enumerate(numbers, 1)]
    return plan
