"""Holds the claims of a field's surrogate against its truth, at each point and as a whole."""

import warnings
from typing import Any

import numpy as np

import nippas_torch as nt
from benchmarks.problems.fields import RandomFieldProblem

#: A score of "error" or "bounds" is the share of the points at which that claim is false.
LIMITS = {"estimate": 3, "error": 0.1, "bounds": 0.1, "peak": 1}
_SAMPLES = 4096


def judged(problem: RandomFieldProblem, field: nt.FieldSurrogate) -> dict[str, Any]:
    z = problem.space.sample(_SAMPLES, seed=77)
    truth = problem.truth(z, field.mesh)
    misses = abs(field(z).numpy() - truth)
    error, size = (
        np.linalg.norm(one.reshape(_SAMPLES, -1), axis=1).mean() for one in (misses, truth)
    )
    is_off = misses.mean(0) > 3 * field.error().numpy() + 1e-6 * abs(truth).max()
    sizes = np.linalg.norm(truth, axis=2) if truth.ndim == 3 else truth
    peaks = sizes.max(1)

    def is_outside(risk: nt.Exceedance, share: Any) -> np.ndarray:
        slack = 3 * np.sqrt(share * (1 - share) / _SAMPLES) + 1 / _SAMPLES
        return (share + slack < risk.lower.numpy()) | (share - slack > risk.upper.numpy())

    limit = 0.0 if problem.kind == "contact" else 0.6 * float(np.median(peaks))
    shares = (sizes > limit).mean(0)
    risk = field.magnitude().exceedance(limit)
    # Where the truth and the claim are both certain, there is nothing to get wrong.
    is_open = (shares % 1 > 0) | (risk.probability.numpy() != shares)
    of_peak = field.maximum().exceedance(float(np.quantile(peaks, 0.9)))
    scores = {
        "estimate": [error / size / field.error_estimate],
        "error": [float(is_off.mean())],
        "bounds": [float(is_outside(risk, shares)[is_open].mean())],
        "peak": [2.0 * is_outside(of_peak, 0.1).item()],
    }
    return {"scores": scores, "error": error / size, "estimate": field.error_estimate}


def audited(kind: str, seed: int) -> dict[str, Any]:
    problem = RandomFieldProblem(kind, seed)
    with warnings.catch_warnings(action="ignore"):
        result = nt.Study(problem, problem.space, seed=seed).run(
            25 + 15 * (seed % 2), progress=False
        )
        return judged(problem, result.surrogate["u"])
