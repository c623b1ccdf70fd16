"""Counts and choices as inputs."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as td
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import python, run, tensor, true_error

import nippas_torch as nt

STEELS = {"S235": 0.5, "S355": 0.3, "=304": 0.2}
STRENGTH = tensor([1.0, 2.5, 1.4])


def mixed(steels=STEELS):
    return nt.Independent(
        {"plies": stats.randint(2, 7), "steel": nt.Categorical(steels), "x": (0, 1)}
    )


def beam(z):
    return STRENGTH[z[..., 1].long()] * z[..., 0] + z[..., 2]


@pytest.fixture(scope="module")
def study():
    found = nt.Study(beam, mixed())
    found.run(18, progress=False)
    return found


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (stats.poisson(3), None),
        (stats.binom(500, 0.1), None),
        (stats.geom(0.05), None),
        (stats.rv_discrete(values=([0.1, 0.25, 3], [0.2, 0.7, 0.1])), None),
        (stats.rv_discrete(values=([1, 5], [0.2, 0.8]))(loc=0.5), None),
        (td.Bernoulli(0.3), stats.bernoulli(0.3)),
        (td.Geometric(0.2), stats.geom(0.2, loc=-1)),
        (td.NegativeBinomial(4, 0.25), stats.nbinom(4, 0.75)),
        (td.Categorical(tensor([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
        *[
            (stats.Binomial(n=4, p=0.3), stats.binom(4, 0.3))
            for _ in "x"
            if hasattr(stats, "Binomial")
        ],
    ],
)
def test_discrete_laws_keep_their_values_and_moments(law, truth):
    space, truth = nt.Independent({"n": law, "x": (0, 1)}), truth or law
    study = nt.Study(lambda z: z[0] + z[1], space, fit="learned")
    s, z = study.run(7, progress=False).surrogate, space.sample(50)
    assert (truth.pmf(study.points[:, 0].numpy()) > 0).all()
    assert space.log_prob(z).numpy() == pytest.approx(truth.logpmf(z[:, 0].numpy()))
    assert not space.contains(z + tensor([0.04, 0])).any()
    assert (s.mean().item(), s.variance().item()) == pytest.approx(
        (truth.mean() + 0.5, truth.var() + 1 / 12), rel=1e-7
    )


@given(st.lists(st.floats(1e-6, 1), min_size=2, max_size=40))
def test_the_polynomials_of_any_probabilities_are_orthonormal(weights):
    shares = np.array(weights) / sum(weights)
    law = nt.Independent(
        {"n": stats.rv_discrete(values=(np.arange(len(shares)) ** 2, shares))}
    )._domain.law
    values = law.basis(torch.tensor(list(law.lattice.graded())))(law.nodes(0)[:, None]).numpy()
    assert values.T * shares @ values == pytest.approx(np.eye(len(shares)), abs=1e-9)


def test_statistics_of_a_count_and_a_choice_are_exact(study):
    s, shares = study.result().surrogate, tensor([*STEELS.values()])
    mean, square = shares @ STRENGTH, shares @ STRENGTH**2
    variance = 18 * square - 16 * mean**2 + 1 / 12
    assert s.mean().item() == pytest.approx(4 * mean + 0.5)
    first = tensor([2 * mean**2, 16 * (square - mean**2), 1 / 12]) / variance
    torch.testing.assert_close(s.sobol().first[:, 0], first)
    assert s.exceedance(15).probability.item() == pytest.approx(0.3 / 5, abs=1e-3)
    assert len(study.points.unique(dim=0)) == 18
    assert study.points[:, :2].equal(study.points[:, :2].round())


def test_labels_are_read_and_shown_as_labels(study):
    s, frame = study.result().surrogate, study.to_frame()
    assert set(frame["steel"]) == set(STEELS)
    assert frame["plies"].dtype.kind == "i"
    torch.testing.assert_close(s(frame), study.outputs)
    for point in {"steel": "s355", "x": 0.5, "plies": 3}, [3, "S355", 0.5], [3, 1, 0.5]:
        assert s(point).item() == pytest.approx(8)
    assert study.space.unpack(tensor([3, 2, 0.5])) == {"plies": 3, "steel": "=304", "x": 0.5}
    assert study.space.unpack([[3, 2, 0.5], [2, 0, 0]])["steel"] == ["=304", "S235"]
    with pytest.raises(nt.InputError, match="did you mean 'S355'"):
        s([3, "S35", 0.5])
    with pytest.warns(nt.DomainWarning, match="'plies': 2.5, 'steel': 'S235'"):
        s([2.5, 0, 0.5])


def test_another_space_is_matched_by_label(study):
    s = study.result().surrogate
    other = s.under(mixed({"=304": 0.5, "S355": 0.5}))
    assert other.mean().item() == pytest.approx(4 * 1.95 + 0.5)
    assert other([3, "=304", 0]).item() == pytest.approx(4.2)
    with pytest.raises(nt.InputError, match="leaves its support"):
        s.under(mixed({"S235": 0.9999999, "S999": 1e-7}))
    with pytest.raises(nt.InputError, match="Categorical in both"):
        s.under(nt.Box({"plies": 3, "steel": (0, 2), "x": (0, 1)}))


def test_a_label_that_pandas_took_for_a_number():
    space = nt.Independent({"steel": nt.Categorical(["316", "1.4301", "0"])})
    assert space.unpack(pd.DataFrame({"steel": [1.4301, 316]})) == {"steel": ["1.4301", "316"]}
    with pytest.raises(nt.InputError, match="may mean several"):
        space.unpack({"steel": 0})


@pytest.mark.parametrize("fit", ["learned", "local"])
def test_the_order_of_the_labels_changes_no_prediction(fit):
    rows = pd.DataFrame(mixed().unpack(mixed().sample(40)))
    values = (
        np.sin(rows["x"] * rows["steel"].map(dict(zip(STEELS, (1, 3, 2), strict=True))))
        + rows["plies"] / 9
    )
    found = []
    for order in STEELS, dict(list(STEELS.items())[1:] + list(STEELS.items())[:1]):
        study = nt.Study(None, mixed(order), fit=fit)
        study.tell(rows[:30], values[:30].to_numpy())
        found.append(study.result().surrogate(rows[30:])[:, 0].numpy())
    assert abs(found[0] - found[1]).mean() < abs(found[0] - values[30:]).mean() / 3


def test_categories_share_what_they_have_in_common():
    def model(z):
        return z[..., 0] % 3 + torch.sin(3 * z[..., 1]) * z[..., 2].exp()

    space = nt.Independent({"kind": nt.Categorical(list("abcdefgh")), "x": (0, 1), "y": (0, 1)})
    # Six solves for each category alone would leave errors of some percent.
    assert true_error(run(model, space, 48, fit="learned"), model, space) < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_run_does_not_stop_before_it_has_tried_each_choice(seed):
    def rare(z):
        return z[1].exp() + (z[0] == 2) * (2 * z[1]).sin()

    def pair(z):
        return (z.sum() / 3).exp() + z[0] * z[3]

    kinds = nt.Independent({"kind": nt.Categorical({"a": 0.6, "b": 0.39, "c": 0.01}), "x": (0, 1)})
    study = nt.Study(rare, kinds, seed=seed, fit="learned")
    study.run(14, 1e-3, progress=False)
    assert (study.points[:, 0] == 2).sum() >= 2
    switches = nt.Independent(dict.fromkeys("abcdefg", stats.bernoulli(0.3)))
    result = run(pair, switches, 20, 1e-2, seed=seed, fit="local")
    assert true_error(result, pair, switches) < 3 * result.error_estimate


def test_a_small_finite_space_is_enumerated(tmp_path):
    table = torch.rand(4, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    space = nt.Independent({"n": stats.binom(3, 0.02), "steel": nt.Categorical(STEELS)})
    study = nt.Study(lambda z: table[int(z[0]), int(z[1])], space, tmp_path)
    study.run(5, progress=False)
    result = study.run(100, tol=0.9, progress=False)
    assert (result.stop_reason, result.solves, result.fit) == ("enumerated", 12, "enumerated")
    weights = torch.outer(tensor(stats.binom(3, 0.02).pmf(range(4))), tensor([*STEELS.values()]))
    s = nt.Study.open(tmp_path).result(goal=nt.Goal()).surrogate
    assert s.mean().item() == pytest.approx((weights * table).sum().item(), rel=1e-12)
    assert s([*itertools.product(range(4), range(3))])[:, 0].tolist() == pytest.approx(
        table.flatten().tolist()
    )
    assert result.error_estimate < 1e-14
    with pytest.raises(nt.InputError, match="every point"):
        study.ask()


def test_a_finite_region_with_a_failure_and_workers():
    from concurrent.futures import ThreadPoolExecutor

    space = nt.Independent(dict.fromkeys("ab", stats.randint(0, 4))).where(
        lambda z: z[:, 0] < z[:, 1]
    )
    study = nt.Study(lambda z: math.nan if z.tolist() == [0, 3] else z.sum(), space)
    with ThreadPoolExecutor(3) as executor:
        result = study.run(50, executor=executor, progress=False)
    assert (result.stop_reason, result.solves, result.failed_solves) == ("enumerated", 6, 1)
    assert result.failure_probability == pytest.approx(1 / 6, abs=0.03)


@pytest.mark.slow
def test_told_rows_must_have_values_and_cover_the_categories():
    study, z = nt.Study(None, mixed()), mixed().sample(60)
    with pytest.raises(nt.InputError, match="no value of a discrete one"):
        study.tell([2.5, 0, 0.5], 1.0)
    study.tell(z[z[:, 1] < 2], beam(z[z[:, 1] < 2]))
    with pytest.warns(nt.AccuracyWarning, match="no solve has steel = =304"):
        assert study.result().error_estimate == math.inf
    study.tell(z[z[:, 1] == 2], beam(z[z[:, 1] == 2]))
    assert study.result().error_estimate < 1e-3


@pytest.mark.slow
def test_gradients_serve_the_continuous_inputs():
    def model(z):
        return STRENGTH[z[1].long()] * z[0] * z[2].exp()

    assert true_error(run(model, mixed(), 30, gradients=True), model, mixed()) < 1e-3


def test_a_reduced_model_takes_a_choice():
    class Springs(nt.LinearSystem):
        def system(self, z):
            stiffness = STRENGTH[z[1].long()].item() * np.diag([1.0, 2, 3]) + z[0].item() * np.eye(
                3
            )
            return stiffness, np.array([1, z[2], 1])

    assert true_error(run(Springs(), mixed(), 8), Springs(), mixed()) < 1e-6


@pytest.mark.parametrize("shares", [STEELS, {"S235": 0.7, "S355": 0.299, "=304": 0.001}])
def test_matrices_are_exact_where_a_choice_sets_the_factors_of_powers(shares):
    class Leaves(nt.Eigenproblem):
        count = 2

        def system(self, z):
            plies, steel, x = z.tolist()
            springs = np.diag([1.0, 2, 3]) * STRENGTH[int(steel)].item() * plies
            return springs / x**3 + (steel == 1) * np.ones((3, 3)), np.eye(3)

    space = nt.Independent(
        {"plies": stats.randint(2, 7), "steel": nt.Categorical(shares), "x": (0.5, 1.5)}
    )
    s = run(Leaves(), space, 12).surrogate
    for z in tensor([[2, 0, 0.6], [6, 1, 1.4], [3, 2, 0.9]]):
        assert s(z).tolist() == pytest.approx(np.linalg.eigvalsh(Leaves().system(z)[0])[:2], 1e-9)


def test_correlated_inputs_beside_a_choice():
    inputs = {"a": stats.norm(), "steel": nt.Categorical(STEELS), "b": stats.norm()}
    space = nt.GaussianCopula(inputs, [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    s = run(lambda z: z[0] + z[2] + STRENGTH[z[1].long()], space, 12).surrogate
    own = 0.5 + 0.3 * 2.5**2 + 0.2 * 1.4**2 - 1.53**2
    assert s.shapley()[1].item() == pytest.approx(own / (3 + own), abs=0.01)
    with pytest.raises(nt.InputError, match="'steel' is discrete"):
        nt.GaussianCopula(inputs, [[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.slow
def test_calibration_gives_each_label_its_probability(is_cut):
    space = mixed().where(lambda z: z[:, 0] > 2) if is_cut else mixed()
    posterior = run(beam, space, 16).surrogate.calibrate([5.8], noise=0.2, progress=False)
    z = space.sample(400_000)
    weights = (-((beam(z) - 5.8) / 0.2).square() / 2).softmax(0)
    exact = [weights[z[:, 1] == code].sum().item() for code in range(3)]
    assert list(posterior.probabilities["steel"].values()) == pytest.approx(exact, abs=0.05)
    assert "S355" in posterior.summary()
    assert set(posterior.to_frame()["steel"]) <= set(STEELS)
    asked = nt.Study(None, posterior).ask(4)
    assert asked[:, :2].equal(asked[:, :2].round())


@pytest.mark.slow
def test_a_design_chooses_a_count_and_a_label(study):
    def price(z, u):
        return z[:, 0] * tensor([1.0, 2.6, 1.3])[z[:, 1].long()]

    goal = nt.Design(["plies", "steel"], price, limits=[nt.Limit("u1", at_least=5.5, risk=0.1)])
    best = study.result(goal=goal).optimum
    # Four plies of the third steel cost 5.2, as would two of the second, which fail half the time.
    assert best.point == {"plies": 4, "steel": "=304"}
    assert "=304" in best.summary()


@pytest.mark.slow
def test_a_study_resumes_in_a_new_process_and_refuses_other_labels(tmp_path):
    straight = nt.Study(beam, mixed())
    straight.run(9, progress=False)
    run(beam, mixed(), 5, directory=tmp_path)
    code = "import nippas_torch as nt; print(*nt.Study.open('.').ask()[0].tolist())"
    assert list(map(float, python("-c", code, cwd=tmp_path).split())) == pytest.approx(
        straight.points[5].tolist()
    )
    with pytest.raises(nt.StorageError, match="labels of input 'steel'"):
        nt.Study(beam, mixed(dict(reversed(STEELS.items()))), tmp_path)
    with pytest.raises(nt.StorageError, match="probabilities"):
        nt.Study(beam, mixed(STEELS | {"S235": 0.501, "S355": 0.299}), tmp_path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nt.Categorical({"a": 0.5, "b": 0.6}), "add up to 1.1"),
        (lambda: nt.Categorical({"a": 1.0, "b": 0.0}), "leave out"),
        (lambda: nt.Categorical([8, 10]), "rv_discrete"),
        (lambda: nt.Categorical(["a", "A"]), "must differ"),
        (lambda: nt.Categorical("abc"), "list of labels"),
        (lambda: nt.Independent({"n": stats.zipf(1.5)}), "'n' takes more than"),
        (lambda: nt.Independent({"n": stats.poisson(-1)}), "'n'.*invalid"),
        (lambda: nt.Independent({"n": stats.poisson}), "call poisson"),
        (lambda: nt.Box({"n": stats.poisson(2)}), "goes into Independent"),
        (lambda: nt.Study(beam, mixed(), fit="graded"), "needs continuous inputs"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(nt.InputError, match=message):
        make()
