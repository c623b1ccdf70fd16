"""The HTML report. The check in a browser runs where Chromium or Chrome is on the PATH."""

import json
import os
import re
import shutil
import subprocess

import pytest
from support import SQUARE, run, wave

import nippas_torch as nt
from nippas_torch import models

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
