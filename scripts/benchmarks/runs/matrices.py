"""Vibration, modes, sweeps and transient systems, from their matrices alone."""

import statistics
import tempfile
import time
from argparse import Namespace
from functools import cache
from pathlib import Path
from typing import Any

import torch

import nippas_torch as nt
from benchmarks.common import peak_memory, print_looks, run_parts, sampler_seconds
from benchmarks.problems import matrices as matrix_problems

#: Each problem's numbers of solves.
PROBLEMS = {
    "Dynamics": (6,),
    "PlateModes": (10, 18),
    "BeamSweep": (6,),
    "Aquifer": (12,),
    "Bulge": (6, 12),
}


@cache
def _truth(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    model = getattr(matrix_problems, name)()
    surrogate = nt.Study(model, model.space).run(1, progress=False).surrogate
    found = surrogate.validate(model, 40, seed=2024)
    return found.points, found.solved


def _run(name: str, seed: int) -> list[dict[str, float]]:
    model, (z, truth), found = getattr(matrix_problems, name)(), _truth(name), []
    with tempfile.TemporaryDirectory() as folder:
        study, seconds = nt.Study(model, model.space, folder, seed=seed), 0.0
        for count in PROBLEMS[name]:
            seconds += sampler_seconds(study, count)
            result, misses = study.result(), nt.load(folder)(z) - truth
            found.append(
                {
                    "error": float(misses.norm(dim=1).mean() / truth.norm(dim=1).mean()),
                    "estimate": result.error_estimate,
                    "assemblies": result.assemblies,
                    "seconds a solve": seconds / count,
                }
            )
    return found


def accuracy(options: Namespace) -> None:
    """The saved surrogate's error, and the sampler's time with its making; median (worst)."""
    print_looks(options, "matrices", PROBLEMS, _run)


def reports(options: Namespace) -> None:
    """The time of the report, which holds the moments, quantiles and Sobol indices."""
    for name in options.only or PROBLEMS:
        model = getattr(matrix_problems, name)()
        study = nt.Study(model, model.space)
        result, start = study.run(PROBLEMS[name][-1], progress=False), time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            study.report(Path(folder) / "report.html", result)
        print(f"{name}: {time.perf_counter() - start:.0f} s")


def large(options: Namespace) -> None:
    """Some 1e5 unknowns. Give one problem with --only, as the peak of memory is the process's."""
    for name in options.only or ["PlateModes"]:
        model: Any = getattr(matrix_problems, name)({"Dynamics": 15, "PlateModes": 160}[name])
        before = peak_memory()
        size = model(model.space.sample(1)[0]).values.shape[1]
        alone, study = peak_memory(), nt.Study(model, model.space)
        seconds = sampler_seconds(study, 5) / 5
        solving = statistics.mean(info["seconds"] for info in study.infos)
        print(
            f"{name}, {size} unknowns: the sampler takes {seconds:.1f} s a solve and the solver "
            f"{solving:.1f} s; estimate {study.result().error_estimate:.0e}. The peak is "
            f"{(peak_memory() - before) / 1e6:.0f} MB, and {(alone - before) / 1e6:.0f} MB for the "
            f"model and one solve alone. {study.result().notes[0]}"
        )


if __name__ == "__main__":
    run_parts(__doc__, accuracy, reports, large)
