"""Data are read by name, and odd results are failed solves and not numbers."""

import collections
import decimal
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import SQUARE, run

import nippas_torch as nt
from nippas_torch import models

SPACE = nt.Box(SQUARE)
ROWS = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["b", "a"])
LIFT = (10 * ROWS.a + ROWS.b).rename("lift")


@pytest.fixture(scope="module")
def surrogate():
    return run(lambda z: {"lift": 10 * z[0] + z[1], "drag": z[1]}, SPACE, 8).surrogate


FORMS = {
    "frame": ROWS.assign(remark="fine"),
    "columns": {"B": ROWS.b, "A": ROWS.a.tolist()},
    "rows": ROWS.to_dict("records"),
    "tuples": list(ROWS.itertuples()),
    "record array": ROWS.to_records(),
}


@pytest.mark.parametrize("form", FORMS)
def test_points_are_read_by_name(form, surrogate):
    assert surrogate.output_names == ["lift", "drag"]
    np.testing.assert_allclose(surrogate(FORMS[form])[:, 0], LIFT)
    narrow = nt.Box({"a": (0, 0.5), "b": (0, 1)})
    assert narrow.contains(FORMS[form]).tolist() == (ROWS.a < 0.5).tolist()
    study = nt.Study(None, SPACE)
    study.tell(FORMS[form], LIFT)
    np.testing.assert_array_equal(study.points, ROWS[["a", "b"]])
    assert study.output_names == ["lift"]


def test_missing_and_foreign_names(surrogate):
    assert surrogate(ROWS.iloc[3])[0] == pytest.approx(LIFT[3])
    with pytest.raises(nt.InputError, match="'b' must be there once"):
        surrogate({"a": 0.5, "c": 0.5})
    risk = surrogate.exceedance({"drag": 0.75, "lift": 5.5})
    assert risk.probability.tolist() == pytest.approx([0.5, 0.25], abs=1e-3)


@pytest.mark.parametrize("names", [["x", "y"], ["a", "b [mm]"], ["b_m", "a_m"]])
def test_a_place_never_stands_in_for_a_name(names, surrogate):
    row = dict(zip(names, [0.5, 0.25], strict=True))
    for given_names in row, pd.Series(row), pd.DataFrame([row]), [row]:
        with pytest.raises(nt.InputError, match="must be there once"):
            surrogate(given_names)
    with pytest.raises(nt.InputError, match="must be there once"):
        nt.Study(None, SPACE, output_names=["a", "b"]).tell([0.5, 0.5], row)
    with pytest.raises(nt.InputError, match="must be there once"):
        surrogate.exceedance(row)


def test_rows_are_paired_by_their_index_or_refused(surrogate):
    mixed = ROWS.sort_values("a")
    for z, result in (ROWS, LIFT[mixed.index]), (dict(ROWS), {"lift": LIFT.sort_values()}):
        study = nt.Study(None, SPACE)
        study.tell(z, result)
        np.testing.assert_allclose(study.outputs[:, 0], study.points.numpy() @ [10, 1])
    np.testing.assert_allclose(surrogate({"a": ROWS.a, "b": mixed.b})[:, 0], LIFT)
    for z, result in (mixed, LIFT), (dict(mixed), LIFT), (ROWS[1:4], LIFT[2:5]):
        with pytest.raises(nt.InputError, match="reset_index"):
            nt.Study(None, SPACE).tell(z, result)


def test_named_quantities_of_interest_follow_the_studys_order():
    class Pair(nt.BlackBox):
        def forward(self, z):
            return nt.Solution(z)

        def nonlinear_qoi(self, z, v):
            entries = [("second", v[1]), ("first", v[0])]
            return dict(entries if z[0] > 0.5 else entries[::-1])

    study = nt.Study(Pair(), SPACE, output_names=["first", "second"])
    assert study.run(8, progress=False).surrogate.validate(Pair()).error < 1e-12
    assert study.outputs.equal(study.points)


def test_a_space_in_another_order_than_the_models_is_refused():
    names = models.UnsteadyAdvectionDiffusion().space().names
    with pytest.raises(nt.InputError, match="need the space's order"):
        nt.Study(models.UnsteadyAdvectionDiffusion(), nt.Box(dict.fromkeys(names[::-1], (0, 1))))


