"""The `nippas` command and its report."""

import csv
import io
import json
import math
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from interface import flags
from support import ROOT, SQUARE, python, wave

import nippas_torch as nt
from nippas_torch._base.digits import known_digits
from nippas_torch._cli.main import _parser, main
from nippas_torch._cli.running import tell
from nippas_torch._equation.measures import MEASURES
from nippas_torch._sampling.choices import FITS


@pytest.fixture
def nippas(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def call(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return call


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_run_predict_stats_and_report(nippas, tmp_path):
    assert "unsteady" in nippas("list")
    summary = nippas("run", "unsteady", "--tol", "1e-3", "--validate", 5)
    assert "below tol" in summary
    assert (tmp_path / "runs/unsteady/report.html").read_text().count("data:image/png") == 6
    (row,) = rows(
        nippas("predict", "runs/unsteady", "--at", "diffusion=0.5", "speed=1", "--errors")
    )
    assert float(row["v_end"]) == pytest.approx(-math.exp(-0.5) * math.sin(1), abs=2e-3)
    assert 0 < float(row["v_end error"]) < 1e-2
    statistics = json.loads(nippas("stats", "runs/unsteady", "--json", "--exceed", 0))
    assert statistics["variance"][0] == pytest.approx(1 / (8 * math.pi), rel=1e-2)
    assert statistics["exceedance"]["0.0"]["probability"][0] == pytest.approx(0.5, abs=0.02)
    assert statistics["sobol"]["total"]["speed"][0] == pytest.approx(1, abs=1e-3)
    assert "Sobol total" in nippas("stats", "runs/unsteady/surrogate.safetensors")
    nippas("report", "runs/unsteady", "-o", "again.html")
    page = (tmp_path / "again.html").read_text()
    assert "below tol" in page
    assert not re.search(r'(src|href)="(?!data:)', page)


def test_an_output_has_one_name(nippas, capsys):
    printed = nippas(
        "run", "unsteady", "-n", 5, "--threshold", "v_end=0.1", "--no-report", "-d", "s"
    )
    assert "P('v_end' > 0.1)" in printed
    assert main(["run", "unsteady", "-n", "6", "--threshold", "u1=0.1", "-d", "s"]) != 0
    assert "'u1' must be there once" in capsys.readouterr().err


def test_a_users_own_problem(nippas):
    summary = nippas("run", f"{ROOT}/examples/own_solver.py:Rod", "-n", 8, "--no-report")
    assert "fit: reduced" in summary


def test_tables_that_are_told_at_once_are_each_counted_alone(nippas, tmp_path, capsys):
    nippas("ask", "study", "--input", "a=0:1")
    for part in range(2):
        lines = [f"{(part + row / 40) / 2},{row / 7}" for row in range(40)]
        (tmp_path / f"{part}.csv").write_text("\n".join(["a,y", *lines]))
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(tell, [_parser().parse_args(["tell", "study", f"{n}.csv"]) for n in "01"]))
    assert capsys.readouterr().out.count("Added 40 solve(s) of y and 0 failure(s); 0 were") == 2


def test_ask_and_tell_through_files(nippas, tmp_path):
    asked = rows(nippas("ask", "study", "-n", 6, "--input", "a=0:1", "--input", "b=0:2"))
    lines = [f"{2 * float(row['a']) + float(row['b'])};{row['b']};{row['a']}" for row in asked]
    lines[0] = lines[0][lines[0].index(";") :]
    (tmp_path / "done.csv").write_text(
        "Lift;B;A\n" + "\n".join(lines[:5]).replace(".", ","), "utf-16"
    )
    assert "Added 4 solve(s) of Lift and 1 failure(s)" in nippas("tell", "study", "done.csv")
    assert "5 were known already" in nippas("tell", "study", "done.csv")
    assert rows(nippas("ask", "study", "--pending")) == asked[5:]
    assert float(rows(nippas("predict", "study", "done.csv"))[0]["Lift"]) == pytest.approx(
        2 * float(asked[0]["a"]) + float(asked[0]["b"])
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "unstedy"], "unknown problem 'unstedy'"),
        (["run", "missing.py:model"], "missing.py is not a Python file"),
        (["run", f"{ROOT}/examples/own_solver.py:N"], "must be a pair"),
        (["predict", "nowhere", "--at", "a=1"], "cannot read nowhere"),
        (["report", "."], "holds no study"),
        (["ask", "new"], "--problem or --input"),
    ],
)
def test_mistakes_end_with_a_message(nippas, arguments, message):
    assert message in nippas(*arguments, status=2)


@pytest.mark.slow
def test_a_field_gets_a_band(nippas, tmp_path):
    nippas("run", "steady", "-n", 5, "-d", "field")
    assert "Mean and band" in (tmp_path / "field/report.html").read_text()


