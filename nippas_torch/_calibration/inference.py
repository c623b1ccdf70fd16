"""Samples a posterior thoroughly, and says how far to trust it."""

import math
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.advice import CALIBRATE
from nippas_torch._base.digits import listed
from nippas_torch._base.progress import progress_bar, showing
from nippas_torch._base.tensors import in_chunks, normal, seeded_generator, uniform
from nippas_torch._calibration import diagnosis
from nippas_torch._calibration.findings import Findings
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.posterior import ROUGH_SHIFT, Posterior
from nippas_torch._calibration.problem import InverseProblem
from nippas_torch._calibration.smc import THOROUGH, Particles
from nippas_torch._calibration.strata import Strata
from nippas_torch._polynomials.expansion import affordable

_DRAWS = 8192
_MOST_SWEEPS = 8
_MOVES_A_SWEEP = 5
# A posterior that may be off by more deviations than these gets no diagnoses.
_DIAGNOSED = 2.0
# So many draws carry the model's error, and give the bands of predictions.
_CARRIED = 2048
# A reading that misses by more scales of the noise than these has under a quarter of its weight.
_OUTLYING = 4.0


def posterior_of(
    problem: InverseProblem,
    seed: int,
    progress: bool,
    solver_errors: Tensor | None = None,
    known: tuple[Tensor, Tensor] | None = None,
) -> Posterior:
    """Return the posterior. `solver_errors` (m,) are beyond those that the problem predicts.

    `known` are the points and the measured outputs of solves.
    """
    domain = problem.prior.domain
    likelihood = problem.likelihood
    generator = seeded_generator(domain.law.device, "posterior", seed)
    with (
        torch.no_grad(),
        showing(progress_bar("step", None, 0, progress, "sampling the posterior")),
    ):
        exact = problem
        problem = problem.quick(generator, known, is_final=True)
        count = max(affordable(problem.cost, 0.08, 128, 2048), 16 * problem.prior.dimension)
        particles = problem.sample_apart(count, THOROUGH, generator)
        u, sampling_error = (
            _merged(particles) if isinstance(particles, Strata) else _sweeps(particles)
        )
        log_evidence, evidence_error = particles.log_evidence
        few = u[-count:][:512]
        found = problem.assess(few)
        unseen = problem.unseen(particles, found, problem.hedged(found, generator))
        last = u[-_CARRIED:]
        log_levels = problem.log_levels(last)
        values = in_chunks(lambda x: problem.predict(x)[0], likelihood.width, problem.place(last))
        errors, of_model = _model_errors(likelihood, values, log_levels, generator)
        outliers = _outliers(
            likelihood, likelihood.scores(values[:64], log_levels[:64], errors[:64])
        )
        own_shift = problem.shift(found)
        copy_shift = 0.0
        copy_bias = 0.0
        if problem is not exact:
            own_shift, copy_shift, copy_bias = _tested(exact, problem, few, generator)
    solver_shift = 0.0 if solver_errors is None else problem.shift(found, solver_errors)
    unseen = unseen if unseen > problem.most_unseen and not problem.excess(found) else 0.0
    shift = math.hypot(own_shift, solver_shift, copy_shift)
    shift = shift if shift < 1e40 else math.inf
    prior = problem.prior.place(problem.prior.draw(_DRAWS, generator))
    levels = values.new_tensor([0.05, 0.5, 0.95])
    noise = likelihood.noise(values, log_levels)
    values = values + errors
    band = _quantiles(values, levels)
    p_value, notes = diagnosis.misfit(problem, found, band[1])
    floor = None
    if own_shift < solver_shift:
        floor = (
            "the solver's own error",
            "use a more accurate solver, or add its error to the noise",
        )
    elif copy_shift > max(own_shift, 3 * unseen):
        floor = "the quick copy of a model that is too slow to sample", "more solves will not help"
    notes += _accuracy_notes(shift, floor, unseen, sampling_error)
    shape = (
        diagnosis.shape_of(problem, u, prior)
        if shift < _DIAGNOSED
        else diagnosis.PosteriorShape([], [], [], [])
    )
    notes += shape.notes
    if outliers:
        named = [f"{likelihood.names[column]} in row {row + 1}" for row, _, column in outliers]
        notes.append(
            f"{len(outliers)} reading(s) are outliers, and count little: {listed(named[:8])}"
        )
    # A mode of this share, three deviations away, would move the mean so far. That of another
    # choice is often ten away, and then widens a deviation by more.
    widening = math.sqrt(1 + 100 * unseen) - 1 if domain.law.lattice.discrete else 0.0
    shift = max(shift, 3 * unseen, widening)
    if problem.prior.is_smoothed:
        notes.append("the prior is known through points, so a smooth fit of them stood in for it")
    posterior = Posterior(
        Findings(
            names=list(domain.names),
            draws=domain.chart.inverse(problem.place(u)).cpu(),
            levels=problem.log_levels(u)[:, 1:].exp().cpu(),
            level_names=likelihood.level_names(domain.names),
            prior_draws=domain.chart.inverse(prior[:2048]).cpu(),
            output_names=likelihood.names,
            entries=likelihood.entries[likelihood.own_entries].cpu(),
            measured=likelihood.rows.cpu(),
            noise=noise.mean(0).cpu(),
            band=band.cpu(),
            noisy_band=_quantiles(values + noise * normal(generator, *values.shape), levels).cpu(),
            log_evidence=log_evidence,
            log_evidence_margin=shift * (1 + shift / 2)
            + copy_bias
            + 2 * evidence_error
            + sampling_error,
            steps=None if likelihood.steps is None else likelihood.steps.tolist(),
            shift=shift,
            sampling_error=sampling_error,
            p_value=p_value,
            undetermined=shape.undetermined,
            at_edge=shape.at_edge,
            modes=shape.modes,
            notes=notes,
            is_floor=floor is not None,
            special=domain.special,
            at=likelihood.at or None,
            tests=likelihood.tests.cpu(),
            outliers=outliers,
            **of_model,
        )
    )
    posterior._domain.fields = domain.fields
    return posterior


