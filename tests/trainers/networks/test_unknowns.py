"""Unknown numbers, measurements, integrals, and shapes and outputs that see the inputs."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems.networks import GAUGES, SHAPE, Fin, Loaded, output, tip
from support import tensor

import nippas_torch as nt
from nippas_torch._base.tensors import CPU, seeded_generator, sobol_levels
from nippas_torch.models import Condition, Disc, Interface, PINNProblem, Unknown
from nippas_torch.trainers import PINNSolver
from nippas_torch.trainers._loss.cells import Cells
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.perceptron import Perceptron
from nippas_torch.trainers._networks.unknowns import with_unknowns


def loaded(**changes):
    return type("Variant", (Loaded,), changes)()


def noisy(seed, noise):
    return 3 * SHAPE + noise * np.random.default_rng(seed).normal(size=len(SHAPE))


@pytest.mark.parametrize("noise", [0.01, 0.002 + 0.03 * GAUGES], ids=["even", "uneven"])
def test_an_unknown_and_its_uncertainty_are_those_of_least_squares(noise, tmp_path):
    problem = loaded(readings=noisy(0, noise), noise=noise)
    with warnings.catch_warnings(action="error", category=nt.AccuracyWarning):
        solution = PINNSolver(problem, tmp_path, tol=1e-3)([1.0])
    found = PINNSolver(problem, tmp_path).nearest([1.0]).unknowns["load"]
    deviation = np.sum((SHAPE / noise) ** 2) ** -0.5
    best = np.sum(SHAPE * problem.readings / noise**2) * deviation**2
    assert found == pytest.approx(best, abs=deviation / 2)
    assert found.uncertainty == pytest.approx(deviation, rel=0.2)
    assert solution.info["unknowns"] == {"load": found}
    assert solution.error == pytest.approx(deviation / best, rel=0.3)


def test_a_study_of_an_unknown_takes_its_gradient(tmp_path):
    problem = loaded(output=lambda _, fields: fields["load"] * fields["k"])
    study = nt.Study(PINNSolver(problem, tmp_path / "zoo"), problem.space(), tmp_path / "study")
    result, z = study.run(4, tol=1e-3, progress=False), problem.space().sample(20)
    torch.testing.assert_close(result.surrogate(z), 3 * z**2, rtol=2e-3, atol=0)
    stored = nt.Study.open(tmp_path / "study")
    found = [info["unknowns"]["load"] for info in stored.infos]
    assert found == pytest.approx((3 * stored.points[:, 0]).tolist(), rel=1e-3)


def test_unknowns_that_the_data_do_not_determine_are_named(tmp_path):
    problem = loaded(
        other=Unknown(2.0),
        slope=Unknown(0.5),
        terms=lambda _, u: [u["v", "x", "x"], u["load"] * u["other"], u["slope"] * u["x"]],
    )
    with pytest.warns(nt.AccuracyWarning, match="do not determine 'load' and 'other';"):
        found = PINNSolver(problem, tmp_path, tol=1e-3).network([1.0]).unknowns
    assert found["load"].uncertainty == found["other"].uncertainty == math.inf
    assert abs(found["slope"]) < 3 * found["slope"].uncertainty < 0.05


def test_readings_that_are_noisier_than_stated_are_named(tmp_path):
    problem = loaded(readings=noisy(1, 0.02), noise=0.002)
    with pytest.warns(nt.AccuracyWarning, match="times their noise"):
        found = PINNSolver(problem, tmp_path, tol=1e-2).network([1.0]).unknowns["load"]
    assert abs(found - 3) < 4 * found.uncertainty


def test_a_field_between_few_gauges_is_declared_open(tmp_path):
    def truth(x):
        return (4 * x).sin()

    problem = loaded(
        load=None,
        fields=("source", "v"),
        terms=lambda _, u: [u["v", "x", "x"], u["source"]],
        extra=lambda _: [
            Condition.measured([[0.3]], "v", [(truth(tensor(0.3)) - 0.3 * truth(tensor(1.0))) / 16])
        ],
        output_points=[[0.8]],
    )
    solver = PINNSolver(problem, tmp_path, tol=1e-3)
    with pytest.warns(nt.AccuracyWarning, match="leave the field 'source' open"):
        assert solver([1.0]).error > 0.1


@pytest.mark.parametrize(("guess", "mode"), [(3.0, 1), (45.0, 2)])
def test_the_guess_picks_the_eigenvalue(guess, mode, tmp_path):
    problem = loaded(
        load=Unknown(guess),
        terms=lambda _, u: [u["v", "x", "x"], u["load"] * u["v"]],
        extra=lambda _: [Condition.integral(lambda u: u["v"] ** 2, 2e6)],
    )
    network = PINNSolver(problem, tmp_path, tol=1e-3).network([1.0])
    found = network.unknowns["load"]
    assert abs(found - (mode * math.pi) ** 2) < 3 * found.uncertainty < 1e-2 * found
    assert abs(network([0.5 / mode])["v"].item()) == pytest.approx(2e3, rel=2e-3)


class Core(PINNProblem):
    """A rod of uncertain length, whose left part, of uncertain length too, conducts better."""

    domain, fields = {"x": (0, 2)}, ("v",)

    def space(self):
        return nt.Box({"joint": (0.3, 0.6), "length": (1, 2)})

    def geometry(self, z):
        return Disc([0], float(z[1]))

    def materials(self, z):
        return [Disc([0], float(z[0]))]

    def output_points(self, z):
        return [[float(z[1])]]

    def terms(self, u):
        return [u["v", "x", "x"]]

    def conditions(self, z):
        (core,) = self.materials(z)
        return [
            Condition({"x": 0}, lambda u: u["v"]),
            Condition(self.geometry(z), lambda u: u["v", "normal"] - 1),
            Interface(core, lambda a, b: a["v"] - b["v"]),
            Interface(core, lambda a, b: 4 * a["v", "x"] - b["v", "x"]),
        ]


def test_shapes_and_output_points_follow_the_inputs(tmp_path):
    study = nt.Study(PINNSolver(Core(), tmp_path), Core().space())
    result, z = study.run(3, tol=1e-3, progress=False), Core().space().sample(20)
    # Three solves could not do this without their gradients.
    torch.testing.assert_close(result.surrogate(z)[:, 0], z @ tensor([-0.75, 1]), rtol=5e-3, atol=0)
    assert not any("failed their check" in note for note in result.notes)


@pytest.mark.parametrize(
    ("geometry", "at", "exact"),
    [
        (None, None, 4 * math.sinh(1)),
        (Disc((0, 0), 1), None, 3.550999378),  # 2 pi I_1(1)
        (Disc((0, 0), 1), {"y": 0.6}, 2 * math.sinh(0.8)),
        (None, {"x": 1}, 2 * math.e),
    ],
)
def test_integrals_are_accurate_and_have_their_jacobian(geometry, at, exact):
    integrals = [
        Condition.integral(lambda u: u["x"].exp(), exact, at=at),
        Condition.integral(lambda u: u["load"] * u["v", "y"] ** 2, 1, at=at),
    ]
    square = {"domain": dict.fromkeys("xy", (-1, 1)), "geometry": geometry}
    problem = loaded(**square, conditions=lambda *_: integrals)
    objective = Objective(problem, tensor([1.0]))
    network = with_unknowns(problem, Perceptron([2, 4, 1], 2.0, seeded_generator(CPU, 0)))
    batch = objective.batch(40, 1)
    assert abs(objective.groups(batch, network)[1]) < 3e-4 * exact
    gradient = torch.autograd.grad(objective.loss(batch, network), list(network.parameters()))
    residual, jacobian = objective.linearised(batch, network)[:2]
    torch.testing.assert_close(2 * residual @ jacobian, torch.cat([g.flatten() for g in gradient]))


@given(st.integers(1, 3), st.floats(0, 1), st.floats(0.05, 1))
def test_cells_follow_the_mass_and_still_integrate(dimension, centre, width):
    def bump(points):
        return (-(((points[:, 0] - centre) / width) ** 2)).exp()

    levels = sobol_levels(2048, dimension, 0, CPU)
    cells = Cells.fitted(levels, 0.1 + bump(levels) / bump(levels).mean())
    points, volumes = cells.warp(sobol_levels(2048, dimension, 1, CPU))
    assert (volumes * points.prod(1)).mean() == pytest.approx(0.5**dimension, rel=0.02)
    assert bump(points).mean() > bump(levels).mean() - 0.01


def test_an_output_may_subtract_an_input(tmp_path):
    class Excess(Fin):
        def output(self, fields):
            return 1e3 * (fields[self.fields[0]] - fields["heating"] / fields["loss"])

    solver = PINNSolver(Excess(), tmp_path, tol=1e-4)
    exact = 1e3 * (tip([2.0, 0.5]) - 0.25)
    assert abs(output(solver, [2.0, 0.5]) / exact - 1) < 3 * solver([2.0, 0.5]).error < 3e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Unknown(math.nan), "one finite number"),
        (lambda: Condition.measured([[0]], "v", [math.nan]), "must be finite"),
        (lambda: Condition.measured([[0]], "v", [1], noise=0), "noise must be a positive"),
        (lambda: Condition.measured([[0]], "v", [1], noise=[1, 2]), "one for each"),
        (lambda: Condition.measured([[0]], "v", [1], 2, noise=1), "leave out the weight"),
        (lambda: Condition.integral(abs, 1, at=Disc((0, 0), 1)), "over the domain"),
        (lambda: PINNSolver(loaded(k=Unknown(1)), "zoo"), "'k' has the name of"),
        (lambda: PINNSolver(loaded(has_shocks=True), "zoo"), "nt.Calibration"),
        (lambda: PINNSolver(loaded(geometry=lambda *_: 1), "zoo"), "return a Shape"),
        (lambda: PINNSolver(Core(), "zoo")([0.5, 2.5]), r"at z = \[0.5, 2.5\] one is not"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(nt.NippasError, match=message):
        make()
