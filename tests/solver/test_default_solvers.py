"""The default solvers of assembled systems, against exact solutions and dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems.matrices import SPACE, Heated, Ringing, Shaken, Struck, X, matrices, variant
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from support import run, tensor

import nippas_torch as nt
from nippas_torch import models

Z = tensor([1.1, 0.9, 1.05])


def miss(model, exact):
    """Return the relative error of a solve's last field, and the error that it declares."""
    solution = model(Z)
    return np.linalg.norm(solution.values[-1].numpy() - exact) / np.linalg.norm(
        exact
    ), solution.error


@pytest.mark.parametrize("stretch", [1.0, 1.3], ids=["even", "uneven"])
@pytest.mark.parametrize("kind", [Heated, Struck])
def test_the_declared_error_covers_the_load_between_the_times(kind, stretch):
    times = kind.times[-1] * np.linspace(0, 1, 13) ** stretch
    model = variant(kind, times=times, qoi=nt.Vibration.qoi)
    mass, *others = (one.toarray() for one in model.system(Z)[:-1])
    start = model.initial(Z[None])[0] + 0 * X if kind is Heated else 0 * X

    def rates(t, y):
        u, v = y[: len(X)], y[len(X) :]
        load = kind.system(type("At", (), {"times": np.array([t])}), Z)[-1][0]
        force = load - others[-1] @ u - (others[0] @ v if len(v) else 0)
        return np.r_[v, force / mass.diagonal()]

    first = start if kind is Heated else np.r_[start, model.initial_velocity(Z[None])[0]]
    exact = solve_ivp(rates, times[[0, -1]], first, "LSODA", rtol=1e-10, atol=1e-12).y
    error, declared = miss(model, exact[: len(X), -1])
    assert declared / 3 < error < min(3 * declared, 1e-3)


@given(st.floats(-1, 3), st.sampled_from([2, 5, 40]), st.sampled_from([0, 0.01]), st.booleans())
def test_a_spring_is_exact_however_seldom_it_is_stored(decades, count, damping, is_first_order):
    rate = 10**decades
    matrix = np.array([[0, -1], [rate**2, 2 * damping * rate]])
    exact = linalg.expm(-matrix) @ [1, 0]
    changes = {"times": np.linspace(0, 1, count), "qoi": lambda _, v: v[..., 0]}
    if is_first_order:
        changes |= {"system": lambda *_: (EYE, matrix, [0, 0]), "initial": lambda *_: [1, 0]}
    else:
        parts = [[1.0]], matrix[1:, 1:], matrix[1:, :1], [0]
        changes |= {"system": lambda *_: parts, "initial": lambda *_: [1]}
    model = variant(nt.TransientSystem if is_first_order else nt.Vibration, **changes)
    assert model(Z).values[-1, 0].item() == pytest.approx(exact[0], abs=1e-5)


def test_a_ramp_is_taken_for_straight_lines():
    times = np.linspace(0, 2, 9)
    parts = [[1.0]], [[1.0]], times.clip(0, 1)[:, None]
    error, declared = miss(
        variant(nt.TransientSystem, times=times, system=lambda *_: parts), [1 - 1 / np.e + np.e**-2]
    )
    assert max(error, declared) < 1e-8


def test_an_unknown_without_mass_follows_its_load_at_once():
    # A mass on a spring, pulled through a second spring.
    parts = np.diag([1.0, 0]), None, np.array([[5.0, -1], [-1, 1]]), [0, 1]
    times = np.linspace(0, 3, 7)
    found = variant(nt.Vibration, times=times, system=lambda *_: parts)(Z).values.numpy()
    exact = (1 - np.cos(2 * times)) / 4
    np.testing.assert_allclose(found[1:], np.c_[exact, exact + 1][1:], atol=1e-8)


@pytest.mark.slow
def test_times_that_no_steps_can_bridge_are_refused():
    model = variant(nt.Vibration, times=[0, 1], system=lambda *_: ([[1.0]], None, [[1e13]], [1]))
    with pytest.raises(nt.SolveError, match="store more times"):
        model(Z)


def test_a_sweep_is_a_sum_of_modes():
    model = Shaken()
    mass, _, _, load = model.system(Z)
    values, modes = linalg.eigh(matrices(Z)[1].toarray(), mass.toarray())
    omega = model.frequencies[:, None]
    exact = (load @ modes / ((1 + 0.02j) * values + 0.2j * omega - omega**2)) @ modes.T
    np.testing.assert_allclose(model(Z).values, exact, rtol=1e-8)


