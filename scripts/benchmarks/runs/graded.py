"""The paper's method, fit="graded": convergence, cost, and honest stops."""

import time
from argparse import Namespace

import nippas_torch as nt
from benchmarks.common import Rod, case, peak_memory, run_parts, sampler_seconds, spread
from nippas_torch import models
from nippas_torch._solver.records import Role

# Where the search for the first count below 1e-8 starts.
_FIRST = {"steady": 40, "unsteady": 170, "disc": 130, "holes": 170, "triangle": 105}


def convergence(options: Namespace) -> None:
    """Solves to 1e-8, median (worst)."""
    for name, first in _FIRST.items():
        problem = case(name)
        studies = (
            nt.Study(problem.model, problem.space, seed=seed, fit="graded")
            for seed in range(options.seeds)
        )
        counts = [problem.solves_to(study, 1e-8, first, 2 * first) for study in studies]
        print(name, spread(counts), counts, "(some may be lower)" * (first in counts))


def round_off(options: Namespace) -> None:
    """Solves to 1e-12 in steps of ten, and the error 100 solves later, for both updates."""
    for name, first in (("steady", 60), ("unsteady", 280)):
        for fit in ("graded", "graded-greville"):
            problem = case(name)
            study = nt.Study(problem.model, problem.space, fit=fit)
            count = next(
                n
                for n in range(first, 600, 10)
                if problem.error(study.run(n, progress=False)) < 1e-12
            )
            print(
                f"{name}, {fit}: {count} solves; then "
                f"{problem.error(study.run(count + 100, progress=False)):.1e}"
            )


def speed(options: Namespace) -> None:
    """Sampler time of 210 solves, and search time a step on a small and a large grid."""
    problem = case("unsteady")
    print(
        "unsteady: "
        f"{sampler_seconds(nt.Study(problem.model, problem.space, fit='graded'), 210):.1f} s"
    )
    for size in (1000, 100_000):
        model = Rod(size, 3, field=True)
        study = nt.Study(model, model.space(), fit="graded")
        study.run(40, progress=False)
        sampler = study._replay.sampler
        # The first search also takes the latest terms into the factorisation.
        sampler.propose(study.pending, Role.GREEDY)
        start = time.perf_counter()
        for _ in range(20):
            sampler.propose(study.pending, Role.GREEDY)
        search = (time.perf_counter() - start) / 20
        print(
            f"{size} values: search {1e3 * search:.0f} ms, whole step "
            f"{50 * sampler_seconds(study, 60):.0f} ms"
        )


def memory(options: Namespace) -> None:
    """Peak memory of 2,000 solves in 8 inputs. Run it alone."""
    model = Rod(1000, 8)
    study = nt.Study(model, model.space(), fit="graded")
    seconds = sampler_seconds(study, 2000)
    print(
        f"{peak_memory() / 1e9:.2f} GB, {seconds:.0f} s, error "
        f"{study.result().surrogate.validate(model, 300).error:.1e}"
    )


def stops(options: Namespace) -> None:
    """True error over tol at the stop, for tol = 1e-3, 1e-5 and 1e-7; median (worst)."""
    for name, fit in [(name, "graded") for name in _FIRST] + [
        (name, "auto")
        for name in ("steady", "unsteady", "triangle", "block4", "block9", "kl16", "burgers4")
    ]:
        problem, ratios = case(name), []
        for seed in range(options.seeds):
            study = nt.Study(problem.model, problem.space, seed=seed, fit=fit)
            for tol in (1e-3, 1e-5, 1e-7):
                result = study.run(400, tol=tol, progress=False)
                if result.stop_reason == "tolerance":
                    ratios.append(problem.error(result) / tol)
        print(f"{name}, {fit}: {spread(ratios, '.2f')} over {len(ratios)} stops")


def dam_break(options: Namespace) -> None:
    """150 finite-volume solves, weighted. The reference is mean 0.889, std 0.047."""
    model = models.DamBreakFiniteVolume()
    for fit in ("graded", "auto"):
        result = nt.Study(model, model.space(), measure="weighted", fit=fit).run(
            150, progress=False
        )
        print(
            f"{fit}: mean {result.surrogate.mean()[0]:.4f}, std "
            f"{result.surrogate.std()[0]:.4f}\n{result.summary()}"
        )


if __name__ == "__main__":
    run_parts(__doc__, convergence, round_off, speed, stops, dam_break, memory, seeds=10)
