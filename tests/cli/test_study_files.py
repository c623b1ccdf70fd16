"""Studies that a TOML file describes."""

import json
import math
import os
import shutil

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import nippas_torch as nt
from nippas_torch._cli.main import main
from nippas_torch._cli.study_file import StudyFile

STUDY = """\
title = "A <spring>"
[inputs]
load = { normal = [10, 1], unit = "kN" }
k = { uniform = [1, 2] }
cells = 40
[program]
files = ["deck.awk"]
commands = ["awk -f deck.awk"]
must_print = "cells 40 done"
[outputs]
sag = { file = "stdout.txt", after = "sag" }
[run]
max_solves = 9
"""
DECK = 'BEGIN { printf "sag = %.15g\\n", {{load}} / {{k}}; print "cells {{cells}} done" }'


@pytest.fixture
def nippas(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deck.awk").write_text(DECK)
    (tmp_path / "study.toml").write_text(STUDY)

    def call(line, status=0, study=None):
        if study is not None:
            (tmp_path / "study.toml").write_text(study)
        code, printed = main(line.split()), capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return call


def space_of(folder, text):
    (folder / "s.toml").write_text(f"[inputs]\n{text}")
    return StudyFile(folder / "s.toml").space()


@pytest.mark.parametrize(
    ("stated", "mean", "std"),
    [
        ("lognormal = { mean = 30, std = 6 }", 30, 6),
        ("lognormal = { median = 1, sigma = 0.2 }", math.exp(0.02), stats.lognorm(0.2).std()),
        ("gumbel = { mean = -30, cov = 0.2 }", -30, 6),
        ("weibull = { mean = 30, std = 6 }", 30, 6),
        ("nominal = -8, percent = 5", -8, 0.4 / 3**0.5),
        ("nominal = 8, tolerance = 0.6, sigmas = 3", 8, 0.2),
        ("triangular = [0, 0, 3]", 1, 0.5**0.5),
        ("normal = [0, 1], truncated = [0, inf]", (2 / math.pi) ** 0.5, (1 - 2 / math.pi) ** 0.5),
    ],
)
def test_distributions_have_the_stated_moments(stated, mean, std, tmp_path):
    z = space_of(tmp_path, f"a = {{ {stated} }}").sample(200_000)
    assert (z.mean().item(), z.std().item()) == pytest.approx((mean, std), abs=0.01 * std)


def test_correlations_and_a_tables_columns(tmp_path):
    rows = np.random.default_rng(0).multivariate_normal([0, 5], [[1, -0.6], [-0.6, 1]], 400)
    np.savetxt(tmp_path / "tests.csv", rows, delimiter=",", header="a,yield", comments="")
    columns = 'a = { table = "tests.csv" }\nb = { table = "tests.csv", column = "yield" }\n'
    assert np.isin(space_of(tmp_path, columns).sample(9), rows).all()
    others = "c = { normal = [0, 1] }\nn = 3\nd = { normal = [0, 1] }\n[correlations]\nc.d = 0.5"
    found = np.corrcoef(space_of(tmp_path, columns + others).sample(50_000)[:, [0, 1, 2, 4]].T)
    assert (found[0, 1], found[2, 3], found[0, 2]) == pytest.approx((-0.6, 0.5, 0), abs=0.06)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("normal", "normall", "inputs.load: unknown key 'normall'; did you mean 'normal'?"),
        ("normal =", "lognormal =", "inputs.load.lognormal needs { mean = ..., std = ... } or"),
        ("[10, 1]", "[10, -1]", "inputs.load.normal.std must be above zero"),
        ("[10, 1]", '["10", 1]', "without quotes"),
        ("[1, 2]", "[2, 1]", "inputs.k.uniform: the lower end"),
        ("{ uniform = [1, 2] }", "[1, 2]", "such as { uniform = [1, 2] }"),
        ("[1, 2]", "[.5, 2]", "a digit before and after"),
        ("[outputs]", "[output]", "did you mean 'outputs'?"),
        ("commands", "command", "did you mean 'commands'?"),
        ("after =", "afer =", "outputs.sag: unknown key 'afer'"),
        ('"sag" }', '"sag", column = 0 }', "outputs.sag.column counts from 1"),
        ('"stdout.txt"', '"stdout"', "did you mean 'stdout.txt'?"),
        ("max_solves = 9", "max-solves = 9", "did you mean 'max_solves'?"),
        ("max_solves = 9", "threshold = { sga = 9 }", "'sga'"),
        ("40 done", "40 converged", "did not print 'cells 40 converged'"),
    ],
)
def test_a_mistake_names_its_key_and_the_likely_fix(old, new, words, nippas):
    assert words in nippas("check study.toml", 2, STUDY.replace(old, new))


