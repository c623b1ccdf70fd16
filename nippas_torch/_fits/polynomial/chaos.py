"""Bayesian polynomial chaos: orthogonal polynomials with a tuned prior on their coefficients."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, EPS, in_chunks, normal, seeded_generator
from nippas_torch._fits.abilities import IsGaussian, LeavesOneOut
from nippas_torch._fits.base import TUNED, FitDescription, next_tuning
from nippas_torch._fits.candidates import MONITOR
from nippas_torch._fits.polynomial.base import PolynomialFit
from nippas_torch._fits.polynomial.components import Components, axes_to_rotate
from nippas_torch._fits.polynomial.posterior import CoefficientPosterior
from nippas_torch._fits.polynomial.prior import Decay, factorise, scaled_weights
from nippas_torch._fits.polynomial.tuning import CoefficientPrior, Tuner
from nippas_torch._fits.targets import Targets, process_left_out_errors
from nippas_torch._fits.training_data import TrainingData
from nippas_torch._polynomials.approximate import least_squares, total_degree
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.expansion import Expansion, Response
from nippas_torch._responses.export import PROBES, Export
from nippas_torch._responses.limited import Tamed, tamed

_MOST_EXACT_TERMS = 300
# A resumed study repeats the updates since the last factorisation, so there are at most this many.
_MOST_UPDATES = 128
# The decay is known well enough from this many rows, and tuning on more would take minutes.
_MOST_TUNING_ROWS = 800
_FEWEST_TO_ROTATE = 10
# So many derivatives show the decay well, and each solve adds many rows. The prior is then tuned
# only when the rows have grown by this factor, and on so many polynomials a row.
_MANY_DERIVATIVES = 60
_GROWTH_WITH_DERIVATIVES = 1.33
_FEATURES_A_DERIVATIVE = 2
# Rows times features are held to the first number, until the features are down to the second.
# Larger ones would fit a long table more closely, in more than 2 GB.
_MOST_ENTRIES = 9 * 10**6
_FEATURES_OF_A_TABLE = 2400
# The fit leaves the range of the solves only where its deviation is below this share of theirs.
_TRUSTED_DEVIATION = 0.25


class BayesianChaosFit(PolynomialFit, LeavesOneOut, IsGaussian):
    """Takes any point set and gradients, smooths noise, and knows where it is uncertain.

    Its rows are each solve's value, followed by its derivatives if it has any.
    """

    name = family = "learned"
    traits = TUNED
    _rotates = False

    def __init__(self, training: TrainingData) -> None:
        super().__init__(training)
        lattice = self.pool.law.lattice
        self._lattice = lattice = replace(lattice, rotated=axes_to_rotate(lattice) * self._rotates)
        decay = Decay(torch.zeros(0, lattice.dimension, dtype=torch.long, device=CPU), lattice)
        #: Derivatives are taken over half the spread of each continuous input, shape (c, k).
        self._steps = self.pool.metric.units.diag()[lattice.continuous] / 2
        self._prior = CoefficientPrior(decay, decay.start)
        self._components = Components.first(self.pool.law, lattice)
        self._factorised_at = self._conditioned_on = 0
        self._next_tuning = self._tuned_rows = 1
        self._posterior: CoefficientPosterior | None = None
        self._at_monitor = self.pool.x[:0]
        self._solved: tuple[int, Targets, Tensor, Tensor] | None = None

    def _interleaved(self, values: Tensor, derivatives: Tensor | None, start: int = 0) -> Tensor:
        """Merge the rows of the solves from `start` on with those of their derivatives."""
        if derivatives is None:
            return values
        solves = range(start, start + len(values))
        owners = [n for n in solves if n in self.training.gradients for _ in self._steps]
        order = values.new_tensor([*solves, *owners]).argsort(stable=True)
        return torch.cat([values, derivatives])[order]

    def _features(self, basis: Basis, start: int = 0, stop: int | None = None) -> Tensor:
        x = self.training.x[start:stop]
        derivatives = None
        if known := [n for n in range(len(x)) if start + n in self.training.gradients]:
            # A complex step differentiates a polynomial to round-off.
            steps = x[known, None] + 1e-30j * self._steps
            derivatives = basis(steps.flatten(0, 1)).imag * 1e30
        return self._interleaved(in_chunks(basis, len(basis), x), derivatives, start)

    def _derivatives(self, *, sketched: bool = True) -> Tensor | None:
        """Return the rows (G c, s) of the derivatives."""
        if not self.training.gradients:
            return None
        rows = self._steps @ torch.stack(list(self.training.gradients.values()))
        return self.training.sketch(rows.flatten(0, 1)) if sketched else rows.flatten(0, 1)

    def _data(self, targets: Targets) -> Tensor:
        return self._interleaved(targets.changes, self._derivatives())

    @property
    def _has_many_derivatives(self) -> bool:
        return len(self.training.gradients) * len(self._steps) >= _MANY_DERIVATIVES

    def _feature_count(self) -> int:
        rows = self._tuned_rows
        affordable = max(_FEATURES_OF_A_TABLE, _MOST_ENTRIES // rows)
        return 40 + 8 * self.pool.law.dimension + min(4 * rows, rows + 2000, affordable)

    def extend(self, state: Any) -> dict[str, Any] | None:
        count = len(self.training)
        is_due = count >= self._next_tuning or self.must_tune or state is not None
        if is_due or count >= self._factorised_at + _MOST_UPDATES:
            self._factorised_at = count
            self._posterior = None
            self._planned = None
        if not is_due:
            return None
        rows = count + len(self.training.gradients) * len(self._steps)
        self._tuned_rows = next_tuning(rows)
        if self._has_many_derivatives:
            self._tuned_rows = max(self._tuned_rows, int(_GROWTH_WITH_DERIVATIVES * rows))
        self.must_tune = False
        self._next_tuning = max(count + 1, count * self._tuned_rows // rows)
        if state is not None:
            known = self._prior.decay.own_weight_indices
            indices = known.new_tensor(state["own_weights"]).reshape(-1, known.shape[1])
            self._prior = CoefficientPrior(
                Decay(indices, self._lattice),
                self._prior.parameters.new_tensor(state["parameters"]),
            )
            self._components = self._components.restored(state.get("components", []))
        elif count > 2:
            self._tune()
        return {
            "parameters": self._prior.parameters.tolist(),
            "own_weights": self._prior.decay.own_weight_indices.tolist(),
        } | ({"components": self._components.state} if self._lattice.rotated else {})

    def _tune(self) -> None:
        if self.training.has_choice_of_scale and len(self.training) > self.pool.law.dimension + 2:
            self._choose_scale()
        targets = self.training.targets()
        data = self._data(targets) * targets.balance
        rows = torch.arange(len(data), device=data.device)
        if len(rows) > _MOST_TUNING_ROWS:
            shuffled = normal(seeded_generator(data.device, "rows"), len(rows)).argsort()
            rows = shuffled[:_MOST_TUNING_ROWS]

        def at_rows(basis: Basis) -> Tensor:
            return self._features(basis)[rows]

        def features(indices: Tensor) -> Tensor:
            return at_rows(self._components.basis(indices))

        if data[rows].any():
            count = min(self._feature_count(), 3 * _MOST_TUNING_ROWS + 8 * self.pool.law.dimension)
            if self._has_many_derivatives:
                count = min(count, _FEATURES_A_DERIVATIVE * len(rows) + 8 * self.pool.law.dimension)
            if self._lattice.rotated and len(rows) >= _FEWEST_TO_ROTATE:
                indices, weights = self._heaviest_first(count)
                self._components = self._components.tuned(indices, weights, at_rows, data[rows])
            tuner = Tuner(count, features, data[rows], is_well_informed=self._has_many_derivatives)
            self._prior = tuner.tuned(self._prior)

    def _choose_scale(self) -> None:
        """Compare the scales of the outputs by their likelihood under the present prior."""
        basis, weights, noise = self._selected()
        count = min(len(self.training), _MOST_TUNING_ROWS)
        triangle = factorise(basis(self.training.x[:count]) * weights, noise)[1]

        def assess(data: Tensor) -> tuple[float, None]:
            whitened = torch.linalg.solve_triangular(triangle.T, data[:count], upper=False)
            return float(whitened.square().sum().log()) / 2, None

        self.training.likeliest(assess)

    def _heaviest_first(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the prior's multi-indices in that order, and their weights and then the noise."""
        indices = self._prior.select(count)
        weights = scaled_weights(self._prior.log_weights(indices))
        order = weights[:-1].argsort(descending=True, stable=True)
        return indices[order], torch.cat([weights[order], weights[-1:]])

    def _selected(self) -> tuple[Basis, Tensor, Tensor]:
        """Return the prior's polynomials, the heaviest first, with their weights and the noise."""
        indices, weights = self._heaviest_first(self._feature_count())
        placed = weights.to(self.pool.x)
        return self._components.basis(indices), placed[:-1], placed[-1]

    def design(self) -> CoefficientPosterior:
        # Built on demand, so that resuming a study factorises once.
        if self._posterior is None:
            basis, weights, noise = self._selected()
            self._at_monitor = basis(self.pool.x[:MONITOR])
            features = self._features(basis, 0, self._factorised_at)
            self._posterior = CoefficientPosterior.given(self.pool, basis, weights, noise, features)
            self._conditioned_on = self._factorised_at
        for solve in range(self._conditioned_on, len(self.training)):
            rows = self._features(self._posterior.basis, solve, solve + 1)
            self._posterior = self._posterior.with_rows(rows, consume=True)
        self._conditioned_on = len(self.training)
        return self._posterior

    def _solution(self) -> tuple[Targets, Tensor, Tensor]:
        """Return the data, the coefficients (M, s), and the prior's amplitude that they imply."""
        if self._solved is None or self._solved[0] != len(self.training):
            posterior = self.design()
            targets = self.training.targets()
            data = self._data(targets)
            amplitude = posterior.amplitude(data * targets.balance)
            coefficients = posterior.coefficients(data)
            self._solved = (len(self.training), targets, coefficients, amplitude + 1e-16)
        return self._solved[1:]

    def _trusted_deviation(self, targets: Targets) -> Tensor:
        spread = targets.balanced().var(0, correction=0).sum().sqrt()
        return (_TRUSTED_DEVIATION * spread).clamp_min(1e-15)

    def _evaluate(self, features: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        targets, coefficients, amplitude = self._solution()
        changes = features @ coefficients
        deviation = amplitude * deviation
        if self.training.is_logarithmic is not None:
            doubt = deviation[:, None] / self._trusted_deviation(targets)
            # Within the range of the solves, the error cannot be larger than that range.
            changes = tamed(changes, doubt, targets.limits)
            deviation = deviation.clamp_max(1)
        return targets.origin + changes, deviation

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.design()
        features = posterior.basis(x)
        return self._evaluate(features, posterior.deviation(posterior.split(features)[1]))

    def monitor(self) -> tuple[Tensor, Tensor]:
        deviation = self.design().deviation()[:MONITOR]
        return self._evaluate(self._at_monitor, deviation)

    def lagrange(self, x: Tensor) -> Tensor:
        weights = self.design().lagrange(x)
        # The fit works on differences from the first solve, so the weights add up to one.
        weights[:, 0] += 1 - weights.sum(1)
        return weights

    def covariance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.design()
        rest = posterior.split(posterior.basis(x))[1]
        return rest @ rest.T, posterior.noise

    def precision(self) -> tuple[Tensor, Tensor] | None:
        if self.training.gradients or self.design().mixing is not None:
            return None
        data = self._solution()[0].balanced()
        return self.design().whiten(data.new_ones(len(data)).diag()), data

    def left_out_errors(self, *, whole: bool) -> Tensor | None:
        precision = self.precision()
        if precision is None:
            return None
        values = self.training.outputs() if whole else self.training.sketches
        return process_left_out_errors(precision[0], values)

    def smoothed(self) -> tuple[Tensor, float] | None:
        posterior = self.design()
        (targets, coefficients, _) = self._solution()
        count = posterior.row_count
        unknown = posterior.unexplained[:MONITOR][self.pool.is_sound[:MONITOR]].mean()
        # The fit must be surer than one solve is, by a margin for the roughness of both figures.
        if len(self.training) < 20 or not unknown < max(0.6, 1 - 3 / count**0.5) * posterior.noise:
            return None
        changes = Expansion(posterior.basis, coefficients)(self.training.x)
        return targets.origin + changes, float(posterior.freedom())

    def describe(self) -> FitDescription:
        return super().describe()._replace(title=f"a polynomial fit of {self.training.subject}")

    def _exact_basis(self, data: Tensor) -> Basis | None:
        """Return a basis with fewer terms than rows that reproduces them all, if one exists."""
        # Rows that repeat, or nearly so, do not confirm a polynomial.
        distinct = len((100 * self.pool.metric(self.training.x)).round().unique(dim=0))
        rows = len(data) * distinct // len(self.training)
        for degree in range(1, 9):
            basis = total_degree(self.pool.law, degree, min(rows, _MOST_EXACT_TERMS) - 1)
            if basis is None:
                break
            matrix = self._features(basis)
            misfit = (matrix @ least_squares(matrix, data) - data).abs().max()
            if misfit < 1e-12 and torch.linalg.cond(matrix) < 1e4:
                return basis
        return None

    def export(self, tolerance: float) -> Export:
        posterior = self.design()
        (targets, _, amplitude) = self._solution()
        generator = seeded_generator(self.pool.x.device, "probes")
        draws = normal(generator, posterior.frame.shape[1], PROBES)
        for _ in range(2):
            draws = draws - posterior.frame.T @ (posterior.frame @ draws)
        deviations = posterior.weights[:, None] * draws[: len(posterior.weights)]
        deviations = deviations * amplitude / PROBES**0.5 / self._trusted_deviation(targets)
        spread = self._components.expansion(posterior.basis, deviations)
        offset, changes, output_basis = targets.whole(
            self.training.outputs(), self._derivatives(sketched=False)
        )
        values, derivatives = changes.tensor_split([len(self.training)])
        data = self._interleaved(values, derivatives if len(derivatives) else None)
        response: Response
        if (basis := self._exact_basis(self._data(targets) * targets.balance)) is not None:
            response = Expansion(basis, least_squares(self._features(basis), data))
        else:
            response = self._trimmed(
                self._components.expansion(posterior.basis, posterior.coefficients(data))
            )
            limited = Tamed(response, spread, torch.stack([values.amin(0), values.amax(0)]))
            if self.training.is_logarithmic is not None or self._strays(limited, values):
                response = limited
        return Export(response, offset, output_basis, spread, is_exact=basis is not None)

    def _strays(self, limited: Tamed, values: Tensor) -> bool:
        """Tell whether the polynomial swings where a bounded domain has little density."""
        x = self.pool.x[self.pool.density < 0.1]
        if len(x) == 0 or self.pool.law.hull.is_unbounded:
            return False
        change = (limited(x, x) - limited.inner(x, x)).abs().amax(0)
        return bool((change > _TRUSTED_DEVIATION * values.std(0, correction=0)).any())

    def _trimmed(self, expansion: Expansion) -> Expansion:
        """Drop polynomials that add only round-off at the candidates: they slow evaluation."""
        basis = expansion.basis
        coefficients = expansion.coefficients
        totals = torch.stack([basis(part).abs().sum(0) for part in self.pool.x.split(256)]).sum(0)
        shares = (totals / len(self.pool.x))[:, None] * coefficients.abs()
        sizes = expansion(self.pool.x[:MONITOR]).abs().mean(0)
        is_kept = (shares > EPS * sizes).any(1) | ~basis.indices.any(1)
        return Expansion(self.pool.law.basis(basis.indices[is_kept]), coefficients[is_kept])


class RotatedChaosFit(BayesianChaosFit):
    """The same with components of categories. It has more to learn, so it can be the worse fit."""

    name = "rotated"
    _rotates = True

    def describe(self) -> FitDescription:
        title, notes = super().describe()
        return FitDescription(f"{title} with responses that the categories share", notes)
