"""Trains many networks together, although each follows the code of a single one.

Each piece of work is a greenlet, which runs until it asks for a round. When all have asked, the
rounds are taken together. They run in a fixed order, so no result depends on a clock.
"""

import contextlib
import gc
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar, copy_context

import torch
from greenlet import greenlet

from nippas_torch.trainers._steps.round import Round
from nippas_torch.trainers._steps.stepper import Stepper

_TAKE: ContextVar[Callable[[Round], None] | None] = ContextVar("take", default=None)
_COHORT: ContextVar["_Cohort | None"] = ContextVar("cohort", default=None)


@contextlib.contextmanager
def training_modes() -> Iterator[None]:
    """Switch autograd on, in this thread. Handing a small pass to another takes longer than it."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield


def take(one: Round) -> None:
    """Take a round, together with those of other networks if there are any."""
    with stepping() as own:
        own(one)


@contextlib.contextmanager
def stepping() -> Iterator[Callable[[Round], None]]:
    """Let all rounds within the block share their stacks and graphs."""
    if (known := _TAKE.get()) is not None:
        yield known
        return

    def alone(one: Round) -> None:
        for error in stepper.take([one]).values():
            raise error

    with contextlib.closing(Stepper()) as stepper, training_modes():
        token = _TAKE.set(alone)
        try:
            yield alone
        finally:
            _TAKE.reset(token)


def has_waited_for_memory() -> bool:
    """Halve this network's cohort, and wait for a place in it. Return False if that cannot help."""
    cohort = _COHORT.get()
    return cohort is not None and cohort.has_made_room()


def together(works: Sequence[Callable[[], None]], size: int) -> None:
    """Do all `works`, up to `size` at a time. An error in one of them ends the others."""
    # Greenlets share torch's modes. So all begin and pause in the same ones, those of training.
    with training_modes(), contextlib.closing(_Cohort(works, size)) as cohort:
        cohort.run()


class _Cohort:
    def __init__(self, works: Sequence[Callable[[], None]], size: int) -> None:
        self._size = size
        self._stepper = Stepper()
        self._home = greenlet.getcurrent()
        self._waiting = deque(map(self._member, works))
        #: The members that are in training, with the round that each waits for.
        self._rounds: dict[greenlet, Round] = {}
        self._tried_alone: set[greenlet] = set()

    def _member(self, work: Callable[[], None]) -> greenlet:
        def live() -> None:
            _TAKE.set(self._ask)
            _COHORT.set(self)
            work()

        member = greenlet(live)
        member.gr_context = copy_context()
        return member

    def _ask(self, one: Round) -> None:
        self._rounds[greenlet.getcurrent()] = one
        self._pause()

    def _pause(self) -> None:
        with torch.enable_grad():
            self._home.switch()

    def has_made_room(self) -> bool:
        member = greenlet.getcurrent()
        if member in self._tried_alone:
            return False
        if self._size == 1 and not self._rounds:
            self._tried_alone.add(member)
        self._size = max(1, min(self._size, len(self._rounds) + 1) // 2)
        # Lightning's objects refer to each other, and so keep their tensors after a fit.
        gc.collect()
        self._stepper.close()
        self._waiting.appendleft(member)
        self._pause()
        return True

    def run(self) -> None:
        while self._rounds or self._waiting:
            while self._waiting and len(self._rounds) < self._size:
                self._waiting.popleft().switch()
            errors = self._stepper.take(list(self._rounds.values()))
            for member, one in list(self._rounds.items()):
                del self._rounds[member]
                if one in errors:
                    member.throw(errors[one])
                else:
                    member.switch()

    def close(self) -> None:
        """Unwind the members that an error or an interrupt has left."""
        for member in (*self._rounds, *self._waiting):
            member.throw()
        self._stepper.close()
