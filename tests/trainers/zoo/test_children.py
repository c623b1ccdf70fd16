"""Warm starts by least squares, against exact solutions and torch's own derivatives."""

import copy
import math
import shutil
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from problems.networks import LM, SHAPE, Fin, Loaded, output, tip
from support import ROOT, python, tensor

import nippas_torch as nt
from benchmarks.problems.swept import Advection, Burgers, Ions, Wake
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models import Condition, DamBreak, PINNProblem, Unknown
from nippas_torch.trainers import PINNModule, PINNSolver, Recipe, Stage, training_figures
from nippas_torch.trainers._loss import gauss_newton
from nippas_torch.trainers._networks.child import Child
from nippas_torch.trainers._networks.derivatives import jets, with_lower_orders
from nippas_torch.trainers._networks.perceptron import Perceptron

SOLVE = Stage("least-squares", 8, 256)


def error(problem, network):
    points = nt.Box(problem.domain).sample(2000, seed=3)
    exact = problem.exact(tensor(network.entry.point), points)
    miss = network(points)[problem.fields[0]] - exact
    return (miss.square().mean().sqrt() / exact.std()).item()


def layers(activation=torch.nn.Tanh):
    return torch.nn.Sequential(torch.nn.Linear(1, 24), activation(), torch.nn.Linear(24, 1))


@pytest.mark.unit
@given(st.integers(0, 99), st.sampled_from([(), (0, 1), (0, 0, 0), (0, 0, 1, 1)]), st.booleans())
def test_a_childs_jets_are_the_derivatives_of_its_values(seed, channel, is_own):
    generator = seeded_generator(CPU, seed)
    parent = Perceptron([2, 4, 3, 2], 1.5, generator)
    if is_own:
        modules = torch.nn.Linear(2, 4), torch.nn.SiLU(), torch.nn.Linear(4, 2)
        parent = torch.nn.Sequential(*modules).double()
    child = Child(parent)
    child.pinn_direction.data.normal_(generator=generator)
    points = torch.rand(5, 2, generator=generator, dtype=torch.float64)
    channels = with_lower_orders([channel])
    found = child.jets(jets(lambda x: x, points, channels), channels)
    # Forward mode does not nest deeply through a user's module, so this goes backwards.
    leaf = points.clone().requires_grad_()
    exact = child(leaf)[:, 1]
    for axis in channel:
        exact = torch.autograd.grad(exact.sum(), leaf, create_graph=True)[0][:, axis]
    torch.testing.assert_close(found[-1, :, 1], exact)
    slopes = (
        torch.autograd.grad(one.sum(), child.pinn_direction)[0] for one in (found[-1, :, 1], exact)
    )
    torch.testing.assert_close(*slopes)


@pytest.mark.unit
@given(st.integers(0, 99), st.integers(1, 200))
def test_least_squares_keeps_ten_decades_of_singular_values(seed, repeats):
    generator = seeded_generator(CPU, seed)
    left, right = (
        torch.linalg.qr(torch.randn(rows, 40, generator=generator, dtype=torch.float64)).Q
        for rows in (120, 40)
    )
    matrix = left * torch.logspace(0, -10, 40, dtype=torch.float64) @ right
    matrix = torch.cat([matrix, matrix[:1].expand(repeats, -1)])
    residual = matrix @ (right.T @ torch.logspace(0, 5, 40, dtype=torch.float64))
    step = gauss_newton.least_squares(matrix, 0.0)(residual, 0 * matrix[0])
    assert (residual + matrix @ step).norm() < 1e-7 * residual.norm()


@pytest.fixture(scope="module")
def advected(tmp_path_factory):
    fits = []
    note = LambdaCallback(on_train_end=lambda _, module: fits.append(module._z.tolist()))
    solver = PINNSolver(Advection(), tmp_path_factory.mktemp("zoo"), tol=1e-6, callbacks=[note])
    study = nt.Study(solver, Advection().space())
    study.run(6, progress=False)
    return study, solver, fits


def test_children_meet_tol_declare_their_errors_and_have_gradients(advected):
    study, solver, fits = advected
    assert sum(info["is_child"] for info in study.infos) >= 3
    for record in study._ledger.records:
        z = record.point.clone().requires_grad_()
        assert record.point.tolist() in fits
        assert error(Advection(), solver.nearest(z)) < min(3 * record.info["field_error"], 1e-6)
        exact = Advection().exact(z, tensor(Advection.output_points)).sum()
        torch.testing.assert_close(
            record.gradient[0], *torch.autograd.grad(exact, z), atol=1e-6, rtol=0
        )


