"""What every space offers, and `Domain`: the part of a space that is stored."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._errors import InputError
from nippas_torch._limits import check_inputs
from nippas_torch._spaces.chart import Chart
from nippas_torch._spaces.laws import Law
from nippas_torch._storage.parts import Part, rebuilt
from nippas_torch._tensors import CPU, as_count, as_tensor, generator, normal, sobol_scores

Condition = Callable[[Tensor], Any]


class Domain(Part, kind="domain"):
    """Named inputs, their chart, and their law in the chart's coordinates."""

    names: list[str]
    chart: Chart
    law: Law
    independent: bool

    def __init__(self, names: list[str], chart: Chart, law: Law, independent: bool) -> None:
        super().__init__(names=names, chart=chart, law=law, independent=independent)
        #: The exact test of a region. It is code, so a stored domain has only its law's points.
        self.condition: Condition | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "condition": None}

    def copy(self, device: torch.device) -> "Domain":
        domain: Domain = rebuilt(self, device)
        domain.condition = self.condition
        return domain

    def as_points(self, z: Any, device: torch.device | None = None) -> Tensor:
        points = as_tensor(z, "points", device)
        if points.ndim == 0 or points.shape[-1] != len(self.names):
            raise InputError(
                f"points have shape {tuple(points.shape)}, but the last axis must hold the "
                f"{len(self.names)} input(s) {', '.join(self.names)}"
            )
        return points

    def allows(self, x: Tensor) -> Tensor:
        """Tell which points (B, k) of the reference domain belong to the region."""
        if self.condition is None:
            return self.law.covers(x)
        return self.law.hull.covers(x) & self.condition(self.chart.inverse(x))

    def contains(self, z: Tensor) -> Tensor:
        """Tell which inputs (B, d) belong to the space."""
        x = self.law.clamp(self.chart(z))
        inside = self.chart.reaches(z, x)
        if self.condition is None:
            return inside & self.law.covers(x.nan_to_num())
        return inside & self.condition(z) & self.law.hull.covers(x.nan_to_num())

    def spread_evenly(self, count: int, seed: int) -> Tensor:
        """Return quasi-random reference points (count, k) that follow the law."""
        return self.law.at_scores(sobol_scores(count, self.law.dimension, seed, self.law.device))


class Space:
    """The uncertain inputs and their joint density."""

    def __init__(self, domain: Domain) -> None:
        check_inputs(domain.law.dimension)
        self._domain = domain

    @property
    def names(self) -> list[str]:
        """The inputs' names, in the order of a point's entries."""
        return list(self._domain.names)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Return (count, d) independent draws."""
        source = generator(CPU, "sample", as_count(seed, "seed", 0))
        return self._draw(as_count(count, "count", 0), source)

    def _draw(self, count: int, source: torch.Generator) -> Tensor:
        law = self._domain.law
        return self._domain.chart.inverse(law.at_scores(normal(source, count, law.dimension)))

    def log_prob(self, z: Any) -> Tensor:
        """Return the log density (...) at z (..., d); -inf outside the space.

        On a space that is flat in R^d it is the density per unit of surface.
        """
        return self._pointwise(self._log_prob, z)

    def _log_prob(self, z: Tensor) -> Tensor:
        raise InputError("a space that was read from a file has no log_prob; use the original")

    def contains(self, z: Any) -> Tensor:
        """Tell which points (..., d) lie in the space."""
        return self._pointwise(self._domain.contains, z)

    def _pointwise(self, function: Callable[[Tensor], Tensor], z: Any) -> Tensor:
        points = self._domain.as_points(z)
        flat = points.detach().reshape(-1, points.shape[-1]).cpu()
        return function(flat).reshape(points.shape[:-1]).to(points.device)

    def where(self, condition: Condition) -> "Space":
        """Keep the part where `condition`, (B, d) -> (B,) bool, holds: any shape, holes too."""
        from nippas_torch._spaces.region import Region

        return Region(self, condition)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.names)})"


def checked_names(names: Sequence[str] | None, count: int, prefix: str = "z") -> list[str]:
    if names is None:
        return [f"{prefix}{number + 1}" for number in range(count)]
    if isinstance(names, str) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"names must be a list of non-empty strings, got {names!r}")
    if len(names) != count:
        raise InputError(f"{len(names)} names were given for {count} values: {list(names)}")
    if len(set(names)) < count:
        raise InputError(f"names must differ from each other, got {list(names)}")
    return list(names)
