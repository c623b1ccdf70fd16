"""Calibration and design: accuracy, time, and the same problems with PyVBMC and BoTorch."""

import contextlib
import io
import math
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

import nippas_torch as nt
from benchmarks.common import cached, run_parts, spread
from benchmarks.problems import designs
from benchmarks.problems.inverse import BUDGETS, Inverse, inverse
from nippas_torch import models, trainers


def _reference(options: Namespace, name: str) -> dict[str, Any]:
    problem, key = inverse(name), name.removesuffix("-system").removesuffix("-function")
    return cached(options, f"goals/truth-{key}", lambda: problem.reference(problem.measured()))


def _misses(draws: np.ndarray, truth: dict[str, Any]) -> dict[str, float]:
    return {
        "shift": abs((draws.mean(0) - truth["mean"]) / truth["std"]).max(),
        "width": abs(draws.std(0) / truth["std"] - 1).max(),
    }


def _timed(study: nt.Study, goal: nt.Goal, solves: int) -> tuple:
    """Return the result, the sampler's seconds a solve, and those of the result alone."""
    start = time.perf_counter()
    result = study.run(solves, goal=goal, progress=False)
    middle = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()):
        study.result()
    last = time.perf_counter() - middle
    own = middle - start - last - sum(info["seconds"] for info in study.infos)
    return result, {"solves": result.solves, "a solve": own / result.solves, "result": last}


def _rows(options: Namespace, part: str, names: Any, measure: Callable[..., dict]) -> None:
    for name in options.only or names:
        runs = [
            cached(options, f"goals/{part}-{name}-{seed}", partial(measure, name, seed))
            for seed in range(options.seeds)
        ]
        print(name, *(f"{key} {spread([run[key] for run in runs], '.3g')};" for key in runs[0]))


def _calibrated(problem: Inverse, truth: dict, seed: int, solves: int) -> dict:
    goal = nt.Calibration(problem.measured(), problem.noise)
    result, times = _timed(problem.study(seed), goal, solves)
    posterior = result.posterior
    draws = posterior.to_frame().to_numpy()
    found = _misses(draws, truth) | {"claimed": posterior.shift}
    found["evidence"] = abs(posterior.log_evidence - truth["log_evidence"])
    if len(problem.scores) == 2:
        found["share"] = abs((draws[:, 0] > 0).mean() - truth["shares"][0])
    return found | times


def calibration(options: Namespace) -> None:
    """The largest error of a mean, in deviations, and of a width, after a fixed budget."""

    def measure(name: str, seed: int) -> dict[str, float]:
        return _calibrated(inverse(name), _reference(options, name), seed, BUDGETS[name])

    _rows(options, "calibration", BUDGETS, measure)


def intervals(options: Namespace) -> None:
    """How often 90% intervals hold the true inputs, on 40 data sets from the predator's prior."""

    def measure(seed: int) -> dict[str, Any]:
        scores = np.random.default_rng([seed, 1]).standard_normal(4)
        problem = replace(inverse("predator"), scores=[scores], noise_seed=seed)
        measured, true = problem.measured(), problem.inputs(scores)
        goal = nt.Calibration(measured, problem.noise)
        with warnings.catch_warnings(action="ignore"):
            result = problem.study(seed).run(120, 0.1, goal=goal, progress=False)
        low, high = result.posterior.quantile([0.05, 0.95]).numpy()
        found = _misses(result.posterior.to_frame().to_numpy(), problem.reference(measured, 2000))
        held = ((low <= true) & (true <= high)).mean()
        return found | {"held": held, "solves": result.solves, "stop": str(result.stop_reason)}

    runs = [cached(options, f"goals/intervals-{n}", partial(measure, n)) for n in range(40)]
    stopped = [run for run in runs if run["stop"] == "tolerance"]
    print(
        f"{np.mean([run['held'] for run in runs]):.1%} of the intervals hold;", len(stopped), end=""
    )
    print(
        " stop, with",
        *(f"{k} {spread([r[k] for r in stopped], '.3g')}" for k in ("solves", "shift")),
    )


class Sensed(models.AdvectionDiffusion):
    """The shipped problem, read at five places and two times."""

    output_points = tuple((0.4 * math.pi * n + 0.3, t) for t in (0.25, 0.6) for n in range(5))


def pinn(options: Namespace) -> None:
    """A study of 20 networks, against the posterior of the exact solution. The noise is 0.01."""
    x, t = np.array(Sensed.output_points).T
    laws = dict.fromkeys(("speed", "diffusion"), stats.uniform(0, 2 * math.pi))
    exact = Inverse(
        laws, lambda z: np.exp(-z[1] * t) * np.sin(x - z[0] * t), 0.01, [np.r_[-0.4, -0.8]]
    )

    def measure(_: str, seed: int) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as zoo:
            problem = replace(exact, model=trainers.PINNSolver(Sensed(), zoo, seed=seed))
            return _calibrated(problem, exact.reference(exact.measured()), seed, 20)

    _rows(options, "pinn", ["advection-diffusion"], measure)


