"""Known conditions, heavy tails, the model's error, and the choice of sensors."""

import itertools
import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems.laboratory import AT, GOAL, MEASURED, SPRING, spring
from scipy import integrate, stats
from support import ROOT, python, run, tensor

import nippas_torch as nt
from benchmarks.audit import laboratory_claims
from benchmarks.problems.laboratory import Thurber
from nippas_torch._calibration.measurements import measurements_of
from nippas_torch._calibration.reading import MeasurementReader
from nippas_torch._outputs.layout import Layout

LINE = nt.Independent({"load": (0, 2), "offset": stats.norm(1, 0.3), "slope": stats.norm(2, 0.3)})
LOADS = np.array([0.2, 0.9, 0.9, 1.5])
READINGS = np.array([1.45, 2.9, 2.84, 4.1])


def line(z):
    return z[1] + z[0] * z[2]


@pytest.fixture(scope="module")
def straight():
    return run(line, LINE, 20).surrogate


def matern(loads):
    r = 5**0.5 * abs(loads[:, None] - loads) / (2 * stats.norm.cdf(2.6) - 1)
    return (1 + r + r**2 / 3) * np.exp(-r)


def log_likelihood(values, *arguments):
    reading = MeasurementReader(
        measurements_of(*arguments), ["u"], Layout.of_names(["u"]), LINE._domain
    )
    likelihood = reading.likelihood
    levels = likelihood.log_levels(torch.zeros(1, likelihood.level_count, dtype=torch.float64))
    return likelihood.log_probability(*likelihood.terms(tensor(values)[None], levels)[:2]).item()


@given(st.integers(0, 10**6), st.sampled_from([None, 1.0, 4.0]))
def test_relative_noise_and_tails_are_scipys(seed, tails):
    random = np.random.default_rng(seed)
    values = random.normal(2, 1, 3)
    noise = nt.Noise(*random.uniform(0.01, 1, 2), tails)
    own = values[[0, 1, 1, 2]]
    law = stats.t(tails) if tails else stats.norm()
    scales = np.hypot(noise.absolute, noise.relative * own)
    exact = (law.logpdf((READINGS - own) / scales) - np.log(scales)).sum()
    assert log_likelihood(values, READINGS, noise, {"load": LOADS}) == pytest.approx(exact)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.01]))
def test_the_models_error_is_one_more_term_of_the_covariance(seed, relative):
    values = np.random.default_rng(seed).normal([1.45, 2.87, 4.1], 0.2)
    own = values[[0, 1, 1, 2]]
    sizes = np.array([1.45, 2.87, 2.87, 4.1])
    covariance = 0.05**2 * np.outer(sizes, sizes) * matern(LOADS) + np.diag(
        0.02**2 + (relative * own) ** 2
    )
    found = log_likelihood(values, READINGS, nt.Noise(0.02, relative), {"load": LOADS}, 0.05)
    assert found == pytest.approx(stats.multivariate_normal(own, covariance).logpdf(READINGS))


@pytest.mark.parametrize("miss", [0.01, 0.1, 1.0])
def test_tails_beside_a_models_error_are_close_to_their_integral(miss):
    def density(error):
        return stats.t.pdf(miss - error, 4, scale=0.1) * stats.norm.pdf(error, 0, 0.02)

    found = log_likelihood([2 - miss], [2.0], nt.Noise(0.1, tails=4), {"load": 1.0}, 0.01)
    assert found == pytest.approx(np.log(integrate.quad(density, -0.2, 0.2)[0]), abs=0.05)


@pytest.mark.parametrize("size", [None, 0.02])
def test_a_linear_model_has_the_exact_posterior_and_band(size, straight):
    loads = np.r_[LOADS, 1.9]
    design = np.c_[np.ones(5), loads]
    sizes = np.r_[1.45, 2.87, 2.87, 4.1, 4.9] * (size or 0)
    real = 0.09 * design @ design.T + np.outer(sizes, sizes) * matern(loads)
    inverse = np.linalg.inv(real[:4, :4] + 0.03**2 * np.eye(4))
    pull = inverse @ (READINGS - design[:4] @ [1, 2])
    links = 0.09 * design[:4].T
    std = np.diag(0.09 * np.eye(2) - links @ inverse @ links.T) ** 0.5
    p = straight.calibrate(READINGS, 0.03, at={"load": LOADS}, model_error=size)
    assert p.names == ["offset", "slope"]
    assert abs((p.mean().numpy() - [1, 2] - links @ pull) / std).max() < 0.1
    np.testing.assert_allclose(p.std(), std, rtol=0.1)
    centre = 4.8 + real[4, :4] @ pull
    reach = 1.645 * (real[4, 4] - real[4, :4] @ inverse @ real[4, :4]) ** 0.5
    band = p.predict({"load": 1.9})
    found = [band.lower.item(), band.mean.item(), band.upper.item()]
    np.testing.assert_allclose(found, centre + np.array([-reach, 0, reach]), atol=0.12 * reach)


