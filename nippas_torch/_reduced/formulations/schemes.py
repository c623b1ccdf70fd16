"""Time schemes, and finding out which one a solver uses.

For M v' + sum_p F_p(v) = b, a theta scheme with the step h solves

    M (v_new - v) / h + sum_p (theta_p F_p(v_new) + (1 - theta_p) F_p(v)) = b.

That is linear in the thetas, so least squares finds them from a trajectory that stores every step.
Otherwise known schemes are tried, with substeps, and the one that leaves the least is taken.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from nippas_torch._polynomials.approximate import least_squares
from nippas_torch._reduced.systems.stages import MEMORY, Stages

# The L-stable method of order four from Hairer and Wanner, Solving Ordinary Differential
# Equations II (1996). It stands in for an adaptive integrator.
_SDIRK = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
#: A scheme that leaves less than this of a trajectory is the solver's own.
MATCHED = 1e-7
_MOST_STAGES = 4000


@dataclass(frozen=True)
class Scheme:
    """`kind` is "theta", "bdf2" or "accurate", with `steps` steps between two stored times.

    In a theta scheme each term, and last the source, is implicit by its share in `thetas`. BDF2
    starts with a step of that scheme.
    """

    kind: str
    thetas: list[float]
    steps: int = 1
    #: The relative difference that is left between the scheme and the solver.
    misfit: float = math.inf
    #: Of a generalised-alpha scheme: alpha_m, alpha_f, beta, gamma, and the share of the true
    #: acceleration that it starts with. Its `thetas` then only time the source.
    newmark: list[float] = field(default_factory=list)
    #: Whether a step takes the source at a time between its ends, and not as a mean of the two.
    has_midpoint_source: bool = False

    def advice(self, error: float, has_varying_source: bool) -> list[str]:
        """Name the scheme as the cause of a floor, if it matters beside the relative `error`."""
        if self.misfit <= max(10 * MATCHED, error / 10):
            return []
        varying = ", or a source that changes between them" if has_varying_source else ""
        return [
            f"the solver's time steps leave a floor of about {self.misfit:.0e}: the closest known "
            f"scheme is {self.describe()}. Likely causes are another scheme, a loose tolerance of "
            f"an adaptive integrator, or uneven steps between the stored times{varying}; store "
            "every step, or tighten the tolerance"
        ]

    def describe(self) -> str:
        names: dict[tuple[float, ...], str] = {
            (1.0,): "backward Euler",
            (0.5,): "Crank-Nicolson",
            (0.0,): "forward Euler",
        }
        name = names.get(tuple(set(self.thetas[:-1])), "an implicit-explicit scheme")
        name = {"bdf2": "BDF2", "accurate": "an accurate integrator"}.get(self.kind, name)
        if self.newmark:
            of_mass, of_force, beta, gamma, _ = self.newmark
            name = f"Newmark's method (beta {beta:.4g}, gamma {gamma:.4g})"
            if of_mass or of_force:
                name = f"generalised alpha (alpha_m {of_mass:.4g}, alpha_f {of_force:.4g})"
            name = "central differences" if self.newmark[:4] == [0, 0, 0, 0.5] else name
        if self.has_midpoint_source:
            name += " with the load at the mid-point"
        return name if self.steps == 1 else f"{name} with {self.steps} steps between stored times"

    def stages(self, times: Tensor, signals: Tensor) -> tuple[Stages, Tensor]:
        """Return the stages, and signals (Q, T or 1, L) as the start and each stage see them."""
        grid = times.cpu().numpy()
        rows = []
        stored = [0]
        last_length = None
        for interval, (start, end) in enumerate(zip(grid[:-1], grid[1:], strict=True)):
            edges = np.linspace(start, end, self.steps + 1)
            if self.kind == "accurate" and interval == 0:
                # Stiff parts of the start die out within the first step.
                edges = np.r_[
                    start, start + (edges[1] - start) / 2.0 ** np.arange(4, 0, -1), edges[1:]
                ]
            for now, then in zip(edges[:-1], edges[1:], strict=True):
                rows += self._step(now, then, last_length)
                last_length = then - now
            stored.append(len(rows))
        history, lengths, implicit, moments, shares = (
            np.array(part) for part in zip(*rows, strict=True)
        )
        stages = Stages(
            times.new_tensor(history), times.new_tensor(lengths), times.new_tensor(implicit), stored
        )
        if signals.shape[1] == 1 or signals.numel() == 0:
            return stages, signals[:, :1]
        # Every step of such a scheme rests on the spline, so it gets more digits.
        degree = min(5 if self.has_midpoint_source else 3, len(grid) - 1)
        spline = make_interp_spline(grid, signals.cpu().numpy(), degree, axis=1)
        sampled = np.einsum("sk,qskl->qsl", shares, spline(moments))
        return stages, torch.cat([signals[:, :1], signals.new_tensor(sampled)], 1)

    def _step(self, now: float, then: float, before: float | None) -> list[tuple]:
        """Return each stage's history, length, implicit shares, source times and their shares."""
        length = then - now
        ones = [1.0] * (len(self.thetas) - 1)

        def history(*weights: float) -> list[float]:
            return [*weights, *[0.0] * (MEMORY - len(weights))]

        if self.kind == "accurate":
            # The slopes of earlier stages are written through their states.
            weights = np.eye(MEMORY) - np.linalg.inv(_SDIRK) / 4
            return [
                (
                    history(*row[:i][::-1], 1 - row[:i].sum()),
                    length / 4,
                    ones,
                    [now + c * length] * 2,
                    [1, 0],
                )
                for i, (row, c) in enumerate(zip(weights, _SDIRK.sum(1), strict=True))
            ]
        if self.kind == "bdf2" and before is not None:
            ratio = length / before
            shrink = (1 + ratio) / (1 + 2 * ratio)
            latest = (1 + ratio) * shrink
            return [(history(latest, 1 - latest), shrink * length, ones, [then, now], [1, 0])]
        share = self.thetas[-1]
        moments = [now + share * length] * 2 if self.has_midpoint_source else [then, now]
        return [(history(1.0), length, self.thetas[:-1], moments, [share, 1 - share])]


