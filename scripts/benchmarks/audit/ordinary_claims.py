"""Solves a textbook problem with `tol` as its only setting, and holds its output to the truth."""

import math
import tempfile
import time
import warnings
from typing import Any

import torch

import nippas_torch as nt
from benchmarks.problems.ordinary import ORDINARY
from nippas_torch.trainers import PINNSolver


def audited(name: str, seed: int, tol: float | None = None) -> dict[str, Any]:
    """The score is the output's true error over the declared one, which holds up to three."""
    problem = ORDINARY[name]()
    start = time.process_time()
    with tempfile.TemporaryDirectory() as zoo, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", nt.AccuracyWarning)
        solver = PINNSolver(problem, zoo, seed=seed, tol=tol or problem.tol)
        try:
            solution = solver([problem.k])
        except nt.SolveError as error:
            seconds = time.process_time() - start
            return {"seconds": seconds, "errors": [math.inf], "score": 0.0, "said": [str(error)]}
    output = solver.qoi(solution.values)
    truth = torch.tensor(problem.true_output, dtype=output.dtype)
    return {
        "seconds": time.process_time() - start,
        "errors": ((output - truth) / truth).abs().tolist(),
        "score": float((output - truth).norm() / output.norm()) / solution.error,
        "declared": solution.error,
        "steps": solution.info["steps"],
        "said": [str(one.message) for one in said if one.category is nt.AccuracyWarning],
    }
