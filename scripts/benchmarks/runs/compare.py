"""The product with its defaults beside Tasmanian, pyMOR, a Gaussian process and OpenTURNS.

Writes docs/comparison.md and docs/figures/comparison.png. Finished curves are kept in the
directory, so an interrupted run goes on. With problems named, it only measures those.
"""

import math
import statistics
from argparse import Namespace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import nippas_torch as nt
from benchmarks.common import MODELS, Case, arguments, cached, case, spread
from benchmarks.peers import surrogates as peers
from benchmarks.peers.surrogates import Curve
from benchmarks.runs import outputs_alone

TARGET = 1e-8
DOCS = Path(__file__).parents[3] / "docs"
OURS, PLAIN = "nippas-torch", "nippas-torch, no terms"
HARD = ("block4", "kl16", "burgers4")
PYMOR_BUDGETS = {"block4": 24, "block9": 76, "kl16": 52}


def _product(problem: Case, seed: int) -> tuple[Curve, float]:
    """Return the curve, solve by solve once it is near the target, and estimate over true error."""
    study, curve, count = nt.Study(problem.model, problem.space, seed=seed), [], 4
    while not curve or (curve[-1][1] >= TARGET and count < 400):
        result = study.run(count, progress=False)
        curve.append((count, problem.error(result)))
        # A third of the solves that the rate so far would still need.
        done, left = -math.log(min(curve[-1][1], 0.5)), math.log(curve[-1][1] / TARGET)
        count += max(1, min(count, int(count * left / done / 3)))
    return curve, result.error_estimate / curve[-1][1]


def _plain(problem: Case, seed: int) -> tuple[Curve, float]:
    study = nt.Study(problem.function, problem.space, seed=seed)
    results = [study.run(count, progress=False) for count in (25, 50, 100, 200, 400)]
    curve = [(result.solves, problem.error(result)) for result in results]
    return curve, results[-1].error_estimate / curve[-1][1]


def curves(options: Namespace, name: str) -> tuple[dict[str, list[Curve]], list[float]]:
    """Return each tool's curves, one for each seed, and our estimates over the true errors."""
    found, honesty = {}, []
    for tool, make in ((OURS, _product), (PLAIN, _plain))[: 1 + (name in HARD)]:
        runs = [
            cached(
                options,
                f"curves/{name}{make.__name__}{seed}",
                lambda make=make, seed=seed: make(case(name), seed),
            )
            for seed in range(options.seeds)
        ]
        found[tool] = [curve for curve, _ in runs]
        honesty += [ratio for _, ratio in runs]
    budget = 1600 if name in ("steady", "unsteady") else 420
    tools = {
        "Smolyak, Clenshaw-Curtis": (peers.smolyak, budget),
        "Leja, anisotropic": (peers.anisotropic_leja, budget),
        "Leja, by surplus": (peers.surplus_leja, budget),
        "Gaussian process": (peers.gaussian_process, budget),
    }
    tools = {
        tool: (partial(peers.with_logarithm, run), most) for tool, (run, most) in tools.items()
    }
    if name in PYMOR_BUDGETS:
        tools["pyMOR"] = (peers.pymor, PYMOR_BUDGETS[name])
    for tool, (run, most) in tools.items():
        found[tool] = [
            cached(
                options,
                f"curves/{name}, {tool}",
                lambda run=run, most=most: run(case(name), most),
            )
        ]
    return found, honesty


def _solves(runs: list[Curve]) -> str:
    counts = [next((count for count, error in curve if error < TARGET), math.inf) for curve in runs]
    if math.inf in counts:
        return f"{statistics.median(curve[-1][1] for curve in runs):.0e} at {runs[0][-1][0]}"
    return spread(counts) if len(runs) > 1 else str(counts[0])


def _error_at(runs: list[Curve], solves: int) -> str:
    errors = [
        next((error for count, error in reversed(curve) if count <= solves), math.nan)
        for curve in runs
    ]
    return spread(errors, ".1e") if len(runs) > 1 else f"{errors[0]:.1e}"


def _table(rows: list[list[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    )


def write(
    results: dict[str, dict[str, list[Curve]]], honesty: list[float], options: Namespace
) -> None:
    tools = list(results["block4"])
    counts = [
        [tool, *(_solves(found[tool]) if tool in found else "" for found in results.values())]
        for tool in tools
        if tool != PLAIN
    ]
    columns = [(name, solves) for name in HARD for solves in (100, 400)]
    errors = [
        [tool, *(_error_at(results[name][tool], solves) for name, solves in columns)]
        for tool in tools
        if tool not in (OURS, "pyMOR")
    ]
    page = DOCS / "comparison.md"
    of_dakota = "".join(page.read_text().partition("## Input decks")[1:])
    page.write_text(
        "# Comparison with other tools\n\n"
        "The first three tables are written by `scripts/benchmark.py compare`; "
        "[benchmarks.md](benchmarks.md) has the "
        "problems and the method. Ours are the median (worst) of "
        f"{options.seeds} seeds, with defaults; the others are one run.\n\n"
        "Our fits were developed on the problems and functions of this page, which flatters them. "
        "The audit in [benchmarks.md](benchmarks.md) uses functions drawn at random. Like our "
        "fits, the sparse grids, the Gaussian processes and LARS may fit the logarithm of an "
        "output of one sign; each is credited with its better result.\n\n"
        "![Error against solves for each tool](figures/comparison.png)\n\n"
        f"## Solves to 1e-8, or the error left\n\n{_table([['tool', *results], *counts])}\n\n"
        "pyMOR is given the matrices, and runs on the coercive problems only.\n\n"
        "## Error from outputs alone, after at most so many solves\n\n"
        f"{_table([['tool', *(f'{name}, {solves}' for name, solves in columns)], *errors])}\n\n"
        f"At the end of our runs the error estimate was {min(honesty):.2g} to {max(honesty):.2g} "
        "times the true error.\n\n"
        "## Public test functions, after 100 solves\n\n"
        "These are from the UQTestFuns package, under its input laws. The error is the root mean "
        "square over the standard deviation, as the median (worst) of 5 seeds. The peers are "
        "scikit-learn's Matern 5/2 process and OpenTURNS' sparse polynomial chaos (LARS), on "
        "scrambled Sobol points, and in the logarithm of log-normal inputs.\n\n"
        f"{_table(outputs_alone.comparison_rows(options.directory))}\n\n{of_dakota}"
    )
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    for axes, (name, found) in zip(figure.subplots(2, 3).flat, results.items(), strict=True):
        for tool, runs in found.items():
            width = 2.4 if tool in (OURS, PLAIN) else 1.1
            axes.loglog(
                *zip(*runs[0], strict=True),
                color=f"C{tools.index(tool)}",
                linewidth=width,
                label=tool,
            )
        axes.set(
            title=name, xlabel="solves", ylabel="relative error", ylim=(1e-9, 2), xlim=(3, 2000)
        )
        axes.grid(alpha=0.3)
    figure.legend(
        *figure.axes[2].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / "comparison.png", dpi=90)


def main() -> None:
    options = arguments(__doc__, MODELS, seeds=3)
    measured = {name: curves(options, name) for name in options.parts or MODELS}
    if not options.parts:
        honesty = [ratio for _, ratios in measured.values() for ratio in ratios]
        write({name: found for name, (found, _) in measured.items()}, honesty, options)


if __name__ == "__main__":
    main()
