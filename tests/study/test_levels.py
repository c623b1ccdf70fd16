"""Studies with a coarse model beside the fine one."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from problems.levels import LEVELS, SPACE, coarse, fine
from scipy import stats
from support import python, run, true_error

import nippas_torch as nt

LINE = nt.Box({"a": (0, 1)})


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    return folder, run(LEVELS, SPACE, 12, directory=folder)


def test_a_coarse_model_cuts_the_error_at_the_same_cost(stored):
    result = stored[1]
    error = true_error(result, fine, SPACE)
    assert error < true_error(run(fine, SPACE, 12), fine, SPACE) / 4
    assert error < 3 * result.error_estimate
    cheap, dear = result.level_solves
    assert result.cost == pytest.approx(dear + cheap / 20)
    assert 11 < result.cost <= 12
    assert f"{dear} solves of the finest level, and {cheap} of level 1" in result.summary()
    assert result.surrogate.validate(LEVELS).error < 3 * result.error_estimate


@pytest.mark.slow
def test_it_opens_without_its_models_in_a_new_process(stored):
    code = (
        "import nippas_torch as nt; study = nt.Study.open('.')\n"
        "for one in nt.load('surrogate.safetensors'), study.result(goal=nt.Goal()).surrogate:\n"
        "    print(one([0.5] * 3).item())\n"
        "print(*study.result().level_solves)"
    )
    *values, cheap, dear = map(float, python("-c", code, cwd=stored[0]).split())
    assert values == pytest.approx([stored[1].surrogate([0.5] * 3).item()] * 2, rel=1e-3)
    assert (cheap, dear) == stored[1].level_solves


def test_levels_join_a_study_and_leave_it_again(tmp_path):
    first = nt.Study(fine, SPACE, tmp_path)
    first.run(6, progress=False)
    study = nt.Study(LEVELS, SPACE, tmp_path)
    result = study.run(9, progress=False)
    assert study.points[:6].equal(first.points)
    assert result.fit == "corrected"
    again = nt.Study(LEVELS, SPACE, tmp_path).run(9, progress=False)
    assert (again.level_solves, again.error_estimate) == (
        result.level_solves,
        pytest.approx(result.error_estimate),
    )
    with pytest.raises(nt.StorageError, match="coarser holds a study with another model"):
        nt.Study(nt.Levels([torch.sum, fine]), SPACE, tmp_path)
    z = study.ask()
    study.tell(z, fine(z))
    assert nt.Study(fine, SPACE, tmp_path).result().level_solves == ()


@pytest.mark.slow
def test_an_unrelated_model_is_soon_left_alone():
    result = run(nt.Levels([lambda z: torch.cos(5 * z[0] - 7 * z[2]), fine], [1, 20]), SPACE, 20)
    assert result.solves >= 16
    assert any("does without it" in note for note in result.notes)


@pytest.mark.slow
def test_a_failure_of_one_level_leaves_the_point_open_for_the_other():
    def fragile(z):
        return math.nan if z[0] > 0.6 else z[0].exp()

    study = nt.Study(nt.Levels([fragile, lambda z: z[0].exp() + z[0] ** 3], [1, 5]), LINE)
    result = study.run(12, progress=False)
    assert study.points.max() > 0.9
    assert result.failed_solves == 0
    assert any("of level 1 failed" in note for note in result.notes)
    assert result.surrogate([0.95]).item() == pytest.approx(math.exp(0.95) + 0.95**3, rel=1e-2)
    assert study.retry_failures() > 0


@pytest.mark.slow
def test_three_levels_with_measured_costs_and_workers():
    def level(miss, seconds):
        return lambda z: time.sleep(seconds) or torch.sin(9 * z[0]) + miss * z[0]

    study = nt.Study(nt.Levels([level(0.3, 0.002), level(0.1, 0.02), level(0, 0.2)]), LINE)
    with ThreadPoolExecutor(2) as executor:
        result = study.run(10, executor=executor, progress=False)
    assert result.level_solves[0] > result.solves < result.level_solves[1] + 4
    assert result.cost < 11
    assert true_error(result, level(0, 0), LINE) < 3 * result.error_estimate


def test_a_coarse_level_that_is_no_cheaper_keeps_to_the_budget():
    slow, quick = (
        lambda z, seconds=seconds: time.sleep(seconds) or fine(z) for seconds in (0.03, 0.02)
    )
    result = run(nt.Levels([slow, quick]), SPACE, 8)
    assert result.cost < 9
    assert any("takes longer than the finest" in note for note in result.notes)
    assert any("pass costs=[" in note for note in result.notes)


KILLED = """
import os, sys, nippas_torch as nt
from problems.levels import SPACE, coarse, fine
def cheap(z):
    print(*z.tolist(), file=open("calls", "a"), flush=True)
    if sys.argv[1] == "die" and len(open("calls").readlines()) == 12:
        os._exit(0)
    return coarse(z)
