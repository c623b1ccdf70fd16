"""Leaves out the measurements that lie past the end of the curves that explain the others."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._calibration.measurements import Measurements
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._calibration.prediction import completed_rows
from nippas_torch._calibration.reading import measured_outputs
from nippas_torch._outputs.layout import Layout
from nippas_torch._spaces.domain import Domain

# A step is left out if the curves of this share of the posterior end before it. A smaller share
# compares fewer draws with a held value, and leaves out more of the last steps.
_SHARE_ENDED = 0.05
_DRAWS = 1024


def covered_posterior(
    given: Measurements,
    layout: Layout,
    domain: Domain,
    infer: Callable[[Measurements], Posterior],
    ends_at: Callable[[Tensor], Tensor],
) -> Posterior:
    """Return the posterior of the measured steps that its own curves reach.

    `ends_at` maps inputs (B, d) to the step at which each curve ends, (B, curves).
    """
    posterior = infer(given)
    if given.steps is None:
        return posterior
    outputs = measured_outputs(given, layout)
    left_out: set[int] = set()
    while True:
        draws = posterior.sample(_DRAWS)
        past: set[int] = set()
        for test in range(max(given.tests) + 1):
            at = {name: own[test] for name, own in given.at_tests.items()}
            z = completed_rows(domain, posterior.names, draws, at)
            ends = dict(
                zip(layout.curves, ends_at(z).quantile(_SHARE_ENDED, 0).tolist(), strict=True)
            )
            rows = [row for row, own in zip(given.rows, given.tests, strict=True) if own == test]
            past |= _columns_past(replace(given, rows=rows), outputs, layout, ends)
        if not past:
            break
        left_out |= past
        given = _without(given, past)
        if all(value is None for row in given.rows for value in row):
            raise InputError(
                f"all measured steps lie past the end of the curves that would explain them: "
                f"{_listed(given, outputs, layout, left_out)}. Check their unit, or let the solves "
                "cover them"
            )
        posterior = infer(given)
    if left_out:
        posterior._add_note(
            f"{len(left_out)} measured step(s) lie past the end of the posterior's curves, and are "
            f"left out: {_listed(given, outputs, layout, left_out)}"
        )
    return posterior


def _columns_past(
    given: Measurements, outputs: list[int], layout: Layout, ends: dict[int, float]
) -> set[int]:
    found = set()
    for column, (output, step) in enumerate(zip(outputs, given.steps or (), strict=True)):
        if step is None or all(row[column] is None for row in given.rows):
            continue
        first, last = layout.curves[output].steps[[0, -1]].tolist()
        if step > ends[output] + 1e-6 * (last - first):
            found.add(column)
    return found


def _without(given: Measurements, columns: set[int]) -> Measurements:
    rows = [
        [None if column in columns else value for column, value in enumerate(row)]
        for row in given.rows
    ]
    return replace(given, rows=rows)


def _listed(given: Measurements, outputs: list[int], layout: Layout, columns: set[int]) -> str:
    assert given.steps is not None
    firsts: dict[int, float] = {}
    for column in sorted(columns):
        step = given.steps[column]
        assert step is not None
        firsts[outputs[column]] = min(step, firsts.get(outputs[column], step))
    return ", ".join(
        f"{layout.names[output]!r} from {step:g} on" for output, step in firsts.items()
    )
