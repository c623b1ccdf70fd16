"""When a goal stops a run, what it then says, and that a study remembers it."""

import json

import pytest
import torch
from problems.made_up import MadeUpStudy
from problems.steady import Reaction
from support import SQUARE, python, tensor, wave

import nippas_torch as nt
from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.base import Stop
from nippas_torch._sampling.goals.choices import described, description_of, goal_from
from nippas_torch._sampling.goals.state import Pending, Stopping
from nippas_torch._sampling.goals.steps import next_step
from nippas_torch._solver.records import Role

NOTHING = Pending(torch.zeros(0, 1))
SPACE = nt.Box(SQUARE)


def step(study, pending=NOTHING, may_stop=True, **stopping):
    state = study.state(**{"max_solves": 99, "tol": 1e-3} | stopping)
    return next_step(Accuracy(), state, pending, may_stop=may_stop)


def test_a_stop_needs_four_random_solves_in_a_row():
    study = MadeUpStudy(fit={"error": 1e-2}).solve(6)
    assert step(study)._role is Role.GREEDY
    study.fits["fit"].error = 1e-5
    study.solve(6)
    for _ in range(4):
        assert step(study)._role is Role.CHECK
        study.solve(role=Role.CHECK)
    assert step(study)._reason == "tolerance"
    assert step(study, may_stop=False)._role is Role.GREEDY
    study.fits["fit"].error = 1e-2
    assert step(study.solve(role=Role.CHECK))._role is Role.GREEDY


@pytest.mark.parametrize(("doubt", "stops"), [(6e-4, True), (8e-4, False)])
def test_a_stop_beside_a_jump_keeps_a_third_of_tol_in_hand(doubt, stops):
    study = MadeUpStudy(fit={"error": 1e-6, "parts": {ErrorSource.BOUNDARY: tensor([doubt])}})
    assert study.solve(6).solve(4, Role.CHECK).state().error_estimate < 1e-3
    assert isinstance(step(study), Stop) == stops


def test_running_solves_count_towards_the_budget():
    study, stopping = MadeUpStudy(fit={"error": 1e-2}).solve(5), {"max_solves": 7, "tol": 3e-3}
    request = step(study, Pending(torch.zeros(1, 1), [Role.GREEDY]), **stopping)
    assert request._wanted_error == pytest.approx((1e-3, 1.0, 5))
    assert (
        step(study, Pending(torch.zeros(2, 1), [Role.GREEDY] * 2), **stopping)._reason == "budget"
    )


def test_the_solvers_own_error_is_a_floor():
    study = MadeUpStudy(fit={"error": 1e-6}).solve(20, solver_error=1e-3)
    assert step(study, tol=1e-4)._reason == "noise_floor"


@pytest.mark.parametrize(
    ("export", "reason"), [(5e-4, "tolerance"), (8e-4, None), (1.1e-3, "surrogate_floor")]
)
def test_the_finished_surrogate_must_meet_tol_too(export, reason):
    study = MadeUpStudy(fit={"error": 6.4e-4}).solve(5).solve(4, Role.CHECK)
    state = study.state(tol=1e-3)
    budget = state.budget.plus(ErrorSource.EXPORT, tensor([export]))
    verdict = Accuracy()._verdict(step(study), state, budget)
    assert (verdict and verdict._reason) == reason


def test_a_run_goes_on_where_told_rows_leave_the_error_unknown():
    study, z = nt.Study(lambda z: z.sum(), SPACE), SPACE.sample(20) * tensor([0.3, 1])
    study.tell(z, z.sum(1))
    result = study.run(60, tol=1e-3, progress=False)
    assert result.stop_reason == "tolerance"
    assert result.error_estimate <= 1e-3
    # Four random solves confirm a stop.
    assert result.solves >= 24
    assert result.surrogate([0.9, 0.5]).item() == pytest.approx(1.4, rel=1e-3)


@pytest.mark.parametrize("threshold", [None, 2, [1, float("inf")], {"lift": torch.tensor(3.0)}])
def test_a_goal_survives_as_json(threshold):
    goal, stopping = goal_from(None, threshold), Stopping(9, 0.1, relative_to="spread")
    again, keywords = described(json.loads(json.dumps(description_of(goal, stopping))))
    assert (type(again), vars(again), keywords) == (type(goal), vars(goal), stopping)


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


class Summit(nt.Goal):
    """It has members with the names of a study's own, and cannot be hashed."""

    __hash__ = None
    kind = tol = place = "mine"

    def __init__(self, step=None):
        self.step = step

    def next(self, view, pending):
        if self.step is not None:
            return self.step
        if len(view.points) >= 11:
            return nt.Stop(f"the summit is {view.outputs.max():.2f} high")
        return nt.Request(lambda z: 1e-30 * (view.predict(z)[0][:, 0] - 9).numpy())


def hill(z):
    return 1 - (z - 0.3).square().sum(-1)


def test_a_users_goal_places_the_solves_and_ends_the_run(tmp_path):
    study = nt.Study(hill, SPACE, tmp_path)
    result = study.run(30, goal=Summit(), progress=False)
    assert (result.stop_reason, result.solves) == ("goal", 11)
    assert "the summit is 1.00 high" in result.summary()
    assert (study.points[-3:] - 0.3).abs().max() < 0.1
    assert study.result().summary() == result.summary()
    z = study.ask(2, goal=Summit())
    study.tell(z, hill(z))
    assert "a Summit that holds code" in nt.Study.open(tmp_path).result().summary()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("more", "must return a Request or a Stop"),
        (nt.Request(lambda z: z), "one value for each"),
        (nt.Request(lambda z: z[:, 0] * float("nan")), "NaN or infinite at all"),
    ],
)
def test_a_faulty_goal_is_named_and_loses_no_solve(step, message):
    study = nt.Study(hill, SPACE, fit="learned")
    with pytest.raises(nt.InputError, match=message):
        study.run(12, goal=Summit(step), progress=False)
    assert len(study.points) == 8


def test_a_view_has_honest_deviations_from_its_first_use():
    seen = []

    class Look(nt.Goal):
        def next(self, view, pending):
            z = view.space.sample(200)
            mean, deviation = view.predict(z)
            seen.append(float(deviation.mean() / (mean[:, 0] - wave(z)).abs().mean()))
            return nt.Request()

    nt.Study(wave, SPACE).run(14, goal=Look(), progress=False)
    assert 1 / 3 < min(seen) <= max(seen) < 100
