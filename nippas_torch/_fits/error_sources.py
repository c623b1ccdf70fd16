"""The parts of an error budget."""

from enum import StrEnum


class ErrorSource(StrEnum):
    """Where an error comes from. The values are the words that notes use."""

    #: Held-out solves measure this one.
    FIT = "the fit"
    BOUNDARY = "the place of a jump"
    INTERPOLATION = "the interpolation of the matrices"
    #: `Solution.error`.
    SOLVER = "the solver's own error"
    RESAMPLING = "the interpolation between a curve's steps"
    #: What the stand-alone surrogate loses against a reduced model.
    EXPORT = "the stand-alone copy"
    COARSE = "the surrogate of the coarser level"
    UNTRIED = "choices that have had too few solves"
    #: Held-out rows of a table say nothing of where it has none.
    COVERAGE = "gaps between told rows"
