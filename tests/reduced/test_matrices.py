"""Reduced models of matrices in time, in frequency and of modes."""

import collections
import warnings

import numpy as np
import pytest
import torch
from problems.matrices import (
    SHAPE,
    SLOPES,
    SPACE,
    Heated,
    N,
    Ringing,
    Shaken,
    Struck,
    X,
    matrices,
    variant,
)
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from support import python, run

import nippas_torch as nt
from nippas_torch._reduced.systems.pencil import Pencil
from nippas_torch._solver.axis import output_axis

KINDS = [Heated, Struck, Shaken, Ringing]


def checked(model, solves=4, space=SPACE, **options):
    """Return a result and its true error, which its estimate must cover."""
    result = run(model, space, solves, **{"fit": "reduced"} | options)
    error = result.surrogate.validate(model, 6).error
    assert error < max(5 * result.error_estimate, 1e-11)
    return result, error


@pytest.mark.parametrize("kind", KINDS)
def test_affine_matrices_are_found_and_no_point_is_assembled_twice(kind, tmp_path):
    calls = collections.Counter()

    def system(self, z):
        calls[tuple(z.tolist())] += 1
        return kind.system(self, z)

    result = run(variant(kind, system=system), SPACE, 5)
    assert max(calls.values()) == 1
    assert len(calls) == result.solves + result.assemblies < 20
    assert "are sums of" in result.summary()
    surrogate, z = result.surrogate, SPACE.sample(2)
    assert surrogate.validate(kind(), 6).error < min(1e-6, 10 * result.error_estimate)
    surrogate.save(tmp_path / "saved")
    torch.testing.assert_close(nt.load(tmp_path / "saved")(z), surrogate(z))
    assert torch.autograd.gradcheck(surrogate, z.requires_grad_(), fast_mode=True, rtol=1e-4)
    torch.testing.assert_close(torch.vmap(surrogate)(z), surrogate(z))
    assert torch.dist(surrogate(z), surrogate.float()(z.float())) < 1e-3 * surrogate(z).norm()


def generalised_alpha(of_mass, of_force, beta, gamma, steps=1, first=1, is_midpoint=False):
    def forward(self, z):
        mass, damping, stiffness = (one.toarray() for one in self.system(z)[:3])
        h = np.diff(self.times)[0] / steps
        times = np.arange((len(self.times) - 1) * steps + 1) * h
        loads = np.outer(np.cos(3 * times), SHAPE)
        u, v = [0 * X], self.initial_velocity(z[None])[0]
        a = first * np.linalg.solve(mass, loads[0] - damping @ v)
        matrix = (1 - of_mass) * mass + (1 - of_force) * (
            gamma * h * damping + beta * h * h * stiffness
        )
        inverse = np.linalg.inv(matrix)
        for time, before, after in zip(times, loads, loads[1:], strict=False):
            if is_midpoint:
                before = after = np.cos(3 * (time + (1 - of_force) * h)) * SHAPE
            known_u, known_v = u[-1] + h * v + (0.5 - beta) * h * h * a, v + (1 - gamma) * h * a
            now = after - damping @ known_v - stiffness @ known_u
            then = before - damping @ v - stiffness @ u[-1]
            a = inverse @ ((1 - of_force) * now + of_force * then - of_mass * mass @ a)
            u, v = [*u, known_u + beta * h * h * a], known_v + gamma * h * a
        return nt.Solution(np.array(u[::steps]))

    return forward


def theta_steps(theta, is_midpoint=False):
    def forward(self, z):
        *parts, loads = self.system(z)
        mass, matrix = parts[0].toarray(), parts[-1].toarray()
        states = [self.initial(z[None])[0]] if len(parts) == 2 else None
        if states is None:
            matrix = np.block([[0 * mass, -np.eye(N)], [matrix, parts[1].toarray()]])
            mass, loads = linalg.block_diag(np.eye(N), mass), np.hstack([0 * loads, loads])
            states = [np.r_[0 * X, self.initial_velocity(z[None])[0]]]
        h = np.diff(self.times)[0]
        for time, before, after in zip(self.times, loads, loads[1:], strict=False):
            if is_midpoint:
                before = after = (1 + np.sin(8 * (time + theta * h))) * SHAPE
            side = (mass - (1 - theta) * h * matrix) @ states[-1]
            side += h * (theta * after + (1 - theta) * before)
            states.append(np.linalg.solve(mass + theta * h * matrix, side))
        return nt.Solution(np.array(states)[:, :N])

    return forward


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "forward", "name", "bound"),
    [
        (Struck, generalised_alpha(0, 0, 0.3025, 0.6), "beta 0.3025, gamma 0.6", 1e-6),
        (Struck, generalised_alpha(0, 0.1, 0.3025, 0.6), "alpha_m 0, alpha_f 0.1", 1e-6),
        (Heated, theta_steps(1.0), "backward Euler", 1e-6),
        (Heated, theta_steps(0.5, is_midpoint=True), "Nicolson with the load at the mid", 1e-6),
        pytest.param(
            Struck,
            generalised_alpha(0.2, 0.4, 0.36, 0.7, is_midpoint=True),
            "alpha_f 0.4) with the load at the mid-point",
            1e-6,
            marks=slow,
        ),
        pytest.param(
            Struck, generalised_alpha(0, 0, 0.25, 0.5, first=0), "beta 0.25", 1e-6, marks=slow
        ),
        pytest.param(
            Struck, generalised_alpha(0.125, 0.375, 0.390625, 0.75), "0.375", 1e-6, marks=slow
        ),
        pytest.param(
            Struck,
            generalised_alpha(0, 0, 0, 0.5, 5),
            "central differences with 5",
            1e-4,
            marks=slow,
        ),
        pytest.param(
            Struck, generalised_alpha(0, 0, 0.25, 0.5, 3), "acceleration with 3", 1e-4, marks=slow
        ),
        pytest.param(Struck, theta_steps(1.0), "backward Euler", 1e-6, marks=slow),
        pytest.param(Heated, theta_steps(0.6), "implicit-explicit", 1e-6, marks=slow),
    ],
)
def test_a_solvers_own_scheme_is_found(kind, forward, name, bound):
    result, error = checked(variant(kind, forward=forward))
    assert name in result.summary()
    assert error < bound


