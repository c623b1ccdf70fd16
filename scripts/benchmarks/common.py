"""The benchmark problems, and their error as docs/benchmarks.md defines it."""

import argparse
import json
import math
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import nippas_torch as nt
from nippas_torch import models

PI = math.pi
TEST_POINTS = 400


def _outside_disc(z: Tensor, centre: float, radius: float) -> Tensor:
    return (z - centre).norm(dim=1) > radius


REGIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "triangle": lambda z: z[:, 1] <= 3**0.5 * (PI - (z[:, 0] - PI).abs()),
    "disc": lambda z: ~_outside_disc(z, PI, PI),
    "holes": lambda z: (
        _outside_disc(z, PI, PI / 2)
        & _outside_disc(z, PI / 3, PI / 5)
        & _outside_disc(z, 5 * PI / 3, PI / 3)
    ),
}
MODELS: dict[str, Callable[[], nt.BlackBox]] = {
    "steady": models.SteadyAdvectionDiffusion,
    "unsteady": models.UnsteadyAdvectionDiffusion,
    "block4": lambda: models.BlockDiffusion(2),
    "block9": lambda: models.BlockDiffusion(3),
    "kl16": models.KarhunenLoeveDiffusion,
    "burgers4": models.SteadyBurgers,
}


@dataclass
class Case:
    """A model and a space, with test points that no study sees."""

    model: nt.BlackBox
    space: nt.Space

    def __post_init__(self) -> None:
        self.points = self.space.sample(TEST_POINTS, seed=2024)
        self.truth = torch.stack([self.function(z) for z in self.points])

    def function(self, z: Tensor) -> Tensor:
        """The model as a plain function, without its terms."""
        return self.model.qoi(self.model(z).values)

    def error_of(self, predicted: Tensor) -> float:
        return float((predicted - self.truth).norm(dim=1).mean() / self.truth.norm(dim=1).mean())

    def error(self, result: nt.Result) -> float:
        return self.error_of(result.surrogate(self.points))

    def solves_to(self, study: nt.Study, target: float, first: int, last: int) -> float:
        """Return the first number of solves from `first` on that gets below `target`."""
        for count in range(first, last + 1):
            if self.error(study.run(count, progress=False)) < target:
                return count
        return math.inf


@cache
def case(name: str) -> Case:
    """Return a problem of MODELS, or the unsteady one on a shape of REGIONS."""
    model = MODELS.get(name, MODELS["unsteady"])()
    space = model.space()
    return Case(model, space.where(REGIONS[name]) if name in REGIONS else space)


def arguments(description: str, parts: Iterable[str] = (), seeds: int = 5) -> argparse.Namespace:
    """Parse the options that all benchmarks share, and set the number of threads."""
    parser = argparse.ArgumentParser(description=description)
    if names := list(parts):
        parser.add_argument(
            "parts", nargs="*", metavar="part", help=f"default: all of {', '.join(names)}"
        )
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first", type=int, default=1000, help="the audit's first seed")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="just these problems of a part")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--directory", type=Path, default=Path("runs/benchmarks"), help="for what can be resumed"
    )
    options = parser.parse_args()
    if unknown := set(getattr(options, "parts", ())) - set(names):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(names)}")
    torch.set_num_threads(options.threads)
    # Benchmarks look at surrogates long before they are accurate.
    warnings.simplefilter("ignore", nt.AccuracyWarning)
    return options


def run_parts(
    description: str, *parts: Callable[[argparse.Namespace], None], seeds: int = 5
) -> None:
    """Run the parts that the command line names."""
    by_name = {part.__name__: part for part in parts}
    options = arguments(description, by_name, seeds)
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.parts or by_name:
        print(f"== {name}: {by_name[name].__doc__.splitlines()[0]}")
        by_name[name](options)


def cached(options: argparse.Namespace, key: str, measure: Callable[[], Any]) -> Any:
    """Return what `measure` gave for this key before, so that a long benchmark can be resumed."""
    path = options.directory / f"{key}.json"
    if not path.exists():
        text = json.dumps(measure())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def spread(values: Sequence[float], form: str = "g") -> str:
    """Return 'median (worst)'."""
    return f"{statistics.median(values):{form}} ({max(values):{form}})"


def print_looks(
    options: argparse.Namespace,
    folder: str,
    problems: dict[str, tuple[int, ...]],
    run: Callable[[str, int], Any],
) -> None:
    """Print what `run(name, seed)` gives after each of a problem's numbers of solves."""
    for name in options.only or problems:
        runs = [
            cached(options, f"{folder}/{name}-{seed}", partial(run, name, seed))
            for seed in range(options.seeds)
        ]
        for count, looks in zip(problems[name], zip(*runs, strict=True), strict=True):
            figures = (f"{key} {spread([one[key] for one in looks], '.3g')}" for key in looks[0])
            print(f"{name}, {count} solves:", "; ".join(figures))


def peak_memory() -> float:
    """Return this process's largest resident size so far, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def sampler_seconds(study: nt.Study, count: int) -> float:
    """Run up to `count` solves, and return the time that was not spent in them."""
    done, start = len(study.infos), time.perf_counter()
    study.run(count, progress=False)
    return time.perf_counter() - start - sum(info["seconds"] for info in study.infos[done:])


class Rod(nt.BlackBox):
    """-(a v')' = 1 + z_0 x on `size` points, where a is one plus `modes` cosines.

    It is solved in linear time, so it suits measurements of the sampler on large grids.
    """

    linear = True

    def __init__(self, size: int, modes: int, field: bool = False) -> None:
        super().__init__()
        self.size, self.modes, self.field = size, modes, field
        faces = (torch.arange(size + 1, dtype=torch.float64) + 0.5) / (size + 1)
        numbers = torch.arange(modes + 1, dtype=torch.float64)[:, None]
        self._shapes = torch.cos(PI * numbers * faces) / (1 + numbers) ** 2
        self._x = (faces[1:] + faces[:-1]) / 2

    def space(self) -> nt.Box:
        return nt.Box({f"z{number}": (-1, 1) for number in range(self.modes)})

    def forward(self, z: Tensor) -> nt.Solution:
        resistance = 1 / (self.coefficients(z[None])[0] @ self._shapes) / (self.size + 1) ** 2
        flux = torch.nn.functional.pad(-self.source(z[None])[0].cumsum(0), (1, 0))
        slopes = (flux - flux @ resistance / resistance.sum()) * resistance
        return nt.Solution(
            slopes.cumsum(0)[:-1], -(self._shapes * slopes).diff() * (self.size + 1) ** 2
        )

    def coefficients(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[:, :1]), z], 1)

    def source(self, z: Tensor) -> Tensor:
        return 1 + z[:, :1] * self._x

    def qoi(self, v: Tensor) -> Tensor:
        return v if self.field else v[..., self.size // 3, None]
