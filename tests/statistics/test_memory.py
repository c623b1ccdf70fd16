"""Long outputs are worked through in pieces."""

import sys

import pytest
from support import python

LONG_CURVE = """
import resource, numpy as np, nippas_torch as nt
t = np.linspace(0, 10, 2000)
def ringing(z):
    return nt.Curve(t, z[0].item() * np.sin(z[1].item() * t) * np.exp(-0.2 * t))
s = nt.Study(ringing, nt.Box({"a": (1, 2), "b": (0.5, 1)})).run(8, progress=False).surrogate
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
s.uncertainty(), s.exceedance(1.2), s.peak.quantile(0.5), s.sobol()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""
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
@pytest.mark.parametrize(
    ("code", "kilobytes"), [(LONG_CURVE, 600_000), (LONG_FIELD, 1_000_000)], ids=["curve", "field"]
)
def test_long_outputs_keep_to_their_memory(code, kilobytes, tmp_path, monkeypatch):
    for name in "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_":
        monkeypatch.delenv(name, raising=False)
    assert int(python("-W", "ignore", "-c", code, cwd=tmp_path)) < kilobytes
