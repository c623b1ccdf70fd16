"""Numbers that are picked from programs' text files."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nippas_torch as nt
from nippas_torch.models._outside.picking import Pick

STEPS = """\
 S T E P 1
 displacements (vx,vy) for set TIP and time  0.5E+00

      21  1.0E-03 -2.0E+00

 stresses (elem, sxx) and time  0.5E+00

   1 -9.0E+01
 displacements (vx,vy) for set TIP and time  0.1E+01

      21  3.0E-03 -4.0E+00
      22  5.0E-03 -6.0E+00

 stresses (elem, sxx) and time  0.1E+01

   1 -1.7E+02
   2  1.5E+02
"""
PAGES = (
    "Index  time  v(out)\n-----\n0 0.0 1.0\n1 0.1 9.0\n\f\nIndex  time  v(out)\n-----\n2 0.2 3.0\n"
)
LOG = "it 1: residual = 3e-2, cfl 1\nit 2: residual = 4e-5, cfl 2\nTotal  mass ....: 12.5 kg\n"


def picked(folder, text, encoding_of_file="utf-8", **keys):
    (folder / "out").write_bytes(text.encode(encoding_of_file))
    return Pick.of({"file": "out", **keys}, "u").read(folder, None)[0]


@pytest.mark.parametrize(
    ("text", "keys", "value"),
    [
        (STEPS, {"after": "displacements", "column": 3}, -6),
        (STEPS, {"after": "displacements", "column": 3, "take": "first"}, -4),
        (STEPS, {"after": "displacements", "column": 3, "occurrence": 1}, -2),
        (STEPS, {"after": "stresses", "column": 2, "take": "absmax"}, 170),
        (STEPS, {"after": "stresses", "column": 2, "take": "max", "scale": -1}, 170),
        (STEPS, {"after": "stresses", "column": 2, "take": "mean"}, -10),
        (PAGES, {"column": "v(out)", "take": "sum"}, 13),
        (PAGES, {"after": "-----", "occurrence": 1, "column": 3, "take": "min"}, 1),
        (LOG, {"after": "residual"}, 4e-5),
        (LOG, {"after": "residual =", "take": "max"}, 3e-2),
        (LOG, {"after": "Total mass"}, 12.5),
        ("# Time (fx fy)\n1\t(2.5 3)\n# restart\n2\t(4.5 5)\n", {"column": "fx"}, 4.5),
        ('"t","force in N","x"\n1,,3\n2,5.5,6\n', {"column": "x", "take": "first"}, 3),
        ("case,state,F\nload case 1,ok,2.5\n", {"column": 3}, 2.5),
        ("t,F,\n1,2.5,\n", {"column": "F"}, 2.5),
        ("0.5 (1.0, 2.5, 3.0)\n", {"column": 3}, 2.5),
        ("t;F\n1;2,5\n", {"column": "f"}, 2.5),
        ("t,F\n1,2\n", {"column": "F"}, 2),
        ("0,25\n", {"decimal": ","}, 0.25),
        (" 1.5D+00-2.5D-01-0.1234-101\n", {"column": 2}, -0.25),
        (" 1.5D+00-2.5D-01-0.1234-101\n", {"column": 3}, -0.1234e-101),
        ("node x y\nN1 1 2\nN2 3 4", {"column": 3}, 4),
    ],
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_forms_that_programs_write(text, keys, value, encoding, end, tmp_path):
    assert picked(tmp_path, text.replace("\n", end), encoding, **keys) == value


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (STEPS, {"after": "forces"}, "'forces' nowhere"),
        (STEPS, {"column": 1}, "another block"),
        (STEPS, {"after": "stresses", "column": 3}, "no column 3"),
        (STEPS, {"after": "stresses"}, "choose one"),
        (STEPS + " forces\n", {"after": "forces"}, "no rows of numbers"),
        (PAGES, {"column": "vout"}, r"did you mean 'v\(out\)'"),
        ("1 2 3\n4 5\n", {"column": 1}, "cut short"),
        ("1 2 3\n4 ******** 6\n", {"column": 2}, "no finite number"),
        ("1 2\n2 nan\n3 1\n", {"column": 2, "take": "max"}, "line 2"),
        ("1.0\n********\n", {}, "no number"),
        ('1,"1,250.5",3\n', {"column": 2}, "no finite number"),
        ("1,(250.5),3\n", {"column": 2}, "no finite number"),
        ("1 2.0 3.0\n2 diverged diverged\n", {"column": 2}, "no finite number"),
        ("0,25\n", {}, "decimal"),
        ("1 0,25\n", {"column": 2}, "decimal"),
    ],
)
def test_what_is_doubtful_is_refused(text, keys, words, tmp_path):
    with pytest.raises(nt.SolveError, match=words):
        picked(tmp_path, text, **keys)


@given(st.integers(0, 999), st.sampled_from([" ", ",", "\t", ";"]))
def test_a_long_block_among_others_is_read_as_numpy_wrote_it(tmp_path_factory, seed, delimiter):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("out")
    table = random.normal(size=(random.integers(1, 900), 3))
    rows = [
        delimiter.join(map(repr, row)) + "\n" * random.choice([1] * 99 + [2])
        for row in table.tolist()
    ]
    text = "other\n" + "1 2 3\n" * 200 + "wanted\n" + "".join(rows) + "next\n" + "4 5 6\n" * 200
    curve = picked(folder, text, after="wanted", column=3, x=1)
    assert [curve.x.tolist(), curve.y.tolist()] == table[:, [0, 2]].T.tolist()


def test_a_large_file_takes_little_memory(tmp_path):
    (tmp_path / "out").write_text("values\n" + ("1.25 " * 19 + "2.0\n") * 300_000)
    tracemalloc.start()
    found = Pick.of({"file": "out", "after": "values", "column": 20, "take": "sum"}, "u").read(
        tmp_path, None
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found[0] == 600_000
    assert "lines 2 to 300001, 300000 rows, 1 page, 1 block" in found[1]
    assert peak < 15e6


def test_entries_of_a_json_file(tmp_path):
    (tmp_path / "out.json").write_text('{"t": [0, 1], "v": [3, 4], "converged": true}')
    curve = Pick.of({"file": "out.json", "column": "v", "x": "t"}, "u").read(tmp_path, None)[0]
    assert curve.y.tolist() == [3, 4]
