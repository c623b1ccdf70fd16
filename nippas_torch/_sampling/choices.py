"""The fits that a user can choose by name."""

from nippas_torch._base.errors import InputError
from nippas_torch._equation.measures import MEASURES
from nippas_torch._fits.base import Fit
from nippas_torch._fits.curves.aligned import AlignedFit, AlignedLocalFit
from nippas_torch._fits.levels.corrected import CorrectedFit, CorrectedLocalFit, RatioFit
from nippas_torch._fits.local.fit import LocalFit
from nippas_torch._fits.local.jump import JumpFit
from nippas_torch._fits.polynomial.chaos import (
    BayesianChaosFit,
    RotatedChaosFit,
    TransformedChaosFit,
)
from nippas_torch._fits.polynomial.components import axes_to_rotate
from nippas_torch._fits.polynomial.graded import GradedFit, GrevilleFit
from nippas_torch._fits.reduced.fit import ReducedFit
from nippas_torch._polynomials.indices import Lattice

#: The fits that each choice runs side by side, the preferred one first.
FITS: dict[str, tuple[type[Fit], ...]] = {
    "auto": (ReducedFit, BayesianChaosFit, TransformedChaosFit, LocalFit, JumpFit),
    "graded": (GradedFit,),
    "graded-greville": (GrevilleFit,),
    "learned": (BayesianChaosFit,),
    "local": (LocalFit, JumpFit),
    "reduced": (ReducedFit,),
}
_ALIGNED: dict[str, tuple[type[Fit], ...]] = {
    "auto": (AlignedFit, AlignedLocalFit),
    "learned": (AlignedFit,),
    "local": (AlignedLocalFit,),
}


def fits_of_numbers(fit: str, lattice: Lattice) -> tuple[type[Fit], ...]:
    return FITS[fit] + (RotatedChaosFit,) * (fit == "auto" and bool(axes_to_rotate(lattice)))


def fits_of_curves(fit: str) -> tuple[type[Fit], ...]:
    if fit not in _ALIGNED:
        raise InputError(
            f'fit="{fit}" cannot take curves; open the study with fit="auto"; its solves are kept'
        )
    return *(kind for kind in FITS[fit] if kind is not ReducedFit), *_ALIGNED[fit]


_CORRECTED: dict[str, tuple[type[CorrectedFit], ...]] = {
    "auto": (RatioFit, CorrectedFit, CorrectedLocalFit),
    "learned": (RatioFit, CorrectedFit),
    "local": (CorrectedLocalFit,),
}


def fits_of_levels(fit: str) -> tuple[type[CorrectedFit], ...]:
    if fit not in _CORRECTED:
        raise InputError(f'fit="{fit}" cannot use levels; use fit="auto"')
    return _CORRECTED[fit]


def has_own_nodes(fit: str) -> bool:
    """Tell whether a fit interpolates, and so can use only points of its own choice."""
    return issubclass(FITS[fit][0], GradedFit)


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
    FITS[fit][-1].require(model)
    return fit


def without_model(fit: str, measure: str) -> tuple[str, str]:
    """Return the nearest fit and measure that need only the stored solves."""
    return (
        "auto" if fit == "reduced" else fit,
        "weighted" if MEASURES[measure].weighted else "residual",
    )
