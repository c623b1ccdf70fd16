"""Listings in the layouts of real programs. The samples are made up; their numbers are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nippas_torch as nt
from nippas_torch.models._outside.picking import Pick


def abaqus(increment, scale):
    return f"""1

   Abaqus 2024                     Date 02-Mar-2025   Time 10:0{increment}:11
                                                  STEP    1  INCREMENT    {increment}

                           N O D E   O U T P U T

  THE FOLLOWING TABLE IS PRINTED FOR NODES BELONGING TO NODE SET TIP

       NODE FOOT-  U1             U2
            NOTE

         7     {scale:14.7E} {-2 * scale:14.7E}
         9     {scale:14.7E} {-3 * scale:14.7E}

 MAXIMUM       {scale:11.4E}    {-2 * scale:11.4E}
 AT NODE               7              7

"""


def ansys(step, nodes, banner=""):
    rows = "".join(f"{n:8}{-step * n:13.5E}{-0.5:12.5E}\n" for n in nodes)
    return f"""{banner}
  ***** POST1 NODAL DEGREE OF FREEDOM LISTING *****

  LOAD STEP=     {step}  SUBSTEP=     1
   TIME=    {step}.0000      LOAD CASE=   0

    NODE       UX           UY
{rows}"""


def nastran(page, subcase, nodes):
    rows = "".join(f"{n:14}      G   {subcase * n:15.6E}   0.0\n" for n in nodes)
    return f"""1    BRACKET              MAY  5, 2025  NASTRAN  1/ 2/24   PAGE{page:6}

0{"":60}SUBCASE {subcase}
             D I S P L A C E M E N T   V E C T O R
      POINT ID.   TYPE          T1             T2
{rows}"""


BANNER = (
    "\f *** ANSYS - ENGINEERING ANALYSIS SYSTEM ***\n 0  VERSION=LINUX  10:11:12  CP=   0.52\n\n"
)
PEAKS = "\n MAXIMUM ABSOLUTE VALUES\n NODE          6            1\n VALUE  -0.9E+02 -0.5E+00\n"
ABAQUS = abaqus(1, 1.0) + abaqus(2, 4.0)
ANSYS = "".join(ansys(s, [1, 2, 3]) + ansys(s, [4, 5, 6], BANNER) + PEAKS for s in (1, 2))
NASTRAN = "".join(
    nastran(2 * subcase + page, subcase, nodes)
    for subcase in (1, 2)
    for page, nodes in enumerate([[30, 10], [20, 5]])
)
FLUENT = """\
  iter  continuity  x-velocity     time/iter
     1  1.0000e+00  3.0000e-01  0:00:09    4
 reversed flow in 12 faces on pressure-outlet 5.
     2  5.0000e-01  7.0000e-01  0:00:07    3

  iter  continuity  x-velocity     time/iter
     3  2.0000e-01  1.0000e-01  0:00:05    2
 Adapting the mesh near the wall
     4  1.0000e-02  2.0000e-02  0:00:02    1
!    5 solution is converged
     5  1.0000e-04  3.0000e-03  0:00:00    0
"""
GROMACS = "".join(
    f"""           Step           Time
{100 * n:15}{0.2 * n:15.5f}

   Energies (kJ/mol)
        LJ (SR)   Coulomb (SR)      Potential
    1.00000e+03   -2.00000e+03{-1e3 * n:15.5e}
    Kinetic En.   Total Energy    Temperature
    5.00000e+02   -5.00000e+02{300 + n:15.5e}

"""
    for n in (1, 3)
)
XVG = '# made by gmx energy\n@ title "Energies"\n@ s0 legend "Potential"\n0.0 -1.5\n2.0 -2.5\n&\n'
GLSTAT = "".join(
    f""" time...........................   {t:.5E}
 time step......................   1.00000E-06
 kinetic energy.................   {8 * t:.5E}
 total energy...................   {10 + t:.5E}
 total energy / initial energy..   1.00000E+00
 eroded kinetic energy..........   0.00000E+00

"""
    for t in (1, 2)
)
BUDGET = "".join(
    f"""  BUDGET AT END OF STRESS PERIOD {period}
     IN:                IN:
   WELLS = {period}.0    WELLS = 0.5
    OUT:               OUT:
   WELLS = {9 * period}.0    WELLS = 0.25
