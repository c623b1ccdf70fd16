"""The figures that a report adds for a study with physics-informed networks."""

import contextlib
import itertools
import statistics
import warnings
from os import PathLike
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from nippas_torch import models
from nippas_torch._base.errors import NippasError, StorageWarning
from nippas_torch._base.plotting import BLUE, GREEN, GREY, ORANGE, RED, panels, plain
from nippas_torch._base.tensors import CPU
from nippas_torch._study.study import Study
from nippas_torch.models import DamBreak, DamBreakFiniteVolume
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.places import is_inside
from nippas_torch.trainers._loss.posed import Posed
from nippas_torch.trainers._solver import PINNSolver
from nippas_torch.trainers._training.recipe import Recipe
from nippas_torch.trainers._zoo.trained import TrainedNetwork
from nippas_torch.trainers._zoo.zoo import Zoo, ZooEntry, shipped_zoo

_COLOURS = {"cold": RED, "continuation": ORANGE, "warm": BLUE, "child": GREEN, "hit": GREY}


def training_figures(
    study: Study, zoo: str | PathLike[str], recipe: Recipe | None = None
) -> list[tuple[str, Figure]]:
    """Return captioned figures of a study's networks, for `Study.report(figures=...)`.

    They show the fields of a central network, the warm-start tree, the training costs and, for the
    dam break, a comparison with finite volumes.

    study: with a `PINNSolver`. If it was opened without one, only built-in problems show fields.
    zoo, recipe: those of that solver.

    >>> training_figures(study, "zoo")  # this study has no networks
    []
    """
    points = study.points.cpu()
    infos = study.infos
    rows = [row for row, info in enumerate(infos) if "network" in info]
    if not rows:
        return []
    points = points[rows]
    infos = [_with_kind(infos[row]) for row in rows]
    entries = {entry.name: entry for one in (shipped_zoo(), Zoo(zoo)) for entry in one.entries()}
    places = {name: entry.point for name, entry in entries.items()}
    places |= {info["network"]: point for info, point in zip(infos, points.tolist(), strict=True)}
    figures = [
        (
            "Warm-start tree. Each dot is a network at its inputs, and a line joins it to the one "
            "whose weights it started from.",
            _tree(study.space.names, points, infos, places, _saving(infos, entries)),
        ),
        ("Training cost of each solve. The seconds that each network took, in turn.", _cost(infos)),
    ]
    scaled = (points - points.mean(0)) / (points.amax(0) - points.amin(0)).clamp_min(1e-300)
    entry = entries.get(infos[int(scaled.norm(dim=1).argmin())]["network"])
    if entry is None or (network := _network(study, entry, zoo, recipe)) is None:
        return figures
    inputs = zip(study.space.names, entry.point, strict=True)
    where = ", ".join(f"{name} = {value:.3g}" for name, value in itertools.islice(inputs, 6))
    caption = f"The network's fields. They are those of a central solve, at {where}"
    if conserved := infos[0].get("conserved"):
        named = (f"equation {number} conserves {one}" for number, one in enumerate(conserved, 1))
        caption += f"; {', '.join(named)}"
    figures.insert(0, (f"{caption}.", _fields(network)))
    if type(network.problem) is DamBreak:
        caption = "That network beside finite volumes. The water's depth at three times."
        figures.append((caption, _dam_break(network)))
    return figures


def _with_kind(info: dict[str, Any]) -> dict[str, Any]:
    is_new_child = info.get("is_child") and info["start"] != "hit"
    return info | {"start": "child"} if is_new_child else info


def _saving(infos: list[dict[str, Any]], entries: dict[str, ZooEntry]) -> str:
    """Say how long the warm starts took, beside as many of this problem's cold ones."""
    own = [entries[one["network"]] for one in infos if one["network"] in entries]
    warm = [entry.seconds for entry in own if entry.start != "cold"]
    if not warm:
        return ""
    said = f"{len(warm)} warm start(s) took {sum(warm):.1f} s"
    cold = [
        entry.seconds
        for entry in entries.values()
        if entry.start == "cold" and entry.problem == own[0].problem
    ]
    if not cold:
        return said
    usual = statistics.median(cold)
    saved = len(warm) * usual - sum(warm)
    outcome = f"saved about {saved:.1f} s" if saved > 0 else "saved no time"
    return f"{said}.\nBeside cold starts of {usual:.1f} s each, they {outcome}"


def _network(
    study: Study, entry: ZooEntry, zoo: str | PathLike[str], recipe: Recipe | None
) -> TrainedNetwork | None:
    solver = study._model
    kind = getattr(models, entry.problem, None)
    # A zoo that was trained with other settings, or for a user's problem, cannot be opened here.
    with contextlib.suppress(NippasError), warnings.catch_warnings():
        warnings.simplefilter("ignore", StorageWarning)
        if solver is None and kind is not None and issubclass(kind, models.PINNProblem):
            solver = PINNSolver(kind(), zoo, recipe=recipe)
        if isinstance(solver, PINNSolver):
            network = solver.nearest(entry.point)
            return network if network.entry.point == entry.point else None
    return None


