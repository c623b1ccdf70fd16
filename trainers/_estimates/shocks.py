"""The error of a network with shocks. A small change of its weights moves no front."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import CPU, seeded_generator
from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._loss.collocation import Collocation, stacked_terms
from nippas_torch.trainers._loss.objective import Objective
from nippas_torch.trainers._loss.outputs import Outputs
from nippas_torch.trainers._loss.places import bounds_of, spread_points
from nippas_torch.trainers._networks.derivatives import slope_of
from nippas_torch.trainers._networks.sharpened import Sharpened
from nippas_torch.trainers._shocks.law import Law
from nippas_torch.trainers._shocks.lines import Lines
from nippas_torch.trainers._shocks.viscous import FIRST_VISCOSITY, Viscous

# A front may be off by so many times the distance that would make up the fields' mean error.
_FRONT_DOUBT = 3.0
# The leak is summed over so many overlapping strips along each axis, up to so many times.
_STRIPS = 17
_TIMES = 10
# A leak of this many times the change with the viscosity means that a front is stuck.
_STUCK = 1.5


@torch.no_grad()
def moved_by_fronts(estimate: ErrorEstimate, share: float) -> float:
    """Return how far the output changes if the fronts are off by a `share` of the domain."""
    objective = estimate.objective
    outputs = estimate.outputs
    lower, upper = bounds_of(objective.problem, objective.z)
    steps = (_FRONT_DOUBT * share * (upper - lower)).diag()
    here = outputs(estimate.network)
    changes = []
    for step in (*steps, *-steps):
        points = (outputs.points.to(step) + step).clamp(lower, upper)
        place = Collocation.at(objective.problem, objective.z, points, outputs.channels)
        changes.append((outputs.of(place.fields(estimate.network).mT) - here).norm())
    return float(torch.stack(changes).max())


class ShockErrorEstimate(ErrorEstimate):
    """From the residual alone, for a problem that brings its own viscosity."""

    @cached_property
    def null_space_error(self) -> float:
        return 0.0

    @cached_property
    def imbalance(self) -> float:
        objective = self.objective
        batch = self.objective.held_out
        count = self.objective.shape[1]
        # Across a shock the terms are far larger than the fields' variation suggests.
        with torch.no_grad():
            raw = batch.interior.raw(self.network)
            scales = raw.new_tensor(self.scaler.scales(self.sizes))
            products = (
                objective.products(batch, batch.interior.constrained(raw))[0] / scales[:count, None]
            )
            source = batch.source / scales[:count, None]
            least = raw.new_tensor(self.sizes.groups) / scales
            whole = (products.abs().sum(0) + source.abs()).mean().maximum(least[:count].mean())
            share = (products.sum(0) - source).abs().mean() / whole
            if batch.edges is not None:
                # An untrained network's misfit gives the conditions their scale.
                blank = objective.misfits(batch, batch.edges.offset)
                left, whole = (
                    (torch.stack([one.abs().mean() for one in part]) / scales[count:]).mean()
                    for part in (self._groups[count:], blank)
                )
                share = share + left / whole.maximum(least[count:].mean() / 4)
        return float(share)

    @property
    def field_error(self) -> float:
        return self.imbalance

    def relative_error(self, output: Tensor, fields: Tensor) -> float:
        # A misplaced shock changes a value by up to the field's whole range.
        extents = (fields.amax(0) - fields.amin(0), fields.abs().mean(0))
        count = len(self.outputs.channels)
        spread, size = (self.output_size(one.expand(count, -1)) for one in extents)
        usual = self.imbalance * (spread / size if size else 1.0)
        miss = moved_by_fronts(self, self.imbalance)
        return max(usual, miss / max(float(output.norm()), miss, 1e-300))


class SharpenedErrorEstimate(ErrorEstimate):
    """The larger of the change with the viscosity, and the leak of the conserved quantities.

    Errors are means of absolute values over space and time, relative to the field's own mean size,
    or to four times its jumps if that is less.
    """

    network: Sharpened

    def __init__(
        self, inviscid: Objective, outputs: Outputs, network: Sharpened, law: Law | None = None
    ) -> None:
        z = inviscid.z
        self.law = law or Law(inviscid)
        problem = Viscous(inviscid, self.law, z)
        problem.viscosity = float(network.pinn_viscosity)
        self.objective = Objective(problem, z)
        self.outputs = outputs
        self.network = copy.deepcopy(network)
        lines = Lines(self.objective, self.network, seeded_generator(CPU, "leak"))
        self._batch = lines.batch(200, 60, fineness=5)
        coarser = Lines(
            self.objective, network.with_weights(network.pinn_coarse), seeded_generator(CPU, "leak")
        )
        # Even points, as those that follow one network's fronts would miss the other's.
        points = spread_points(problem, 2**14, 0, z.cpu())
        fields = lines.fields(points)
        scales = self.law.scales
        #: The fields' sizes (F,) that errors are relative to.
        self._sizes = self.law.sizes(fields.abs().mean(0))
        self._change = (fields - coarser.fields(points)).abs().mean(0) / scales
        self.residual = self.imbalance

    @cached_property
    def imbalance(self) -> float:
        """The leak: the share of a conserved quantity's scale that is misplaced, on average.

        That is the initial misfit and the residual's integral up to each time, summed over strips.
        Within a strip, the wiggles across a front in the right place cancel.
        """
        objective = self.objective
        batch = self._batch
        assert batch.weights is not None
        with torch.no_grad():
            residuals = objective.equations(batch, batch.interior.fields(self.network))
        total = self._in_strips(
            batch.interior.points, residuals * batch.weights * self.law.duration
        )
        total = total + self._misplaced_at_the_start()
        return float((total.abs().sum(1).mean(1).cpu() / self.law.conserved_scales).max())

    def _in_strips(self, points: Tensor, amounts: Tensor) -> Tensor:
        """Return the means (E, strips, times) of amounts (E, P) in each strip, up to each time."""
        lower, upper = bounds_of(self.objective.problem, points)
        places = (points - lower) / (upper - lower)
        times = (torch.arange(_TIMES).to(places) + 0.5) / _TIMES
        strips = torch.ones_like(places[:, :1])
        for axis in self.law.space:
            gaps = places[:, axis, None] * (_STRIPS - 1) - torch.arange(_STRIPS).to(places)
            strips = (strips[:, :, None] * (1 - gaps.abs()).clamp_min(0)[:, None]).flatten(1)
        is_before = (places[:, self.law.time, None] < times).to(places)
        return (amounts[:, None] * strips.T) @ is_before / len(points)

    def _misplaced_at_the_start(self) -> Tensor | float:
        objective = self.objective
        batch = self._batch
        if batch.edges is None or batch.edge_weights is None:
            return 0.0
        name, (first, _) = list(objective.problem.domain.items())[self.law.time]
        at_start = [n for n, one in enumerate(objective.conditions) if one.at == {name: first}]
        at_start = [n for n in at_start if objective.conditions[n].where is None]
        if not at_start:
            return 0.0
        rows = batch.rows[objective.place_of[at_start[0]]][0]
        with torch.enable_grad():
            leaf = batch.edges.fields(self.network).detach().requires_grad_()
            misfits = [objective.misfits(batch, leaf)[number] for number in at_start]
            slopes = torch.stack([slope_of(one, leaf)[0, rows] for one in misfits], 1)
        scales = self.law.scales.to(slopes)
        sizes = (slopes * scales).norm(dim=2, keepdim=True).clamp_min(1e-300)
        sides = torch.stack(misfits, 1).detach()[..., None] / sizes
        misses = (torch.linalg.pinv(slopes * scales / sizes) @ sides)[..., 0] * scales
        points = batch.edges.points[rows]
        inside = objective.batch_at(points, [])
        jets = torch.zeros_like(inside.interior.offset)
        jets[0] = leaf.detach()[0, rows]
        without = objective.equations(inside, jets)
        jets[objective.channels.index((self.law.time,))] = misses
        amounts = objective.equations(inside, jets) - without
        return self._in_strips(points, amounts * batch.edge_weights[rows])

    @torch.no_grad()
    def smooth_terms(self, points: Tensor) -> Tensor:
        """Return the terms (L, E P) at the first viscosity, each with its own viscous part.

        Fixed points miss a thin front, beside which the terms are only the network's ripples.
        """
        objective = self.objective
        network = self.network.with_weights(self.network.pinn_restart)
        place = Collocation.at(objective.problem, objective.z, points, objective.channels)
        u = place.view(objective.inputs, place.fields(network))
        own, viscous = stacked_terms(objective.problem, u, place.points[:, 0]).chunk(2)
        return (own - FIRST_VISCOSITY * self.law.viscosity_unit * viscous).flatten(1)

    @property
    def is_stuck(self) -> bool:
        """Whether a front lags, so that a lower viscosity cannot help."""
        return not self.imbalance <= _STUCK * float(self._change.max())

    @cached_property
    def _training_errors(self) -> tuple[Tensor, float]:
        shares = self._change.clamp_min(self.imbalance)
        errors = shares * self.law.scales
        coarse = self.outputs(self.network.with_weights(self.network.pinn_coarse))
        like = self.objective.z
        usual = self.output_size(errors.to(like).expand(len(self.outputs.channels), -1))
        own = float(torch.dist(coarse, self.outputs(self.network)))
        # The viscosity mostly smears a front, and the leak moves it.
        shift = max(self.imbalance, float(self._change.max()) / _FRONT_DOUBT)
        return errors / self._sizes, max(usual, own, moved_by_fronts(self, shift))

    @cached_property
    def typical(self) -> Tensor:
        return self._sizes.to(self.objective.z).expand(len(self.outputs.channels), -1)

    def advice(self) -> str:
        if self.is_stuck:
            return (
                "its fronts leak what the equations conserve, as near a dry bed or where many "
                "waves meet; shorten the span of time, or give a Recipe with a larger `width`"
            )
        return "its fronts cannot be made sharper; give a larger tol"

    def gradient(self, steps: Tensor) -> None:
        return None
