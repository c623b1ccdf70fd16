"""Samples a posterior thoroughly, and says how far to trust it."""

import math

import torch
from torch import Tensor

from nippas_torch._base.progress import progress_bar, showing
from nippas_torch._base.tensors import in_chunks, normal, seeded_generator
from nippas_torch._calibration import diagnosis
from nippas_torch._calibration.posterior import ROUGH_SHIFT, Findings, Posterior
from nippas_torch._calibration.problem import InverseProblem
from nippas_torch._calibration.smc import THOROUGH, Particles
from nippas_torch._polynomials.expansion import affordable

_DRAWS, _MOST_SWEEPS, _MOVES_A_SWEEP = 8192, 8, 5
#: A larger chance of a mode that the fit has not seen is worth a note, and forbids a stop.
UNSEEN = 0.02
# A posterior that may be off by more deviations than these gets no diagnoses.
_DIAGNOSED = 2.0


def posterior_of(
    problem: InverseProblem, seed: int, progress: bool, solver_errors: Tensor | None = None
) -> Posterior:
    """Return the posterior. `solver_errors` (m,) are beyond those that the problem predicts."""
    domain, likelihood = problem.prior.domain, problem.likelihood
    generator = seeded_generator(domain.law.device, "posterior", seed)
    count = max(affordable(problem.work, 0.08, 128, 2048), 16 * problem.prior.dimension)
    with (
        torch.no_grad(),
        showing(progress_bar("step", None, 0, progress, "sampling the posterior")),
    ):
        particles = problem.sample(count, THOROUGH, generator)
        u, sampling_error = _sweeps(particles)
        log_evidence, evidence_error = particles.log_evidence()
        few = u[-count:][:512]
        found = problem.assess(few)
        unseen = problem.unseen(particles, found, problem.hedged(found, generator))
        values = in_chunks(
            lambda x: problem.predict(x)[0], len(likelihood.entries), problem.place(few)
        )
    own_shift = problem.shift(found)
    solver_shift = 0.0 if solver_errors is None else problem.shift(found, solver_errors)
    is_unseen = unseen > UNSEEN and not problem.excess(found)
    shift = math.hypot(own_shift, solver_shift)
    # A mode of this share, three deviations away, would move the mean so far.
    shift = max(shift, 3 * unseen * is_unseen) if shift < 1e40 else math.inf
    prior = problem.prior.place(problem.prior.draw(_DRAWS, generator))
    levels, noise = values.new_tensor([0.05, 0.5, 0.95]), likelihood.noise(found.log_levels)
    band = _quantiles(values, levels)
    p_value, notes = diagnosis.misfit(problem, found, band[1])
    notes += _accuracy_notes(shift, own_shift < solver_shift, unseen * is_unseen, sampling_error)
    shape = (
        diagnosis.shape_of(problem, u, prior)
        if shift < _DIAGNOSED
        else diagnosis.Shape([], [], [], [])
    )
    notes += shape.notes
    if problem.prior.is_smoothed:
        notes.append("the prior is known through points, so a smooth fit of them stood in for it")
    return Posterior(
        Findings(
            names=list(domain.names),
            draws=domain.chart.inverse(problem.place(u)).cpu(),
            levels=problem.log_levels(u)[:, 1:].exp().cpu(),
            level_names=likelihood.level_names(domain.names),
            prior_draws=domain.chart.inverse(prior[:2048]).cpu(),
            output_names=likelihood.names,
            entries=likelihood.entries.cpu(),
            measured=likelihood.rows.cpu(),
            noise=noise.mean(0).cpu(),
            band=band.cpu(),
            noisy_band=_quantiles(values + noise * normal(generator, *values.shape), levels).cpu(),
            log_evidence=log_evidence,
            log_evidence_margin=shift * (1 + shift / 2) + 2 * evidence_error + sampling_error,
            shift=shift,
            sampling_error=sampling_error,
            p_value=p_value,
            undetermined=shape.undetermined,
            at_edge=shape.at_edge,
            modes=shape.modes,
            notes=notes,
        )
    )


def _quantiles(values: Tensor, levels: Tensor) -> Tensor:
    return torch.cat([part.quantile(levels, 0) for part in values.split(4096, 1)], 1)


def _sweeps(particles: Particles) -> tuple[Tensor, float]:
    """Return draws from chains that start at the particles, and their error in deviations.

    The mixture now stays as it is, so the chains forget that it was fitted to their starts.
    """
    particles.refit()
    start, sweeps = particles.points, []
    for _ in range(1 + min(math.ceil(_DRAWS / len(start)), _MOST_SWEEPS)):
        particles.travel(_MOVES_A_SWEEP)
        sweeps.append(particles.points)
    first, last = ((part - part.mean(0)) / part.std(0) for part in (start, sweeps[-1]))
    memory = float((first * last).mean(0).nan_to_num(1.0).square().max())
    # What the chains remember of their starts still carries the chance of every resampling.
    error = math.sqrt((1 + 4 * particles.stages * memory) / len(start))
    return torch.cat(sweeps[1:]), error if particles.is_complete else math.inf


def _accuracy_notes(shift: float, is_solver: bool, unseen: float, sampling: float) -> list[str]:
    notes = []
    size = f"{shift:.2g} of its deviations" if shift < math.inf else "an unknown amount"
    if shift > ROUGH_SHIFT and is_solver:
        notes.append(
            f"the solver's own error may move the posterior by {size}; use a more accurate solver, "
            "or add its error to the noise"
        )
    elif shift > ROUGH_SHIFT:
        notes.append(
            f"the surrogate's error is not small against the noise, and may move the posterior by "
            f"{size}; add solves with goal=nt.Calibration(measured, noise) and tol=0.1"
        )
    if 2 * sampling > ROUGH_SHIFT:
        notes.append(
            f"the posterior is hard to sample, and its draws may be off by {2 * sampling:.2g} of "
            "its deviations; fix an input that the measurements cannot tell from the others"
        )
    if unseen and shift < 1:
        notes.append(
            "the surrogate is too unsure elsewhere to rule out another mode, which may hold about "
            f"{unseen:.0%} of the posterior; more solves for this calibration would settle that"
        )
    return notes
