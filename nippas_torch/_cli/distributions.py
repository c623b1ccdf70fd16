"""The inputs of a study file, with distributions as engineers state them."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from nippas_torch._base.errors import InputError
from nippas_torch._base.options import number_of, positive_of, table_of, text_of
from nippas_torch._spaces.correlated import GaussianCopula
from nippas_torch._spaces.discrete import Categorical, checked_probabilities
from nippas_torch._spaces.empirical import Empirical
from nippas_torch._spaces.product import Independent
from nippas_torch._spaces.space import Space
from nippas_torch._tables.tables import read_table


def _between(lower: float, upper: float) -> float:
    if not lower < upper:
        raise InputError("the lower end must be below the upper one")
    return upper - lower


def _lognormal(mean: float, std: float) -> Any:
    ratio = 1 + (std / positive_of(mean, "mean")) ** 2
    return stats.lognorm(math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))


def _triangular(lower: float, mode: float, upper: float) -> Any:
    if not lower <= mode <= upper:
        raise InputError("the mode must lie between the ends")
    return stats.triang((mode - lower) / _between(lower, upper), lower, upper - lower)


def _loguniform(lower: float, upper: float) -> Any:
    _between(positive_of(lower, "lower"), upper)
    return stats.loguniform(lower, upper)


def _integers(lower: float, upper: float) -> Any:
    if not (lower.is_integer() and upper.is_integer()):
        raise InputError("the ends must be whole numbers")
    _between(lower, upper)
    return stats.randint(int(lower), int(upper) + 1)


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, std: float) -> Any:
    def excess(shape: float) -> float:
        logs = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return logs - math.log1p((std / positive_of(mean, "mean")) ** 2)

    shape = optimize.brentq(excess, 1e-2, 1e7)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


#: Each distribution's sets of parameters. A list stands for the first set, if there is one meaning.
_FORMS: dict[str, dict[tuple[str, ...], Callable[..., Any]]] = {
    "uniform": {("lower", "upper"): lambda a, b: stats.uniform(a, _between(a, b))},
    "normal": {("mean", "std"): stats.norm},
    "triangular": {("lower", "mode", "upper"): _triangular},
    "loguniform": {("lower", "upper"): _loguniform},
    "integers": {("lower", "upper"): _integers},
    "poisson": {("mean",): lambda mean: stats.poisson(positive_of(mean, "mean"))},
    "gumbel": {("mean", "std"): _gumbel},
    "lognormal": {
        ("mean", "std"): _lognormal,
        ("median", "sigma"): lambda median, sigma: stats.lognorm(sigma, scale=median),
    },
    "weibull": {
        ("mean", "std"): _weibull,
        ("shape", "scale"): lambda shape, scale: stats.weibull_min(shape, scale=scale),
    },
}
_POSITIVE = ("std", "cov", "median", "sigma", "shape", "scale")
_WITH = {
    "nominal": ("tolerance", "percent", "sigmas"),
    "table": ("column", "encoding"),
    "fixed": (),
    "choices": ("probabilities",),
}


class _Truncated:
    def __init__(self, whole: Any, lower: float, upper: float) -> None:
        _between(lower, upper)
        self._whole = whole
        self._ends = (lower, upper)
        self._below = whole.cdf(lower)
        self._above = whole.sf(upper)
        self._mass = 1 - self._below - self._above
        if self._mass < 1e-3:
            raise InputError("next to none of the distribution lies between these ends")

    def ppf(self, level: np.ndarray) -> np.ndarray:
        return self._whole.ppf(self._below + level * self._mass).clip(*self._ends)

    def isf(self, level: np.ndarray) -> np.ndarray:
        return self._whole.isf(self._above + level * self._mass).clip(*self._ends)

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return ((self._whole.cdf(z) - self._below) / self._mass).clip(0, 1)

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        is_inside = (self._ends[0] <= z) & (z <= self._ends[1])
        return np.where(is_inside, self._whole.logpdf(z) - math.log(self._mass), -np.inf)


def _named(kind: str, given: Any, where: str) -> tuple[Any, str]:
    forms = _FORMS[kind]
    if (
        isinstance(given, list)
        and len(forms) == 1
        and len(given) == len(names := next(iter(forms)))
    ):
        given = dict(zip(names, given, strict=True))
    spelled = " or ".join("{ " + ", ".join(f"{key} = ..." for key in keys) + " }" for keys in forms)
    if not isinstance(given, dict):
        raise InputError(f"{where} needs {spelled}; got {given!r:.80}")
    known = [*dict.fromkeys(itertools.chain(*forms))]
    values = {
        key: (positive_of if key in _POSITIVE else number_of)(value, f"{where}.{key}")
        for key, value in table_of(
            given, where, known + (["cov"] if "std" in known else [])
        ).items()
    }
    words = ", ".join(f"{key} {value:.12g}" for key, value in values.items())
    if values.keys() == {"mean", "cov"}:
        values["std"] = positive_of(
            values.pop("cov") * abs(values["mean"]), f"{where}: cov times mean"
        )
    for keys, make in forms.items():
        if values.keys() == set(keys):
            try:
                return make(*map(values.get, keys)), f"{kind}: {words}"
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
    raise InputError(f"{where} needs {spelled}; got {', '.join(values)}")


def _toleranced(keys: dict[str, Any], where: str) -> tuple[Any, str]:
    nominal = number_of(keys["nominal"], f"{where}.nominal")
    given = keys.keys() & {"tolerance", "percent"}
    if len(given) != 1:
        raise InputError(f"{where}: a nominal value needs either `tolerance` or `percent`")
    (key,) = given
    size = positive_of(keys[key], f"{where}.{key}")
    half = positive_of(
        size * abs(nominal) / 100 if key == "percent" else size, f"{where}: the tolerance"
    )
    words = f"{nominal:.12g} ± {size:.12g}"
    if key == "percent":
        words += "%"
    if "sigmas" not in keys:
        return stats.uniform(nominal - half, 2 * half), f"uniform: {words}"
    sigmas = positive_of(keys["sigmas"], f"{where}.sigmas")
    return stats.norm(nominal, half / sigmas), f"normal: {words} at {sigmas:g} deviations"


def _chosen(keys: dict[str, Any], where: str) -> tuple[Any, str]:
    """Texts are categories, and numbers keep their order."""
    given = keys["choices"]
    shares = keys.get("probabilities")
    if isinstance(given, dict) and shares is None:
        if any(isinstance(one, dict) for one in given.values()):
            raise InputError(f'{where}.choices: put a label with a point in "quotes"')
        shares = list(given.values())
        given = list(given)
    if not (isinstance(given, list) and given):
        raise InputError(f'{where}.choices must be a list, such as ["S235", "S355"] or [8, 10, 12]')
    shares = [1 / len(given)] * len(given) if shares is None else shares
    if not isinstance(shares, list) or len(shares) != len(given):
        raise InputError(f"{where}.probabilities must list one number for each choice")
    shares = checked_probabilities(shares, where)
    is_text = all(isinstance(one, str) for one in given)
    values = given if is_text else [number_of(one, f"{where}.choices") for one in given]
    if len(set(values)) < len(values):
        raise InputError(f"{where}.choices holds a choice twice")
    words = "choices: " + ", ".join(
        f"{one} ({p:.3g})" for one, p in zip(given, shares, strict=True)
    )
    if is_text:
        return Categorical(dict(zip(given, shares, strict=True))), words
    return stats.rv_discrete(values=(given, shares)), words


def _median(law: Any) -> float:
    if isinstance(law, Categorical):
        return float(np.argmax(law.probabilities))
    return float(law.ppf(0.5) if hasattr(law, "ppf") else np.median(law))


class Inputs:
    """`given` is the file's table of inputs, and `base` its folder."""

    def __init__(self, given: Any, correlations: Any, base: Path) -> None:
        self._base = base
        self._laws: dict[str, Any] = {}
        self._tables: dict[str, Path] = {}
        self._about: dict[str, Any] = {"inputs": {}, "input units": {}, "dependence": []}
        #: The fixed inputs that were given as whole numbers.
        self.integers: list[str] = []
        for name, stated in table_of(given, "[inputs]").items():
            self._add(name, stated)
        self.space = self._joined(table_of(correlations, "[correlations]"))
        vars(self.space)["_about"] = self._about

    def medians(self) -> list[float]:
        return list(map(_median, self._laws.values()))

    def _add(self, name: str, stated: Any) -> None:
        where = f"inputs.{name}"
        kinds = [*_FORMS, *_WITH]
        if isinstance(stated, list):
            raise InputError(
                f"{where} needs a distribution, such as {{ uniform = {stated!r:.60} }}"
            )
        keys = stated if isinstance(stated, dict) else {"fixed": stated}
        table_of(keys, where, [*kinds, "truncated", "unit", *itertools.chain(*_WITH.values())])
        if len(found := [kind for kind in kinds if kind in keys]) != 1:
            raise InputError(f"{where} needs exactly one of: {', '.join(kinds)}")
        (kind,) = found
        may_be_cut = kind not in ("fixed", "table", "choices", "integers", "poisson")
        table_of(
            keys,
            where,
            [kind, *_WITH.get(kind, ()), "unit", *(["truncated"] if may_be_cut else [])],
        )
        law: Any
        if kind == "fixed":
            law = number_of(keys[kind], where)
            words = f"fixed: {law:.12g}"
            if isinstance(keys[kind], int):
                self.integers.append(name)
        elif kind == "table":
            path = self._tables[name] = self._base / text_of(keys[kind], f"{where}.table")
            column = text_of(keys.get("column", name), f"{where}.column")
            table = read_table(path, encoding=keys.get("encoding"), wanted=[column])
            law = table.numbers([column])[:, 0].numpy()
            words = f"column {column!r} of {path.name}"
        elif kind == "choices":
            law, words = _chosen(keys, where)
        elif kind == "nominal":
            law, words = _toleranced(keys, where)
        else:
            law, words = _named(kind, keys[kind], f"{where}.{kind}")
        if "truncated" in keys:
            if not (isinstance(ends := keys["truncated"], list) and len(ends) == 2):
                raise InputError(
                    f"{where}.truncated must be [lower, upper]; one may be -inf or inf"
                )
            try:
                law = _Truncated(
                    law, *(number_of(end, "an end", may_be_infinite=True) for end in ends)
                )
            except InputError as error:
                raise InputError(f"{where}.truncated: {error}") from None
            words += f"; truncated to {ends[0]:.12g} and {ends[1]:.12g}"
        self._laws[name] = law
        self._about["inputs"][name] = words
        if "unit" in keys:
            self._about["input units"][name] = text_of(keys["unit"], f"{where}.unit")

    def _joined(self, correlations: dict[str, Any]) -> Space:
        laws = self._laws
        names = list(self._laws)
        varying = [name for name in names if not isinstance(laws[name], float)]
        if (
            varying == list(self._tables)
            and len(set(self._tables.values())) == 1
            and not correlations
        ):
            self._about["dependence"].append("The table's rows are the distribution.")
            return Empirical(np.stack(np.broadcast_arrays(*laws.values()), 1), names)
        pairs: dict[frozenset[str], float] = {}
        for a, b in itertools.combinations(self._tables, 2):
            if self._tables[a] == self._tables[b]:
                scores = [
                    special.ndtri(stats.rankdata(laws[n]) / (len(laws[n]) + 1)) for n in (a, b)
                ]
                pairs[frozenset((a, b))] = float(np.corrcoef(scores)[0, 1])
        for first, others in correlations.items():
            text_of(first, "[correlations]", varying)
            if not isinstance(others, dict):
                raise InputError(f"correlations.{first}: write {first}.OTHER = 0.5")
            for second, value in others.items():
                where = f"correlations.{first}.{second}"
                pair = frozenset((first, text_of(second, where, varying)))
                if not -1 < number_of(value, where) < 1 or len(pair) == 1 or pair in pairs:
                    raise InputError(f"{where} must lie between -1 and 1, once for two inputs")
                pairs[pair] = value
        for name in self._tables:
            if len(set(laws[name])) < 3:
                raise InputError(f"inputs.{name}: its column has fewer than 3 different values")
            laws = laws | {name: stats.gaussian_kde(laws[name])}
            self._about["inputs"][name] += ", smoothed"
        if not pairs:
            return Independent(laws)
        self._about["dependence"] = [
            f"Correlation of {' and '.join(sorted(pair))}, between their normal scores: {value:.3g}"
            for pair, value in pairs.items()
        ]
        matrix = [[pairs.get(frozenset((a, b)), float(a == b)) for a in names] for b in names]
        return GaussianCopula(laws, matrix)
