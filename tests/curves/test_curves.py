"""Studies of curves: alignment, statistics, goals, storage and the command."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import torch
from problems.curves import SPACE, STEPS, bump, drained, error, pulse, tank
from support import python, run, tensor

import nippas_torch as nt
from nippas_torch._cli.main import main

Z = SPACE.sample(100, seed=7)


@pytest.fixture(scope="module")
def tanks():
    study = nt.Study(tank, SPACE)
    return study, study.run(18, progress=False)


def test_a_moving_pulse_is_aligned_and_has_statistics_on_its_axis():
    result = run(pulse, SPACE, 16)
    s, truth = result.surrogate, bump(Z.numpy(), STEPS)
    assert error(s(Z), truth) < min(3e-3, 3 * result.error_estimate)
    assert s.axis.tolist() == STEPS.tolist()
    assert s(Z).min() > -0.01
    # In the middle, the mean is that of the height times the pulse's area over the range.
    assert s.mean()[80] == pytest.approx(1.5 * 0.04 * np.pi**0.5 / 0.4, rel=0.01)
    risk = s.exceedance(1.8)
    true = (bump(SPACE.sample(50_000).numpy(), STEPS).max(1) > 1.8).mean()
    assert 0.15 < risk.lower - 0.004 <= true <= risk.upper + 0.004 < 0.25
    z = tensor([0.5, 1.5]).requires_grad_()
    slope = torch.autograd.grad(s(z)[84], z)[0][0]
    offset = STEPS[84] - 0.5
    assert slope == pytest.approx(
        2 * offset / 0.04**2 * bump(np.array([0.5, 1.5]), STEPS)[84], 0.03
    )
    # The error lies at the pulse, wherever that is.
    assert abs(STEPS[s.error_indicator([0.35, 1.5]).argmax()] - 0.35) < 0.1


def test_each_output_is_judged_alone_and_the_end_has_statistics(tanks):
    study, result = tanks
    s, level = result.surrogate, result.surrogate["level"]
    assert error(level(Z), drained(Z.numpy(), level.axis.numpy())) < 3 * level.error_estimate < 3e-3
    torch.testing.assert_close(s["pressure"](Z), 1e9 * Z[:, 1:] ** 2, rtol=1e-4, atol=0)
    torch.testing.assert_close(s(Z), torch.cat([level(Z), s["pressure"](Z)], 1))
    assert (level.end.mean().item(), level.end.std().item()) == pytest.approx(
        (0.5, 0.4 / 12**0.5), 1e-3
    )
    assert (level.error_indicator(Z) > 0.1 * level.error_estimate).all()
    assert s.validate(tank).errors.keys() == {"level", "pressure"}
    assert s.exceedance({"level": 2.75}).probability.tolist() == pytest.approx([0.25, 0], abs=0.01)
    assert study.outputs.shape[1] == s(Z).shape[1] == len(s.output_names)
    assert list(study.to_frame())[2:4] == ["peak of level", "pressure"]
    assert (s.axis, s["pressure"].axis, s["pressure"].end) == (None, None, None)
    with pytest.raises(nt.InputError, match="none of the outputs"):
        s["depth"]


@pytest.mark.slow
def test_where_nothing_moves_a_curve_is_as_good_as_an_array():
    def field(z):
        return z[0].exp() * np.sin(3 * STEPS) + z.prod().cos() * STEPS

    truth = torch.stack([*map(field, Z)]).numpy()
    models = field, lambda z: nt.Curve(STEPS, field(z))
    plain, curved = (error(run(one, SPACE, 20).surrogate(Z), truth) for one in models)
    assert curved < 1.2 * plain


def test_named_outputs_can_be_taken_alone_and_maps_can_be_called(tmp_path):
    s = run(lambda z: {"sum": z.sum(), "both": z * 1j}, SPACE, 8).surrogate
    s["both"].save(tmp_path / "both")
    torch.testing.assert_close(nt.load(tmp_path / "both")(Z), Z * 1j)
    z = Z[:6].reshape(2, 3, 2).clone().requires_grad_()
    found = s["sum"].map(
        lambda z, u: {"square": u[:, 0].real ** 2, "place": z[:, 0]}, with_inputs=True
    )
    slopes = torch.autograd.grad(found["square"](z).sum(), z)[0]
    torch.testing.assert_close(slopes, 2 * z.sum(2, keepdim=True).expand_as(z))
    assert found({"height": 1, "place": 0.5}).tolist() == pytest.approx([2.25, 0.5])
    assert found.error_indicator(z).shape == (2, 3, 2)


@pytest.mark.slow
def test_a_surrogate_is_calibrated_with_a_curve_at_its_own_steps(tanks):
    times, true = np.linspace(0.02, 0.6, 15), np.array([0.55, 1.3])
    measured = {"level": nt.Curve(times, drained(true, times))}
    posterior = tanks[1].surrogate.calibrate(measured, {"level": 0.02}, progress=False)
    slopes = np.stack(
        [drained(true + step, times) - drained(true, times) for step in 1e-6 * np.eye(2)]
    )
    deviations = 0.02 * np.diag(np.linalg.inv(1e12 * slopes @ slopes.T)) ** 0.5
    assert posterior.std().tolist() == pytest.approx(deviations, rel=0.15)
    assert (abs(posterior.mean().numpy() - true) < 0.3 * deviations).all()
    with pytest.raises(nt.InputError, match="as nt.Curve"):
        tanks[1].surrogate.calibrate({"level": 2.0}, 0.02)


@pytest.mark.slow
def test_goals_take_a_measured_curve_and_a_peak(tmp_path):
    times, true = np.linspace(0.303, 0.597, 20), np.array([0.45, 1.3])
    study, goal = (
        nt.Study(pulse, SPACE, tmp_path),
        nt.Calibration(nt.Curve(times, bump(true, times)), 0.03),
    )
    result = study.run(40, tol=0.2, goal=goal, progress=False)
    assert result.stop_reason == "tolerance"
    assert ((result.posterior.mean() - tensor(true)).abs() < 0.4 * result.posterior.std()).all()
    assert "Fit to the measurements" in report(tmp_path)
    result = nt.Study(pulse, SPACE).run(30, tol=0.05, threshold=1.9, progress=False)
    risk = result.surrogate.exceedance(1.9)
    assert risk.probability.item() == pytest.approx(0.1, rel=0.1)
    with pytest.raises(nt.InputError, match="is a curve"):
        nt.Study(tank, SPACE).run(3, goal=nt.Design("place", "level"), progress=False)
    design = nt.Design("height", maximize="height", limits=[nt.Limit("pressure", at_most=2.25e9)])
    optimum = nt.Study(tank, SPACE).run(14, goal=design, progress=False).optimum
    assert optimum.point["height"] == pytest.approx(1.5, abs=0.01)


def report(directory):
    assert main(["report", str(directory)]) == 0
    return (directory / "report.html").read_text()


@pytest.mark.slow
def test_a_study_resumes_to_the_same_points_and_loads_in_a_new_process(tanks, tmp_path):
    for solves in (3, 12, 18):
        result = run(tank, SPACE, solves, directory=tmp_path)
    torch.testing.assert_close(nt.Study.open(tmp_path).points, tanks[0].points)
    code = "import nippas_torch as nt; s = nt.load('.')['level']; print(s([0.4, 1.5]).tolist())"
    assert json.loads(python("-c", code, cwd=tmp_path)) == pytest.approx(
        result.surrogate["level"]([0.4, 1.5]).tolist(), rel=1e-12
    )
    page = report(tmp_path)
    assert "The curve: level" in page
    assert "end of level" in page
    assert "aligned by its end" in result.summary()
    exported = torch.export.export(result.surrogate, (Z[:5].clone(),)).module()
    torch.testing.assert_close(exported(Z[:5]), result.surrogate(Z[:5]))
    single = result.surrogate["level"].float()
    torch.testing.assert_close(single(Z).double(), result.surrogate["level"](Z), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_workers_return_curves():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        result = nt.Study(tank, SPACE).run(16, executor=pool, workers=2, progress=False)
    assert result.surrogate.validate(tank).error < min(1e-2, 3 * result.error_estimate)


def test_curves_are_told_in_a_frame():
    study, z = nt.Study(None, SPACE), SPACE.sample(3)
    study.tell(z[:2], pd.DataFrame([*map(tank, z[:2])]))
    study.tell(z[2], pd.Series(tank(z[2])).iloc[::-1])
    study.tell(z[2], tank(z[2]))
    torch.testing.assert_close(study.outputs[:, 0], 1 + z[:, 1])
    with pytest.raises(nt.ModelError, match="other outputs are curves"):
        study.tell([0.5, 1.5], {"level": 1.0, "pressure": 1.0})


@pytest.mark.slow
def test_the_command_reads_curves_from_long_tables(tmp_path, capsys):
    def table(name, points):
        rows = [
            {"place": z[0].item(), "height": z[1].item(), "time": x, "level": y}
            for z in points
            for x, y in zip(tank(z)["level"].x.tolist(), tank(z)["level"].y.tolist(), strict=True)
        ]
        frame = pd.DataFrame(rows)
        (frame if len(points) > 1 else frame[["time", "level"]]).to_csv(
            tmp_path / name, index=False
        )
        return [str(tmp_path / name), "--axis", "time"]

    study, inputs = str(tmp_path / "study"), ["--input", "place=0.3:0.7", "--input", "height=1:2"]
    assert main(["tell", study, *table("solves.csv", SPACE.sample(30)), *inputs]) == 0
    assert "Added 30 solve(s) of level" in capsys.readouterr().out
    assert main(["stats", study, "--exceed", "2.5"]) == 0
    assert "P('peak of level' > 2.5) = 0.5" in capsys.readouterr().out.replace("0.49", "0.5")
    measured = table("test.csv", [tensor([0.5, 1.2])])
    assert main(["calibrate", study, "--noise", "0.05", "--json", "--measured", *measured]) == 0
    found = json.loads(capsys.readouterr().out)["mean"]
    assert found == pytest.approx({"place": 0.5, "height": 1.2}, abs=0.01)


@pytest.mark.slow
def test_the_report_says_how_many_outputs_it_leaves_out(tmp_path):
    study = nt.Study(lambda z: {f"u{n}": n * z[0] for n in range(1, 26)}, nt.Box({"a": (1, 2)}))
    study.report(tmp_path / "page.html", study.run(6, progress=False))
    page = (tmp_path / "page.html").read_text()
    assert "the first 6 of 25 outputs" in page
    assert all(f">u{n}<" in page for n in range(1, 26))


def cooling(z):
    t = np.linspace(0, 2 + z[1].item(), 40)
    return nt.Curve(t, np.exp(-z[0].item() * t))


@pytest.mark.filterwarnings("ignore::nippas_torch.AccuracyWarning")
@pytest.mark.parametrize("is_aimed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_measurement_past_the_end_is_not_compared_with_the_last_value(is_aimed):
    study = nt.Study(cooling, nt.Box({"rate": (0.1, 1), "overtime": (0, 2)}))
    surrogate = study.run(14, progress=False).surrogate

    def posterior(*times):
        measured = nt.Curve(times, np.exp(-0.3 * np.array(times)))
        if is_aimed:
            return study.result(goal=nt.Calibration(measured, 0.05)).posterior
        return surrogate.calibrate(measured, 0.05, progress=False)

    found, covered = posterior(0.5, 1, 1.5, 3.9), posterior(0.5, 1, 1.5)
    assert "left out: 'u1' from 3.9 on" in found.summary()
    assert found.mean()[0].item() == pytest.approx(covered.mean()[0].item(), abs=0.01)
    assert found.mean()[1].item() == pytest.approx(1, abs=0.15)
    with pytest.raises(nt.InputError, match="such as 6, lie outside its axis"):
        posterior(1, 6)


def test_a_peak_that_the_axis_misses_keeps_its_probability(tmp_path):
    steps = np.linspace(0, 1, 1001)

    def spike(z):
        values = z[1].item() * np.exp(-(((steps - z[0].item()) / 0.01) ** 2))
        return {"spike": nt.Curve(steps, values, axis=steps[::100]), "time": z[0]}

    space = nt.Box({"arrival": (0.42, 0.48), "height": (1, 2)})
    result = nt.Study(spike, space).run(20, tol=0.1, threshold={"spike": 1.8}, progress=False)
    assert result.stop_reason != "tolerance"
    result.surrogate.save(tmp_path / "saved")
    lower = nt.Box({"arrival": (0.42, 0.48), "height": (1.5, 2)})
    surrogate = nt.load(tmp_path / "saved")
    for found, truth in (surrogate["spike"], 0.2), (surrogate.under(lower)["spike"], 0.4):
        risk = found.exceedance(1.8)
        assert truth - 0.03 < risk.lower - 0.005 < truth < risk.upper + 0.005 < truth + 0.03