class Probed(models.SteadyBurgers):
    def qoi(self, v: torch.Tensor) -> torch.Tensor:
        return v[..., 10::20]


REDUCED = {"heat6": models.BlockHeat, "burgers-t": models.UnsteadyBurgers, "burgers4": Probed}


def reduced(options: Namespace) -> None:
    """The time of 16 solves with other reduced models. The noise is 1% of the largest output."""

    def measure(name: str, seed: int) -> dict[str, float]:
        model = REDUCED[name]()
        true = model.space().sample(1, seed=7)[0]
        study = nt.Study(model, model.space(), seed=seed)
        exact = nt.Study(model, model.space())
        exact.tell(true, model(true))
        noise, (outputs,) = 0.01 * float(exact.outputs.abs().max()), exact.outputs.numpy()
        measured = outputs + noise * np.random.default_rng(0).standard_normal(len(outputs))
        result, times = _timed(study, nt.Calibration(measured, noise), 16)
        posterior = result.posterior
        return {"claimed": posterior.shift, "sampling": posterior.sampling_error} | times

    _rows(options, "reduced", REDUCED, measure)


def pyvbmc(options: Namespace) -> None:
    """PyVBMC with its defaults on the predator, in the prior's normal scores."""
    from pyvbmc import VBMC

    problem = inverse("predator")
    measured = problem.measured()

    def log_joint(scores: np.ndarray) -> float:
        outputs = problem.function(problem.inputs(scores.ravel()))
        return (
            stats.norm.logpdf(outputs, measured, problem.noise).sum()
            + stats.norm.logpdf(scores).sum()
        )

    def measure(solves: str, seed: int) -> dict[str, float]:
        np.random.seed(seed)
        one, start = np.ones((1, 4)), time.perf_counter()
        settings = {"max_fun_evals": int(solves), "display": "off"}
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            found, record = VBMC(
                log_joint, 0 * one, -np.inf * one, np.inf * one, -one, one, settings
            ).optimize()
        misses = _misses(problem.inputs(found.sample(20_000)[0]), _reference(options, "predator"))
        return misses | {"solves": record["func_count"], "seconds": time.perf_counter() - start}

    _rows(options, "pyvbmc", ["35", "100"], measure)


def cantilever(options: Namespace) -> None:
    """The area over the least, and the larger true risk over the allowed one, after 40 solves."""

    def measure(_: str, seed: int) -> dict[str, float]:
        study = nt.Study(designs.cantilever, designs.CANTILEVER, seed=seed)
        result, times = _timed(study, designs.lightest_cantilever(), 40)
        w, t = result.optimum.point.values()
        risks, stated = designs.cantilever_risks(w, t), result.optimum.risks.values()
        return {
            "excess": w * t / designs.least_area() - 1,
            "gap": result.optimum.gap / (w * t),
            "risk": risks.max() / designs.RISK,
            "outside bounds": sum(
                not s.lower <= r <= s.upper for s, r in zip(stated, risks, strict=True)
            ),
        } | times

    _rows(options, "design", ["cantilever"], measure)


def _botorch(seed: int, solves: int) -> np.ndarray:
    """Return the values of a loop with BoTorch's default model and log expected improvement."""
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def heights(x: torch.Tensor) -> torch.Tensor:
        return -torch.as_tensor(designs.branin(15 * x - x.new_tensor([5, 0])))[:, None]

    torch.manual_seed(seed)
    x = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(6, dtype=torch.float64)
    while len(x) < solves:
        process = SingleTaskGP(x, heights(x))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(process.likelihood, process))
        gain = LogExpectedImprovement(process, heights(x).max())
        x = torch.cat([x, optimize_acqf(gain, x.new_tensor([[0, 0], [1, 1]]), 1, 10, 512)[0]])
    return -heights(x).numpy()[:, 0]


def branin(options: Namespace) -> None:
    """How far the best of 25 and of 40 solves lies above Branin's minimum."""

    def measure(name: str, seed: int) -> dict[str, float]:
        start = time.perf_counter()
        if name == "botorch":
            with warnings.catch_warnings(action="ignore"):
                values = _botorch(seed, 40)
        else:
            study = nt.Study(designs.branin, designs.BRANIN, seed=seed)
            study.run(40, goal=nt.Design(["a", "b"], minimize="u1"), progress=False)
            values = study.outputs.numpy()[:, 0]
        found = {f"after {n}": values[:n].min() - designs.LEAST_BRANIN for n in (25, 40)}
        return found | {"a solve": (time.perf_counter() - start) / 40}

    _rows(options, "branin", ["ours", "botorch"], measure)


if __name__ == "__main__":
    run_parts(__doc__, calibration, intervals, pinn, reduced, pyvbmc, cantilever, branin)
