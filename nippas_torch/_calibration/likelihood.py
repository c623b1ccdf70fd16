"""The likelihood of predictions, under normal noise."""

import math

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import identity
from nippas_torch._calibration.measurements import Measurements
from nippas_torch._outputs.layout import Layout
from nippas_torch._polynomials.laws import MAX_SCORE
from nippas_torch._tables.labels import order_of


class Likelihood:
    """Measurements of a model whose outputs have these `names`.

    The repeats of the m measured `entries` are reduced to their best estimate, the `target`, and to
    their scatter about it. L levels of noise are unknown, and are given by their normal scores.
    """

    def __init__(self, given: Measurements, layout: Layout, device: torch.device) -> None:
        if given.is_complex != layout.is_complex:
            kinds = ("real", "complex")
            raise InputError(
                f"the measurements are {kinds[given.is_complex]}, but the outputs are "
                f"{kinds[layout.is_complex]}; make the model return what was measured"
            )
        values = given.values(device)
        places = _places(given, layout.entry_names())
        # The measurements' columns keep their own order, which may be another than the blocks'.
        columns = [layout.columns([place]) for place in places]
        places = [column for part in zip(*columns, strict=True) for column in part]
        is_there = ~values.isnan()
        kept = is_there.any(0)
        self.rows = values[:, kept]
        is_there = is_there[:, kept]
        #: The output that each column measures.
        self.entries = torch.tensor(places, device=device)[kept]
        every = layout.real_names()
        self.names = [every[entry] for entry in self.entries.tolist()]
        #: The measured steps (m,), if all columns are of one curve.
        self.steps: Tensor | None = None
        #: The number of measured values.
        self.count = int(is_there.sum())
        self._groups = torch.tensor(given.groups, device=device)[kept]
        self._members = identity(1 + len(given.levels), values)[self._groups]
        self._counts = is_there.sum(0).double() @ self._members
        self._tables = values.new_tensor(given.levels)
        self.level_count = len(given.levels)
        if given.covariance is None:
            self.deviations = values.new_tensor(given.deviations)[kept]
            self.target = self.rows.nanmean(0)
            self._root = is_there.sum(0).double().sqrt() / self.deviations
            scatter = ((self.rows - self.target) / self.deviations).square().nansum(0)
            self._scatter = scatter @ self._members
            log_volume = float((is_there * self.deviations.log()).sum())
        else:
            covariance = values.new_tensor(given.covariance)[kept][:, kept]
            self.deviations = covariance.diag().sqrt()
            log_volume = self._combine(covariance, is_there)
        self._constant = -log_volume - self.count * math.log(2 * math.pi) / 2
        self._precisions = (
            self._root.square() if self._root.ndim == 1 else self._root.square().sum(0)
        )

    def _combine(self, covariance: Tensor, is_there: Tensor) -> float:
        """Reduce correlated rows with gaps by least squares, and return their log volume."""
        unit = identity(len(covariance), covariance)
        centre = self.rows.nanmean(0)
        matrices = []
        sides = []
        log_volume = 0.0
        for pattern in is_there.unique(dim=0):
            if not pattern.any():
                continue
            rows = (self.rows - centre)[(is_there == pattern).all(1)][:, pattern]
            lower = torch.linalg.cholesky(covariance[pattern][:, pattern])
            inverse = torch.linalg.solve_triangular(lower, unit[pattern], upper=False)
            matrices.append(inverse)
            sides.append(rows @ inverse[:, pattern].T)
            log_volume += len(rows) * float(lower.diag().log().sum())
        pairs = list(zip(matrices, sides, strict=True))
        q, self._root = torch.linalg.qr(torch.cat([len(s) ** 0.5 * m for m, s in pairs]))
        side = q.T @ torch.cat([len(s) ** 0.5 * s.mean(0) for s in sides])
        shift = torch.linalg.solve_triangular(self._root, side[:, None], upper=True)[:, 0]
        self.target = centre + shift
        self._scatter = torch.stack([(s - m @ shift).square().sum() for m, s in pairs]).sum(0, True)
        return log_volume

    def level_names(self, taken: list[str]) -> list[str]:
        """Return titles for the unknown levels that differ from those `taken`."""
        firsts = [self._groups.tolist().index(1 + level) for level in range(self.level_count)]
        is_shared = self.level_count == 1 and bool(self._groups.all())
        names = ["noise"] if is_shared else [f"noise of {self.names[first]}" for first in firsts]
        return [name + (" (unknown level)" if name in taken else "") for name in names]

    def log_levels(self, scores: Tensor) -> Tensor:
        """Return the log factors (B, 1 + L) of the deviations, given the levels' scores (B, L)."""
        known = scores.new_zeros(len(scores), 1)
        if not self.level_count:
            return known
        cells = self._tables.shape[1] - 1
        position = (scores.T / MAX_SCORE + 1).clamp(0, 2) * cells / 2
        cell = position.long().clamp_max(cells - 1)
        found = self._tables.gather(1, cell).lerp(self._tables.gather(1, cell + 1), position - cell)
        return torch.cat([known, found.T], 1)

    def noise(self, log_levels: Tensor) -> Tensor:
        """Return the deviations (B, m) of single measurements."""
        return self.deviations * log_levels.exp()[:, self._groups]

    def misfit(self, values: Tensor, log_levels: Tensor) -> Tensor:
        """Return chi squared (B,) of predictions (B, m)."""
        misses = values - self.target
        whitened = misses * self._root if self._root.ndim == 1 else misses @ self._root.T
        squares = whitened.square() @ self._members + self._scatter
        return (squares * (-2 * log_levels).exp()).sum(1).nan_to_num(1e100, 1e100)

    def scatter(self, log_levels: Tensor) -> Tensor:
        """Return the part (B,) of chi squared that comes from repeats which differ."""
        return (-2 * log_levels).exp() @ self._scatter

    def size(self, errors: Tensor, log_levels: Tensor) -> Tensor:
        """Return the norm (B,) of independent errors (B, m), in deviations of the noise."""
        squares = (errors.square() * self._precisions) @ self._members
        return (squares * (-2 * log_levels).exp()).sum(1).nan_to_num(1e100, 1e100).sqrt()

    def log_probability(self, misfit: Tensor, log_levels: Tensor) -> Tensor:
        return self._constant - misfit / 2 - log_levels @ self._counts


def _places(given: Measurements, names: list[str]) -> list[int]:
    if given.names is not None:
        wanted = list(given.names)
        return order_of(wanted, names, "measured")
    count = len(given.deviations) // (1 + given.is_complex)
    if count != len(names):
        column = ", as a column (R, 1) for repeats" if len(names) == 1 else ""
        raise InputError(
            f"measured has {count} values a row, but the model has {len(names)} output(s); give "
            f"one for each{column}, with NaN where there is none, or give them by name"
        )
    return list(range(count))
