"""Studies whose outputs are fields on meshes."""

import json
import math
import shutil
import warnings

import meshio
import numpy as np
import pytest
import torch
from problems.fields import COARSE, MESH, SPACE, bump, pad
from problems.networks import Fin
from support import ROOT, python, run, tensor

import nippas_torch as nt
from benchmarks.audit import field_claims
from benchmarks.common import Rod
from benchmarks.problems.fields import KINDS, RandomFieldProblem, square
from nippas_torch._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::nippas_torch.AccuracyWarning")
Z = SPACE.sample(4000, seed=3)
BUMPS = torch.from_numpy(bump(Z))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pad")
    with warnings.catch_warnings(action="ignore"):
        return folder, nt.Study(pad, SPACE, folder).run(20, progress=False).surrogate


def sag(z):
    return {"sag": nt.Field(MESH, bump(z))}


def test_fields_of_any_size_and_scale_have_their_own_errors(stored):
    s = stored[1]
    error = (s["sag"](Z) - 1e-6 * BUMPS).norm(dim=1).mean() / (1e-6 * BUMPS).norm(dim=1).mean()
    assert error < min(1e-3, 3 * s["sag"].error_estimate)
    assert s["flux"].error_estimate < 1e-4 < s["pressure"].error_estimate
    assert s["flux"]([1.5, 0.5]).shape == (9, 2)
    assert s["force"].mean().item() == pytest.approx(4.5, rel=1e-2)


def test_the_statistics_of_each_point_are_those_of_sampling(stored):
    field = stored[1]["sag"]
    levels = tensor([0.05, 0.95])
    torch.testing.assert_close(1e6 * field.mean(), BUMPS.mean(0), rtol=0.02, atol=0)
    torch.testing.assert_close(1e6 * field.std(), BUMPS.std(0), rtol=0.05, atol=0)
    expected = BUMPS.quantile(levels, 0)
    torch.testing.assert_close(1e6 * field.quantile(levels), expected, rtol=0.04, atol=0)
    shares = (BUMPS > 1).double().mean(0)
    torch.testing.assert_close(field.exceedance(1e-6).probability, shares, rtol=0, atol=0.03)
    peak = 1e6 * field.maximum().mean().item()
    assert peak == pytest.approx(BUMPS.amax(1).mean().item(), rel=0.015)


def test_exact_zeros_stay_zero(stored):
    field = stored[1]["pressure"]
    shares = (BUMPS > 1.1).double().mean(0)
    never = BUMPS.amax(0) < 1
    assert field(Z).min() == 0
    assert not field(Z)[:, never].any()
    assert (field.exceedance(0).probability - shares).abs().max() < 0.2


def test_paraview_gets_one_file_for_each_mesh(stored, tmp_path):
    s = stored[1]
    s.write_fields(tmp_path / "pad.vtu", thresholds={"sag": 1e-6, "flux": 1.0})
    first, second = (meshio.read(tmp_path / name) for name in ("pad.vtu", "pad-2.vtu"))
    np.testing.assert_allclose(first.point_data["sag_mean"], s["sag"].mean())
    np.testing.assert_allclose(
        first.point_data["sag_exceedance"], s["sag"].exceedance(1e-6).probability
    )
    assert {"pressure_std", "pressure_q05", "pressure_q95", "pressure_error"} < {*first.point_data}
    centres = COARSE.points[COARSE.cells["quad"]].mean(1)
    np.testing.assert_allclose(second.cell_data["flux_mean"][0], 1.5 * centres, rtol=1e-4)
    with pytest.raises(nt.InputError, match="thresholds must be numbers for some of"):
        s.write_fields(tmp_path / "pad.vtu", thresholds={"stress": 1})


def test_the_command_writes_the_field_at_a_point(stored, tmp_path):
    at = ["--at", "load=1.2", "place=0.5"]
    assert main(["predict", str(stored[0]), *at, "-o", str(tmp_path / "one.vtu")]) == 0
    found = meshio.read(tmp_path / "one.vtu").point_data["sag"]
    np.testing.assert_allclose(found, 1e-6 * bump([1.2, 0.5]), rtol=5e-3)


def test_validation_judges_each_field(stored):
    s = stored[1]
    errors = s.validate(pad, 30).errors
    assert s["pressure"].error_estimate / 30 < errors["pressure"] < 3 * s["pressure"].error_estimate


