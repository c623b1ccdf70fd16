"""The retry policy, on made-up solves."""

import pytest
import torch
from problems.made_up import SPACE, MadeUpStudy

import nippas_torch as nt
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.state import Stopping
from nippas_torch._solver.capabilities import Capabilities, Capable, WantedError
from nippas_torch._solver.records import Record, Role
from nippas_torch._study.retries import RetryPolicy


def solved(z, **more):
    point = torch.as_tensor(z, dtype=torch.float64).reshape(1)
    return Record(point, Role.GREEDY, output=torch.ones_like(point), seconds=1.0, **more)


def failed(z, **more):
    point = torch.as_tensor(z, dtype=torch.float64).reshape(1)
    return Record(point, Role.GREEDY, cause="crashed", **more)


class Iterative(Capable):
    def __call__(self, z):
        return 1.0

    def _capabilities(self):
        return Capabilities(stopped_at=lambda info: WantedError(*info["wanted"]))


@pytest.fixture
def policy_after():
    def make(records, solve=solved, model=None, tol=None):
        ledger = nt.Study(model, SPACE)._ledger
        writers.append(writer := ledger.writing())
        writer.__enter__()
        for record in records:
            ledger.add(record)
        return ledger, RetryPolicy(ledger, Accuracy(), Stopping(tol=tol), solve, 0.01)

    writers = []
    return make


def test_only_the_4th_8th_and_16th_failure_are_tried_twice(policy_after):
    ledger, policy = policy_after([solved(0)])
    allowed = []
    for count in range(1, 17):
        allowed.append(policy.attempts_allowed())
        ledger.add(failed(count / 20))
    assert [count for count, tries in enumerate(allowed, 1) if tries > 1] == [4, 8, 16]


@pytest.mark.parametrize(("second_tries", "allowed"), [(1, 3), (5, 7), (10, 8)])
def test_a_point_is_tried_until_chance_is_ruled_out(second_tries, allowed, policy_after):
    # With one failure in 11, 3 and 2 tries, these many in a row have a chance below 1e-3, or are 8.
    records = [solved(n / 10, attempts=1 + (n < second_tries)) for n in range(10)]
    assert policy_after(records)[1].attempts_allowed() == allowed


def test_a_success_on_the_second_try_queues_earlier_failures_once(policy_after):
    ledger, policy = policy_after([failed(0.5), solved(0), solved(1, attempts=2)])
    policy.review_failures()
    assert (ledger.waiting.retries, ledger.own_failures()) == ([[0.5]], {})
    ledger.add(failed(0.5))
    policy.review_failures()
    assert (ledger.waiting.retries, len(ledger.own_failures())) == ([], 1)


@pytest.mark.parametrize(("solve", "was_an_accident"), [(solved, True), (failed, False)])
def test_a_failure_is_tried_again_before_an_early_stop(solve, was_an_accident, policy_after):
    ledger, policy = policy_after([solved(0), failed(0.5)], solve)
    assert policy.before_an_early_stop() is was_an_accident
    assert [record.cause is None for record in ledger.records] == [True, was_an_accident]


def test_a_streak_of_failures_is_an_outage_only_if_a_good_point_fails_too(policy_after):
    streak = [solved(0), failed(0.7), failed(0.8), failed(0.9)]
    ledger, policy = policy_after(streak[:1], lambda z: failed(z) if z > 0.5 else solved(z))
    for record in streak[1:]:
        ledger.add(record)
    policy.review_failures()
    assert len(ledger.own_failures()) == 3
    ledger, policy = policy_after(streak, failed)
    with pytest.raises(nt.SolveError, match="outage"):
        policy.review_failures()
    assert ledger.own_failures() == {}


def test_coarse_solves_are_queued(policy_after):
    records = [
        solved(0.1, error=1e-2, info={"wanted": [1e-2]}),
        solved(0.2, error=1e-2, info={"wanted": [1e-3, None, 2]}),
        solved(0.3, error=1e-2, info={"wanted": [1e-3, None, 7]}),
        solved(0.4, error=1e-4, info={"wanted": [1e-3, None, 2]}),
    ]
    ledger, policy = policy_after(records, model=Iterative(), tol=3e-3)
    policy.before_the_run()
    assert ledger.waiting.retries == [[0.1]]
    study = MadeUpStudy(fit={"error": 0}).solve(8, solver_error=1e-2)
    assert policy.review_accuracy(study.state(tol=3e-3))
    assert ledger.waiting.retries == [[0.1], [0.2]]