def scheme_of_stored_steps(times: Tensor, masses: Tensor, parts: Tensor) -> Scheme:
    """Return the scheme that best explains a trajectory with one step between stored times.

    `masses` (T, r) is M v, and `parts` (T, P + 1, r) are the weighted terms and minus the source.
    """
    lengths = times.diff()[:, None]
    size = parts[1:].norm(dim=(0, 2)).sum().clamp_min(1e-300)
    slopes = masses.diff(dim=0) / lengths
    changes = parts.diff(dim=0).transpose(1, 2).flatten(0, 1)
    # Parts that do not change in time suit any share, and count as implicit.
    varies = changes.norm(dim=0) > 1e-11 * size
    explicit = torch.zeros_like(changes[0])
    if varies.any():
        explicit[varies] = least_squares(
            changes[:, varies], (slopes + parts[1:].sum(1)).flatten()[:, None]
        )[:, 0]
    shares = (1 - explicit).clamp(0, 1)
    shares = torch.where(
        ((2 * shares).round() / 2 - shares).abs() < 1e-4, (2 * shares).round() / 2, shares
    )
    count = len(shares)
    found = []
    for scheme in (
        *(Scheme("theta", thetas) for thetas in ([1.0] * count, [0.5] * count, shares.tolist())),
        *(Scheme("bdf2", [first] * count) for first in (1.0, 0.5)),
        Scheme("theta", [0.5] * count, has_midpoint_source=True),
    ):
        stages, loads = scheme.stages(times, parts[None, :, -1])
        earlier = torch.stack([masses.roll(back, 0)[:-1] for back in range(2)], 2)
        rest = masses[1:] - (earlier * stages.history[:, None, :2]).sum(2)
        rest = rest / stages.lengths[:, None] + loads[0, 1:]
        rest = rest + parts[:-1, :-1].lerp(parts[1:, :-1], stages.implicit[..., None]).sum(1)
        found.append(replace(scheme, misfit=float(rest.norm() / size)))
    return min(found, key=lambda scheme: max(scheme.misfit, MATCHED / 10))


def closest_scheme(
    known: Scheme,
    intervals: int,
    misses: Callable[[Scheme], Tensor],
    explicit: Sequence[Scheme] = (),
) -> Scheme:
    """Search for steps between the stored times. `misses` gives a scheme's relative deviations.

    `explicit` are further schemes of second order, which need enough steps to be stable.
    """
    count = len(known.thetas)
    tried = {}

    def trial(scheme: Scheme) -> Tensor:
        key = repr(scheme)
        if key not in tried:
            tried[key] = (scheme, misses(scheme).nan_to_num(1e9, 1e9, -1e9))
        return tried[key][1]

    def best() -> Scheme:
        # A scheme with more stages must be clearly closer.
        def cost(pair: tuple[Scheme, Tensor]) -> float:
            stages = pair[0].steps * (MEMORY if pair[0].kind == "accurate" else 1)
            return max(float(pair[1].norm()), MATCHED / 10) * stages**0.3

        scheme, deviations = min(tried.values(), key=cost)
        return replace(scheme, misfit=float(deviations.norm()))

    accurate = Scheme("accurate", [1.0] * count)
    exact = trial(accurate)
    while 2 * MEMORY * accurate.steps * intervals <= _MOST_STAGES and accurate.steps < 8:
        accurate = replace(accurate, steps=2 * accurate.steps)
        coarse = exact
        exact = trial(accurate)
        if exact.norm() < MATCHED or (exact - coarse).norm() < exact.norm() / 3:
            break
    trial(known)
    usual = (("theta", 1.0, 1), ("theta", 0.5, 2), ("bdf2", 1.0, 2))
    families = [(Scheme(kind, [theta] * count), order) for kind, theta, order in usual]
    for scheme, order in families + [(one, 2) for one in explicit]:
        while scheme.newmark and best().misfit > MATCHED and trial(scheme).norm() > 0.1:
            if 2 * scheme.steps * intervals > _MOST_STAGES:
                break
            scheme = replace(scheme, steps=2 * scheme.steps)
        for _ in range(4 if best().misfit > MATCHED else 0):
            # The solver's distance from the exact solution, beside the scheme's, shows its steps.
            own = exact - trial(scheme)
            if not (own * exact).sum() > 0.3 * own.norm() * exact.norm():
                break
            steps = round(scheme.steps * float(own.norm() / exact.norm()) ** (1 / order))
            scheme = replace(scheme, steps=max(1, min(steps, _MOST_STAGES // intervals)))
    return best()
