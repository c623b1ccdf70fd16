"""The default fits: noisy outputs, cost, memory, and the speed of a surrogate."""

import time
from argparse import Namespace
from collections.abc import Callable

import torch
from torch import Tensor

import nippas_torch as nt
from benchmarks.common import Rod, case, peak_memory, run_parts, sampler_seconds, spread
from benchmarks.peers.surrogates import smolyak_grid


def _with_noise(function: Callable[[Tensor], Tensor], size: Tensor, seed: int) -> Callable:
    generator = torch.Generator().manual_seed(seed)
    return lambda z: function(z) + size * torch.randn((), generator=generator)


def noise(options: Namespace) -> None:
    """Normal noise of 1e-3 times the mean output, with tol = 1e-8; median (worst)."""
    for name in ("unsteady", "burgers4"):
        problem, results = case(name), []
        size = 1e-3 * problem.truth.abs().mean()
        for seed in range(options.seeds):
            noisy = _with_noise(problem.function, size, seed)
            results.append(
                nt.Study(noisy, problem.space, seed=seed).run(1000, tol=1e-8, progress=False)
            )
        errors = spread([problem.error(result) for result in results], ".1e")
        print(
            f"{name}: error {errors} after {spread([r.solves for r in results])} solves; "
            f"{[str(r.stop_reason) for r in results]}"
        )


def cost(options: Namespace) -> None:
    """Sampler time a solve, over 400 solves in 16 inputs."""
    problem = case("kl16")
    for name, model in (("no terms", problem.function), ("terms", problem.model)):
        print(f"{name}: {sampler_seconds(nt.Study(model, problem.space), 400) / 400:.3f} s")


def memory(options: Namespace) -> None:
    """Memory over stored terms: reduced fit, 1e5 grid values, 9 terms, 80 solves. Run it first."""
    model = Rod(100_000, 8)
    before = peak_memory()
    result = nt.Study(model, model.space(), fit="reduced").run(80, progress=False)
    print(
        f"{(peak_memory() - before) / (80 * 9 * 100_000 * 8):.2f} times; error "
        f"{result.surrogate.validate(model).error:.1e}"
    )


def evaluation(options: Namespace) -> None:
    """A million points of the unsteady problem at equal error. Tasmanian is timed on a tenth."""
    problem = case("unsteady")
    grid = smolyak_grid(problem, 8)
    grid.loadNeededPoints(
        torch.stack([problem.function(torch.from_numpy(z)) for z in grid.getNeededPoints()]).numpy()
    )
    theirs = problem.error_of(torch.from_numpy(grid.evaluateBatch(problem.points.numpy())))
    result = nt.Study(problem.model, problem.space).run(400, tol=theirs, progress=False)
    z = problem.space.sample(10**6)
    before, start = peak_memory(), time.perf_counter()
    result.surrogate(z)
    middle, extra = time.perf_counter(), peak_memory() - before
    grid.evaluateBatch(z[: 10**5].numpy())
    ours, peer = middle - start, 10 * (time.perf_counter() - middle)
    print(
        f"ours {ours:.2f} s (error {problem.error(result):.0e}, peak memory up {extra / 1e6:.0f} "
        f"MB), Tasmanian {peer:.1f} s (error {theirs:.0e}): {peer / ours:.0f} times"
    )


if __name__ == "__main__":
    run_parts(__doc__, memory, noise, cost, evaluation)