@given(st.sampled_from([30, 70]), st.integers(1, 4), st.booleans(), st.floats(-12, 12))
def test_repeated_and_rigid_modes_of_copies_of_a_chain(size, copies, is_free, decades):
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - is_free, size))
    stiffness = 10**decades * sparse.block_diag([slopes.T @ slopes] * copies)
    model = variant(Ringing, count=7, system=lambda *_: (stiffness, sparse.eye(size * copies)))
    found, numbers = model(Z), np.arange(7) // copies
    angles = numbers / size if is_free else (2 * numbers + 1) / (2 * size + 1)
    exact = 4 * np.sin(np.pi * angles / 2) ** 2
    np.testing.assert_allclose(found.info["eigenvalues"], 10**decades * exact, rtol=1e-8)
    np.testing.assert_allclose(found.values @ found.values.T, np.eye(7), atol=1e-7)


@pytest.mark.parametrize("size", [40, 240])
@pytest.mark.parametrize("case", ["buckling", "no mass", "negative"])
def test_indefinite_and_singular_matrices(case, size):
    slopes = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size)) * size
    stiffness, x = slopes.T @ slopes, np.linspace(0, 1, size)
    masses = {"buckling": x - 0.6, "no mass": np.arange(size) % 2, "negative": 1 + x}[case]
    mass = sparse.diags_array(masses + 0.0)
    stiffness = stiffness - 50 * mass * (case == "negative")
    every = np.sort(linalg.eigvals(stiffness.toarray(), mass.toarray()).real)
    exact = every[every > 0] if case == "buckling" else every[np.isfinite(every)]
    found = variant(Ringing, system=lambda *_: (stiffness, mass))(Z).info["eigenvalues"]
    np.testing.assert_allclose(found, exact[:3], rtol=1e-7)


def test_the_built_in_beam_has_a_cantilevers_frequency_and_stiffness():
    mass, _, stiffness, _ = models.StruckBeam().system(tensor([2e11, 0.02, 0.02, 0]))
    bending, line = 2e11 * 0.04 * 0.02**3 / 12, 7850 * 0.04 * 0.02
    assert np.linalg.inv(stiffness.toarray())[-2, -2] == pytest.approx(1 / (3 * bending))
    lowest = linalg.eigh(stiffness.toarray(), mass.toarray())[0][0]
    assert lowest == pytest.approx(1.8751041**4 * bending / line, rel=1e-5)


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (Struck, {"times": None}, "must set `times`"),
        (Struck, {"system": lambda *_: (EYE, EYE, [1, 1])}, r"must return \(M, C, K, f\)"),
        (Struck, {"system": lambda *_: (EYE, None, EYE, None)}, "f is None"),
        (Struck, {"system": lambda *_: (EYE, None, np.eye(3), [1, 1])}, "of one shape"),
        (Heated, {"system": lambda *_: (EYE, EYE, np.ones((30, 2)))}, r"\(2,\) or \(31, 2\)"),
        (Heated, {"initial": lambda *_: [1, 2, 3]}, r"initial\(z\) must have shape"),
        (Heated, {"system": lambda _, z: (*matrices(z), 1j * X)}, "must be real"),
        (Heated, {"forward": lambda *_: nt.Solution(X)}, "one row for each of the times"),
        (Shaken, {"frequencies": []}, "one or more numbers"),
        (Shaken, {"system": lambda *_: (EYE, None, 0 * EYE, [1, 1])}, "without supports"),
        (Ringing, {"count": 2.5}, "must set `count`"),
        (Ringing, {"count": 99}, "count is 99"),
        (Ringing, {"count": 1, "system": lambda *_: ([[2, 1], [-1, 2]], EYE)}, "K is not"),
        (
            Ringing,
            {"count": 2, "system": lambda *_: (EYE, [[1, 0], [0, -1]])},
            "minus the geometric",
        ),
    ],
)
def test_mistakes_are_named(kind, changes, message):
    with pytest.raises(nt.NippasError, match=message):
        run(variant(kind, **changes), SPACE, 1)


class Unsupported(nt.LinearSystem):
    def __init__(self, size, left_load=0.0):
        super().__init__()
        self.size, self.left_load = size, left_load

    def system(self, z):
        strain = np.diff(np.eye(self.size + 1), axis=0)
        springs = 2e9 * np.exp(z[0].item() * np.linspace(0, 1, self.size))
        return strain.T * springs @ strain, np.r_[self.left_load, np.zeros(self.size - 1), 1e3]


@pytest.mark.parametrize("size", [1, 3, 50, 400])
def test_a_bar_without_its_support_has_no_solution(size):
    space = nt.Box({"taper": (-1, 1)})
    for z in space.sample(30):
        with pytest.raises(nt.SolveError, match="singular.*support"):
            Unsupported(size)(z)
    with pytest.raises(nt.SolveError, match="singular.*support"):
        nt.Study(Unsupported(size), space).run(10, progress=False, outage_timeout=0)


def test_a_fine_beam_is_not_taken_for_a_singular_one():
    class Beam(nt.LinearSystem):
        def system(self, z):
            second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(4999, 4999))
            return second @ second * 5000.0**4, np.ones(4999)

    assert Beam()(tensor([0.0])).values.max().item() == pytest.approx(5 / 384, rel=1e-2)