def _fields(network: TrainedNetwork) -> Figure:
    """Draw each field over the first two coordinates, with the others at the first output point."""
    z = torch.tensor(network.entry.point, dtype=torch.float64, device=CPU)
    problem = Posed(network.problem, z)
    names = list(problem.domain)
    outputs = Outputs(problem, z).points
    axes = [
        torch.linspace(*bounds, 200, dtype=torch.float64, device=CPU)
        for bounds in list(problem.domain.values())[:2]
    ]
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    points = torch.cat([grid, outputs[0, 2:].expand(*grid.shape[:-1], -1)], -1)
    inside = is_inside(problem, points.flatten(0, -2), 1e-9).reshape(grid.shape[:-1])
    with torch.no_grad():
        fields = network(points)
    if problem._is_split:
        parts = {"Re": torch.real, "Im": torch.imag}
        fields = {f"{k} {name}": of(one) for name, one in fields.items() for k, of in parts.items()}
    figure, panes = panels(len(fields))
    for one, (name, field) in zip(panes, fields.items(), strict=True):
        shown = torch.where(inside, field, torch.nan)
        if len(axes) == 1:
            one.plot(axes[0], shown, color=BLUE)
            one.set(xlabel=plain(names[0]), ylabel=plain(name))
        else:
            image = one.pcolormesh(*grid.unbind(-1), shown, shading="gouraud", cmap="viridis")
            figure.colorbar(image, ax=one, label=plain(name))
            one.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
            one.locator_params(nbins=5)
    if held := list(zip(names[2:], outputs[0, 2:].tolist(), strict=True)):
        figure.suptitle(", ".join(f"{plain(name)} = {value:.3g}" for name, value in held))
    return figure


def _by_start(axes: Any, x: Tensor, y: Tensor, infos: list[dict[str, Any]]) -> None:
    for start, colour in _COLOURS.items():
        if rows := [row for row, info in enumerate(infos) if info["start"] == start]:
            axes.scatter(
                x[rows],
                y[rows],
                s=16,
                color=colour,
                label=start,
                marker="^" if start == "child" else "o",
                zorder=2,
            )
    axes.legend(frameon=False)


def _tree(
    names: list[str],
    points: Tensor,
    infos: list[dict[str, Any]],
    places: dict[str, list[float]],
    title: str,
) -> Figure:
    figure, (axes,) = panels(1, width=6.5, height=4.6)
    varying = (points.amax(0) > points.amin(0)).nonzero().flatten().tolist() or [0]
    order = {info["network"]: row + 1 for row, info in enumerate(infos)}

    def place(name: str) -> list[float]:
        return [
            places[name][varying[0]],
            places[name][varying[1]] if len(varying) > 1 else order.get(name, 0),
        ]

    for info in infos:
        if info["parent"] in places:
            axes.plot(
                *zip(place(info["parent"]), place(info["network"]), strict=True),
                color=GREY,
                linewidth=0.7,
                zorder=1,
            )
    if others := {info["parent"] for info in infos if info["parent"] in places} - set(order):
        x, y = points.new_tensor([place(name) for name in sorted(others)]).T
        axes.scatter(x, y, s=22, marker="s", color=GREY, label="parent from the zoo", zorder=2)
    x, y = points.new_tensor([place(info["network"]) for info in infos]).T
    _by_start(axes, x, y, infos)
    axes.set(
        title=title,
        xlabel=plain(names[varying[0]]),
        ylabel=plain(names[varying[1]]) if len(varying) > 1 else "solve",
    )
    return figure


def _cost(infos: list[dict[str, Any]]) -> Figure:
    figure, (axes,) = panels(1, width=6.5)
    seconds = torch.tensor([info["seconds"] or 0.0 for info in infos], device=CPU)
    _by_start(axes, torch.arange(1, len(infos) + 1, device=CPU), seconds, infos)
    axes.set(
        xlabel="solve",
        ylabel="seconds",
        yscale="log" if seconds.max() > 30 * seconds.min() > 0 else "linear",
    )
    return figure


def _dam_break(network: TrainedNetwork) -> Figure:
    times = torch.tensor([0.15, 0.5, 1.0], dtype=torch.float64, device=CPU)
    reference = DamBreakFiniteVolume(800)
    depths = reference.depths(times.new_tensor([network.entry.point]), times)[0]
    x = (2 * torch.arange(reference.cells, device=CPU).double() + 1) / reference.cells - 1
    figure, axes = panels(len(times), height=3.2)
    for one, time, depth in zip(axes, times, depths, strict=True):
        one.plot(x, depth, color=GREY, linewidth=2.5, label="finite volumes")
        one.plot(
            x,
            network(torch.stack([x, time.expand_as(x)], 1))["h"].detach(),
            color=BLUE,
            label="network",
        )
        one.set(xlabel="x", ylabel="h", title=f"t = {time:g}")
    axes[0].legend(frameon=False)
    return figure
