"""Calibration as laboratories need it, and the front of two objectives."""

import time
import warnings
from argparse import Namespace

import numpy as np

import nippas_torch as nt
from benchmarks.common import run_parts
from benchmarks.problems import laboratory as lab
from benchmarks.problems.designs import TradeOff

ROUGH_GAUGES = np.array([1e-3, 5e-4])
FINE_GAUGES = np.array([2e-4, 5e-5])


def conditions(options: Namespace) -> None:
    """Six loads and 50 solves: the worst shift in deviations, and the band at an untested load."""
    for seed in range(options.first, options.first + options.seeds):
        exact = lab.all_loads(ROUGH_GAUGES, seed)
        measured = exact.measured().reshape(-1, 2) * ROUGH_GAUGES
        truth = exact.reference(exact.measured())
        goal = nt.Calibration(measured, ROUGH_GAUGES, at={"load": lab.LOADS})
        start = time.process_time()
        posterior = (
            nt.Study(lab.bar, lab.BAR, seed=seed).run(50, goal=goal, progress=False).posterior
        )
        seconds = time.process_time() - start
        shift = abs((posterior.mean().numpy() - truth["mean"]) / truth["std"]).max()
        band = posterior.predict({"load": lab.UNTESTED})
        ends = np.quantile(
            lab.gauges(lab.UNTESTED, posterior.sample(8000).numpy()), [0.05, 0.95], 0
        )
        miss = (abs(np.stack([band.lower, band.upper]) - ends) / np.diff(ends, axis=0)).max()
        print(
            f"seed {seed}: off by {shift:.2f}, claimed {posterior.shift:.2f}; the band's ends by "
            f"{miss:.0%} of its width; {seconds:.0f} s",
            flush=True,
        )


def model_error(options: Namespace) -> None:
    """20 trials of each kind of error, on 70 solves: how often 90% bands and intervals hold."""
    noise = FINE_GAUGES
    at = {"load": lab.LOADS}
    goal = nt.Calibration(lab.gauges(lab.LOADS, lab.TRUE), noise, at, model_error=0.02)
    surrogate = nt.Study(lab.bar, lab.BAR).run(70, goal=goal, progress=False).surrogate
    loads = np.r_[lab.LOADS, lab.UNTESTED]
    for size in 0.02, True:
        for kind in options.only or ("slack", "gain", "wave", "none"):
            rows = []
            for trial in range(20):
                random = np.random.default_rng([trial, 3])
                true = lab.TRUE * np.exp(random.normal(0, [0.005, 0.005, 0.02]))
                real = lab.gauges(loads, true) * (1 + lab.rig_errors(kind, loads, random))
                measured = random.normal(real[:-1], noise)
                p = surrogate.calibrate(measured, noise, at=at, model_error=size, progress=False)
                band = p.predict({"load": lab.UNTESTED})
                lower, upper = band.lower.numpy(), band.upper.numpy()
                least, most = p.quantile([0.05, 0.95]).numpy()
                holds = (lower <= real[-1]) & (real[-1] <= upper), (least <= true) & (true <= most)
                rows.append([*map(np.mean, holds), np.mean((upper - lower) / real[-1])])
            held, inside, _ = np.mean(rows, 0)
            print(
                f"model_error={size}, {kind}: bands hold {held:.0%} and are "
                f"{np.median(rows, 0)[2]:.1%} wide; inputs {inside:.0%}",
                flush=True,
            )


def ridge(options: Namespace) -> None:
    """Thurber's regression with 150 solves."""
    problem = lab.Thurber()
    truth = problem.true_draws()
    goal = nt.Calibration(problem.measured, problem.noise)
    for seed in range(options.first, options.first + options.seeds):
        start = time.process_time()
        result = nt.Study(problem, problem.space, seed=seed).run(
            150, 0.1, goal=goal, progress=False
        )
        p = result.posterior
        shift = abs((p.mean().numpy() - truth.mean(0)) / truth.std(0)).max()
        width = abs(p.std().numpy() / truth.std(0) - 1).max()
        print(
            f"seed {seed}, {result.solves} solves: off by {shift:.2f}, claimed {p.shift:.2f}; "
            f"widths by {width:.0%}; {time.process_time() - start:.0f} s",
            flush=True,
        )


def outlier(options: Namespace) -> None:
    """How far one reading that is 40% too high moves a mean, in deviations."""
    at = {"load": lab.LOADS}
    for seed in range(options.first, options.first + options.seeds):
        random = np.random.default_rng(seed)
        clean = lab.gauges(lab.LOADS, lab.TRUE) * random.normal(1, 0.01, (6, 2))
        wrong = clean.copy()
        row = random.integers(6)
        wrong[row, 0] *= 1.4
        clean[row, 0] = np.nan
        study = nt.Study(lab.bar, lab.BAR, seed=seed)
        moves = []
        for tails, solves in (4, 50), (None, 60):
            noise = nt.Noise(relative=0.01, tails=tails)
            moved = study.run(
                solves, goal=nt.Calibration(wrong, noise, at), progress=False
            ).posterior
            sound = study.result(goal=nt.Calibration(clean, noise, at)).posterior
            moves.append(f"{((moved.mean() - sound.mean()) / sound.std()).abs().max():.2f}")
        print(f"seed {seed}: {moves[1]} without tails, and {moves[0]} with them", flush=True)


def front(options: Namespace) -> None:
    """A light and stiff cantilever under a risk of 1e-3, with 40 solves."""
    problem = TradeOff()
    for seed in range(options.first, options.first + options.seeds):
        start = time.process_time()
        found = (
            nt.Study(problem, problem.space, seed=seed)
            .run(40, goal=problem.goal, progress=False)
            .front
        )
        seconds = time.process_time() - start
        designs = np.array([[*one.point.values()] for one in found])
        risk = problem.exact(designs)[1].max() / problem.risk
        print(
            f"seed {seed}: {len(found)} designs, {problem.hypervolume_share(designs):.1%} of the "
            f"hypervolume, {risk:.2f} of the allowed risk; "
            f"{seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NippasWarning)
    run_parts(__doc__, conditions, model_error, outlier, ridge, front)