def test_check_shows_what_was_filled_in_and_read(nippas):
    printed = " ".join(nippas("check study.toml").split())
    assert '10.0 / 1.5; print "cells 40 done"' in printed
    assert "sag 6.666666667 stdout.txt, line 1, column 1" in printed


def test_the_written_start_has_no_mistake_but_the_missing_deck(nippas):
    nippas("init new.toml")
    assert "there is no" in nippas("check new.toml", 2)
    assert "exists" in nippas("init new.toml", 2)
    assert nippas("ask new.toml").startswith("load,modulus\n")


def test_from_the_file_to_a_report_that_can_be_filed(nippas, tmp_path):
    assert "Stopped after 4 solves" in nippas("run study.toml -n 4 --no-report")
    assert "Stopped after 9 solves" in nippas("run study.toml --no-report")
    assert "solve-000009" in nippas("status study.toml")
    assert json.loads(nippas("stats study.toml --json"))["mean"] == pytest.approx(
        [10 * math.log(2)], 0.02
    )
    (tmp_path / "study.toml").unlink()
    nippas("report runs/study")
    page = (tmp_path / "runs/study/report.html").read_text()
    for words in (
        "A &lt;spring&gt;",
        nt.__version__,
        "normal: mean 10, std 1",
        "kN",
        "awk -f deck.awk",
        "<td>9</td>",
    ):
        assert words in page
    assert "operator" not in page


def test_a_solvers_error_is_shown_once(nippas, tmp_path):
    (tmp_path / "deck.awk").write_text(
        DECK.replace("print ", 'print "*ERROR: no mesh"; exit 0; print ')
    )
    said = nippas("run study.toml", 2)
    assert (said.count("no mesh"), said.count("Traceback")) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "words", "value"),
    [
        ("workers = 2\nthreshold = { sag = 10 }", "P('sag' > 10) = ", 0.0399),
        ("[run.calibration]\nmeasured = { sag = [7.9, 8.1] }\nnoise = 0.1", "\nk ", 1.26),
        (
            '[run.design]\nchosen = "k"\nminimize = "k"\n'
            'limits = [{ output = "sag", at_most = 8, risk = 0.05 }]',
            "\nk ",
            11.645 / 8,
        ),
    ],
)
def test_each_goal(goal, words, value, nippas):
    printed = nippas("run study.toml --no-report", 0, STUDY.replace("= 9", "= 24") + goal)
    assert float(printed.partition(words)[2].split()[0].rstrip(",")) == pytest.approx(
        value, rel=0.03
    )


@pytest.mark.slow
def test_tests_at_known_loads_from_the_sensors_to_the_prediction(nippas, tmp_path):
    (tmp_path / "tests.csv").write_text("load,sag\n8,6.41\n9,7.19\n10,9.9\n11,8.8\n12,9.6\n")
    goal = '[run.calibration]\nmeasured = "tests.csv"\n'
    goal += "relative = 0.003\ntails = 4\nmodel_error = 0.01\n"
    goal += "[run.sensors]\ncount = 1\nnoise = 0.02\nat = { load = [8, 12] }\n"
    printed = nippas("run study.toml", 0, STUDY.replace("= 9", "= 20") + goal)
    assert float(printed.partition("\nk ")[2].split()[0]) == pytest.approx(1.25, rel=0.01)
    page = (tmp_path / "runs/study/report.html").read_text()
    for words in "outliers, and count little: sag at load = 10 (row 3)", "Prediction", "Sensors":
        assert words in page
    header, row = nippas("predict study.toml --at load=11.5").splitlines()
    assert header == "load,sag,sag 5%,sag 95%"
    _, mean, lower, upper = map(float, row.split(","))
    assert 9 < lower < 9.2 < upper < 9.4
    assert mean == pytest.approx(9.2, abs=0.03)
    assert json.loads(nippas("stats study.toml --json"))["posterior"]["model_error"] == 0.01


@pytest.mark.slow
def test_a_front_is_drawn_and_written_as_a_table(nippas, tmp_path):
    goal = '[run.design]\nchosen = "k"\nminimize = ["k", "sag"]'
    nippas("run study.toml", 0, STUDY.replace("= 9", "= 16") + goal)
    rows = np.loadtxt(tmp_path / "runs/study/front.csv", delimiter=",", skiprows=1)
    assert len(rows) >= 20
    np.testing.assert_allclose(rows[:, 3], 10 / rows[:, 0], rtol=0.01)
    assert "The trade-off" in (tmp_path / "runs/study/report.html").read_text()
    assert len(json.loads(nippas("stats study.toml --json"))["front"]["optima"]) == len(rows)


def example(name, program, tmp_path):
    if shutil.which(program) is None:
        pytest.skip(f"{program} is not installed")
    file = ROOT / "examples" / name / "study.toml"
    assert len(file.read_text().splitlines()) <= 25
    assert main(["run", str(file), "-d", str(tmp_path), "--no-report"]) == 0
    return nt.load(tmp_path)


