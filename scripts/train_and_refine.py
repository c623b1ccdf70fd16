"""Trains PINNs where NIPPAS chooses the inputs, each from the zoo, and refines a surrogate.

    train_and_refine.py                                  # the paper's dam break
    train_and_refine.py my_file.py:MyProblem --tol 1e-3  # a PINNProblem of your own

Interrupt it at any time; the same command goes on. Copy it as the start of your own study.
"""

import argparse
import signal
import sys
from pathlib import Path

import nippas_torch as nt
from nippas_torch._cli.problems import find_problem, short_name
from nippas_torch.models import PINNProblem
from nippas_torch.trainers import PINNSolver, Recipe, training_figures


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problem", nargs="?", default="dam-break", help="FILE.py:NAME")
    parser.add_argument("--tol", type=float, help="stop at this relative error of the surrogate")
    parser.add_argument("--directory", type=Path, help="default: runs/PROBLEM")
    parser.add_argument("--zoo", type=Path, help="default: DIRECTORY/zoo")
    parser.add_argument("--max-solves", type=int, default=300)
    parser.add_argument("--measure", choices=("weighted", "residual"), default="weighted")
    parser.add_argument("--fit", choices=("auto", "graded", "learned"), default="auto")
    parser.add_argument("--reuse", type=Path, help="take in this zoo's networks, or study's solves")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument(
        "--no-shipped-zoo", action="store_true", help="start without pre-trained networks"
    )
    parser.add_argument("--paper-network", action="store_true", help="7 layers of 40; far slower")
    return parser.parse_args()


def main() -> None:
    options = arguments()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    found = find_problem(options.problem)
    if not isinstance(found.model, PINNProblem):
        raise nt.InputError(f"{options.problem} is no PINNProblem; give it to `nippas run`")
    title = short_name(options.problem)
    directory = options.directory or Path("runs", title)
    zoo = options.zoo or directory / "zoo"
    recipe = Recipe.paper() if options.paper_network else None
    solver = PINNSolver(
        found.model, zoo, recipe=recipe, shipped=not options.no_shipped_zoo, seed=options.seed
    )
    study = nt.Study(solver, found.space, directory, options.seed, options.measure, options.fit)
    if options.reuse:
        print(f"Took in {study.reuse(options.reuse)} solve(s) from {options.reuse}.")
    result = study.run(options.max_solves, options.tol, workers=options.workers)

    print(result.summary())
    surrogate = result.surrogate
    name = surrogate.output_names[0]
    print(f"{name}: mean {surrogate.mean()[0]:.5g}, std {surrogate.std()[0]:.5g}")
    report = directory / "report.html"
    study.report(report, result, title=title, figures=training_figures(study, zoo, recipe))
    print(f"Report: {report}")


if __name__ == "__main__":
    try:
        main()
    except nt.NippasError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
