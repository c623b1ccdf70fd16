"""The names that `nippas_torch` offers."""

from nippas_torch._base.errors import (
    AccuracyWarning,
    DataWarning,
    DomainWarning,
    EquationWarning,
    InputError,
    ModelError,
    NippasError,
    NippasWarning,
    SolveError,
    StorageError,
    StorageWarning,
)
from nippas_torch._calibration.noise import Noise
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._calibration.prediction import Band
from nippas_torch._calibration.sensors import SensorChoice
from nippas_torch._design.front import Front
from nippas_torch._design.optimum import Optimum, Risk
from nippas_torch._design.terms import Limit
from nippas_torch._outputs.curves.value import Curve
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._outputs.fields.value import Field
from nippas_torch._sampling.goals.base import Goal, Request, Stop
from nippas_torch._sampling.goals.calibration import Calibration
from nippas_torch._sampling.goals.design import Design
from nippas_torch._sampling.goals.view import View
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._solver.dynamics import (
    Eigenproblem,
    FrequencyResponse,
    TransientSystem,
    Vibration,
)
from nippas_torch._solver.equations import LinearSystem, TimeDependent
from nippas_torch._solver.levels import Levels
from nippas_torch._solver.nonlinear import NonlinearSystem
from nippas_torch._solver.records import Failure
from nippas_torch._spaces.correlated import Gaussian, GaussianCopula
from nippas_torch._spaces.discrete import Categorical
from nippas_torch._spaces.empirical import Empirical
from nippas_torch._spaces.field import RandomField
from nippas_torch._spaces.product import Box, Independent
from nippas_torch._spaces.simplex import Simplex
from nippas_torch._spaces.space import Space
from nippas_torch._statistics.answers import Exceedance, SobolIndices, Uncertainty
from nippas_torch._statistics.statistics import Statistics
from nippas_torch._study.study import Study, load
from nippas_torch._surrogate.fields import FieldSurrogate
from nippas_torch._surrogate.result import Result, Step, StopReason
from nippas_torch._surrogate.surrogate import Surrogate
from nippas_torch._surrogate.validation import Validation

__all__ = [
    "AccuracyWarning",
    "BlackBox",
    "Box",
    "Calibration",
    "Categorical",
    "Curve",
    "DataWarning",
    "Design",
    "DomainWarning",
    "Eigenproblem",
    "Empirical",
    "EquationWarning",
    "Exceedance",
    "Failure",
    "FrequencyResponse",
    "Gaussian",
    "GaussianCopula",
    "Goal",
    "Independent",
    "InputError",
    "Levels",
    "Limit",
    "LinearSystem",
    "Band",
    "Front",
    "Noise",
    "SensorChoice",
    "Field",
    "FieldSurrogate",
    "Mesh",
    "NonlinearSystem",
    "ModelError",
    "NippasError",
    "NippasWarning",
    "Optimum",
    "Posterior",
    "RandomField",
    "Request",
    "Result",
    "Risk",
    "Simplex",
    "SobolIndices",
    "Solution",
    "SolveError",
    "Space",
    "Statistics",
    "Step",
    "Stop",
    "StopReason",
    "StorageError",
    "StorageWarning",
    "Study",
    "Surrogate",
    "TimeDependent",
    "TransientSystem",
    "Uncertainty",
    "Validation",
    "Vibration",
    "View",
    "load",
]
