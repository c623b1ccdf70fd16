"""A fit's predictions of single outputs, with deviations that held-out solves have calibrated."""

import torch
from torch import Tensor

from nippas_torch._sampling.estimate import Estimator
from nippas_torch._statistics.quantity import deviations_of, error_shares

# The errors of so many of the latest solves stand for the solver's error where a goal aims.
_RECENT_SOLVES = 8


class Predictor:
    """Predicts these `entries` (m,) of the outputs, or else all of them."""

    def __init__(self, estimator: Estimator, entries: Tensor | None = None) -> None:
        fit, training = estimator.fit, estimator.fit.training
        if entries is None:
            entries = torch.arange(training.output_count, device=training.x.device)
        self.name, self._predict = fit.name, fit.predictor(entries)
        #: About how many products one point takes.
        self.work = fit.work(len(entries))
        factors, outputs = estimator.deviation_factors().to(training.x.device), training.outputs()
        if training.has_named_outputs or training.output_count == 1:
            self._factors, sizes = factors[entries], outputs.abs()
        else:
            shares = error_shares(deviations_of(outputs, None), fit.entry_errors())
            self._factors = factors * shares[entries]
            sizes = training.sizes(outputs).expand_as(outputs) / outputs.shape[1] ** 0.5
        declared = outputs.new_tensor([record.error or 0.0 for record in training.records])
        #: The solver's own error (m,), which the deviations leave out.
        self.solver_errors = (declared[:, None] * sizes)[-_RECENT_SOLVES:, entries].mean(0)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation, both (B, m), at reference points (B, k)."""
        values, indicator = self._predict(x)
        return values, indicator[:, None] * self._factors
