"""Corners, small features, decades, poles and complex fields, against exact solutions."""

import cmath
import math

import lightning
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, python, tensor

import nippas_torch as nt
from benchmarks.audit import ordinary_claims
from benchmarks.problems import pdes
from benchmarks.problems.ordinary import ORDINARY, Cylinder, Duct, Lid, Motz, Speck, Well
from nippas_torch.models import Condition
from nippas_torch.trainers import PINNModule, PINNSolver, Recipe, Stage, training_figures
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.scaling import Scaler
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._survey.spots import spots_of
from nippas_torch.trainers._survey.survey import with_foci


def variant(kind, **changes):
    return type("Variant", (kind,), changes)()


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("Well", 1e-4),
        ("Sphere", 1e-3),
        ("Duct", 1e-4),
        ("Skin", 1e-4),
        ("Speck", 1e-2),
        ("Wire", 2e-3),
        *(
            pytest.param(*one, marks=pytest.mark.slow)
            for one in (("Block", 0.02), ("Lid", 0.02), ("Motz", 3e-3), ("Laser", 0.02))
        ),
        *(pytest.param(name, 1e-2, marks=pytest.mark.slow) for name in ("Theis", "Packet")),
    ],
)
def test_a_textbook_problem_is_right_with_tol_as_its_only_setting(name, bound):
    run = ordinary_claims.audited(name, 0)
    assert run["said"] == []
    assert max(run["errors"]) < bound
    assert run["score"] < 3


@pytest.mark.parametrize(
    ("problem", "centres"),
    [
        (Lid(), [[0, 1], [1, 1]]),
        (Motz(), [[0, 0]]),
        (ORDINARY["HotSide"](), [[0, 0.2], [0.2, 0.2]]),
        (Cylinder(), [[0.2, 0.2]]),
        (ORDINARY["Laser"](), [[0.3, 1]]),
    ],
)
def test_foci_are_found_where_they_are(problem, centres):
    found = sorted(one.centre for one in with_foci(problem)._foci.all)
    torch.testing.assert_close(tensor(found), tensor(centres), rtol=0, atol=2e-4)


@pytest.mark.parametrize("kind", [pdes.Cavity, pdes.Kovasznay, pdes.HoledDisc, pdes.Helmholtz])
def test_a_smooth_problem_is_left_as_it_is(kind):
    assert with_foci(problem := kind()) is problem


@pytest.mark.unit
@settings(max_examples=8)
@given(st.tuples(*[st.floats(0.1, 0.9)] * 2), st.floats(2e-3, 6e-3), st.floats(-5, 5))
def test_a_small_box_is_measured_on_any_slope(centre, radius, slope):
    def function(levels):
        return (slope * levels[:, 0] + 100 * ((levels - tensor(centre)).abs() < radius).all(1))[
            None
        ]

    (spot,) = spots_of(function, 2)
    assert spot.centre.tolist() == pytest.approx(centre, abs=radius / 10)
    assert spot.radii.tolist() == pytest.approx([radius] * 2, rel=0.1)


def test_a_flow_starts_with_a_pressure_and_a_cross_flow_of_their_own_sizes():
    objective = Objective(with_foci(Cylinder()), z := tensor([1e-3]))
    network = Perceptron([5, 12, 12, 3], 2.0, torch.Generator().manual_seed(0))
    Scaler(objective, objective.held_out, Outputs(objective.problem, z).channels).start(network)
    assert network.units[1].min() > 0.01


def test_one_value_of_a_pressure_is_no_measurement():
    def measured(field):
        extra = Condition([[0.5, 0.5]], lambda u: u[field])
        problem = variant(Lid, conditions=lambda _, z: [*Lid().conditions(z)[:-1], extra])
        return Objective(problem, tensor([0.01])).measured

    assert (measured("p"), measured("u")) == ([], [11])


def test_a_small_feature_that_moves_is_refused_by_its_place(tmp_path):
    def terms(_, u):
        squares = (u["x"] - u["k"] / 10) ** 2 + (u["y"] - 0.4) ** 2
        return [u["v", "x", "x"], u["v", "y", "y"], 1e5 * (-squares / 1e-5).exp()]

    problem = variant(
        pdes.Problem, domain=Speck.domain, output_points=[[0.5, 0.5]], k=5, terms=terms
    )
    with pytest.raises(nt.ModelError, match=r"small feature near x = 0\.\d+, y = 0\.4 "):
        PINNSolver(problem, tmp_path)


