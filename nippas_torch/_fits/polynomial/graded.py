"""The paper's fit: interpolation in the first N Chebyshev polynomials, ordered by degree.

    u(z) = sum_i l_i(z) u_i,   with the Lagrange weights l(z) = phi(z) V^-1 and V_ij = phi_j(z_i).

Each solve adds a row and a column to V. The method is that of van Halder, Sanderse and Koren,
PDE/PDF-informed adaptive sampling for efficient non-intrusive surrogate modelling (2019).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import normal, pad, seeded_generator
from nippas_torch._fits.abilities import GrowsByDirections
from nippas_torch._fits.base import FitDescription, Traits
from nippas_torch._fits.candidates import MONITOR, Pool
from nippas_torch._fits.polynomial.base import PolynomialFit
from nippas_torch._fits.polynomial.updates import BorderedLU, Greville, Update
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.expansion import Expansion
from nippas_torch._polynomials.indices import Lattice
from nippas_torch._responses.export import PROBES, Export

# A solve that the search did not place for this basis function joins only if its pivot is this
# large, relative to the best. Otherwise it waits for a later function.
_ADMISSION = 0.1
# On a thin or curved region some polynomials are combinations of earlier ones, to round-off.
_DEPENDENT = 1e-13
_MOST_SKIPS = 400


class _Sequence:
    """The graded basis, and its values at the pool, made as far as it is needed."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._grow(32)

    def _grow(self, count: int) -> None:
        indices = Lattice((0,) * self.pool.law.dimension, max_degree=count).first(count)
        self.indices = torch.tensor(indices, device=self.pool.x.device)
        self.at_pool = self.basis(slice(None))(self.pool.x).T.contiguous()

    def reach(self, position: int) -> None:
        if position >= len(self.indices):
            self._grow(position + position // 2)

    def basis(self, positions: Tensor | slice) -> Basis:
        return self.pool.law.basis(self.indices[positions], chebyshev=True)


@dataclass(frozen=True)
class _Interpolation:
    """Nodes (N, k), the basis functions that they took, and the factorised Vandermonde matrix."""

    sequence: _Sequence
    nodes: Tensor
    positions: Tensor
    update: Update

    @cached_property
    def next(self) -> tuple[Tensor, Basis, Tensor, Tensor]:
        """The next Newton function, which is zero at all nodes.

        Holds the positions and the basis with it, its coefficients, and its size at the pool.
        """
        sequence = self.sequence
        first = int(self.positions[-1]) + 1 if len(self.positions) else 0
        weights = sequence.pool.density.sqrt()
        best = None
        for position in range(first, first + _MOST_SKIPS):
            sequence.reach(position)
            positions = torch.cat([self.positions, self.positions.new_tensor([position])])
            column = sequence.basis(positions[-1:])(self.nodes)
            newton = torch.cat([-self.update.solve(column)[:, 0], column.new_ones(1)])
            spread = newton.new_zeros(position + 1).index_copy(0, positions, newton)
            gain = (spread @ sequence.at_pool[: position + 1]).abs() * weights
            quality = gain.max() / newton.abs().sum()
            if best is None or quality > best[0]:
                best = (quality, positions, newton, gain)
            if quality > _DEPENDENT:
                break
        assert best is not None
        return best[1], sequence.basis(best[1]), best[2], best[3]

    def features(self, x: Tensor) -> Tensor:
        return self.next[1](x)[:, :-1]

    def gain(self, x: Tensor | None = None) -> Tensor:
        _, basis, newton, at_pool = self.next
        if x is None:
            return at_pool
        return (basis(x) @ newton).abs() * self.sequence.pool.density_at(x).sqrt()

    def with_point(self, x: Tensor) -> "_Interpolation":
        positions, basis, _, _ = self.next
        column = self.sequence.basis(positions[-1:])(self.nodes)[:, 0]
        update = self.update.bordered(column, basis(x[None])[0])
        return _Interpolation(self.sequence, torch.cat([self.nodes, x[None]]), positions, update)


class GradedFit(PolynomialFit, GrowsByDirections):
    """Each solve adds the next polynomial, and the factorisation is updated in O(N^2)."""

    name = family = "graded"
    traits = Traits(needs_tails=True)
    update: ClassVar[type[Update]] = BorderedLU

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        nodes = self.pool.x[:0]
        self._used = torch.zeros(0, dtype=torch.long, device=nodes.device)
        self._waiting = self._used
        self._state = _Interpolation(
            _Sequence(self.pool), nodes, self._used, self.update.empty(nodes)
        )
        self._coefficients = nodes
        #: The coefficients of the latest changes to the interpolant, whose size shows its error.
        self._changes: list[Tensor] = []

    def design(self) -> _Interpolation:
        return self._state

    def extend(self, state: Any) -> None:
        if self.training.layout.is_resampled:
            # Its coefficients are updated, and would not follow entries that change.
            raise InputError(
                f'fit="{self.name}" cannot take curves; open the study with fit="auto"; its solves '
                "are kept"
            )
        newest = self._used.new_tensor([len(self.training) - 1])
        self._waiting = torch.cat([self._waiting, newest])
        while len(self._waiting):
            gains = self._state.gain(self.training.x[self._waiting])
            reference = (self._state.gain() * self.pool.is_open(self.pool.x[:0])).max()
            best = int(gains.argmax())
            if len(self._used) and not gains[best] >= _ADMISSION * reference:
                break
            self._admit(self._waiting[best])
            self._waiting = torch.cat([self._waiting[:best], self._waiting[best + 1 :]])

    def _admit(self, solve: Tensor) -> None:
        self._state = self._state.with_point(self.training.x[solve])
        self._used = torch.cat([self._used, solve[None]])
        sketches = self.training.sketches
        coefficients = self._state.update.solve(sketches[self._used] - sketches[0])
        if len(self._used) > 1:
            change = coefficients - pad(self._coefficients, *coefficients.shape)
            # A change has rank one: the Newton function times the surplus.
            self._changes.append(change @ change[-1] / change[-1].norm().clamp_min(1e-300))
        self._changes = self._changes[-self.traits.window(len(self.training)) :]
        self._coefficients = coefficients

    def _change_matrix(self) -> Tensor:
        size = len(self._used)
        floor = pad(1e-16 * self.training.sketches.abs().max()[None], size)
        return torch.stack([floor, *(pad(change, size) for change in self._changes)], 1)

    def _evaluate(self, features: Tensor) -> tuple[Tensor, Tensor]:
        values = self.training.sketches[0] + features @ self._coefficients
        return values, (features @ self._change_matrix()).norm(dim=1)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluate(self._state.features(x))

    def monitor(self) -> tuple[Tensor, Tensor]:
        return self._evaluate(self._state.sequence.at_pool[self._state.positions, :MONITOR].T)

    def lagrange(self, x: Tensor) -> Tensor:
        weights = self._state.update.solve_rows(self._state.features(x))
        return weights.new_zeros(len(x), len(self.training)).index_copy(1, self._used, weights)

    def latest_changes(self) -> Tensor:
        outputs = self.training.outputs()[self._used]
        return self._state.update.solve(outputs - outputs[0])[
            -self.traits.window(len(self.training)) :
        ]

    def describe(self) -> FitDescription:
        description = super().describe()
        if len(self._waiting):
            description.notes.append(
                f"{len(self._waiting)} solve(s) would make the interpolation unstable, so they "
                "only test it"
            )
        return description

    def export(self, tolerance: float) -> Export:
        basis = self._state.sequence.basis(self._state.positions)
        changes = self._change_matrix()
        mixing = normal(seeded_generator(changes.device, "probes"), changes.shape[1], PROBES)
        spread = Expansion(basis, changes @ mixing)
        offset, data, output_basis = self.training.targets().whole(self.training.outputs())
        response = Expansion(basis, self._state.update.solve(data[self._used]))
        return Export(response, offset, output_basis, spread)


class GrevilleFit(GradedFit):
    """The same interpolant, through the paper's pseudo-inverse update."""

    name = family = "graded-greville"
    update = Greville
