"""Which outputs to measure: those that tell most about the inputs, before any test is made.

The model is linearised at draws of the prior. The information of a set of sensors is then the mean
of log det(I + J^T J) / 2, with the slopes J in deviations of the noise and of the prior. Sensors
are added greedily, and then exchanged one at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.answer import Summarised
from nippas_torch._base.digits import percent, rounded
from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import as_count, identity, in_chunks
from nippas_torch._calibration.conditions import Conditions
from nippas_torch._calibration.likelihood import Likelihood
from nippas_torch._calibration.measurements import Measurements, listed_conditions, measurements_of
from nippas_torch._outputs.layout import Layout
from nippas_torch._tables.labels import order_of

_DRAWS = 64
_MOST_EXCHANGES = 8
# In deviations of the prior. A shorter step would follow the wiggles of a rough fit.
_STEP = 0.02


@dataclass(frozen=True)
class SensorChoice(Summarised):
    """The outputs to measure, by their `indices` and their `names`.

    std: the deviation (d,) that each of the inputs with the `input_names` is expected to keep.
    prior_std: the one that it has now.
    information: the expected gain, in nats.

    >>> surrogate.choose_sensors(1, noise=0.1).names
    ['u1']
    """

    indices: list[int]
    names: list[str]
    std: Tensor
    prior_std: Tensor
    input_names: list[str]
    information: float
    notes: list[str]

    def _tables(self) -> list[list[list[str]]]:
        rows = [
            [name, *rounded([before, after], after / 10), percent(after / before)]
            for name, before, after in zip(
                self.input_names, self.prior_std.tolist(), self.std.tolist(), strict=True
            )
            if before
        ]
        return [[["input", "std now", "expected std", "share left"], *rows]]

    def _verdict(self) -> str:
        return f"The sensors that tell most about the inputs are {', '.join(self.names)}."


def _chosen(slopes: Tensor, count: int) -> tuple[list[int], Tensor]:
    """Return sensors and their precision (S, k, k), from whitened slopes (S, q, C, k)."""
    unit = identity(slopes.shape[3], slopes)

    def precision(chosen: list[int]) -> Tensor:
        rows = slopes[:, chosen].flatten(1, 2)
        return unit + rows.mT @ rows

    def best_beside(others: list[int]) -> int:
        covariance = torch.linalg.inv(precision(others))[:, None]
        gains = torch.cat(
            [
                (identity(part.shape[2], part) + part @ covariance @ part.mT).slogdet()[1].mean(0)
                for part in slopes.split(1024, 1)
            ]
        )
        gains[others] = -torch.inf
        return int(gains.argmax())

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_beside(chosen))
    for _ in range(_MOST_EXCHANGES):
        before = sorted(chosen)
        for _ in range(count):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        if sorted(chosen) == before:
            break
    return sorted(chosen), precision(chosen)


def _scales(given: Measurements, names: list[str], values: Tensor) -> Tensor:
    """Return the normal noise (B, q) that tells as much as the given one, at these values."""
    if given.covariance:
        raise InputError("choose_sensors needs independent noise, and takes no covariance matrix")
    likelihood = Likelihood(given, Layout.of_names(names), values.device)
    usual = likelihood.log_levels(values.new_zeros(1, likelihood.level_count))
    tails = given.tails
    return likelihood.noise(values, usual) * (((tails + 3) / (tails + 1)) ** 0.5 if tails else 1)


@torch.no_grad()
def chosen_sensors(
    quantity: Any, names: list[str], count: int, noise: Any, at: Any, among: Sequence[str] | None
) -> SensorChoice:
    places = [*range(len(names))] if among is None else order_of(among, names, "among")
    if as_count(count, "count") > len(places) or quantity.layout.is_complex:
        raise InputError(f"choose_sensors can choose up to {len(places)} real outputs, not {count}")
    tests = {} if at is None else listed_conditions(at)
    if len({*map(len, tests.values())} - {1}) > 1:
        raise InputError("at needs one value of each condition, or one for each test")
    conditions = Conditions(quantity.domain, [*tests])
    known = conditions.coded(tests)
    free = conditions.free
    if free.law.lattice.discrete:
        raise InputError("choose_sensors follows slopes, so discrete inputs must be given in `at`")
    prior = free.spread_evenly(4096, 0)
    root = torch.linalg.cholesky(prior.T.cov().reshape(prior.shape[1], -1))
    x = prior[:_DRAWS]
    steps = _STEP * torch.cat([root.T, -root.T])
    around = (x[:, None] + steps).flatten(0, 1)
    values = in_chunks(
        lambda part: quantity.outputs(part)[:, places], len(names), conditions.joined(around, known)
    )
    up, down = values.reshape(len(x), 2, len(root), len(known), -1).unbind(1)
    centres = (up + down).mean(1) / 2
    own = [names[place] for place in places]
    example = centres.abs().mean((0, 1)).clamp_min(1e-300).tolist()
    given = measurements_of(dict(zip(own, example, strict=True)), noise)
    scales = _scales(given, own, centres.flatten(0, 1)).expand(len(x) * len(known), -1)
    slopes = ((up - down) / (2 * _STEP) / scales.reshape(centres.shape)[:, None]).nan_to_num()
    chosen, precision = _chosen(slopes.permute(0, 3, 2, 1), count)
    to_inputs = torch.stack([root.T @ free.chart.jacobian(one) for one in x])
    std = (to_inputs * torch.linalg.solve(precision, to_inputs)).sum(1).sqrt().mean(0)
    z = free.chart.inverse(prior)
    quantity.check_error()
    return SensorChoice(
        [places[one] for one in chosen],
        [own[one] for one in chosen],
        std,
        (z - z[0]).std(0),
        list(free.names),
        float(precision.slogdet()[1].mean()) / 2,
        [],
    )