RESUME = """
import json, nippas_torch as nt
from problems.fields import SPACE, pad
before = nt.load("study")["pressure"]([1.5, 0.5]).tolist()
result = nt.Study(pad, SPACE, "study").run(21, progress=False)
print(json.dumps([before, result.surrogate["sag"]([1.5, 0.5]).tolist(), result.solves]))
"""


@pytest.mark.slow
def test_a_stored_study_opens_and_resumes_in_a_new_process(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-4/fields", tmp_path / "study")
    pressure, sag, solves = json.loads(python("-c", RESUME, cwd=tmp_path))
    truth = 1e8 * (bump([1.5, 0.5]) - 1.1).clip(0)
    # The edge of the contact is known to a cell, which the stored estimate of 0.147 allows for.
    assert np.linalg.norm(pressure - truth) < 0.15 * np.linalg.norm(truth)
    assert max(pressure) == pytest.approx(truth.max(), rel=0.01)
    np.testing.assert_allclose(sag, 1e-6 * bump([1.5, 0.5]), rtol=5e-3)
    assert solves == 21


def test_another_mesh_is_interpolated_and_the_estimate_knows():
    def remeshed(z):
        mesh = square(7 + int(1e4 * z[0]) % 3)
        return {"sag": nt.Field(mesh, bump(z, mesh))}

    result = run(remeshed, SPACE, 14)
    field = result.surrogate["sag"]
    truth = torch.from_numpy(bump(Z, field.mesh))
    error = (field(Z) - truth).norm(dim=1).mean() / truth.norm(dim=1).mean()
    assert error / 3 < field.error_estimate < 0.15
    assert "interpolated" in result.summary()
    assert "outside" not in result.summary()


@pytest.mark.parametrize("is_remeshed", [False, True])
def test_moving_points_go_by_number_and_a_shorter_body_gets_a_note(is_remeshed):
    def rod(z):
        count = 9 + is_remeshed * (int(1e4 * z[0]) % 2 + 2 * (z[0] > 1.3).item())
        x = torch.linspace(0, 1, count, dtype=torch.float64) * z[0]
        cells = torch.arange(count).unfold(0, 2, 1)
        return {"x": nt.Field(nt.Mesh(x, {"line": cells}), x)}

    study = nt.Study(None, SPACE)
    for z in tensor([[2, 0.5], *SPACE.sample(11).tolist()]):
        study.tell(z, rod(z))
    result = study.result()
    assert ("outside the body" in result.summary()) == is_remeshed
    if not is_remeshed:
        expected = torch.linspace(0, 1.5, 9, dtype=torch.float64)
        torch.testing.assert_close(result.surrogate["x"].mean(), expected, rtol=1e-4, atol=0)


def test_a_field_that_does_not_fit_its_mesh_fails_that_solve():
    def faulty(z):
        values = bump(z)
        return {"sag": nt.Field(MESH, values[:-1] if z[0] > 1.8 else values)}

    study = nt.Study(faulty, SPACE)
    study.run(10, progress=False)
    assert "has shape [80], but its mesh has 81 points" in study.failures[0].cause


def test_matrices_and_terms_keep_their_reduced_model_on_a_mesh(tmp_path):
    model = Rod(40, 2, field=True)
    mesh = nt.Mesh(model._x, {"line": torch.arange(40).unfold(0, 2, 1)})
    study = nt.Study(model, model.space(), mesh=mesh)
    result = study.run(12, progress=False)
    field = result.surrogate["u"]
    z = model.space().sample(300, seed=1)
    truth = torch.stack([model(one).values for one in z])
    assert result.fit == "reduced"
    torch.testing.assert_close(field(z), truth, rtol=1e-5, atol=0)
    torch.testing.assert_close(field.std(), result.surrogate.std())
    torch.testing.assert_close(field.maximum()(z)[:, 0], truth.amax(1), rtol=1e-5, atol=0)
    assert field.maximum().uncertainty().mean > 0
    with pytest.raises(nt.InputError, match="40 outputs, but the mesh has 81 points"):
        nt.Study(model, model.space(), mesh=MESH).run(12, progress=False)


@pytest.mark.slow
def test_a_network_gives_its_field(tmp_path):
    from nippas_torch.trainers import PINNSolver

    x = torch.linspace(0, 1, 11, dtype=torch.float64)
    mesh = nt.Mesh(x, {"line": torch.arange(11).unfold(0, 2, 1)})
    solver = PINNSolver(Fin(), tmp_path / "zoo", tol=1e-4)
    study = nt.Study(solver, Fin().space(), mesh=mesh)
    result = study.run(8, progress=False)
    z = study.points[3]
    (own,) = solver.network(z)(x[:, None]).values()
    torch.testing.assert_close(result.surrogate["u"](z), own.detach(), rtol=0, atol=5e-3)
    study.report(tmp_path / "report.html", result, thresholds={"u": 0.5})
    assert "The field: u" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_maximum_is_a_threshold_a_limit_and_an_objective():
    study = nt.Study(sag, SPACE)
    s = study.run(20, threshold={"sag": 1.8}, progress=False).surrogate
    share = (BUMPS.amax(1) > 1.8).double().mean().item()
    assert s.exceedance({"sag": 1.8}).probability.item() == pytest.approx(share, abs=0.025)
    goal = nt.Design(["load"], maximize="sag", limits=[nt.Limit("sag", at_most=1.5)])
    best = study.run(26, goal=goal, progress=False).optimum
    per_load = (BUMPS.amax(1) / Z[:, 0]).mean().item()
    assert best.point["load"] == pytest.approx(1.5 / per_load, rel=0.01)


def test_measurements_of_a_field_are_not_taken_for_those_of_its_peak():
    goal = nt.Calibration({"sag": bump([1.5, 0.5])}, 0.01)
    with pytest.raises(nt.InputError, match="'sag' is a field"):
        nt.Study(sag, SPACE).run(8, goal=goal, progress=False)


@pytest.mark.slow
def test_workers_and_levels_return_fields():
    result = nt.Study(pad, SPACE).run(10, workers=2, progress=False)
    np.testing.assert_allclose(result.surrogate["sag"].mean(), 1e-6 * BUMPS.mean(0), rtol=0.05)
    levels = nt.Levels([lambda z: {"sag": nt.Field(COARSE, bump(z, COARSE))}, sag], [1, 10])
    field = run(levels, SPACE, 14).surrogate["sag"]
    error = (field(Z) - BUMPS).norm(dim=1).mean() / BUMPS.norm(dim=1).mean()
    assert error < min(0.05, 3 * field.error_estimate)


def test_one_damaged_solve_loses_no_mesh(stored, tmp_path):
    folder = shutil.copytree(stored[0], tmp_path / "study")
    (folder / "solves/000001.safetensors").write_bytes(b"cut")
    with pytest.warns(nt.StorageWarning):
        assert nt.Study.open(folder).result().surrogate["sag"].error_estimate < 0.01


def false_claims(run):
    return {kind for kind, (score,) in run["scores"].items() if score > field_claims.LIMITS[kind]}


@pytest.mark.slow
def test_claims_of_fields_hold():
    false = [kind for name in KINDS for kind in false_claims(field_claims.audited(name, 2))]
    assert len(false) <= 1, false


@pytest.mark.slow
def test_the_audit_sees_false_claims_of_fields():
    problem = RandomFieldProblem("bump", 2)
    field = run(problem, problem.space, 20).surrogate["u"]
    problem._scale *= math.e
    assert false_claims(field_claims.judged(problem, field)) == {*field_claims.LIMITS}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_chance_of_any_contact_is_right_where_half_of_the_solves_have_none(seed):
    def touch(z):
        return {"pressure": nt.Field(MESH, (bump(z) - 1.5).clip(0)), "load": z[0]}

    s = run(touch, SPACE, 24, seed=seed).surrogate
    field = s["pressure"]
    touches = (BUMPS > 1.5).double()
    risk = field.maximum().exceedance(0.0)
    assert risk.probability.item() == pytest.approx(touches.amax(1).mean().item(), abs=0.04)
    assert risk.upper - risk.lower < 0.3
    assert s.exceedance({"pressure": 0}).probability.tolist() == [
        pytest.approx(risk.probability.item(), abs=0.01),
        0,
    ]
    assert (field.exceedance(0).probability - touches.mean(0)).abs().max() < 0.15
