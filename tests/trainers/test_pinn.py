"""Real small networks against exact solutions."""

import itertools
import logging
import math
import os
import signal
from dataclasses import replace

import lightning
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from problems.networks import LM, SMALL, Fin, output, tip
from support import start_python, tensor

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.trainers import PINNSolver, Recipe, Stage, Zoo, shipped_zoo, training_figures
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.derivatives import jets, with_lower_orders
from nippas_torch.trainers._networks.perceptron import Perceptron


def test_carried_derivatives_and_their_gradients_equal_autograd():
    network = Perceptron([2, 5, 5, 2], 2.0, seeded_generator(CPU, 0))
    points, channels = (
        nt.Box({"x": (0, 1), "t": (0, 1)}).sample(7),
        with_lower_orders([(0, 0), (0, 1)]),
    )
    carried = network.jets(jets(torch.sin, points, channels), channels)
    nested = jets(lambda points: network(points.sin()), points, channels)
    torch.testing.assert_close(carried, nested)
    gradients = [
        torch.autograd.grad(jet.sin().sum(), list(network.parameters()))
        for jet in (carried, nested)
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    "problem", [models.Burgers(), models.DamBreak(), Fin()], ids=lambda p: type(p).__name__
)
def test_the_normal_equations_have_the_gradient_of_the_loss(problem):
    objective = Objective(problem, problem.space().sample(1)[0])
    network = Perceptron(
        [objective.input_count, 4, 4, len(problem.fields)], 2.0, seeded_generator(CPU, 0)
    )
    batch = objective.batch(40, 1)
    gradient = torch.autograd.grad(objective.loss(batch, network), list(network.parameters()))
    residual, jacobian = objective.linearised(batch, network)[:2]
    torch.testing.assert_close(
        2 * residual @ jacobian,
        torch.cat([g.flatten() for g in gradient]),
    )


@pytest.mark.parametrize(
    ("stage", "tolerance"),
    [
        (Stage("adam", 400, 64, learning_rate=0.05), 1e-2),
        (Stage("soap", 250, 64, 2, 0.02, resample=True), 2e-3),
        (Stage("lbfgs", 100, 64), 1e-3),
        (Stage(LM, 30, 64), 1e-5),
    ],
    ids=lambda value: getattr(value, "optimizer", ""),
)
def test_every_optimiser_reaches_the_exact_solution(stage, tolerance, tmp_path):
    solver = PINNSolver(Fin(), tmp_path, recipe=replace(SMALL, cold=(stage,), acceptable=0.1))
    assert output(solver, [2.0, 0.5]) == pytest.approx(tip([2.0, 0.5]), rel=tolerance)


@pytest.mark.parametrize("name", ["advection", "burgers"])
def test_shipped_problems_reach_their_exact_solutions(name, tmp_path):
    recipe = Recipe(
        (Stage("adam", 20, 64), Stage(LM, 50, 256, resample=True)), SMALL.warm, width=10, depth=2
    )
    points = nt.Box({"x": (0, 1), "t": (0, 0.99)}).sample(100)
    if name == "advection":
        network = PINNSolver(models.AdvectionDiffusion(), tmp_path, recipe=recipe).network(
            [1.0, 0.5]
        )
        exact = torch.exp(-0.5 * points[:, 1]) * torch.sin(points[:, 0] - points[:, 1])
    else:
        network = PINNSolver(models.Burgers(), tmp_path, recipe=recipe).network([0.1, 0.6])
        exact = models.burgers_solution(points, 0.1, 0.6)
    assert (network(points)["v"] - exact).norm() < 5e-3 * exact.norm()


@pytest.mark.parametrize("last", [[], pytest.param([torch.nn.Identity()], marks=pytest.mark.slow)])
def test_a_users_own_module_trains(last, tmp_path):
    class Own(Fin):
        def network(self):
            return torch.nn.Sequential(
                torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1), *last
            )

    recipe = replace(SMALL, cold=(Stage("adam", 5, 32), Stage(LM, 30, 32)))
    assert output(PINNSolver(Own(), tmp_path, recipe=recipe), [2.0, 0.5]) == pytest.approx(
        tip([2.0, 0.5]), rel=1e-4
    )


