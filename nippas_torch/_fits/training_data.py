"""The successful solves, as every fit sees them: points, and rows of real entries."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from nippas_torch._equation.complex_form import real_record
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.measures import Measure
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.candidates import Pool
from nippas_torch._fits.targets import Targets
from nippas_torch._outputs.layout import Layout
from nippas_torch._outputs.table import OutputTable
from nippas_torch._responses.export import Export
from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.kinds import Kind, kind_of
from nippas_torch._solver.records import Model, Record

T = TypeVar("T")


class TrainingData:
    """Points x (N, k), sketched outputs (N, s), and the residuals where there are terms.

    All that describes the outputs needs a solve.
    """

    def __init__(
        self, model: Model | None, pool: Pool, measure: Measure, names: list[str] | None
    ) -> None:
        self.model = model
        self.pool = pool
        self.measure = measure
        self.kind = kind_of(model)
        self.table = OutputTable(names)
        #: The solves in real form.
        self.records: list[Record] = []
        self.residuals: Residuals | None = None
        self.has_complex_values = False
        self._gradients: dict[int, Tensor] = {}
        self._found: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.records)

    def add(self, x: Tensor, record: Record) -> None:
        self.table.add(replace(record, values=None, terms=None))
        self.has_complex_values |= record.values is not None and record.values.is_complex()
        record = real_record(record)
        if record.gradient is not None and self.pool.law.lattice.continuous:
            self._gradients[len(self)] = self.pool.domain.chart.jacobian(x) @ record.gradient.T
        self.records.append(record)
        self.pool.mark(x, solved=True)
        self._found.clear()
        if self.kind is Kind.STEADY and record.terms is not None:
            if self.residuals is None:
                assert isinstance(self.model, BlackBox)
                equation = Equation(self.model, record, self.has_complex_values)
                self.residuals = Residuals(equation, self.pool.domain, self.pool.probes())
            self.residuals.records.append(record)

    def forget_trajectory(self) -> None:
        """Let go of the newest solve's trajectory, of which the fits have kept what they need."""
        if self.kind.rows:
            self.records[-1] = replace(self.records[-1], values=None, terms=None)

    def take_entries(self, other: "TrainingData") -> None:
        """Use the layout of a later state of the same study."""
        self.table.take_entries(other.table)
        self._found.clear()

    def once(self, key: Any, work: Callable[[], T]) -> T:
        """Keep what `work` returns until the next solve."""
        if key not in self._found:
            self._found[key] = work()
        return self._found[key]

    @property
    def x(self) -> Tensor:
        return self.pool.solved

    @property
    def layout(self) -> Layout:
        return self.table.layout

    def outputs(self) -> Tensor:
        """Return the whole outputs (N, q)."""
        return self.table.outputs()

    @property
    def sketches(self) -> Tensor:
        return self.table.sketches()

    @property
    def gradients(self) -> dict[int, Tensor]:
        """The derivatives (k, q) of the outputs in reference coordinates, by the solve's number."""
        return self._gradients

    def sketch(self, outputs: Tensor) -> Tensor:
        return self.layout.sketch(outputs)

    def sketch_of_solve(self, record: Record) -> Tensor:
        """Return the sketch (s,) of a solve that has not been added."""
        return self.sketch(self.layout.encoded(record))

    def sketch_of(self, export: Export, x: Tensor, z: Tensor) -> Tensor:
        """Return an export's sketched outputs (B, s), without forming a long field."""
        core = export.response(x, z)
        changes = (
            self.sketch(core)
            if export.output_basis is None
            else core @ self.sketch(export.output_basis)
        )
        return changes + self.sketch(export.offset)

    def sizes(self, sketches: Tensor) -> Tensor:
        """Return the norms (..., groups) in which errors are judged."""
        return self.layout.sizes(sketches)

    def mean_sizes(self) -> Tensor:
        """Return the solves' mean sizes (groups,), which are never zero."""
        return self.sizes(self.sketches).mean(0).clamp_min(1e-300)

    @property
    def subject(self) -> str:
        """What a fit's description calls these outputs."""
        return "the output"

    @property
    def is_logarithmic(self) -> Tensor | None:
        """Which columns (s,) are logarithms or roots, whose errors grow when they are undone."""
        return None

    def error_factors(self, sketches: Tensor) -> Tensor | float:
        """Return what an error of one balanced unit counts (B,), at these predictions (B, s)."""
        return 1.0

    @property
    def has_choice_of_scale(self) -> bool:
        return False

    def likeliest(self, assess: Callable[[Tensor], tuple[float, T]]) -> T:
        """Take the scale of the outputs that a fit finds likeliest, and return what it found there.

        `assess` gives the negative log likelihood a solve, for balanced data (N, s).
        """
        return assess(self.targets().balanced())[1]

    def targets(self) -> Targets:
        return self.once("targets", lambda: Targets(self.layout, self.sketches, None))

    def guiding_residuals(self) -> Residuals | None:
        """Return the residuals if every solve has terms and they depend on z."""
        residuals = self.residuals
        is_complete = residuals is not None and len(residuals.records) == len(self)
        # Terms cannot be interpolated with the weights of a fit that also takes in gradients.
        is_complete = is_complete and not self.gradients
        if residuals and is_complete and residuals.depends_on_inputs(on_output=False):
            return residuals
        return None

    @property
    def is_a_plain_program(self) -> bool:
        """Whether the model is an outside program whose user has declared no equation."""
        program = capabilities_of(self.model).program
        return program is not None and not program.has_equation

    def describe_guidance(self) -> str:
        if self.gradients:
            return "the fit took in gradients, and its own uncertainty guided the search"
        if residuals := self.guiding_residuals():
            return self.measure.describe(residuals)
        if self.residuals is None and (self.is_a_plain_program or self.layout.is_resampled):
            return "the solves went where the fit was least sure"
        if self.residuals is None:
            cause = "the model gives no operator terms that the fit can use"
        elif len(self.residuals.records) < len(self):
            cause = "some solves have no operator terms"
        else:
            cause = "the residual is blind (no coefficient or source depends on the inputs)"
        return f"{cause}, so the fit's own uncertainty guided the search"
