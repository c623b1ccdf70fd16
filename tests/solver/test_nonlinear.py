"""Nonlinear systems, against exact solutions and their derivatives."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from support import tensor

import nippas_torch as nt
from nippas_torch._solver.jacobians import AutogradJacobian

SPACE = nt.Box({"beta": (0.2, 1.5), "power": (2, 10)})
NODES = 21
X = torch.linspace(0, 1, NODES, dtype=torch.float64)


class Rod(nt.NonlinearSystem):
    """-(exp(beta T) T')' = power between cold ends, in a form that is exact at the nodes."""

    def first_guess(self, z):
        return np.zeros(NODES)

    def residual(self, z, v):
        potential = (z[0] * v).expm1() / z[0]
        return torch.cat([v[:1], potential.diff(2) * (NODES - 1) ** 2 + z[1], v[-1:]])

    def qoi(self, v):
        return v[..., NODES // 2, None]


class InNumPy(Rod):
    def residual(self, z, v):
        return super().residual(z, v).numpy()

    def jacobian(self, z, v):
        slopes = np.exp(float(z[0]) * v.numpy()) * (NODES - 1) ** 2
        inside = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (NODES - 2, NODES)) @ sparse.diags(
            slopes
        )
        ends = sparse.eye(NODES).tocsr()
        return sparse.vstack([ends[0], inside, ends[-1]])


def exact(z, x=0.5):
    return (z[..., :1] * z[..., 1:] * x * (1 - x) / 2).log1p() / z[..., :1]


def variant(kind, **changes):
    return type("Variant", (kind,), changes)()


@pytest.mark.unit
@given(st.sampled_from([Rod, InNumPy]), st.integers(0, 1000))
def test_warm_solves_and_their_gradients_are_exact(kind, seed):
    model = kind()
    for z in SPACE.sample(3, seed=seed):
        found = model._capabilities().solve_with_gradient(z)
        torch.testing.assert_close(found.values, exact(z, X), rtol=0, atol=1e-11)
        torch.testing.assert_close(found.gradient, torch.func.jacrev(exact)(z), rtol=1e-4, atol=0)
    assert found.info["start"] == "warm"


@pytest.mark.unit
@given(st.floats(-9, 9), st.floats(-9, 9))
def test_unknowns_and_equations_may_have_any_units(power, other):
    units = tensor([10.0**power, 1.0])

    def residual(_, z, v):
        a, b = v / units
        return torch.stack([10.0**other * (a + a**3 - z[0]), b + b**3 - a - 1])

    model = variant(nt.NonlinearSystem, residual=residual, first_guess=lambda *_: [0, 0])
    model([9.0])
    assert (model([2.0]).values / units).tolist() == pytest.approx([1, 1], rel=1e-9)


@pytest.mark.unit
def test_autograd_finds_entries_that_were_zero_at_first():
    def residual(v):
        return v + v.roll(1) ** 2 * v.roll(-3)

    jacobian = AutogradJacobian()
    for v in 0 * X, X, X.cos():
        expected = torch.func.jacrev(residual)(v).numpy()
        np.testing.assert_allclose(jacobian(residual, v).toarray(), expected, atol=1e-14)


def test_a_study_takes_the_gradients_spares_jacobians_and_resumes(tmp_path):
    nt.Study(InNumPy(), SPACE, tmp_path).run(6, progress=False)
    study = nt.Study(InNumPy(), SPACE, tmp_path)
    result = study.run(16, progress=False)
    z = SPACE.sample(200)
    error = float((result.surrogate(z) - exact(z)).abs().mean() / exact(z).mean())
    assert error < min(2e-5, 3 * result.error_estimate)
    assert sorted(info["jacobians"] for info in study.infos)[8] == 1
    with pytest.raises(nt.StorageError, match="residual"):
        nt.Study(type("InNumPy", (InNumPy,), {"residual": lambda s, z, v: v})(), SPACE, tmp_path)


def test_a_field_and_named_outputs_get_their_own_gradients():
    def both(_, v):
        return {"middle": v[10], "side": v[2]}

    z = SPACE.sample(50)
    field = nt.Study(variant(Rod, qoi=nt.BlackBox.qoi), SPACE).run(10, progress=False)
    torch.testing.assert_close(field.surrogate(z), exact(z, X), rtol=0, atol=2e-3)
    named = nt.Study(variant(Rod, qoi=both), SPACE, output_names=["side", "middle"], gradients=True)
    found = named.run(10, progress=False).surrogate(z)
    torch.testing.assert_close(found, exact(z, tensor([0.1, 0.5])), rtol=0, atol=2e-3)


def test_a_discrete_input_is_never_nudged():
    def residual(_, z, v):
        assert float(z[1]).is_integer()
        return v + v**3 - z[0] * z[1]

    model = variant(nt.NonlinearSystem, residual=residual, first_guess=lambda *_: [0.0])
    study = nt.Study(model, nt.Independent({"load": stats.uniform(1, 1), "n": stats.randint(1, 4)}))
    study.run(8, progress=False)
    assert study.failures == []
    torch.testing.assert_close((study.outputs + study.outputs**3)[:, 0], study.points.prod(1))


@pytest.mark.unit
def test_a_wrong_jacobian_is_found_with_its_row():
    def jacobian(_, z, v):
        matrix = InNumPy().jacobian(z, v).toarray()
        matrix[7, 8] *= 1.02
        return matrix

    with pytest.raises(nt.ModelError, match="in 1 of 21 rows.*index 7 "):
        variant(InNumPy, jacobian=jacobian)([1.0, 5.0])


@pytest.mark.unit
def test_contact_is_no_wrong_jacobian():
    changes = {
        "residual": lambda _, z, v: v - z + 100 * (v - 1).clamp_min(0),
        "jacobian": lambda _, z, v: (1 + 100.0 * (v > 1)).diag(),
        "first_guess": lambda *_: [0, 0, 0],
    }
    found = variant(nt.NonlinearSystem, **changes)([0.5, 1.0, 102.0])
    assert found.values.tolist() == pytest.approx([0.5, 1, 2])


@pytest.mark.unit
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"residual": lambda _, z, v: v.exp() + 1e-9 * v.sin() + 1},
            nt.SolveError,
            r"norm was 9\.2, ",
        ),
        ({"residual": lambda _, z, v: v.numpy() - 1}, nt.ModelError, "define jacobian"),
        ({"residual": lambda _, z, v: v[1:]}, nt.ModelError, r"shape \(21,\), but gave \(20,\)"),
        ({"residual": lambda _, z, v: v + 1j}, nt.ModelError, "real numbers"),
        ({"jacobian": lambda *_: np.eye(3)}, nt.ModelError, r"shape \(21, 21\)"),
        ({"first_guess": nt.NonlinearSystem.first_guess}, nt.ModelError, "must define first_guess"),
        ({"solve": lambda _, z, guess: 2 * exact(z, X)}, nt.SolveError, "far from a root"),
    ],
)
def test_a_fault_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        variant(Rod, **changes)([1.0, 5.0])


@pytest.mark.unit
def test_an_own_solver_that_fails_from_afar_is_led_there_in_strides():
    guesses = []

    def solve(_, z, guess):
        guesses.append(guess)
        if abs((0 if guess is None else guess) - z.sinh()) > 0.5:
            raise RuntimeError("diverged")
        return [optimize.brentq(lambda v: math.asinh(v) - float(z), -1e9, 1e9)]

    def residual(_, z, v):
        return (v.asinh() - z).where((v - z.sinh()).abs() < 0.5, torch.nan)

    model = variant(nt.NonlinearSystem, residual=residual, solve=solve)
    model([0.1])
    found = model([3.0])
    assert (found.info["start"], found.values.item()) == (
        "continuation",
        pytest.approx(math.sinh(3)),
    )
    assert guesses[0] is None


def test_a_study_notices_a_second_branch():
    """A spring that snaps through has two stable states. Its solver finds the nearest one."""

    def solve(_, z, guess):
        roots = np.roots([1, 0, -1, -float(z)])
        return [min(roots[roots.imag == 0].real, key=lambda v: abs(v - (guess or 2)))]

    changes = {"residual": lambda _, z, v: v**3 - v - z, "solve": solve}
    space = nt.Box({"load": (-0.6, 0.3)})
    study = nt.Study(variant(nt.NonlinearSystem, **changes), space)
    with pytest.warns(nt.AccuracyWarning, match="several solutions.*warm_starts"):
        study.run(20, progress=False)
    cold = nt.Study(variant(nt.NonlinearSystem, warm_starts=False, **changes), space)
    with warnings.catch_warnings(action="ignore"):
        cold.run(8, progress=False)
    assert (cold.outputs[cold.points > -0.38] > 0).all()


@pytest.mark.unit
def test_kept_states_stay_under_their_cap():
    model = variant(Rod, kept_bytes=2.5 * 3 * 8 * NODES)
    for z in SPACE.sample(5):
        model(z)
    assert len(model._kept.states) == 2


@pytest.mark.slow
def test_workers_a_calibration_and_a_design():
    study = nt.Study(InNumPy(), SPACE)
    study.run(10, workers=2, progress=False)
    torch.testing.assert_close(study.outputs, exact(study.points))
    assert sum(info["start"] == "warm" for info in study.infos) >= 8
    limit = nt.Limit("u1", at_most=0.6, risk=0.05)
    goal = nt.Design(["power"], maximize="power", limits=[limit])
    power = study.run(25, goal=goal, progress=False).optimum.point["power"]
    assert power == pytest.approx(8 * math.expm1(0.6 * 0.265) / 0.265, rel=0.01)
    posterior = study.run(30, goal=nt.Calibration({"u1": [0.5]}, 0.01), progress=False).posterior
    assert exact(posterior.sample(2000)).mean().item() == pytest.approx(0.5, abs=3e-3)
