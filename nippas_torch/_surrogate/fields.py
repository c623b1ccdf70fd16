"""The surrogate of a field on a mesh, with its statistics point by point.

The field is a sum of a few modes. Their weights are sampled once, and expanded for a few points at
a time, so memory does not grow with the mesh times the samples.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.parts import Part, replaced
from nippas_torch._base.tensors import CPU, as_levels, as_tensor
from nippas_torch._outputs.fields.mesh import Mesh
from nippas_torch._statistics.answers import Exceedance
from nippas_torch._surrogate.module import Module

# Sampling moves a quantile by up to 0.07 deviations, and a probability by 0.005.
_SAMPLES = 2048
_SAMPLING_ERROR = 0.005
_VALUES_AT_ONCE = 2**18
# The bounds of a probability move the field by so many times its error.
_REACH = 2.5
#: The name of the one field of a study that was given a mesh.
WHOLE = "u"


class Modes(Part, kind="modes"):
    """values (B, q) = offset + weights(z) @ basis. `weights` is a surrogate."""

    weights: Any
    offset: Tensor
    #: Without one, the weights are the entries themselves.
    basis: Tensor | None
    #: Each entry's mean absolute error (q,).
    errors: Tensor

    def forward(self, z: Any) -> Tensor:
        weights = self.weights(z)
        return self.offset + (weights if self.basis is None else weights @ self.basis)

    def draws(self) -> Tensor:
        """Return equally likely weights (r, S) on the host. All modes get the same inputs."""
        quantity = self.weights._quantity()
        return quantity.outputs(quantity.domain.spread_evenly(_SAMPLES, 0)).T.cpu()

    def expanded(self, draws: Tensor, entries: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return some entries' offsets (e, 1), and their changes (e, S) in float32."""
        if self.basis is None:
            changes = draws[entries]
            middle = changes[:, :1]
            return (self.offset[entries, None].cpu() + middle).numpy(), (
                changes - middle
            ).float().numpy()
        changes = self.basis[:, entries].T.cpu().float() @ draws.float()
        return self.offset[entries, None].cpu().double().numpy(), changes.numpy()

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation (q,)."""
        if self.basis is None:
            return self.offset + self.weights.mean(), self.weights.std()
        sizes, axes = torch.linalg.eigh(self.weights.covariance())
        root = (axes * sizes.clamp_min(0).sqrt()).T
        parts = self.basis.split(_VALUES_AT_ONCE // len(root), 1)
        mean = self.weights.mean()
        return (
            self.offset + torch.cat([mean @ part.to(mean) for part in parts]),
            torch.cat([(root @ part.to(root)).norm(dim=0) for part in parts]),
        )


class Summary(NamedTuple):
    """Statistics (..., q) from one pass over the samples."""

    mean: Tensor
    std: Tensor
    quantiles: Tensor
    #: The probability, and its lower and upper bound.
    exceedance: Tensor


class FieldSurrogate(Module, kind="field surrogate"):
    """Maps inputs (..., d) to a field (..., n) or (..., n, k). Get one as `surrogate[name]`.

    Its statistics are those of each point or cell, and have the field's shape.

    error_estimate: the mean norm of its error, over the field's mean norm.
    on: "points" or "cells".
    """

    modes: Modes
    #: For a field that is zero in places: how deep each point lies in the zone where it is not.
    gate: Modes | None
    #: 1 or -1 for a field that never passes zero from that side, and otherwise 0.
    sign: int
    #: That of the modes' values. With `is_norm`, the field is the norm of each row.
    shape: list[int]
    is_norm: bool
    on: str
    mesh_vector: Tensor
    error_estimate: float
    #: The surrogate of its largest value, or else that of all its entries.
    highest: Any

    @property
    def mesh(self) -> Mesh:
        """The mesh of the first solve."""
        mesh: Mesh = self._cache or Mesh._of_vector(self.mesh_vector.cpu().view(torch.float64))
        self._cache = mesh
        return mesh

    @property
    def _shape(self) -> list[int]:
        return self.shape[:1] if self.is_norm else self.shape

    def __repr__(self) -> str:
        return f"FieldSurrogate({self._shape} on {self.on}, error about {self.error_estimate:.1e})"

    def forward(self, z: Any) -> Tensor:
        """Return the field at z (..., d), differentiably."""
        with self._evaluating(self.modes.offset):
            values = self.modes(z).unflatten(-1, self.shape)
            if self.is_norm:
                values = values.norm(dim=-1)
            elif self.sign:
                values = self.sign * (self.sign * values).clamp_min(0)
            return self._answer(values if self.gate is None else values * (self.gate(z) > 0))

    def magnitude(self) -> "FieldSurrogate":
        """Return the field of the vectors' lengths. A field of numbers is returned as it is."""
        return replaced(self, is_norm=True) if len(self.shape) == 2 else self

    def maximum(self) -> Any:
        """Return the statistics of the largest value; of vectors, that of the largest length."""
        if len(self.highest.offset) == 1:
            return self.highest

        def largest(outputs: Tensor) -> Tensor:
            values = outputs.unflatten(1, self.shape)
            return (values.norm(dim=2) if values.ndim == 3 else values).amax(1, keepdim=True)

        return self.highest._highest(largest, [f"peak of {WHOLE}"])

    @property
    def peak(self) -> Any:
        """The same as `maximum()`."""
        return self.maximum()

    def error(self) -> Tensor:
        """Return the likely mean absolute error, in the field's units."""
        errors = self.modes.errors.view(self.shape)
        return errors.norm(dim=1) if self.is_norm else errors.clone()

    def _error_over_spread(self) -> float:
        if math.isinf(self.error_estimate):
            return math.inf
        assert self.modes.basis is not None
        # Principal modes are orthogonal.
        deviation = float((self.modes.draws().std(1) * self.modes.basis.norm(dim=1).cpu()).norm())
        size = float(self.modes.offset.norm())
        # A constant has no spread to be judged by.
        spread = deviation if deviation > 1e-14 * size else size
        return float(self.modes.errors.norm()) / spread if spread else 0.0

    def _samples(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Yield some entries, with their offsets (e, 1), their changes and their gates (e, S)."""
        draws = self.modes.draws()
        gate_draws = None if self.gate is None else self.gate.draws()
        width = self.shape[1] if self.is_norm else 1
        step = max(1, _VALUES_AT_ONCE // (width * _SAMPLES))
        for first in range(0, math.prod(self._shape), step):
            own = slice(first, first + step)
            offsets, changes = self.modes.expanded(draws, slice(width * first, width * own.stop))
            if self.is_norm or self.sign:
                changes += offsets.astype(np.float32)
                offsets = 0 * offsets[::width]
            if self.is_norm:
                rows = changes.reshape(-1, width, _SAMPLES)
                changes = np.sqrt(np.einsum("eks,eks->es", rows, rows))
            elif self.sign:
                changes = changes.clip(0) if self.sign > 0 else changes.clip(None, 0)
            depths = None
            if self.gate is not None and gate_draws is not None:
                depths = np.add(*self.gate.expanded(gate_draws, own), dtype=np.float32)
            yield own, offsets, changes, depths

    @torch.no_grad()
    def _summary(
        self, levels: Sequence[float] = (), threshold: Any = None, *, with_moments: bool = True
    ) -> Summary:
        count = math.prod(self._shape)
        means, deviations = np.zeros((2, count))
        at_levels = np.zeros((len(levels), count))
        shares = np.zeros((3, count))
        is_linear = not (self.is_norm or self.sign)
        ranks = np.clip(np.array(levels) * _SAMPLES - 0.5, 0, _SAMPLES - 1.000001)
        below = ranks.astype(int)
        limits = None if threshold is None else self._limits(threshold)
        reach = _REACH * self.error().flatten().cpu().numpy()[:, None]
        is_sampled = levels or limits is not None or not is_linear
        for own, offsets, changes, depths in self._samples() if is_sampled else ():
            values = changes if depths is None else changes * (depths > 0)
            if limits is not None:
                for row, side in enumerate((0, -1, 1)):
                    moved = (
                        values
                        if depths is None or not side
                        else self._moved(changes, depths, own, side)
                    )
                    bars = limits[own] - offsets - side * reach[own] * (depths is None)
                    shares[row, own] = (
                        np.count_nonzero(moved > bars.astype(np.float32), 1) / _SAMPLES
                    )
                varies = (values != values[:, :1]).any(1)
                shares[1:, own] += np.outer([-_SAMPLING_ERROR, _SAMPLING_ERROR], varies)
            if not is_linear and with_moments:
                means[own] = values.mean(1)
                deviations[own] = values.std(1)
            if levels:
                values.sort(1)
                between = values[:, below] * (1 - ranks % 1) + values[:, below + 1] * (ranks % 1)
                at_levels[:, own] = (offsets + between).T
        device = self.modes.offset.device
        mean, std, quantiles, exceedance = (
            torch.from_numpy(one).to(device) for one in (means, deviations, at_levels, shares)
        )
        if is_linear and with_moments:
            mean, std = self.modes.moments()
        parts = mean, std, quantiles, exceedance.clamp(0, 1)
        return Summary(*(one.unflatten(-1, self._shape) for one in parts))

    def _moved(self, changes: np.ndarray, depths: np.ndarray, own: slice, side: int) -> np.ndarray:
        """Return a gated field's samples if both of its fits err upwards, or downwards."""
        assert self.gate is not None
        of_values, of_gate = (
            side * _REACH * one.errors[own, None].cpu().numpy() for one in (self.modes, self.gate)
        )
        sizes = (self.sign * (changes + of_values)).clip(0)
        return self.sign * sizes * (depths + self.sign * of_gate > 0)

    def _limits(self, threshold: Any) -> np.ndarray:
        limits = as_tensor(threshold, "threshold", CPU)
        if [*limits.shape] not in ([], self._shape) or limits.isnan().any():
            raise InputError(f"threshold must be a number, or have the field's shape {self._shape}")
        return limits.expand(self._shape).reshape(-1, 1).numpy()

    def mean(self) -> Tensor:
        """Return the mean."""
        return self._summary().mean

    def std(self) -> Tensor:
        """Return the standard deviation."""
        return self._summary().std

    def quantile(self, p: Any) -> Tensor:
        """Return the quantile at level p, or one for each of several, from 2,048 samples."""
        levels = as_levels(p, CPU)
        if ((levels < 1 / _SAMPLES) | (levels > 1 - 1 / _SAMPLES)).any():
            raise InputError(
                f"a field's quantiles come from {_SAMPLES} samples, which do not reach p = {p}; "
                "maximum().quantile(p) resolves the tails of its largest value"
            )
        found = self._summary(levels.flatten().tolist(), with_moments=False).quantiles
        return found.reshape(*levels.shape, *self._shape)

    def exceedance(self, threshold: Any) -> Exceedance:
        """Return the probability of lying above `threshold`, with its bounds.

        It is good to 0.005 at best. `maximum().exceedance` resolves a rare event.
        """
        return Exceedance(*self._summary(threshold=threshold, with_moments=False).exceedance)


def stored_mesh(mesh: Mesh) -> Tensor:
    """Return a mesh as a buffer of integers, which `.float()` leaves alone."""
    return mesh._vector.view(torch.int64)


def placed_on_mesh(mesh: Mesh, count: int) -> tuple[str, list[int]]:
    """Return where so many outputs lie on a mesh, and their shape."""
    sizes = {on: mesh._count(on) for on in ("points", "cells")}
    for on, size in sizes.items():
        if count == size:
            return on, [size]
    for on, size in sizes.items():
        if count % size == 0:
            return on, [size, count // size]
    raise InputError(
        f"the model has {count} outputs, but the mesh has {sizes['points']} points and "
        f"{sizes['cells']} cells; give one output, or one row of them, for each"
    )
