"""Designs whose optimum and risks are known in closed form."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from support import python

import nippas_torch as nt

PLANE = nt.Box({"a": (-1, 1), "b": (-1, 1)})
BAR = nt.Independent({"area": (1, 4), "load": stats.lognorm(0.2, scale=400)})


def bar(z):
    return {"mass": 7.8 * z[0], "stress": z[1] / z[0]}


def lightest(stress=300, risk=1e-3):
    return nt.Design(["area"], minimize="mass", limits=[nt.Limit("stress", stress, risk=risk)])


def told(model, space, goal, count=14):
    """Return the optimum of a model that a few solves fit exactly."""
    study, z = nt.Study(None, space), space.sample(count)
    study.tell(z, [model(point) for point in z])
    return study.result(goal=goal).optimum


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("designed")
    study = nt.Study(bar, BAR, folder)
    return study, study.run(40, tol=0.02, goal=lightest(), progress=False), folder


def test_the_lightest_safe_bar(designed, tmp_path):
    study, result, _ = designed
    best, load = result.optimum, stats.lognorm(0.2, scale=400)
    area, risk = best.point["area"], best.risks["stress"]
    assert result.stop_reason == "tolerance"
    assert 0 <= best.value - 7.8 * load.isf(1e-3) / 300 <= best.gap <= 0.02 * best.value
    assert best.value == pytest.approx(7.8 * area, abs=3 * best.margin + 1e-9)
    assert risk.lower <= load.sf(300 * area) <= min(risk.upper, 1e-3)
    assert risk.mean == pytest.approx(load.mean() / area, abs=3 * risk.mean_margin)
    assert (best.is_feasible, risk.is_sure, best.is_confirmed) == (True, True, False)
    study.report(tmp_path / "report.html", result)
    page = (tmp_path / "report.html").read_text()
    assert page.index("stress &lt;= 300") < page.index("Risks and") < page.index("<th>output")


@pytest.mark.slow
def test_a_new_process_has_the_optimum(designed):
    code = "import nippas_torch as nt; print(nt.Study.open('.').result().optimum)"
    assert python("-c", code, cwd=designed[2]).strip() == repr(designed[1].optimum)


@pytest.mark.slow
def test_asking_takes_the_points_of_a_run(designed, tmp_path):
    for _ in range(10):
        study = nt.Study(None, BAR, tmp_path)
        (z,) = study.ask(goal=lightest())
        study.tell(z, bar(z))
    torch.testing.assert_close(study.points, designed[0].points[:10], rtol=1e-5, atol=0)
    assert torch.pdist(study.ask(3, goal=lightest())).min() > 1e-3


@pytest.mark.slow
def test_no_design_meets_the_limits():
    goal = nt.Design(["a"], "a", limits=[nt.Limit("u1", at_least=1.5)])
    with pytest.warns(nt.AccuracyWarning, match="no design meets the limits.*u1 >= 1.5"):
        result = nt.Study(lambda z: z.sum(), PLANE).run(40, 0.01, goal=goal, progress=False)
    assert (result.stop_reason, result.optimum.is_feasible) == ("goal", False)
    assert result.optimum.point["a"] == pytest.approx(1)


@pytest.mark.slow
def test_a_quantile_under_limits_on_a_mean_and_on_the_chosen_inputs():
    space = nt.Independent({"a": (0, 1), "b": (0, 1), "x": stats.norm()})
    goal = nt.Design(["b", "a"], maximize="gain", statistic=0.05, limits=[nt.Limit("cost", 0.7)])
    best = told(
        lambda z: {"gain": z[0] + 2 * z[1] + 0.1 * z[2], "cost": z[1] + z[2] / 5},
        space.where(lambda z: z[:, 0] + z[:, 1] < 1.2),
        goal,
    )
    assert best.point == pytest.approx({"a": 0.5, "b": 0.7}, abs=2e-3)
    exact = best.point["a"] + 2 * best.point["b"] + 0.1 * stats.norm.ppf(0.05)
    assert best.value == pytest.approx(exact, abs=3 * best.margin)
    assert 0 < 1.9 + 0.1 * stats.norm.ppf(0.05) - exact <= best.gap
    assert best.objective == "5% quantile of gain"


@pytest.mark.slow
def test_a_limit_that_fails_on_two_sides():
    space = nt.Independent({"a": (0, 2), "s": (0.05, 1), "x": stats.norm()})
    limit = nt.Limit(lambda z, u: (u[:, 0] - 0.7).abs(), at_most=1, risk=1e-4)
    goal = nt.Design(["a", "s"], maximize="s", limits=[limit])
    best = told(lambda z: z[0] + z[1] * z[2], space, goal, 30)
    law, risk = stats.norm(*best.point.values()), best.risks["function"]
    assert risk.lower <= law.sf(1.7) + law.cdf(-0.3) <= risk.upper <= 1.1e-4
    assert best.value == pytest.approx(1 / stats.norm.isf(5e-5), rel=0.02)


def test_a_plain_optimum_is_confirmed_by_a_solve():
    def model(z):
        return 3 + (3 * z[0]).sin() + z[0] / 2 + (z[1] - 0.3) ** 2

    study = nt.Study(model, PLANE)
    with ThreadPoolExecutor(2) as pool:
        goal = nt.Design(["a", "b"], minimize="u1")
        result = study.run(50, 1e-3, pool, False, workers=2, goal=goal)
    best, a = result.optimum, -math.acos(-1 / 6) / 3
    assert (result.stop_reason, best.is_confirmed, best.margin) == ("tolerance", True, 0)
    assert best.value == study.outputs.min()
    assert best.value == pytest.approx(3 + math.sin(3 * a) + a / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("space", "exact"),
    [
        (lambda: PLANE.where(lambda z: z.norm(dim=1) < 0.8), np.array([0.8, 1.6]) / 5**0.5),
        (lambda: nt.Simplex([(0, 0), (3, 0), (0, 1)], (1, 1, 1), ["a", "b"]), [3, 0]),
    ],
)
@pytest.mark.slow
def test_the_edge_of_a_space_is_a_constraint(space, exact):
    study = nt.Study(lambda z: z[0] + 2 * z[1], space())
    study.run(10, progress=False)
    goal = nt.Design(["a", "b"], maximize="u1")
    best = study.result(goal=goal).optimum
    assert list(best.point.values()) == pytest.approx(exact, abs=1e-4)
    study.tell(best.point, best.point["a"] + 2 * best.point["b"])
    assert study.result(goal=goal).optimum.is_confirmed


@pytest.mark.slow
def test_a_design_keeps_away_from_failures():
    study = nt.Study(lambda z: z[0] - z[1] ** 2 if z[0] < 0.4 else math.nan, PLANE)
    best = study.run(18, goal=nt.Design(["a", "b"], maximize="u1"), progress=False).optimum
    assert 0.2 < best.point["a"] < 0.45
    assert "the solver fails next to this design" in best.summary()


@pytest.mark.slow
def test_too_few_solves_give_no_assurance():
    with pytest.warns(nt.AccuracyWarning, match="too unsure"):
        best = nt.Study(bar, BAR).run(2, goal=lightest(), progress=False).optimum
    assert (best.margin, best.gap, best.risks["stress"].upper) == (math.inf, math.inf, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nt.Design([], "u1"), "names of the inputs"),
        (lambda: nt.Design(["a"]), "needs minimize or maximize"),
        (lambda: nt.Design(["a"], 3), "an output's name, or a function"),
        (lambda: nt.Design(["a"], "u1", statistic=95), "probability between"),
        (lambda: nt.Design(["a"], "u1", statistic="median"), 'unless it is "mean"'),
        (lambda: nt.Design(["a"], "u1", limits=[("u1", 3)]), "list of nt.Limit"),
        (lambda: nt.Limit("u1"), "either at_most or at_least"),
        (lambda: nt.Limit("u1", math.nan), "finite number"),
        (lambda: nt.Limit("u1", 1, risk=0), "probability between"),
        (lambda: nt.Design(["c"], "u1"), "'c' must be there once"),
        (lambda: nt.Design(["x"], "u1"), "give it a range"),
        (lambda: nt.Design(["g"], "u1"), "is fixed"),
        (lambda: nt.Design(["b"], "u1"), "depend on each other"),
        (lambda: nt.Design(["a"], "mass"), "none of the outputs"),
        (lambda: nt.Design(["a"], lambda z, u: z[0]), "one value for each"),
    ],
)
def test_bad_designs_are_refused_after_one_solve_at_most(make, message):
    correlation = np.eye(4) + 0.5 * np.fliplr(np.diag([0, 1, 1, 0]))
    inputs = {"a": (0, 1), "b": (0, 1), "x": stats.norm(), "g": 1}
    study = nt.Study(lambda z: z.sum(), nt.GaussianCopula(inputs, correlation))
    with pytest.raises(nt.InputError, match=message):
        study.run(goal=make(), progress=False)
    assert len(study.points) <= 1


@pytest.mark.parametrize("seed", range(2))
def test_a_design_where_the_solver_mostly_fails_is_not_feasible(seed):
    def strut(z):
        stress = z[1] / z[0]
        return {"stress": stress if stress < 250 else math.nan}

    space = nt.Independent({"area": (1, 4), "load": stats.norm(400, 30)})
    goal = nt.Design(["area"], minimize="area", limits=[nt.Limit("stress", at_most=400, risk=0.01)])
    with pytest.warns(nt.AccuracyWarning, match="the solver fails on about"):
        best = nt.Study(strut, space, seed=seed).run(14, goal=goal, progress=False).optimum
    assert stats.norm(400, 30).sf(250 * best.point["area"]) > 0.1
    assert not best.is_feasible
