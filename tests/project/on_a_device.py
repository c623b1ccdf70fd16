"""Runs on the simulated accelerator, in a process of its own: `python on_a_device.py PART`."""

import copy
import math
import sys
import warnings

import pytest
import torch
from problems import assembled, in_time, matrices, slender
from problems.curves import SPACE as PLACES
from problems.curves import short_tank
from problems.steady import InNumPy, Reaction, ReactionWithOperators
from scipy import stats
from support import ROOT, SQUARE, run, wave

import nippas_torch as nt

sys.path.append(str(ROOT / "scripts"))
from benchmarks.simulated_device import install

ACCELERATOR = install()
DEVICE, BOX = ACCELERATOR.device, nt.Box(SQUARE)
warnings.simplefilter("ignore")


def same_as_on_the_host(model, space, solves, solver_device=None, aim=(), **options):
    """The simulation has the host's arithmetic, so the results are equal."""
    results = [
        nt.Study(model, space, **options, **where).run(solves, progress=False, **dict(aim))
        for where in ({}, {"device": DEVICE, "solver_device": solver_device})
    ]
    z = space.sample(5)
    expected, found = (result.surrogate(z) for result in results)
    assert found.device == DEVICE
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-9)
    assert results[1].error_estimate == pytest.approx(results[0].error_estimate, 1e-3, 1e-10)
    return results[1]


