"""The error estimate, the error budget and model selection, with made-up errors."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems.made_up import MadeUpStudy
from support import tensor

from nippas_torch._fits.error_sources import ErrorSource
from nippas_torch._sampling.budget import ErrorBudget
from nippas_torch._solver.records import Role

PAUSABLE = {"may_be_paused": True, "catches_up": True}


@given(st.floats(-12, -3).map(lambda power: 10**power))
def test_an_even_error_is_estimated_with_a_margin_that_fades(error):
    study = MadeUpStudy(fit={"error": error})
    assert study.solve(3).sampler.error_estimate() == math.inf
    assert 1.5 * error < study.solve().sampler.error_estimate() < 2 * error
    assert error < study.solve(20).sampler.error_estimate() < 1.1 * error


def test_solves_at_the_worst_points_overstate_the_mean_only_mildly():
    # In reference coordinates the error is x^8: its mean is a ninth of its largest value.
    study = MadeUpStudy(fit={"error": 9e-4, "shape": lambda x: x**8}).solve(8, within=(0.99, 1))
    assert 1e-4 < study.sampler.error_estimate() < 4e-4


def test_random_solves_overrule_an_indicator_that_is_too_hopeful():
    study = MadeUpStudy(fit={"error": 1e-6}).solve(8)
    study.fits["fit"].error = 1e-3
    assert study.solve(role=Role.CHECK).sampler.error_estimate() >= 0.99e-3


def test_the_solvers_error_adds_in_squares():
    budget = MadeUpStudy(fit={"error": 2e-6}).solve(5, solver_error=4e-6).state().budget
    assert budget.total == pytest.approx(5e-6, rel=1e-4)
    assert budget.of(ErrorSource.SOLVER) == pytest.approx(4e-6, rel=1e-4)
    assert "solver's own error (4.0e-06) and the fit (3.0e-06)" in budget.notes()[0]


@given(st.lists(st.floats(0, 1e-3), min_size=3, max_size=3))
def test_an_observed_error_raises_the_budget_to_it_and_no_further(errors):
    fit, solver, observed = (tensor([error]) for error in errors)
    budget = ErrorBudget(tensor([1.0]), {ErrorSource.FIT: fit}).plus(ErrorSource.SOLVER, solver)
    raised = budget.at_least(ErrorSource.EXPORT, observed)
    torch.testing.assert_close(raised.errors, fit.hypot(solver).maximum(observed))


@pytest.mark.parametrize(
    ("is_preferred", "ratio", "selected"),
    [(False, 1.1, "first"), (False, 1.3, "second"), (True, 1.9, "first"), (True, 2.1, "second")],
)
def test_another_fit_must_be_clearly_better(is_preferred, ratio, selected):
    first = {"error": ratio * 1e-4, "is_preferred": is_preferred}
    study = MadeUpStudy(first=first, second={"error": 1e-4})
    assert study.solve(9).selected == "first"
    assert study.solve().selected == selected


def test_at_round_off_the_first_fit_is_selected():
    assert (
        MadeUpStudy(first={"error": 1e-12}, second={"error": 1e-15}).solve(12).selected == "first"
    )


def test_a_poor_fit_is_paused_and_gets_another_chance():
    study = MadeUpStudy(good={"error": 1e-5}, poor={"error": 1e-3, **PAUSABLE}).solve(16)
    assert list(study.sampler.selection.paused) == ["poor"]
    study.fits["poor"].error = 1e-8
    assert study.solve(10).selected == "good"
    assert study.solve(8).selected == "poor"
