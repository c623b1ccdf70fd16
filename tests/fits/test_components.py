"""Responses that categories share."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import python, tensor, true_error

import nippas_torch as nt
from nippas_torch._fits.polynomial.components import Components, axes_to_rotate

SHARES = tensor([0.4, 0.3, 0.2, 0.1])
FACTORS, OFFSETS = tensor([1, 2, -0.6, 1.4]), tensor([0, 0.3, -0.2, 0.5])
KINDS = nt.Categorical(dict(zip("abcd", SHARES.tolist(), strict=True)))
SPACE = nt.Independent({"kind": KINDS, "x": (0, 1), "y": (0, 1)})


def scaled(z):
    kind = z[..., 0].long()
    return FACTORS[kind] * (3 * z[..., 1]).sin() * z[..., 2].exp() + OFFSETS[kind]


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_rotated_polynomials_are_orthonormal_and_turn_back_into_plain_ones(seed):
    space = nt.Independent({"a": KINDS, "n": stats.randint(0, 3), "b": nt.Categorical(list("xyz"))})
    study = nt.Study(lambda z: z.sum(), space)
    study.run(1, progress=False)
    pool, generator = study._replay.sampler.pool, torch.Generator().manual_seed(seed)
    lattice = replace(pool.law.lattice, rotated=axes_to_rotate(pool.law.lattice))
    draws = (torch.randn(n, n, generator=generator, dtype=torch.float64) for n in (4, 3))
    rotations = dict(zip((0, 2), (torch.linalg.qr(one).Q for one in draws), strict=True))
    components = Components(pool.law, lattice, rotations)
    basis, x = components.basis(torch.tensor(lattice.first(36))), pool.every
    weights = SHARES[pool.domain.chart.inverse(x)[:, 0].round().long(), None] / 9
    torch.testing.assert_close(basis(x).T @ (weights * basis(x)), torch.eye(36).double())
    coefficients = torch.randn(36, 2, generator=generator, dtype=torch.float64)
    torch.testing.assert_close(
        components.expansion(basis, coefficients)(x), basis(x) @ coefficients
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_response_that_each_choice_scales_is_learned_once(seed, tmp_path):
    result = nt.Study(scaled, SPACE, tmp_path, seed=seed).run(70, progress=False)
    plain = nt.Study(scaled, SPACE, seed=seed, fit="learned").run(70, progress=False)
    error = true_error(result, scaled, SPACE)
    assert error < min(true_error(plain, scaled, SPACE) / 5, 3 * result.error_estimate)
    shared = (1 - tensor(3).cos()) / 3 * (tensor(1).exp() - 1)
    mean = float(SHARES @ (FACTORS * shared + OFFSETS))
    stored = python(
        "-c", "import nippas_torch as nt; print(nt.load('.').mean().item())", cwd=tmp_path
    )
    assert abs(float(stored) - mean) < 3 * result.surrogate.uncertainty().mean.item() < 1e-2


@pytest.mark.slow
def test_a_study_with_components_resumes_to_the_same_points(tmp_path):
    whole = nt.Study(scaled, SPACE, gradients=True)
    assert "categories share" in " ".join(whole.run(36, progress=False).notes)
    nt.Study(scaled, SPACE, tmp_path, gradients=True).run(28, progress=False)
    resumed = nt.Study(scaled, SPACE, tmp_path, gradients=True)
    resumed.run(36, progress=False)
    torch.testing.assert_close(resumed.points, whole.points)
