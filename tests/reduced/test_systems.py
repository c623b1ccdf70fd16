"""Each projected system, against a library's solution of the same small equations."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg
from support import randoms, tensor

from nippas_torch._reduced.formulations.schemes import Scheme, scheme_of_stored_steps
from nippas_torch._reduced.systems.integrator import TimeIntegrator
from nippas_torch._reduced.systems.least_squares import minimise_residual
from nippas_torch._reduced.systems.modes import Ritz
from nippas_torch._reduced.systems.operator import ReducedOperator
from nippas_torch._reduced.systems.pencil import Pencil
from nippas_torch._reduced.systems.steady import NonlinearSteadySystem, SteadySystem
from nippas_torch._reduced.systems.sweep import Sweep

pytestmark = pytest.mark.unit

SEEDS = st.integers(0, 10**6)


def definite(draw, size):
    root = draw(size, size) / size**0.5
    return root @ root.T + torch.eye(size)


def pencil_of(parts, counts, passive=False):
    return Pencil(
        weights=None, parts=torch.stack(parts), counts=counts, passive=[passive] * len(counts)
    )


def ones(count):
    return torch.ones(1, count, dtype=torch.float64)


@given(seed=SEEDS)
def test_galerkins_residual_is_orthogonal_to_the_basis_and_its_energy_error_is_least(seed):
    draw = randoms(seed)
    first, second, load = definite(draw, 20), definite(draw, 20), draw(20)
    basis = torch.linalg.qr(draw(20, 5)).Q
    # The further rows are the whole residual here, and no sketch of it.
    tests = torch.cat([basis.T, torch.eye(20)])
    pencil = pencil_of([tests @ first @ basis, tests @ second @ basis], [2])
    system = SteadySystem(pencil=pencil, right_hand_sides=(tests @ load)[None], equations=5)
    solution, residual = system.solve(tensor([[0.7, 2.0, 1.0]]))
    matrix = 0.7 * first + 2 * second
    torch.testing.assert_close(residual[0], matrix @ basis @ solution[0, 0] - load)
    assert (basis.T @ residual[0]).abs().max() < 1e-12
    root = torch.linalg.cholesky(matrix).T
    best = np.linalg.lstsq(root @ basis, root @ torch.linalg.solve(matrix, load))[0]
    assert solution[0, 0].numpy() == pytest.approx(best, abs=1e-11)


@given(seed=SEEDS)
def test_more_equations_than_vectors_are_solved_by_least_squares(seed):
    draw = randoms(seed)
    matrix, load = draw(12, 4), draw(12)
    system = SteadySystem(
        pencil=pencil_of([matrix], [1]), right_hand_sides=load[None], equations=12
    )
    solution, residual = system.solve(ones(2))
    exact, squares = np.linalg.lstsq(matrix, load)[:2]
    assert solution[0, 0].numpy() == pytest.approx(exact, abs=1e-11)
    assert residual.square().sum().item() == pytest.approx(squares[0])


def test_least_squares_has_a_derivative_and_survives_a_column_of_zeros():
    draw = randoms(0)
    matrices, loads = draw(2, 6, 3).requires_grad_(), draw(2, 6).requires_grad_()
    assert torch.autograd.gradcheck(minimise_residual, (matrices, loads))
    singular = matrices.detach() * tensor([1, 1, 0])
    assert minimise_residual(singular, loads.detach())[:, 2].abs().max() < 1e-9


def quadratic(draw, size):
    """Return F(c) = a_0 A c + a_1 c^2 / 10 as an operator, and A."""
    matrix = definite(draw, size)
    entries = torch.arange(1, size + 1)
    factors = torch.cat([torch.stack([0 * entries, entries], 1), entries[:, None].expand(-1, 2)])
    table = torch.cat([matrix.T, torch.eye(size) / 10])
    parts = torch.arange(2).repeat_interleave(size)
    return ReducedOperator(parts, factors, table, 0 * matrix[0], None), matrix


@given(seed=SEEDS)
def test_the_jacobian_of_an_operator_is_autograds(seed):
    draw = randoms(seed)
    operator, matrix = quadratic(draw, 4)
    a, c = draw(1, 2), draw(1, 4)
    torch.testing.assert_close(operator(a, c), a[0, 0] * c @ matrix.T + a[0, 1] * c**2 / 10)
    exact = torch.autograd.functional.jacobian(lambda c: operator(a, c[None])[0], c[0])
    torch.testing.assert_close(operator.jacobian(a, c)[0], exact)


@given(seed=SEEDS)
def test_gauss_newton_finds_a_manufactured_solution(seed):
    draw = randoms(seed)
    operator, _ = quadratic(draw, 4)
    exact = draw(1, 4).tanh()
    system = NonlinearSteadySystem(
        weights=None,
        operator=operator,
        right_hand_sides=operator(ones(2), exact),
        points=ones(1),
        starts=ones(4),
    )
    solution, residual = system.solve(torch.cat([ones(3), 0 * exact], 1))
    torch.testing.assert_close(solution[:, 0], exact)
    assert residual.abs().max() < 1e-10


def stepped(scheme, matrices, starts, pattern, steps):
    """Return the times and the states under the load cos(3 t) * pattern."""
    times = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
    stages, signals = scheme.stages(times, (3 * times).cos()[None, :, None])
    system = TimeIntegrator(
        pencil=pencil_of(matrices, [1] * len(matrices)),
        stages=stages,
        signals=signals,
        patterns=pattern[None],
        starts=starts[None],
        newmark=scheme.newmark,
    )
    return times, system.solve(ones(len(matrices) + 2))[0][0]


def observed_order(scheme, matrices, starts, pattern):
    mass, *others = (matrix.numpy() for matrix in matrices)

    def slope(t, y):
        states = y.reshape(len(others), -1)
        forces = sum(matrix @ state for matrix, state in zip(others, states[::-1], strict=True))
        highest = np.linalg.solve(mass, math.cos(3 * t) * pattern.numpy() - forces)
        return np.concatenate([*states[1:], highest])

    solved = integrate.solve_ivp(slope, (0, 1), starts.flatten(), "DOP853", rtol=1e-13, atol=1e-13)
    exact = solved.y[: len(mass), -1]
    ends = [stepped(scheme, matrices, starts, pattern, steps)[1][-1] for steps in (64, 128)]
    coarse, fine = (np.linalg.norm(end.numpy() - exact) for end in ends)
    return math.log2(coarse / fine)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (Scheme("theta", [0.0, 0.0]), 1),
        (Scheme("theta", [1.0, 1.0]), 1),
        (Scheme("theta", [0.5, 0.5]), 2),
        (Scheme("bdf2", [1.0, 1.0]), 2),
    ],
    ids=lambda value: value.describe() if isinstance(value, Scheme) else None,
)
def test_schemes_of_first_order_equations_have_their_order(scheme, order, seed):
    draw = randoms(seed)
    matrices = [definite(draw, 3), definite(draw, 3)]
    assert observed_order(scheme, matrices, draw(1, 3), draw(3)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_accurate_integrator_has_order_four(seed):
    draw = randoms(seed)
    matrices = [definite(draw, 3), 5 * definite(draw, 3)]
    # Without a load, whose spline would add an error of its own.
    found = observed_order(Scheme("accurate", [1.0, 1.0]), matrices, draw(1, 3), 0 * draw(3))
    assert found == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (Scheme("theta", [1.0, 1.0]), 1),
        (Scheme("theta", [0.5, 0.5]), 2),
        (Scheme("theta", [1.0, 1.0], newmark=[0, 0, 0.25, 0.5, 1]), 2),
        (Scheme("theta", [1.0, 1.0], newmark=[0, 0, 0.49, 0.9, 1]), 1),
        (Scheme("theta", [0.6, 0.6], newmark=[0.2, 0.4, 0.36, 0.7, 1]), 2),
    ],
    ids=lambda value: value.describe() if isinstance(value, Scheme) else None,
)
def test_schemes_of_second_order_equations_have_their_order(scheme, order, seed):
    draw = randoms(seed)
    matrices = [definite(draw, 3), definite(draw, 3) / 5, 4 * definite(draw, 3)]
    assert observed_order(scheme, matrices, draw(2, 3), draw(3)) == pytest.approx(order, abs=0.3)


@given(seed=SEEDS)
def test_average_acceleration_keeps_the_amplitude_of_an_undamped_mode(seed):
    stiffness = 50 * definite(randoms(seed), 1)
    one = torch.ones_like(stiffness)
    scheme = Scheme("theta", [0.5, 0.5])
    _, states = stepped(scheme, [one, 0 * one, stiffness], tensor([[1], [0]]), 0 * one[0], 20)
    angle = 2 * math.atan(stiffness.item() ** 0.5 / 40)
    torch.testing.assert_close(states[:, 0], (angle * torch.arange(21).double()).cos())


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
def test_the_scheme_of_a_trajectory_is_found_from_its_terms(theta):
    draw = randoms(1)
    mass, matrix, pattern = definite(draw, 6), definite(draw, 6), draw(6)
    times, states = stepped(Scheme("theta", [theta] * 2), [mass, matrix], draw(1, 6), pattern, 20)
    parts = torch.stack([states @ matrix.T, -(3 * times).cos()[:, None] * pattern], 1)
    found = scheme_of_stored_steps(times, states @ mass.T, parts)
    assert found.thetas == pytest.approx([theta] * 2, abs=1e-8)
    assert found.misfit < 1e-10


@given(seed=SEEDS)
def test_ritz_values_are_scipys_and_lie_above_the_true_ones(seed):
    draw = randoms(seed)
    stiffness, mass = definite(draw, 12), definite(draw, 12)
    basis = torch.linalg.qr(draw(12, 6)).Q
    projected = [basis.T @ stiffness @ basis, basis.T @ mass @ basis]
    system = Ritz(pencil=pencil_of(projected, [1, 1]), count=3, shift=0.3, rigid=0, zero=0.0)
    values = system.solve(ones(2))[0].flatten().numpy()
    assert values == pytest.approx(linalg.eigvalsh(*projected)[:3])
    assert (values > linalg.eigvalsh(stiffness, mass)[:3]).all()


@given(seed=SEEDS)
def test_a_sweep_solves_the_complex_equations_at_each_frequency(seed):
    draw = randoms(seed)
    mass, damping, stiffness = (definite(draw, 4) for _ in range(3))
    load, frequencies = draw(4), tensor([0.0, 0.9, 7.0])
    parts = [mass, damping, stiffness, stiffness / 50]
    system = Sweep(
        pencil=pencil_of(parts, [1, 1, 1, 0, 0, 1]),
        frequencies=frequencies,
        signals=tensor([1.0, 2.0]).reshape(1, 2, 1, 1),
        patterns=load[None],
    )
    found = torch.complex(*system.solve(ones(5))[0][0].split(4, 1))
    for u, omega in zip(found, frequencies, strict=True):
        matrix = (1 + 0.02j) * stiffness + 1j * omega * damping - omega**2 * mass
        torch.testing.assert_close(matrix @ u, (1 + 2j) * load)


@given(seed=SEEDS)
def test_a_passive_matrix_gets_its_negative_eigenvalues_mirrored(seed):
    matrix = randoms(seed)(5, 5)
    (found,), _ = pencil_of([matrix], [1], passive=True).matrices(ones(1))
    before, after = (torch.linalg.eigvalsh(one + one.T) for one in (matrix, found[0]))
    torch.testing.assert_close(after, before.abs().sort().values)
    torch.testing.assert_close(found[0] - found[0].T, matrix - matrix.T)
