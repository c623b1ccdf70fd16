"""The classical solvers against exact solutions and their orders of convergence."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize
from support import tensor

import nippas_torch as nt
from nippas_torch import models
from nippas_torch.models._classical.tridiagonal import solve_tridiagonal


def order(coarse, fine):
    return math.log2(abs(coarse / fine))


@pytest.mark.parametrize(("reynolds", "number"), [(1, 30.7), (2, 10**0.6), (3, 10**1.4)])
def test_steady_has_order_two(reynolds, number):
    def error(points):
        x = torch.arange(1, points + 1).double() / (points + 1)
        solved = models.SteadyAdvectionDiffusion(reynolds, points)([0.3]).values
        return (solved - torch.expm1(number * x) / math.expm1(number)).abs().max()

    assert order(error(199), error(399)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("scheme", "expected"), [("backward-euler", 1), ("crank-nicolson", 2), ("rk4", 4)]
)
def test_time_schemes_have_their_order(scheme, expected):
    def error(step):
        model = models.UnsteadyAdvectionDiffusion(scheme, points=8, time_step=step)
        return model.qoi(model([2.0, 0.5]).values)[0] + math.exp(-0.5) * math.sin(2)

    assert order(error(1 / 200), error(1 / 400)) == pytest.approx(expected, abs=0.05)


def test_amplification_factors_equal_stepping():
    size, step = 8, 0.02
    waves = np.fft.fftfreq(size, 1 / size) * (np.arange(size) != size // 2)
    derivative = np.fft.ifft(1j * waves[:, None] * np.fft.fft(np.eye(size), axis=0), axis=0).real
    rate, one = step * (0.5 * derivative @ derivative - 2 * derivative), np.eye(size)
    steppers = {
        "backward-euler": np.linalg.inv(one - rate),
        "crank-nicolson": np.linalg.solve(one - rate / 2, one + rate / 2),
        "rk4": sum(np.linalg.matrix_power(rate, n) / math.factorial(n) for n in range(5)),
    }
    for scheme, stepper in steppers.items():
        stepped = np.linalg.matrix_power(stepper, 50) @ np.sin(
            2 * np.pi * np.arange(1, size + 1) / size
        )
        solved = models.UnsteadyAdvectionDiffusion(scheme, size, step)([2.0, 0.5]).values
        np.testing.assert_allclose(solved, stepped, atol=1e-13)


def test_an_unstable_time_step_is_a_failure_not_a_number():
    with pytest.raises(nt.SolveError, match="unstable"):
        models.UnsteadyAdvectionDiffusion("rk4", time_step=1e-3)([1.0, 6.0])


def test_finite_volumes_have_order_two_on_a_smooth_wave():
    def depth(cells):
        x = (2 * torch.arange(cells).double() + 1) / cells - 1
        state = torch.stack([1 + 0.1 * torch.cos(math.pi * x), 0 * x])[:, None]
        final = models.DamBreakFiniteVolume(cells)._advance(state, tensor([[10.0]]), 0.1)[0]
        return final[0, 0].reshape(50, -1).mean(1)

    gaps = [(depth(cells) - depth(2 * cells)).abs().mean() for cells in (100, 200)]
    assert order(*gaps) > 1.8


def test_dam_break_conserves_mass_and_matches_the_riemann_solution():
    g, left = 9.0, 1.5

    def mismatch(h):
        return 2 * (math.sqrt(g * left) - math.sqrt(g * h)) - (h - 1) * math.sqrt(
            g * (h + 1) / (2 * h)
        )

    depths = models.DamBreakFiniteVolume(200).depths([[g, left, 0.0]], [0.15, 1.0])[0]
    assert depths[0, 100] == pytest.approx(optimize.brentq(mismatch, 1, left), abs=5e-4)
    assert depths[1].mean() == pytest.approx(1.25, abs=1e-13)


def test_diffusion_has_order_two():
    odd = np.arange(1, 400, 2.0)
    exact = (64 / np.pi**6 / (np.outer(odd, odd) ** 2 * np.add.outer(odd**2, odd**2))).sum() / 0.5

    def error(cells):
        return models.BlockDiffusion(2, cells)([0.5] * 4).values.sum() / cells**2 - exact

    assert order(error(12), error(24)) == pytest.approx(2, abs=0.05)


def test_steady_burgers_has_order_two():
    def slopes(x, y):
        return [y[1], (y[0] * y[1] + y[0] - 1.5 * np.sin(2 * np.pi * x)) / 0.2]

    x = np.linspace(0, 1, 50)
    exact = integrate.solve_bvp(
        slopes, lambda a, b: [a[0] - 1.2, b[0]], x, [1 - x, 0 * x], tol=1e-8
    )

    def error(cells):
        model = models.SteadyBurgers(cells)
        return model.qoi(model([0.2, 1.0, 1.5, 1.2]).values)[0] - exact.sol(0.5)[0]

    assert order(error(50), error(100)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "model",
    [
        models.SteadyAdvectionDiffusion(2),
        models.UnsteadyAdvectionDiffusion("rk4"),
        models.DamBreakFiniteVolume(40),
        models.BlockDiffusion(3, 6),
        models.KarhunenLoeveDiffusion(cells=8),
        models.SteadyBurgers(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_terms_satisfy_the_declared_equation(model):
    z = model.space().sample(1)
    products = model.coefficients(z)[0][:, None] * model(z[0]).terms
    assert (products.sum(0) - model.source(z)[0]).norm() < 1e-11 * products.norm()


@given(st.integers(1, 40), st.integers(0, 1000))
def test_cyclic_reduction_equals_a_dense_solve(size, seed):
    lower, upper, right = torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, (3, size)))
    diagonal = torch.full_like(right, 2.5)
    dense = diagonal.diag() + lower[1:].diag(-1) + upper[:-1].diag(1)
    torch.testing.assert_close(
        solve_tridiagonal(lower, diagonal, upper, right), dense.inverse() @ right
    )
