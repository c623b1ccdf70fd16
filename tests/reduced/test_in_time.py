"""Reduced models in time, against the solvers that they stand in for."""

import gc

import numpy as np
import pytest
import torch
from problems.in_time import MASS, SECOND, SPACE, N, Reacting, Rod, X
from scipy.integrate import solve_ivp
from support import run, true_error

import nippas_torch as nt
from nippas_torch import models


class Adaptive(Rod):
    tolerance = 1e-10

    def trajectory(self, z):
        def slope(t, v):
            return np.linalg.solve(MASS, z[0] * SECOND @ v - z[1] * v + X * (1 + t))

        options = {"t_eval": self.times, "rtol": self.tolerance, "atol": self.tolerance}
        return solve_ivp(slope, (0, 1), self.initial(z[None])[0], **options).y.T


def error(result, model, count=8):
    def output(z):
        return torch.as_tensor(model.qoi(torch.as_tensor(model(z).values)))

    return true_error(result, output, SPACE, count)


@pytest.mark.parametrize(
    ("model", "name", "bound"),
    [
        (Rod(), "backward Euler", 1e-9),
        (Rod((0.5, 0.5)), "Crank-Nicolson", 1e-9),
        (Rod((1, 0)), "implicit-explicit", 1e-9),
        (Rod(is_bdf2=True), "BDF2", 1e-9),
        (Rod(times=np.linspace(0, 1, 13) ** 2), "backward Euler", 1e-9),
        (Rod(steps=7), "backward Euler with 7 steps", 1e-8),
        (Rod((0.5, 0.5), steps=3), "Crank-Nicolson with 3 steps", 1e-8),
        (Adaptive(), "accurate", 1e-6),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_solvers_scheme_is_found(model, name, bound):
    result = run(model, SPACE, 5, fit="reduced")
    assert name in result.summary()
    assert error(result, model) < min(bound, max(3 * result.error_estimate, 1e-12))


def test_a_loose_integrator_is_named_as_the_floor():
    model = Adaptive()
    model.tolerance = 1e-3
    result = run(model, SPACE, 6, fit="reduced")
    assert "time steps leave a floor" in result.summary()
    assert error(result, model) < 3 * result.error_estimate


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coefficients": lambda _, z: z[:, :2] / 10}, "under every known time scheme"),
        (
            {
                "forward": lambda s, z: nt.Solution(
                    2 * s.trajectory(z.numpy()), torch.ones(13, 2, N)
                )
            },
            "differs from initial",
        ),
        (
            {"forward": lambda s, z: nt.Solution(s.trajectory(z.numpy())[1:])},
            r"\(13, n\).*the start included",
        ),
    ],
)
def test_contradictions_are_named(changes, message):
    with pytest.raises(nt.ModelError, match=message):
        run(type("Wrong", (Rod,), changes)(), SPACE, 3, fit="reduced")


@pytest.mark.parametrize(
    ("reaction", "bound"), [(np.square, 1e-8), (lambda v: v**3 / 4, 1e-8), (np.tanh, 1e-3)]
)
def test_nonlinear_operators(reaction, bound):
    model = Reacting(reaction)
    result = run(model, SPACE, 5, fit="reduced")
    assert error(result, model) < min(bound, max(3 * result.error_estimate, 1e-11))


def test_a_complex_equation():
    class Schroedinger(nt.TimeDependent):
        linear, times = True, np.linspace(0, 1, 11)
        initial = Rod.initial

        def forward(self, z):
            half = 0.05j * (-z[0].item() * SECOND + z[1].item() * np.diag(X))
            step = np.linalg.solve(np.eye(N) + half, np.eye(N) - half)
            start = self.initial(z[None])[0]
            v = np.array([np.linalg.matrix_power(step, count) @ start for count in range(11)])
            return nt.Solution(v, np.stack([v @ SECOND, v * X], 1))

        def coefficients(self, z):
            return 1j * Rod.coefficients(self, z)

    assert error(run(Schroedinger(), SPACE, 4, fit="reduced"), Schroedinger()) < 1e-9