def test_a_named_output_does_not_answer_to_u1():
    model = models.UnsteadyAdvectionDiffusion(points=8)
    surrogate = nt.Study(model, model.space()).run(9, progress=False).surrogate
    for use in lambda: surrogate["u1"], lambda: surrogate.exceedance({"u1": 0.1}):
        with pytest.raises(nt.InputError, match="v_end"):
            use()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lengths", [2, 6])
def test_a_length_that_keeps_changing_is_refused(lengths, seed, tmp_path):
    def model(z):
        return z.sum().repeat(10 + int(0.999 * lengths * z[0]))

    with pytest.raises(nt.ModelError, match=r"lengths 1\d \(.*, 1\d \(.*must not depend on z"):
        run(model, SPACE, 30, tol=1e-2, seed=seed, directory=tmp_path, fit="learned")
    assert len(nt.Study.open(tmp_path).failures) >= 2


def test_told_outputs_keep_their_names_and_rows(tmp_path):
    table = ROWS.assign(lift=LIFT, drag=ROWS.b, Remarks="ok")
    with pytest.warns(nt.DataWarning, match="Remarks"):
        nt.Study(None, SPACE, tmp_path).tell(table[:6], table[:6])
    study = nt.Study.open(tmp_path)
    study.tell(table[6:], table[6:][["drag", "lift"]].sort_values("drag"))
    assert study.output_names == ["lift", "drag"]
    np.testing.assert_array_equal(study.outputs, table[["lift", "drag"]])
    with pytest.raises(nt.InputError, match="'drag' must be there"):
        study.tell([0.5, 0.5], {"lift": 1.0, "moment": 2.0})


def test_spaces_keep_the_names_of_their_data():
    assert nt.Empirical(ROWS).names == ["b", "a"]
    normal = nt.Gaussian(pd.Series({"a": 5.0, "b": 0.0}), ROWS.cov())
    np.testing.assert_allclose(normal.sample(20_000).var(0), ROWS[["a", "b"]].var(), rtol=0.05)
    matrix = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], list("cba"), list("cba"))
    z = nt.GaussianCopula(dict.fromkeys("abc", (0, 1)), matrix).sample(2000)
    assert z.T.corrcoef()[1, 2] > 0.8 > 0.1 > z.T.corrcoef()[0, 1].abs()


def test_a_model_may_give_its_named_outputs_in_any_order():
    def model(z):
        pair = [("lift", z[0]), ("gap", 1e-9 * z[1])]
        return dict(pair if z[0] > 0.5 else pair[::-1]) | {"status": "ok"}

    surrogate = run(model, SPACE, 10).surrogate
    assert surrogate.validate(model).error < 1e-12
    wrong = collections.namedtuple("Wrong", "gap lift")
    validation = surrogate.validate(lambda z: wrong(2e-9 * z[1], z[0]))
    assert validation.error == validation.errors["gap"] == pytest.approx(0.5)


ODD = {
    "None": lambda a: None,
    "None in a list": lambda a: [None],
    "masked": lambda a: np.ma.masked_values([-9999.0], -9999.0),
    "masked scalar": lambda a: [np.ma.masked],
    "pandas' gap": lambda a: pd.array([None], "Float64"),
    "complex": lambda a: (-a) ** 0.5,
    "shorter or longer": lambda a: [a, a],
    "exit": lambda a: sys.exit("diverged"),
}


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("odd", ODD)
def test_odd_results_are_failed_solves(odd, is_first, tmp_path):
    space = nt.Box({"a": (1, 2), "b": (0, 1)})
    asked = []

    def model(z):
        a = z[0].item()
        asked.append(a)
        bad = asked[:1] if is_first else asked[3:4]
        return ODD[odd](a) if a in bad else a

    result = run(model, space, 8, directory=tmp_path)
    assert result.failed_solves == len(nt.Study.open(tmp_path).failures) > 0
    assert result.surrogate.mean()[0] == pytest.approx(1.5)


@given(st.sampled_from(["f2", "f4", "f8", "g", "i1", "i8", "u2", "u8", "O"]), st.sampled_from("<>"))
def test_any_real_dtype_and_byte_order(kind, order):
    study = nt.Study(None, nt.Box({"a": (0, 9)}))
    study.tell(np.array([[3], [1]], order + kind)[::-1], np.array([7, 5], order + kind)[::-1])
    study.tell([2], decimal.Decimal("1.5"))
    assert torch.cat([study.points, study.outputs], 1).tolist() == [[1, 5], [3, 7], [2, 1.5]]
