"""Studies that aim at a posterior."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from problems.steady import Reaction
from scipy import stats
from support import python, tensor

import nippas_torch as nt

TIMES = torch.linspace(0, 3, 80, dtype=torch.float64)
SPACE = nt.Box({"size": (0.5, 2), "speed": (0.5, 3)})
NOISE = 0.01


def swing(z):
    """More entries than the fits' sketch holds."""
    return z[..., :1] * (z[..., 1:] * TIMES).sin() * (-TIMES * z[..., :1] / 3).exp()


MEASURED = swing(tensor([1.2, 2.1])) + NOISE * tensor(np.random.default_rng(0).standard_normal(80))
MEASURED[10:20] = math.nan
GOAL = nt.Calibration(MEASURED, NOISE)


def assert_is_the_posterior(p, slack=0.2):
    steps = torch.linspace(-0.04, 0.04, 101, dtype=torch.float64)
    z = torch.cartesian_prod(1.2 + steps, 2.1 + steps)
    weights = (-((swing(z) - MEASURED) / NOISE).square().nansum(1) / 2).softmax(0)
    std = (weights @ (z - weights @ z).square()).sqrt()
    assert ((p.mean() - weights @ z) / std).abs().max() < slack
    torch.testing.assert_close(p.std(), std, rtol=slack, atol=0)
    return weights @ swing(z)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    study = nt.Study(swing, SPACE, folder)
    return study, study.run(50, tol=0.1, goal=GOAL, progress=False), folder


def test_a_run_stops_with_the_posterior_and_its_predictions(calibrated):
    _, result, _ = calibrated
    assert result.stop_reason == "tolerance"
    assert result.posterior.shift <= 0.1
    predicted, exact = (
        result.surrogate.under(result.posterior),
        assert_is_the_posterior(result.posterior),
    )
    assert ((predicted.mean() - exact).abs() <= 3 * predicted.uncertainty().mean + 1e-12).all()
    assert (
        predicted.uncertainty().mean >= 2 * result.posterior.sampling_error * predicted.std()
    ).all()
    assert_is_the_posterior(result.surrogate.calibrate(MEASURED, NOISE, progress=False))


