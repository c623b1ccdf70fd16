"""What a study claims from rows that it did not choose."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import qmc
from support import SQUARE, true_error, wave

import nippas_torch as nt

SPACE = nt.Box(SQUARE)


def spread_rows(count, seed=0):
    return torch.from_numpy(qmc.LatinHypercube(2, rng=seed).random(count))


def grid(levels):
    return torch.cartesian_prod(*[torch.linspace(0, 1, levels).double()] * 2)


def result_of(z, outputs=None):
    study = nt.Study(None, SPACE)
    study.tell(z, wave(z) if outputs is None else outputs)
    return study.result()


@pytest.mark.parametrize(
    "copy", [lambda z: z.float().double(), lambda z: z + 1e-9], ids=["float32", "shifted"]
)
@pytest.mark.slow
def test_rows_that_nearly_repeat(copy):
    z = spread_rows(70)
    result = result_of(torch.cat([z, copy(z[:20])]), torch.cat([wave(z), copy(wave(z[:20]))]))
    exact = (1 - math.cos(2)) / 2 * (1 - math.exp(-1))
    assert result.surrogate.mean()[0] == pytest.approx(exact, rel=1e-5)
    assert true_error(result, wave, SPACE) < 3 * result.error_estimate < 1e-3


@pytest.mark.parametrize(("rows", "change"), [([3], -9999), ([3, 20, 41], 1e20), ([17], 0.05)])
def test_outliers_are_named_and_kept(rows, change):
    z = spread_rows(60)
    outputs = wave(z)
    outputs[rows] += change
    with pytest.warns(nt.DataWarning, match=".*".join(f"row {row + 1} at" for row in rows)):
        result = result_of(z, outputs)
    assert f"{len(rows)} outlier(s)" in result.summary()
    assert (result.solves, result.failed_solves) == (60, 0)
    misfit = (result.surrogate(z)[:, 0] - outputs).abs().mean() / outputs.abs().mean()
    assert result.error_estimate >= 0.9 * misfit


DESIGNS = {
    "part of a range": (spread_rows(60) * torch.tensor([0.4, 1]), "no row has a between 0.39"),
    "few levels": (grid(5).repeat(2, 1) + 1e-7 * spread_rows(50), "no row has a between"),
    "diagonal": (spread_rows(60)[:, :1] * 0.98 + spread_rows(60, 1) / 50, "far from every row"),
    "one at a time": (spread_rows(60).where(torch.eye(2).bool().repeat(30, 1), 0.5), "far from"),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_that_cannot_support_an_estimate_says_so(design):
    z, message = DESIGNS[design]
    with pytest.warns(nt.AccuracyWarning, match=message):
        result = result_of(z.clamp(0, 1))
    assert result.error_estimate == math.inf


@pytest.mark.parametrize("design", ["sorted", "grid"])
def test_a_fair_design_gets_an_honest_estimate(design):
    def model(z):
        return 2 + torch.cos(9 * z[..., 0]) * z[..., 1]

    z = grid(9) if design == "grid" else torch.from_numpy(np.random.default_rng(1).random((80, 2)))
    z = z[z[:, 0].argsort()]
    result = result_of(z, model(z))
    assert true_error(result, model, SPACE) < 3 * result.error_estimate < 1


@pytest.mark.parametrize(("declared", "is_named"), [(None, True), (1e-2, False)])
def test_a_row_within_the_solvers_own_error_is_no_outlier(declared, is_named, recwarn):
    space = nt.Box({"a": (0, 1)})
    study, z = nt.Study(None, space), space.sample(16)
    outputs = z.exp() * (1 + 1e-2 * (torch.arange(16) == 5))[:, None]
    study.tell(z, [nt.Solution(u, error=declared) for u in outputs])
    assert ("row 6" in study.result().summary()) == is_named
