"""The residual of interpolated operator terms.

With Lagrange weights l_i(z), and each solve's own defect D_i taken out,

    R_v(z) = sum_i l_i(z) [sum_l g_l(z) * L_l(v_i) - D_i] - S(z).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nippas_torch._base.tensors import in_chunks, pad
from nippas_torch._equation.affine import AffineDecomposition
from nippas_torch._equation.declared import Equation
from nippas_torch._equation.rowspace import RowSpace, stacked
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

RowMap = Callable[[Tensor], Tensor]


class TermCoordinates:
    """Every solve's parts, and the source fields, seen through `rows`, in one orthonormal basis."""

    def __init__(self, equation: Equation, affine: AffineDecomposition, rows: RowMap) -> None:
        self._equation = equation
        self._affine = affine
        self._rows = rows
        # QR, not the Gram matrix: squaring would hide residuals below 1e-8.
        self.space = RowSpace(tolerance=1e-15)
        fields = affine.source_fields()
        self._source = self.space.add(rows(fields)) if len(fields) else fields[:, :0]
        self._parts: Tensor | None = None
        self.count = 0

    def add(self, record: Record) -> None:
        assert record.terms is not None
        defect = self._equation.defect(record.point, record.terms)
        parts = self._rows(self._affine.parts(record.terms))
        defect = self._rows(defect[None])
        coordinates = self.space.add(parts)
        # An exact solver's defect is round-off or lies among the parts: it costs no storage.
        is_small = defect.norm() <= 1e-13 * self._rows(record.terms).norm()
        own = self.space.project(defect) if is_small else self.space.add(defect)
        self._parts = stacked(self._parts, stacked(coordinates, own)[None])
        self.count += 1

    @property
    def parts(self) -> Tensor:
        """Shape (N, P + 1, rank); the last part is the defect."""
        assert self._parts is not None
        return self._parts

    @property
    def source(self) -> Tensor:
        return pad(self._source, self.space.rank)


class Residuals:
    """The solves that have terms, and the residuals that follow from them."""

    def __init__(self, equation: Equation, domain: Domain, probes: Tensor) -> None:
        self.equation = equation
        self.records: list[Record] = []
        self._domain = domain
        self._probes = probes
        self._affine: AffineDecomposition | None = None
        self._verified = 0
        self._coordinates: dict[bool, TermCoordinates] = {}
        self._grids: tuple[int, Tensor] | None = None
        self._depends = {True: False, False: False}
        self._examined = 0

    def affine(self) -> AffineDecomposition | None:
        """Return the affine decomposition, unless none exists or a solve's point contradicts it."""
        if self._affine is None:
            self._affine = AffineDecomposition(self.equation, self._domain, self._probes)
        for record in self.records[self._verified :]:
            self._affine.exists = self._affine.exists and self._affine.holds_at(record.point)
        self._verified = len(self.records)
        return self._affine if self._affine.exists else None

    def _rows(self, on_output: bool) -> RowMap:
        return self.equation.qoi if on_output else lambda vectors: vectors

    def coordinates(self, affine: AffineDecomposition, *, on_output: bool) -> TermCoordinates:
        on_output = on_output and self.equation.has_qoi
        if on_output not in self._coordinates:
            rows = self._rows(on_output)
            self._coordinates[on_output] = TermCoordinates(self.equation, affine, rows)
        coordinates = self._coordinates[on_output]
        for record in self.records[coordinates.count :]:
            coordinates.add(record)
        return coordinates

    def depends_on_inputs(self, *, on_output: bool) -> bool:
        """Tell whether Q R_v, or R_v, depends on z at all. If not, it is blind."""
        z = self._domain.chart.inverse(self._probes[:4])
        for record in self.records[self._examined :]:
            if self._depends[False] and (self._depends[True] or not self.equation.is_on_grid):
                break
            assert record.terms is not None
            products = self.equation.coefficients(z) * record.terms
            sources = self.equation.source(z)
            totals = products.sum(1) - sources
            for through_qoi in {False, self.equation.is_on_grid}:
                rows = self._rows(through_qoi)
                size = rows(products[0].abs()).norm() + rows(products[0]).norm()
                size = size + rows(sources[:1]).norm()
                self._depends[through_qoi] |= bool(
                    rows(totals[1:] - totals[0]).norm() > 1e-12 * size
                )
        self._examined = len(self.records)
        return self._depends[on_output]

    def norm(self, x: Tensor, z: Tensor, lagrange: Tensor, *, on_output: bool) -> Tensor:
        """Return ||Q R_v|| or ||R_v||, shape (B,), for Lagrange weights (B, N)."""
        affine = self.affine()
        if affine is None:
            return self.on_grid(z, lagrange, lambda _, vectors: self._rows(on_output)(vectors))
        coordinates = self.coordinates(affine, on_output=on_output)
        parts = coordinates.parts
        source = coordinates.source

        def norm(weights: Tensor, lagrange: Tensor) -> Tensor:
            a, b = weights.tensor_split([affine.part_count], 1)
            factors = torch.cat([a, -torch.ones_like(a[:, :1])], 1)
            mixed = (lagrange[:, :, None] * factors[:, None]).flatten(1)
            return (mixed @ parts.flatten(0, 1) - b @ source).norm(dim=1)

        return in_chunks(norm, parts[..., :1].numel(), affine.weights(x, z), lagrange)

    def on_grid(
        self, z: Tensor, lagrange: Tensor, finish: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Return the norms (B,) of finish(z, R_v), with R_v (B, m) formed on the whole grid."""
        if self._grids is None or self._grids[0] < len(self.records):
            done, grids = self._grids or (0, None)
            for record in self.records[done:]:
                assert record.terms is not None
                defect = self.equation.defect(record.point, record.terms)
                grids = stacked(grids, torch.cat([record.terms, defect[None]])[None])
            assert grids is not None
            self._grids = (len(self.records), grids)
        grids = self._grids[1]

        def norm(z: Tensor, lagrange: Tensor) -> Tensor:
            mixed = torch.tensordot(lagrange, grids, 1)
            total = (self.equation.coefficients(z) * mixed[:, :-1]).sum(1) - mixed[:, -1]
            return finish(z, total - self.equation.source(z)).norm(dim=1)

        return in_chunks(norm, grids[0].numel(), z, lagrange)

    def term_size(self, *, on_output: bool) -> float:
        """Return the typical size of the terms that cancel in the residual."""
        sizes = [
            self._rows(on_output)(
                self.equation.coefficients(record.point[None])[0] * record.terms
            ).norm()
            for record in self.records[-8:]
            if record.terms is not None
        ]
        return float(torch.stack(sizes).mean())
