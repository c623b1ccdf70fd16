"""Trains many networks together, although each follows the code of a single one.

Each piece of work has a thread, which only holds its place in that code: one thread runs at a time,
in a fixed order, so no result depends on a clock. A thread runs until it asks for a round. When all
have asked, the rounds are taken together.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar, copy_context

from nippas_torch.trainers._steps.round import Round
from nippas_torch.trainers._steps.stepper import Stepper

_TAKE: ContextVar[Callable[[Round], None] | None] = ContextVar("take", default=None)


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

    with contextlib.closing(Stepper()) as stepper:
        token = _TAKE.set(alone)
        try:
            yield alone
        finally:
            _TAKE.reset(token)


class _Abandoned(BaseException):
    """Unwinds a member whose cohort has been interrupted."""


class _Member:
    def __init__(self, work: Callable[[], None]) -> None:
        self._work = work
        #: What it waits for. None means that it has ended, or has not begun.
        self.round: Round | None = None
        self.error: BaseException | None = None
        self._answer: BaseException | None = None
        self._is_abandoned = False
        self._turn = threading.Semaphore(0)
        self._has_paused = threading.Event()
        threading.Thread(target=copy_context().run, args=[self._live], daemon=True).start()

    def _live(self) -> None:
        _TAKE.set(self._ask)
        self._turn.acquire()
        try:
            if not self._is_abandoned:
                self._work()
        except BaseException as error:
            self.error = error
        self._has_paused.set()

    def _ask(self, one: Round) -> None:
        if not self._is_abandoned:
            self.round = one
            self._has_paused.set()
            self._turn.acquire()
        if self._is_abandoned:
            raise _Abandoned
        if self._answer is not None:
            raise self._answer

    def run(self, answer: Exception | None) -> None:
        """Let it go on until its next round, or its end. An `answer` is raised in it."""
        self._answer = answer
        self._has_paused.clear()
        self.round = None
        self._turn.release()
        self._has_paused.wait()

    def abandon(self) -> None:
        self._is_abandoned = True
        if self.round is not None:
            self.run(None)


def together(works: Sequence[Callable[[], None]], size: int) -> None:
    """Do all `works`, up to `size` at a time. An error in one of them ends the others."""
    waiting = deque(works)
    members: list[_Member] = []
    errors: dict[Round, Exception] = {}

    def advance(member: _Member) -> None:
        member.run(None if member.round is None else errors.get(member.round))
        if member.round is None:
            members.remove(member)
        if member.error is not None:
            raise member.error

    with contextlib.closing(Stepper()) as stepper:
        try:
            while members or waiting:
                for member in list(members):
                    advance(member)
                while waiting and len(members) < size:
                    members.append(_Member(waiting.popleft()))
                    advance(members[-1])
                errors = stepper.take([one.round for one in members if one.round is not None])
        finally:
            for member in members:
                member.abandon()
