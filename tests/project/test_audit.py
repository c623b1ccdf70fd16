"""A small part of the audit of claims, and a check that the audit can fail."""

import copy
import warnings
from dataclasses import replace

import pytest

import nippas_torch as nt
from benchmarks.audit import claims, goal_claims, network_claims
from benchmarks.problems.families import FAMILIES, problem_of


def false_claims(audit, run):
    pairs = ((kind, score) for kind, scores in run["scores"].items() for score in scores)
    return [kind for kind, score in pairs if not score <= audit.LIMITS[kind]]


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_claims_hold_on_each_family(half):
    runs = [claims.audited(family, 1) for family in list(FAMILIES)[half::2]]
    false = [kind for run in runs for kind in false_claims(claims, run)]
    # At the documented rates, more false claims than this are rare on any seed.
    assert len(false) <= 3, false
    assert "stop" not in false


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), [("curves", 1), ("random_field", 1005)])
def test_a_nearly_exact_fit_finds_no_noise_and_no_outlier(family, seed):
    assert claims.audited(family, seed)["diagnoses"] == {}


def test_the_audit_sees_false_claims():
    problem, options = problem_of("smooth", 1), {"max_solves": 12, "tol": 1e-6}
    with warnings.catch_warnings(action="ignore"):
        result = claims.studied(problem, 0, options)
        result.surrogate.offset += result.surrogate.std()
        result.surrogate.error_scales *= 1e-6
        boastful = replace(
            result, error_estimate=1e-7, stop_reason="tolerance", notes=["the output jumps"]
        )
        false = false_claims(claims, claims.judged(problem, boastful, options))
    assert set(false) >= set(claims.LIMITS) - {"std", "sobol"}


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_claims_of_goals_hold_on_each_family(half):
    runs = [goal_claims.audited(family, 5) for family in goal_claims.FAMILIES[half::2]]
    false = [kind for run in runs for kind in false_claims(goal_claims, run) if kind != "interval"]
    assert len(false) <= 1, false


@pytest.mark.slow
def test_the_audit_sees_false_claims_of_goals():
    with warnings.catch_warnings(action="ignore"):
        problem = goal_claims.inverse_of("source", 1)
        goal = nt.Calibration(problem.measured(), problem.noise)
        result = replace(
            problem.study(0).run(20, goal=goal, progress=False), stop_reason="tolerance"
        )
        other = replace(problem, scores=[-2 * one for one in problem.scores])
        scores = goal_claims.judged_posterior(other, result, other.reference(other.measured()), 0.1)
        structure = goal_claims.Structure("reliability", 1)
        risk = nt.Risk("load", 0, 0, 0, structure.risk, 0, 0, True, True)
        best = nt.Optimum(
            {"a": 1, "b": 1}, 0, 0, 1, {"load": risk}, True, False, "", ["no design meets"]
        )
        scores |= goal_claims.judged_optimum(structure, replace(result, optimum=best), None)
    false = set(false_claims(goal_claims, {"scores": scores}))
    assert false >= set(goal_claims.LIMITS) - {"gap", "probability"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["AllenCahn", "Predator", "NoisyDiffusivity", "String", "FewGauges"]
)
def test_claims_of_networks_hold_or_come_with_a_warning(name):
    run = network_claims.audited(name, 1004, network_claims.TOLERANCES[name])
    assert bool(run["said"]) == (name == "FewGauges"), run["said"]
    assert run["said"] or not false_claims(network_claims, run), run["scores"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Kovasznay", "Inclusion", "Predator", "NoisyDiffusivity", "String"]
)
def test_claims_of_warm_starts_hold(name):
    run = network_claims.audited(name, 1004, network_claims.TOLERANCES[name], is_warm=True)
    assert not run["said"]
    assert not false_claims(network_claims, run), run["scores"]


@pytest.mark.slow
def test_the_audit_sees_false_claims_of_networks(tmp_path):
    from nippas_torch.trainers import PINNSolver

    problem, z = network_claims.problem_of("Diffusivity")
    solver = PINNSolver(problem, tmp_path, tol=1e-3)
    solution, truth = solver(z), problem.truth
    other = copy.copy(problem)
    other.truth = lambda points: 1.1 * truth(points)
    other.true_output = 1.1 * solver.qoi(solution.values).item()
    other.true_unknowns = {name: 1.1 * one for name, one in problem.true_unknowns.items()}
    run = network_claims.judged(other, z, solver, solution)
    assert set(false_claims(network_claims, run)) == set(network_claims.LIMITS)


@pytest.mark.slow
def test_risks_hold_where_a_solver_has_failed():
    runs = [run for run in map(claims.failure_bounds, range(4)) if run["failed"]]
    assert runs
    assert all(run["truth"] <= run["upper"] for run in runs)
