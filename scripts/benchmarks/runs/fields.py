"""Fields on meshes. Times are processor seconds."""

import shutil
import tempfile
import time
import warnings
from argparse import Namespace
from pathlib import Path

import torch

import nippas_torch as nt
from benchmarks.common import peak_memory, run_parts
from benchmarks.problems.fields import RandomFieldProblem, square
from nippas_torch._cli.main import main
from nippas_torch._cli.problems import find_problem

CLAMP = Path(__file__).parents[3] / "examples" / "clamp"


def deck(options: Namespace) -> None:
    """`nippas run` of examples/clamp, or of the folder given as --only, against 100 fresh solves.

    The miss of a probability is that over the same 100 inputs, at the worst point.
    """
    warnings.simplefilter("ignore", nt.AccuracyWarning)
    with tempfile.TemporaryDirectory() as place:
        folder = shutil.copytree(options.only[0] if options.only else CLAMP, Path(place, "deck"))
        file = str(folder / "study.toml")
        problem = find_problem(file, folder / "tests")
        z = problem.space.sample(100, seed=123)
        solves = [problem.model(one).values for one in z]
        for seed in range(options.seeds):
            directory = folder / str(seed)
            start = time.process_time()
            main(["run", file, "-d", str(directory), "--seed", str(seed), "--no-progress"])
            print(f"SEED {seed}: {time.process_time() - start:.0f} s of our own, with the report")
            for name, field in nt.load(directory)._fields.items():
                truth = torch.stack([torch.as_tensor(one[name].values) for one in solves])
                truth = truth.norm(dim=2) if field.is_norm else truth
                error, size = (
                    one.flatten(1).norm(dim=1).mean() for one in (field(z) - truth, truth)
                )
                line = (
                    f"SEED {seed}, {name}: {error / size:.2%}, estimated {field.error_estimate:.2%}"
                )
                if field.gate is not None:
                    shares = ((one > 0).double().mean(0) for one in (field(z), truth))
                    line += f"; P(> 0) misses by {torch.dist(*shares, p=torch.inf):.2f}"
                print(line, flush=True)


def large(options: Namespace) -> None:
    """50 solves of a bump on ever more points, in one process whose peak of memory is printed."""
    for side in map(int, options.only or (100, 316, 1000)):
        problem = RandomFieldProblem("bump", 3)
        problem.mesh = square(side)
        with tempfile.TemporaryDirectory() as place:
            times = [time.process_time()]
            study = nt.Study(problem, problem.space, Path(place, "study"))
            result = study.run(50, progress=False)
            times.append(time.process_time())
            result.surrogate["u"].quantile([0.05, 0.95])
            times.append(time.process_time())
            limits = {"u": result.surrogate["u"].maximum().mean().item()}
            result.surrogate.write_fields(Path(place, "u.vtu"), limits)
            times.append(time.process_time())
            study.report(Path(place, "report.html"), result, thresholds=limits)
            times.append(time.process_time())
            size = Path(place, "report.html").stat().st_size
        spans = zip(("run", "quantiles", "file", "report"), times, times[1:], strict=False)
        seconds = ", ".join(f"{name} {end - start:.1f} s" for name, start, end in spans)
        print(
            f"{side**2} points: {seconds}; {peak_memory() / 1e9:.2f} GB; page {size / 1e6:.1f} MB"
        )
        del study, result


if __name__ == "__main__":
    run_parts(__doc__, deck, large, seeds=3)
