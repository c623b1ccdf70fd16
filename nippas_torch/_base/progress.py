"""Progress: a bar on a terminal or in a notebook, and else a line now and then."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm as Progress
from tqdm.auto import tqdm

_SECONDS_A_LINE = 5.0
# While a long solve runs, a line says no more than that the study is alive.
_SECONDS_A_REPEAT = 300.0
_CURRENT: ContextVar[Progress | None] = ContextVar("progress", default=None)


class _Lines(Progress):
    """A log file keeps every redraw of a bar, so it gets whole lines, and few of them."""

    _shown_at = 0.0
    _shown: tuple[float, object] | None = None
    disable: bool

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        latest = max(self._shown_at, getattr(self, "start_t", time.time()))
        state = self.n, self.postfix
        if time.time() - latest >= (_SECONDS_A_REPEAT if state == self._shown else _SECONDS_A_LINE):
            self._shown_at = time.time()
            self._shown = state
            print(self, file=sys.stderr, flush=True)
        return True

    def close(self) -> None:
        if not self.disable:
            self.disable = True
            self._decr_instances(self)
            if self.leave:
                print(self, file=sys.stderr, flush=True)


def progress_bar(
    unit: str, total: int | None, done: int, is_shown: bool, title: str | None = None
) -> Progress:
    """Return a bar. One with a `title` is a side task: it shows late, and leaves no trace."""
    options: dict[str, Any] = {
        "total": total,
        "initial": done,
        "unit": unit,
        "miniters": 0,
        "disable": not is_shown,
    }
    options |= {"desc": title, "leave": False, "delay": 1.0} if title else {}
    if getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules:
        return tqdm(**options)
    counts = "{n_fmt} of {total_fmt}" if total else "{n_fmt}"
    form = ("{desc}: " if title else "") + counts + " {unit}s after {elapsed}{postfix}"
    return _Lines(**options, bar_format=form)


@contextlib.contextmanager
def showing(bar: Progress) -> Iterator[None]:
    """Make `bar` the one to which code deep inside this block reports."""
    token = _CURRENT.set(bar)
    try:
        with bar:
            yield
    finally:
        _CURRENT.reset(token)


def count_step(count: int = 1) -> None:
    if (bar := _CURRENT.get()) is not None:
        bar.update(count)


def report_status(text: str) -> None:
    """Show what a long solve is doing, beside the study's bar."""
    if (bar := _CURRENT.get()) is not None and not bar.disable:
        bar.set_postfix_str(
            "; ".join(filter(None, [getattr(bar, "summary", ""), text])), refresh=False
        )
        bar.update(0)
