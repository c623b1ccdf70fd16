"""Calibrations and designs of random problems, with each claim held against the truth.

As in claims.py, a score is the true error over the claimed one.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import nippas_torch as nt
from benchmarks.problems.inverse import Inverse

#: The highest score at which each kind of claim holds. Intervals should hold nine times in ten.
LIMITS = {
    "shift": 3,
    "stop": 3,
    "evidence": 3,
    "prediction": 3,
    "interval": 1,
    "probability": 3,
    "value": 3,
    "gap": 3,
    "bounds": 1,
    "safe": 1.2,
    "diagnosis": 1,
}
Made = tuple[list[Any], Callable[[np.ndarray], np.ndarray]]


def _network(random: np.random.Generator) -> Made:
    """A smooth map, with fewer or more outputs than inputs."""
    size, count = random.integers(2, 7), random.integers(1, 13)
    laws = [stats.norm() if random.random() < 0.5 else stats.uniform(-2, 4) for _ in range(size)]
    inner, bias = random.normal(size=(size, 8)) * 0.7 / size**0.5, random.normal(size=8) / 2
    outer = random.normal(size=(8, count))
    return laws, lambda z: np.tanh(z @ inner + bias) @ outer


def _decay(random: np.random.Generator) -> Made:
    """Two exponentials, whose amounts and rates trade against each other along a curved ridge."""
    times = np.linspace(0, 5, random.integers(5, 30))
    laws = [stats.lognorm(0.4, scale=median) for median in (1, 0.4, 1, random.uniform(1, 3))]
    return laws, lambda z: sum(z[..., [i]] * np.exp(-z[..., [i + 1]] * times) for i in (0, 2))


def _oscillation(random: np.random.Generator) -> Made:
    """A damped wave at a few late times, so that several frequencies may fit."""
    times = np.sort(random.uniform(0, 6, random.integers(2, 8)))
    laws = [stats.uniform(1, 2), stats.lognorm(0.4, scale=0.15), stats.norm(1, 0.15)]
    return laws, lambda z: z[..., [2]] * np.exp(-z[..., [1]] * times) * np.cos(z[..., [0]] * times)


def _source(random: np.random.Generator) -> Made:
    """The place and the strength of a source, from a few sensors."""
    x, y = random.uniform(-1, 1, (2, random.integers(3, 7)))
    laws = [stats.uniform(-1, 2), stats.uniform(-1, 2), stats.lognorm(0.3)]
    return laws, lambda z: z[..., [2]] / (0.5 + (z[..., [0]] - x) ** 2 + (z[..., [1]] - y) ** 2)


def _yielding(random: np.random.Generator) -> Made:
    """A stress that grows more slowly beyond a yield point: a kink in every output."""
    strains = np.linspace(0.3, 3, random.integers(4, 12))
    laws = [stats.lognorm(0.2), stats.lognorm(0.25, scale=1.3), stats.uniform(0.05, 0.4)]

    def stress(z: np.ndarray) -> np.ndarray:
        elastic = z[..., [0]] * strains
        return elastic - (1 - z[..., [2]]) * (elastic - z[..., [1]]).clip(0)

    return laws, stress


INVERSE = {make.__name__[1:]: make for make in (_network, _decay, _oscillation, _source, _yielding)}


def inverse_of(family: str, seed: int) -> Inverse:
    """Return a problem whose true inputs are drawn from the prior. Its noise may be unknown."""
    random = np.random.default_rng([seed, list(INVERSE).index(family)])
    laws, function = INVERSE[family](random)
    scores = list(random.normal(size=(24, len(laws))))
    named = {f"z{number}": law for number, law in enumerate(laws)}
    problem = Inverse(
        named, function, 1.0, scores, is_batched=True, noise_seed=random.integers(2**31)
    )
    spread = function(problem.inputs(np.array(scores))).std(0).mean()
    problem.noise = spread * 10 ** random.uniform(-2, -0.5)
    if seed % 2 and len(problem.measured()) >= len(laws) + 6:
        problem.level = stats.loguniform(problem.noise / 10, problem.noise * 100)
    return problem


def _shift(p: nt.Posterior, truth: dict[str, Any]) -> float:
    """Return the largest error of a mean or a deviation, beyond the truth's own chance."""
    misses = np.r_[p.mean().numpy() - truth["mean"], p.std().numpy() - truth["std"]]
    return max(abs(misses / np.tile(truth["std"], 2)).max() - 3 / truth["effective"] ** 0.5, 0)


