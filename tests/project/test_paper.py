"""The script that repeats the paper, and the rules by which it judges."""

import importlib
import re

import numpy as np
import pytest
from support import ROOT, python


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return lambda name: importlib.import_module(f"paper.{name}")


@pytest.mark.slow
def test_a_quick_run_writes_every_figure_and_claim_and_resumes(tmp_path):
    script, folder = ROOT / "scripts" / "reproduce_paper.py", tmp_path / "runs" / "paper" / "quick"
    python(script, "--quick", cwd=tmp_path)
    page = (folder / "paper.md").read_text(encoding="utf-8")
    figures = re.findall(r"\]\((figures/.*)\)", page)
    assert [(folder / name).stat().st_size > 5000 for name in figures] == [True] * 6

    def claims(text):
        return re.findall(r"^\| \d \| (.*?) \|", text, re.MULTILINE)

    assert claims(page) == claims((ROOT / "docs" / "paper.md").read_text(encoding="utf-8"))
    kept = {path: path.stat().st_mtime_ns for path in folder.rglob("*.json")}
    lost = folder / "regions" / "disc" / "0.json"
    content = lost.read_text()
    lost.unlink()
    python(script, "--quick", "regions", "dam_break", cwd=tmp_path)
    assert lost.read_text() == content
    assert [path for path, time in kept.items() if path.stat().st_mtime_ns != time] == [lost]


def test_the_smolyak_grid_has_the_known_sizes_and_exactness(paper):
    x = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    smolyak = paper("smolyak").smolyak
    assert [smolyak(max, level, x)[0] for level in range(1, 9)] == [
        *(5, 13, 29, 65),
        *(145, 321, 705, 1537),
    ]
    values = smolyak(lambda a, b: a**8 + a**4 * b**2 - b**7, 3, x)[1]
    np.testing.assert_allclose(values, x[:, 0] ** 8 + x[:, 0] ** 4 * x[:, 1] ** 2 - x[:, 1] ** 7)


def test_exponential_rates_are_told_from_algebraic_ones(paper):
    curves, counts = paper("curves"), np.arange(5.0, 301, 5)
    rates = [np.exp(-counts / 3), np.exp(-np.sqrt(counts)), counts**-4, counts**-0.5]
    verdicts = [curves.is_exponential(curves.last_doublings(counts, rate)) for rate in rates]
    assert verdicts == [True, True, False, False]
