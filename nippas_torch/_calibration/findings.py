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
    #: The known conditions of each test, and the test and the entry of each column.
    at: dict[str, list[Any]] | None = None
    tests: Tensor | None = None
    #: The readings that heavy tails have set aside: the user's row, and the repeat and the column.
    outliers: list[list[int]] | None = None
    #: For the last draws, the model's error at a site s is its size (S, 1) times the sum of two
    #: parts: correlation(s, sites) @ extension @ coefficients (S, p), and what that leaves open.
    error_sizes: Tensor | None = None
    error_sites: Tensor | None = None
    error_extension: Tensor | None = None
    error_coefficients: Tensor | None = None
    #: Points (n, k) of the posterior at all kinds of conditions, and the deviations (n, q) of the
    #: fit there. Solves close by have set them, which the surrogate's own indicator does not know.
    tested_points: Tensor | None = None
    tested_errors: Tensor | None = None

    @property
    def fixed(self) -> list[str]:
        """The inputs that the prior holds at one value."""
        is_fixed = self.prior_draws.amax(0) == self.prior_draws.amin(0)
        return [name for name, one in zip(self.names, is_fixed, strict=True) if one]
