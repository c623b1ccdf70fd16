"""Curves as outputs: features that move, ends that differ, and the time that they cost."""

import tempfile
from argparse import Namespace
from functools import cache

import numpy as np
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import print_looks, run_parts, sampler_seconds
from benchmarks.problems import curves as curve_problems

#: Each problem's numbers of solves.
PROBLEMS = {
    **dict.fromkeys(["Pulse", "SampledBattery", "Battery", "Ignition"], (60, 120)),
    **dict.fromkeys(["LongPulse", "Parting", "Echo", "Resonance"], (60,)),
    **dict.fromkeys(["Standing", "StandingArray"], (60,)),
}


@cache
def _truth(name: str) -> tuple[Tensor, np.ndarray]:
    problem = getattr(curve_problems, name)()
    z = problem.space.sample(200, seed=2024)
    curves = map(getattr(problem, "truth", problem.model), z)
    return z, np.array([np.interp(problem.steps, curve.x, curve.y) for curve in curves])


def _run(name: str, seed: int) -> list[dict[str, float]]:
    problem, (z, truth), found = getattr(curve_problems, name)(), _truth(name), []
    with tempfile.TemporaryDirectory() as folder:
        study, seconds = nt.Study(problem.model, problem.space, folder, seed=seed), 0.0
        for count in PROBLEMS[name]:
            seconds += sampler_seconds(study, count)
            s = nt.load(folder)
            axis = problem.steps if s.axis is None else s.axis
            values = np.array([np.interp(problem.steps, axis, row) for row in s(z)])
            sizes = [np.linalg.norm(one, axis=1).mean() for one in (values - truth, truth)]
            beyond = max(values.max() - truth.max(), truth.min() - values.min(), 0)
            found.append(
                {
                    "error": sizes[0] / sizes[1],
                    "error over estimate": sizes[0] / sizes[1] / s.error_estimate,
                    "beyond the range": beyond / np.ptp(truth),
                    "seconds a solve": seconds / count,
                }
            )
    return found


def accuracy(options: Namespace) -> None:
    """The saved surrogate's error at the problem's own steps, and the sampler's time."""
    print_looks(options, "curves", PROBLEMS, _run)


if __name__ == "__main__":
    run_parts(__doc__, accuracy)
