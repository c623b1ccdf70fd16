"""PDEs as people type them, with the default recipe, against exact solutions."""

import math
import shutil
from dataclasses import replace

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from problems.networks import SMALL, Fin, output, tip
from support import ROOT, tensor

import nippas_torch as nt
from benchmarks.problems import pdes
from nippas_torch import models
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models import Condition, Disc, PINNProblem, Polygon
from nippas_torch.trainers import PINNSolver, Recipe
from nippas_torch.trainers._networks.derivatives import jets, with_lower_orders
from nippas_torch.trainers._networks.perceptron import Perceptron


@pytest.mark.parametrize(
    ("name", "tol"), [("Beam", 5e-4), ("HoledDisc", 2e-3), ("Inclusion", 5e-3), ("LShape", 2e-2)]
)
def test_tol_is_met_and_the_declared_error_holds(name, tol, tmp_path):
    problem = getattr(pdes, name)()
    solver = PINNSolver(problem, tmp_path, tol=tol)
    solution = solver([problem.k])
    error = abs(solver.qoi(solution.values) / problem.exact(*tensor(problem.output_points).T) - 1)
    assert error < 3 * solution.error < 30 * tol


def test_mixed_derivatives_of_high_order_equal_autograd():
    network = Perceptron([2, 4, 4, 1], 2.0, seeded_generator(CPU, 0))
    points = nt.Box({"x": (0, 1), "t": (0, 1)}).sample(5)
    channels = with_lower_orders([(0, 0, 1, 1)])
    carried = network.jets(jets(lambda x: x, points, channels), channels)
    torch.testing.assert_close(carried, jets(network, points, channels))


class Line(PINNProblem):
    """k v'' = -1, with zero ends."""

    domain, fields, output_points = {"x": (0.0, 1.0)}, ("v",), [[0.5]]
    ends = (0.0, 1.0)

    def space(self):
        return nt.Box({"k": (1.0, 2.0)})

    def terms(self, u):
        return [u["k"] * u["v", "x", "x"], 1 + 0 * u["v"]]

    def given(self, x):
        return 0 * x

    def conditions(self, z):
        return [Condition({"x": x}, lambda u: u["v"] - self.given(u["x"])) for x in self.ends]


def variant(**changes):
    return type("Variant", (Line,), changes)()


@pytest.mark.parametrize(
    ("changes", "right"),
    [
        ({"given": lambda _, x: (math.pi * x).sin()}, 1 / 12),
        ({"terms": lambda _, u: [u["v", "x", "x"]], "given": lambda _, x: x}, 0.5),
        ({"output": lambda _, fields: fields["v", "x"], "output_points": [[0.0]]}, 1 / 3),
        (
            {"conditions": lambda *_: [Condition.measured([[0.0], [0.2]], "v", [0, 0.16 / 3])]},
            1 / 12,
        ),
        (
            {
                "terms": lambda _, u: [u["v", "x"], -(-u["k"] * u["v"]).exp()],
                "ends": (0.0,),
            },
            math.log(1.75) / 1.5,
        ),
    ],
    ids=["round-off data", "one term", "flux", "measured", "input in a term"],
)
def test_sound_problems_are_accepted(changes, right, tmp_path):
    solver = PINNSolver(variant(**changes), tmp_path, tol=1e-4)
    assert output(solver, [1.5]) == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    ("ends", "message"),
    [((0.0,), "lack an initial or boundary"), ((0.0, 1.5), "outside the domain")],
)
def test_unsound_conditions_are_named(ends, message, tmp_path):
    with pytest.raises(nt.ModelError, match=message):
        PINNSolver(variant(ends=ends), tmp_path, tol=1e-5)([1.5])


def test_units_do_not_matter(tmp_path):
    wire = variant(
        domain={"x": (0.0, 1e-3)},
        ends=(0.0, 1e-3),
        output_points=[[5e-4]],
        terms=lambda _, u: [400 * u["k"] * u["v", "x", "x"], 4.8e10 + 0 * u["v"]],
        given=lambda _, x: 293.0,
    )
    assert output(PINNSolver(wire, tmp_path, tol=1e-4), [1.5]) == pytest.approx(303, abs=5e-3)


def test_shapes_have_their_areas():
    points = nt.Box({"x": (-1, 1), "y": (-1, 1)}).sample(40_000)
    disc, corner = Disc((0, 0), 1), Polygon([(0, 0), (0, 1), (1, 1), (1, 0)])
    for shape, area in (
        (disc - corner, 0.75),
        (disc & corner, 0.25),
        (disc | corner, 0.75 + 1 / math.pi),
    ):
        assert 4 * shape.contains(points).double().mean() == pytest.approx(area * math.pi, abs=0.03)


