"""Long outputs are worked through in pieces."""

import sys

import pytest
from support import python

LONG_FIELD = """
import resource, torch, nippas_torch as nt
x = torch.linspace(0, 1, 10**5, dtype=torch.float64)
study = nt.Study(lambda z: 1 / (3 + z[0] + z[1] * x), nt.Box({"a": (-1, 1), "b": (-1, 1)}))
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
result = study.run(12, progress=False)
result.summary(), study.report("report.html", result)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory in other units")
def test_the_run_and_report_of_a_long_field_keep_to_their_memory(tmp_path, monkeypatch):
    for name in "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_":
        monkeypatch.delenv(name, raising=False)
    assert int(python("-W", "ignore", "-c", LONG_FIELD, cwd=tmp_path)) < 1_000_000
