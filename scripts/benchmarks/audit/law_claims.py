"""Solves a conservation law, and holds the declared errors against the exact solution."""

import tempfile
import time
import warnings
from typing import Any

import torch

import nippas_torch as nt
from benchmarks.problems.laws import LAWS
from nippas_torch.trainers import PINNSolver

#: The highest true error over the declared one at which each kind of claim holds.
LIMITS = {"output": 3, "fields": 3}


def judged(problem: Any, z: torch.Tensor, solver: PINNSolver) -> dict[str, Any]:
    """Solve at z. The error is the first field's, in the mean over space and time."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", nt.AccuracyWarning)
        solution = solver(z)
    seconds = time.process_time() - start
    points = nt.Box(problem.domain).sample(200_000, seed=3)
    exact = problem.exact(z, points)
    with torch.no_grad():
        found = solver.nearest(z)(points)[problem.fields[0]]
    error = float((found - exact).abs().mean() / exact.abs().mean())
    output = solver.qoi(solution.values)
    miss = float((output - problem.exact(z, z.new_tensor(problem.output_points))) / output)
    return {
        "seconds": seconds,
        "error": error,
        "scores": {
            "output": [abs(miss) / solution.error],
            "fields": [error / solution.info["field_error"]],
        },
        "said": [str(one.message) for one in said if one.category is nt.AccuracyWarning],
    }


def audited(
    name: str, seed: int, tol: float | None = None, *, is_warm: bool = False
) -> dict[str, Any]:
    """With `is_warm`, the zoo first gets a network at a random point of the space."""
    problem = LAWS[name]()
    with tempfile.TemporaryDirectory() as zoo:
        solver = PINNSolver(problem, zoo, seed=seed, tol=tol)
        if is_warm:
            solver.network(problem.space().sample(1, seed=seed)[0])
        return judged(problem, torch.tensor(problem.z, dtype=torch.float64), solver)
