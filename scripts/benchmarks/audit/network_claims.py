"""Trains one cold network with `tol` as its only setting, and holds its claims against the truth.

As in claims.py, a score is the true error over the claimed one. With an earlier release on the
path, this times that release on the problems that it can express.
"""

import contextlib
import importlib
import math
import tempfile
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from scipy.stats import qmc

import nippas_torch as nt
from benchmarks.common import cached
from nippas_torch.trainers import PINNSolver

#: The highest score at which each kind of claim holds. A warning excuses a miss.
LIMITS = {"output": 3, "fields": 3, "unknown": 3, "tol": 3}
_MODULES = {
    "benchmarks.problems.pdes": {
        "Advection": 1e-6,
        "AllenCahn": 3e-3,
        "Rod": 3e-2,
        "LShape": 1e-2,
        "Burgers": 1e-5,
        **dict.fromkeys(["Convection", "Helmholtz", "Wave", "Kovasznay", "Beam"], 5e-4),
        **dict.fromkeys(["HoledDisc", "Inclusion", "Layer", "Cavity", "Plate"], 1e-3),
    },
    "benchmarks.problems.odes": {"Dip": 1e-2}
    | dict.fromkeys(["Predator", "ThreePeriods", "Robertson", "Lorenz", "Tank", "VanDerPol"], 1e-3),
    "benchmarks.problems.unknowns": dict.fromkeys(
        ["Diffusivity", "NoisyDiffusivity", "Damper", "String", "Overtone", "Drum", "Ring"]
        + ["Conductivity", "FewGauges", "NoisyGauges", "UnstatedNoise"],
        1e-3,
    ),
}
TOLERANCES = {name: tol for problems in _MODULES.values() for name, tol in problems.items()}


def problem_of(name: str, seed: int = 0) -> tuple[Any, torch.Tensor]:
    """Return a problem, with its own noise for each seed, and the inputs to solve it at."""
    (module,) = (module for module, problems in _MODULES.items() if name in problems)
    problem = getattr(importlib.import_module(module), name)()
    problem.seed = seed
    return problem, torch.tensor(getattr(problem, "z", None) or [problem.k], dtype=torch.float64)


def _points(problem: Any, z: torch.Tensor) -> torch.Tensor:
    lower, upper = z.new_tensor(list(problem.domain.values())).T
    points = lower + (upper - lower) * z.new_tensor(qmc.Sobol(len(lower), rng=77).random(8192))
    shape = problem.geometry(z) if callable(problem.geometry) else problem.geometry
    return points if shape is None else points[shape.contains(points)]


def judged(problem: Any, z: torch.Tensor, solver: PINNSolver, solution: nt.Solution) -> dict:
    """Return the true errors of a solve, and the scores of its claims."""
    network, points = solver.nearest(z), _points(problem, z)
    truth = problem.truth(points)
    found = torch.stack([*network(points).values()], 1).detach()[:, : truth.shape[1]]
    if getattr(problem, "is_sign_free", False):
        found = found * (found * truth).sum().sign()
    misses = (found - truth).square().mean(0).sqrt()
    size = getattr(problem, "size", None) or truth.square().mean(0).sqrt()
    right = (
        getattr(problem, "true_output", None)
        or problem.truth(z.new_tensor(problem.output_points))[0, 0].item()
    )
    worst = float((misses / truth.std(0)).max())
    scores = {
        "output": [abs(solver.qoi(solution.values).item() / right - 1) / solution.error],
        "fields": [worst / solution.info.get("field_error", math.nan)],
    }
    errors = [float((misses / size).max())]
    for name, value in getattr(problem, "true_unknowns", {}).items():
        estimate = network.unknowns[name]
        scores.setdefault("unknown", []).append(abs(estimate - value) / estimate.uncertainty)
        errors.append(abs(estimate / value - 1))
    if solver.tol and not getattr(problem, "noise", 0):
        scores["tol"] = [worst / solver.tol]
    return {"error": max(errors), "scores": scores}


def _parents_point(name: str, z: torch.Tensor, seed: int) -> torch.Tensor:
    """Return inputs a tenth to a third away. A parent's front is up to five times wider."""
    generator = torch.Generator().manual_seed(seed)
    shares = 0.1 + 0.23 * torch.rand(len(z), generator=generator, dtype=z.dtype)
    if name in ("Burgers", "Layer"):
        return z * (1 + 12 * shares * (torch.arange(len(z)) == 0))
    return z * (1 + shares * (-1) ** seed)


def audited(name: str, seed: int, tol: float | None, *, is_warm: bool = False) -> dict[str, Any]:
    """With `is_warm`, the zoo first gets a network at other inputs."""
    problem, z = problem_of(name, seed)
    with tempfile.TemporaryDirectory() as zoo, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", nt.AccuracyWarning)
        solver = PINNSolver(problem, zoo, seed=seed, tol=tol)
        if is_warm:
            with contextlib.suppress(nt.NippasError):
                solver.network(_parents_point(name, z, seed))
            said.clear()
        start = time.process_time()
        try:
            solution = solver(z)
        except nt.SolveError as error:
            seconds = time.process_time() - start
            return {"seconds": seconds, "error": math.inf, "scores": {}, "said": [str(error)]}
        run = {"seconds": time.process_time() - start} | judged(problem, z, solver, solution)
    run["is_child"] = solution.info.get("is_child", False)
    return run | {"said": [str(one.message) for one in said if one.category is nt.AccuracyWarning]}


def cached_run(
    options: Namespace, name: str, seed: int, *, is_warm: bool = False
) -> dict[str, Any]:
    """The audit and the timings share their runs. Each checkout has its own."""
    key = f"networks/{Path(nt.__path__[0]).parent.name}/{name}-{seed}" + "-warm" * is_warm
    return cached(options, key, partial(audited, name, seed, TOLERANCES[name], is_warm=is_warm))
