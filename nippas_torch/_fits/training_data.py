"""The successful solves, as every fit sees them."""

from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import fold
from nippas_torch._curves.layout import Layout
from nippas_torch._equation.complex_form import real_record
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.measures import Measure
from nippas_torch._equation.residual import Residuals
from nippas_torch._fits.candidates import Pool
from nippas_torch._responses.export import Export
from nippas_torch._solver.blackbox import BlackBox
from nippas_torch._solver.capabilities import capabilities_of
from nippas_torch._solver.kinds import Kind, kind_of
from nippas_torch._solver.records import Model, Record

#: A longer field is shortened to this many values while solves are placed.
SKETCH_SIZE = 64


class TrainingData:
    """Points x (N, k), sketched outputs (N, s), and the residuals where there are terms."""

    #: Whether an error counts as it is on the fitted scale, and not in the outputs' own units.
    is_judged_as_fitted = False

    def __init__(
        self, model: Model | None, pool: Pool, measure: Measure, has_named_outputs: bool
    ) -> None:
        self.model, self.pool, self.measure = model, pool, measure
        self.kind = kind_of(model)
        #: Whether the outputs are different quantities, each to be judged on its own scale.
        self.has_named_outputs = has_named_outputs
        self.records: list[Record] = []
        self.residuals: Residuals | None = None
        self._sketches = pool.x[:0]
        #: Whether the outputs are the real parts and then the imaginary ones of complex numbers.
        self.is_complex = False
        self.has_complex_values = False
        self._output_count = 0
        #: The derivatives (k, q) of the outputs in reference coordinates, by the solve's number.
        self.gradients: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.records)

    @property
    def x(self) -> Tensor:
        return self.pool.solved

    @property
    def sketches(self) -> Tensor:
        return self._sketches

    @property
    def output_count(self) -> int:
        return self._output_count

    @property
    def layout(self) -> Layout | None:
        """Where the curves are among the outputs, if there are any."""
        return None

    def output_of(self, record: Record) -> Tensor:
        """Return the outputs (q,) of a solve that has not been added, as the fits predict them."""
        assert record.output is not None
        return record.output

    def take_axes(self, other: "TrainingData") -> None:
        """Put curves on the axes of a later state of the same study."""

    def resampling_errors(self) -> list[float]:
        """Return each group's error from putting curves on their axes, if there are any."""
        return []

    def entry_units(self) -> Tensor | float:
        """Return sizes (q,) that make entries of different outputs comparable."""
        return 1.0

    def column_sizes(self, sketches: Tensor) -> Tensor:
        """Return the norm of each column's group, in a shape that suits the sketches."""
        return self.sizes(sketches)

    def outputs(self) -> Tensor:
        return torch.stack([record.output for record in self.records if record.output is not None])

    def sketch(self, outputs: Tensor) -> Tensor:
        """Shorten fields (..., q) to a size that keeps their norms to about 10%."""
        return outputs if self.has_named_outputs else fold(outputs, SKETCH_SIZE)

    def sketch_of(self, export: Export, x: Tensor, z: Tensor) -> Tensor:
        """Return an export's sketched outputs (B, s), without forming a long field."""
        core = export.response(x, z)
        changes = self.sketch(core) if export.lift is None else core @ self.sketch(export.lift)
        return changes + self.sketch(export.offset)

    def sizes(self, sketches: Tensor) -> Tensor:
        """Return the norms (..., groups) in which errors are judged."""
        if self.has_named_outputs:
            partner = sketches.roll(self.output_count // 2, -1)
            return sketches.hypot(partner) if self.is_complex else sketches.abs()
        # Scaled first: squares of very small or large outputs would leave the float range.
        unit = sketches.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        return (sketches / unit).norm(dim=-1, keepdim=True) * unit

    def scatter(self, fitted: Tensor, freedom: float) -> float:
        """Return the relative noise that a fit's values (N, s) at the solves imply.

        `freedom` is the share of the noise's variance that the fit leaves in its misfits.
        """
        sizes = self.sizes(self.sketches).mean(0).clamp_min(1e-300)
        misfits = self.sizes(fitted - self.sketches) / sizes
        return float((misfits.square().mean(0) / freedom).sqrt().max())

    def in_real_form(self, record: Record) -> Record:
        """Return a complex solve as its real and imaginary parts, which is all that fits know."""
        if record.output is None:
            return record
        self.is_complex = record.output.is_complex()
        self.has_complex_values |= record.values is not None and record.values.is_complex()
        return real_record(record)

    def forget_trajectory(self) -> None:
        """Let go of the newest solve's trajectory, of which the fits have kept what they need."""
        if self.kind.rows:
            self.records[-1] = replace(self.records[-1], values=None, terms=None)

    def add(self, x: Tensor, record: Record) -> None:
        assert record.output is not None
        sketch = self.sketch(record.output)[None]
        self._sketches = torch.cat([self._sketches, sketch]) if self.records else sketch
        self._output_count = len(record.output)
        if record.gradient is not None and self.pool.law.lattice.continuous:
            self.gradients[len(self)] = self.pool.domain.chart.jacobian(x) @ record.gradient.T
        self.records.append(record)
        self.pool.mark(x, solved=True)
        if self.kind is Kind.STEADY and record.terms is not None:
            if self.residuals is None:
                assert isinstance(self.model, BlackBox)
                equation = Equation(self.model, record, self.has_complex_values)
                self.residuals = Residuals(equation, self.pool.domain, self.pool.probes())
            self.residuals.records.append(record)

    def guiding_residuals(self) -> Residuals | None:
        """Return the residuals if every solve has terms and they depend on z."""
        residuals = self.residuals
        is_complete = residuals is not None and len(residuals.records) == len(self)
        # Terms cannot be interpolated with the weights of a fit that also takes in gradients.
        is_complete = is_complete and not self.gradients
        return (
            residuals
            if residuals and is_complete and residuals.depends_on_inputs(on_output=False)
            else None
        )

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
        if self.residuals is None and self.is_a_plain_program:
            return "the solves went where the fit was least sure"
        if self.residuals is None:
            cause = "the model gives no operator terms that the fit can use"
        elif len(self.residuals.records) < len(self):
            cause = "some solves have no operator terms"
        else:
            cause = "the residual is blind (no coefficient or source depends on the inputs)"
        return f"{cause}, so the fit's own uncertainty guided the search"
