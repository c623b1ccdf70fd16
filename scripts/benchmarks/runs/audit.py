"""The audit of claims: studies of random problems, each held against its truth.

Seeds below 1,000 served to develop the method. The documented figures start at `--first 1000`.
"""

import statistics
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import nippas_torch as nt
from benchmarks.audit import (
    field_claims,
    goal_claims,
    laboratory_claims,
    law_claims,
    network_claims,
    ordinary_claims,
)
from benchmarks.audit.claims import LIMITS, audited, failure_bounds
from benchmarks.common import cached, run_parts, spread
from benchmarks.problems.families import FAMILIES, problem_of
from benchmarks.problems.fields import KINDS


def _seeds(options: Namespace) -> range:
    return range(options.first, options.first + options.seeds)


def _share(runs: list[dict[str, Any]], kind: str, limits: dict[str, Any] = LIMITS) -> str:
    scores = [score for run in runs for score in run["scores"].get(kind, ())]
    held = sum(score <= limits[kind] for score in scores)
    return f"{100 * held / len(scores):.1f}% of {len(scores)}" if scores else ""


def claims(options: Namespace) -> None:
    """The share of each kind of claim that holds, and the median estimate over the true error."""
    found: dict[str, list[dict[str, Any]]] = {name: [] for name in options.only or FAMILIES}
    for seed in _seeds(options):
        for name, runs in found.items():
            runs.append(cached(options, f"claims/{name}-{seed}", partial(audited, name, seed)))
    found["all"] = [run for runs in found.values() for run in runs]
    print("| family |", " | ".join(LIMITS), "| estimate over error |")
    for name, runs in found.items():
        ratio = statistics.median(run["estimate"] / max(run["error"], 1e-16) for run in runs)
        print(f"| {name} |", " | ".join(_share(runs, kind) for kind in LIMITS), f"| {ratio:.1f} |")
    stops = sorted(score for run in found["all"] for score in run["scores"].get("stop", ()))
    print(f"{len(found['all'])} runs; the highest errors over tol: {np.round(stops[-4:], 2)}")


def fields(options: Namespace) -> None:
    """The same for fields on meshes."""
    limits = field_claims.LIMITS
    print("| field |", " | ".join(limits), "| estimate over error |")
    for name in options.only or KINDS:
        runs = [
            cached(options, f"fields/{name}-{seed}", partial(field_claims.audited, name, seed))
            for seed in _seeds(options)
        ]
        ratio = statistics.median(run["estimate"] / run["error"] for run in runs)
        print(
            f"| {name} |", " | ".join(_share(runs, k, limits) for k in limits), f"| {ratio:.1f} |"
        )


def goals(options: Namespace) -> None:
    """The same for calibrations and designs, with the median solves of the runs that stopped."""
    limits, audit = goal_claims.LIMITS, goal_claims.audited
    found: dict[str, list[Any]] = {name: [] for name in options.only or goal_claims.FAMILIES}
    for seed in _seeds(options):
        for name, runs in found.items():
            runs.append(cached(options, f"goals/{name}-{seed}", partial(audit, name, seed)))
    for title, names in (
        ("calibration", [*goal_claims.INVERSE, "choice"]),
        ("design", goal_claims.DESIGNS),
    ):
        found[title] = [run for name in names for run in found.get(name, ())]
    print("| family |", " | ".join(limits), "| solves |")
    for name, runs in found.items():
        solves = [run["solves"] for run in runs if run["stop"] == "tolerance"] or [np.nan]
        shares = " | ".join(_share(runs, kind, limits) for kind in limits)
        print(f"| {name} | {shares} | {statistics.median(solves):g} |")


def laboratory(options: Namespace) -> None:
    """The same for known conditions, outliers, a model's error, sensors and fronts."""
    limits = laboratory_claims.LIMITS
    print("| family |", " | ".join(limits), "|")
    for name in options.only or laboratory_claims.FAMILIES:
        runs = [
            cached(
                options, f"laboratory/{name}-{seed}", partial(laboratory_claims.audited, name, seed)
            )
            for seed in _seeds(options)
        ]
        print(
            f"| {name} |",
            " | ".join(_share(runs, kind, limits) for kind in limits),
            "|",
            flush=True,
        )


def networks(options: Namespace) -> None:
    """The highest score of each claim of networks that gave no warning, and how many gave one."""
    _network_table(options, is_warm=False)


def children(options: Namespace) -> None:
    """The same for warm starts from a network at other inputs, with how many were children."""
    _network_table(options, is_warm=True)


def _network_table(options: Namespace, *, is_warm: bool) -> None:
    kinds, found = list(network_claims.LIMITS), {}
    for seed in _seeds(options):
        for name in options.only or network_claims.TOLERANCES:
            run = network_claims.cached_run(options, name, seed, is_warm=is_warm)
            found.setdefault(name, []).append(run)
    found["all"] = [run for runs in found.values() for run in runs]
    print("| problem |", " | ".join(kinds), "| warned | failed | children |")
    for name, runs in found.items():
        silent = [run["scores"] for run in runs if not run["said"]]
        scores = ([one for own in silent for one in own.get(kind, ())] for kind in kinds)
        highest = " | ".join(f"{max(own):.2g}" if own else "" for own in scores)
        failed = sum(not run["scores"] for run in runs)
        warned = len(runs) - len(silent) - failed
        children = sum(run.get("is_child", False) for run in runs)
        print(f"| {name} | {highest} | {warned} | {failed} | {children} |")


