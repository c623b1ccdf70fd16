"""Studies of the last release with `u1`, with a single `command`, or around a surrogate."""

import shutil

import pytest
from problems import renamed
from support import ROOT

import nippas_torch as nt


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    studies = ROOT / "tests" / "fixtures" / "releases" / "0db5c3f-renamed"
    monkeypatch.chdir(shutil.copytree(studies, tmp_path / "studies"))


@pytest.mark.parametrize("goal", ["threshold", "calibration", "design"])
def test_a_goal_that_said_u1_goes_on_under_the_outputs_name(goal):
    study = nt.Study(None, renamed.SPACE, goal)
    (z,) = study.ask()
    study.tell(z, renamed.speed(z))
    result = study.result()
    assert result.solves == 9
    if goal == "threshold":
        risk = result.surrogate.exceedance(2.5)
        assert risk.probability.item() == pytest.approx(1 / 16, rel=0.05)
    elif goal == "calibration":
        assert result.surrogate(result.posterior.mean()).item() == pytest.approx(1.5, abs=0.03)
    else:
        assert result.optimum.value == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize(
    ("name", "model", "mean"),
    [
        ("command", renamed.single_command, 1.5),
        ("chained", lambda: renamed.Chained("threshold"), 3),
    ],
)
def test_a_study_resumes_with_its_unchanged_model(name, model, mean):
    for solves in 6, 8:
        result = nt.Study(model(), renamed.SPACE, name).run(solves, progress=False)
    assert result.surrogate.mean().item() == pytest.approx(mean, rel=1e-3)