def test_a_coarse_network_is_trained_further(tmp_path):
    z = [2.0, 0.5]
    first = PINNSolver(Fin(), tmp_path, tol=1e-2)(z)
    fine = PINNSolver(Fin(), tmp_path, tol=1e-7)
    second = fine(z)
    assert (second.info["start"], second.info["parent"]) == ("warm", first.info["network"])
    assert output(fine, z) == pytest.approx(tip(z), rel=3e-7)
    assert PINNSolver(Fin(), tmp_path, tol=1e-4)(z).info["start"] == "hit"


def test_a_study_asks_for_what_it_needs_and_takes_gradients(tmp_path):
    study = nt.Study(PINNSolver(Fin(), tmp_path), Fin().space(), gradients=True)
    surrogate, z = study.run(7, tol=1e-3, progress=False).surrogate, Fin().space().sample(50)
    assert {info["tol"] for info in study.infos} == {1e-3 / 3}
    assert (surrogate(z)[:, 0] - tensor([tip(p) for p in z.tolist()])).abs().mean() < 1e-3


@pytest.mark.slow
def test_an_output_far_smaller_than_the_field_still_meets_tol(tmp_path):
    class Decay(PINNProblem):
        domain, fields, output_points = {"t": (0, 1)}, ("v",), [[1.0]]

        def space(self):
            return nt.Box({"k": (6, 7)})

        def terms(self, u):
            return [u["v", "t"], u["k"] * u["v"]]

        def conditions(self, z):
            return [Condition({"t": 0.0}, lambda u: u["v"] - 1)]

    study = nt.Study(PINNSolver(Decay(), tmp_path), Decay().space())
    result, z = study.run(30, tol=1e-3, progress=False), Decay().space().sample(50)
    assert result.stop_reason == "tolerance"
    assert (result.surrogate(z) / (-z).exp() - 1).abs().mean() < 1e-3


def test_a_tighter_tolerance_refines_the_earlier_solves(tmp_path):
    study = nt.Study(PINNSolver(Fin(), tmp_path), Fin().space())
    study.run(2, tol=1e-2, progress=False)
    points = study.points
    study.run(2, tol=1e-5, progress=False)
    assert study.points.tolist() == points.tolist()
    assert study.outputs[:, 0].tolist() == pytest.approx([*map(tip, points.tolist())], rel=1e-5)