class Starts(lightning.Callback):
    def __init__(self):
        self.weights = []

    def on_train_start(self, trainer, module):
        self.weights.append(
            torch.nn.utils.parameters_to_vector(module.network.parameters()).detach()
        )


def test_the_nearest_network_in_scaled_inputs_is_the_parent(tmp_path):
    starts = Starts()
    solver = PINNSolver(Fin(), tmp_path, recipe=SMALL, callbacks=[starts])
    near, far = solver.network([2.4, 0.5]), solver.network([2.0, 0.8])
    assert (near.entry.start, far.entry.start, len(starts.weights)) == ("cold", "continuation", 3)
    child = solver.network([2.0, 0.5])
    assert (child.entry.start, child.entry.parent) == ("warm", near.entry.name)
    assert torch.equal(
        starts.weights[-1], torch.nn.utils.parameters_to_vector(near.module.parameters())
    )
    again = PINNSolver(Fin(), tmp_path, recipe=SMALL, callbacks=[starts])
    assert again([2.0, 0.5]).info["start"] == "hit"
    assert again.nearest([2.0, 0.9]).entry == far.entry
    assert len(starts.weights) == 4


def test_networks_of_another_problem_or_shape_are_not_used(tmp_path):
    class Heated(Fin):
        def source(self, z, points):
            return 2 * super().source(z, points)

    PINNSolver(Fin(), tmp_path, recipe=SMALL).network([2.0, 0.25])
    with pytest.warns(nt.StorageWarning, match="another problem"):
        assert output(PINNSolver(Heated(), tmp_path, recipe=SMALL), [2.0, 0.25]) == pytest.approx(
            tip([2.0, 0.5]), rel=1e-4
        )
    with pytest.warns(nt.StorageWarning, match="another"):
        assert (
            PINNSolver(Fin(), tmp_path, recipe=replace(SMALL, width=7))
            .network([2.0, 0.25])
            .entry.start
            == "cold"
        )


@pytest.mark.parametrize(
    ("stage", "cause"),
    [(Stage("adam", 2, 16), "unmet"), (Stage("adam", 9, 16, learning_rate=1e200), "diverged")],
)
def test_a_poor_network_is_retried_and_never_kept(stage, cause, tmp_path):
    solver = PINNSolver(Fin(), tmp_path, recipe=replace(SMALL, cold=(stage,)))
    with pytest.raises(nt.SolveError, match=f"cold: .*{cause}; cold: .*{cause}"):
        solver([2.0, 0.5])
    assert solver.zoo.entries() == []


def test_training_that_ends_above_tol_tries_again_and_warns(tmp_path):
    recipe = replace(SMALL, cold=(Stage(LM, 3, 64),), acceptable=1.0)
    solver, z = PINNSolver(Fin(), tmp_path, recipe=recipe, tol=1e-6), [2.0, 0.5]
    for start, steps in ("cold", 6), ("hit", 0):
        with pytest.warns(nt.AccuracyWarning, match="above the 1.0e-06 .* a wrong solution"):
            solution = solver(z)
        assert (solution.info["start"], solution.info["steps"]) == (start, steps)
    assert abs(solver.qoi(solution.values).item() / tip(z) - 1) < 3 * solution.error
    assert solution.info["field_error"] > 1e-3


def test_networks_that_miss_tol_and_disagree_are_refused(tmp_path):
    class Branches(Fin):
        """v = 1 and v = -1 both meet it, and a ripple that no small network follows."""

        def terms(self, u):
            return [u["v"] ** 2]

        def coefficients(self, z, points):
            return z.new_ones(len(z), 1)

        def source(self, z, points):
            return 1 + 0.05 * (200 * points.T).sin().expand(len(z), -1)

        def conditions(self, z):
            return []

        def constraint(self, z, points):
            return 0 * points, 1 + 0 * points

        def network(self):
            network = torch.nn.Sequential(torch.nn.Linear(1, 1))
            torch.nn.init.constant_(network[0].weight, 0.3)
            torch.nn.init.constant_(network[0].bias, next(signs))
            return network

    signs = itertools.cycle([1.0, -1.0])
    recipe = replace(SMALL, cold=(Stage(LM, 10, 64),), acceptable=math.inf)
    solver = PINNSolver(Branches(), tmp_path, recipe=recipe, tol=1e-6)
    with pytest.raises(nt.SolveError, match="two networks missed tol"):
        solver([2.0, 0.5])
    assert solver.zoo.entries() == []


