"""What measurements leave open, by the Laplace approximation in the network's weights.

With H = J^T J + damping I, noise e in the measured rows moves the weights by H^-1 J^T e. A change
x of the weights that the equations and data cannot see survives as damping H^-1 x. Both give the
fields, the output and the unknowns an uncertainty that no training removes.
"""

import math
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from nippas_torch._base.tensors import float64_device, normal, seeded_generator
from nippas_torch.models._pinn.problem import unknowns_of
from nippas_torch.trainers._estimates.assessment import MOST_OUTPUTS, UNSEEN, ErrorEstimate
from nippas_torch.trainers._estimates.tangent import MOST_WEIGHTS
from nippas_torch.trainers._loss.gauss_newton import WEIGHT_DEVIATION
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._networks.unknowns import stretch_of, unknown_columns, values_of

# The fields' uncertainty comes from so many random draws; that of the unknowns is exact.
_DRAWS = 12
# A training error below this share of the uncertainty adds too little to be worth more training.
_NEGLIGIBLE = 1 / 3


def is_inverse(objective: Objective) -> bool:
    """Tell whether the solution rests on measurements, or has more to find than equations."""
    problem = objective.problem
    has_few_equations = objective.shape[1] < len(problem.fields)
    return bool(objective.measured or unknowns_of(problem) or has_few_equations)


class InverseErrorEstimate(ErrorEstimate):
    @cached_property
    def null_space_error(self) -> float:
        # Here it is no fault of the training, and counts in the uncertainty.
        return 0.0

    @cached_property
    def _misfit(self) -> float:
        """The root mean square of the noisy measurements' misfits, in their deviations."""
        misfits = [self._groups[number] for number in self.objective.noisy]
        return float(torch.cat(misfits).square().mean().sqrt()) if misfits else 0.0

    @property
    def _is_inconsistent(self) -> bool:
        """Whether chance would give so large a misfit less than once in a thousand times."""
        count = sum(len(self._groups[number]) for number in self.objective.noisy)
        return count > 0 and self._misfit**2 * count > stats.chi2.isf(1e-3, count)

    @cached_property
    def _noise(self) -> Tensor:
        """The deviations (R,) of the scaled residuals. Exact data have what they are missed by."""
        tangent = self.tangent
        objective = self.objective
        assert tangent is not None
        noise = torch.zeros_like(tangent.factors)
        rows = objective.rows_of(tangent.batch)
        for number in objective.measured:
            level = float(self._groups[number].square().mean().sqrt())
            if number in objective.noisy:
                level = self._misfit if self._is_inconsistent else 1.0
            noise[rows[number]] = level * tangent.factors[rows[number]]
        return noise

    def _deviations(self, slopes: Tensor) -> Tensor:
        """Return (2, N): what noise and what is unseen add to numbers of these slopes (N, W)."""
        assert self.tangent is not None
        reach = self.tangent.solve(slopes.T)
        noisy = (self._noise[:, None] * (self.tangent.jacobian @ reach)).norm(dim=0)
        return torch.stack([noisy, WEIGHT_DEVIATION * self.tangent.damping * reach.norm(dim=0)])

    @cached_property
    def _uncertainty(self) -> tuple[Tensor, float]:
        """The same two parts (2, F) of the fields, relative to their variation; the output's."""
        tangent = self.tangent
        count = len(self.objective.problem.fields)
        if tangent is None:
            return self.typical.new_zeros(2, self.typical.shape[1]), 0.0
        (rows, size) = tangent.jacobian.shape
        like = tangent.residual
        generator = seeded_generator(float64_device(like.device), "draws")
        noise = (self._noise * normal(generator, _DRAWS, rows).to(like)) @ tangent.jacobian
        steps = torch.cat([tangent.solve(noise.T).T, self._unseen_steps(_DRAWS)])
        changes = torch.stack([self.change_inside(step)[0] for step in steps])
        fields = changes.unflatten(0, (2, -1)).square().mean((1, 2)).sqrt()
        own = unknown_columns(self.network)
        slopes = like.new_zeros(own.stop - own.start, size)
        slopes[:, own] = (stretch_of(self.network) * self.scaler.inside.factor[0, 0, count:]).diag()
        fields[:, count:] = self._deviations(slopes)
        if self.outputs.size <= MOST_OUTPUTS:
            output = self._deviations(self._output_slopes).norm()
        else:
            output = torch.stack([*map(self.change_of_output, steps)]).norm() / _DRAWS**0.5
        return fields / self.typical[0], float(output)

    @property
    def errors(self) -> tuple[float, float]:
        (fields, output) = self._training_errors
        (open_fields, open_output) = self._uncertainty
        counts = fields > _NEGLIGIBLE * open_fields[0] + open_fields[1]
        return float((fields * counts).max()), output * (output > _NEGLIGIBLE * open_output)

    @property
    def _field_errors(self) -> Tensor:
        return self._training_errors[0].hypot(self._uncertainty[0].norm(dim=0))

    @property
    def declared(self) -> tuple[float, float]:
        output = math.hypot(self._training_errors[1], self._uncertainty[1])
        return float(self._field_errors.max()), output

    def unknowns(self) -> dict[str, float | None]:
        problem = self.objective.problem
        count = len(self.objective.problem.fields)
        noisy, unseen = (self._uncertainty[0] * self.typical[0])[:, count:].tolist()
        errors = (self._field_errors * self.typical[0])[count:].tolist()
        if not errors:
            return {}
        scales = values_of(problem, self.network)[1].tolist()
        return {
            name: None if self.tangent is None or lost > max(UNSEEN * scale, noise) else error
            for name, scale, noise, lost, error in zip(
                unknowns_of(problem), scales, noisy, unseen, errors, strict=True
            )
        }

    def amplification(self) -> float:
        # What the data leave open is measured here, and needs no second network to show it.
        return 0.0 if self.objective.measured or self.unknowns() else super().amplification()

    def findings(self, tol: float) -> list[str]:
        if self.tangent is None:
            return [
                "what the data leave open is unknown, as it is only estimated for networks of up "
                f"to {MOST_WEIGHTS} weights"
            ]
        found = []
        names = self.objective.problem.fields
        if self._is_inconsistent:
            found.append(
                f"the measurements are missed by {self._misfit:.3g} times their noise, so the "
                "noise is larger than stated or the equations do not describe them"
            )
        if lost := [name for name, error in self.unknowns().items() if error is None]:
            found.append(
                f"the data do not determine {' and '.join(map(repr, lost))}; add measurements "
                "that depend on each alone, or make one a known number"
            )
        unseen, name = max(zip(self._uncertainty[0][1].tolist(), names, strict=False))
        # Who states a noise expects some uncertainty, and finds it in the declared error.
        if unseen > max(tol, UNSEEN * bool(self.objective.noisy)) and not lost:
            found.append(
                f"the data leave the field {name!r} open by about {unseen:.1e} of its variation; "
                "add measurements or conditions, or describe it by a few Unknowns"
            )
        return found
