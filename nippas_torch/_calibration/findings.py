"""What a posterior is made of."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Findings:
    """All that a calibration found, on the host. Its fields are stored."""

    names: list[str]
    #: Draws (S, d) of the posterior, of its unknown noise levels (S, L), and of the prior.
    draws: Tensor
    levels: Tensor
    level_names: list[str]
    prior_draws: Tensor
    #: The measured outputs: their names, places (m,), values (R, m), and mean deviations (m,).
    output_names: list[str]
    entries: Tensor
    measured: Tensor
    noise: Tensor
    #: The 5%, 50% and 95% quantiles (3, m) of their predictions, without noise and with it.
    band: Tensor
    noisy_band: Tensor
    log_evidence: float
    log_evidence_margin: float
    shift: float
    sampling_error: float
    p_value: float
    undetermined: list[str]
    at_edge: list[str]
    #: Each mode's share and its mean (d,).
    modes: list[list[Any]]
    notes: list[str]
    #: Whether most of the shift is of a kind that more solves do not remove.
    is_floor: bool
    #: The measured steps, if all that was measured is one curve.
    steps: list[float] | None = None
    #: The discrete inputs and the fields, as a `Domain` has them.
    special: list[dict[str, Any]] | None = None

    @property
    def fixed(self) -> list[str]:
        """The inputs that the prior holds at one value."""
        is_fixed = self.prior_draws.amax(0) == self.prior_draws.amin(0)
        return [name for name, one in zip(self.names, is_fixed, strict=True) if one]