def rules():
    on_device = torch.ones(3, device=DEVICE)
    for mistake in (
        lambda: on_device + torch.ones(3),
        lambda: torch.ones(3)[on_device > 0],
        lambda: torch.rand(3, device=DEVICE, generator=torch.Generator()),
        on_device.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    ACCELERATOR.waits.clear()
    assert (2 * on_device).sum().item() == 6 == 2 * len(on_device[on_device > 0])
    assert ACCELERATOR.waits.total() == 2


def fits():
    for fit in "graded", "graded-greville", "learned", "local":
        assert same_as_on_the_host(wave, BOX, 7, fit=fit).fit == fit
    jump = same_as_on_the_host(lambda z: z.sum() + 3 * (z[0] > 0.4), BOX, 34, fit="local")
    assert "side of a jump" in jump.summary()
    skewed = nt.Independent({"a": stats.lognorm(0.5), "b": stats.norm()})
    same_as_on_the_host(lambda z: z[0] * z[1].exp(), skewed, 12, aim={"threshold": 5})
    same_as_on_the_host(wave, nt.Simplex([(0, 0), (1, 0), (0, 1)], (2, 3, 1)), 5, gradients=True)
    failing = BOX.where(lambda z: z[:, 0] < z[:, 1])
    same_as_on_the_host(lambda z: wave(z) * (math.nan if z[1] > 0.9 else 1), failing, 8)


def goals():
    mixed = nt.Independent({"a": (0, 1), "b": stats.norm(0.5, 0.2)})
    disc = BOX.where(lambda z: (z - 0.5).norm(dim=1) < 0.5)
    limits = [nt.Limit("u1", at_most=0.5, risk=1e-2)]
    for space, goal in (
        (mixed, nt.Calibration([[0.4], [0.42]], stats.loguniform(0.01, 0.1))),
        (disc, nt.Calibration([0.4], [[1e-3]])),
        (mixed, nt.Design(["a"], maximize=lambda z, u: z[:, 0] + u[:, 0], limits=limits)),
        (disc, nt.Design(["a", "b"], maximize="u1")),
    ):
        result = same_as_on_the_host(wave, space, 10, aim={"goal": goal}, fit="learned")
        assert result.posterior or result.optimum
    assert result.surrogate.calibrate([0.4], 0.1, progress=False).mean().device.type == "cpu"


def curves():
    s = same_as_on_the_host(short_tank, PLACES, 12, "cpu").surrogate
    assert s["level"].end.mean().device == s.exceedance(2.5).probability.device == DEVICE
    measured = {"level": nt.Curve([0.1, 0.3], [2.4, 2.1])}
    assert s.calibrate(measured, 0.1, progress=False).std().min() > 0
    same_as_on_the_host(short_tank, PLACES, 12, "cpu", aim={"goal": nt.Calibration(measured, 0.1)})


def reduced_models():
    for model, space, solver_device in (
        (Reaction(), Reaction.space(), None),
        (Reaction(varying=lambda x, z: (z[:, 1:] * x).exp()), Reaction.space(), None),
        (ReactionWithOperators(torch.square), Reaction.space(), None),
        (ReactionWithOperators(torch.expm1), Reaction.space(), None),
        (InNumPy(torch.expm1), Reaction.space(), "cpu"),
        (assembled.Pipe(), assembled.SPACE, "cpu"),
        (assembled.AssembledPipe(), assembled.SPACE, "cpu"),
        *(
            (kind(), matrices.SPACE, "cpu")
            for kind in (matrices.Struck, matrices.Shaken, matrices.Ringing)
        ),
        (slender.Bent(), slender.SPACE, "cpu"),
        (slender.Free(), slender.SPACE, "cpu"),
        (in_time.Rod(), in_time.SPACE, "cpu"),
        (in_time.Reacting(lambda v: v * v), in_time.SPACE, "cpu"),
    ):
        model.to("cpu")
        result = same_as_on_the_host(model, space, 4, solver_device, fit="reduced")
        assert result.surrogate.validate(model, 2).solved.device == DEVICE
    for measure in "residual", "exact", "empirical":
        model = ReactionWithOperators()
        same_as_on_the_host(model, model.space(), 4, fit="graded", measure=measure)


def inputs_and_levels():
    space = nt.Independent(
        {"n": stats.poisson(2), "kind": nt.Categorical(["a", "b", "c"]), "x": (0, 1)}
    )

    def fine(z):
        return 2 + torch.sin(z[2] * z[1]) + z[0] / 9

    same_as_on_the_host(fine, space, 8)
    levels = nt.Levels([lambda z: fine(z) + z[2] / 9, fine], [1, 10])
    result = run(levels, space, 8, device=DEVICE)
    assert result.surrogate.validate(fine).error < 3 * result.error_estimate
    posterior = result.surrogate.calibrate([3.0], 0.1, progress=False)
    assert posterior.probabilities["kind"]["a"] < 0.2
    finite = nt.Independent({"n": stats.randint(1, 4)})
    assert run(torch.square, finite, 5, device=DEVICE).surrogate.mean().item() == pytest.approx(
        14 / 3
    )


def statistics():
    study = nt.Study(None, BOX, "study", device=DEVICE)
    z = study.ask(12)
    study.tell(z, z[:, 0] + 2 * z[:, 1])
    s = study.result().surrogate
    for found, exact in (
        (s.mean(), 1.5),
        (s.variance(), 5 / 12),
        (s.moment(3, central=True), 0),
        (s.quantile(0.5), 1.5),
        (s.uncertainty().mean, 0),
        (s.exceedance(2.95).probability, 0.05**2 / 4),
        (s.sobol().total[1], 0.8),
        (s.shapley()[0], 0.2),
        (s.map(lambda u: u**2).mean(), 8 / 3),
        (s.under(nt.Box({"a": (0, 1), "b": (0, 0.5)})).mean(), 1),
    ):
        assert found.device == DEVICE
        assert found.item() == pytest.approx(exact, rel=0.02, abs=1e-4)
    study.report("report.html")
    assert nt.load("study").mean().item() == pytest.approx(1.5)


def numpy_solvers():
    def solver(z):
        return z.numpy().sum()

    with pytest.raises(nt.SolveError, match='solver_device="cpu"'):
        run(solver, BOX, 2, device=DEVICE)
    surrogate = same_as_on_the_host(solver, BOX, 5, "cpu").surrogate
    assert surrogate.validate(solver, 3, solver_device="cpu").error < 1e-9


def few_waits():
    for model, space, most in (
        (lambda z: 2 + wave(z), BOX, 160),
        (Reaction(), Reaction.space(), 350),
    ):
        ACCELERATOR.waits.clear()
        run(model, space, 20, device=DEVICE)
        assert 20 < ACCELERATOR.waits.total() < 20 * most, ACCELERATOR.waits.most_common(5)


def trained_on_the_device(problem, z, stages, dtype, network=None):
    from nippas_torch.trainers import PINNModule
    from nippas_torch.trainers._training.training import Aim

    torch.manual_seed(0)
    sizes, losses = (len(problem.domain), 8, len(problem.fields)), []
    layers = torch.nn.Linear(*sizes[:2]), torch.nn.Tanh(), torch.nn.Linear(*sizes[1:])
    for device in "cpu", DEVICE:
        own = copy.deepcopy(network or torch.nn.Sequential(*layers)).to(dtype).to(device)
        module = PINNModule(problem, z, own, stages)
        if network:
            module._aim = Aim(1e-3)
        # Lightning knows no such accelerator, so its calls are made here.
        optimizers = module.configure_optimizers()
        while module._run.reason is None:
            module._run.advance(optimizers[module._run.stage])
        module.on_train_end()
        losses.append(module.held_out_loss)
    assert all(weight.device == DEVICE for weight in own.parameters())
    assert losses[0] / 3 < losses[1] < 3 * losses[0]


def networks():
    from lightning.pytorch.callbacks import LambdaCallback
    from problems.networks import LM, SMALL, Fin, tip

    from nippas_torch.trainers import PINNSolver, Stage

    seen = []
    watch = LambdaCallback(on_train_start=lambda _, module: seen.append(module.device))
    solver = PINNSolver(Fin(), "zoo", recipe=SMALL, callbacks=[watch])
    study = nt.Study(solver, Fin().space(), device=DEVICE)
    study.run(4, workers=2, progress=False)
    assert set(seen) == {DEVICE}
    assert [one.start for one in solver.zoo.entries()].count("cold") == 2
    # The step never waits. The stack does between steps, which also shows that it was used.
    assert not [line for line in ACCELERATOR.waits if "levenberg" in line or "layers" in line]
    assert 0 < sum(n for line, n in ACCELERATOR.waits.items() if "stack:" in line) <= 4 * len(seen)
    assert study.outputs.device == DEVICE
    assert study.outputs[:, 0].tolist() == pytest.approx([*map(tip, study.points.tolist())], 1e-3)
    trained_on_the_device(Fin(), [2, 0.5], [Stage("adam", 60, 32), Stage(LM, 6, 32)], torch.float64)


def little_memory():
    from unittest.mock import patch

    from problems.networks import SMALL, Fin, tip

    from nippas_torch.trainers import PINNSolver
    from nippas_torch.trainers._steps.stack import Stack

    sizes, take_steps = [], Stack.take_steps

    def in_little_memory(stack, count):
        sizes.append(stack.capacity)
        if stack.capacity > 2:
            raise torch.OutOfMemoryError
        take_steps(stack, count)

    points = Fin().space().sample(4).tolist()
    with patch.object(Stack, "take_steps", in_little_memory):
        networks = PINNSolver(Fin(), "few", recipe=SMALL).to(DEVICE).networks(points)
    assert sizes[:3] == [4, 2, 2]
    tips = [network([1.0])["v"].item() for network in networks]
    assert tips == pytest.approx([*map(tip, points)], 1e-3)


def children_and_laws():
    from dataclasses import replace

    from problems.networks import Fin, Queue, tip

    from nippas_torch.models import DamBreak, DamBreakFiniteVolume
    from nippas_torch.trainers import PINNSolver, Recipe, Stage

    PINNSolver(Fin(), "parent", tol=1e-3).network([2.0, 0.5])
    points = Fin().space().sample(2).tolist()
    networks = PINNSolver(Fin(), "parent", tol=1e-7).to(DEVICE).networks(points)
    assert all(network.entry.is_child for network in networks)
    tips = [network([1.0])["v"].item() for network in networks]
    assert tips == pytest.approx([*map(tip, points)], 1e-7)
    stages = (Stage("vanishing-viscosity", 30, 300),)
    rough = replace(Recipe.default(Queue()), cold=stages, warm=stages, width=6, depth=2)
    for network in PINNSolver(Queue(), "law", recipe=rough).to(DEVICE).networks([[0.25], [0.35]]):
        found = network([[-0.7, 1.0], [0.3, 1.0]])["n"].tolist()
        assert found == pytest.approx([network.entry.point[0], 0.9], abs=0.05)
    stages = (Stage("vanishing-viscosity", 9, 600),)
    rough = replace(Recipe.default(DamBreak()), warm=stages)
    points = [[10, 0.75, -0.25], [10.2, 0.7, -0.25]]
    networks = PINNSolver(DamBreak(), "dam", recipe=rough).to(DEVICE).networks(points)
    assert [one.entry.start for one in networks] == ["warm"] * 2
    depths = DamBreakFiniteVolume(100).depths(points, [1.0])[:, 0, 0].tolist()
    assert [one([-1.0, 1.0])["h"].item() for one in networks] == pytest.approx(depths, 0.02)


def without_float64():
    from problems.networks import LM, Fin

    from nippas_torch.models import DamBreak
    from nippas_torch.trainers import PINNSolver, Stage
    from nippas_torch.trainers._networks.perceptron import Perceptron

    cases = (wave, BOX), (Reaction(), Reaction.space())
    surrogates = [run(*case, 8).surrogate for case in cases]
    expected = [(one([0.5, 0.5]).item(), one.mean().item()) for one in surrogates]
    ACCELERATOR.has_float64 = False
    for surrogate, (value, mean) in zip(surrogates, expected, strict=True):
        surrogate.float().to(DEVICE)
        for z in [0.5, 0.5], torch.tensor([0.5, 0.5], device=DEVICE), {"a": 0.5, "b": 0.5}:
            assert surrogate(z).item() == pytest.approx(value, rel=1e-4)
        assert surrogate.mean().item() == pytest.approx(mean, rel=1e-4)
    with pytest.raises(nt.ModelError, match="float64, which the device"):
        PINNSolver(Fin(), "zoo").to(DEVICE).network([2.5, 0.1])
    stages = [Stage("adam", 120, 64, learning_rate=0.02, resample=True)]
    trained_on_the_device(DamBreak(), [10, 0.75, -0.25], stages, torch.float32)
    network = Perceptron([1, 6, 6, 1], 2.0, torch.Generator().manual_seed(0))
    trained_on_the_device(Fin(), [2, 0.5], [Stage(LM, 30, 32)], torch.float32, network)


if __name__ == "__main__":
    for part in sys.argv[1:]:
        globals()[part]()
        print(part)
