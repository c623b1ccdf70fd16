"""Counts and choices, random fields, and levels."""

import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import optimize

import nippas_torch as nt
from benchmarks.common import cached, peak_memory, run_parts, spread
from benchmarks.problems import inputs as problems

_TARGET = 1e-3


def _error(predicted: torch.Tensor, truth: torch.Tensor) -> float:
    truth = truth.reshape(predicted.shape)
    return float((predicted - truth).norm(dim=1).mean() / truth.norm(dim=1).mean())


def _solves(name: str, labels: list[str], seed: int) -> int:
    function, space = partial(problems.MIXED[name], labels=labels), problems.mixed_space(labels)
    study, z, count = nt.Study(function, space, seed=seed), space.sample(2000, seed=2024), 10
    while _error(study.run(count, progress=False).surrogate(z), function(z)) > _TARGET:
        count += 1 + count // 20
    return count


def choices(options: Namespace) -> None:
    """The solves to a true error of 1e-3, with four metals and with one; median (worst)."""
    metals = list(problems.METALS)
    for name in options.only or problems.MIXED:
        found = [
            [
                cached(
                    options,
                    f"choices/{name}-{count}-{seed}",
                    partial(_solves, name, (2 * metals)[seed % 4 :][:count], seed),
                )
                for seed in range(options.seeds)
            ]
            for count in (4, 1)
        ]
        ratio = statistics.median(found[0]) / statistics.median(found[1])
        print(f"{name}: {spread(found[0])} against {spread(found[1])}; {ratio:.2f} times")


def fields(options: Namespace) -> None:
    """Fields on 100,000 points, and eigenvalues against those of the exponential kernel."""
    generator = np.random.default_rng(0)
    for dimension, kernel, length in (
        (1, "exponential", 0.05),
        (2, "matern52", 0.12),
        (3, "matern52", 0.35),
    ):
        points = (
            generator.random((10**5, dimension))
            if dimension > 1
            else (np.arange(10**5) + 0.5) / 10**5
        )
        start = time.perf_counter()
        field = nt.RandomField(points, length, kernel=kernel)
        print(
            f"{dimension}D: {field}; {time.perf_counter() - start:.1f} s, "
            f"{peak_memory() / 1e6:.0f} MB so far"
        )
        if dimension == 1:
            # The n-th frequency w solves w + 2 atan(w length) = n pi.
            roots = np.array(
                [
                    optimize.brentq(
                        lambda w, n=n, a=length: w + 2 * np.arctan(w * a) - n * np.pi, 0, n * np.pi
                    )
                    for n in range(1, field.count + 1)
                ]
            )
            exact = 2 * length / (1 + (length * roots) ** 2)
            print(f"    eigenvalues off by {abs(field.eigenvalues.numpy() / exact - 1).max():.1e}")


#: The space, the fine model and the coarse one.
_PAIRS: dict[str, Callable[[], tuple[nt.Space, Any, Any]]] = {
    "blocks": lambda: (problems.BLOCKS, problems.blocks(32), problems.blocks(6)),
    "blocks alone": lambda: (problems.BLOCKS, problems.blocks(32), None),
    "blocks, unrelated": lambda: (problems.BLOCKS, problems.blocks(32), problems.unrelated),
    "plate": lambda: (problems.PLATE, problems.plate(48), problems.plate(12)),
    "plate alone": lambda: (problems.PLATE, problems.plate(48), None),
}


@cache
def _truth(space: nt.Space, fine: Any) -> tuple[torch.Tensor, torch.Tensor]:
    z = space.sample(400 if space is problems.BLOCKS else 100, seed=2024)
    return z, torch.from_numpy(np.array([fine(point) for point in z]))


def _levels(name: str, cost: int, seed: int) -> dict[str, float]:
    space, fine, coarse = _PAIRS[name]()
    model, (z, truth) = nt.Levels([coarse, fine], [1, 30]) if coarse else fine, _truth(space, fine)
    start, study = time.perf_counter(), nt.Study(model, space, seed=seed)
    result = study.run(cost, progress=False)
    solving = sum(info["seconds"] for level in study._levels for info in level.infos)
    seconds, error = time.perf_counter() - start - solving, _error(result.surrogate(z), truth)
    found = {
        "error": error,
        "error over estimate": error / result.error_estimate,
        "seconds": seconds,
    }
    if coarse:
        start, count = time.perf_counter(), result.level_solves[0]
        study._levels[0]._replay.sampler.propose_batch(count)
        found |= {"coarse solves": count, "placing one": (time.perf_counter() - start) / count}
    return found


def levels(options: Namespace) -> None:
    """The error at a cost of 15 and 30 fine solves, and the sampler's seconds; median (worst)."""
    for name in options.only or _PAIRS:
        for cost in (15, 30):
            runs = [
                cached(options, f"levels/{name}-{cost}-{seed}", partial(_levels, name, cost, seed))
                for seed in range(options.seeds)
            ]
            figures = (f"{key} {spread([one[key] for one in runs], '.3g')}" for key in runs[0])
            print(f"{name}, {cost}:", "; ".join(figures))


if __name__ == "__main__":
    run_parts(__doc__, choices, fields, levels)