def test_the_whole_trajectory_and_a_nonlinear_function_of_it():
    whole = type("Whole", (Rod,), {"qoi": lambda _, v: v.flatten(-2)})()
    assert error(run(whole, SPACE, 4), whole) < 1e-9
    peak = type("Peak", (Rod,), {"nonlinear_qoi": lambda _, z, v: z[0] * v[-1].square().sum()})()
    assert run(peak, SPACE, 10, tol=1e-4).surrogate.validate(peak, 5).error < 1e-4


@pytest.mark.parametrize("has_directory", [False, True])
@pytest.mark.slow
def test_long_trajectories_leave_memory_and_come_back(has_directory, tmp_path):
    model = models.BlockHeat(40)
    study = nt.Study(model, model.space(), tmp_path if has_directory else None)
    study.run(3, progress=False)
    gc.collect()
    shapes = [
        one.shape for one in gc.get_objects() if type(one) is torch.Tensor and not one.is_meta
    ]
    assert (51, 39**2) not in shapes
    study.discard(study.points[0])
    torch.testing.assert_close(
        study.result().surrogate(study.points), study.outputs, rtol=0, atol=1e-7
    )


def test_the_built_in_burgers_equation_resumes_and_converges(tmp_path):
    model = models.UnsteadyBurgers(24)
    for solves in (1, 3):
        result = run(model, model.space(), solves, directory=tmp_path)
    assert true_error(result, model, model.space(), 5) < 1e-7


@pytest.mark.parametrize("term", [0, 1])
def test_a_term_that_depends_on_the_inputs_is_named(term):
    class Hidden(Rod):
        def forward(self, z):
            solution = super().forward(z)
            solution.terms[:, term] *= z[term].item()
            return solution

        def coefficients(self, z):
            return super().coefficients(z.index_fill(1, torch.tensor([term]), 1))

    with pytest.warns(nt.EquationWarning, match=f"term {term + 1} different.*coefficients"):
        assert run(Hidden(), SPACE, 4).fit != "reduced"


class Struck(nt.TimeDependent):
    """A beam of two halves as a first-order system, whose Galerkin projection is not stable."""

    linear, times = True, np.linspace(0, 2, 25)
    bend = np.diff(np.eye(62), 2, 0)[:, 1:-1] * 61**2
    zero, halves = np.zeros((60, 60)), (bend[:30].T @ bend[:30], bend[30:].T @ bend[30:])
    matrices = np.array(
        [
            np.block([[zero, -np.eye(60)], [zero, zero]]),
            np.block([[zero, zero], [halves[0], zero]]),
            np.block([[zero, zero], [halves[1], zero]]),
        ]
    )

    def forward(self, z):
        half = np.tensordot(self.coefficients(z[None])[0], self.matrices, 1) * self.times[1] / 2
        step = np.linalg.solve(np.eye(120) + half, np.eye(120) - half)
        fields = [self.initial(z[None])[0]]
        for _ in self.times[1:]:
            fields.append(step @ fields[-1])
        return nt.Solution(np.array(fields), np.einsum("lij,tj->tli", self.matrices, fields))

    def coefficients(self, z):
        return np.column_stack([np.ones(len(z)), z])

    def initial(self, z):
        return np.tile(np.r_[np.zeros(60), np.exp(-((np.arange(60) - 20) ** 2) / 50)], (len(z), 1))

    def qoi(self, v):
        return v[..., 20]


@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_reduced_model_is_not_the_result(seed):
    model, space = Struck(), nt.Box({"left": (0.9, 1.1), "right": (0.9, 1.1)})
    result = run(model, space, 5, seed=seed)
    assert result.surrogate.validate(model, 3).error < 0.1
    assert result.error_estimate < 2
