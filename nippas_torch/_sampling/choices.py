"""The fits that a user can choose by name."""

from collections.abc import Callable
from dataclasses import replace

from nippas_torch._base.errors import InputError
from nippas_torch._equation.measures import MEASURES
from nippas_torch._fits.aligned import AlignedFit, AlignedLocalFit
from nippas_torch._fits.base import TUNED, Fit
from nippas_torch._fits.local.fit import LocalFit
from nippas_torch._fits.local.jump import JumpFit
from nippas_torch._fits.polynomial.chaos import BayesianChaosFit, RotatedChaosFit
from nippas_torch._fits.polynomial.components import axes_to_rotate
from nippas_torch._fits.polynomial.graded import GradedFit, GrevilleFit
from nippas_torch._fits.reduced.fit import ReducedFit
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._fits.transforms.coarse import Coarse
from nippas_torch._fits.transforms.correction import Correction, Logarithms
from nippas_torch._fits.transforms.fit import TransformedFit
from nippas_torch._fits.transforms.powers import Powers

#: The family of the fits that build on a coarser level.
CORRECTED = "corrected"


def transformed_chaos(training: TrainingData) -> TransformedFit:
    return TransformedFit(BayesianChaosFit, Powers(training, (0.0, 0.25, 0.5)), "transformed")


def rotated_chaos(training: TrainingData) -> TransformedFit:
    return TransformedFit(RotatedChaosFit, Powers(training, (1.0, 0.0, 0.5)))


def local(training: TrainingData) -> TransformedFit:
    return TransformedFit(LocalFit, Powers(training, (1.0, 0.0)))


#: The fits that each choice runs side by side, the preferred one first. A fit that does not suit
#: the model or its outputs drops out by itself.
FITS: dict[str, tuple[Callable[[TrainingData], Fit], ...]] = {
    "auto": (
        ReducedFit,
        BayesianChaosFit,
        transformed_chaos,
        local,
        JumpFit,
        AlignedFit,
        AlignedLocalFit,
    ),
    "graded": (GradedFit,),
    "graded-greville": (GrevilleFit,),
    "learned": (BayesianChaosFit, AlignedFit),
    "local": (local, JumpFit, AlignedLocalFit),
    "reduced": (ReducedFit,),
}


def fits_of(fit: str, training: TrainingData, coarse: Coarse | None) -> list[Fit]:
    fits = [make(training) for make in FITS[fit]]
    if fit == "auto" and axes_to_rotate(training.pool.law.lattice):
        fits.append(rotated_chaos(training))
    if coarse is None:
        return fits
    check_takes_levels(fit)
    preferred = [one for one in fits if one.traits.is_preferred]
    return [*preferred, *_corrections(fit, training, coarse), *fits[len(preferred) :]]


def _corrections(fit: str, training: TrainingData, coarse: Coarse) -> list[Fit]:
    fits: list[Fit] = []
    if BayesianChaosFit in FITS[fit]:
        traits = replace(TUNED, may_be_paused=False)
        for name, logarithms in (
            ("corrected ratio", Logarithms.REQUIRED),
            (CORRECTED, Logarithms.NEVER),
        ):
            correction = Correction(training, coarse, logarithms)
            fits.append(TransformedFit(BayesianChaosFit, correction, name, CORRECTED, traits))
    if local in FITS[fit]:
        correction = Correction(training, coarse, Logarithms.WHERE_POSSIBLE)
        fits.append(TransformedFit(local, correction, "corrected local", CORRECTED))
    return fits


def check_takes_levels(fit: str) -> None:
    if fit not in ("auto", "learned", "local"):
        raise InputError(f'fit="{fit}" cannot use levels; use fit="auto"')


def has_own_nodes(fit: str) -> bool:
    """Tell whether a fit interpolates, and so can use only points of its own choice."""
    return FITS[fit][0] in (GradedFit, GrevilleFit)


def checked_fit(fit: str, measure: str, model: object, gradients: bool) -> str:
    """Return the fit to run, and refuse a choice that does not suit the measure or the model."""
    for what, choice, known in (("measure", measure, MEASURES), ("fit", fit, FITS)):
        if not isinstance(choice, str) or choice not in known:
            raise InputError(f"unknown {what} {choice!r}; choose one of {', '.join(known)}")
    if gradients and BayesianChaosFit not in FITS[fit]:
        raise InputError(f'fit="{fit}" cannot use gradients; use fit="auto" or "learned"')
    MEASURES[measure].require(model)
    if not MEASURES[measure].suits_reduced_models:
        if fit in ("reduced", "local"):
            raise InputError(
                f'measure="{measure}" is defined for interpolating fits; use fit="graded" or '
                '"learned"'
            )
        fit = "learned" if fit == "auto" else fit
    if fit == "reduced":
        ReducedFit.require(model)
    return fit


def without_model(fit: str, measure: str) -> tuple[str, str]:
    """Return the nearest fit and measure that need only the stored solves."""
    return (
        "auto" if fit == "reduced" else fit,
        "weighted" if MEASURES[measure].weighted else "residual",
    )
