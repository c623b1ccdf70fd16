"""A sample of a model's assemblies, held in the few directions that they span."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.tensors import pad
from nippas_torch._equation.rowspace import RowSpace
from nippas_torch._polynomials.expansion import Response
from nippas_torch._polynomials.laws import Law
from nippas_torch._reduced.sources.interpolated import Interpolation, interpolate, telling_entries
from nippas_torch._responses.weights import Joined
from nippas_torch._solver.systems import System
from nippas_torch._spaces.domain import Domain

_ROUND_OFF = 3e-14
# Small samples wait until they hold so many values, as a batch is cheaper to take in.
_BATCH_VALUES = 2**20


def equilibrated(sizes: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return factors of the rows and the columns that bring their largest entries near one."""
    rows = np.ones(sizes.shape[0])
    columns = np.ones(sizes.shape[0])
    for _ in range(6):
        scaled = sparse.diags_array(rows) @ sizes @ sparse.diags_array(columns)
        largest = (scaled.max(axis).toarray().ravel() for axis in (1, 0))
        rows, columns = (
            old / np.sqrt(np.where(new > 0, new, 1))
            for old, new in zip((rows, columns), largest, strict=True)
        )
    return rows, columns


class _Samples:
    """Blocks of rows (T, m), as coordinates in the space that they span."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._space = RowSpace(0.0)
        self._size = 0
        self._waiting: list[Tensor] = []
        self._known: list[Tensor] = []

    def _add(self, rows: np.ndarray) -> None:
        self._waiting.append(torch.from_numpy(rows).to(self._device))
        if sum(one.numel() for one in self._waiting) >= _BATCH_VALUES:
            self.take_in()

    def take_in(self) -> None:
        waiting = self._waiting
        self._waiting = []
        if not waiting:
            return
        if waiting[-1].shape[1] > self._size:
            self._size = waiting[-1].shape[1]
            self._space.lengthen(self._size)
        lengths = [float(one.norm()) or 1.0 for one in waiting]
        counts = [*map(len, waiting)]
        rows = waiting[0]
        cut = _ROUND_OFF * lengths[0]
        if len(waiting) > 1:
            pairs = zip(waiting, lengths, strict=True)
            rows = torch.cat([pad(one, self._size) / length for one, length in pairs])
            cut = _ROUND_OFF
        found = self._space.add_leading(rows, cut) if rows.numel() else rows[:, :0]
        units = lengths if len(waiting) > 1 else [1.0]
        self._known += [one * unit for one, unit in zip(found.split(counts), units, strict=True)]

    def _coordinates(self) -> tuple[Tensor, Tensor]:
        """Return all samples (S, T, A), and the basis (A, m)."""
        self.take_in()
        rank = self._space.rank
        rows = max(map(len, self._known))
        samples = torch.stack(
            [pad(one, rank).repeat(rows // max(len(one), 1), 1) for one in self._known]
        )
        return samples, self._space.columns(slice(None)) if rank else samples.new_zeros(
            0, self._size
        )


@dataclass(frozen=True)
class InterpolatedMatrix:
    """A matrix as fit.weights(z) times fixed ones, whose scaled entries are `fit.modes`."""

    fit: Interpolation
    #: Row by row, as in the compressed sparse format: each entry's column, and each row's start.
    columns: np.ndarray
    starts: np.ndarray
    #: Where each of those entries stands in a mode, and the factor that undoes its scaling.
    order: np.ndarray | slice
    factors: np.ndarray

    def _matrix(self, entries: Tensor) -> sparse.csr_array:
        values = entries.cpu().numpy()[self.order] * self.factors
        size = len(self.starts) - 1
        return sparse.csr_array((values, self.columns, self.starts), (size, size))

    def parts(self) -> Iterator[sparse.csr_array]:
        return map(self._matrix, self.fit.modes)

    def at(self, x: Tensor, z: Tensor) -> sparse.csr_array:
        return self._matrix(self.fit.weights(x[None], z[None])[0] @ self.fit.modes)

    def first_sample(self) -> sparse.csr_array:
        return self._matrix(self.fit.samples[0] @ self.fit.modes)


class _SampledMatrix(_Samples):
    """The stored entries, on the union of the samples' patterns."""

    def __init__(self, first: sparse.csr_array, device: torch.device) -> None:
        super().__init__(device)
        self._rows = first.shape[0]
        self.scales = equilibrated(abs(first))
        #: Each entry's place, row * size + column, in the order in which they appeared.
        self._places = np.zeros(0, dtype=np.int64)

    def add(self, matrix: sparse.csr_array) -> None:
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(self._rows), np.diff(matrix.indptr))
        places = rows * self._rows + matrix.indices
        values = matrix.data * self.scales[0][rows] * self.scales[1][matrix.indices]
        if not len(self._places):
            self._places = places
        elif not np.array_equal(places, self._places):
            self._places = np.concatenate([self._places, np.setdiff1d(places, self._places)])
            order = self._places.argsort()
            own = values
            values = np.zeros(len(self._places))
            values[order[np.searchsorted(self._places, places, sorter=order)]] = own
        self._add(values[None])

    def __len__(self) -> int:
        return len(self._places)

    def interpolated(self, x: Tensor, domain: Domain, law: Law) -> InterpolatedMatrix:
        samples, basis = self._coordinates()
        is_sorted = bool((np.diff(self._places) > 0).all())
        order: np.ndarray | slice = slice(None) if is_sorted else self._places.argsort()
        rows, columns = np.divmod(self._places[order], self._rows)
        starts = np.searchsorted(rows, np.arange(self._rows + 1))
        kind = np.int32 if len(rows) < 2**31 else np.int64
        return InterpolatedMatrix(
            interpolate(x, samples[:, 0], basis, domain, law),
            columns.astype(kind),
            starts.astype(kind),
            order,
            1 / (self.scales[0][rows] * self.scales[1][columns]),
        )