def test_a_condition_that_is_not_given_keeps_its_law(straight):
    p = straight.calibrate(READINGS, 0.03, at={"load": LOADS})
    offset, slope = p.mean().tolist()
    assert straight.under(p, at={"load": 0.5}).mean().item() == pytest.approx(
        offset + slope / 2, abs=3e-3
    )
    assert straight.under(p).std().item() == pytest.approx(slope / 3**0.5, rel=0.02)
    assert p.predict().upper.item() == pytest.approx(offset + 1.9 * slope, rel=0.02)
    twin = pickle.loads(pickle.dumps(p))
    assert twin.predict({"load": 1}).upper.equal(p.predict({"load": 1}).upper)


@pytest.mark.parametrize("size", [None, 0.01])
def test_an_outlier_is_marked_and_hardly_moves_the_posterior(size, straight):
    loads = np.linspace(0.1, 1.9, 10)
    clean = np.random.default_rng(1).normal(1 + 2 * loads, 0.03)
    wrong, gap = (np.where(loads == loads[6], one, clean) for one in (6.0, np.nan))
    noise = nt.Noise(0.03, tails=4)
    moved, sound = (
        straight.calibrate(one, noise, at={"load": loads}, model_error=size) for one in (wrong, gap)
    )
    assert ((moved.mean() - sound.mean()) / sound.std()).abs().max() < 0.2
    assert moved.outliers == [(6, "u1 at load = 1.3")]
    assert sound.outliers == []
    with pytest.warns(nt.DataWarning, match="model_error"):
        straight.calibrate(wrong, 0.03, at={"load": loads})


def test_the_size_of_the_models_error_is_estimated(straight):
    loads = np.linspace(0, 2, 12)
    found = [
        straight.calibrate(
            (1 + 2 * loads) * (1 + size * np.sin(2 * loads)),
            1e-3,
            at={"load": loads},
            model_error=True,
        ).model_error
        for size in (0, 0.05)
    ]
    assert found[0] < 0.004
    assert 0.015 < found[1] < 0.15


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"at": {"lod": LOADS}}, "'lod' must be there"),
        ({"at": {"load": [1, 2]}}, "4 row"),
        ({"at": {"load": 1000 * LOADS}}, "load = 200 lies outside"),
        ({"at": {"load": [1, 1, np.nan, 1]}}, "known in every row"),
        ({"at": dict.fromkeys(LINE.names, LOADS)}, "none to calibrate"),
        ({"at": LOADS}, "by name"),
        ({"at": {"load": LOADS}, "model_error": 2}, "share of the output"),
    ],
)
def test_bad_conditions_are_named(keywords, message, straight):
    with pytest.raises(nt.InputError, match=message):
        straight.calibrate(READINGS, 0.03, **keywords)


def test_a_condition_that_depends_on_other_inputs_is_refused_before_any_solve():
    study = nt.Study(line, LINE.where(lambda z: z[:, 0] < z[:, 1]))
    with pytest.raises(nt.InputError, match="independent"):
        study.run(9, goal=nt.Calibration(READINGS, 0.03, {"load": LOADS}), progress=False)
    assert len(study.points) == 0


