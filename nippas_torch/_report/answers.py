"""The figures with which a report leads after a calibration or a design."""

import torch
from matplotlib.figure import Figure

from nippas_torch._base.plotting import BLUE, ORANGE, RED, panels, plain
from nippas_torch._base.tensors import CPU
from nippas_torch._calibration import figures
from nippas_torch._calibration.conditions import Conditions
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._design.front import Front
from nippas_torch._design.optimum import Risk
from nippas_torch._solver.axis import Axis
from nippas_torch._surrogate.result import Answer

# A risk this far below the allowed one is drawn at the axis's end.
_LOWEST_SHARE = 1e-3
_MARGINALS = (
    "Prior and posterior. How likely each value is before the measurements (grey) and after them "
    "(blue)."
)
_PREDICTIONS = 25
_MOST_PANELS = 6
_PREDICTION = (
    "Prediction. The band holds the real output with a probability of 90%, also where nothing was "
    "tested. The dots are the measurements."
)
_FRONT = (
    "The trade-off. Each dot is a design that no other beats in every objective. Bars show how far "
    "its figures may be off."
)
_PAIRS = (
    "Pairs of inputs. Each dot is a set of inputs that suits the measurements. A slanted cloud "
    "means that they tell only a combination of the two."
)
_FIT = (
    "Fit to the measurements. Blue is what the calibrated model predicts, and grey adds the noise. "
    "About nine in ten measurements should lie within the grey."
)


def answer_figures(answer: Answer, is_field: bool, axis: Axis | None) -> list[tuple[str, Figure]]:
    if isinstance(answer, Front):
        return [(_FRONT, answer.plot())]
    if not isinstance(answer, Posterior):
        risks = [risk for risk in answer.risks.values() if risk.allowed is not None]
        caption = (
            "Risks and their bounds. A dot is the chance of breaking a limit, and its bar is where "
            "the true one may lie. Left of the red line, it is allowed."
        )
        return [(caption, _risks(risks))] if risks else []
    found = answer._found
    drawn = [(_MARGINALS, figures.marginals(found))]
    if answer._domain.law.dimension > 1:
        drawn.append((_PAIRS, figures.corner(found)))
    drawn += [
        (f"The field {name}. What the measurements leave of its scatter.", one.plot(answer, name))
        for name, one in answer._domain.fields.items()
    ]
    caption = _FIT + " Red rings mark outliers, which count little." * bool(found.outliers)
    drawn.append((caption, figures.fit(found, is_field=is_field, axis=axis)))
    return drawn + _predictions(answer)


def _predictions(posterior: Posterior) -> list[tuple[str, Figure]]:
    """Draw the measured outputs over the known condition, if that is one continuous input."""
    found = posterior._found
    quantity = posterior._surrogate._quantity()
    if not found.at or len(found.at) > 1 or found.tests is None or quantity.layout.is_resampled:
        return []
    conditions = Conditions(quantity.domain, [*found.at])
    (name,) = conditions.names
    if name in quantity.domain.notation.discrete or quantity.layout.is_complex:
        return []
    tested = found.measured.new_tensor(next(iter(found.at.values())))
    spread = quantity.domain.chart.inverse(quantity.domain.spread_evenly(256, 0))
    low, high = torch.cat([spread[:, quantity.domain.names.index(name)].cpu(), tested]).aminmax()
    places = low.lerp(high, torch.linspace(0, 1, _PREDICTIONS, dtype=low.dtype, device=CPU))
    bands = [posterior.predict({name: place}) for place in places.tolist()]
    entries = found.entries.unique().tolist()[:_MOST_PANELS]
    figure, axes = panels(len(entries), height=3.2)
    for one, entry in zip(axes, entries, strict=True):
        mean, lower, upper = (
            [float(getattr(band, part)[entry]) for band in bands]
            for part in ("mean", "lower", "upper")
        )
        one.fill_between(places, lower, upper, color=BLUE, alpha=0.3, linewidth=0)
        one.plot(places, mean, color=BLUE)
        own = found.measured[:, found.entries == entry]
        across = tested[found.tests[found.entries == entry]].expand_as(own)
        one.scatter(across, own, s=14, color=ORANGE, zorder=3)
        one.set(xlabel=plain(name), ylabel=plain(bands[0].names[entry]))
    return [(_PREDICTION, figure)]


def _risks(risks: list[Risk]) -> Figure:
    figure, (one,) = panels(1, width=7, height=1.3 + 0.5 * len(risks))
    for row, risk in enumerate(risks):
        lower, middle, upper = (
            max(value / (risk.allowed or 1), _LOWEST_SHARE)
            for value in (risk.lower, risk.probability, risk.upper)
        )
        one.plot(
            [lower, upper], [row, row], color=BLUE, alpha=0.4, linewidth=8, solid_capstyle="butt"
        )
        one.plot(middle, row, "o", color=BLUE)
    one.axvline(1, color=RED, linewidth=1)
    one.set_xscale("log")
    left, right = one.get_xlim()
    one.set(xlim=(min(left, 0.09), max(right, 11)), ylim=(len(risks) - 0.4, -0.6))
    one.set_xlabel("risk, over the allowed one")
    one.set_yticks(range(len(risks)), [plain(risk.limit) for risk in risks])
    return figure