def test_the_default_recipe_uses_the_networks_of_a_release(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1" / "zoo", tmp_path / "zoo")
    solver = PINNSolver(Fin(), tmp_path / "zoo")
    assert solver([2.0, 0.5]).info["start"] == "hit"
    assert solver.nearest([2.3, 0.5]).entry.point == [2.2, 0.5]
    assert solver([2.1, 0.6]).info["start"] == "warm"


def test_callbacks_start_afresh_and_their_files_are_kept(tmp_path):
    stopping = EarlyStopping("held_out_loss", patience=1, check_on_train_epoch_end=True)
    callbacks = [stopping, ModelCheckpoint(every_n_train_steps=1)]
    solver = PINNSolver(Fin(), tmp_path, recipe=SMALL, callbacks=callbacks, logger=True)
    for z in [2.0, 0.5], [2.2, 0.6]:
        loss = solver(z).info["loss"]
        assert stopping.best_score.item() == pytest.approx(loss, rel=1e-3, abs=0)
    assert len(list(tmp_path.glob("lightning/*/**/*.ckpt"))) == 2


def test_a_missing_accelerator_is_no_failed_solve(tmp_path):
    solver = PINNSolver(Fin(), tmp_path, recipe=SMALL, accelerator="tpu")
    study = nt.Study(solver, Fin().space())
    with pytest.raises(nt.ModelError, match="Lightning cannot train"):
        study.run(6, progress=False)
    assert study.failures == []


def test_the_shock_tube_conserves_mass_momentum_and_energy():
    # For any smooth fields, the terms are the derivatives of the conserved quantities and fluxes.
    points, problem = (
        nt.Box({"x": (0, 1), "t": (0, 1)}).sample(9),
        models.ShockTube(viscosity=1e-30),
    )

    def state(points):
        return 1.5 + (points @ tensor([[1.0, 2, 3], [0.5, -1, 2]])).sin()

    def conserved(points):
        rho, v, p = state(points).T
        energy = p / 0.4 + rho * v * v / 2
        return torch.stack([rho, rho * v, energy, rho * v, rho * v * v + p, v * (energy + p)], 1)

    channels = with_lower_orders([(0, 0), (1,)])
    fields, whole = jets(state, points, channels), jets(conserved, points, channels)

    def lookup(name, axes):
        return fields[channels.index(tuple(map("xt".index, axes))), :, problem.fields.index(name)]

    change, flux, _ = problem.terms(models.Fields(lookup))
    torch.testing.assert_close(torch.stack(change, 1), whole[channels.index((1,)), :, :3])
    torch.testing.assert_close(torch.stack(flux, 1), whole[channels.index((0,)), :, 3:])


@pytest.mark.slow
def test_gradients_that_fail_their_check_are_dropped_unless_they_were_asked_for(tmp_path):
    def conditions(_, z):
        # A staircase has no slope, and yet it rises.
        return [Condition({"x": x}, lambda u: u["v"] - z[0].round(decimals=2)) for x in (0, 1)]

    problem = variant(conditions=conditions)
    solver, z = PINNSolver(problem, tmp_path / "zoo"), problem.space().sample(20)
    with pytest.raises(nt.ModelError, match="gradients are wrong"):
        nt.Study(solver, problem.space(), gradients=True).run(5, tol=1e-3, progress=False)
    for _ in range(2):
        result = nt.Study(solver, problem.space(), tmp_path / "study").run(6, 1e-3, progress=False)
        assert "gradients failed their check" in result.summary()
    torch.testing.assert_close(result.surrogate(z), z + 1 / (8 * z), rtol=3e-2, atol=0)


@pytest.mark.parametrize(
    ("first", "then", "uses"),
    [({}, {}, True), ({"gradients": False}, {}, False), ({}, {"fit": "graded"}, False)],
)
def test_new_studies_take_gradients_and_stored_ones_go_on_as_they_began(
    first, then, uses, tmp_path
):
    solver = PINNSolver(Fin(), tmp_path / "zoo", tol=1e-2)
    nt.Study(solver, Fin().space(), tmp_path / "study", **first).run(1, progress=False)
    study = nt.Study(solver, Fin().space(), tmp_path / "study", **then)
    notes = study.run(2, progress=False).summary()
    assert (study._ledger.records[-1].gradient is not None) == uses
    assert "failed their check" not in notes


def test_a_network_is_never_posed_between_two_choices(tmp_path):
    class Cooling(PINNProblem):
        domain, fields, output_points = {"t": (0, 1)}, ("v",), [[1.0]]

        def space(self):
            # The shipped zoo has three inputs too, whose values mean nothing here.
            inputs = {"fluid": nt.Categorical(["air", "oil"]), "rate": (1, 2), "start": (1, 2)}
            return nt.Independent(inputs)

        def terms(self, u):
            return [
                u["v", "t"],
                {0: 0.5, 1: 1.5}[u["fluid"].flatten()[0].item()] * u["rate"] * u["v"],
            ]

        def conditions(self, z):
            return [Condition({"t": 0}, lambda u: u["v"] - u["start"])]

    recipe = replace(Recipe.default(Cooling()), reach=0.4)
    study = nt.Study(PINNSolver(Cooling(), tmp_path, recipe=recipe, tol=1e-4), Cooling().space())
    study.run(6, progress=False)
    fluid, rate, start = study.points.T
    assert (study.failures, set(fluid.tolist())) == ([], {0, 1})
    exact = start * (-(0.5 + fluid) * rate).exp()
    torch.testing.assert_close(study.outputs[:, 0], exact, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"terms": lambda _, u: [u["v", "x", "x"], 1j * u["v"]]},
        {"terms": lambda _, u: [u["v", "x", "x"], 1j]},
        {"source": lambda _, z, points: 1j * z.new_ones(len(z), len(points))},
        {"conditions": lambda *_: [Condition({"x": 0}, lambda u: u["v"] - 1j)]},
        {"constraint": lambda _, z, points: (1j * points, points)},
    ],
)
def test_a_complex_number_in_a_real_problem_is_refused(changes, tmp_path):
    with pytest.raises(nt.ModelError, match="gives complex numbers"):
        PINNSolver(type("Complex", (Fin,), changes)(), tmp_path).network([2.0, 0.5])


def test_a_source_that_moves_between_the_points_is_not_left_out(tmp_path):
    def source(_, z, points):
        return -1e4 * ((points - 0.185 * z[:, :1, None]).abs() < 5e-3).all(2)

    changes = {
        "domain": {"x": (0, 1), "y": (0, 1)},
        "output_points": [[0.5, 0.5]],
        "terms": lambda _, u: [u["v", "x", "x"], u["v", "y", "y"]],
        "constraint": lambda _, z, at: (at[:, :1], (at * (1 - at)).prod(1, keepdim=True)),
        "conditions": lambda *_: [],
        "source": source,
    }
    solver = PINNSolver(type("Heated", (Fin,), changes)(), tmp_path, recipe=SMALL)
    with pytest.raises(nt.SolveError, match=r"near x = 0\.3[67]\d*, y = 0\.3[67]"):
        solver.network([2.0, 0.5])
