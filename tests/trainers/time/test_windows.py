"""Initial values that are built into a network, and windows in time."""

import math
import pickle
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from problems.networks import LM, Spring, output
from support import tensor

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.models import Condition, PINNProblem
from nippas_torch.trainers import PINNModule, PINNSolver, Recipe, Stage
from nippas_torch.trainers._loss.collocation import Collocation
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.places import spread_points
from nippas_torch.trainers._networks.derivatives import with_lower_orders
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._time.evolution import evolution_of
from nippas_torch.trainers._time.window import Window
from nippas_torch.trainers._time.windows import Windows

PI = math.pi
# A last stage of least squares would fit all of the spring into one window.
TRAINING = replace(Recipe.default(Spring()), cold=Recipe.default(Spring()).cold[:1])


class Heat(PINNProblem):
    domain, fields, output_points = {"x": (0, 1), "t": (0, 0.5)}, ("v",), [[0.5, 0.5]]
    moment, ends, first = 0, (0, 1), [lambda u: u["v"] - (PI * u["x"]).sin()]

    def space(self):
        return nt.Box({"k": (0.5, 1)})

    def terms(self, u):
        return [u["v", "t"], -u["k"] * u["v", "x", "x"]]

    def conditions(self, z):
        first = [Condition({"t": self.moment}, misfit) for misfit in self.first]
        return [*first, *(Condition({"x": end}, lambda u: u["v"]) for end in self.ends)]


def heat(**changes):
    return type("Variant", (Heat,), changes)()


def evolution(problem):
    return evolution_of(Objective(problem, problem.space().sample(1)[0]))


STRING = {
    "terms": lambda _, u: [u["v", "t", "t"], -u["k"] * u["v", "x", "x"]],
    "first": [
        lambda u: u["v"] - (PI * u["x"]).sin(),
        lambda u: 3 * u["v", "t"] - u["x"] * (1 - u["x"]),
    ],
}


def tabulated(x):
    return torch.from_numpy(np.sin(PI * x.detach().numpy()))


@pytest.mark.parametrize(
    ("changes", "is_built_in"),
    [
        ({}, True),
        (STRING, True),
        ({"first": [lambda u: 1e-9 * u["v"] - u["k"] * (PI * u["x"]).sin()]}, True),
        ({"moment": 0.5}, True),
        ({"first": [lambda u: u["v"] - 1]}, False),
        ({"first": [lambda u: u["v"] - u["x"].minimum(1 - u["x"])]}, False),
        ({"first": [lambda u: u["v"] - 1.0 * ((u["x"] - 0.5).abs() < 0.1)]}, False),
        ({"first": [lambda u: u["v"] - tabulated(u["x"])]}, False),
        ({"first": [lambda u: u["v"] ** 3 - (PI * u["x"]).sin() ** 3]}, False),
        ({"periodic": ("x",), "ends": ()}, False),
    ],
    ids=["sine", "string", "units", "backward", "clash", "kink", "jump", "table", "cubic", "seam"],
)
def test_only_smooth_and_consistent_initial_values_are_built_in(changes, is_built_in):
    assert evolution(heat(**changes)).is_built_in == is_built_in


@pytest.mark.parametrize(
    "changes",
    [
        {"terms": STRING["terms"]},
        {"moment": 0.2},
        {"has_shocks": True},
        {"rate": models.Unknown(1.0)},
    ],
    ids=["no initial velocity", "values in between", "shocks", "an unknown"],
)
def test_other_problems_do_not_run_in_time(changes):
    assert evolution(heat(**changes)) is None


@pytest.mark.parametrize(
    "problem",
    [heat(**STRING), heat(moment=0.5), heat(first=[lambda u: u["v"] - 1]), models.Burgers()],
    ids=["second order", "backward", "soft", "own constraint"],
)
def test_a_window_sees_the_derivatives_of_the_whole_chain(problem):
    z = problem.space().sample(1)[0]
    windows = Windows(problem, z, evolution(problem), 2.0)
    for end in 0.2, 0.7, 1.0:
        windows.append(end, Perceptron([2, 4, 1], 2.0, seeded_generator(CPU, end)))
    window, channels = Window(problem, z, windows, 2), with_lower_orders([(0, 0, 1), (1, 1)])
    points = spread_points(window, 6, 0, z)
    torch.testing.assert_close(
        Collocation.at(window, z, points, channels).fields(windows.networks[2]),
        Collocation.at(problem, z, points, channels).fields(windows),
    )