"""
    for period in (1, 2)
)
FOAM = "Time = 1\nSolving for p, Initial residual = 1, Final residual = 0.01\n"
STEPS = "".join(f"u at time {t}\n 1 {t}\n 2 {5 - t}\n\nf at time {t}\n 1 99\n" for t in (1, 2, 4))
PARTS = "Masses\npart volume mass\nside panel 1.0 27.0\nframe 2.0 157.0\nTotal 3.0 184.0\n"
SETS = "Heat\n 1 5.0\n 2 6.0\n 3 7.0\nThe other part was meshed anew\n 4 9.0\nEnd\n"
RANKS = "Worst\n 17 5.0\n 4 3.0\nWorst\n 9 4.0\n 30 2.0\n"
RULED = "Forces\n400.0\n250.0\n-----\n650.0\n"
ALL = {"occurrence": "all"}
OVER_TIME = {"occurrence": "all", "x": "heading"}


def read(folder, text, **keys):
    (folder / "out").write_text(text)
    return Pick.of({"file": "out", **keys}, "u").read(folder, None)


def picked(folder, text, **keys):
    value = read(folder, text, **keys)[0]
    return [value.x.tolist(), value.y.tolist()] if isinstance(value, nt.Curve) else value


@pytest.mark.parametrize(
    ("text", "keys", "value"),
    [
        (ABAQUS, {"after": "N O D E O U T P U T", "column": "U2", "take": "sum"}, -20),
        (ABAQUS, {"after": "NODE FOOT-", "column": "U1", "occurrence": 1, "take": "sum"}, 2),
        (
            ABAQUS,
            {"after": ["INCREMENT", "SET TIP"], "column": 3, "rows": {"NODE": 7}, **OVER_TIME},
            [[1, 2], [-2, -8]],
        ),
        (ANSYS, {"after": "FREEDOM LISTING", "column": "UX", "take": "sum"}, -42),
        (ANSYS, {"after": "NODE UX", "column": "UX", "take": "sum", "occurrence": 1}, -21),
        (NASTRAN, {"after": "V E C T O R", "column": "T1", "take": "sum"}, 130),
        (NASTRAN, {"after": ["SUBCASE 1", "V E C T O R"], "column": 3, "take": "sum"}, 65),
        (NASTRAN, {"after": "POINT ID.", "column": 3, "rows": {1: 20}, "take": "sum", **ALL}, 60),
        (FLUENT, {"after": "iter", "column": "x-velocity", "take": "max"}, 0.7),
        (FLUENT, {"after": "continuity", "column": "continuity"}, 1e-4),
        (GROMACS, {"after": "Temperature", "column": "Temperature", "take": "mean", **ALL}, 302),
        (GROMACS, {"after": "Potential", "column": "Coulomb (SR)"}, -2000),
        (XVG, {"column": 2, "x": 1}, [[0, 2], [-1.5, -2.5]]),
        (GLSTAT, {"after": "total energy", "take": "min"}, 11),
        (GLSTAT, {"after": "^kinetic energy"}, 16),
        (GLSTAT, {"after": "eroded kinetic energy"}, 0),
        (GLSTAT, {"after": ["time...", "total energy"], **OVER_TIME}, [[1, 2], [11, 12]]),
        (BUDGET, {"after": ["BUDGET", "OUT:", "WELLS"]}, 18),
        (BUDGET, {"after": ["BUDGET", "OUT:", "WELLS", "WELLS"], "occurrence": 1}, 0.25),
        (BUDGET, {"after": ["BUDGET", "IN:", "WELLS"], **OVER_TIME}, [[1, 2], [1, 2]]),
        (FOAM, {"after": "Final residual"}, 0.01),
        (STEPS, {"after": "u at", "column": 2, "take": "max", **ALL}, 4),
        (STEPS, {"after": "u at", "column": 2, "take": "max", **OVER_TIME}, [[1, 2, 4], [4, 3, 4]]),
        (PARTS, {"after": "Masses", "column": "mass", "take": "sum"}, 184),
        (PARTS, {"after": "Masses", "column": 3, "rows": {"part": "Total"}}, 184),
        (PARTS, {"after": "Masses", "column": 3, "rows": {1: "side panel"}}, 27),
        (PARTS, {"after": "Masses", "column": 3, "until": "Total"}, 157),
        (SETS, {"after": "Heat", "column": 2, "until": "The other"}, 7),
        (SETS, {"after": "Heat", "column": 2, "until": "End"}, 9),
        (RANKS, {"after": "Worst", "column": 2, "take": "max", "occurrence": "last"}, 4),
        (RANKS, {"after": "Worst", "column": 2}, 2),
        (RULED, {"after": "Forces", "take": "sum", "until": "-----"}, 650),
        ("T\n1 3.0\n2 9.0\nT\n1 4.0\n2 5.0\n", {"after": "T", "column": 2, "take": "max"}, 5),
        ("Set A\n1 1.0\n2 2.0\nSet B\n3 3.0\n", {"after": "Set A", "column": 2}, 2),
        ("Loads\npart mass\nframe 157.0\npanel 27.0\n", {"after": "Loads", "column": 2}, 27),
        (
            "A\nframe;1.5\nB\nframe;2.5\npanel;3.5\nTable 2\nx;4.5\n",
            {"after": "A", "column": 2},
            1.5,
        ),
        ("B\nframe;2.5\npanel;3.5\nTable 2\nx;4.5\n", {"after": "B", "column": 2}, 3.5),
        ("B\na 2.5\nb 3.5\nc 4.5\nTable 2\nx 5.5\n", {"after": "B", "column": 2}, 4.5),
        ("u\n1 1.5\n2 2.5\nForces at the supports\n3 9.5\n", {"after": "u", "column": 2}, 2.5),
        ("Writing stresses now\n\nstresses\n1 2.5\n", {"after": "stresses", "column": 2}, 2.5),
        ("stresses\n1 2.5\n", {"after": "stress", "column": 2}, 2.5),
        ("s = 2.5\nyield_s = 3\ns2 = 4\ns ratio = 0.1\n", {"after": "s"}, 2.5),
        ("stress (MPa) = 2.5\n\n1 2 3\n", {"after": "stress"}, 2.5),
        ("s(3) = 2.5\ns(4) = 7\n", {"after": "s(3)"}, 2.5),
        ("   1.0001250.0001210.000\n", {"column": 3}, 1210),
        (
            "    1 870.000    2.5\n   101250.00012345.5\n",
            {"column": 2},
            1250,
        ),
        ("    1 870.000\n   101250.000\n", {"column": 2}, 1250),
        ("5.0000E-011.0132E+05\n1.0000E+009.9870E+04\n", {"column": 2, "take": "min"}, 99870),
        ("01.02.2025 1.5 2.5\n02.02.2025 1.5 3.5\n", {"column": 3, "take": "sum"}, 6),
        (" ** T **\n 1 2.5\n1   * * * END * * *\n", {"after": "T", "column": 2}, 2.5),
        ("t,a,b\n1,1\n2,1,5\n3,1\n4,1,6\n", {"column": "b", "x": "t"}, [[2, 4], [5, 6]]),
        ("t heading\n0 10\n1 20\n", {"column": "t", "x": "heading"}, [[10, 20], [0, 1]]),
        ("0 1e30\n1 0.5\n", {"column": 2}, 0.5),
        ("mass = 1.989e30\n", {"after": "mass"}, 1.989e30),
    ],
)
def test_listings_of_programs(text, keys, value, tmp_path):
    assert picked(tmp_path, text, **keys) == value


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (GLSTAT, {"after": "kinetic energy"}, r'line 10.*line 13.*"\^kinetic energy"'),
        (FOAM, {"after": "residual"}, '"Initial residual" or after = "Final residual"'),
        ("s(3) = 2.5\n", {"after": "s"}, r'after = "s\(3\)"'),
        ("tdelay = 2\ndelay2 = 3\n", {"after": "delay"}, "whole words.*tdelay"),
        ("delayed = 3\n", {"after": "delay"}, "whole words"),
        (SETS, {"after": "Heat", "column": 2}, "line 5.*line 6.*`until`"),
        (SETS, {"after": "Heat", "column": 2, "until": "Stop"}, "`until` stands nowhere"),
        (RULED, {"after": "Forces", "take": "sum"}, "line 4.*line 5.*`until`"),
        (RANKS, {"after": "Worst", "column": 2, "take": "max"}, "line 5.*line 3.*occurrence"),
        (PARTS, {"after": "Masses", "column": 3}, "line 5 is a summary.*`rows`"),
        (BUDGET, {"after": ["BUDGET", "OUT:", "DRAINS"]}, "'DRAINS' nowhere"),
        (BUDGET + "BUDGET\n", {"after": ["BUDGET", "OUT:", "WELLS"]}, "'OUT:' nowhere"),
        (
            STEPS.replace("f at", "u at"),
            {"after": "u at", "column": 2, **OVER_TIME},
            "end in the same number",
        ),
        (STEPS, {"after": "u at", "column": 2, "rows": {1: 3}}, "no row has 1 = 3"),
        (STEPS, {"after": "u at", "column": 2, "occurrence": 4}, "only 3 times"),
        ("u 1 of\nu 2 of\n1 2\n", {"after": "of", "column": 2, "occurrence": 1}, "no rows"),
        ("  1.000 640.500\n  2.000********\n", {"column": 2}, "line 2"),
        ("1.25003.50017.5\n", {"column": 1}, "where the numbers"),
        ("1 0.5\n2 -1e+300\n", {"column": 2}, "line 2: -1e.300 is a placeholder"),
        ("1 1.0E+30\n2 0.5\n", {"column": 2, "take": "mean"}, "line 1.*placeholder"),
        ("t,a\n1,1\n2,\n3,1\n", {"column": "a"}, "line 3"),
        ("t,a,b\n1,1,1\n2,1,5\n3,1\n", {"column": "a"}, "cut short"),
        ('t,a\n1,"1,250"\n', {"column": "a"}, "thousands"),
    ],
)
def test_two_readings_or_none_are_refused(text, keys, words, tmp_path):
    with pytest.raises(nt.SolveError, match=words):
        picked(tmp_path, text, **keys)


@pytest.mark.parametrize(
    "keys",
    [{"after": []}, {"after": ""}, {"rows": {}}, {"rows": {0: 1}}, {"after": "u", "occurrence": 0}],
)
def test_keys_that_mean_nothing_are_refused(keys):
    with pytest.raises(nt.InputError, match="outputs.u"):
        Pick.of({"file": "out", **keys}, "u")


def test_what_was_read_is_told(tmp_path):
    where = read(tmp_path, ANSYS, after="FREEDOM LISTING", column="UX")[1]
    assert "6 rows, 2 pages, the last of 2 blocks, ended by line 52 ('MAXIMUM ABSOLUTE" in where
    assert "lines 35 to 50" in where


MESSAGES = [
    "WARNING: 3 elements are distorted (src/mesh.c:936)",
    " *** WARNING ***   CP = 0.5\n    Small pivot found at node 12, so check the supports.\n",
    " *** USER INFORMATION MESSAGE 4110",
    "NOTE: the step was cut back",
]


def printed(random, tables):
    """Return tables of (node, three values) under one heading, in a random layout."""
    form = random.choice(["15.6E", "13.6E", "14.6f", "20.12g"])
    between = "" if form == "13.6E" else random.choice(["", " ", " |", ","])
    top = random.choice(
        ["", "\f", "1     JOB 7     PAGE {}\n\n", "\n\n Page {} of 99   10:11:{}\n"]
    )
    has_marker, has_titles = random.random(2) < 0.7
    length, page = random.choice([2, 7, 55, 5000]), 0
    titles = between.join(f"{name:>13}" for name in ("node", "fx", "fy", "fz")) + "\n"
    titles += random.choice(["", " " + "-" * 50 + "\n", "\n"])
    text = "Some words, and 3 numbers\n 1 2.0\n"
    for case, table in enumerate(tables, 1):
        heading = f" LOAD CASE {case}\n *** REACTIONS ***\n"
        for row, (node, *values) in enumerate(table):
            if row % length == 0:
                page += 1
                text += top.format(page, 10 + page % 50)
                text += heading * int(has_marker or not row)
                text += titles * int(has_titles or has_marker or not row)
            elif random.random() < 0.05:
                text += random.choice(MESSAGES) + "\n"
            text += between.join([f"{node:8.0f}", *(f"{v:{form}}" for v in values)]) + "\n"
        summary = between.join(["   Total", *(f"{v:{form}}" for v in table[:, 1:].sum(0))])
        text += random.choice(["", f"{summary}\n", f" ------\n{summary}\n", f"\n{summary}\n"])
        text += random.choice(["", "\n Moments\n node mx my mz\n 1 2.0 3.0 4.0\n", "Done.\n"])
    return text


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_a_table_is_read_back_from_any_layout(tmp_path_factory, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("out")
    nodes = np.cumsum(random.integers(1, random.choice([2, 9]), size=random.integers(2, 130)))
    count = random.integers(1, 4)
    tables = [np.c_[nodes, random.normal(size=(len(nodes), 3)).round(4)] for _ in range(count)]
    text, which = printed(random, tables), int(random.integers(count))
    keys = {"after": "REACTIONS", "column": "fy"}
    last = picked(folder, text, **keys, x="node")
    np.testing.assert_allclose(last, tables[-1][:, [0, 2]].T)
    found = picked(folder, text, **keys, take="sum", occurrence=which + 1)
    assert found == pytest.approx(tables[which][:, 2].sum())
    found = picked(folder, text, **keys, take="min", rows={"node": int(nodes[1])}, **ALL)
    assert found == min(table[1, 2] for table in tables)
