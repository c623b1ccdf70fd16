"""Designs with several objectives."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, python, tensor

import nippas_torch as nt
from benchmarks.audit import laboratory_claims
from benchmarks.problems.designs import TradeOff
from nippas_torch._design.front_search import thinned, undominated


@given(st.integers(0, 10**6), st.integers(2, 3))
def test_the_undominated_rows_are_those_of_the_definition(seed, count):
    values = np.random.default_rng(seed).integers(0, 6, (20, count))
    expected = {
        tuple(row) for row in values if not ((values <= row).all(1) & (values < row).any(1)).any()
    }
    found = values[undominated(tensor(values)).numpy()]
    assert sorted(map(tuple, found)) == sorted(expected)


def test_a_thinned_front_keeps_its_ends_and_its_knee():
    x = torch.linspace(0, 1, 101, dtype=torch.float64)
    front = torch.stack([x, (1 - 9 * x).maximum((1 - x) / 9)], 1)
    assert thinned(front, 3).tolist() == [0, 10, 100]


def false_claims(scores):
    return {kind for kind, own in scores.items() if max(own) > laboratory_claims.LIMITS[kind]}


@pytest.mark.slow
def test_the_front_of_a_cantilever_is_the_true_one_and_its_claims_hold():
    problem = TradeOff()
    front = nt.Study(problem, problem.space).run(36, goal=problem.goal, progress=False).front
    assert len(front) >= 20
    assert problem.hypervolume_share(front.to_frame()[["w", "t"]].to_numpy()) > 0.97
    assert not false_claims(laboratory_claims.judged_front(problem, front))
    wrong = [replace(one, point={"w": one.point["w"] * 0.8, "t": one.point["t"]}) for one in front]
    boastful = replace(front, optima=wrong[:2], gap=1e-3)
    scores = laboratory_claims.judged_front(problem, boastful)
    assert false_claims(scores) == {*scores}


@pytest.mark.slow
def test_three_objectives_without_uncertainty_span_a_triangle():
    corners = tensor([[0.2, 0.2], [0.8, 0.2], [0.2, 0.8]])

    def distances(z):
        first, second, third = (z - corners).square().sum(1)
        return {"first": first, "second": second, "closeness": -third}

    goal = nt.Design(["a", "b"], minimize=["first", "second"], maximize="closeness")
    result = nt.Study(distances, nt.Box({"a": (0, 1), "b": (0, 1)})).run(
        60, 0.02, goal=goal, progress=False
    )
    a, b = tensor([[*one.point.values()] for one in result.front]).T
    assert result.stop_reason == "tolerance"
    assert min(a.min(), b.min()) > 0.19
    assert (a + b).max() < 1.01
    assert min(a.max(), b.max()) > 0.75


@pytest.mark.slow
def test_limits_that_no_design_meets_are_reported():
    problem = TradeOff(strength=3e3)
    with pytest.warns(nt.AccuracyWarning, match="no design"):
        front = nt.Study(problem, problem.space).run(20, goal=problem.goal, progress=False).front
    assert not any(one.is_feasible for one in front)


def test_too_many_objectives_and_repeated_ones_are_refused():
    for names, message in (list("uvwx"), "up to three"), (["u", "u"], "twice"), ([], "needs"):
        with pytest.raises(nt.InputError, match=message):
            nt.Design(["a"], minimize=names)


OPEN = """
import json, nippas_torch as nt
from problems.laboratory import SPRING, TRADE, spring
stored = nt.Study.open("study").result().front
again = nt.Study(spring, SPRING, "study").run(19, goal=TRADE, progress=False).front
print(json.dumps([[one.value for one in front] for front in (stored, again)]))
"""


@pytest.mark.slow
def test_a_stored_front_opens_and_resumes_in_a_new_process(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-4/front", tmp_path / "study")
    for values in json.loads(python("-c", OPEN, cwd=tmp_path)):
        stiffness, sag = np.transpose(values)
        assert len(values) >= 20
        np.testing.assert_allclose(
            sag * stiffness, 2.25 + 0.15 * (2.25**2 + 3.5**2 / 12), rtol=0.02
        )