def test_built_in_values_hold_exactly(tmp_path):
    network, x = PINNSolver(Heat(), tmp_path, tol=1e-2).network([0.7]), tensor([0.1, 0.4, 0.8])
    torch.testing.assert_close(network(torch.stack([x, 0 * x], 1))["v"], (PI * x).sin())
    assert network([0.5, 0.5])["v"].item() == pytest.approx(math.exp(-0.35 * PI**2), abs=1e-2)


@pytest.fixture(scope="module")
def swung(tmp_path_factory):
    """A solver whose zoo holds a network of several windows, and its checkpoints."""
    folder = tmp_path_factory.mktemp("spring")
    saver = ModelCheckpoint(folder / "saved", save_top_k=-1)
    solver = PINNSolver(Spring(), folder / "zoo", recipe=TRAINING, tol=1e-3, callbacks=[saver])
    return solver, solver([1.0, 1.0]), saver.best_model_path


def test_many_periods_are_one_entry_that_warm_starts_the_next(swung):
    solver, solution, _ = swung
    (entry,) = (one for one in solver.zoo.entries() if one.point == [1, 1])
    network, t = solver.nearest([1, 1]), torch.linspace(0, Spring.end, 999).double()
    assert len(network.module) > 1
    miss = (network(t[:, None])["v"] - Spring.exact(1.0, 1.0, t)).square().mean().sqrt()
    assert miss / 0.5**0.5 < min(3 * solution.info["field_error"], 1e-3)
    plain = PINNSolver(Spring(), solver.zoo.directory, tol=1e-3)
    other = plain._capabilities().solve_with_gradient(z := tensor([1.01, 1.1]))
    assert (other.info["start"], other.info["parent"]) == ("warm", entry.name)
    assert other.info["is_child"]
    assert other.info["steps"] < entry.steps
    exact = Spring.exact(*z.requires_grad_(), t[-1])
    assert abs(plain.qoi(other.values) / exact - 1) < 3 * other.error
    torch.testing.assert_close(other.gradient[0], *torch.autograd.grad(exact, z), rtol=1e-2, atol=0)


def test_windows_are_a_module_that_is_saved_and_differentiated(swung):
    solver, _, path = swung
    network, t = solver.nearest([1, 1]), tensor([[3.0], [20.0], [Spring.end]])
    bend = torch.func.vmap(torch.func.hessian(lambda t: network(t)["v"]))(t).flatten()
    torch.testing.assert_close(bend, -network(t)["v"], rtol=0, atol=1e-2)
    assert pickle.loads(pickle.dumps(network))(t)["v"].equal(network(t)["v"])
    loaded = PINNModule.load_from_checkpoint(path, problem=Spring()).network
    torch.testing.assert_close(loaded(2 * t / Spring.end - 1)[:, 0], network(t)["v"])
    torch.testing.assert_close(network.float()(t)["v"], t[:, 0].cos().float(), rtol=0, atol=1e-2)


@pytest.mark.slow
def test_windows_train_on_in_a_users_trainer(swung):
    network, z = swung[0].nearest([1, 1]), [1.002, 1.2]
    module = PINNModule(Spring(), z, network.module.train(), [Stage(LM, 20, 256)])
    lightning.Trainer(logger=False, enable_checkpointing=False, max_epochs=1).fit(module)
    found = network.module(tensor([[1.0]])).item()
    assert found == pytest.approx(Spring.exact(*z, tensor(Spring.end)).item(), abs=2e-3)


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        (lambda u: [u["v", "t"], (0.5 - u["t"] / 38) * 2.4 * u["v"]], 1.0),
        (
            lambda u: [u["v", "t"], u["v"] / 9, -1 / 9 - (u["t"] > 14.2) / 9],
            2 - math.exp(-23.8 / 9),
        ),
    ],
    ids=["growth after a dip to 1e-5", "a switch after a rest"],
)
@pytest.mark.slow
def test_solutions_that_one_network_would_miss(terms, exact, tmp_path):
    changes = {
        "terms": lambda _, u: terms(u),
        "conditions": lambda *_: [Condition({"t": 0}, lambda u: u["v"] - 1)],
    }
    solver = PINNSolver(type("Variant", (Spring,), changes)(), tmp_path, tol=1e-2)
    assert abs(output(solver, [1, 1]) / exact - 1) < 3 * solver([1, 1]).error < 0.1


@pytest.mark.slow
def test_a_solution_that_blows_up_is_refused(tmp_path):
    class Runaway(Spring):  # v = tan(t + pi / 4)
        def terms(self, u):
            return [u["v", "t"], -(u["v"] ** 2), -1.0]

        def conditions(self, z):
            return super().conditions(z)[:1]

    with pytest.raises(nt.SolveError, match=r"cannot be followed beyond t = 0\.785"):
        output(PINNSolver(Runaway(), tmp_path, tol=1e-2), [1, 1])