def test_the_posterior_starts_another_study(calibrated):
    posterior = calibrated[1].posterior
    result = nt.Study(lambda z: z[0] * z[1], posterior).run(10, progress=False)
    exact = posterior.to_frame().prod(axis=1)
    assert result.surrogate.mean().item() == pytest.approx(exact.mean(), rel=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_posterior_goes_to_a_report_a_pickle_and_arviz(calibrated, tmp_path):
    study, result, _ = calibrated
    study.report(tmp_path / "report.html", result)
    page = (tmp_path / "report.html").read_text()
    titles = "<td>speed", "Prior and posterior", "Pairs of", "Fit to the meas", "over the prior"
    assert sorted(map(page.index, titles)) == list(map(page.index, titles))
    assert pickle.loads(pickle.dumps(result)).posterior.summary() == result.posterior.summary()
    chains = result.posterior.to_arviz().posterior["speed"]
    assert float(chains.mean()) == pytest.approx(result.posterior.mean()[1].item())


@pytest.mark.slow
def test_a_new_process_has_the_posterior_and_the_goal(calibrated):
    _, result, folder = calibrated
    code = (
        "import nippas_torch as nt, shutil\n"
        "print(nt.Study.open('.').result().posterior.summary(), end='|')\n"
        "shutil.copytree('.', 'copy', ignore=shutil.ignore_patterns('result*', 'hist*', 'copy'))\n"
        "print(nt.Study.open('copy').result().posterior.summary())"
    )
    assert python("-c", code, cwd=folder).strip().split("|") == [result.posterior.summary()] * 2


@pytest.mark.filterwarnings("ignore::nippas_torch.AccuracyWarning")
def test_a_resumed_run_takes_the_same_points(calibrated, tmp_path):
    for count in 10, 13:
        study = nt.Study(swing, SPACE, tmp_path)
        study.run(count, tol=0.1, goal=GOAL, progress=False)
    torch.testing.assert_close(study.points, calibrated[0].points[:13], rtol=1e-6, atol=0)


@pytest.mark.slow
def test_unaimed_solves_are_called_rough_and_then_used(tmp_path):
    study = nt.Study(swing, SPACE, tmp_path)
    surrogate = study.run(14, progress=False).surrogate
    with pytest.warns(nt.AccuracyWarning, match="not small against the noise"):
        assert surrogate.calibrate(MEASURED, NOISE, progress=False).shift > 1
    for _ in range(3):
        z = nt.Study.open(tmp_path).ask(4, goal=GOAL)
        assert torch.pdist(z).min() > 1e-4
        study.tell(z, swing(z))
    assert_is_the_posterior(nt.Study.open(tmp_path).result().posterior)


@pytest.mark.slow
def test_workers_and_a_reduced_model():
    model, space = Reaction(), Reaction.space()
    model.qoi = lambda v: v[..., ::8]
    true = space.sample(1, seed=3)[0]
    measured = model.qoi(model(true).values)
    goal = nt.Calibration(measured, 1e-3 * measured.max())
    with ThreadPoolExecutor(3) as pool:
        result = nt.Study(model, space).run(30, 0.1, pool, False, workers=3, goal=goal)
    assert (result.stop_reason, result.fit) == ("tolerance", "reduced")
    assert ((result.posterior.mean() - true).abs() < 1.5 * result.posterior.std()).all()


def test_complex_outputs_have_noise_in_both_parts():
    study = nt.Study(lambda z: z[0] + 1j * z[1], nt.Gaussian([0, 0], np.eye(2)))
    p = study.run(12, goal=nt.Calibration([1 - 2j], 1), progress=False).posterior
    assert p.mean().tolist() == pytest.approx([0.5, -1], abs=0.06)
    assert p.log_evidence == pytest.approx(stats.norm(0, 2**0.5).logpdf([1, -2]).sum(), abs=0.05)


class Coarse(nt.BlackBox):
    def forward(self, z):
        return nt.Solution(z.clone(), error=0.05)


@pytest.mark.slow
def test_the_solvers_own_error_counts():
    goal = nt.Calibration([1.0, 2.0], 0.01)
    with pytest.warns(nt.AccuracyWarning, match="solver's own error"):
        result = nt.Study(Coarse(), SPACE).run(40, tol=0.1, goal=goal, progress=False)
    assert result.stop_reason == "noise_floor"
    assert result.posterior.shift == pytest.approx(0.05 * 5**0.5 / 0.01, rel=0.2)


@pytest.mark.slow
def test_a_wrong_model_and_a_failing_solver_are_reported():
    def model(z):
        return z[[0, 0]] if z[0] < 1.5 else math.nan

    with pytest.warns(nt.DataWarning, match="cannot explain"):
        result = nt.Study(model, SPACE).run(
            20, goal=nt.Calibration([1.8, 1.9], 0.01), progress=False
        )
    assert "where the solver fails" in result.posterior.summary()
    assert result.notes[0] == result.posterior.notes[0]


def test_measurements_that_do_not_suit_the_model_cost_one_solve():
    study = nt.Study(swing, SPACE)
    with pytest.raises(nt.InputError, match="3 values a row, but the model has 80"):
        study.run(goal=nt.Calibration([1, 2, 3], 1), progress=False)
    assert "goal has no answer here: measured has 3" in study.result().summary()
    assert len(study.points) == 1
    with pytest.raises(nt.InputError, match="either a goal or a threshold"):
        study.ask(goal=GOAL, threshold=1)


def test_a_graded_study_goes_on_with_another_fit(tmp_path):
    graded = nt.Study(swing, SPACE, tmp_path, fit="graded")
    graded.run(3, progress=False)
    with pytest.raises(nt.InputError, match='open the study with fit="auto"'):
        graded.ask(goal=GOAL)
    study = nt.Study(swing, SPACE, tmp_path)
    assert (len(study.ask(goal=GOAL)), len(study.points)) == (1, 3)
