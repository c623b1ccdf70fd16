"""Runs a benchmark of docs/benchmarks.md: python scripts/benchmark.py NAME [PART ...]."""

import pkgutil
import runpy
import sys

from benchmarks import runs

if __name__ == "__main__":
    names = [module.name for module in pkgutil.iter_modules(runs.__path__)]
    if len(sys.argv) < 2 or sys.argv[1] not in names:
        sys.exit(f"{__doc__}\nNAME is one of {', '.join(names)}")
    name = sys.argv.pop(1)
    runpy.run_module(f"benchmarks.runs.{name}", run_name="__main__", alter_sys=True)
