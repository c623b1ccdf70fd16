"""The dam break with physics-informed networks: R against R_rho."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import special
from torch import Tensor

import nippas_torch as nt
from nippas_torch.models import DamBreak, DamBreakFiniteVolume
from nippas_torch.trainers import PINNSolver, Recipe, Stage
from paper import curves
from paper.page import Claim, Finding, faster_statistics
from paper.setting import Setting

_CORNERS = np.array([(12, 0.5, -0.5), (8, 1.5, -0.5), (8, 0.5, 0.5)])
_MEASURES = {"R": "residual", "R_rho": "weighted"}
_QUANTITIES = ("surrogate", "mean", "variance")
# Barycentric coordinates below this are near an edge.
_EDGE = 0.05


def _depths(setting: Setting, name: str, z: Tensor) -> np.ndarray:
    solver, parts = DamBreakFiniteVolume(setting.size(800, 16)), z.split(16)
    found = setting.each(
        f"dam-break/{name}",
        range(len(parts)),
        lambda number: {"h": solver.depths(parts[number], [1.0])[:, 0, 0]},
    )
    return np.concatenate(found["h"])


def _reference(setting: Setting) -> dict:
    """Return finite-volume depths at uniform points, and their moments under Dirichlet(5, 2, 2)."""
    z = nt.Simplex(_CORNERS, (1, 1, 1)).sample(setting.size(1000, 10), seed=2024)
    # The first coordinate is Beta(5, 4), and the second's share of the rest is Beta(2, 2).
    (a, weights_a), (b, weights_b) = (
        special.roots_sh_jacobi(setting.size(24, 2), p, q) for p, q in ((8, 5), (3, 2))
    )
    a, b = np.meshgrid(a, b, indexing="ij")
    nodes = np.stack([a, (1 - a) * b, (1 - a) * (1 - b)], -1).reshape(-1, 3) @ _CORNERS
    weights = np.outer(weights_a, weights_b).ravel()
    depths = _depths(setting, "nodes", torch.from_numpy(nodes))
    mean = np.average(depths, weights=weights)
    variance = np.average((depths - mean) ** 2, weights=weights)
    return {"z": z, "surrogate": _depths(setting, "uniform", z), "mean": mean, "variance": variance}


def _networks(setting: Setting, zoo: Path) -> PINNSolver:
    recipe = Recipe.default(DamBreak())
    brief = (Stage("adam", 3, 32),)
    recipe = setting.size(recipe, replace(recipe, cold=brief, warm=brief, reach=9, acceptable=99))
    return PINNSolver(DamBreak(), zoo, recipe=recipe, shipped=False)


def _run(setting: Setting, kind: str, measure: str, counts: np.ndarray, z: Tensor) -> dict:
    """Return the surrogate at z, its statistics and its solves, after each count."""
    name = f"dam-break/{kind}-{measure}"
    directory = setting.directory / name
    solver: nt.BlackBox = DamBreakFiniteVolume(setting.size(400, 16))
    if kind == "networks":
        solver = _networks(setting, directory / "zoo")
    study = nt.Study(solver, DamBreak().space(), directory / "study", measure=measure, fit="graded")

    def after(count: int) -> dict:
        result = study.run(count, progress=False)
        if result.solves != count:
            raise nt.StorageError(f"{directory} lacks its figures for {count} solves; remove it")
        return {
            "surrogate": result.surrogate(z)[:, 0],
            "mean": result.surrogate.mean()[0],
            "variance": result.surrogate.variance()[0],
        }

    found = setting.each(name, map(int, counts), after)
    seconds = [info["seconds"] for info in study.infos]
    return found | {"points": study.points.numpy(), "seconds": seconds}


def _figure(counts: np.ndarray, reference: dict, runs: dict, errors: dict) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    maps, plots = figure.subplots(2, 3)
    surfaces = {"finite volumes": reference["surrogate"]}
    surfaces |= {f"surrogate and samples, {k}": run["surrogate"][-1] for k, run in runs.items()}
    levels = np.linspace(reference["surrogate"].min(), reference["surrogate"].max(), 21)
    for axes, (title, depths) in zip(maps, surfaces.items(), strict=True):
        image = axes.tricontourf(*reference["z"].numpy().T[1:], depths, levels, extend="both")
        axes.set(title=title, xlabel="$h_l$", ylabel="$v_l$", xlim=(0.47, 1.53), ylim=(-0.53, 0.53))
    figure.colorbar(image, ax=maps, label="h(-1, 1)", format="%.2f")
    for axes, run in zip(maps[1:], runs.values(), strict=True):
        axes.scatter(*run["points"].T[1:], s=9, c="white", edgecolors="black", linewidths=0.5)
    for axes, quantity in zip(plots, _QUANTITIES, strict=True):
        for label in runs:
            curves.draw(axes, counts, [errors[label][quantity]], label)
        axes.set_title(f"error of the {quantity}")
    plots[0].legend()
    return figure


def _barycentric(z: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - z[:, 1] - z[:, 2], z[:, 1] - 0.5, z[:, 2] + 0.5])


def _errors(reference: dict, runs: dict) -> dict:
    return {
        label: {
            quantity: np.array([np.abs(v - reference[quantity]).mean() for v in run[quantity]])
            for quantity in _QUANTITIES
        }
        for label, run in runs.items()
    }


def _claims(counts: np.ndarray, runs: dict, errors: dict) -> list[Claim]:
    ratios = {key: curves.ratio(errors["R_rho"][key], errors["R"][key]) for key in _QUANTITIES}
    gains = [curves.last_doublings(counts, found["surrogate"]) for found in errors.values()]
    near_edges = np.mean(_barycentric(runs["R"]["points"]).min(1) < _EDGE)
    edge_area = 1 - (1 - 3 * _EDGE) ** 2
    space = DamBreak().space()
    level = space.log_prob(space.sample(4000)).quantile(0.2)
    likely = [float((space.log_prob(r["points"]) > level).double().mean()) for r in runs.values()]
    return [
        Claim(
            "With R, samples cluster at the edges.",
            f"{near_edges:.0%} lie in a rim of {edge_area:.0%} of the area",
            [near_edges > curves.CLEAR * edge_area],
        ),
        Claim(
            "With R_rho, they also cluster where the density is high.",
            f"{likely[1]:.0%} against {likely[0]:.0%} lie in the likeliest region of "
            "probability 80%",
            [likely[1] > curves.CLEAR * likely[0]],
        ),
        Claim(
            "That costs accuracy where the density is low.",
            f"ratio of the surrogate's errors {ratios['surrogate']:.3g}",
            [ratios["surrogate"] > curves.CLEAR],
        ),
        faster_statistics("It speeds the convergence of the mean and the variance.", ratios),
        Claim(
            "Convergence is exponential here too.",
            "; ".join(
                f"{label}: doublings gain {gain[0]:.1f} and then {gain[1]:.1f} digits, and the "
                f"error ends at {errors[label]['surrogate'][-1]:.1e}"
                for label, gain in zip(runs, gains, strict=True)
            ),
            [curves.is_exponential(gain) for gain in gains],
        ),
    ]


def _beside(claim: Claim, control: Claim) -> Claim:
    """Add what finite volumes give to a claim that fails, to tell if the networks are to blame."""
    if all(claim.cases):
        return claim
    measured = f"{claim.measured}. With finite volumes ({control.verdict}): {control.measured}"
    return replace(claim, measured=measured)


def experiment(setting: Setting) -> Finding:
    counts = setting.counts(10, 300)
    reference = _reference(setting)
    controls, runs = (
        {k: _run(setting, kind, one, counts, reference["z"]) for k, one in _MEASURES.items()}
        for kind in ("volumes", "networks")
    )
    errors = _errors(reference, runs)
    claims = map(
        _beside,
        _claims(counts, runs, errors),
        _claims(counts, controls, _errors(reference, controls)),
    )
    savings = [run["seconds"][0] / np.median(run["seconds"][1:]) for run in runs.values()]
    return Finding(
        "The dam break with PINNs",
        f"One study of {counts[-1]} networks for each measure, each from an empty zoo. They "
        "are the default ones, not the paper's 7 x 40. The reference is the finite-volume solver "
        f"at {len(reference['z'])} uniform points, and at the nodes of a Gauss-Jacobi rule for the "
        "statistics. The same studies of 400 finite volumes show whether the networks are why a "
        "claim fails. Where they fail alike, the cause lies elsewhere: the output has kinks, and "
        "jumps where a bore reaches the wall at t = 1, so no polynomial converges exponentially; "
        "and the residual of an interpolant is largest at the edges, even when it is weighted. The "
        "networks' noise only adds to the final error, since interpolation magnifies it. The "
        "default fit smooths that noise.",
        _figure(counts, reference, runs, errors),
        [
            *claims,
            Claim(
                "Starting from the nearest network saves much training.",
                f"the first network took {savings[0]:.0f} and {savings[1]:.0f} times as long as "
                "the median of the others",
                [saving > curves.CLEAR for saving in savings],
            ),
        ],
    )
