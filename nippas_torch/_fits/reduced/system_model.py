"""The reduced model of matrices in time, in frequency or of modes, and its stand-alone form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from nippas_torch._equation.readout import Readout
from nippas_torch._fits.reduced.model import LONGEST_RESIDUAL, PRODUCTS_PER_VALUE, ReducedModel
from nippas_torch._reduced.recognition import recognised
from nippas_torch._reduced.systems.measures import Measures
from nippas_torch._reduced.systems.pencil import ProjectedSystem, Reading, read_rows
from nippas_torch._responses.export import Export
from nippas_torch._spaces.domain import Domain

# The stand-alone model drops basis vectors while that changes its output by less than this share of
# the error that it may have, and than the second number, as early estimates are far too high. Fewer
# vectors make statistics far quicker.
_SPARED_SHARE, _LARGEST_LOSS = 0.1, 5e-6
_SIZE_STEP = 0.85
_RECOGNISING_POINTS = 48


@dataclass(frozen=True)
class Truncations:
    """A reduced system for any number of its leading basis vectors."""

    size: int
    #: Gives the system of so many vectors, with or without the rows that sketch the residual.
    system: Callable[[int, bool], ProjectedSystem]
    #: Gives a linear output's rows and table, as `Reading` takes them.
    table: Callable[[int], tuple[Tensor, Tensor]]
    #: Maps one reduced solution (T, K) to what the model's `nonlinear_qoi` gets.
    values: Callable[[Tensor], Tensor]


class SystemModel(ReducedModel):
    suits_swarms = False
    least_loss = 1e-7

    def __init__(self, forms: Truncations, readout: Readout, domain: Domain, method: str) -> None:
        self.forms, self.readout, self.domain, self.method = forms, readout, domain, method
        self._sketched, self._plain = (forms.system(forms.size, one) for one in (True, False))
        self._table = forms.table(forms.size) if readout.is_linear else None
        self.lift = None

    @property
    def size(self) -> int:
        return self.forms.size

    @property
    def work(self) -> int:
        return 1 + self._plain.work // PRODUCTS_PER_VALUE

    @property
    def is_read_quickly(self) -> bool:
        return self._table is not None

    def _solve(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._sketched.with_residuals(x, z, LONGEST_RESIDUAL)

    def coordinates(self, x: Tensor) -> Tensor:
        return self._plain.solutions(x, self.domain.chart.inverse(x))

    def outputs(self, x: Tensor, solution: Tensor) -> Tensor:
        if self._table is not None:
            return read_rows(solution, *self._table)
        pairs = zip(self.domain.chart.inverse(x), solution, strict=True)
        return torch.stack([self.readout(z, self.forms.values(c)) for z, c in pairs])

    def fewest_vectors(
        self, x: Tensor, tolerance: float, export: Callable[[int], Export]
    ) -> Export:
        """Return the `export` of as few vectors as keep each output at x (B, k) that close."""
        z, best, size = self.domain.chart.inverse(x := x[:16]), export(self.size), self.size
        whole = best.outputs(x, z)
        # Named outputs count each on its own scale.
        judged = whole.abs().mean(0) if whole.shape[1] <= 64 else whole.abs().mean()
        allowed = min(_SPARED_SHARE * tolerance, _LARGEST_LOSS) * judged
        while (size := int(_SIZE_STEP * size)) > max(8, getattr(self._plain, "count", 0)):
            misses = ((trial := export(size)).outputs(x, z) - whole).abs().mean(0)
            if not ((misses if allowed.ndim else misses.mean()) <= allowed).all():
                break
            best = trial
        return best

    def nonlinear_exports(self, x: Tensor, tolerance: float) -> Iterator[Export]:
        x = self.domain.spread_evenly(_RECOGNISING_POINTS, 3)
        solutions, z = self.coordinates(x), self.domain.chart.inverse(x)
        size = min(self.size, solutions.shape[2])
        found = recognised(lambda z, c: self.readout(z, self.forms.values(c)), z, solutions, size)
        if found is None:
            return

        def export(size: int) -> Export:
            sensors = found["sensors"][:, :size].contiguous()
            measures = Measures(
                system=self.forms.system(size, False), **found | {"sensors": sensors}
            )
            return Export(measures, torch.zeros_like(found["offsets"]), None, None)

        yield self.fewest_vectors(x, tolerance, export)

    def exports(self, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
        def export(size: int) -> Export:
            system, (rows, table) = self.forms.system(size, False), self.forms.table(size)
            zero = table.new_zeros(table.shape[1])
            if rows.shape[1] == 1 and len(zero) > len(rows) * table.shape[2]:
                whole = Reading(system=system, rows=rows[:, 0], table=None)
                return Export(whole, zero, table.mT.flatten(0, 1), None)
            return Export(Reading(system=system, rows=rows, table=table), zero, None, None)

        yield self.fewest_vectors(x, tolerance, export)
