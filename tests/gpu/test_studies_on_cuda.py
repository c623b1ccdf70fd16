"""Studies of classical solvers on a real card, against those solvers and against the host."""

from functools import partial

import pytest
import torch
from scipy import stats
from support import SQUARE, python, run, wave

import nippas_torch as nt
from nippas_torch import models

pytestmark = pytest.mark.gpu

BOX = nt.Box(SQUARE)


def error_of(result, solve, space):
    z = space.sample(60, seed=9)
    exact = torch.stack([solve(point).reshape(-1) for point in z])
    return (
        (result.surrogate(z).cpu() - exact).norm(dim=1).mean() / exact.norm(dim=1).mean()
    ).item()


@pytest.mark.parametrize(
    ("function", "solves", "options"),
    [
        *((wave, 30, {"fit": fit}) for fit in ("graded", "graded-greville", "learned", "local")),
        (wave, 12, {"gradients": True}),
        (lambda z: z.sum() + 3 * (z[0] > 0.4), 50, {}),
    ],
)
def test_each_fit_of_outputs(function, solves, options):
    result = run(function, BOX, solves, device="cuda", **options)
    assert error_of(result, function, BOX) < min(2e-2, 3 * result.error_estimate)


@pytest.mark.parametrize(
    ("make", "solves"),
    [
        (models.SteadyAdvectionDiffusion, 15),
        (models.UnsteadyAdvectionDiffusion, 30),
        (partial(models.DamBreakFiniteVolume, cells=100), 8),
        (partial(models.BlockDiffusion, 3), 30),
        (models.KarhunenLoeveDiffusion, 30),
        (models.SteadyBurgers, 15),
        (models.BlockHeat, 8),
        (models.UnsteadyBurgers, 8),
        (models.LogNormalDarcy, 12),
        (models.StruckBeam, 6),
    ],
)
def test_each_kind_of_equation(make, solves):
    judge = make()
    result = run(make(), judge.space(), solves, device="cuda")
    error = error_of(result, lambda z: judge.qoi(judge(z).values), judge.space())
    assert error < max(3 * result.error_estimate, 1e-9) < 1


def test_a_surrogate_that_is_moved_has_the_hosts_statistics():
    surrogate = run(wave, BOX, 30).surrogate

    def figures():
        found = surrogate.mean(), surrogate.quantile(0.95), surrogate.exceedance(0.9).upper
        found += surrogate.sobol().total, surrogate.shapley(), surrogate(BOX.sample(3))
        return torch.cat([one.flatten() for one in found])

    expected = figures()
    surrogate.to("cuda")
    torch.testing.assert_close(figures(), expected.cuda())


def test_a_calibration_and_a_design():
    space = nt.Independent({"a": (0, 1), "b": stats.norm(0.5, 0.2)})
    study = nt.Study(lambda z: z.sum(), space, device="cuda")
    posterior = study.run(12, goal=nt.Calibration([[1.0]], 0.05), progress=False).posterior
    assert posterior.mean().tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    goal = nt.Design(["a"], maximize="a", limits=[nt.Limit("u1", at_most=1.5, risk=1e-2)])
    optimum = study.run(20, goal=goal, progress=False).optimum
    assert optimum.value == pytest.approx(1 - 0.2 * stats.norm.isf(1e-2), abs=0.01)


def test_a_seed_gives_the_hosts_points_and_resumes_exactly(tmp_path):
    host, whole = nt.Study(wave, BOX), nt.Study(wave, BOX, device="cuda")
    host.run(6, progress=False)
    whole.run(20, progress=False)
    torch.testing.assert_close(whole.points[:6].cpu(), host.points, rtol=0, atol=1e-6)
    run(wave, BOX, 10, directory=tmp_path, device="cuda")
    resumed = nt.Study(wave, BOX, tmp_path, device="cuda")
    resumed.run(20, progress=False)
    assert resumed.points.equal(whole.points)
    resumed.report(tmp_path / "report.html")
    assert run(wave, BOX, 24, directory=tmp_path).solves == 24


OPEN = """
import torch, nippas_torch as nt
pickled = torch.load("s.pt", "cpu", weights_only=False)
print(*(one([0.5, 0.5]).item() for one in (nt.load("s.safetensors"), nt.load("study"), pickled)))
"""


def test_files_open_without_a_card(tmp_path):
    surrogate = run(wave, BOX, 10, directory=tmp_path / "study", device="cuda").surrogate
    surrogate.save(tmp_path / "s.safetensors")
    torch.save(surrogate, tmp_path / "s.pt")
    printed = python("-c", OPEN, cwd=tmp_path, env={"CUDA_VISIBLE_DEVICES": ""})
    assert list(map(float, printed.split())) == pytest.approx([surrogate([0.5, 0.5]).item()] * 3)


def test_worker_processes_share_the_card():
    model = models.BlockDiffusion(2)
    result = nt.Study(model, model.space(), device="cuda").run(12, workers=2, progress=False)
    assert (result.solves, result.failed_solves) == (12, 0)
    assert result.error_estimate < 1e-2
