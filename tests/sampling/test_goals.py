"""When a goal stops a run, what it then says, and that a study remembers it."""

import json

import pytest
import torch
from problems.made_up import MadeUpStudy
from problems.steady import Reaction
from support import SQUARE, python, tensor, wave

import nippas_torch as nt
from nippas_torch._sampling.budget import Source
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.choices import described_goal, goal_from
from nippas_torch._sampling.goals.view import Pending
from nippas_torch._solver.records import Role

NOTHING = Pending(torch.zeros(0, 1))
SPACE = nt.Box(SQUARE)


def test_a_stop_needs_four_random_solves_in_a_row():
    study, goal = MadeUpStudy(fit={"error": 1e-2}).solve(6), Accuracy(max_solves=99, tol=1e-3)
    assert goal.next(study.view, NOTHING).role is Role.GREEDY
    study.fits["fit"].error = 1e-5
    study.solve(6)
    for _ in range(4):
        assert goal.next(study.view, NOTHING).role is Role.CHECK
        study.solve(role=Role.CHECK)
    assert goal.next(study.view, NOTHING).reason == "tolerance"
    assert goal.next(study.view, NOTHING, may_stop=False).role is Role.GREEDY
    study.fits["fit"].error = 1e-2
    assert goal.next(study.solve(role=Role.CHECK).view, NOTHING).role is Role.GREEDY


@pytest.mark.parametrize(("doubt", "stops"), [(6e-4, True), (8e-4, False)])
def test_a_stop_beside_a_jump_keeps_a_third_of_tol_in_hand(doubt, stops):
    study = MadeUpStudy(fit={"error": 1e-6, "boundary_errors": lambda: tensor([doubt])})
    view = study.solve(6).solve(4, Role.CHECK).view
    assert view.error_estimate < 1e-3
    assert hasattr(Accuracy(max_solves=99, tol=1e-3).next(view, NOTHING), "reason") == stops


def test_running_solves_count_towards_the_budget():
    view, goal = MadeUpStudy(fit={"error": 1e-2}).solve(5).view, Accuracy(max_solves=7, tol=3e-3)
    request = goal.next(view, Pending(torch.zeros(1, 1), [Role.GREEDY]))
    assert request.wanted_error == pytest.approx((1e-3, 1.0, 5))
    assert goal.next(view, Pending(torch.zeros(2, 1), [Role.GREEDY] * 2)).reason == "budget"


def test_the_solvers_own_error_is_a_floor():
    study = MadeUpStudy(fit={"error": 1e-6}).solve(20, solver_error=1e-3)
    assert Accuracy(max_solves=99, tol=1e-4).next(study.view, NOTHING).reason == "noise_floor"


@pytest.mark.parametrize(
    ("export", "reason"), [(5e-4, "tolerance"), (8e-4, None), (1.1e-3, "surrogate_floor")]
)
def test_the_finished_surrogate_must_meet_tol_too(export, reason):
    study = MadeUpStudy(fit={"error": 6.4e-4}).solve(5).solve(4, Role.CHECK)
    goal, view = Accuracy(max_solves=99, tol=1e-3), study.view
    budget = view.budget.plus(Source.EXPORT, tensor([export]))
    verdict = goal.verdict(goal.next(view, NOTHING), view, budget)
    assert (verdict and verdict.reason) == reason


def test_a_run_goes_on_where_told_rows_leave_the_error_unknown():
    study, z = nt.Study(lambda z: z.sum(), SPACE), SPACE.sample(20) * tensor([0.3, 1])
    study.tell(z, z.sum(1))
    result = study.run(60, tol=1e-3, progress=False)
    assert result.stop_reason == "tolerance"
    assert result.error_estimate <= 1e-3
    assert result.solves >= 28


@pytest.mark.parametrize("threshold", [None, 2, [1, float("inf")], {"lift": torch.tensor(3.0)}])
def test_a_goal_survives_as_json(threshold):
    goal = goal_from(threshold, max_solves=9, tol=0.1, relative_to="spread")
    assert described_goal(json.loads(json.dumps(goal.describe()))) == goal


def test_a_later_result_keeps_the_stop():
    study = nt.Study(wave, SPACE, fit="graded")
    result = study.run(100, tol=1e-2, progress=False)
    assert "below tol, and random solves confirm it" in result.summary()
    assert study.result().summary() == result.summary()
    assert "max_solves is used up" in study.run(3, progress=False).summary()
    told = nt.Study(None, SPACE)
    told.tell([0.5, 0.5], 1.0)
    assert "max_solves" not in told.result().summary()


@pytest.mark.slow
def test_a_threshold_is_remembered_in_a_new_process(tmp_path):
    study = nt.Study(wave, SPACE, tmp_path, fit="learned")
    result = study.run(60, tol=0.05, threshold=0.8, progress=False)
    assert result.stop_reason == "tolerance"
    assert "random solves" not in result.summary() + result.stop_reason.message
    assert "other statistics may be rough" in result.summary()
    code = (
        "import nippas_torch as nt, support\n"
        "study = nt.Study(support.wave, nt.Box(support.SQUARE), '.', fit='learned')\n"
        "print(study.result().summary())"
    )
    assert python("-c", code, cwd=tmp_path).strip() == result.summary()


def test_asking_for_a_threshold_is_remembered_but_a_refused_one_is_not(tmp_path):
    study = nt.Study(wave, SPACE, tmp_path, fit="learned")
    study.run(10, progress=False)
    with pytest.raises(nt.InputError, match="'drag' must be there"):
        study.run(12, threshold={"drag": 1}, progress=False)
    assert "threshold" not in study.result().summary()
    z = study.ask(2, threshold=0.8)
    study.tell(z, wave(z))
    assert "other statistics may be rough" in nt.Study.open(tmp_path).result().summary()


def test_the_residual_criterion_holds_beside_a_threshold():
    study = nt.Study(Reaction(), Reaction.space(), fit="reduced")
    result = study.run(40, residual_tol=1e-3, threshold=0.3, progress=False)
    assert result.stop_reason == "residual"