def test_a_solvers_own_network_entry_is_not_taken_for_a_pinn(nippas, tmp_path):
    def pipes(z):
        return nt.Solution(wave(z), info={"network": "east"})

    nt.Study(pipes, nt.Box(SQUARE), "pipes").run(4, progress=False)
    nippas("report", "pipes")
    assert "Warm-start" not in (tmp_path / "pipes/report.html").read_text()


def test_a_told_table_need_not_use_a_built_in_outputs_name(nippas, tmp_path):
    nippas("run", "unsteady", "-n", 3, "-d", "study", "--no-report")
    (tmp_path / "t.csv").write_text(f"speed,diffusion,u1\n1,1,{-math.sin(1) / math.e}\n")
    assert "Added 1 solve" in nippas("tell", "study", "t.csv")
    assert nt.load("study").output_names == ["v_end"]


def test_status_discard_and_retry(nippas, tmp_path):
    (tmp_path / "t.csv").write_text("a,y\n0.1,0.2\n0.3,99\n0.5,\n0.7,1.4\n0.9,1.8\n")
    nippas("tell", "study", "t.csv", "--input", "a=0:1")
    (pending,) = rows(nippas("ask", "study"))
    listed = nippas("status", "study").splitlines()
    assert listed[0] == "4 solve(s), 1 failure(s), 1 pending"
    assert listed[3].split() == ["2", "0.3", "99", "done"]
    assert "no solve 9" in nippas("discard", "study", "--solve", 9, status=2)
    nippas("discard", "study", "--solve", 2)
    nippas("discard", "study", "--at", f"a={pending['a']}")
    assert "Set 1 failure" in nippas("retry", "study")
    assert rows(nippas("ask", "study")) == [{"a": "0.5"}]
    state = json.loads(nippas("status", "study", "--json"))
    assert [one["outputs"] for one in state["solves"]] == [[0.2], [1.4], [1.8]]
    assert nt.load("study").mean().item() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_threshold_and_gradients(nippas, tmp_path):
    (tmp_path / "p.py").write_text(
        "import nippas_torch as nt\n"
        "space = nt.Box({'a': (0, 1), 'b': (0, 1)})\n"
        "def load(z):\n    return {'Force': z[0] + z[1]}\n"
    )
    arguments = ["run", "p.py:load", "-d", "s", "--no-report", "--threshold", "force=1.9"]
    printed = nippas(*arguments, "-n", 8, "--gradients")
    assert float(re.search(r"> 1.9\) = (\S+),", printed)[1]) == pytest.approx(0.005, rel=0.05)
    nippas(*arguments, "-n", 9)
    assert nt.Study.open("s")._ledger.header.gradients
    assert len(rows(nippas("ask", "s", "-n", 2, "--threshold", 1.9))) == 2


@pytest.mark.slow
def test_complex_outputs_and_dependent_inputs(nippas):
    triangle = nt.Simplex([(0, 0), (1, 0), (0, 1)], (1, 1, 1), names=["a", "b"])
    nt.Study(lambda z: z[0] + 2j * z[1], triangle, "s").run(10, progress=False)
    (row,) = rows(nippas("predict", "s", "--at", "a=0.25", "b=0.5"))
    assert [float(row["u1 real"]), float(row["u1 imaginary"])] == pytest.approx([0.25, 1])
    found = json.loads(nippas("stats", "s", "--json"))
    assert found["mean"][0] == pytest.approx([1 / 3, 2 / 3])
    assert found["shapley"]["a"][0] + found["shapley"]["b"][0] == pytest.approx(1)
    assert "Shapley effect" in nippas("stats", "s")
    assert "Report" in nippas("report", "s")


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (0.88871511, 5.3e-3, "0.889 ± 0.006"),
        (1234.5, 96.0, "1200 ± 100"),
        (-1e-17, 2e-9, "(0 ± 2)e-09"),
        (2.1234e11, 3e8, "(2.123 ± 0.003)e+11"),
        (0.00156, 6e-5, "0.00156 ± 0.00006"),
        (1 - 0.254j, 0.01, "(1.00 - 0.25i) ± 0.01"),
        (3.14159, math.inf, "3.1 ± ?"),
    ],
)
def test_only_known_digits_are_shown(value, uncertainty, text):
    assert known_digits(value, uncertainty) == text


def test_results_show_themselves_in_notebooks_and_data_frames():
    study = nt.Study(lambda z: {"<b>": z.sum()}, nt.Box({"a": (0, 1), "b": (0, 2)}))
    result = study.run(10, progress=False)
    study.tell([0.5, 0.5], math.nan)
    for page in result._repr_html_(), result.surrogate._repr_html_():
        assert "<td>&lt;b&gt;</td><td>1.5000" in page
    assert result.surrogate.to_frame().loc["<b>", "std"] == pytest.approx((5 / 12) ** 0.5)
    solves = study.to_frame()
    assert (solves.a + solves.b - solves["<b>"]).abs().max() < 1e-15
    assert solves.failure.notna().tolist() == [False] * 10 + [True]


