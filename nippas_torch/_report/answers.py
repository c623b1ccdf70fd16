"""The figures with which a report leads after a calibration or a design."""

from matplotlib.figure import Figure

from nippas_torch._base.plotting import BLUE, RED, panels, plain
from nippas_torch._calibration import figures
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._design.optimum import Risk
from nippas_torch._solver.axis import Axis
from nippas_torch._surrogate.result import Answer

# A risk this far below the allowed one is drawn at the axis's end.
_LOWEST_SHARE = 1e-3
_MARGINALS = (
    "Prior and posterior. How likely each value is before the measurements (grey) and after them "
    "(blue)."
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
    return [*drawn, (_FIT, figures.fit(found, is_field=is_field, axis=axis))]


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
