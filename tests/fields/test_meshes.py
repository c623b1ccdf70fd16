"""Meshes, their files, and the outputs that a study file picks from them."""

import math
import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
from support import ROOT

import nippas_torch as nt
from benchmarks.problems.fields import square
from nippas_torch._cli.main import main
from nippas_torch._outputs.fields.cells import KINDS, nodes_of
from nippas_torch._outputs.fields.transfer import transfer
from nippas_torch._report.raster import rasterised
from nippas_torch.models._outside.field_picks import FieldPick

needs_ccx = pytest.mark.skipif(shutil.which("ccx") is None, reason="needs CalculiX")
CLAMP = ROOT / "examples" / "clamp"


def picked(folder, file, field, **keys):
    found = FieldPick.of({"file": file, "field": field, **keys}, "name").read(folder)[0]
    return np.linalg.norm(found.values, axis=1) if found._is_norm else found.values


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([[0, 0], [1, 0]], {"line": [[1, 2]]}, "from 0 to 1"),
        ([[0, 0], [1, 0]], {"triangle": [[0, 1]]}, r"shape \(m, 3\)"),
        ([[0, 0], [1, 0]], {"rod": [[0, 1]]}, "unknown kind"),
        ([[0, 0], [1, math.nan]], {"line": [[0, 1]]}, "finite"),
        (np.zeros((2, 5)), {"line": [[0, 1]]}, "1 to 3"),
    ],
)
def test_a_bad_mesh_names_its_fault(points, cells, message):
    with pytest.raises(nt.InputError, match=message):
        nt.Mesh(points, cells)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_cell_carries_a_linear_field_exactly(kind):
    random = np.random.default_rng(KINDS.index(kind))
    nodes = nodes_of(kind)
    size = nodes.shape[1]
    points = nodes @ (np.eye(size) + 0.2 * random.normal(size=(size, size)))
    inside = random.dirichlet(np.full(len(nodes), 0.3), 40) @ points
    source = nt.Mesh(points, {kind: [[*range(len(nodes))]]})
    carried = transfer(source, nt.Mesh(inside, {"line": [[0, 1]]}), "points")
    slope = random.normal(size=size)
    np.testing.assert_allclose(carried.matrix @ (points @ slope), inside @ slope, atol=1e-8)
    assert carried.outside == 0


def test_a_pixel_sees_the_nearest_triangle():
    flat = np.array([[-0.5, -0.5], [99.4, -0.5], [-0.5, 99.4]])
    points = np.vstack([np.c_[flat / 2, [1, 1, 1]], np.c_[flat, [0, 0, 0]]])
    raster = rasterised(points, np.arange(6).reshape(2, 3), (100, 100))
    assert np.bincount(raster.triangles) == pytest.approx([1250, 3750], rel=0.03)
    corners = points[3 * raster.triangles[:, None] + np.arange(3), 0]
    np.testing.assert_allclose((corners * raster.weights).sum(1), raster.pixels % 100, atol=1e-9)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "msh"])