def test_a_child_is_a_whole_entry_and_a_module(advected, tmp_path):
    _, solver, _ = advected
    entry = next(one for one in solver.zoo.entries() if one.is_child)
    shutil.copy(solver.zoo.directory / f"{entry.name}.safetensors", tmp_path)
    code = f"""
from nippas_torch.models import AdvectionDiffusion
from nippas_torch.trainers import PINNSolver
network = PINNSolver(AdvectionDiffusion(), ".", tol=1e-6).network({entry.point})
print(network.entry.name, network([[1.0, 0.2]])["v"].item())
"""
    name, value = python("-c", code, cwd=tmp_path).split()
    network, point = solver.nearest(entry.point), tensor([1.0, 0.2])
    assert (name, float(value)) == (entry.name, pytest.approx(network(point)["v"].item()))
    slope = torch.func.grad(lambda at: network(at)["v"])(point)
    exact = torch.func.grad(lambda at: Advection().exact(tensor(entry.point), at[None])[0])(point)
    torch.testing.assert_close(slope, exact, atol=1e-4, rtol=0)
    single = copy.deepcopy(network).float()(point)["v"]
    assert (single.dtype, single.item()) == (torch.float32, pytest.approx(float(value), abs=1e-6))


def test_the_picture_of_the_zoo_shows_children_and_their_saving(advected):
    study, solver, _ = advected
    (axes,) = training_figures(study, solver.zoo.directory)[1][1].axes
    assert {"cold", "child"} <= {text.get_text() for text in axes.get_legend().texts}
    assert "5 warm start(s) took" in axes.get_title()


@pytest.mark.parametrize(
    ("problem", "tol"),
    [(Ions(), 1e-8), (Advection(), 1e-9), pytest.param(Wake(), 1e-5, marks=pytest.mark.slow)],
)
def test_a_last_stage_reaches_what_training_alone_does_not(problem, tol, tmp_path):
    networks = PINNSolver(problem, tmp_path, tol=tol).networks(problem.space().sample(3))
    assert max(error(problem, one) for one in networks) < tol


def test_training_takes_over_from_a_child_that_misses_a_steep_front(tmp_path):
    solver = PINNSolver(Burgers(), tmp_path, tol=1e-3)
    parent, steep, near = solver.networks([[0.03, 0.6], [0.005, 1.3], [0.0051, 1.3]])
    assert not steep.entry.is_child
    assert near.entry.parent == steep.entry.name
    assert max(error(Burgers(), one) for one in (parent, steep, near)) < 1.5e-3


def test_a_farther_parent_serves_where_the_nearest_falls_short(tmp_path):
    narrow = replace(Recipe.default(Fin()), width=2, depth=1, widest=2)
    wide = PINNSolver(Fin(), tmp_path / "a", tol=1e-3).network([3.5, 0.9])
    PINNSolver(Fin(), tmp_path / "b", recipe=narrow, tol=1e-3).network([2.0, 0.5])
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    child = PINNSolver(Fin(), tmp_path / "a", tol=1e-9).network([2.1, 0.5])
    assert (child.entry.is_child, child.entry.parent) == (True, wide.entry.name)


