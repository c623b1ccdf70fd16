"""The answer of a study in a few sentences, for a reader who did not run it."""

from collections.abc import Mapping, Sequence

from nippas_torch._base.digits import listed, percent, rounded
from nippas_torch._calibration.posterior import Posterior
from nippas_torch._design.front import Front
from nippas_torch._design.optimum import Optimum
from nippas_torch._report.figures import Views
from nippas_torch._report.labels import Labels
from nippas_torch._statistics.table import LEVELS
from nippas_torch._surrogate.peaks import Chance
from nippas_torch._surrogate.result import Answer

# Inputs are named until they explain so much of the variance.
_EXPLAINED = 0.8
_MOST_INPUTS = 3
_MOST_SENTENCES = 8


def _subject(name: str) -> str:
    return f"The {name}" if name.startswith("peak of ") else name


def _range(name: str, figures: Sequence[float], labels: Labels, margin: float = 0.0) -> list[str]:
    """Return a mean and two quantiles, with no more digits than their distance deserves."""
    step = max((figures[2] - figures[1]) / 30, margin)
    return [labels.amount(one, name) for one in rounded(figures, step)]


def _causes(shares: Sequence[float], names: Sequence[str]) -> str:
    named = []
    explained = 0.0
    for share, name in sorted(zip(shares, names, strict=True), reverse=True)[:_MOST_INPUTS]:
        if explained < _EXPLAINED and share >= 0.01:
            named.append(f"{name} ({share:.0%})")
            explained += share
    return f" Its variance involves mostly {listed(named)}." if named else ""


def of_outputs(views: Views, labels: Labels, places: Mapping[str, str]) -> list[str]:
    """Say how large each drawn output gets, at which of the `places`, and why it scatters."""
    shown = views.shown
    # The table's levels, whose figures are kept.
    margins = shown.uncertainty(LEVELS).mean.nan_to_num(0.0, 0.0).tolist()
    columns = zip(shown.mean().tolist(), *shown.quantile(LEVELS)[::2].tolist(), strict=True)
    sentences = []
    for column, (name, figures) in enumerate(zip(views.names, columns, strict=True)):
        mean, low, high = _range(name, figures, labels, margins[column])
        if figures[1] == figures[2]:
            sentences.append(f"{_subject(name)} is {low} in at least 9 of 10 cases.")
            continue
        sentence = (
            f"{_subject(name)} is {mean} on average, and from {low} to {high} in 9 of 10 cases."
        )
        if views.is_field:
            sentence = (
                f"Of all entries, {name} scatters most. It is{sentence.removeprefix(f'{name} is')}"
            )
        if name in places:
            sentence += f" The mean field is largest at {places[name]}."
        if shares := views.shares:
            sentence += _causes(shares.total[:, column].tolist(), shares.names)
        sentences.append(sentence)
    return sentences


def _chance(probability: float, lower: float, upper: float) -> str:
    if probability == 0:
        return f"of at most {percent(upper)}" if upper else "of zero"
    middle, low, high = rounded(
        [100 * probability, 100 * lower, 100 * upper],
        100 * min(max(upper - lower, 1e-3 * probability) / 3, probability / 10),
    )
    return f"of {middle}% (between {low}% and {high}%)"


def of_limits(chances: Sequence[Chance], labels: Labels) -> list[str]:
    return [
        f"{_subject(name)} exceeds {labels.amount(f'{limit:g}', name)} with a probability "
        f"{_chance(*bounds)}."
        for name, limit, *bounds in chances[:_MOST_SENTENCES]
    ]


def _of_posterior(posterior: Posterior, labels: Labels) -> list[str]:
    found = posterior._found
    notation = posterior._domain.notation
    ends = found.draws.new_tensor([0.05, 0.95])
    sentences = []
    for name, (column, *_) in notation.groups.items():
        draws = found.draws[:, column]
        if name in notation.labels:
            chances = posterior.probabilities[name]
            best = max(chances, key=chances.__getitem__)
            sentences.append(f"{name} is most likely {best} ({chances[best]:.0%}).")
        elif name in found.undetermined:
            sentences.append(f"The measurements say next to nothing about {name} alone.")
        elif name not in found.fixed and name not in notation.fields:
            figures = [float(draws.mean()), *draws.quantile(ends).tolist()]
            mean, low, high = _range(name, figures, labels)
            ratio = percent(float(draws.std() / found.prior_draws[:, column].std()))
            sentences.append(
                f"The measurements put {name} at {mean}, and from {low} to {high} with a "
                f"probability of 90%. Its deviation is {ratio} of what it was before them."
            )
    sentences = sentences[:_MOST_SENTENCES]
    if (size := posterior.model_error) is not None:
        source = "is estimated at" if "model error" in found.level_names else "is taken to be"
        sentences.append(
            f"The model's own error {source} {percent(size)}, which these ranges allow for."
        )
    if outliers := [f"{name} (row {row + 1})" for row, name in posterior.outliers]:
        sentences.append(f"These readings are outliers, and count little: {listed(outliers[:8])}.")
    return sentences


def _of_front(front: Front, labels: Labels) -> list[str]:
    sentences = [f"{len(front)} designs trade the {listed(front.objectives)} against each other."]
    for number, name in enumerate(front.objectives):
        values = sorted(one.value[number] for one in front)
        ends = rounded([values[0], values[-1]], (values[-1] - values[0]) / 100)
        low, high = (labels.amount(end, name) for end in ends)
        sentences.append(f"Among them, the {name} is from {low} to {high}.")
    for key, risk in front[0].risks.items():
        if risk.allowed:
            most = max(one.risks[key].probability for one in front)
            sentences.append(
                f"They break the limit {labels.amount(risk.limit, risk.limit)} with a probability "
                f"of up to {percent(most)}, where {100 * risk.allowed:g}% is allowed."
            )
    return sentences


def _of_optimum(optimum: Optimum, labels: Labels) -> list[str]:
    values = {k: f"{x:.5g}" if isinstance(x, float) else str(x) for k, x in optimum.point.items()}
    chosen = [f"{name} = {labels.amount(value, name)}" for name, value in values.items()]
    (value,) = rounded([optimum.value], max(optimum.margin, 1e-4 * abs(optimum.value)))
    objective = f"the {optimum.objective}" if " of " in optimum.objective else optimum.objective
    sentences = [f"The {'best' if optimum.is_feasible else 'closest'} design has {listed(chosen)}."]
    if optimum.objective.removeprefix("mean of ") not in optimum.point:
        sentences[0] += f" There {objective} is {labels.amount(value, optimum.objective)}."
    for risk in optimum.risks.values():
        limit = labels.amount(risk.limit, risk.limit)
        if risk.allowed is None:
            sentences.append(f"It {'meets' if risk.is_met else 'misses'} the limit {limit}.")
        else:
            chance = _chance(risk.probability, risk.lower, risk.upper)
            sentences.append(
                f"It breaks the limit {limit} with a probability {chance}, where "
                f"{100 * risk.allowed:g}% is allowed."
            )
    return sentences


def of_answer(answer: Answer, labels: Labels) -> list[str]:
    if isinstance(answer, Posterior):
        return _of_posterior(answer, labels)
    return _of_front(answer, labels) if isinstance(answer, Front) else _of_optimum(answer, labels)


def verdict_of(answer: Answer, labels: Labels) -> str:
    if not isinstance(answer, Optimum):
        return answer._verdict()
    return answer._verdict(labels.unit(answer.objective))
