"""Our own processor seconds, on the borehole function, whose solves cost nothing.

Run it with another release on the path to compare.
"""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nippas_torch as nt
from benchmarks.common import peak_memory, run_parts
from benchmarks.problems.borehole import WELL, flow


def _timed(title: str, work: Callable[[], Any]) -> Any:
    start = time.process_time()
    found = work()
    print(f"{title}: {time.process_time() - start:.3f} s", flush=True)
    return found


def stages(_: Namespace) -> None:
    """A run of 80 solves, and what users then ask of it."""
    study = nt.Study(flow, WELL)
    result = _timed("run", lambda: study.run(80, progress=False))
    s = result.surrogate
    z = WELL.sample(100_000, seed=1)
    _timed("mean, quantile and risk", lambda: (s.mean(), s.quantile(0.95), s.exceedance(200.0)))
    _timed("100,000 points", lambda: s(z))
    _timed("1,000 single points", lambda: [*map(s, z[:1000].split(1))])
    with tempfile.TemporaryDirectory() as folder:
        _timed("report", lambda: study.report(Path(folder, "report.html"), result))


def growth(_: Namespace) -> None:
    """The seconds of each doubling of the solves, and the memory after it."""
    study = nt.Study(flow, WELL)
    for count in 100, 200, 400, 800:
        _timed(f"up to {count}", lambda count=count: study.run(count, progress=False))
        print(f"{peak_memory() / 1e9:.2f} GB")


if __name__ == "__main__":
    run_parts(__doc__, stages, growth)