class Waves(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = torch.nn.Linear(1, 8), torch.nn.Linear(8, 1)

    def forward(self, inputs):
        return self.last(self.first(inputs).sin())


@pytest.mark.parametrize("network", [layers, pytest.param(Waves, marks=pytest.mark.slow)])
def test_a_users_own_network_has_children(network, tmp_path):
    problem = type("Own", (Fin,), {"network": lambda _: network()})()
    PINNSolver(problem, tmp_path, tol=1e-6).network([2.0, 0.5])
    assert PINNSolver(problem, tmp_path, tol=1e-6).network(z := [3.0, 0.7]).entry.is_child
    assert output(PINNSolver(problem, tmp_path, tol=1e-6), z) == pytest.approx(tip(z), rel=2e-6)


def test_a_childs_unknown_is_that_of_the_regression(tmp_path):
    readings = 3 * SHAPE + 1e-3 * np.random.default_rng(0).normal(size=len(SHAPE))
    problem = type("Noisy", (Loaded,), {"readings": readings, "noise": 1e-3})()
    child = PINNSolver(problem, tmp_path, tol=1e-4).networks([[1.0], [1.7]])[1]
    found, deviation = child.unknowns["load"], 1.7e-3 / np.linalg.norm(SHAPE)
    assert child.entry.is_child
    assert abs(found - 1.7 * readings @ SHAPE / (SHAPE @ SHAPE)) < deviation / 5
    assert found.uncertainty == pytest.approx(deviation, rel=0.15)


class Pipe(PINNProblem):
    domain, fields, output_points = {"x": (0, 1)}, ("c",), [[0.5]]

    def space(self):
        return nt.Box({"speed": (0.1, 0.3)})

    def terms(self, u):
        return [u["speed"] * u["c", "x"], -u["diffusion"] * u["c", "x", "x"]]

    def conditions(self, z):
        x = np.linspace(0.1, 0.9, 9)
        readings = np.expm1(4 * x) / np.expm1(4) + 0.002 * np.random.default_rng(0).normal(size=9)
        ends = [Condition({"x": end}, lambda u: u["c"] - u["x"]) for end in (0, 1)]
        return [*ends, Condition.measured(x[:, None], "c", readings, noise=0.002)]


@pytest.mark.parametrize("guess", [5e-5, 50.0])
def test_a_guess_that_is_a_thousand_times_off(guess, tmp_path):
    problem = type("Guessed", (Pipe,), {"diffusion": Unknown(guess)})()
    PINNSolver(problem, tmp_path, tol=1e-3).network([0.2])
    # The readings fix the ratio of the two. The slopes of the exact solution give its deviation.
    for speed in 0.2, 0.25:
        found = PINNSolver(problem, tmp_path, tol=1e-3).network([speed]).unknowns["diffusion"]
        assert found == pytest.approx(0.25072 * speed, rel=5e-4)
        assert found.uncertainty == pytest.approx(7.3e-4 * speed, rel=0.15)


def test_the_stage_in_a_users_own_trainer(tmp_path):
    parent = PINNSolver(Fin(), tmp_path, tol=1e-3).network([2.0, 0.5]).module
    module = PINNModule(Fin(), z := [3.0, 0.7], parent.train(), [SOLVE])
    saver = ModelCheckpoint(tmp_path / "saved")
    options = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    lightning.Trainer(callbacks=[saver], max_epochs=1, **options).fit(module)
    assert module.held_out_loss < 1e-16
    loaded = PINNModule.load_from_checkpoint(saver.best_model_path, problem=Fin()).network
    assert loaded(tensor([[0.3]])).item() == module.network(tensor([[0.3]])).item()
    with pytest.raises(nt.InputError, match="a fit of its own"):
        PINNModule(Fin(), z, parent, [Stage(LM, 5), SOLVE])


def test_a_recipe_may_leave_the_stage_out_and_not_misplace_it(tmp_path):
    plain = Recipe.default(Fin()).cold[:1]
    solver = PINNSolver(Fin(), tmp_path, recipe=Recipe(plain, plain, 8, 2), tol=1e-3)
    assert all(type(one.module) is Perceptron for one in solver.networks([[2, 0.5], [2.1, 0.5]]))
    with pytest.raises(nt.InputError, match="first stage or the last"):
        Recipe(plain, (*plain, SOLVE, *plain))
    with pytest.raises(nt.InputError, match="moves no shock"):
        PINNSolver(DamBreak(), tmp_path, recipe=Recipe(plain, (SOLVE, *plain)))


@pytest.mark.slow
def test_train_and_refine_takes_a_users_problem(tmp_path):
    source = (ROOT / "examples" / "own_pinn.py").read_text()
    (tmp_path / "mine.py").write_text(source[: source.index("\n\n\n", source.index("class Fin"))])
    python(ROOT / "scripts" / "train_and_refine.py", "mine.py:Fin", "--tol", "1e-3", cwd=tmp_path)
    folder = tmp_path / "runs" / "mine-Fin"
    assert math.isclose(nt.load(folder)([2.0, 0.5]).item(), tip([2.0, 0.5]), rel_tol=3e-3)
    assert "warm start" in (folder / "report.html").read_text().lower().replace("-", " ")
