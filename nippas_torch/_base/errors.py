"""Errors and warnings that users may want to catch."""

import warnings


class NippasError(Exception):
    """Base of every error that a user's input causes."""


class InputError(NippasError, ValueError):
    """An argument, a distribution or a table is not usable."""


class ModelError(NippasError):
    """The model breaks the black-box contract, or lacks what a fit or a measure needs."""


class UnsuitableFitError(ModelError):
    """The solves show that a fit's assumptions do not hold."""


class ContradictionError(UnsuitableFitError):
    """The solves contradict what the model declares."""


class SolveError(NippasError):
    """A solve failed. A study records this and goes on, unless every solve fails."""


class StorageError(NippasError):
    """A stored study, surrogate or zoo cannot be read or written."""


class NippasWarning(UserWarning):
    """Base of every warning of this package."""


class EquationWarning(NippasWarning):
    """The returned terms do not fit the declared equation, or cannot guide the search."""


class DomainWarning(NippasWarning):
    """A point lies outside the space, where the surrogate extrapolates."""


class AccuracyWarning(NippasWarning):
    """A statistic is less accurate than the surrogate's error estimate suggests."""


class DataWarning(NippasWarning):
    """Given data were read in a way that needs a look, or contradict each other."""


class StorageWarning(NippasWarning):
    """A damaged file was left out."""


def warn(warning: NippasWarning) -> None:
    warnings.warn(warning, stacklevel=3)
