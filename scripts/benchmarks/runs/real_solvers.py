"""Reduced models in time, of assembled systems, of NumPy operators and of complex values."""

import math
import time
from argparse import Namespace
from functools import partial
from typing import Any

import psutil
import torch
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import Rod, cached, run_parts, sampler_seconds, spread
from benchmarks.problems import finite_elements as fem_problems
from nippas_torch import models

#: Each problem with its target errors, and the most solves that are tried.
PROBLEMS = {
    "heat6": (models.BlockHeat, (1e-3, 1e-4), 18),
    "burgers-t": (models.UnsteadyBurgers, (1e-8,), 8),
    "pymor-heat": (fem_problems.PyMORHeat, (1e-4,), 14),
    "darcy10": (models.LogNormalDarcy, (1e-3, 2e-4), 80),
    "block9": (fem_problems.Blocks, (1e-8,), 70),
    "step-flow": (fem_problems.StepFlow, (1e-5,), 45),
    "cantilever": (fem_problems.Cantilever, (1e-3,), 35),
    "room": (fem_problems.Room, (1e-4,), 55),
}
TEST_POINTS = 100


def _output(model: nt.BlackBox, z: Tensor) -> Tensor:
    return torch.as_tensor(model._output(z, torch.as_tensor(model(z).values)))


class _Case:
    def __init__(self, name: str, options: Namespace) -> None:
        self.model = PROBLEMS[name][0]()
        self.space = self.model.space()
        self.points = self.space.sample(TEST_POINTS, seed=2024)
        pairs = cached(options, f"truth/{name}", self._solved)
        self.truth = torch.view_as_complex(self.points.new_tensor(pairs))

    def _solved(self) -> list[Any]:
        return torch.view_as_real(
            torch.stack([_output(self.model, z) + 0j for z in self.points])
        ).tolist()

    def error(self, predicted: Tensor) -> float:
        """Named outputs each count on their own scale."""
        misses, sizes = (predicted - self.truth).abs(), self.truth.abs()
        if hasattr(self.model, "output_names"):
            return float((misses.mean(0) / sizes.mean(0)).max())
        return float(misses.norm(dim=1).mean() / sizes.norm(dim=1).mean())


def _convergence(name: str, options: Namespace, seed: int) -> dict[str, Any]:
    problem, (_, targets, most) = _Case(name, options), PROBLEMS[name]
    study, reached = nt.Study(problem.model, problem.space, seed=seed), {}
    # Each look makes a surrogate, so long runs are looked at every fifth solve.
    for count in range(2, most + 1) if most < 20 else range(10, most + 1, 5):
        result = study.run(count, progress=False)
        error = problem.error(result.surrogate(problem.points))
        calls = next(
            (int(note.split()[-2]) for note in result.notes if "was applied to" in note), 0
        )
        for target in targets:
            if error < target:
                reached.setdefault(f"{target:g}", [count, result.assemblies + calls])
        if len(reached) == len(targets):
            break
    return {"reached": reached, "error": error, "estimate": result.error_estimate, "solves": count}


def convergence(options: Namespace) -> None:
    """Solves, and assemblies or operator calls, until the saved surrogate is below a target."""
    for name in options.only or PROBLEMS:
        runs = [
            cached(options, f"solvers/{name}-{seed}", partial(_convergence, name, options, seed))
            for seed in range(options.seeds)
        ]
        for target in PROBLEMS[name][1]:
            counts = zip(
                *(run["reached"].get(f"{target:g}", [math.inf] * 2) for run in runs), strict=True
            )
            print(f"{name}, {target:g}:", " solves, calls ".join(map(spread, counts)))
        print(
            "  error over estimate at the end:",
            spread([r["error"] / r["estimate"] for r in runs], ".2g"),
        )


def cost(options: Namespace) -> None:
    """Sampler time a solve, the time of the stand-alone surrogate, and the error without terms."""
    for name in options.only or PROBLEMS:
        problem = _Case(name, options)
        count = cached(options, f"solvers/{name}-0", partial(_convergence, name, options, 0))[
            "solves"
        ]
        study, start = nt.Study(problem.model, problem.space), time.perf_counter()
        seconds = sampler_seconds(study, count)
        middle = time.perf_counter()
        study.result()
        export = time.perf_counter() - middle
        names = getattr(problem.model, "output_names", None)
        plain = nt.Study(partial(_output, problem.model), problem.space, output_names=names)
        error = problem.error(plain.run(count, progress=False).surrogate(problem.points))
        print(
            f"{name}, {count} solves: {(seconds - export) / count:.2f} s a solve; the surrogate "
            f"takes {export / (middle - start):.0%} of the run; as a plain function {error:.1e}"
        )


def pod_greedy(options: Namespace) -> None:
    """pyMOR's POD-greedy on its heat problem, with 8 modes a solve: solves to 1e-4."""
    from pymor import basic

    problem = _Case("pymor-heat", options)
    full, sensor = problem.model.full, problem.model.sensor
    bound = basic.ExpressionParameterFunctional("min(diffusion)", full.parameters)
    reductor = basic.ParabolicRBReductor(
        full, product=full.h1_0_semi_product, coercivity_estimator=bound
    )
    training = [full.parameters.parse(z) for z in problem.space.sample(256).numpy()]
    for count in range(1, 20):
        extension = {"method": "pod", "pod_modes": 8}
        model = basic.rb_greedy(
            full, reductor, training, max_extensions=1, extension_params=extension
        )["rom"]
        series = [
            reductor.reconstruct(model.solve(z)).to_numpy()[sensor] for z in problem.points.numpy()
        ]
        if (error := problem.error(torch.stack([*map(torch.from_numpy, series)]))) < 1e-4:
            print(f"{count} solves, {error:.1e}")
            return


def large_grids(options: Namespace) -> None:
    """Sampler time of a step on 1e5 and 1e6 values."""
    for size in (10**5, 10**6):
        model = Rod(size, 2)
        study = nt.Study(model, model.space(), fit="reduced")
        study.run(3, progress=False)
        print(f"{size}: {sampler_seconds(study, 8) / 5:.2f} s")


class _Cooling(nt.TimeDependent):
    """Each of 1e5 values decays at a rate of its own, over 200 steps."""

    linear, times = True, torch.arange(201, dtype=torch.float64) / 200
    rates = torch.linspace(0, 1, 10**5, dtype=torch.float64)

    def forward(self, z: Tensor) -> nt.Solution:
        return nt.Solution((1 + (z[0] + z[1] * self.rates) / 200) ** (-200 * self.times[:, None]))

    def operators(self, v: Tensor) -> Tensor:
        return torch.stack([v, self.rates * v], -2)

    def coefficients(self, z: Tensor) -> Tensor:
        return z

    def initial(self, z: Tensor) -> Tensor:
        return z.new_ones(len(z), len(self.rates))

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., -1, :].mean(-1, keepdim=True)


def long_trajectories(options: Namespace) -> None:
    """Resident memory after 2 and 6 trajectories of 160 MB each."""
    study = nt.Study(_Cooling(), nt.Box({"a": (0, 1), "b": (0, 5)}))
    for count in (2, 6):
        study.run(count, progress=False)
        print(f"{count}: {psutil.Process().memory_info().rss / 1e6:.0f} MB")


if __name__ == "__main__":
    run_parts(__doc__, convergence, cost, pod_greedy, large_grids, long_trajectories)
