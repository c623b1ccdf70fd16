"""The examples, the manual, and the wheel."""

import ast
import doctest
import json
import math
import pkgutil
import re
import runpy
import shutil
import subprocess
import zipfile
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, python

import nippas_torch as nt
from nippas_torch import models, trainers


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def execute(name):
        variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return variables, capsys.readouterr().out

    return execute


def test_the_readme_example(example):
    assert (ROOT / "examples" / "own_solver.py").read_text() in (ROOT / "README.md").read_text()
    variables, printed = example("own_solver")
    assert "below tol" in printed
    exact = (1 - 1 / math.cosh(math.sqrt(4 / 0.5) / 2)) / 4
    assert variables["result"].surrogate([0.5, 4.0]).item() == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_the_scikit_fem_example(example):
    variables, printed = example("scikit_fem")
    assert variables["result"].fit == "reduced"
    assert float(printed.split()[-1]) < 3e-6


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("scikit_fem_in_time", 1e-5),
        ("fipy_log_normal", 1e-3),
        ("scipy_solve_ivp", 1e-4),
        ("scikit_fem_modes", 1e-5),
        ("scikit_fem_sweep", 1e-6),
    ],
)
@pytest.mark.slow
def test_other_peoples_solvers_get_reduced_models(name, error, example):
    variables, printed = example(name)
    assert variables["result"].fit == "reduced"
    assert float(printed.split()[-1]) < min(error, 3 * variables["result"].error_estimate)


def test_the_papers_loop_makes_the_solves_of_a_run(example):
    loop = SimpleNamespace(**example("paper_loop")[0])
    study = nt.Study(loop.solver, loop.space, fit="graded", measure="weighted")
    surrogate, z = study.run(60, progress=False).surrogate, loop.space.sample(50, seed=1)
    torch.testing.assert_close(loop.study.points, study.points, rtol=0, atol=1e-12)
    torch.testing.assert_close(loop.surrogate(z), surrogate(z), rtol=0, atol=1e-10)


