"""Assembled systems, NumPy operators, complex values and nonlinear outputs."""

import itertools
import time
from functools import partial

import numpy as np
import pytest
import torch
from problems.assembled import SLOPE, SPACE, AssembledPipe, Bar, N, Pipe, X
from problems.steady import InNumPy, Reaction
from scipy import sparse
from support import run, true_error

import nippas_torch as nt
from nippas_torch import models


@pytest.mark.parametrize(
    "convert",
    [sparse.coo_matrix, np.asarray, lambda a: torch.tensor(a).to_sparse()],
    ids=["scipy", "dense", "torch"],
)
def test_affine_terms_are_found_and_assemblies_counted(convert):
    model = Bar(convert)
    result = run(model, SPACE, 8)
    assert model.calls == result.solves + result.assemblies
    assert f"and {result.assemblies} assemblies" in result.summary()
    assert "sums of 2 fixed ones" in result.summary()
    assert true_error(result, model, SPACE, 20) < 1e-9


@pytest.mark.slow
def test_a_log_normal_field_resumes_to_the_same_points(tmp_path):
    model = models.LogNormalDarcy(3, 8)
    whole = nt.Study(model, model.space())
    result = whole.run(16, progress=False)
    assert true_error(result, model, model.space(), 50) < min(2e-4, 3 * result.error_estimate)
    for solves in (7, 16):
        run(model, model.space(), solves, directory=tmp_path)
    torch.testing.assert_close(nt.Study.open(tmp_path).points, whole.points)


def test_a_saddle_point_in_physical_units():
    class Mixed(nt.LinearSystem):
        def system(self, z):
            resistance = np.diag(1e9 * np.exp(z[0].item() * X) / z[1].item())
            matrix = np.block([[resistance, SLOPE], [SLOPE.T, np.zeros((N, N))]])
            return matrix, np.r_[np.zeros(N + 1), np.full(N, 1e-6)]

        def qoi(self, v):
            return v[..., [3, N + 10]]

    result = run(Mixed(), SPACE, 12, output_names=["flux", "pressure"])
    assert result.surrogate.validate(Mixed()).error < min(1e-6, 3 * result.error_estimate)


def test_a_stated_cost_rations_the_assemblies(tmp_path):
    model = models.LogNormalDarcy(3, 8)
    free = run(model, model.space(), 20, fit="reduced", directory=tmp_path)
    model.assembly_cost = 2.5
    dear = run(model, model.space(), 20, fit="reduced")
    assert dear.assemblies <= 5 * 20 / 2.5 < free.assemblies
    model.assembly_cost = 8
    assert "at their assembly_cost" in run(model, model.space(), 20, fit="reduced").summary()
    # The cost changes no solve, so the model is still the study's own.
    assert run(model, model.space(), 21, fit="reduced", directory=tmp_path).solves == 21
    model.assembly_cost = 0
    with pytest.raises(nt.ModelError, match="assembly_cost must be above zero"):
        run(model, model.space(), 2)


def test_the_time_that_assemblies_take_changes_nothing(monkeypatch):
    model = models.LogNormalDarcy(3, 8)
    quick = nt.Study(model, model.space(), fit="reduced")
    expected = quick.run(16, progress=False)
    # Each look at the clock finds a second more gone.
    monkeypatch.setattr(time, "perf_counter", partial(next, itertools.count(0.0)))
    slow = nt.Study(model, model.space(), fit="reduced")
    result = slow.run(16, progress=False)
    assert slow.infos[-1]["seconds"] >= 1
    assert result.assemblies > 12
    assert slow.points.equal(quick.points)
    assert (result.assemblies, result.error_estimate) == (
        expected.assemblies,
        expected.error_estimate,
    )


def test_a_solver_that_does_not_solve_its_system_is_named():
    other = type("Other", (Bar,), {"forward": lambda _, z: nt.Solution(np.full(N, z[0]))})()
    with pytest.warns(nt.EquationWarning, match=r"do not solve system\(z\)"):
        assert true_error(run(other, SPACE, 8), lambda z: z[0], SPACE) < 1e-12


@pytest.mark.parametrize(
    ("reaction", "calls", "bound"),
    [(torch.square, 130, 1e-9), (lambda v: v**3, 600, 1e-8), (torch.expm1, 1300, 1e-5)],
)
def test_numpy_operators_are_called_sparingly(reaction, calls, bound):
    model = InNumPy(reaction)
    result = run(model, model.space(), 12, fit="reduced")
    assert model.calls < calls
    assert true_error(result, model, model.space(), 20) < min(bound, 3 * result.error_estimate)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Pipe(), AssembledPipe()], ids=["terms", "system"])
def test_complex_values_and_their_statistics(model, tmp_path):
    run(model, SPACE, 9, directory=tmp_path, output_names=["near", "far"])
    surrogate = nt.load(tmp_path)
    nodes, weights = (torch.tensor(part) for part in np.polynomial.legendre.leggauss(24))
    z = torch.cartesian_prod((nodes + 1) / 2, (nodes + 3) / 2)
    weights = weights.outer(weights).flatten() / 4 + 0j
    exact = torch.stack([Pipe().qoi(torch.tensor(Pipe()(point).values)) for point in z])
    centred = exact - weights @ exact
    for found, expected in (
        (surrogate(z), exact),
        (surrogate.mean(), weights @ exact),
        (surrogate.variance(), weights.real @ centred.abs().square()),
        (surrogate.covariance(), centred.T * weights @ centred.conj()),
        (surrogate.moment(2), weights @ exact**2),
    ):
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=0)
    limit = surrogate.quantile(0.8)
    risk = surrogate.exceedance(limit)
    torch.testing.assert_close(risk.probability, torch.full((2,), 0.2).double(), atol=2e-3, rtol=0)
    assert (weights.real @ (exact.abs() > limit).double() - 0.2).abs().max() < 0.03
    assert surrogate.validate(model).error < 1e-6


def test_a_complex_function():
    def model(z):
        return torch.exp(1j * z[0] * z[1])

    assert true_error(run(model, SPACE, 40), model, SPACE) < 1e-4


def test_tol_is_judged_on_a_nonlinear_output():
    class Stress(Reaction):
        def nonlinear_qoi(self, z, v):
            return {"stress": z[0] * v.diff().abs().max(), "energy": v @ v}

    result = run(Stress(), Stress.space(), 30, tol=1e-4)
    assert (result.stop_reason, result.fit) == ("tolerance", "reduced")
    assert result.surrogate.output_names == ["stress", "energy"]
    assert result.surrogate.validate(Stress(), 30).error < 1e-4


def test_a_copy_that_misses_tol_does_not_claim_it():
    class Rough(Reaction):
        def nonlinear_qoi(self, z, v):
            return (v[10] - 0.2).abs().sqrt()

    result = run(Rough(), Rough.space(), 30, tol=1e-7, fit="reduced")
    assert result.stop_reason == "surrogate_floor"
    assert result.surrogate.validate(Rough(), 50).error < 3 * result.error_estimate
