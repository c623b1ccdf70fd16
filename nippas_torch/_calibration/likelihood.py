"""The likelihood of predictions. Its parts are the noise's scale, its tails and the model's error.

Without tails, all is in closed form. With them, the model's error is fitted by reweighted least
squares, and integrated out as if the last weights were exact.
"""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import identity
from nippas_torch._calibration.measurements import Measurements, level_table
from nippas_torch._calibration.model_error import SIZES, Explained, ModelError
from nippas_torch._outputs.layout import Layout
from nippas_torch._polynomials.laws import MAX_SCORE
from nippas_torch._tables.labels import order_of

_REWEIGHTINGS = 6
# Under tails, one reading adds at most this to chi squared: an outlier is no fault of the model.
_MOST_SURPRISE = 9.0


class Terms(NamedTuple):
    """The log likelihood (B,) is a constant, less `misfit` / 2, less `log_volume`."""

    misfit: Tensor
    log_volume: Tensor
    #: The misfit on the scale of normal noise, which tests of the model use.
    chi_squared: Tensor


class Likelihood:
    """Measurements of the `entries` of a model's outputs, in C tests.

    Each of the m columns is one entry in one test. Its repeats are reduced to their best estimate,
    the `target`, and to their scatter about it. L levels are unknown, and are given by their normal
    scores: those of the noise, and last the size of the model's error.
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
        kept = (~values.isnan()).any(0).nonzero().flatten()
        self.entries = torch.tensor(places, device=device)[kept]
        every = layout.real_names()
        self._entry_names = [every[entry] for entry in self.entries.tolist()]
        self._arrange(given, values[:, kept])
        self._given = given
        #: The measured steps (m,), if all columns are of one curve.
        self.steps: Tensor | None = None
        self.model_error: ModelError | None = None
        tables = [*given.levels]
        if given.model_error is True:
            tables.append(level_table("model_error", stats.loguniform(*SIZES)))
        self._tables = values.new_tensor(tables)
        self.level_count = len(tables)
        self._set_noise(kept[self.own_entries])

    def _arrange(self, given: Measurements, values: Tensor) -> None:
        """Put the tests side by side, each with its repeats below each other."""
        tests = values.new_tensor(given.tests).long()
        self.test_count = int(tests.max()) + 1
        own = [(tests == test).nonzero().flatten() for test in range(self.test_count)]
        pad = torch.nn.utils.rnn.pad_sequence
        rows = pad([values[one] for one in own], padding_value=math.nan).flatten(1)
        #: The place of each column among all entries of all tests.
        self.columns = (~rows.isnan()).any(0).nonzero().flatten()
        self.rows = rows[:, self.columns]
        self.width = len(self.columns)
        self.tests = self.columns // len(self.entries)
        self.own_entries = self.columns % len(self.entries)
        #: The row (R, m) in which the user gave each value.
        self.given_rows = pad(own)[:, self.tests]
        #: The number of measured values.
        self.count = int((~self.rows.isnan()).sum())
        at = self.at = given.at_tests
        titles = [
            ", ".join(
                f"{name} = {own[test]:{'' if isinstance(own[test], str) else 'g'}}"
                for name, own in at.items()
            )
            for test in range(self.test_count)
        ]
        pairs = zip(self.own_entries.tolist(), self.tests.tolist(), strict=True)
        self.names = [
            self._entry_names[entry] + f" at {titles[test]}" * bool(at) for entry, test in pairs
        ]

    def _set_noise(self, sources: Tensor) -> None:
        """`sources` (m,) are the columns of the measurements that ours come from."""
        given = self._given
        rows = self.rows
        is_there = ~rows.isnan()
        self._counts = is_there.sum(0).double()
        self._groups = rows.new_tensor(given.groups).long()[sources]
        self._absolute = rows.new_tensor(given.deviations)[sources]
        self._relative = rows.new_tensor(given.relative)[sources] if given.relative else None
        if given.covariance is None:
            self.target = rows.nanmedian(0).values if given.tails else rows.nanmean(0)
            usual = self.log_levels(rows.new_zeros(1, self.level_count))
            #: The deviations (m,) at the target, with each unknown level at its median.
            self.deviations = self.noise(self.target[None], usual)[0]
            self._root = self._counts.sqrt() / self.deviations
            self._scatter = ((rows - self.target) / self.deviations).square().nansum(0)
            log_volume = float(self._counts @ self.deviations.log())
        else:
            covariance = rows.new_tensor(given.covariance)[sources][:, sources]
            covariance = covariance * (self.tests[:, None] == self.tests)
            self.deviations = self._absolute = covariance.diag().sqrt()
            log_volume = self._combine(covariance, is_there)
        density = -math.log(2 * math.pi) / 2
        if given.tails:
            density = float(stats.t.logpdf(0, given.tails))
        self._constant = self.count * density - log_volume
        squares = self._root.square()
        self._precisions = squares if squares.ndim == 1 else squares.sum(0)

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
        self._scatter = torch.zeros_like(centre)
        self._scatter[0] = sum((s - m @ shift).square().sum() for m, s in pairs)
        return log_volume

    def add_model_error(self, sites: Tensor) -> None:
        """`sites` (m, s) say how close the columns are to each other."""
        size = self._given.model_error
        assert size
        # An unknown noise may turn out far smaller than its median.
        largest = (SIZES[1] if size is True else size) * (10 if self._given.levels else 1)
        self.model_error = ModelError(sites, self.target, self._root, largest)

    @property
    def work(self) -> int:
        """About how many products one evaluation takes, where that is worth counting."""
        if self.model_error is None or self._is_usual:
            return 0
        return self.model_error.work * (_REWEIGHTINGS if self._given.tails else 1)

    @property
    def _is_usual(self) -> bool:
        """Whether the noise is normal, and the same for every prediction."""
        return not (self._given.levels or self._given.relative or self._given.tails)

    @property
    def is_plain(self) -> bool:
        return not (self.has_tails or self.model_error)

    @property
    def has_tails(self) -> bool:
        return self._given.tails is not None

    @property
    def freedom(self) -> int:
        """The degrees of freedom of chi squared, less its `scatter`."""
        return self.count if self._given.tails else self.width

    def level_names(self, taken: list[str]) -> list[str]:
        """Return titles for the unknown levels that differ from those `taken`."""
        groups = self._groups.tolist()
        firsts = [groups.index(1 + level) for level in range(len(self._given.levels))]
        names = [f"noise of {self._entry_names[int(self.own_entries[first])]}" for first in firsts]
        names = ["noise"] if len(firsts) == 1 and all(groups) else names
        names += ["model error"] * (self._given.model_error is True)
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

    def noise(self, values: Tensor, log_levels: Tensor) -> Tensor:
        """Return the scales (B, m) of single measurements, if the model gives these values."""
        scales = self._absolute * log_levels.exp()[:, self._groups]
        return scales if self._relative is None else scales.hypot(self._relative * values)

    def _factors(self, values: Tensor, log_levels: Tensor) -> Tensor:
        """Return the noise over the usual one, (B, m), or (1,) if they are the same."""
        if not (self._given.levels or self._given.relative):
            return values.new_ones(1)
        return self.noise(values, log_levels) / self.deviations

    def error_sizes(self, log_levels: Tensor) -> Tensor:
        """Return the size (B, 1) of the model's error."""
        size = self._given.model_error
        last = log_levels[:, -1:]
        return last.exp() if size is True else torch.full_like(last, size or 0.0)

    def whitened(self, misses: Tensor) -> Tensor:
        return misses * self._root if self._root.ndim == 1 else misses @ self._root.T

    def scores(self, values: Tensor, log_levels: Tensor, errors: Tensor | float) -> Tensor:
        """Return each reading's miss (B, R, m) in scales of its noise, and NaN in the gaps."""
        return (self.rows - (values + errors)[:, None]) / self.noise(values, log_levels)[:, None]

    def explained(self, values: Tensor, log_levels: Tensor) -> Explained | None:
        """Return what the model's error explains of the misses of predictions (B, m)."""
        if self.model_error is None:
            return None
        sizes = self.error_sizes(log_levels)
        if self._is_usual:
            return self.model_error.explained(self.target - values, sizes, None)
        squares = self.noise(values, log_levels).square()
        precisions = (self._counts / squares).expand_as(values)
        if (tails := self._given.tails) is None:
            return self.model_error.explained(self.target - values, sizes, precisions)
        # At first, a reading may miss by the noise and the model's error together.
        loose = (squares + (sizes * self.target).square())[:, None]
        weights = (tails + 1) / (tails + (self.rows - values[:, None]).square() / loose)
        weights = weights * (squares[:, None] / loose).sqrt()
        for _ in range(_REWEIGHTINGS):
            totals = weights.nansum(1).clamp_min(1e-300)
            misses = (weights * (self.rows - values[:, None])).nansum(1) / totals
            found = self.model_error.explained(misses, sizes, totals / squares)
            weights = (tails + 1) / (tails + self.scores(values, log_levels, found.errors).square())
        return found

    def terms(self, values: Tensor, log_levels: Tensor) -> Terms:
        """Judge predictions (B, m)."""
        factors = self._factors(values, log_levels)
        log_volume = (factors.log() * self._counts).sum(-1).expand(len(values))
        errors: Tensor | float = 0.0
        penalty: Tensor | float = 0.0
        if explained := self.explained(values, log_levels):
            errors = explained.errors
            penalty = explained.coefficients.square().sum(1)
            log_volume = log_volume + explained.log_volume
        if (tails := self._given.tails) is None:
            squares = self.whitened(values + errors - self.target).square() + self._scatter
            misfit = chi_squared = (squares / factors.square()).sum(1)
        else:
            logs = (self.scores(values, log_levels, errors).square() / tails).log1p()
            logs = logs.nan_to_num(1e100, 1e100) * ~self.rows.isnan()
            misfit = (tails + 1) * logs.sum((1, 2))
            # This is about the square of the normal score that is as rare as the miss.
            chi_squared = ((tails - 0.5) * logs).clamp_max(_MOST_SURPRISE).sum((1, 2))
        parts = misfit + penalty, log_volume, chi_squared + penalty
        return Terms(*(part.nan_to_num(1e100, 1e100, 1e100) for part in parts))

    def misfit(self, values: Tensor, log_levels: Tensor) -> Tensor:
        return self.terms(values, log_levels).misfit

    def scatter(self, log_levels: Tensor) -> Tensor:
        """Return the part (B,) of chi squared that comes from repeats which differ."""
        factors = self._factors(self.target[None], log_levels)
        found = (self._scatter / factors.square()).sum(-1).expand(len(log_levels))
        return torch.zeros_like(found) if self._given.tails else found

    def precisions(self, log_levels: Tensor) -> Tensor:
        """Return the weights (B, m) of squared errors that are independent of each other."""
        found = self._precisions.expand(len(log_levels), -1)
        if self.model_error is not None:
            found = self.model_error.precisions(self.error_sizes(log_levels))
        return found / self._factors(self.target[None], log_levels).square()

    def size(self, errors: Tensor, log_levels: Tensor) -> Tensor:
        """Return the norm (B,) of independent errors (B, m), in deviations of the noise."""
        squares = errors.square() * self.precisions(log_levels)
        return squares.sum(1).nan_to_num(1e100, 1e100).sqrt()

    def log_probability(self, misfit: Tensor, log_volume: Tensor) -> Tensor:
        return self._constant - misfit / 2 - log_volume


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