def laws(options: Namespace) -> None:
    """Inviscid conservation laws, cold: seconds, the L1 error, and the highest scores."""
    for name in options.only or law_claims.LAWS:
        runs = [
            cached(options, f"laws/{name}-{seed}", partial(law_claims.audited, name, seed))
            for seed in _seeds(options)
        ]
        scores = (max(max(run["scores"][kind]) for run in runs) for kind in law_claims.LIMITS)
        print(
            f"| {name} | {spread([run['seconds'] for run in runs], '.0f')} s",
            f"| {spread([run['error'] for run in runs], '.1e')} |",
            " | ".join(f"{score:.2g}" for score in scores),
            f"| {sum(bool(run['said']) for run in runs)} warned |",
        )


def ordinary(options: Namespace) -> None:
    """Textbook problems, cold: seconds, each output's error, and the highest score."""
    for name in options.only or ordinary_claims.ORDINARY:
        runs = [
            cached(options, f"ordinary/{name}-{seed}", partial(ordinary_claims.audited, name, seed))
            for seed in _seeds(options)
        ]
        errors = zip(*(run["errors"] for run in runs), strict=False)
        print(
            f"| {name} | {spread([run['seconds'] for run in runs], '.1f')} s",
            f"| {'; '.join(spread(list(own), '.1e') for own in errors)}",
            f"| {max(run['score'] for run in runs):.2g}",
            f"| {sum(bool(run['said']) for run in runs)} warned |",
        )


def exact_intervals(options: Namespace) -> None:
    """How often the 90% intervals of the true posteriors hold, on the same calibrations."""

    def levels(name: str, seed: int) -> list[float]:
        problem = goal_claims.inverse_of(name, seed)
        return problem.reference(problem.measured(), 20_000)["true levels"]

    found = [
        level
        for seed in _seeds(options)
        for name in options.only or goal_claims.INVERSE
        for level in cached(options, f"levels/{name}-{seed}", partial(levels, name, seed))
    ]
    print(f"{np.mean(abs(np.array(found) - 0.5) <= 0.45):.1%} of {len(found)}")


def stored(options: Namespace) -> None:
    """The true shift of `surrogate.calibrate` over the one that it states."""
    scores = [
        cached(options, f"stored/{name}-{seed}", partial(goal_claims.unaimed, name, seed))
        for seed in _seeds(options)
        for name in options.only or goal_claims.INVERSE
    ]
    held = np.mean(np.array(scores) <= goal_claims.LIMITS["shift"])
    print(f"{held:.1%} of {len(scores)} hold; median and highest: {spread(scores, '.2f')}")


def failures(options: Namespace) -> None:
    """The upper bound of a risk over the truth, where the solver fails in a part of the event."""
    runs = [
        cached(options, f"failures/{seed}", partial(failure_bounds, seed))
        for seed in _seeds(options)
    ]
    ratios = np.array([run["upper"] / run["truth"] for run in runs if run["failed"]])
    print(f"{len(ratios)} of {len(runs)} runs met a failure; {(ratios >= 1).sum()} bounds hold")
    print(f"lowest {ratios.min():.2g}; median and highest: {spread(ratios.tolist(), '.2g')}")


def _errors(family: str, seed: int, counts: tuple[int, ...]) -> list[float]:
    problem = problem_of(family, seed - seed % 5)
    study, z = nt.Study(problem.model(seed), problem.space, seed=seed), problem.space.sample(20_000)
    truth = problem.truth(z.numpy())
    predicted = (study.run(count, progress=False).surrogate(z).numpy() for count in counts)
    return [
        np.linalg.norm(one - truth, axis=1).mean() / np.linalg.norm(truth, axis=1).mean()
        for one in predicted
    ]


def doubling(options: Namespace) -> None:
    """The error after twice the solves over that before: medians of five seeds on each problem."""
    counts = (20, 40, 80)
    for name in options.only or FAMILIES:
        errors = [
            cached(options, f"doubling/{name}-{seed}", partial(_errors, name, seed, counts))
            for seed in _seeds(options)
        ]
        medians = np.median(np.reshape(errors, (-1, 5, len(counts))), 1).clip(1e-13)
        print(f"{name}: {np.round(medians[:, 1:] / medians[:, :-1], 2).tolist()}")


def _solves(seed: int) -> int:
    problem = problem_of("smooth", seed)
    study = nt.Study(problem.model(seed), problem.space, seed=seed)
    return study.run(80, 1e-2 if len(problem.laws) > 3 else 1e-4, progress=False).solves


def smooth_solves(options: Namespace) -> None:
    """The solves that smooth functions need. Run it with another release on the path to compare."""
    key = f"smooth-solves/{nt.__path__[0].replace('/', '-')}"
    counts = [cached(options, f"{key}-{seed}", partial(_solves, seed)) for seed in _seeds(options)]
    print(f"{sum(counts)} in all: {counts}")


if __name__ == "__main__":
    run_parts(
        __doc__,
        claims,
        fields,
        goals,
        laboratory,
        networks,
        children,
        laws,
        ordinary,
        failures,
        exact_intervals,
        stored,
        doubling,
        smooth_solves,
        seeds=25,
    )
