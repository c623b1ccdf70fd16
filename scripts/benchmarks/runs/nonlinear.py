"""`NonlinearSystem` against outputs alone from cold starts. Times are processor seconds."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import nippas_torch as nt
from benchmarks.common import run_parts, spread
from benchmarks.problems.nonlinear import Bracket, Cavity, Elements, Heater
from nippas_torch._equation.survey import survey_of
from nippas_torch._solver.examination import SURVEY
from nippas_torch._spaces.space import domain_of

SOLVES = 40


def _from_cold(model: Elements, counts: list[int]) -> Callable[[torch.Tensor], Any]:
    def output(z: torch.Tensor) -> Any:
        values, count = model.plain_newton(z)
        counts.append(count)
        return model._output(z, torch.from_numpy(values))

    return output


def _studied(model: Any, space: nt.Space, seed: int) -> tuple[nt.Study, nt.Result, float]:
    """Return a study, its result, and its own seconds a solve."""
    study = nt.Study(model, space, seed=seed)
    start = time.process_time()
    result = study.run(SOLVES, progress=False)
    own = time.process_time() - start - sum(info["seconds"] for info in study.infos)
    return study, result, own / SOLVES


def accuracy(options: Namespace) -> None:
    """At 40 solves: the worse output's error, the Jacobians, and the study's own time a solve."""
    warnings.simplefilter("ignore", nt.AccuracyWarning)
    print("| | error | Jacobians | own seconds | true over estimated |")
    for kind in Cavity, Heater, Bracket:
        if options.only and kind.__name__ not in options.only:
            continue
        z = kind().space().sample(60, seed=123)
        plain = _from_cold(kind(), [])
        truth = torch.tensor([[*plain(one).values()] for one in z])
        for is_warm in False, True:
            rows = []
            for seed in range(options.seeds):
                counts: list[int] = []
                model = kind() if is_warm else _from_cold(kind(), counts)
                study, result, own = _studied(model, kind().space(), seed)
                error = ((result.surrogate(z) - truth).abs().mean(0) / truth.abs().mean(0)).max()
                count = sum(counts) + sum(info.get("jacobians", 0) for info in study.infos)
                rows.append((float(error), count, own, float(error) / result.error_estimate))
            columns = zip(np.transpose(rows).tolist(), (".1e", ".0f", ".2f", ".1f"), strict=True)
            label = f"{kind.__name__}, {'warm' if is_warm else 'outputs alone'}"
            print(
                f"| {label} |", " | ".join(spread(*column) for column in columns), "|", flush=True
            )


def large(options: Namespace) -> None:
    """The solver's seconds for 40 solves with gradients, over those of Newton's method from cold.

    The cold ones are timed at every fifth point.
    """
    for model in Cavity(33), Heater(100), Heater(21, 3), Bracket(41):
        z = model.space().sample(SOLVES, seed=5)
        solve: Any = model._capabilities().solve_with_gradient
        token = SURVEY.set(survey_of(model, domain_of(model.space())))
        start = time.process_time()
        for one in z:
            solve(one)
        middle = time.process_time()
        SURVEY.reset(token)
        for one in z[::5]:
            model.plain_newton(one)
        cold = 5 * (time.process_time() - middle)
        print(
            f"{type(model).__name__}, {model.size} unknowns: {middle - start:.0f} s against "
            f"{cold:.0f} s, {(middle - start) / cold:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, accuracy, large, seeds=3)