@slow
def test_another_scheme_is_named_as_the_floor():
    def forward(self, z):
        mass, matrix, _ = self.system(z)

        def rates(t, v):
            return ((1 + np.sin(8 * t)) * SHAPE - matrix @ v) / mass.diagonal()

        start, ends = self.initial(z[None])[0], self.times[[0, -1]]
        return nt.Solution(solve_ivp(rates, ends, start, "BDF", self.times, rtol=1e-2).y.T)

    result, error = checked(variant(Heated, forward=forward), 6)
    assert "time steps leave a floor" in result.summary()
    assert 1e-5 < error < 1e-2


@pytest.mark.parametrize(
    ("kind", "forward", "message"),
    [
        (Heated, lambda s, z: nt.Solution(2 * Heated.forward(s, z).values), r"initial\(z\)"),
        (Shaken, lambda s, z: nt.Solution(Shaken.forward(s, z).values.conj()), "sign of i w C"),
    ],
)
def test_a_solver_of_another_system_is_named(kind, forward, message):
    with pytest.warns(nt.EquationWarning, match=message):
        assert run(variant(kind, forward=forward), SPACE, 3).fit != "reduced"


def test_boundary_values_in_rows_of_their_own():
    def system(self, z):
        mass, matrix = (one.toarray() for one in matrices(z))
        mass[-1], matrix[-1] = 0, np.eye(N)[-1]
        return mass, matrix, np.outer(np.sin(8 * self.times), X == 1)

    changes = {
        "initial": nt.TransientSystem.initial,
        "qoi": lambda _, v: v[..., 1:, [3, 20]].flatten(-2),
    }
    model = variant(Heated, system=system, **changes)
    study = nt.Study(model, SPACE)
    assert study.run(4, progress=False).surrogate.validate(model, 6).error < 1e-6
    axis = output_axis(model, study._ledger.records[0])
    assert axis.places.tolist() == model.times[1:].repeat(2).tolist()
    assert axis.sensors(torch.arange(4)).tolist() == [0, 1, 0, 1]


def test_an_output_of_all_times():
    model = variant(Struck, qoi=lambda _, v: torch.stack([v[..., 5].mean(-1), v[..., 9, 2]], -1))
    assert checked(model)[1] < 1e-6


def test_crossing_rigid_and_buckling_modes():
    def twins(_, z):  # two free bars, whose frequencies cross
        free = SLOPES.tocsr()[1:]
        return sparse.block_diag([one * free.T @ free for one in z[:2].tolist()]), sparse.eye(2 * N)

    def buckling(_, z):
        return matrices(z)[1], sparse.diags_array(X - 0.4 * z[2].item())

    hertz = {"count": 5, "nonlinear_qoi": lambda _, z, values: np.sqrt(values.numpy()) / 6.28}
    result, error = checked(variant(Ringing, system=twins, **hertz))
    assert error < 1e-9
    assert not result.surrogate(SPACE.sample(9))[:, :2].abs().max() > 1e-12
    assert checked(variant(Ringing, system=buckling), 6)[1] < 1e-6


def test_own_modes_need_no_order_and_no_scale():
    def forward(self, z):
        modes = linalg.eigh(*(one.toarray() for one in self.system(z)))[1]
        return nt.Solution(modes.T[[2, 0, 1]] * [[1], [-30], [0.1]])

    result, z = checked(variant(Ringing, forward=forward))[0], SPACE.sample(1)[0]
    assert result.surrogate(z).tolist() == pytest.approx(Ringing()(z).info["eigenvalues"], rel=1e-6)