@pytest.mark.slow
def test_curves_of_several_tests_and_a_label_as_conditions():
    space = nt.Independent(
        {"fan": nt.Categorical(["off", "on"]), "start": (1, 3), "rate": (0.5, 2)}
    )

    def cooling(z, steps=None):
        steps = np.linspace(0, 2, 30) if steps is None else steps
        return {
            "heat": nt.Curve(steps, float(z[1]) * np.exp(-float(z[2] * (1 + z[0] / 2)) * steps))
        }

    tests = [(0, 2.0, 0.1 + np.arange(6) / 4), (1, 2.5, 0.2 + np.arange(4) / 3)]
    measured = {"heat": [cooling([fan, start, 1.2], steps)["heat"] for fan, start, steps in tests]}
    goal = nt.Calibration(measured, 0.005, {"fan": ["off", "on"], "start": [2, 2.5]}, 0.005)
    p = nt.Study(cooling, space).run(30, goal=goal, progress=False).posterior
    assert abs(p.mean().item() - 1.2) < p.std().item() < 0.02
    band = p.predict({"fan": "on", "start": 1.5})
    exact = 1.5 * (-1.8 * p._surrogate.axis).exp()
    assert ((band.lower < exact) & (exact < band.upper)).double().mean() > 0.85


@pytest.mark.slow
def test_a_study_at_conditions_resumes_exactly_and_takes_workers(tmp_path):
    whole = nt.Study(spring, SPRING)
    whole.run(16, goal=GOAL, progress=False)
    nt.Study(spring, SPRING, tmp_path).run(12, goal=GOAL, progress=False)
    resumed = nt.Study(spring, SPRING, tmp_path)
    resumed.run(16, goal=GOAL, progress=False)
    assert resumed.points.equal(whole.points)
    assert len(resumed.ask(3, goal=GOAL).unique(dim=0)) == 3
    with ThreadPoolExecutor(3) as pool:
        p = whole.run(24, executor=pool, workers=3, goal=GOAL, progress=False).posterior
    assert abs(p.mean()[0] - 2) < 2 * p.std()[0]


OPEN = """
import json, nippas_torch as nt
from problems.laboratory import SPRING, spring
stored = nt.Study.open("study").result().posterior
study = nt.Study(spring, SPRING, "study")
study.tell(z := study.points[-1] * 0.99, spring(z))
bands = [one.predict({"load": 3.5}) for one in (stored, study.result().posterior)]
print(json.dumps([stored.outliers, [[one.lower.item(), one.upper.item()] for one in bands]]))
"""


@pytest.mark.slow
def test_a_stored_posterior_predicts_in_a_new_process(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-4/conditions", tmp_path / "study")
    outliers, bands = json.loads(python("-c", OPEN, cwd=tmp_path))
    assert outliers == [[int(np.argmax(MEASURED / AT["load"])), "sag at load = 2"]]
    assert all(lower < spring([3.5, 2, 0.1])["sag"] < upper < 1.1 * lower for lower, upper in bands)


def test_the_sensors_of_a_linear_model_are_the_best_of_all():
    slopes = np.random.default_rng(2).normal(size=(9, 3)) * [1, 0.5, 0.2]
    space = nt.Independent({name: stats.norm(5, 2) for name in "abc"})
    choice = run(lambda z: slopes @ z.numpy(), space, 12).surrogate.choose_sensors(2, 0.1)

    def precision(rows):
        return np.eye(3) / 4 + slopes[[*rows]].T @ slopes[[*rows]] / 0.01

    best = max(itertools.combinations(range(9), 2), key=lambda one: np.linalg.det(precision(one)))
    assert choice.indices == [*best]
    np.testing.assert_allclose(
        choice.std, np.diag(np.linalg.inv(precision(best))) ** 0.5, rtol=0.01
    )
    assert choice.information == pytest.approx(np.linalg.slogdet(4 * precision(best))[1] / 2, 0.01)


@pytest.mark.slow
def test_a_narrow_curved_posterior_is_found_and_never_overclaimed():
    problem = Thurber()
    truth = problem.true_draws()
    goal = nt.Calibration(problem.measured, problem.noise)
    p = nt.Study(problem, problem.space, seed=3).run(150, goal=goal, progress=False).posterior
    assert abs((p.mean().numpy() - truth.mean(0)) / truth.std(0)).max() < min(0.4, 3 * p._error)


@pytest.mark.slow
@pytest.mark.parametrize("family", laboratory_claims.FAMILIES[:4])
def test_claims_of_laboratories_hold(family):
    scores = laboratory_claims.audited(family, 1)["scores"]
    scores.pop("band", None)
    assert all(max(own) <= laboratory_claims.LIMITS[kind] for kind, own in scores.items()), scores