def moments(surrogate, entry=0):
    return surrogate.mean()[entry].item(), surrogate.std()[entry].item()


@pytest.mark.slow
def test_calculix_agrees_with_timoshenkos_beam(tmp_path):
    s = example("calculix", "ccx", tmp_path)
    assert moments(s["tip"]) == pytest.approx((3.00572, 0.57902), abs=2e-3)
    assert moments(s["stress"]) == pytest.approx((170.59, 28.47), abs=0.1)


@pytest.mark.slow
def test_ngspice_agrees_with_the_filters_closed_form(tmp_path):
    s = example("ngspice", "ngspice", tmp_path)
    assert (s["gain"].axis[20], s["step"].axis[4]) == pytest.approx((1000, 5e-4))
    assert moments(s["gain"], 20) == pytest.approx((5.8965, 0.5440), abs=6e-3)
    assert moments(s["step"], 4) == pytest.approx((1.43724, 0.01802), abs=3e-4)


@pytest.mark.slow
def test_openfoam_agrees_with_plain_sampling(tmp_path):
    if "WM_PROJECT_DIR" not in os.environ:
        pytest.skip("OpenFOAM's environment is not set")
    s = example("openfoam", "simpleFoam", tmp_path)
    assert moments(s["drag"]) == pytest.approx((13.54, 3.93), rel=0.04)
    assert moments(s["velocity"]) == pytest.approx((-0.1861, 0.0267), abs=5e-4)


CHOICES = """\
[inputs]
plies = { integers = [2, 4] }
steel = { choices = { "S 235" = 0.7, "=304" = 0.3 } }
bolt = { choices = [8, 12.5] }
[program]
files = ["deck.awk"]
commands = ["awk -f deck.awk"]
[outputs]
sag = { file = "stdout.txt", after = "sag" }
"""


@pytest.mark.slow
def test_counts_and_choices_from_the_deck_to_the_tables(nippas, tmp_path):
    deck = 'BEGIN { print "sag", ("{{steel}}" == "=304" ? 2 : 1) * length("{{plies}}")'
    deck += " * {{plies}} + {{bolt}} }"
    (tmp_path / "deck.awk").write_text(deck)
    assert '"S 235" ==' in nippas("check study.toml", study=CHOICES)
    assert "after 12 solves: every point" in nippas("run study.toml --no-progress")
    found = json.loads(nippas("stats study.toml --json"))
    assert found["mean"] == pytest.approx([1.3 * 3 + 10.25])
    assert "S 235" in nippas("status study.toml")
    assert "<td>=304</td>" in (tmp_path / "runs/study/report.html").read_text()
    table = nippas("predict study.toml --at plies=3 steel==304 bolt=8")
    assert table.splitlines()[1].startswith("3,'=304,8.0,14")
    nippas("ask told --problem study.toml -n 3 -o asked.csv")
    nippas("predict study.toml asked.csv -o done.csv")
    assert "Added 3 solve(s) of sag" in nippas("tell told done.csv")
    (tmp_path / "bad.csv").write_text("plies,steel,bolt\n3,S 253,8\n")
    assert "row 2, column 'steel': 'S 253' is none" in nippas("predict study.toml bad.csv", 2)


def test_choices_beside_a_rounded_input_keep_their_spelling(nippas, tmp_path):
    text = STUDY.replace("k = { uniform = [1, 2] }", "k = { choices = [1.0, 2.0] }")
    nippas("run study.toml -n 3 --no-report", study=text.replace("= 40", "= { choices = [40] }"))
    deck = (tmp_path / "runs/study/work/solve-000002/deck.awk").read_text()
    assert "/ 1.0;" in deck or "/ 2.0;" in deck


@pytest.mark.slow
def test_levels_in_a_study_file(nippas, tmp_path):
    levels = "".join(f"[[levels]]\ncost = {n}\nconstants = {{ cells = {n} }}\n" for n in (4, 40))
    text = STUDY.replace("cells = 40\n", "").replace('must_print = "cells 40 done"\n', "") + levels
    (tmp_path / "deck.awk").write_text(DECK.replace("{{k}};", "{{k}} * (1 + 1 / {{cells}});"))
    assert '"cells 4 done"' in nippas("check study.toml", study=text).partition("Level 2")[0]
    assert "of the finest level, and" in nippas("run study.toml --no-progress --no-report")
    assert "Level 1: " in nippas("status study.toml")
    assert nt.load("runs/study")([10, 1.6]).item() == pytest.approx(6.25 * 1.025, rel=1e-3)
    assert "every level, or for none" in nippas(
        "check study.toml", 2, text.replace("cost = 4\n", "")
    )