def test_a_sweep_without_damping_says_so():
    model = variant(Shaken, system=lambda _, z: (matrices(z)[0], None, matrices(z)[1], SHAPE))
    result, error = checked(model)
    assert error < 1e-5
    assert "without damping the response is unbounded" in result.summary()


@pytest.mark.parametrize(
    ("kind", "output"),
    [
        (Struck, lambda v: {"peak": abs(v.numpy() @ SHAPE).max(), "most": v[:, 3].max()}),
        (Shaken, lambda v: 20 * v[:, [5, -1]].abs().log10().flatten()),
    ],
    ids=["peaks", "decibels"],
)
def test_common_nonlinear_outputs_are_kept_exactly(kind, output):
    assert checked(variant(kind, nonlinear_qoi=lambda _, z, v: output(v)))[1] < 1e-6


@slow
def test_other_nonlinear_outputs_are_copied():
    assert checked(variant(Heated, nonlinear_qoi=lambda _, z, v: z[0] * v.sin().mean()))[1] < 1e-5


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_matrices_that_are_not_affine(kind):
    def system(self, z):
        wavy = sparse.diags_array(np.exp(np.sin(4 * X * z[1].item()) * z[0].item()))
        parts = list(kind.system(self, z))
        parts[0 if kind is Ringing else -2] = SLOPES.T @ wavy @ SLOPES
        return parts

    result, error = checked(variant(kind, system=system), 9)
    assert error < 1e-3
    assert result.assemblies > 20


def test_interpolation_cannot_make_a_stable_system_grow():
    parts = torch.tensor([[[2.0, 1], [-1, 0]], [[0, 0], [0, 1]]], dtype=torch.float64)
    pencil = Pencil(weights=None, parts=parts, counts=[2], passive=[True])
    weights = torch.tensor([[1.0, 0.5], [1.0, -0.01]], dtype=torch.float64)
    expected = torch.tensordot(weights.abs(), parts, 1)
    torch.testing.assert_close(pencil.matrices(weights)[0][0], expected)
    torch.testing.assert_close(
        torch.vmap(lambda w: pencil.matrices(w[None])[0][0][0])(weights), expected
    )


def test_other_initial_values_are_another_model(tmp_path):
    run(Heated(), SPACE, 1, directory=tmp_path)
    with pytest.raises(nt.StorageError, match="another model: .*initial"):
        nt.Study(variant(Heated, initial=lambda _, z: 0 * z[:, :1]), SPACE, tmp_path)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_resuming_workers_the_report_and_a_new_process(kind, tmp_path):
    whole = nt.Study(kind(), SPACE)
    whole.run(5, progress=False)
    for solves in 2, 5:
        study = nt.Study(kind(), SPACE, tmp_path / "study")
        result = study.run(solves, progress=False)
    torch.testing.assert_close(study.points, whole.points)
    study.report(tmp_path / "page.html", result)
    page = (tmp_path / "page.html").read_text()
    assert {Shaken: "output at w = 8", Ringing: "u3"}.get(kind, "output at t = 0") in page
    z = study.ask()[0]
    study.tell(z, kind()(z))
    result = study.run(8, workers=2, progress=False)
    code = "import nippas_torch as nt; print(nt.load('study')([1, 1, 1])[-1].abs().item())"
    assert float(python("-c", code, cwd=tmp_path)) == pytest.approx(
        result.surrogate([1, 1, 1])[-1].abs().item()
    )
    assert result.surrogate.validate(kind(), 4).error < 1e-7


@slow
def test_goals_use_the_reduced_models():
    truth = torch.tensor([1.05, 0.95, 1.0], dtype=torch.float64)
    measured = Struck().qoi(Struck()(truth).values)
    with warnings.catch_warnings(action="ignore", category=nt.AccuracyWarning):
        goal = nt.Calibration(measured, 1e-3)
        posterior = nt.Study(Struck(), SPACE).run(8, goal=goal, progress=False).posterior
    assert ((posterior.mean() - truth).abs() < posterior.std()).all()
    assert (posterior.std() < 0.02).all()
    limit = nt.Limit("u1", at_least=1.5, risk=0.05)
    goal = nt.Design(["size"], maximize="size", limits=[limit])
    best = nt.Study(Ringing(), SPACE).run(10, goal=goal, progress=False).optimum
    z = SPACE.sample(400)
    z[:, 2] = best.point["size"]
    lowest = np.array([Ringing()(point).info["eigenvalues"][0] for point in z])
    assert (lowest < 1.5).mean() == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize("times", [np.linspace(0, 10, 21), np.linspace(0, 3, 21) ** 2])
def test_a_surrogate_in_time_is_that_of_the_exact_solution(times):
    def system(_, z):
        return [[1.0]], None, [[z[0].item()]], [1.0]

    space = nt.Box({"stiffness": (34, 36)})
    result = run(variant(nt.Vibration, times=times, system=system), space, 6)
    k = space.sample(50)
    exact = (1 - (times[-1] * k.sqrt()).cos()) / k
    assert (result.surrogate(k) - exact).abs().mean() / exact.mean() < 1e-7
