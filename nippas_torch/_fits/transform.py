"""The outputs on the scale on which a fit models them."""

import torch
from torch import Tensor

from nippas_torch._fits.training_data import SKETCH_SIZE, TrainingData
from nippas_torch._polynomials.expansion import Response
from nippas_torch._responses.export import Export
from nippas_torch._responses.power import Power, Untransformed, UntransformedSpread


def one_signed(training: TrainingData) -> Tensor:
    """Tell which outputs (s,) have kept one sign, and so can be transformed."""
    values = training.sketches
    keeps_sign = ((values > 0).all(0) | (values < 0).all(0)) & (not training.is_complex)
    if training.has_named_outputs:
        return keeps_sign
    is_one_field = training.layout is None or len(training.layout.lengths) == 1
    return keeps_sign & keeps_sign.all() & (is_one_field and training.output_count <= SKETCH_SIZE)


class Targets:
    """The solves so far, with `power` applied to each output that keeps its sign."""

    def __init__(self, training: TrainingData, power: float) -> None:
        self._training, outputs = training, training.sketches
        applies = one_signed(training) & (power != 1)
        self.power: Power | None = None
        self.values = outputs
        if applies.any():
            powers = torch.where(applies, power, torch.ones_like(outputs[0]))
            self.power = Power(powers, torch.where(applies, outputs[0], 1.0))
            self.values = self.power(outputs)
        #: Fits work on differences from the first solve, which keeps a constant output exact.
        self.origin = self.values[0]
        self.changes = self.values - self.origin
        sizes = training.column_sizes(self.changes).amax(0)
        # Variation at the round-off of the values is no evidence of anything.
        largest = training.column_sizes(self.values).amax(0)
        floor = 1e-14 * largest.clamp_min(1.0 * applies[: len(sizes)])
        #: The factors that give each named output, or the whole field, the size one.
        self.balance = torch.where(sizes > floor, 1 / sizes, 0.0)
        self.limits = torch.stack([self.changes.amin(0), self.changes.amax(0)])

    def balanced(self) -> Tensor:
        return self.changes * self.balance

    def log_jacobian(self) -> float:
        """Return the mean, over the varying outputs, of sum_i log |d balanced_i / d u_i|."""
        slopes = (
            torch.ones_like(self.values) if self.power is None else self.power.slope(self.values)
        )
        varies = (self.balance > 0).expand(slopes.shape[1])
        logs = (self.balance / slopes.abs())[:, varies].log()
        return float(logs.sum(0).mean()) if varies.any() else 0.0

    def _shares(self) -> Tensor:
        sizes = self._training.column_sizes(self._training.sketches).mean(0).clamp_min(1e-300)
        shares = torch.where(self.balance > 0, 1 / (self.balance * sizes), 0.0)
        return shares.expand(len(self.origin)).clone()

    def outputs(self, changes: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Turn predicted changes (B, s) with a balanced deviation (B,) into the outputs' units."""
        values = self.origin + changes
        if self.power is None:
            return values, deviation
        if self._training.is_judged_as_fitted:
            return self.power.inverse(values), deviation
        slopes = (self._shares() * self.power.slope(values)).norm(dim=1)
        return self.power.inverse(values), deviation * slopes

    def whole(self, gradients: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the offset (q,), the changes (N, r) and the lift of the unsketched outputs.

        Rows of `gradients` (G, q) are appended to the changes.
        """
        outputs = self._training.outputs() if self.power is None else self.values
        offset, changes = outputs[0], outputs - outputs[0]
        changes = changes if gradients is None else torch.cat([changes, gradients])
        is_field = not self._training.has_named_outputs and self.power is None
        if not (is_field and changes.shape[1] > len(changes)):
            return offset, changes, None
        # A field of N solves has N independent columns at most.
        units = self._training.entry_units()
        frame = torch.linalg.qr((changes / units).T).Q
        return offset, changes / units @ frame, frame.T * changes.any(0) * units

    def left_out_errors(
        self, root: Tensor, outputs: Tensor, rows: Tensor | slice = slice(None)
    ) -> Tensor:
        """Return the leave-one-out errors of `outputs` (N, q) under with the precision root^T root.

        They are in the outputs' own units. The process knows only these `rows` of the solves.
        """
        values = (outputs if self.power is None else self.values)[rows]
        errors = (
            root.T @ (root @ (values - values.median(0).values)) / root.square().sum(0)[:, None]
        )
        return errors if self.power is None else errors * self.power.slope(values)

    def export(
        self, response: Response, offset: Tensor, lift: Tensor | None, spread: Response
    ) -> Export:
        if self.power is None:
            return Export(response, offset, lift, spread)
        outputs = Untransformed(response, offset, self.power)
        if not self._training.is_judged_as_fitted:
            spread = UntransformedSpread(spread, outputs, self._shares())
        return Export(outputs, torch.zeros_like(offset), None, spread)

    def describe(self) -> str:
        if self.power is None:
            return "the output"
        power = float(self.power.powers.min())
        return f"the output to the power {power:g}" if power else "the logarithm of the output"