def unaimed(family: str, seed: int) -> float:
    """Return the score of `surrogate.calibrate`, after a study that knew no measurements."""
    problem = inverse_of(family, seed)
    with warnings.catch_warnings(action="ignore"):
        surrogate = problem.study(seed).run(15 + 10 * (seed % 4), progress=False).surrogate
        p = surrogate.calibrate(problem.measured(), problem.level or problem.noise, progress=False)
    truth = problem.reference(problem.measured(), 60_000)
    return _shift(p, truth) / (p.shift + 2 * p.sampling_error)


def judged_posterior(
    problem: Inverse, result: nt.Result, truth: dict[str, Any], tol: float | None
) -> dict[str, list[float]]:
    p, chance = result.posterior, 3 / truth["effective"] ** 0.5
    assert p is not None
    shift, predicted = _shift(p, truth), result.surrogate.under(p)
    misses = abs(predicted.mean().numpy() - truth["outputs"]) - chance * predicted.std().numpy()
    (low, high), true = p.quantile([0.05, 0.95]).numpy(), problem.inputs(problem.scores[0])
    widths = dict(
        zip(
            p.names,
            truth["std"] / np.array([law.std() for law in problem.laws.values()]),
            strict=True,
        )
    )
    # The measurements come from the model, so it can explain them.
    wrong = [p.p_value < 1e-3, *(widths[name] < 0.6 for name in p.undetermined)]
    scores = {
        "shift": [shift / (p.shift + 2 * p.sampling_error)],
        "evidence": [
            (abs(p.log_evidence - truth["log_evidence"]) - chance) / p.log_evidence_margin
        ],
        "prediction": [float((misses / predicted.uncertainty().mean.numpy()).max())],
        "interval": np.where((low <= true) & (true <= high), 0.0, 2.0).tolist(),
        "diagnosis": [2.0 * is_wrong for is_wrong in wrong],
    }
    return scores | ({"stop": [shift / tol]} if tol and result.stop_reason == "tolerance" else {})


def _choice(seed: int, tol: float | None) -> tuple[nt.Result, dict[str, list[float]]]:
    """Calibrate a decay whose rate depends on a label, and whose amount on a count."""
    random = np.random.default_rng([seed, 20])
    rates, shares = np.exp(0.3 * random.normal(size=3)), random.dirichlet([4, 4, 4])
    times, laws = np.linspace(0, 3, 6), {"a": stats.lognorm(0.15), "b": stats.lognorm(0.15)}

    def decay(z: np.ndarray, label: int, count: int) -> np.ndarray:
        return count * z[..., [0]] * np.exp(-rates[label] * z[..., [1]] * times) + z[..., [1]] / 9

    pairs, noise = (
        [(label, count) for label in range(3) for count in (3, 4, 5)],
        10 ** random.uniform(-2, -1),
    )
    cases = [
        Inverse(
            laws,
            partial(decay, label=label, count=count),
            noise,
            [random.normal(size=2)],
            is_batched=True,
            noise_seed=seed,
        )
        for label, count in pairs
    ]
    measured = cases[3 * random.choice(3, p=shares) + random.integers(3)].measured()
    truths = [case.reference(measured) for case in cases]
    logs = np.array([one["log_evidence"] for one in truths]) + np.log(shares.repeat(3) / 3)
    weights, (means, stds) = (
        special.softmax(logs),
        (np.array([one[key] for one in truths]) for key in ("mean", "std")),
    )
    labels = nt.Categorical(dict(zip("xyz", shares, strict=True)))
    space = nt.Independent(laws | {"label": labels, "count": stats.randint(3, 6)})
    study = nt.Study(lambda z: decay(z[:2].numpy(), *map(int, z[2:])), space, seed=seed)
    result = study.run(80 if tol else 25, tol, goal=nt.Calibration(measured, noise), progress=False)
    p, mean = result.posterior, weights @ means
    std, error = (weights @ (stds**2 + (means - mean) ** 2)) ** 0.5, p.shift + 2 * p.sampling_error
    shift = abs(np.r_[(p.mean()[:2].numpy() - mean) / std, p.std()[:2].numpy() / std - 1]).max()
    stated = [
        *p.probabilities["label"].values(),
        *(p.probabilities["count"].get(n, 0) for n in (3, 4, 5)),
    ]
    stated, true = (
        np.array(stated),
        np.r_[weights.reshape(3, 3).sum(1), weights.reshape(3, 3).sum(0)],
    )
    scores = {
        "shift": [shift / error],
        "evidence": [abs(p.log_evidence - special.logsumexp(logs)) / p.log_evidence_margin],
        "probability": (
            abs(stated - true) / (2 * error * (stated * (1 - stated) + 1e-3) ** 0.5)
        ).tolist(),
    }
    return result, scores | ({"stop": [shift / tol]} if result.stop_reason == "tolerance" else {})


