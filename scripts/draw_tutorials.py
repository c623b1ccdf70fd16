"""Runs the tutorials' code, and draws their pictures into docs/figures. Name pages to limit it."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import nippas_torch as nt
from nippas_torch._base.plotting import BLUE, ORANGE, RED, panels
from nippas_torch._cli.main import main
from nippas_torch._report.axis_titles import dress
from nippas_torch._report.field_figures import drawn_field
from nippas_torch._report.labels import Labels
from nippas_torch.trainers import training_figures

DOCS = Path(__file__).resolve().parents[1] / "docs"


def beam(page: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(1, width=6.5, height=3.2)
    sags = page["sag"](page["space"].sample(100_000))[:, 0].numpy()
    _, edges, bars = axes.hist(sags, bins=80, range=(5, 45), density=True, color=BLUE)
    for edge, bar in zip(edges, bars, strict=False):
        bar.set_color(ORANGE if edge >= 30 else BLUE)
    title = f"From {page['result'].solves} solves: {(sags > 30).mean():.1%} sag by more than 30 mm"
    axes.set(xlabel="sag in mm", ylabel="probability density", title=title)
    return figure


def plate(page: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(1, width=6.5, height=3.2)
    for name, label, colour in ("result", "with the matrix", BLUE), ("plain", "outputs", ORANGE):
        steps = [(step.solves, step.error_estimate) for step in page[name].history]
        axes.semilogy(*zip(*steps, strict=True), color=colour, label=label)
    axes.set(xlabel="solves", ylabel="estimated relative error")
    axes.legend(frameon=False)
    return figure


def fin(page: dict[str, Any]) -> Figure:
    return training_figures(page["study"], "runs/fin-zoo")[0][1]


def wing(page: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(1, width=6.5, height=3.6)
    runs, points = page["runs"], page["study"].points
    dots = axes.scatter(*points.T, c=page["study"].outputs[:, 0], label="kept")
    axes.scatter(*page["todo"].values.T, s=120, facecolors="none", edgecolors=ORANGE, label="asked")
    axes.scatter(*runs.loc[17, ["angle", "speed"]], marker="x", color=RED, label="discarded")
    axes.set(xlabel="angle", ylabel="speed")
    figure.colorbar(dots, label="lift")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def shaft(page: dict[str, Any]) -> Figure:
    return page["posterior"].plot()


def tube(page: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(1, width=6.5, height=3.6)
    radii, walls, points = np.linspace(20, 80, 60), np.linspace(1, 5, 60), page["study"].points
    # Both ratios are log-normal, so their medians give their risks.
    for name, sigma, colour in ("crushing", np.hypot(0.15, 0.07), RED), ("buckling", 0.15, ORANGE):
        medians = [[page["tube"](np.r_[r, w, 60e3, 280])[name] for r in radii] for w in walls]
        axes.contour(radii, walls, medians, [np.exp(stats.norm.ppf(1e-3) * sigma)], colors=colour)
        axes.plot([], color=colour, label=f"true limit of {name}")
    axes.scatter(points[:, 0], points[:, 1], s=14, color=BLUE, label="solves")
    axes.scatter(*page["best"].point.values(), marker="*", s=150, color="black", label="design")
    axes.set(xlabel="radius in mm", ylabel="wall in mm", ylim=(0.8, 5.2))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def clamp(_: dict[str, Any]) -> Figure:
    shutil.copytree(DOCS.parent / "examples" / "clamp", "clamp")
    main(["run", "clamp/study.toml", "--no-report"])
    stress = nt.load("clamp/runs/study")["stress"]
    labels = Labels({"stress": "MPa"}, {})
    figure = drawn_field("stress", stress, 280, labels).figure
    dress(figure, labels)
    return figure


PAGES = {
    "fields": clamp,
    "calibration": shaft,
    "design": tube,
    "first-study": beam,
    "finite-elements": plate,
    "pinn-zoo": fin,
    "tables-and-clusters": wing,
}
for name in sys.argv[1:] or PAGES:
    draw, text, variables = PAGES[name], (DOCS / "tutorials" / f"{name}.md").read_text(), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), variables)
        draw(variables).savefig(DOCS / "figures" / f"{draw.__name__}.png", dpi=100)
