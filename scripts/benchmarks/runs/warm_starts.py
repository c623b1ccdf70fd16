"""Networks at scattered points, from an empty zoo, in seconds of one core.

To time an earlier release, put its checkout on PYTHONPATH.
"""

import tempfile
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import torch

import nippas_torch as nt
from benchmarks.common import cached, run_parts, spread
from benchmarks.problems import swept
from nippas_torch.trainers import PINNSolver

_POINTS = 24
_SMOOTH = ("Advection", "Kovasznay", "Ions", "Spot")


def _true_error(problem: Any, network: Any) -> float:
    """Return the first field's root mean square error, relative to its variation."""
    points = nt.Box(problem.domain).sample(4096, seed=3)
    exact = problem.exact(points.new_tensor(network.entry.point), points)
    with torch.no_grad():
        return float(
            (network(points)[problem.fields[0]] - exact).square().mean().sqrt() / exact.std()
        )


def _swept(name: str, tol: float, seed: int) -> dict[str, Any]:
    problem = getattr(swept, name)()
    points = problem.space().sample(_POINTS, seed=seed)
    with tempfile.TemporaryDirectory() as zoo, warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        solver = PINNSolver(problem, zoo, tol=tol, seed=seed)
        infos = [solver(z).info for z in points]
        seconds = time.process_time() - start
        errors = [_true_error(problem, solver.nearest(z)) for z in points]
    return {
        "seconds": seconds,
        "errors": errors,
        "scores": [error / info["field_error"] for error, info in zip(errors, infos, strict=True)],
        "children": sum(info.get("is_child", False) for info in infos),
    }


def _runs(options: Namespace, label: str, measure: Any) -> list[Any]:
    key = f"warm-starts/{Path(nt.__path__[0]).parent.name}/{label}"
    return [
        cached(options, f"{key}-{seed}", partial(measure, seed)) for seed in range(options.seeds)
    ]


def _table(options: Namespace, cases: list[tuple[str, float]]) -> None:
    for name, tol in cases:
        if options.only and name not in options.only:
            continue
        runs = _runs(options, f"{name}-{tol:g}", partial(_swept, name, tol))
        errors, scores = ([x for run in runs for x in run[key]] for key in ("errors", "scores"))
        print(
            f"{name}, tol {tol:g}: {spread([run['seconds'] for run in runs], '.1f')} s;",
            f"children {[run['children'] for run in runs]};",
            f"error {spread(errors, '.0e')}; over the declared one {spread(scores, '.2f')}",
        )


def coarse(options: Namespace) -> None:
    """24 networks at tol 1e-3 and 1e-4."""
    _table(options, [(name, tol) for name in (*_SMOOTH, "Burgers") for tol in (1e-3, 1e-4)])


def fine(options: Namespace) -> None:
    """24 networks at tol 1e-6."""
    _table(options, [(name, 1e-6) for name in _SMOOTH])


def finest(options: Namespace) -> None:
    """24 networks near the end of float64."""
    _table(options, [("Advection", 1e-9), ("Ions", 1e-8)])


def _studied(seed: int) -> dict[str, Any]:
    problem = swept.Advection()
    z = problem.space().sample(500, seed=5)
    exact = torch.stack([problem.exact(row, z.new_tensor(problem.output_points)) for row in z])
    with tempfile.TemporaryDirectory() as zoo:
        start = time.process_time()
        own = nt.Study(PINNSolver(problem, zoo, seed=seed), problem.space(), seed=seed)
        result = own.run(100, tol=1e-5, progress=False)
        seconds = time.process_time() - start
    error = float((result.surrogate(z) - exact).abs().mean() / exact.abs().mean())
    return {"seconds": seconds, "solves": result.solves, "error": error}


def study(options: Namespace) -> None:
    """A study of advection and diffusion with gradients, to tol 1e-5."""
    runs = _runs(options, "study", _studied)
    for key, form in ("seconds", ".1f"), ("solves", "g"), ("error", ".1e"):
        print(f"{key}: {spread([run[key] for run in runs], form)}")


if __name__ == "__main__":
    run_parts(__doc__, coarse, fine, finest, study, seeds=3)
