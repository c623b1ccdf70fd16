"""The paper's dam break: NIPPAS chooses the inputs, and each PINN starts from the nearest one.

Interrupt it at any time; the same command goes on. Copy it as the start of your own study.
"""

import argparse
import signal
import sys
from pathlib import Path

import nippas_torch as nt
from nippas_torch.models import DamBreak
from nippas_torch.trainers import PINNSolver, Recipe, training_figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, default=Path("runs/dam-break"))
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
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

    problem, zoo = DamBreak(), options.zoo or options.directory / "zoo"
    recipe = Recipe.paper() if options.paper_network else None
    solver = PINNSolver(
        problem, zoo, recipe=recipe, shipped=not options.no_shipped_zoo, seed=options.seed
    )
    study = nt.Study(
        solver, problem.space(), options.directory, options.seed, options.measure, options.fit
    )
    if options.reuse:
        print(f"Took in {study.reuse(options.reuse)} solve(s) from {options.reuse}.")
    result = study.run(options.max_solves, workers=options.workers)

    print(result.summary())
    print(f"h(-1, 1): mean {result.surrogate.mean()[0]:.4f}, std {result.surrogate.std()[0]:.4f}")
    report = options.directory / "report.html"
    study.report(report, result, title="Dam break", figures=training_figures(study, zoo, recipe))
    print(f"Report: {report}")


if __name__ == "__main__":
    try:
        main()
    except nt.NippasError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
