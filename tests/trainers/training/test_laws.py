"""Inviscid conservation laws, against their exact solutions and conserved quantities."""

import warnings
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, python, tensor

import nippas_torch as nt
from benchmarks.audit import law_claims
from benchmarks.problems.laws import BuckleyLeverett, Channel, Oblique, Sine, Traffic, Tube
from nippas_torch import models
from nippas_torch.models import Condition, Fields
from nippas_torch.trainers import PINNSolver, Recipe, Stage, training_figures
from nippas_torch.trainers._loss.collocation import stacked_terms
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.derivatives import jets, with_lower_orders
from nippas_torch.trainers._networks.reflected import Reflected
from nippas_torch.trainers._shocks.law import Law
from nippas_torch.trainers._shocks.lines import Lines
from nippas_torch.trainers._shocks.viscous import Viscous
from nippas_torch.trainers._shocks.weak import WeakObjective, cosines

_STAGES = (Stage("vanishing-viscosity", 60, 600),)
ROUGH = replace(Recipe.default(Traffic()), cold=_STAGES, warm=_STAGES, depth=3)


def law_of(problem):
    return Law(Objective(problem, tensor(problem.z)))


def variant(kind, **changes):
    return type("Variant", (kind,), changes)()


@pytest.mark.unit
@pytest.mark.parametrize(
    ("problem", "speed", "conserved"),
    [
        (Traffic(), 24, ["v"]),
        (BuckleyLeverett(), 2.08, ["v"]),
        (Channel(), (9.81 * 2) ** 0.5, ["h", "h v"]),
        (Tube(), 1.4e5**0.5, ["rho", "rho v", "2.5 p + 0.5 rho v^2"]),
        (Oblique(), 1, ["v"]),
    ],
)
def test_speeds_and_conserved_quantities_are_found_in_any_units(problem, speed, conserved):
    law = law_of(problem)
    assert law.speed == pytest.approx(speed, rel=0.02)
    assert law.conserved() == conserved


@pytest.mark.unit
def test_a_source_gives_the_scale_where_the_states_have_no_spread():
    changes = {
        "conditions": lambda *_: [Condition({"t": 0.0}, lambda u: u["v"])],
        "terms": lambda _, u: [u["v", "t"], u["v"] * u["v", "x"], -1e3 * u["x"].sin()],
    }
    assert law_of(variant(Sine, **changes)).scales.item() == pytest.approx(2e3, rel=0.01)


@pytest.mark.unit
@given(st.floats(0.1, 3), st.floats(-2, 2))
def test_the_viscous_term_is_the_laplacian_of_the_conserved_quantities(rate, phase):
    inviscid = Objective(Tube(), z := tensor(Tube.z))
    problem = Viscous(inviscid, Law(inviscid), z)
    points, channels = nt.Box(Tube.domain).sample(5), with_lower_orders([(0, 0), (1,)])

    def state(points):
        return 1.5 + (rate * points[:, :1] * tensor([1, 2, 3]) + phase).sin()

    def conserved(points):
        rho, v, p = state(points).T
        return torch.stack([rho, rho * v, 2.5 * p + rho * v * v / 2], 1)

    def lookup(name, axes):
        if name == "t":
            return points[:, 1]
        return fields[channels.index(tuple(map("xt".index, axes))), :, Tube.fields.index(name)]

    fields = jets(state, points, channels)
    viscous = stacked_terms(problem, Fields(lookup), points[:, 0])[3:].sum(0)
    torch.testing.assert_close(viscous.T, jets(conserved, points, channels)[-1])


def test_an_equation_that_conserves_nothing_is_refused_by_its_number(tmp_path):
    def terms(_, u):
        mass, momentum = Channel().terms(u)[0]
        return [(mass, momentum - u["v"] * mass)]

    with pytest.raises(nt.ModelError, match="equation 2 is not in conservation form"):
        PINNSolver(variant(Channel, terms=terms), tmp_path)


def test_a_problem_with_its_own_viscosity_keeps_it(tmp_path):
    viscous = models.ShockTube(viscosity=5e-4)
    assert Recipe.default(viscous).cold[0].optimizer == "soap"
    recipe = Recipe.default(models.ShockTube())
    with pytest.raises(nt.ModelError, match="needs a law of first order"):
        PINNSolver(viscous, tmp_path, recipe=recipe)([1, 0.125])
    with pytest.raises(nt.InputError, match="only stage"):
        replace(recipe, warm=(Stage("adam", 5),))