def test_the_table_of_the_papers_steps_names_code_that_exists():
    page = (ROOT / "docs" / "architecture.md").read_text()
    places = re.findall(r"`([\w.]+)` in `(_\w+/[\w/]+)\.py`", page)
    assert len(places) >= 7
    for name, module in places:
        pkgutil.resolve_name(f"nippas_torch.{module.replace('/', '.')}:{name}")


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {nt.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_example_of_gradient_descent(example):
    found = json.loads(example("gradient_descent")[1].split(":")[1])
    assert found == pytest.approx([1.3, 0.4], abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_lightning_model_trains_through_a_surrogate_and_loads_safely(example):
    with torch.random.fork_rng():
        assert float(example("lightning_controller")[1].split()[-1]) < 2


def test_the_example_of_a_goal(example):
    assert len((ROOT / "examples" / "own_goal.py").read_text().splitlines()) < 30
    variables, printed = example("own_goal")
    z, result = variables["space"].sample(20_000, seed=1), variables["result"]
    assert result.stop_reason == "tolerance"
    assert "the sign may be wrong on" in printed
    assert (result.surrogate(z)[:, 0] * variables["growth"](z) < 0).double().mean() < 6e-3


def executed(page):
    blocks = re.findall(
        r"(?<!<!-- not run -->\n)```python\n(.*?)```",
        (ROOT / "docs" / f"{page}.md").read_text().partition("## Fewer solves, from")[0],
        re.DOTALL,
    )
    variables = {}
    exec("\n".join(blocks), variables)
    return SimpleNamespace(**variables)


@pytest.mark.parametrize(
    "page",
    [
        "solvers",
        "inputs",
        "statistics",
        "pinns",
        "long-runs",
        "programs",
        pytest.param("levels", marks=pytest.mark.slow),
        pytest.param("curves", marks=pytest.mark.slow),
        pytest.param("fields", marks=pytest.mark.slow),
        pytest.param("goals", marks=pytest.mark.slow),
    ],
)
def test_the_code_of_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any(isinstance(value, nt.Space | nt.Result) for value in vars(executed(page)).values())


@pytest.mark.slow
def test_the_readme_matches_its_picture_and_its_equations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, drawn = executed("../README"), executed("tutorials/first-study").sag
    assert page.sag.solves == drawn.solves
    torch.testing.assert_close(
        page.sag.quantile([0.5, 0.96]), drawn.quantile([0.5, 0.96]), rtol=1e-3, atol=0
    )
    assert page.tip([2.25]).item() == pytest.approx(1 / math.cosh(1.5), rel=3e-3)
    assert page.beam(page.posterior.sample(500).T).mean().item() == pytest.approx(25.75, abs=0.2)


def test_the_first_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = executed("tutorials/first-study")
    truth = page.beam(page.space.sample(400_000).T)["sag in mm"]
    assert page.result.stop_reason == "tolerance"
    assert page.sag.mean().item() == pytest.approx(truth.mean().item(), rel=5e-3)
    assert page.sag.std().item() == pytest.approx(truth.std().item(), rel=5e-3)
    risk = (truth > 30).double().mean().item()
    assert page.sag.exceedance(30.0).probability.item() == pytest.approx(risk, rel=0.05)


@pytest.mark.slow
def test_the_calibration_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = executed("tutorials/calibration")
    misses = page.posterior.mean() - torch.tensor([78e3, 228, 5.4])
    assert (misses.abs() < 2.5 * page.posterior.std()).all()
    assert (
        page.band.lower[0] < page.real(900)["r13"] < page.band.upper[0] < 1.3 * page.band.lower[0]
    )
    assert page.choice.names[0] == "r13"


@pytest.mark.slow
def test_the_design_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = executed("tutorials/design")
    medians = page.tube(torch.tensor([*page.best.point.values(), 60e3, 280], dtype=torch.float64))
    assert page.result.stop_reason == "tolerance"
    for name, sigma in ("crushing", math.hypot(0.15, 0.07)), ("buckling", 0.15):
        risk = math.erfc(-math.log(medians[name]) / sigma / 2**0.5) / 2
        assert 3e-4 < risk <= 1.1e-3


def test_the_deck_tutorial_shows_its_example():
    page = (ROOT / "docs/tutorials/input-deck.md").read_text()
    assert (ROOT / "examples/calculix/study.toml").read_text() in page


def test_the_finite_element_tutorial():
    page = executed("tutorials/finite-elements")
    assert page.result.surrogate.validate(page.plate).error < page.plain.error_estimate / 100


@pytest.mark.slow
def test_the_nonlinear_tutorial():
    page = executed("tutorials/nonlinear")
    k, beta, power = (z := page.space.sample(50)).T
    exact = (1 + beta * power / (4 * k)).log() / beta
    torch.testing.assert_close(page.result.surrogate(z)[:, 0], exact, rtol=5e-3, atol=0)
    assert sorted(info["jacobians"] for info in page.study.infos)[10] == 1


@pytest.mark.slow
def test_the_pinn_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = executed("tutorials/pinn-zoo")
    z = page.study.points
    exact = 293 + 57 / (0.05 * (1000 * z[:, 1] / z[:, 0]).sqrt()).cosh()
    torch.testing.assert_close(page.study.outputs[:, 0], exact, atol=5e-3, rtol=0)
    starts = [info["start"] for info in page.second.infos]
    assert starts == ["hit"] * page.reused + ["warm"] * (14 - page.reused)
    assert page.reused > 7


def test_the_table_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(nt.DataWarning, match="row 18"):
        page = executed("tutorials/tables-and-clusters")
    turns = math.cos(math.radians(4)) - math.cos(math.radians(28))
    exact = (60**3 - 20**3) / 120 * turns / math.radians(24)
    assert page.study.result().surrogate.mean().item() == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, space = (lambda z: z.sum()), nt.Box({"a": (0, 1), "b": (0, 2)})
    result = nt.Study(model, space, "study").run(14, progress=False)
    names = {"nt": nt, "torch": torch, **vars(models), **vars(trainers)}
    names |= {"result": result, "surrogate": result.surrogate}
    folders = [ROOT / name for name in ("nippas_torch", "models", "trainers")]
    runner = doctest.DocTestRunner()
    for path in sorted(path for folder in folders for path in folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            text = isinstance(node, ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node)
            if not text or ">>>" not in text:
                continue
            if "study" in text.partition(">>>")[2]:
                copy = shutil.copytree("study", f"{path.stem}-{node.lineno}")
                names["study"] = nt.Study(model, space, copy)
            runner.run(doctest.DocTestParser().get_doctest(text, names, "", path, 0))
    assert runner.tries > 80
    assert runner.failures == 0


@pytest.mark.slow
def test_the_site_builds_without_a_broken_link(tmp_path):
    python("-m", "mkdocs", "build", "--site-dir", tmp_path, cwd=ROOT)
    reference = (tmp_path / "reference.html").read_text()
    for module in nt, models, trainers:
        assert [n for n in module.__all__ if f'id="{module.__name__}.{n}"' not in reference] == []


@pytest.mark.slow
def test_the_wheel_works_beside_a_users_own_models_and_trainers(tmp_path):
    ignored = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    python(
        "-c",
        "from setuptools import build_meta; build_meta.build_wheel('..')",
        cwd=tmp_path / "source",
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist()} == {
            "nippas_torch",
            f"nippas_torch-{nt.__version__}.dist-info",
        }
        wheel.extractall(tmp_path / "site")
    check_installation(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_a_git_url_installs(tmp_path):
    options = "--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"
    python("-m", "pip", "install", *options, f"git+{ROOT.as_uri()}", cwd=tmp_path)
    check_installation(tmp_path)


def check_installation(tmp_path):
    for name in ("models", "trainers"):
        (tmp_path / "user" / name).mkdir(parents=True)
        (tmp_path / "user" / name / "__init__.py").write_text("raise ImportError")
    code = (
        "from nippas_torch import trainers; from nippas_torch._cli.main import main;"
        "assert main(['run', 'steady', '-n', '3', '--no-report']) == 0;"
        "print(len(trainers.shipped_zoo().entries()), trainers.shipped_zoo().directory)"
    )
    printed = python("-c", code, cwd=tmp_path / "user", env={"PYTHONPATH": str(tmp_path / "site")})
    count, directory = printed.splitlines()[-1].split(" ", 1)
    assert int(count) == len(trainers.shipped_zoo().entries()) > 0
    assert directory.startswith(str(tmp_path / "site"))


def test_a_clone_without_symbolic_links_imports_all_its_packages(tmp_path):
    for name in "nippas_torch", "models", "trainers", "checkpoints":
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True)
        if (link := tmp_path / "nippas_torch" / name).is_symlink():
            link.unlink()
            link.write_text(f"../{name}")
    code = "from nippas_torch import checkpoints as c, models as m; print(m.__file__, c.__file__)"
    assert all(path.startswith(str(tmp_path)) for path in python("-c", code, cwd=tmp_path).split())


def test_make_names_the_python_that_it_needs(tmp_path):
    for name in "Makefile", "pyproject.toml", "constraints.txt":
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / "python3.9"
    old.write_text('#!/bin/sh\n[ "$1" = -V ] && echo Python 3.9.2')
    old.chmod(0o700)
    done = subprocess.run(["make", "demo", f"PYTHON={old}"], cwd=tmp_path, capture_output=True)
    assert b"needs Python 3.11 or later, and found Python 3.9.2" in done.stderr
    assert done.returncode