@dataclass(frozen=True)
class InterpolatedFields:
    """Fields (T, n) as fit.weights(z) times `signals` (Q, T, L), times `patterns` (L, n)."""

    fit: Interpolation
    signals: Tensor
    patterns: Tensor

    def at(self, x: Tensor, z: Tensor) -> np.ndarray:
        signals = torch.tensordot(self.fit.weights(x[None], z[None])[0], self.signals, 1)
        return (signals @ self.patterns).cpu().numpy()


class _SampledFields(_Samples):
    def __init__(self, scales: np.ndarray, device: torch.device) -> None:
        super().__init__(device)
        self._scales = scales

    def add(self, fields: np.ndarray) -> None:
        self._add(fields * self._scales)

    def interpolated(self, x: Tensor, domain: Domain, law: Law) -> InterpolatedFields:
        samples, patterns = self._coordinates()
        if len(patterns):
            # Single entries depend on the inputs more simply than their combinations do.
            telling = patterns[:, telling_entries(patterns)]
            samples = samples @ telling
            patterns = torch.linalg.pinv(telling) @ patterns
        fit = interpolate(x, samples.flatten(1), None, domain, law)
        signals = fit.modes.reshape(len(fit.modes), *samples.shape[1:])
        return InterpolatedFields(fit, signals, patterns / x.new_tensor(self._scales))


@dataclass(frozen=True)
class InterpolatedSystem:
    matrices: list[InterpolatedMatrix]
    loads: InterpolatedFields
    starts: InterpolatedFields

    @property
    def fits(self) -> list[Interpolation]:
        return [*(one.fit for one in self.matrices), self.loads.fit, self.starts.fit]

    @property
    def weights(self) -> Response:
        """Those of all matrices, of the loads and of the starts, side by side."""
        used = [one.weights for one in self.fits if len(one.modes)]
        return reduce(Joined, used) if used else self.fits[0].weights

    @property
    def is_exact(self) -> bool:
        return all(one.is_exact for one in self.fits)

    def at(self, x: Tensor, z: Tensor) -> System:
        matrices = [one.at(x, z) for one in self.matrices]
        return System(matrices, self.loads.at(x, z), self.starts.at(x, z))


class Assemblies:
    """Real systems at points x. The `first` sets the scales, so it should be a typical one.

    `leading` is the number of the matrix whose rows and columns have the unknowns' own scales.
    """

    def __init__(self, first: System, leading: int, device: torch.device) -> None:
        self.points: list[Tensor] = []
        self._matrices = [_SampledMatrix(one, device) for one in first.matrices]
        self.row_scales, self.column_scales = self._matrices[leading].scales
        self._loads = _SampledFields(self.row_scales, device)
        self._starts = _SampledFields(1 / self.column_scales, device)

    @property
    def entry_count(self) -> int:
        return max(1, sum(map(len, self._matrices)))

    def add(self, x: Tensor, system: System) -> None:
        self.points.append(x)
        for samples, matrix in zip(self._matrices, system.matrices, strict=True):
            samples.add(matrix)
        self._loads.add(system.loads)
        self._starts.add(system.starts)

    def settle(self) -> None:
        """End a batch, so that the round-off does not depend on when the sample is next used."""
        for samples in *self._matrices, self._loads, self._starts:
            samples.take_in()

    def interpolated(self, domain: Domain, law: Law) -> InterpolatedSystem:
        x = torch.stack(self.points)
        return InterpolatedSystem(
            [one.interpolated(x, domain, law) for one in self._matrices],
            self._loads.interpolated(x, domain, law),
            self._starts.interpolated(x, domain, law),
        )
