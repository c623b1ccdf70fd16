"""What a release offered and stored keeps working."""

import functools
import json
import math
import re
import shutil

import pytest
import torch
from interface import flags, printed_names, public_names
from problems import levels
from problems.curves import SPACE as PLACES
from problems.curves import STEPS, drained, short_tank
from problems.networks import Fin
from released_models import SPACE, scaled
from support import ROOT, SQUARE, python, run, wave

import nippas_torch as nt
from nippas_torch.trainers import PINNSolver

FIXTURES = ROOT / "tests" / "fixtures"
DOCUMENTED = FIXTURES / "documented.json"
FORMATS = sorted(FIXTURES.glob("format-*"))


def breaks(old, new):
    """Tell whether a call that suits the parameters `old` may not suit `new`."""
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    names = {one[0] for one in old}
    defaults = {name: default for name, _, default in new}
    return (
        [one[:2] for one in new[: len(positional)]] != [one[:2] for one in positional]
        or any(name not in defaults or was not in (None, defaults[name]) for name, _, was in old)
        or any(n not in names and default is None and "VAR" not in kind for n, kind, default in new)
    )


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]])
    for new in [b, a], [a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]:
        assert breaks([a, b], new)


def test_a_documented_name_keeps_its_signature_or_stands_in_the_changelog():
    now = public_names()
    unreleased = (ROOT / "CHANGELOG.md").read_text().split("\n## ")[1]
    broken = [
        name.removesuffix(".__init__").split(".")[-2:]
        for name, old in json.loads(DOCUMENTED.read_text())["names"].items()
        if name not in now or (old is not None and breaks(old, now[name] or []))
    ]
    assert [name for name in map(".".join, broken) if f"`{name}`" not in unreleased] == []


def test_documented_flags_keep_their_meaning():
    now, released = flags(), json.loads(DOCUMENTED.read_text())["flags"]
    for flag, old in released.items():
        assert set(old.pop("choices") or ()) <= set(now[flag].pop("choices") or ()), flag
        assert now.pop(flag) == old, flag
    added = [flag for flag in now if f"{flag.split()[0]} --help" in released]
    assert not any(now[flag]["required"] for flag in added)


@pytest.mark.slow
def test_the_command_prints_the_released_columns_and_keys():
    now = printed_names()
    for command, names in json.loads(DOCUMENTED.read_text())["printed"].items():
        assert set(names) <= set(now[command]), command


# A forked child has loaded nothing, like a new process, and spares the import of torch.
OPEN_EACH = """
import json, os, pathlib, sys, torch, nippas_torch as nt
from nippas_torch._base.tensors import as_real
load = nt.load
for path in map(pathlib.Path, sys.argv[1:]):
    if os.fork() == 0:
        s, z = load(path), json.loads(path.with_suffix(".json").read_text())["points"]
        values = {"outputs": s(z), "errors": s.error_indicator(z), "mean": s.mean()}
        values["sampling"] = s.integration_error().max()[None]
        lists = {name: as_real(value).tolist() for name, value in values.items()}
        print(json.dumps(lists), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0, path
"""


@pytest.mark.slow
@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_stored_surrogates_open_in_a_new_process(folder, tmp_path):
    paths = sorted(folder.glob("surrogates/*.safetensors"))
    lines = python("-c", OPEN_EACH, *paths, cwd=tmp_path).splitlines()
    assert paths
    for path, line in zip(paths, lines, strict=True):
        expected = json.loads(path.with_suffix(".json").read_text())
        found = json.loads(line)
        sampling = found.pop("sampling")[0]
        # Format 1 holds only smooth surrogates, whose means need no sampling.
        slack = {} if folder.name == "format-1" else {"mean": 6 * sampling}
        for name, value in found.items():
            relative, absolute = 1e-3 if name == "errors" else 1e-8, 1e-12 + slack.get(name, 0)
            torch.testing.assert_close(value, expected[name], rtol=relative, atol=absolute)


RESUME = """
import torch, nippas_torch as nt
from nippas_torch import models
from nippas_torch.trainers import PINNSolver
from problems.networks import SMALL, Fin, output, tip
model = models.SteadyAdvectionDiffusion(points=59)
study = nt.Study(model, model.space(), "study")
counts = [len(study.points), len(study.failures), len(study.pending)]
torch.testing.assert_close(nt.load("study")(study.points), study.outputs)
error = study.run(20, progress=False).surrogate.validate(model).error
solver, z = PINNSolver(Fin(), "zoo", recipe=SMALL), [2.0, 0.5]
print(*counts, solver(z).info["start"], error, output(solver, z) / tip(z))
"""


