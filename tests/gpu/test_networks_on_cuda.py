"""Networks on a real card, against exact solutions."""

import math
import os
import signal
import time
from dataclasses import replace

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from problems.networks import SHAPE, Fin, Loaded, Spring, output, tip
from support import python, start_python

import nippas_torch as nt
from benchmarks.problems.swept import Advection, Burgers, Hump, Wake
from nippas_torch import models
from nippas_torch.models import Condition, Disc, PINNProblem
from nippas_torch.trainers import PINNSolver, Recipe
from nippas_torch.trainers._steps.stack import Stack

pytestmark = pytest.mark.gpu
_STAGES = Recipe.default(Hump()).cold[:1]
#: Without children, all networks of a batch train.
TRAINING = replace(Recipe.default(Hump()), cold=_STAGES, warm=_STAGES, width=18)


def errors(problem, networks):
    lower, upper = torch.tensor(list(problem.domain.values()), dtype=torch.float64).T
    levels = nt.Box({"a": (0, 1), "b": (0, 1)}).sample(2000)
    points = lower + (upper - lower) * levels
    for network in networks:
        exact = problem.exact(points.new_tensor(network.entry.point), points)
        yield ((network(points)[problem.fields[0]] - exact).norm() / exact.norm()).item()


@pytest.fixture
def stacks(monkeypatch):
    """Notes each round's stack, without changing what it does."""
    seen, take_steps = [], Stack.take_steps

    def noted(stack, count):
        take_steps(stack, count)
        seen.append((stack.capacity, "replay" in stack._repeat.__name__))

    monkeypatch.setattr(Stack, "take_steps", noted)
    return seen


@pytest.mark.parametrize("problem", [Burgers(), Hump(), Wake()], ids=lambda p: type(p).__name__)
def test_networks_train_together_as_a_graph_and_repeat_exactly(problem, stacks, tmp_path):
    points = problem.space().sample(5, seed=2)
    first, again = (
        PINNSolver(problem, tmp_path / name, tol=1e-4).to("cuda:0").networks(points)
        for name in "ab"
    )
    assert [one.entry.point for one in first] == points.tolist()
    assert max(errors(problem, first)) < 2e-4
    assert [one.entry.loss for one in first] == [one.entry.loss for one in again]
    assert max(stacks) >= (4, True)
    assert all(is_graph for _, is_graph in stacks)


def test_children_of_one_parent_are_one_batch(stacks, tmp_path):
    solver = PINNSolver(Advection(), tmp_path, tol=1e-6).to("cuda")
    networks = solver.networks(Advection().space().sample(9))
    assert sum(one.entry.is_child for one in networks) >= 6
    assert max(stacks) == (8, True)
    assert max(errors(Advection(), networks)) < 2e-6


class Reads(Fin):
    def terms(self, u):
        return [*super().terms(u)[:-1], super().terms(u)[-1] * float(u["x"].max() >= 0)]


class Copies(Fin):
    def terms(self, u):
        return [term * torch.tensor([1.0]).to(term) for term in super().terms(u)]


class Floats(Fin):
    def conditions(self, z):
        loss = z.tolist()[0]
        return [Condition({"x": 1}, lambda u: u["v", "x"] + loss - u["loss"])]


class Own(Fin):
    def network(self):
        return torch.nn.Sequential(torch.nn.Linear(1, 10), torch.nn.Tanh(), torch.nn.Linear(10, 1))


@pytest.mark.parametrize("problem", [Reads, Copies, Floats, Own])
def test_code_that_cannot_be_captured_or_shared_still_trains(problem, tmp_path):
    solver = PINNSolver(problem(), tmp_path, tol=1e-4).to("cuda")
    points = problem().space().sample(3).tolist()
    solver.networks(points)
    assert [output(solver, z) for z in points] == pytest.approx([*map(tip, points)], rel=3e-4)
    assert torch.randn(3, device="cuda").isfinite().all()


def test_a_failure_spoils_no_other_network(tmp_path):
    class Fragile(Fin):
        def terms(self, u):
            return [term + 0 * (3 - u["loss"]).sqrt() for term in super().terms(u)]

    solver = PINNSolver(Fragile(), tmp_path, tol=1e-4).to("cuda")
    with pytest.raises(nt.SolveError, match="1 of 3 networks failed"):
        solver.networks([[1.5, 0.5], [3.5, 0.5], [2.0, 0.5]])
    assert sorted(one.point[0] for one in solver.zoo.entries()) == [1.5, 2.0]


def test_a_batch_that_runs_out_of_memory_is_halved(stacks, tmp_path):
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 6e8
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        solver = PINNSolver(Hump(), tmp_path, recipe=TRAINING, tol=1e-3).to("cuda")
        networks = solver.networks(Hump().space().sample(24))
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert 1 < max(stacks)[0] <= 12
    assert max(errors(Hump(), networks)) < 2e-3