def test_help_and_list_do_without_torch(tmp_path):
    code = (
        "import sys; from nippas_torch._cli.main import main, _parser\n"
        "main(['list']); _parser().format_help(); print('torch' in sys.modules)"
    )
    assert python("-c", code, cwd=tmp_path).split()[-1] == "False"
    offered = flags()
    assert offered["run --fit"]["choices"] == sorted(FITS)
    assert offered["run --measure"]["choices"] == sorted(MEASURES)


@pytest.mark.parametrize(("arguments", "is_frozen"), [("['list']", False), ("", True)])
def test_the_collector_is_spared_the_imports_only_in_the_commands_own_process(
    arguments, is_frozen, tmp_path
):
    code = (
        "import gc; from nippas_torch._cli.main import main\n"
        f"before = gc.get_freeze_count(); main({arguments})\n"
        "print(gc.isenabled(), gc.get_freeze_count() > before)"
    )
    assert python("-c", code, "list", cwd=tmp_path).split()[-2:] == ["True", str(is_frozen)]


SPRING = """
import nippas_torch as nt
space = nt.Box({"a": (0, 2), "b": (0, 2)})
def model(z):
    return {"rise": z[0] + z[1], "gap": z[0] - z[1], "other": z[0]}
"""


@pytest.mark.slow
def test_a_calibration_from_a_table(nippas, tmp_path):
    (tmp_path / "spring.py").write_text(SPRING)
    (tmp_path / "tests.csv").write_text("rig;gap;rise\nA;0,4;1,9\nB;;2,1\n")
    measured = "--measured", "tests.csv"
    flags = *measured, "--noise", "rise=0.1", "gap=0.05"
    printed = nippas("run", "spring.py:model", "-d", "s", "--tol", 0.1, *flags, "--no-report")
    assert printed.split()[:2] == ["input", "mean"]
    found = json.loads(nippas("stats", "s", "--json", "--samples", "draws.csv"))["posterior"]
    assert found["mean"] == pytest.approx({"a": 1.2, "b": 0.8}, abs=5e-3)
    assert found["std"]["a"] == pytest.approx(math.hypot(0.1 / 2**0.5, 0.05) / 2, rel=0.1)
    draws = [float(row["b"]) for row in rows((tmp_path / "draws.csv").read_text())]
    assert sum(draws) / len(draws) == pytest.approx(found["mean"]["b"])
    (tmp_path / "noise.csv").write_text("name,rise,gap\ngap,0,0.0025\nrise,0.01,0\n")
    source, covariance = "s/surrogate.safetensors", ("--noise-covariance", "noise.csv")
    again = json.loads(nippas("calibrate", source, *measured, *covariance, "--json"))
    assert again["std"] == pytest.approx(found["std"], rel=0.1)
    (tmp_path / "field.csv").write_text("x,u\n0.5,2\n0.7,0.4\n0.9,\n")
    column = "--measured", "field.csv", "--measured-column", "u", "--noise", "0.01:0.1"
    assert re.search(r"a +1\.[12].*\nb +0\.[78].*\nnoise", nippas("calibrate", source, *column))
    assert "needs --measured, and --noise" in nippas("ask", "s", *measured, status=2)
    assert "one goal" in nippas("ask", "s", *flags, "--threshold", 1, status=2)


@pytest.mark.slow
def test_a_design_from_flags(nippas, tmp_path):
    (tmp_path / "spring.py").write_text(SPRING)
    flags = "--choose", "a", "--maximize", "other", "--at-most", "rise=2.5@0.1"
    nippas("run", "spring.py:model", "-d", "s", "-n", 9, "--no-report")
    (point,) = rows(nippas("ask", "s", *flags, "--at-least", "gap=-1"))
    a, b = map(float, point.values())
    assert a == pytest.approx(0.7, abs=0.15)
    (tmp_path / "told.csv").write_text(f"a,b,rise,gap,other\n{a},{b},{a + b},{a - b},{a}\n")
    nippas("tell", "s", "told.csv")
    best = json.loads(nippas("stats", "s", "--json"))["optimum"]
    assert best["point"]["a"] == pytest.approx(0.7, abs=0.01)
    assert best["risks"]["gap"]["limit"] == "gap >= -1"
    assert "name=value@risk" in nippas("ask", "s", *flags, "--at-least", "3", status=2)
    assert "needs --choose" in nippas("ask", "s", *flags[2:], status=2)