def test_a_coefficient_that_jumps_names_materials(tmp_path):
    def terms(_, u):
        return [(1 + 9 * (u["x"] > 0.25)) * (u["v", "x", "x"] + u["v", "y", "y"])]

    with pytest.warns(nt.AccuracyWarning, match=r"jumps near x = 0\.25.*`materials`"):
        PINNSolver(variant(pdes.HoledDisc, terms=terms), tmp_path)


def test_a_network_trained_without_foci_opens_and_is_not_taken_for_a_solve(tmp_path):
    by_hand = variant(Cylinder, features=lambda self, z, at: Cylinder.features(self, z, at))
    stages = (Stage("adam", 3, 64),)
    recipe = Recipe(stages, stages, width=4, depth=1, acceptable=99)
    stored = PINNSolver(by_hand, tmp_path, recipe=recipe).network([1e-3])
    solver = PINNSolver(Cylinder(), tmp_path, recipe=recipe)
    assert solver.nearest([1e-3])([1, 0.3])["v"].item() == stored([1, 0.3])["v"].item()
    assert solver([1e-3]).info["start"] == "cold"


def test_a_study_of_complex_outputs_resumes_and_is_reported(tmp_path):
    def study():
        return nt.Study(
            PINNSolver(Duct(), tmp_path / "zoo", tol=1e-6), Duct().space(), tmp_path / "s"
        )

    study().run(4, progress=False)
    again = study()
    surrogate = again.run(9, progress=False).surrogate
    assert surrogate([5.5]).item() == pytest.approx(cmath.exp(3.3j), abs=1e-4)
    assert surrogate.mean().item() == pytest.approx(
        cmath.exp(3.6j) * math.sin(0.72) / 0.72, abs=1e-4
    )
    figure = training_figures(again, tmp_path / "zoo")[0][1]
    assert [one.get_ylabel() for one in figure.axes] == ["Re v", "Im v"]


def test_a_real_output_of_complex_fields_stays_real(tmp_path):
    problem = variant(Duct, output=lambda _, fields: fields["v", "x"].imag / fields["k"])
    solver = PINNSolver(problem, tmp_path, tol=1e-5)
    assert solver.qoi(solver([6.0]).values).tolist() == pytest.approx([math.cos(3.6)], abs=1e-4)
    assert solver.nearest([6.0])([0.2])["v"].item() == pytest.approx(cmath.exp(1.2j), abs=1e-4)


def test_a_checkpoint_of_a_network_with_foci_loads(tmp_path):
    saving = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path / "fits")
    PINNSolver(Well(), tmp_path, tol=1e-2, callbacks=[saving]).network([1e-3])
    module = PINNModule.load_from_checkpoint(next(tmp_path.glob("fits/*")), problem=Well())
    inputs = module.problem.features(tensor([1e-3]), tensor([[10.0]]))
    assert module.network(inputs).item() == pytest.approx(Well.true_output, rel=0.05)


@pytest.mark.slow
def test_networks_with_foci_and_complex_ones_open_in_a_new_process(tmp_path):
    code = """
import shutil, sys
from benchmarks.problems.ordinary import ORDINARY
from nippas_torch.trainers import PINNSolver
shutil.copytree(sys.argv[1], "zoos")
for name in "Well", "Motz", "Speck", "Duct":
    problem = ORDINARY[name]()
    solver = PINNSolver(problem, f"zoos/{name}", tol=problem.tol)
    found = solver([problem.k])
    error = abs(solver.qoi(found.values).item() / problem.true_output - 1)
    print(found.info["start"], error < 1e-2)
"""
    stored = ROOT / "tests/fixtures/format-4/ordinary"
    said = python("-c", code, stored, cwd=tmp_path, env={"PYTHONPATH": f"{ROOT}:{ROOT}/scripts"})
    assert said.split() == ["hit", "True"] * 4
