"""A kind of output needs its own class, and no change elsewhere."""

import pytest
import torch
from support import python

import nippas_torch as nt

OPEN = """
import nippas_torch as nt, problems.spectrum
print(*nt.load("saved.safetensors")["tone"].mean()[:3].tolist())
"""


@pytest.fixture
def spectrum():
    """Importing the kind registers it, so it is taken out again for the other tests."""
    from problems import spectrum

    block = spectrum.SpectrumBlock
    block._kinds[block.kind] = block.by_type[block.value_type] = block
    yield spectrum
    del block._kinds[block.kind], block.by_type[block.value_type]


def test_a_new_kind_runs_resumes_saves_and_reports(spectrum, tmp_path):
    def study(name):
        return nt.Study(spectrum.tone, spectrum.SPACE, tmp_path / name)

    study("parts").run(9, progress=False)
    resumed, whole = study("parts"), study("whole")
    surrogate = resumed.run(25, progress=False).surrogate
    whole.run(25, progress=False)
    torch.testing.assert_close(resumed.points, whole.points)

    z = spectrum.SPACE.sample(50, seed=1)
    exact = z[:, 1:] * z[:, :1] ** torch.arange(6)
    torch.testing.assert_close(surrogate["tone"](z)[:, :6], exact, rtol=0, atol=2e-3)
    torch.testing.assert_close(surrogate["power"](z), z[:, 1:] ** 2, rtol=1e-3, atol=0)

    surrogate.save(tmp_path / "saved.safetensors")
    means = list(map(float, python("-c", OPEN, cwd=tmp_path).split()))
    assert means == pytest.approx([1.5, 1.5 * 0.3, 1.5 * (0.5**3 - 0.1**3) / 1.2], rel=2e-3)

    resumed.report(tmp_path / "report.html")
    assert "The lines of tone" in (tmp_path / "report.html").read_text()
