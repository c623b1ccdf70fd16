"""Solves that are made elsewhere."""

import math

import pytest
import torch
from problems.steady import Reaction
from support import SQUARE, true_error, wave

import nippas_torch as nt


@pytest.mark.parametrize("fit", ["graded", "learned", "reduced"])
def test_batches_told_in_any_order_converge(fit):
    model = Reaction()
    study = nt.Study(model, model.space(), fit=fit)
    late = study.ask(2)
    for _ in range(3 if fit == "reduced" else 9):
        batch = study.ask(6)
        assert torch.pdist(torch.cat([batch, late])).min() > 5e-3
        for z in batch.flip(0):
            study.tell(z, model(z))
    assert torch.equal(study.pending, late)
    study.tell(late, [model(z) for z in late])
    assert len(study.pending) == 0
    assert true_error(study.result(), model, model.space(), 50) < 2e-3


def test_pending_points_outlive_the_process(tmp_path):
    first = nt.Study(None, nt.Box(SQUARE), tmp_path).ask(3)
    study = nt.Study.open(tmp_path)
    assert torch.cdist(study.ask(3), first).min() > 0.05
    study.tell(first[1].round(decimals=6), 1.0)
    study.tell(first[0], math.nan)
    assert (len(study.points), len(study.failures), len(study.pending)) == (1, 1, 4)


def test_existing_runs_are_a_start():
    model, space = Reaction(), Reaction.space()
    old = space.sample(12, seed=5)
    study = nt.Study(model, space)
    study.tell(old[:9], [model.qoi(model(z).values) for z in old[:9]])
    for _ in range(2):
        study.tell(old[9:], [model(z) for z in old[9:]])
    result = study.run(20, progress=False)
    assert torch.equal(study.points[:12], old)
    assert len(study.points) == 20
    assert true_error(result, model, space, 30) < 1e-7


def test_points_from_outside_are_flagged():
    study = nt.Study(None, nt.Box(SQUARE | {"g": 9.81}))
    with pytest.warns(nt.DomainWarning, match=r"outside the space, such as \[1.2"):
        study.tell([1.2, 0.5, 9.81], 1.0)
    assert "1 told point(s) lie outside" in study.result().summary()
    with pytest.raises(nt.InputError, match="fixed input"):
        study.tell([0.2, 0.5, 1.62], 1.0)


@pytest.mark.slow
def test_a_failing_region_is_learned_and_reported():
    def model(z):
        if z[0] > 0.68 and z[1] > 0.68:
            raise ArithmeticError("mesh tangled")
        return wave(z)

    study = nt.Study(model, nt.Box(SQUARE))
    result = study.run(70, progress=False)
    assert 0 < len(study.failures) <= 14
    assert study.failures[0].cause == "ArithmeticError: mesh tangled"
    assert len(torch.stack([failure.point for failure in study.failures]).unique(dim=0)) == len(
        study.failures
    )
    assert result.failure_probability == pytest.approx(0.1, abs=0.04)
    assert true_error(result, wave, nt.Box(SQUARE).where(lambda z: z.amin(1) < 0.68)) < 1e-6


def test_a_solver_that_always_fails_shows_its_own_error():
    study = nt.Study(lambda z: {}["licence"], nt.Box(SQUARE))
    with pytest.raises(
        nt.SolveError, match=r"(?s)first 5 solves all failed.*KeyError: 'licence'.*Traceback"
    ):
        study.run(100, progress=False)
    assert len(study.failures) == 5