@pytest.mark.slow
@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_a_stored_study_and_zoo_go_on_in_a_new_process(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    *found, error, ratio = python("-c", RESUME, cwd=tmp_path).split()
    assert found == ["6", "1", "1", "hit"]
    assert float(error) < 1e-3
    assert float(ratio) == pytest.approx(1, rel=1e-5)


NETWORKS_AGAIN = """
from problems.networks import Loaded, Spring
from nippas_torch.trainers import PINNSolver
spring = PINNSolver(Spring(), "windows", tol=1e-3)
load = PINNSolver(Loaded(), "unknowns").nearest([1.0]).unknowns["load"]
print(spring([1.0, 1.0]).info["start"], spring.nearest([1, 1])([30.0])["v"].item())
print(load.value, load.uncertainty)
"""


@pytest.mark.slow
@pytest.mark.parametrize("folder", FORMATS[2:], ids=lambda path: path.name)
def test_stored_windows_and_unknowns_open_in_a_new_process(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    start, swing, load, uncertainty = python("-c", NETWORKS_AGAIN, cwd=tmp_path).split()
    assert (start, float(swing)) == ("hit", pytest.approx(math.cos(30), abs=2e-3))
    assert abs(float(load) - 3) < 3 * float(uncertainty) < 1e-2


CHILD_AGAIN = """
from problems.networks import Fin, Queue, tip
from nippas_torch.trainers import PINNSolver
solver = PINNSolver(Fin(), "children", tol=1e-7)
found = solver([3.0, 0.7])
print(found.info["start"], found.info["is_child"])
print(solver.qoi(found.values).item() / tip([3.0, 0.7]))
print(*PINNSolver(Queue(), "law").nearest([0.3])([[-0.3, 1.0], [-0.1, 1.0]])["n"].tolist())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", [one for one in FORMATS if one.name >= "format-4"], ids=lambda path: path.name
)
def test_stored_children_and_laws_open_in_a_new_process(folder, tmp_path):
    for name in "children", "law":
        shutil.copytree(folder / name, tmp_path / name)
    start, is_child, ratio, *densities = python("-c", CHILD_AGAIN, cwd=tmp_path).split()
    assert [*map(float, densities)] == pytest.approx([0.3, 0.9], abs=0.02)
    assert (start, is_child, float(ratio)) == ("hit", "True", pytest.approx(1, abs=2e-7))


@pytest.mark.slow
@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_stored_networks_serve_as_parents(folder, tmp_path):
    shutil.copytree(folder / "zoo", tmp_path / "zoo")
    solver = PINNSolver(Fin(), tmp_path / "zoo", tol=1e-5)
    stored = {entry.name for entry in solver.zoo.entries()}
    child = solver.network([2.5, 0.6]).entry
    assert child.is_child
    assert child.parent in stored


ANSWER_AGAIN = """
import pathlib, nippas_torch as nt, support
stored = nt.Study.open(".").result()
assert (stored.posterior or stored.optimum).summary() == pathlib.Path("summary.txt").read_text()
for result in stored, nt.Study(support.wave, nt.Box(support.SQUARE), ".").result():
    print(result.optimum.value if result.optimum else result.posterior.mean()[0].item())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format-*/*/summary.txt")), ids=lambda p: p.parent.name
)
def test_a_stored_goal_and_its_answer_open_in_a_new_process(path, tmp_path):
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True)
    stored, again = map(float, python("-c", ANSWER_AGAIN, cwd=tmp_path).split())
    assert again == pytest.approx(stored, rel=0.1)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-*/curves")))
def test_a_stored_study_of_curves_goes_on(path, tmp_path):
    study = nt.Study(short_tank, PLACES, shutil.copytree(path, tmp_path / "study"))
    assert study.run(4, progress=False).surrogate["level"].axis.tolist() == STEPS[::16].tolist()
    exact = drained(study.points.numpy(), STEPS[::16])
    assert study.outputs[:, :-1].numpy() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-*/levels")))
def test_a_stored_study_of_levels_goes_on(path, tmp_path):
    stored = nt.Study.open(path).result()
    study = nt.Study(levels.LEVELS, levels.SPACE, shutil.copytree(path, tmp_path / "study"))
    result = study.run(5, progress=False)
    assert result.cost == pytest.approx(stored.cost + 1, abs=0.1)
    assert study.points[: stored.solves].equal(nt.Study.open(path).points)


def test_the_fixtures_hold_every_kind_of_part():
    stored = b"".join(
        path.read_bytes() for path in FIXTURES.glob("format-*/surrogates/*.safetensors")
    )
    found = {kind.decode() for kind in re.findall(rb'"part\\": \\"([a-z -]+)', stored)}
    assert set(nt.Surrogate._kinds) - found == set()


@pytest.mark.slow
def test_loading_knows_every_kind_of_part(tmp_path):
    small = nt.Box(SQUARE).where(lambda z: z.sum(1) < 0.3)
    expected = run(wave, small, 6, directory=tmp_path).surrogate([0.1, 0.1]).item()
    code = (
        "import importlib, pkgutil, sys, nippas_torch as nt\n"
        "surrogate = nt.load('.'); known = set(surrogate._kinds)\n"
        "for found in pkgutil.walk_packages(nt.__path__, 'nippas_torch.'):\n"
        "    if not found.name.split('.')[1].startswith(('__', 'trainers', 'checkpoints')):\n"
        "        importlib.import_module(found.name)\n"
        "print(surrogate([0.1, 0.1]).item(), *set(surrogate._kinds) - known)"
    )
    assert python("-c", code, cwd=tmp_path).split() == [repr(expected)]


@pytest.mark.slow
def test_studies_of_the_release_resume_with_their_unchanged_models(tmp_path):
    shutil.copytree(FIXTURES / "releases" / "597b76d-studies", tmp_path, dirs_exist_ok=True)
    code = (
        "from released_models import *\n"
        "for name, model in models('work').items():\n"
        "    nt.Study(model, SPACE, name).run(4, progress=False)\n"
        "    print(nt.Study(model, SPACE, name).run(5, progress=False).surrogate.mean().item())"
    )
    means = list(map(float, python("-c", code, cwd=tmp_path).split()))
    assert means == pytest.approx([1.3] * 4, rel=1e-9)
    shutil.copytree(FIXTURES / "releases" / "597b76d-studies" / "partial", tmp_path / "again")
    with pytest.raises(nt.StorageError, match="factor has changed"):
        nt.Study(functools.partial(scaled, factor=4.0), SPACE, tmp_path / "again")


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_a_changed_dtype_is_noticed(folder, tmp_path):
    content = (folder / "surrogates" / "product.safetensors").read_bytes()
    for old, new in (b'"F64"', b'"I64"'), (b'"I64"', b'"F64"'):
        for match in re.finditer(old, content):
            (tmp_path / "s").write_bytes(content[: match.start()] + new + content[match.end() :])
            with pytest.raises(nt.StorageError, match="damaged"):
                nt.load(tmp_path / "s")


UNPICKLE = """
import json, sys, torch
held = torch.load("surrogates.pt", weights_only=False)
assert "Stopped after 5 solves" in held["result"].summary()
held["result"] = held["result"].surrogate
for name, expected in json.load(open("expected.json")).items():
    torch.testing.assert_close(held[name](expected["points"]).tolist(), expected["outputs"])
    assert held[name].mean().isfinite().all()
    held[name].save(f"{sys.argv[1]}/{name}")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("releases/*-pickles")), ids=lambda p: p.name
)
def test_pickles_of_the_releases_load_in_a_new_process(folder, tmp_path):
    python("-c", UNPICKLE, tmp_path, cwd=folder)
    expected = json.loads((folder / "expected.json").read_text())["linear"]
    outputs = nt.load(tmp_path / "linear")(expected["points"])
    torch.testing.assert_close(outputs.tolist(), expected["outputs"])


@pytest.mark.slow
def test_a_pickled_posterior_of_the_release_loads_in_a_new_process():
    code = "import torch; print(torch.load('posterior.pt', weights_only=False).summary(), end='')"
    folder = FIXTURES / "releases" / "0db5c3f-pickles"
    assert python("-c", code, cwd=folder) == (folder / "posterior.txt").read_text()


@pytest.mark.slow
def test_solves_that_a_release_misread_are_read_again(tmp_path):
    """It took yield_stress = 355 for the stress, which is 100 times a load from 1 to 2."""
    shutil.copytree(FIXTURES / "releases" / "0db5c3f-misread", tmp_path, dirs_exist_ok=True)
    run_again = "-m nippas_torch run study.toml -d study -n 4 --no-report --no-progress"
    python(*run_again.split(), cwd=tmp_path)
    assert nt.load(tmp_path / "study").mean().item() == pytest.approx(150)


DAM_AGAIN = """
import json, pytest, nippas_torch as nt
from nippas_torch.models import DamBreak
from nippas_torch.trainers import PINNSolver
solver = PINNSolver(DamBreak(), "zoo")
study = nt.Study(solver, DamBreak().space(), "study")
for z, output, depth in zip(study.points, study.outputs, json.load(open("depths.json"))):
    assert solver.nearest(z)([0.3, 0.6])["h"].item() == pytest.approx(depth)
    found = solver(z)
    assert found.info["start"] == "hit"
    assert solver.qoi(found.values).item() == pytest.approx(output.item())
print(study.run(3, progress=False).solves, study.infos[2]["start"], study.infos[2]["field_error"])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("**/*dam-break")), ids=lambda path: path.name
)
def test_a_stored_dam_break_keeps_its_networks_and_resumes(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    solves, start, error = python("-c", DAM_AGAIN, cwd=tmp_path).split()
    assert (solves, start) == ("3", "warm")
    assert float(error) < 3e-3
