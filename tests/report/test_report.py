"""The HTML report. The check in a browser runs where Chromium or Chrome is on the PATH."""

import itertools
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats
from support import SQUARE, run, wave

import nippas_torch as nt
from nippas_torch import models
from nippas_torch._base.digits import known_row, rounded
from nippas_torch._report.axis_titles import dress
from nippas_torch._report.figures import Views
from nippas_torch._report.labels import Labels

BROWSER = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
MEASURE = """<script>onload = () => { document.title = JSON.stringify({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  drawn: [...document.images].map(image => image.naturalWidth > 0),
  rows: new Set([...document.images].map(image => image.offsetTop)).size }) }</script>"""


def test_names_stay_text_in_the_report(tmp_path):
    names = ["<script>alert(1)</script>", r"$\nope{$"]
    study = nt.Study(
        wave, nt.Box(dict(zip(names, SQUARE.values(), strict=True))), output_names=["<b>$u$"]
    )
    study.report(tmp_path / "r.html", study.run(4, progress=False), title=names[0])
    page = (tmp_path / "r.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page


STEEL = nt.Independent(
    {"modulus": stats.norm(210e3, 6e3), "poisson": 0.3, "load": stats.uniform(100, 100)}
)
LONG_NAME = "equivalent plastic strain at the weld"


def strip(z):
    modulus, _, load = z.tolist()
    return {"stress": 2 * load, LONG_NAME: load / modulus, "noise": np.sin(1e4 * load)}


def test_the_report_opens_with_the_answer_and_names_what_is_rough(tmp_path):
    study = nt.Study(strip, STEEL)
    result = study.run(12, progress=False)
    units = {"stress": "MPa", "load": "N"}
    study.report(tmp_path / "r.html", result, thresholds={"stress": 350}, units=units)
    page = (tmp_path / "r.html").read_text()
    findings = page.partition("<h2>Findings")[2].partition("<h2>")[0]
    chance = re.search(r"stress exceeds 350 MPa with a probability of ([\d.]+)%", findings)
    assert float(chance[1]) == pytest.approx(25, abs=1.5)
    assert re.search(r"stress is 30\d MPa on average, and from 2\d\d MPa to 3\d\d MPa", findings)
    assert "involves mostly load (100%)" in findings
    assert re.search("The figures of [^.]*noise are rough", findings)
    assert "max_solves" not in findings
    assert "<td>stress [MPa]</td>" in page
    assert "<th>load [N]</th>" in page
    assert "<th>poisson</th>" not in page
    assert page.count("<img") == page.count("</strong>") > 3
    with pytest.raises(nt.InputError, match="a threshold is for 'strain'"):
        study.report(tmp_path / "r.html", result, thresholds={"strain": 1})


@pytest.mark.filterwarnings("ignore::nippas_torch.AccuracyWarning")
def test_no_ticks_collide_and_no_title_is_cut_off():
    study = nt.Study(strip, STEEL)
    views = Views(study.run(8, progress=False).surrogate)
    figures = [views.response()[1], views.sensitivity(views.shares)[1]]
    for figure in [*figures, views.locations(study.points, study.points[:0])]:
        dress(figure, Labels({"modulus": "MPa"}, {}))
        FigureCanvasAgg(figure).draw()
        for panel in figure.axes:
            low, high = panel.get_xlim()
            ticks = [one for one in panel.get_xticklabels() if low <= one.get_position()[0] <= high]
            boxes = [one.get_window_extent() for one in ticks]
            assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
            title = panel.xaxis.label.get_window_extent()
            assert 0 <= title.x0 <= title.x1 <= figure.bbox.x1


def test_the_figures_of_one_quantity_share_a_notation():
    assert known_row([1.56e-3, 1e-6], [6e-5, 7e-6]) == ["0.00156 ± 0.00006", "0.000001 ± 0.000007"]
    assert rounded([210094.0, 6301.0, 199890.0], 630) == ["210100", "6300", "199900"]
    assert rounded([2.1e11, 6.3e9], 6e8) == ["2.100e+11", "0.063e+11"]


def test_a_subclass_with_other_outputs_does_not_inherit_a_name():
    class Both(models.BlockDiffusion):
        def qoi(self, v):
            return v[..., :2]

    for kind, names in (models.BlockDiffusion, ["v_mean"]), (Both, ["u1", "u2"]):
        model = kind(2, 4)
        assert run(model, model.space(), 3).surrogate.output_names == names


@pytest.mark.parametrize("is_series", [True, False])
@pytest.mark.slow
def test_a_series_is_shown_over_time_and_a_field_of_the_same_length_is_not(is_series, tmp_path):
    class Sensor(models.UnsteadyBurgers):
        def qoi(self, v):
            return v[..., 50] if is_series else v[..., -1, :]

    study = nt.Study(Sensor(102), Sensor.space(), fit="learned")
    study.report(tmp_path / "r.html", study.run(3, progress=False))
    assert study.outputs.shape == (3, 101)
    assert ("output at t = 0.5<" in (tmp_path / "r.html").read_text()) == is_series


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
def test_the_page_suits_a_narrow_and_a_wide_window(tmp_path):
    study, page = nt.Study(wave, nt.Box(SQUARE)), tmp_path / "r.html"
    study.report(page, study.run(12, progress=False))
    page.write_text(page.read_text() + MEASURE)
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [BROWSER, "--headless", "--no-first-run", *(f"--disable-{one}" for one in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", page.as_uri()]
    found = {}
    for width in 500, 1600:
        shown = subprocess.run(
            [*command, f"--window-size={width},900"], capture_output=True, text=True, timeout=120
        )
        found[width] = json.loads(re.search("<title>(.*?)</title>", shown.stdout)[1])
    assert found[500] == {"overflow": 0, "drawn": [True] * 5, "rows": 5}
    assert found[1600]["overflow"] == 0
    assert found[1600]["rows"] <= 3