def test_a_rough_network_declares_its_error_and_the_report_its_law(tmp_path):
    study = nt.Study(solver := PINNSolver(Traffic(), tmp_path, recipe=ROUGH), Traffic().space())
    study.run(1, progress=False)
    run = law_claims.judged(Traffic(), study.points[0], solver)
    assert run["error"] < 0.02
    assert run["scores"]["fields"][0] < 3
    assert training_figures(study, tmp_path, ROUGH)[0][0].endswith("equation 1 conserves v.")


def test_a_network_of_another_recipe_still_evaluates_and_its_study_resumes(tmp_path):
    stages = (Stage("soap", 100, 128),)
    recipe = Recipe(stages, stages, width=8, precision="float32", acceptable=10)
    earlier = PINNSolver(Traffic(), tmp_path, recipe=recipe)
    stored = earlier.network(Traffic.z)
    with warnings.catch_warnings(action="ignore"):
        nt.Study(earlier, Traffic().space(), tmp_path / "study").run(2, progress=False)
        today = PINNSolver(Traffic(), tmp_path, recipe=replace(ROUGH, acceptable=10))
        assert (
            nt.Study(today, Traffic().space(), tmp_path / "study").run(4, progress=False).solves
            == 4
        )
    opened = today.nearest(Traffic.z)
    assert opened([0.0, 1.0])["v"].item() == pytest.approx(stored([0.0, 1.0])["v"].item())


@pytest.mark.slow
def test_a_flux_that_is_not_convex_gets_its_entropy_solution_cold_and_warm(tmp_path):
    problem = BuckleyLeverett()
    solver = PINNSolver(problem, tmp_path, tol=1e-2)
    for z in tensor([[0.93, 0.06], problem.z]):
        run = law_claims.judged(problem, z, solver)
        assert run["error"] < 1e-2
        assert max(map(max, run["scores"].values())) < 3
    assert sorted(entry.start for entry in solver.zoo.entries()) == ["cold", "warm"]
    code = """
from benchmarks.problems.laws import BuckleyLeverett
from nippas_torch.trainers import PINNSolver
solver = PINNSolver(BuckleyLeverett(), ".", tol=1e-2)
found = solver([1.0, 0.0])
print(found.info["start"], solver.qoi(found.values).item())
"""
    start, value = python(
        "-c", code, cwd=tmp_path, env={"PYTHONPATH": f"{ROOT}:{ROOT}/scripts"}
    ).split()
    assert (start, float(value)) == ("hit", pytest.approx(0.6072, abs=0.01))


def test_an_output_beside_a_front_is_right_and_declares_the_jump(tmp_path):
    solver = PINNSolver(models.DamBreak(), tmp_path)
    # A bore reaches the wall just before the end.
    solution = solver([8.0, 1.5, -0.5])
    assert solver.qoi(solution.values).item() == pytest.approx(1.29, rel=0.02)
    assert solution.error > 0.02


def test_the_terms_of_a_dam_break_balance(tmp_path):
    solver = PINNSolver(models.DamBreak(), tmp_path)
    z = tensor(solver.nearest([10, 0.75, -0.25]).entry.point)
    terms = solver(z).terms
    assert (solver.coefficients(z[None])[0] @ terms).abs().mean() < 0.05 * terms.abs().mean()


@pytest.mark.unit
@given(st.integers(0, 1000))
def test_any_reflected_network_meets_the_walls_and_has_the_gradient_of_its_weak_loss(seed):
    generator = torch.Generator().manual_seed(seed)
    network = Reflected([3, 4, 4, 1], 2.0, generator)
    inviscid = Objective(models.DamBreak()._as_inviscid(), z := tensor([10, 0.75, -0.25]))
    problem = Viscous(inviscid, Law(inviscid), z)
    problem.viscosity = 1e-2
    objective = WeakObjective(problem, z)
    lines = Lines(objective, network, generator)
    assert lines.fields(tensor([[-1, 0.3], [1, 0.8]]))[:, 1].abs().max() < 1e-14
    batch = lines.batch(4, 5)
    batch = replace(batch, tests=cosines(batch.interior.points, batch.weights, 1))
    slopes = torch.autograd.grad(objective.loss(batch, network), network.parameters())
    residual, jacobian, _, loss = objective.linearised(batch, network)
    torch.testing.assert_close(residual @ residual, loss)
    torch.testing.assert_close(2 * residual @ jacobian, torch.cat([*map(torch.flatten, slopes)]))