class Structure:
    """Two chosen sizes. A cost and a load depend on them, and on three normal inputs or none.

    Both are linear in the last input, so that their distributions follow by quadrature.
    """

    def __init__(self, family: str, seed: int) -> None:
        random = np.random.default_rng([seed, 7 + DESIGNS.index(family)])
        self.is_plain = family == "optimisation"
        self._waves, self._phases = random.normal(size=(3, 2)), random.uniform(0, 6, 3)
        self._waves *= 4.0 if self.is_plain else 1.5
        self._powers, self._spreads = random.uniform(0.5, 2, 2), random.uniform(0.04, 0.15, 3)
        self._prices = random.uniform(0.5, 1.5, 2)
        self.level = float(random.choice([0.9, 0.99])) if family == "quantile" else None
        self.risk = None if self.is_plain else float(10 ** random.uniform(-4, -1))
        inputs: dict[str, Any] = {"a": (1, 3), "b": (1, 3)}
        self.space = nt.Independent(
            inputs | dict.fromkeys("" if self.is_plain else "pqr", stats.norm())
        )
        nodes, weights = np.polynomial.hermite_e.hermegauss(1 if self.is_plain else 24)
        self._p, self._q = (part.ravel() for part in np.meshgrid(nodes, nodes))
        self._weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
        # One problem in eight has no design that meets the limit.
        loosest = self.statistic(np.array([3.0, 3.0]), 1, self.risk)
        self.bound = loosest * (0.8 if seed % 8 == 7 else random.uniform(1.3, 4))

    def _parts(self, design: Any, p: Any, q: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost and the load (2, ...) without the last input, and its factors."""
        a, b = design
        ripples = np.sin(self._waves @ design + self._phases).sum()
        cost = 2 + self._prices @ design + 0.3 * ripples + self._spreads[0] * (a * p + q * q / b)
        load = a ** -self._powers[0] * b ** -self._powers[1] * np.exp(self._spreads[1] * p)
        load = load * np.hypot(1, 0.3 * b / a * (1 + 0.3 * q))
        return np.array([cost, load]), self._spreads[2] * np.array([1 + 0 * cost, load])

    def model(self, z: Any) -> dict[str, float]:
        p, q, r = [0.0] * 3 if self.is_plain else z[-3:].tolist()
        centres, factors = self._parts((z if self.is_plain else z[:-3]).numpy(), p, q)
        return dict(zip(("cost", "load"), centres + factors * r, strict=True))

    def beyond(self, design: np.ndarray, output: int, bound: float) -> float:
        centres, factors = (part[output] for part in self._parts(design, self._p, self._q))
        if self.is_plain:
            return float(centres[0] > bound)
        return self._weights @ special.ndtr((centres - bound) / factors)

    def statistic(self, design: np.ndarray, output: int, tail: float | None) -> float:
        """Return the mean, or the value that is exceeded with the probability `tail`."""
        mean = self._weights @ self._parts(design, self._p, self._q)[0][output]
        if tail is None:
            return mean
        return optimize.brentq(lambda v: self.beyond(design, output, v) - tail, mean / 2, 9 * mean)

    def cost(self, design: np.ndarray) -> float:
        return self.statistic(design, 0, self.level and 1 - self.level)

    def least_cost(self) -> float:
        """Return the least cost of the designs that meet the limit, or infinity."""

        def room(design: np.ndarray) -> float:
            return 1 - self.statistic(design, 1, self.risk) / self.bound

        along = np.linspace(1, 3, 9 if self.is_plain else 3)
        limit = {"type": "ineq", "fun": room}
        found = [
            optimize.minimize(self.cost, [a, b], bounds=[(1, 3)] * 2, constraints=limit, tol=1e-10)
            for a in along
            for b in along
        ]
        return min((one.fun for one in found if room(one.x) > -1e-7), default=np.inf)

    def goal(self) -> nt.Design:
        limits = [nt.Limit("load", at_most=self.bound, risk=self.risk)]
        return nt.Design(
            [name for name in self.space.names if name not in ("p", "q", "r")],
            "cost",
            statistic=self.level or "mean",
            limits=limits,
        )


class Catalogue(Structure):
    """The second size is a whole number, and a choice of three sets a price and a strength."""

    def __init__(self, family: str, seed: int) -> None:
        self._grades = np.exp(0.15 * np.random.default_rng([seed, 21]).normal(size=(3, 2)))
        super().__init__(family, seed)
        inputs = {"a": (1, 3), "b": stats.randint(1, 4), "grade": nt.Categorical(list("xyz"))}
        self.space = nt.Independent(inputs | dict.fromkeys("pqr", stats.norm()))

    def _parts(self, design: Any, p: Any, q: Any) -> tuple[np.ndarray, np.ndarray]:
        grade = self._grades[int(design[2])] if len(design) > 2 else self._grades[0]
        return tuple((part.T * grade).T for part in super()._parts(design[:2], p, q))

    def least_cost(self) -> float:
        designs = [(a, b, n) for a in np.linspace(1, 3, 201) for b in (1, 2, 3) for n in range(3)]
        safe = (one for one in np.array(designs) if self.beyond(one, 1, self.bound) <= self.risk)
        return min(map(self.cost, safe), default=np.inf)


DESIGNS = ["optimisation", "reliability", "quantile", "catalogue"]


def judged_optimum(problem: Structure, result: nt.Result, tol: float | None) -> dict[str, Any]:
    best, least = result.optimum, problem.least_cost()
    assert best is not None
    values = ["xyz".index(one) if isinstance(one, str) else one for one in best.point.values()]
    design, risk = np.array(values, dtype=float), best.risks["load"]
    cost, beyond = problem.cost(design), problem.beyond(design, 1, problem.bound * (1 + 1e-12))
    scores = {
        "value": [abs(cost - best.value) / (best.margin + 1e-10)],
        "bounds": [0.0 if risk.lower - 1e-9 <= beyond <= risk.upper + 1e-9 else 2.0],
    }
    if risk.is_sure:
        scores["safe"] = [beyond / (problem.risk or 0.5)]
        scores["gap"] = [max(cost - least, 0) / best.gap]
    if any(note.startswith("no design meets") for note in best.notes):
        scores["diagnosis"] = [2.0 * (least < np.inf)]
    if tol and result.stop_reason == "tolerance":
        scores["stop"] = [max(cost / least - 1, 0) / tol]
    return scores


FAMILIES = [*INVERSE, "choice", *DESIGNS]


def audited(family: str, seed: int) -> dict[str, Any]:
    """Three runs in four have a tol. The others end early, so that rough answers are judged too."""
    has_tol, options = seed % 4 != 0, {"progress": False}
    with warnings.catch_warnings(action="ignore"):
        if family in INVERSE:
            problem, tol = inverse_of(family, seed), 0.1 if has_tol else None
            measured = problem.measured()
            goal = nt.Calibration(measured, problem.level or problem.noise)
            result = problem.study(seed).run(80 if has_tol else 20, tol, goal=goal, **options)
            truth = problem.reference(measured, 60_000)
            scores = judged_posterior(problem, result, truth, tol)
            details = {"effective": truth["effective"], "shift": result.posterior.shift}
        elif family == "choice":
            result, scores = _choice(seed, 0.1 if has_tol else None)
            details = {"shift": result.posterior.shift}
        else:
            kind = Catalogue if family == "catalogue" else Structure
            structure, tol = kind(family, seed), 0.01 if has_tol else None
            study = nt.Study(structure.model, structure.space, seed=seed)
            result = study.run(50 if has_tol else 18, tol, goal=structure.goal(), **options)
            scores, details = judged_optimum(structure, result, tol), {"gap": result.optimum.gap}
    return {"scores": scores, "solves": result.solves, "stop": str(result.stop_reason)} | details
