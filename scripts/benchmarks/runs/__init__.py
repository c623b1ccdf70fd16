"""The benchmarks themselves. `python scripts/benchmark.py NAME PART` runs one."""
