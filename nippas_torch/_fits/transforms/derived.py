"""The same solves with other outputs, for a fit of their own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from torch import Tensor

from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.targets import Targets
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._outputs.layout import Layout

T = TypeVar("T")


@dataclass(frozen=True)
class Derived:
    """What `TrainingData` tells of its outputs, for the solves so far."""

    layout: Layout
    sketches: Tensor
    outputs: Callable[[], Tensor]
    gradients: dict[int, Tensor] = field(default_factory=dict)
    is_logarithmic: Tensor | None = None

    @classmethod
    def of(cls, layout: Layout, outputs: Tensor) -> "Derived":
        return cls(layout, layout.sketch(outputs), lambda: outputs)

    @cached_property
    def targets(self) -> Targets:
        return Targets(self.layout, self.sketches, self.is_logarithmic)


class Derivation:
    """Makes other outputs of the `source`'s solves."""

    #: Whether each new output is a function of the old one alone. The solves' terms, noise and
    #: outliers then carry over.
    is_pointwise = False

    def __init__(self, source: TrainingData) -> None:
        self.source = source

    def derived(self) -> Derived:
        raise NotImplementedError

    @property
    def subject(self) -> str:
        return self.source.subject

    def error_factors(self, sketches: Tensor) -> Tensor | float:
        return 1.0

    @property
    def has_choice_of_scale(self) -> bool:
        return False

    def likeliest(self, assess: Callable[[Tensor], tuple[float, T]]) -> T:
        return assess(self.derived().targets.balanced())[1]


class DerivedData(TrainingData):
    """It shares the source's solves, and takes none of its own."""

    def __init__(self, derivation: Derivation) -> None:
        source = derivation.source
        super().__init__(None, source.pool, source.measure, None)
        self.records = source.records
        self._derivation = derivation

    def once(self, key: Any, work: Callable[[], T]) -> T:
        return self._derivation.source.once((self, key), work)

    @property
    def layout(self) -> Layout:
        return self._derivation.derived().layout

    def outputs(self) -> Tensor:
        return self._derivation.derived().outputs()

    @property
    def sketches(self) -> Tensor:
        return self._derivation.derived().sketches

    @property
    def gradients(self) -> dict[int, Tensor]:
        # Deriving may be slow, and a resumed study asks this after each solve.
        return self._derivation.derived().gradients if self._derivation.source.gradients else {}

    @property
    def is_logarithmic(self) -> Tensor | None:
        return self._derivation.derived().is_logarithmic

    def targets(self) -> Targets:
        return self._derivation.derived().targets

    @property
    def subject(self) -> str:
        return self._derivation.subject

    def error_factors(self, sketches: Tensor) -> Tensor | float:
        return self._derivation.error_factors(sketches)

    @property
    def has_choice_of_scale(self) -> bool:
        return self._derivation.has_choice_of_scale

    def likeliest(self, assess: Callable[[Tensor], tuple[float, T]]) -> T:
        return self._derivation.likeliest(assess)

    def guiding_residuals(self) -> Residuals | None:
        derivation = self._derivation
        return derivation.source.guiding_residuals() if derivation.is_pointwise else None

    def describe_guidance(self) -> str:
        return self._derivation.source.describe_guidance()