if __name__ == "__main__":
    study = nt.Study(nt.Levels([cheap, fine], [1, 20]), SPACE, "study")
    print(*study.run(7, workers=int(sys.argv[2]), progress=False).level_solves)
"""


@pytest.mark.slow
def test_a_kill_in_a_batch_loses_nothing_and_worker_processes_go_on(tmp_path):
    python("-c", KILLED, "die", 1, cwd=tmp_path)
    assert len(nt.Study.open(tmp_path / "study" / "coarser").points) == 11
    cheap, dear = map(int, python("-c", KILLED, "live", 2, cwd=tmp_path).split())
    assert len((tmp_path / "calls").read_text().splitlines()) == cheap + 1
    assert 6 < dear + cheap / 20 <= 7


X = torch.linspace(0, 1, 200, dtype=torch.float64)


@pytest.mark.parametrize(
    "models",
    [
        (
            lambda z: {"v": -torch.sin(9 * z[0]), "u": 2 + z[0]},
            lambda z: {"u": 2.2 + z[0], "v": z[0] - torch.sin(9 * z[0])},
        ),
        (lambda z: torch.sin(9 * z[0] + X), lambda z: torch.sin(9 * z[0] + X) + z[0] * X),
        (lambda z: torch.exp(9j * z[0]), lambda z: torch.exp(9j * z[0]) + z[0]),
        (
            lambda z: nt.Curve(X[::3] / X[198], torch.sin(9 * z[0]) * X[::3] / X[198]),
            lambda z: nt.Curve(X, (torch.sin(9 * z[0]) + z[0]) * X),
        ),
    ],
    ids=["named", "field", "complex", "curve"],
)
def test_each_kind_of_output_is_corrected(models):
    result = run(nt.Levels(models, [1, 30]), LINE, 7, fit="learned")
    assert result.surrogate.validate(models[1]).error < min(3e-3, 3 * result.error_estimate)


@pytest.mark.slow
def test_a_reduced_model_as_the_coarse_level_of_a_choice():
    class Springs(nt.LinearSystem):
        def system(self, z):
            return np.diag([1.0, 2, 3]) * (1 + z[0].item()) + z[1].item() * np.eye(3), np.ones(3)

    def stiffer(z):
        return 0.9 * Springs()(z).values

    space = nt.Independent({"n": stats.randint(0, 4), "k": (0, 5)})
    assert (
        true_error(run(nt.Levels([Springs(), stiffer], [1, 10]), space, 8), stiffer, space) < 1e-6
    )


@pytest.mark.slow
def test_a_calibration_ends_on_the_fine_model():
    def sensors(shift):
        return lambda z: torch.stack([coarse(z) + shift * z[0], z[1] + z[2] ** 2, z[0].exp()])

    true = torch.tensor([0.4, 0.6, 0.3], dtype=torch.float64)
    study = nt.Study(nt.Levels([sensors(0.5), sensors(0.0)], [1, 10]), SPACE)
    p = study.run(40, 0.1, goal=nt.Calibration(sensors(0.0)(true), 0.01), progress=False).posterior
    assert ((p.mean() - true).abs() < p.std()).all()


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: nt.Levels([fine]), nt.InputError, "two or more"),
        (lambda: nt.Levels([coarse, fine], [30, 1]), nt.InputError, "from coarse to fine"),
        (lambda: nt.Levels([coarse, fine], [1]), nt.InputError, "one number for each"),
        (lambda: nt.Levels([None, fine]), nt.InputError, "level 1 must be"),
        (lambda: nt.Study(LEVELS, SPACE, fit="graded"), nt.InputError, "cannot use levels"),
        (
            lambda: run(nt.Levels([lambda z: z, fine]), SPACE, 9),
            nt.ModelError,
            "3 outputs, and the next 1",
        ),
        (
            lambda: run(nt.Levels([lambda z: 1 / 0, fine]), SPACE, 9),
            nt.SolveError,
            "level 1: the first 5",
        ),
    ],
)
def test_bad_input_is_named(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


def test_levels_that_differ_by_a_scale_and_a_trend_need_few_fine_solves():
    """The pair of Forrester, Sobester and Keane, Multi-fidelity optimization (2007)."""

    def fine(z):
        return (6 * z[..., 0] - 2) ** 2 * (12 * z[..., 0] - 4).sin()

    space = nt.Box({"x": (0, 1)})
    both = nt.Levels([lambda z: fine(z) / 2 + 10 * z[0] - 10, fine], [1, 30])
    z = space.sample(200, seed=1)
    found = nt.Study(both, space).run(6, progress=False).surrogate(z)[:, 0]
    assert (found - fine(z)).abs().mean() < 0.01 * fine(z).std()