def test_training_stops_with_a_reason_and_logs(tmp_path):
    for reason, options in {"target": {"target_loss": 1e-6}, "plateau": {"patience": 1}}.items():
        recipe = replace(
            SMALL, cold=(Stage(LM, 2000, 16, **options),), width=3, depth=1, acceptable=0.1
        )
        solver = PINNSolver(
            Fin(),
            tmp_path / reason,
            recipe=replace(recipe, width=6) if reason == "target" else recipe,
            logger=CSVLogger(tmp_path, reason),
        )
        assert solver.network([2.0, 0.5]).entry.stop_reason == reason
        assert "held_out_loss" in (tmp_path / reason / "version_0" / "metrics.csv").read_text()


def test_a_solve_leaves_no_trace(tmp_path, monkeypatch, capfd):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    for name, value in {
        "SLURM_NTASKS": "4",
        "SLURM_JOB_NAME": "job",
        "SLURM_JOB_ID": "7",
        "PL_GLOBAL_SEED": "3",
    }.items():
        monkeypatch.setenv(name, value)

    def state():
        handlers = [
            signal.getsignal(number)
            for number in signal.Signals
            if number.name.startswith(("SIGINT", "SIGTERM", "SIGUSR"))
        ]
        levels = [
            logging.getLogger(name).level for name in ("", "lightning.pytorch", "lightning.fabric")
        ]
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            handlers,
            levels,
            dict(os.environ),
        )

    before = state()
    for mode, z in ((torch.no_grad, [2.0, 0.5]), (torch.inference_mode, [2.1, 0.5])):
        with mode():
            assert output(PINNSolver(Fin(), tmp_path / "zoo", recipe=SMALL), z) == pytest.approx(
                tip(z), rel=1e-4
            )
    assert state() == before
    assert not list((tmp_path / "cwd").iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_a_study_in_worker_processes_shares_the_zoo(tmp_path):
    solver, space = PINNSolver(Fin(), tmp_path, recipe=SMALL), Fin().space()
    study = nt.Study(solver, space)
    result = study.run(14, workers=2, progress=False)
    z = space.sample(50)
    assert (result.surrogate(z)[:, 0] - tensor([tip(p) for p in z.tolist()])).abs().mean() < 1e-3
    assert len(solver.zoo.entries()) == 14
    assert sum(info["start"] == "cold" for info in study.infos) <= 2
    (title, fields), (other, _), _ = training_figures(study, tmp_path)
    assert (title[:20], other[:15]) == ("The network's fields", "Warm-start tree")
    assert (study.outputs - fields.axes[0].lines[0].get_ydata()[-1]).abs().min() < 1e-12


INTERRUPTED = """
import os, signal, sys, lightning, nippas_torch as nt
from nippas_torch.trainers import PINNSolver
from problems.networks import Fin, SMALL

# A shell starts background jobs with this signal ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

class Interrupt(lightning.Callback):
    def on_train_batch_end(self, *_):
        if len(solver.zoo.entries()) == 2:
            os.kill(os.getpid(), int(sys.argv[1]))

solver = PINNSolver(Fin(), "zoo", recipe=SMALL, callbacks=[Interrupt()])
nt.Study(solver, Fin().space(), "study").run(5)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_keep_the_networks_and_exit_non_zero(number, tmp_path):
    process = start_python("-c", INTERRUPTED, int(number), cwd=tmp_path)
    errors = process.communicate(timeout=200)[1]
    # Python exits with 1 after Ctrl-C if an exit handler imports a module, as torch's may.
    assert process.returncode == -number or errors.endswith("KeyboardInterrupt\n"), errors
    assert process.returncode != 0
    study = nt.Study.open(tmp_path / "study")
    assert (len(Zoo(tmp_path / "zoo").entries()), len(study.points), study.failures) == (2, 2, [])


def beside_finite_volumes(network):
    """Return the network's depths and those of 400 cells, at 11 times."""
    x, times = (2 * torch.arange(400).double() + 1) / 400 - 1, torch.linspace(0, 1, 11).double()
    exact = models.DamBreakFiniteVolume().depths([network.entry.point], times)[0].flatten()
    return network(torch.cartesian_prod(times, x).flip(1))["h"], exact


def test_the_shipped_zoo_is_accurate_and_only_read(tmp_path):
    files = {path: path.stat().st_mtime_ns for path in shipped_zoo().directory.iterdir()}
    assert 0 < sum(path.stat().st_size for path in files) < 5e6
    solver, z = PINNSolver(models.DamBreak(), tmp_path), [92 / 9 + 0.04, 13 / 18 - 0.01, -5 / 18]
    network = solver.network(z)
    assert network.entry.start == "warm"
    depths, exact = beside_finite_volumes(network)
    assert (depths - exact).abs().mean() < 3e-3 * exact.mean()
    assert output(solver, z) == pytest.approx(exact[-400].item(), abs=5e-3)
    assert {path: path.stat().st_mtime_ns for path in shipped_zoo().directory.iterdir()} == files


@pytest.mark.parametrize("corner", [(12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)])
def test_shipped_networks_keep_strong_bores_at_the_right_speed(corner, tmp_path):
    network = PINNSolver(models.DamBreak(), tmp_path).nearest(corner)
    depths, exact = beside_finite_volumes(network)
    assert (depths - exact).abs().mean() < 8e-3 * exact.mean()


def test_a_short_jump_trains_less_and_as_well(tmp_path):
    cold, warm = (Stage("adam", 400, 64, learning_rate=0.05),), (Stage("soap", 200, 64, 2, 0.01),)
    solver = PINNSolver(
        Fin(), tmp_path, recipe=replace(SMALL, cold=cold, warm=warm, acceptable=0.9)
    )
    solver.network([2.0, 0.5])
    near, far = solver([2.0, 0.49]), solver([2.0, 0.69])
    assert near.info["steps"] < far.info["steps"] / 2
    assert solver.qoi(near.values).item() == pytest.approx(tip([2.0, 0.49]), rel=5e-3)


def test_a_study_knows_its_problem_by_the_settings_that_both_releases_have(tmp_path):
    def study(problem):
        return nt.Study(PINNSolver(problem, tmp_path / "zoo"), problem.space(), tmp_path / "study")

    class Newer(models.DamBreak):
        def settings(self):
            return {"viscosity": self.viscosity, "friction": 0.0}

    Newer.__name__ = "DamBreak"
    study(models.DamBreak()).tell([10.0, 0.75, -0.25], 0.9)
    assert len(study(Newer()).points) == 1
    with pytest.raises(nt.StorageError, match="viscosity has changed"):
        study(models.DamBreak(viscosity=0.01))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terms": lambda _, u: [u["v", "y"]]}, r"u\['v', 'y'\] does not exist"),
        ({"terms": lambda _, u: [u["v"]]}, r"coefficients\(z, points\) has shape"),
        ({"domain": {"x": (1.0, 0.0)}}, "the lower first"),
        ({"output_points": [[2.0]]}, "inside the domain"),
    ],
)
def test_mistakes_in_a_problem_are_named(changes, message, tmp_path):
    with pytest.raises(nt.ModelError, match=message):
        PINNSolver(type("Broken", (Fin,), changes)(), tmp_path)([2.0, 0.5])


def test_networks_at_many_points_are_each_trained_once(tmp_path):
    solver = PINNSolver(Fin(), tmp_path, recipe=SMALL)
    points = [[2.0, 0.5], [2.1, 0.5], [2.0, 0.5]]
    networks = solver.networks(points)
    assert [one.entry.start for one in networks] == ["cold", "warm", "cold"]
    assert [one([1.0])["v"].item() for one in networks] == pytest.approx([*map(tip, points)], 1e-3)
    assert len(solver.zoo.entries()) == 2
    with pytest.raises(nt.InputError, match="rows of"):
        solver.networks([2.0, 0.5])