def test_each_network_has_the_callbacks_to_itself(tmp_path):
    rounds = []
    stop = EarlyStopping("held_out_loss", min_delta=1e9, patience=2)
    count = LambdaCallback(on_train_end=lambda trainer, _: rounds.append(trainer.global_step))
    solver = PINNSolver(Burgers(), tmp_path, recipe=TRAINING, tol=1e-9, callbacks=[stop, count])
    solver.to("cuda")
    with pytest.warns(nt.AccuracyWarning, match="callback stopped"):
        solver.networks(Burgers().space().sample(3))
    assert rounds == [3, 3, 3]


@pytest.mark.parametrize(("accelerator", "kind"), [(None, "cuda"), ("cpu", "cpu")])
def test_a_study_moves_the_training_unless_an_accelerator_is_given(accelerator, kind, tmp_path):
    seen = set()
    watch = LambdaCallback(on_train_start=lambda _, module: seen.add(module.device.type))
    solver = PINNSolver(Fin(), tmp_path, tol=1e-4, callbacks=[watch], accelerator=accelerator)
    result = nt.Study(solver, Fin().space(), device="cuda").run(12, progress=False)
    assert seen == {kind}
    assert result.surrogate([2.0, 0.5]).item() == pytest.approx(tip([2.0, 0.5]), rel=1e-3)


STUDY = """
import sys, nippas_torch as nt
from nippas_torch.models import Burgers
from nippas_torch.trainers import PINNSolver
solver = PINNSolver(Burgers(), "zoo", tol=1e-3)
study = nt.Study(solver, Burgers().space(), "study", device=sys.argv[1])
print(len(study.points), study.run(int(sys.argv[2]), progress=False).solves)
"""


def test_a_killed_batch_keeps_its_networks_and_goes_on_without_a_card(tmp_path):
    process = start_python("-c", STUDY, "cuda", 100, cwd=tmp_path)
    while len(list(tmp_path.glob("study/solves/*.safetensors"))) < 2:
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    os.kill(process.pid, signal.SIGKILL)
    process.communicate()
    kept = len(list(tmp_path.glob("study/solves/*.safetensors")))
    printed = python("-c", STUDY, "cpu", kept + 1, cwd=tmp_path, env={"CUDA_VISIBLE_DEVICES": ""})
    assert printed.split() == [str(kept), str(kept + 1)]


def test_windows_in_time(tmp_path):
    points = [[1.0, 1.0], [1.03, 0.7]]
    for z, network in zip(
        points, PINNSolver(Spring(), tmp_path, tol=1e-4).to("cuda").networks(points), strict=True
    ):
        assert network([30.0])["v"].item() == pytest.approx(z[1] * math.cos(30 * z[0]), abs=3e-4)


def test_an_unknown_from_noisy_readings(tmp_path):
    problem = Loaded()
    problem.noise = 0.01
    networks = PINNSolver(problem, tmp_path, tol=1e-3).to("cuda").networks([[1.0], [2.0]])
    for k, network in enumerate(networks, 1):
        load = network.unknowns["load"]
        assert load == pytest.approx(3 * k, rel=3e-3)
        assert load.uncertainty == pytest.approx(k * 0.01 / (SHAPE @ SHAPE) ** 0.5, rel=0.3)


class Ring(PINNProblem):
    rim, hole = Disc((0, 0), 1), Disc((0, 0), 0.3)
    domain, geometry = {"x": (-1, 1), "y": (-1, 1)}, rim - hole
    fields, output_points = ("T",), [[0.6, 0.0]]

    def space(self):
        return nt.Box({"flux": (1, 3)})

    def terms(self, u):
        return [u["T", "x", "x"] + u["T", "y", "y"]]

    def conditions(self, z):
        return [
            Condition(self.hole, lambda u: u["T"]),
            Condition(self.rim, lambda u: u["T", "normal"] - u["flux"]),
        ]


def test_a_shape_with_normals(tmp_path):
    solver = PINNSolver(Ring(), tmp_path, tol=1e-4).to("cuda")
    solver.networks([[1.0], [3.0]])
    assert output(solver, [3.0]) == pytest.approx(3 * math.log(2), rel=3e-4)


def test_a_shock_from_the_shipped_zoo(tmp_path):
    z, volumes = [10, 0.75, -0.25], models.DamBreakFiniteVolume()
    exact = volumes.qoi(volumes(torch.tensor(z, dtype=torch.float64)).values).item()
    assert output(PINNSolver(models.DamBreak(), tmp_path).to("cuda"), z) == pytest.approx(
        exact, 0.02
    )