def test_tensors_of_any_file_give_their_invariants(suffix, tmp_path):
    mesh = square(3)
    random = np.random.default_rng(1)
    principal = np.sort(random.normal(size=(9, 3)))
    turns = np.linalg.qr(random.normal(size=(9, 3, 3)))[0]
    tensors = (turns * principal[:, None]) @ turns.mT
    points = np.pad(mesh.points.numpy(), ((0, 0), (0, 1)))
    whole = meshio.Mesh(
        points, [("quad", mesh.cells["quad"].numpy())], {"S": tensors.reshape(9, 9)}
    )
    file = f"part.{suffix}"
    whole.write(tmp_path / file, "gmsh22" if suffix == "msh" else None)
    mises = np.linalg.norm(principal - np.roll(principal, 1, 1), axis=1) / 2**0.5
    np.testing.assert_allclose(picked(tmp_path, file, "S", component="mises"), mises)
    highest = picked(tmp_path, file, "S", component="max_principal")
    np.testing.assert_allclose(highest, principal[:, 2])
    np.testing.assert_allclose(picked(tmp_path, file, "S", component=2), tensors[:, 0, 1])
    with pytest.raises(nt.SolveError, match="has no field 'T'"):
        picked(tmp_path, file, "T")
    content = (tmp_path / file).read_bytes()
    (tmp_path / file).write_bytes(content[: len(content) // 2])
    with pytest.raises(nt.InputError, match=f"cannot read {file}"):
        picked(tmp_path, file, "S")


@pytest.fixture(scope="module")
def clamp(tmp_path_factory):
    """The example at 1,000 N, where it is elastic."""
    folder = shutil.copytree(CLAMP, tmp_path_factory.mktemp("frd") / "clamp")
    deck = (folder / "clamp.inp").read_text()
    (folder / "clamp.inp").write_text(
        deck.replace("{{strength}}", "300.").replace("{{force}}", "1000.")
    )
    for command in [sys.executable, "mesh.py", "15"], ["ccx", "clamp"]:
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


@needs_ccx
def test_the_stress_of_the_clamp_is_that_of_winklers_curved_beam(clamp):
    neutral = 15 / math.log(35 / 20)
    inner = 1000 / 150 * (1 + 27.5 * (neutral - 20) / (27.5 - neutral) / 20)
    for component in "yy", "SYY", "mises", "max_principal":
        found = picked(clamp, "clamp.frd", "STRESS", component=component)
        assert found.max() == pytest.approx(inner, rel=0.04)
    half = picked(clamp, "clamp.frd", "STRESS", component="yy", occurrence=1)
    assert half.max() == pytest.approx(inner / 2, rel=0.04)
    assert repr(nt.Mesh.read(clamp / "clamp.frd")) == "Mesh(680 points, 432 hexahedron)"


@needs_ccx
def test_a_damaged_frd_file_is_never_read_as_numbers(clamp, tmp_path):
    content = (clamp / "clamp.frd").read_bytes()
    whole = picked(clamp, "clamp.frd", "DISP")
    (tmp_path / "windows.frd").write_bytes(content.replace(b"\n", b"\r\n"))
    np.testing.assert_array_equal(picked(tmp_path, "windows.frd", "DISP"), whole)
    for cut in np.random.default_rng(0).integers(1000, len(content) - 20, 12):
        (tmp_path / f"{cut}.frd").write_bytes(content[:cut])
        with pytest.raises(nt.InputError, match="cut off"):
            picked(tmp_path, f"{cut}.frd", "DISP")
    middle = content.rindex(b" -1", 0, -500)
    (tmp_path / "short.frd").write_bytes(content[: middle + 20] + content[middle + 23 :])
    with pytest.raises(nt.InputError, match="damaged"):
        picked(tmp_path, "short.frd", "DISP")


@needs_ccx
@pytest.mark.slow
def test_the_tutorial_of_fields(tmp_path, capsys):
    assert (CLAMP / "study.toml").read_text() in (ROOT / "docs/tutorials/fields.md").read_text()
    file = str(shutil.copytree(CLAMP, tmp_path / "clamp") / "study.toml")
    assert main(["check", file]) == 0
    assert main(["run", file, "-n", "12", "--no-progress"]) == 0
    assert "P('peak of stress' > 280)" in capsys.readouterr().out
    found = meshio.read(tmp_path / "clamp/runs/study/fields.vtu")
    yields = found.point_data["plastic_strain_exceedance"]
    radii = np.linalg.norm(found.points[:, :2], axis=1)
    assert yields[radii < 20.1].max() > 0.2
    assert not yields[radii > 27].any()
    page = (tmp_path / "clamp/runs/study/report.html").read_text()
    for text in "exceeds 280 MPa with a probability", "largest at x = ", "fields.vtu", "[MPa]":
        assert text in page
    for text in "tol=", "()", "fit:", "learned":
        assert text not in page.partition("<body>")[2]
