"""Noise, roughness, jumps and far tails: what a study says of them, and does about them."""

import re

import numpy as np
import pytest
import torch
from scipy import stats
from support import SQUARE, run, true_error, wave

import nippas_torch as nt
from nippas_torch._processes.process import Process

SPACE = nt.Box(SQUARE)
BEAM = nt.Independent({"load": stats.norm(50, 10), "thickness": stats.norm(8, 1.3)})


def stress(z):
    return 6 * z[..., 0] / z[..., 1] ** 2


@pytest.mark.slow
def test_noise_of_uneven_size_is_found():
    generator = np.random.default_rng(0)
    result = run(lambda z: 2 + wave(z) + generator.normal(0, 0.03) * 4 * z[1], SPACE, 60, tol=1e-3)
    level = float(re.search(r"noise of about (\S+)", result.summary())[1])
    assert result.stop_reason == "noise_floor"
    assert 1 / 3 < level / (0.12 / 3**0.5 / 2.45) < 3
    assert "is rough" not in result.summary()


def test_told_duplicates_show_noise():
    z, study = SPACE.sample(20).repeat(2, 1), nt.Study(None, SPACE, fit="learned")
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.02, 40))
    study.tell(z, 2 + z.sum(1) + noise)
    level = float(re.search(r"noise of about (\S+)", study.result().summary())[1])
    assert level == pytest.approx(0.02 / 3, rel=0.5)


def test_a_smooth_output_that_is_not_resolved_yet_gets_no_diagnosis():
    result = run(lambda z: (14 * z[0] * z[1]).sin() + (9 * z[0]).cos(), SPACE, 30, fit="local")
    assert result.error_estimate > 0.03
    assert not re.search("noise|is rough|jumps", result.summary())


@pytest.mark.slow
def test_the_doubt_about_a_jump_is_part_of_the_error():
    def step(z):
        return z[0] * z[1] + 2.0 * (z[0] - z[1] > 0.2)

    result = run(step, SPACE, 45, tol=2e-2, fit="local")
    surrogate = result.surrogate
    assert re.search("the error comes from .*the place of a jump", result.summary())
    assert abs(surrogate.mean().item() - 0.89) < 3 * surrogate.uncertainty().mean.item() < 0.3


@pytest.mark.parametrize("aim", [{}, {"threshold": 11.0}])
def test_solves_go_no_further_into_a_tail_than_the_goal_needs(aim):
    study = nt.Study(stress, BEAM, fit="learned")
    study.run(36, progress=False, **aim)
    assert study.points[:, 1].min() > 1


def test_a_wild_solve_does_not_spoil_the_bulk(tmp_path):
    study = nt.Study(stress, BEAM, tmp_path, fit="learned")
    before = study.run(20, progress=False)
    study.tell([50, 0.05], stress(torch.tensor([50, 0.05])))
    for again in study, nt.Study(stress, BEAM, tmp_path, fit="learned"):
        with pytest.warns(nt.AccuracyWarning, match=r"far tail, such as z = \[50.0, 0.05\]"):
            after = again.run(24, progress=False)
        assert (after.solves, after.failed_solves) == (24, 0)
        assert true_error(after, stress, BEAM) < 2 * true_error(before, stress, BEAM)


def test_a_small_rough_region_does_not_spoil_the_bulk():
    space, spike = nt.Box(SQUARE | {"c": (0, 1)}), []

    def smooth(z):
        return wave(z) + z[..., 2] ** 2 - 0.5

    def model(z):
        # The region is put around the 36th solve, so that the study meets it on any seed.
        spike.extend([z] if len(study.points) == 35 else [])
        return smooth(z) + bool(spike and (z - spike[0]).norm() < 0.01)

    study = nt.Study(model, space, fit="learned")
    before, after = (study.run(count, progress=False) for count in (35, 50))
    assert "from the first 35 solves" in after.summary()
    assert true_error(after, smooth, space) < 2 * true_error(before, smooth, space)
    assert after.error_estimate > 10 * before.error_estimate


@pytest.mark.parametrize(("entries", "fit"), [(8, "auto"), (80, "auto"), (8, "graded")])
def test_small_entries_of_a_field_have_their_own_margins(entries, fit):
    pace = torch.linspace(1, 14, entries, dtype=torch.float64)
    field = run(
        lambda z: torch.cat([1e7 * z[:1], (pace * z[1]).sin()]), SPACE, 14, fit=fit
    ).surrogate
    means, margins = field.mean()[1:], field.uncertainty().mean[1:]
    assert ((means - (1 - pace.cos()) / pace).abs() <= 3 * margins).all()


@pytest.mark.parametrize("seed", range(3))
def test_left_out_errors_equal_those_of_fits_without_each_solve(seed):
    z, study = SPACE.sample(7, seed), nt.Study(None, SPACE, fit="local")
    study.tell(z, wave(z) - wave(z).mean())
    study.result()
    fit = study._replay.sampler.selected().fit
    x, u = fit.training.x, fit.training.sketches
    others = Process.given(fit._inner._parameters, fit.pool.metric, x[1:])
    centre = u.median(0).values
    predicted = others.whitened(x[:1]) @ others.root @ (u[1:] - centre) + centre
    torch.testing.assert_close(
        fit.left_out_errors(whole=True)[:1], u[:1] - predicted, rtol=1e-3, atol=1e-7
    )