def _model_errors(
    likelihood: Likelihood, values: Tensor, log_levels: Tensor, generator: torch.Generator
) -> tuple[Tensor, dict[str, Any]]:
    """Draw the model's error (S, m) beside each prediction, and return its fields of `Findings`."""
    process = likelihood.model_error
    if process is None:
        return torch.zeros_like(values), {}
    explained = likelihood.explained(values, log_levels)
    assert explained is not None
    coefficients = explained.drawn(normal(generator, *explained.coefficients.shape))
    sizes = likelihood.error_sizes(log_levels)
    parts = {
        "error_sizes": sizes,
        "error_sites": process.sites,
        "error_extension": process.extension,
        "error_coefficients": coefficients,
    }
    errors = process.errors(coefficients, sizes)
    return errors, {name: part.cpu().contiguous() for name, part in parts.items()}


def _outliers(likelihood: Likelihood, scores: Tensor) -> list[list[int]]:
    if not likelihood.has_tails:
        return []
    places = (scores.median(0).values.abs() > _OUTLYING).nonzero().tolist()
    return sorted([int(likelihood.given_rows[row, column]), row, column] for row, column in places)


def _tested(
    exact: InverseProblem, emulated: InverseProblem, u: Tensor, generator: torch.Generator
) -> tuple[float, float, float]:
    """Hold an emulator against the slow prediction, at some of its posterior's draws.

    Return the slow prediction's own shift, the emulator's, and its change of the log evidence.
    """
    scores = (u - u.mean(0)) / u.std(0)
    rows = uniform(generator, len(u)).argsort()[: affordable(exact.work, 1.5, 32, 256)]
    truth = exact.assess(u[rows])
    change = (emulated.assess(u[rows], with_error=False).misfit - truth.misfit) / 2
    # These are the means and the deviations after weighting, less those before.
    moments = torch.cat([scores[rows], (scores[rows].square() - 1) / 2], 1).nan_to_num()
    terms = (len(rows) * change.softmax(0) - 1)[:, None] * moments
    moved = float((terms.mean(0).abs() + 2 * terms.std(0) / len(rows) ** 0.5).max())
    # Weights cannot show a posterior that lies outside the draws.
    moved = moved if change.std() < 1 else max(moved, float(change.std()))
    return exact.shift(truth), moved, abs(float(change.logsumexp(0)) - math.log(len(rows)))


def _quantiles(values: Tensor, levels: Tensor) -> Tensor:
    return torch.cat([part.quantile(levels, 0) for part in values.split(4096, 1)], 1)


def _merged(strata: Strata) -> tuple[Tensor, float]:
    """Return `_sweeps` of all strata together. The error of their shares adds to that of each."""
    draws, errors = zip(*(_sweeps(part) for _, part in strata.parts), strict=True)
    shares = strata.shares
    squares = shares.new_tensor(errors).clamp_max(10).square()
    squares += (1 - shares) * shares.new_tensor(
        [one.log_evidence[1] for _, one in strata.parts]
    ) ** 2
    return strata.merged(list(draws), shares, 2 * _DRAWS), float(
        shares @ squares.nan_to_num(1.0)
    ) ** 0.5


def _sweeps(particles: Particles) -> tuple[Tensor, float]:
    """Return draws from chains that start at the particles, and their error in deviations.

    The mixture now stays as it is, so the chains forget that it was fitted to their starts.
    """
    particles.refit()
    start = particles.points
    before = particles.logs.sum(1)
    sweeps = []
    for _ in range(1 + min(math.ceil(_DRAWS / len(start)), _MOST_SWEEPS)):
        particles.travel(_MOVES_A_SWEEP)
        sweeps.append(particles.points)
    after = particles.logs.sum(1)
    # While the mean log density still rises, the deviations shrink by up to as much.
    drift = (after - before).mean() - 3 * (2 * after.var() / len(after)).sqrt()
    first, last = ((part - part.mean(0)) / part.std(0) for part in (start, sweeps[-1]))
    memory = float((first * last).mean(0).nan_to_num(1.0).square().max())
    # What the chains remember of their starts still carries the chance of every resampling.
    error = math.sqrt((1 + 4 * particles.stages * memory) / len(start))
    return torch.cat(sweeps[1:]), max(error, float(drift)) if particles.is_settled else math.inf


def _accuracy_notes(
    shift: float, floor: tuple[str, str] | None, unseen: float, sampling: float
) -> list[str]:
    notes = []
    size = f"{shift:.2g} of its deviations" if shift < math.inf else "an unknown amount"
    if floor and shift > ROUGH_SHIFT / 3:
        notes.append(f"{floor[0]} may move the posterior by {size}; {floor[1]}")
    elif shift > ROUGH_SHIFT:
        notes.append(
            f"the surrogate's error is not small against the noise, and may move the posterior by "
            f"{size}; {CALIBRATE}"
        )
    if 2 * sampling > ROUGH_SHIFT:
        notes.append(
            f"the posterior is hard to sample, and its draws may be off by {2 * sampling:.2g} of "
            "its deviations; fix an input that the measurements cannot tell from the others"
        )
    if unseen and shift <= ROUGH_SHIFT:
        notes.append(
            "the surrogate is too unsure elsewhere to rule out another mode, which may hold about "
            f"{100 * unseen:.2g}% of the posterior; more solves for this calibration would settle "
            "that"
        )
    return notes
