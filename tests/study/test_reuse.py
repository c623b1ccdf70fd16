"""A study takes in the solves of another one, or the networks of a zoo."""

import pytest
from problems.networks import Fin, tip
from support import SQUARE, tensor, true_error, wave

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._cli.main import main
from nippas_torch.trainers import PINNSolver, shipped_zoo

SHIFTED = nt.Box({"a": (0.2, 1.2), "b": (0.5, 1)})


def test_solves_in_and_near_the_new_space_become_data(tmp_path):
    first = nt.Study(wave, nt.Box(SQUARE), tmp_path, output_names=["lift"], gradients=True)
    first.run(12, progress=False)
    first.tell([0.5, 0.7], float("nan"))
    second = nt.Study(wave, SHIFTED, gradients=True)
    assert second.reuse(tmp_path) == (first.points[:, 1] >= 0.376).sum() < 12
    assert second.reuse(first) == 0
    assert (second.output_names, second.failures) == (["lift"], [])
    result = second.run(12, progress=False)
    assert "gradients" in result.summary()
    assert true_error(result, wave, SHIFTED) < min(3 * result.error_estimate, 1e-3)


def test_another_model_is_refused():
    first = nt.Study(wave, nt.Box(SQUARE))
    first.run(2, progress=False)
    for model, space, cause in (
        (lambda z: 2 * wave(z), SHIFTED, "it was wave"),
        (wave, nt.Box({"b": (0, 1), "a": (0, 1)}), "its inputs are"),
    ):
        with pytest.raises(nt.InputError, match=f"another model: {cause}"):
            nt.Study(model, space).reuse(first)
    with pytest.raises(nt.InputError, match="a zoo if the model is a PINNSolver"):
        first.reuse(shipped_zoo())


def test_the_command_reuses_solves_with_their_terms(tmp_path, capsys):
    model = models.SteadyAdvectionDiffusion()
    nt.Study(model, model.space(), tmp_path / "first").run(5, progress=False)
    flags = ["-d", str(tmp_path / "second"), "-n", "6", "--no-report"]
    assert main(["run", "steady", *flags, "--reuse", str(tmp_path / "first")]) == 0
    printed = capsys.readouterr().out
    assert "Took in 5 solve(s)" in printed
    assert "reduced model" in printed


@pytest.mark.slow
def test_networks_come_as_they_are_and_coarse_ones_are_trained_further(tmp_path):
    coarse, space = PINNSolver(Fin(), tmp_path / "old", tol=3e-2), Fin().space()
    for z in space.sample(6):
        coarse.network(z)
    assert "holds 6 more networks" in nt.Study(coarse, space).run(1, progress=False).summary()
    study = nt.Study(PINNSolver(Fin(), tmp_path / "new"), space, gradients=True)
    assert study.reuse(tmp_path / "old") == 7
    assert {info["start"] for info in study.infos} == {"hit"}
    assert all(record.gradient is not None and record.error for record in study._ledger.records)
    points = study.points
    study.run(9, tol=1e-5, progress=False)
    assert all(point in study.points.tolist() for point in points.tolist())
    assert (
        study.outputs[:, 0] - tensor([tip(z) for z in study.points.tolist()])
    ).abs().max() < 1e-5
    with pytest.raises(nt.InputError, match="another problem .DamBreak"):
        study.reuse(shipped_zoo())
    with pytest.raises(nt.InputError, match="that exists"):
        study.reuse(tmp_path / "none")
