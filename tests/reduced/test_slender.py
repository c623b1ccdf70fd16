"""Slender structures whose shape changes, where interpolated entries alone are not enough."""

import numpy as np
import pytest
import torch
from problems.slender import SPACE, Bent, Buckled, Driven, Free, Released
from support import python, run

import nippas_torch as nt

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "bound"),
    [
        (Buckled, 1e-4),
        pytest.param(Bent, 1e-3, marks=slow),
        pytest.param(Free, 1e-4, marks=slow),
        pytest.param(Driven, 1e-3, marks=slow),
        pytest.param(Released, 1e-3, marks=slow),
    ],
)
def test_a_few_solves_suffice(kind, bound):
    result = run(kind(), SPACE, 8)
    surrogate, z = result.surrogate, SPACE.sample(2)
    assert "Cholesky factor" in result.summary()
    assert surrogate.validate(kind(), 8).error < min(bound, 3 * result.error_estimate)
    assert (surrogate.error_indicator(z) >= 0).all()
    torch.testing.assert_close(torch.vmap(surrogate)(z), surrogate(z))
    real = surrogate.map(lambda u: u.real)
    nudges = 1e-4 * torch.eye(3, dtype=z.dtype)
    differences = (real(z[0] + nudges) - real(z[0] - nudges)).T / 2e-4
    assert torch.dist(torch.func.jacrev(real)(z[0]), differences) < 1e-4 * differences.norm()


@slow
def test_a_uniform_column_buckles_at_eulers_loads():
    found = run(Buckled(), SPACE, 8).surrogate([1.02, 0.0, 0.4])
    assert found.tolist() == pytest.approx((np.pi / 2 / 1.02 * np.array([1, 3])) ** 2, rel=1e-3)


@slow
@pytest.mark.parametrize("kind", [Bent, Free])
def test_resuming_and_a_new_process(kind, tmp_path):
    study = nt.Study(kind(), SPACE, tmp_path)
    result = study.run(7, progress=False)
    again = nt.Study(kind(), SPACE, tmp_path)
    z = SPACE.sample(3)
    resumed, error = again.result().surrogate(z), 3 * result.error_estimate
    torch.testing.assert_close(resumed, result.surrogate(z), rtol=error, atol=0)
    code = "import nippas_torch as nt; print(nt.load('.')([1, 0.2, 0.4])[-1].item())"
    expected = result.surrogate([1, 0.2, 0.4])[-1].item()
    assert float(python("-c", code, cwd=tmp_path)) == pytest.approx(expected)
    assert "Cholesky factor" in again.run(9, workers=2, progress=False).summary()
