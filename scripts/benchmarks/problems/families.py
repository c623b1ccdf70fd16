"""Problems with random parameters, whose truth is cheap to evaluate at many points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse, stats
from torch import Tensor

import nippas_torch as nt

#: Maps standardised inputs (B, d) to outputs (B,) or (B, q).
Formula = Callable[[np.ndarray], np.ndarray]
_CELLS = 24


@dataclass
class Problem:
    """Independent inputs, and the output as a formula in their standardised values."""

    laws: list[Any]
    formula: Formula
    #: What a diagnosis may truly say: "rough", "jump" or "noise".
    properties: set[str] = field(default_factory=set)
    #: The noise's deviation at standardised inputs (B, d).
    noise: Formula | None = None
    #: Which points lie on one side of the jump, if there are just two sides.
    side: Formula | None = None
    solver: Callable[[Tensor], Any] | None = None
    #: The step at which the output ends, if it is a curve.
    end: Formula | None = None
    #: The space's inputs, if they are not just the laws.
    inputs: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        named = {f"x{n + 1}": law for n, law in enumerate(self.laws)}
        self.space = nt.Independent(self.inputs or named)
        self._centre, self._spread = _moments(self.laws)

    def at_levels(self, levels: np.ndarray) -> np.ndarray:
        return np.stack([law.ppf(one) for law, one in zip(self.laws, levels.T, strict=True)], 1)

    def standardised(self, z: np.ndarray) -> np.ndarray:
        return (z - self._centre) / self._spread

    def truth(self, z: np.ndarray) -> np.ndarray:
        """Return the outputs (B, q), without noise."""
        return self.formula(self.standardised(z)).reshape(len(z), -1)

    def model(self, seed: int) -> Any:
        generator = np.random.default_rng(seed)

        def solve(z: Tensor) -> np.ndarray:
            point = z.numpy()[None]
            size = 0.0 if self.noise is None else self.noise(self.standardised(point))[0]
            return self.truth(point)[0] + size * generator.normal()

        return self.solver or solve


def _moments(laws: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([law.mean() for law in laws]), np.array([law.std() for law in laws])


class Draw:
    """The random ingredients of one problem: 1 to 12 inputs, of which the first matter most."""

    def __init__(self, seed: list[int], fewest: int = 1, is_normal: bool = False) -> None:
        self.random = random = np.random.default_rng(seed)
        self.size = max(fewest, int(random.choice([1, 2, 2, 2, 3, 3, 4, 5, 6, 8, 12])))
        kinds = [[0], [0, 1], [2], [0, 1, 2, 3]][random.integers(4)]
        self.laws = [self._law(2 if is_normal else random.choice(kinds)) for _ in range(self.size)]
        self.importance = np.arange(1, self.size + 1) ** -random.uniform(0.5, 2)
        centre, spread = _moments(self.laws)
        draws = np.stack([law.rvs(4096, random_state=random) for law in self.laws], 1)
        self.sample = (draws - centre) / spread

    def _law(self, kind: int) -> Any:
        centre, scale = self.random.normal(0, 3), 10 ** self.random.uniform(-2, 2)
        return [
            stats.uniform(centre * scale, scale),
            stats.beta(*self.random.uniform(1.5, 4, 2), centre * scale, scale),
            stats.norm(centre * scale, scale),
            stats.lognorm(self.random.uniform(0.1, 0.3), scale=scale),
        ][kind]

    def size_between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def direction(self) -> np.ndarray:
        vector = self.random.normal(size=self.size) * self.importance
        return vector / np.linalg.norm(vector)

    def smooth(self) -> Formula:
        """Return a sum of analytic ridge functions, with a deviation of one."""
        shapes = [np.sin, np.cos, lambda s: np.exp(s / 2), np.square, lambda s: np.hypot(2, s)]
        ridges = [
            (
                shapes[self.random.integers(len(shapes))],
                self.direction() * self.size_between(0.3, 1.3),
                self.random.normal(),
            )
            for _ in range(self.random.integers(1, 4))
        ]

        def total(t: np.ndarray) -> np.ndarray:
            return sum(shape(t @ direction + shift) for shape, direction, shift in ridges)

        values, offset = total(self.sample), self.random.choice([0, 2, 5])
        return lambda t: offset + (total(t) - values.mean()) / values.std()

    def cut(self, level: Formula, low: float = 0.15, high: float = 0.85) -> Formula:
        """Return `level` minus a value that it exceeds with a probability between low and high."""
        value = np.quantile(level(self.sample), 1 - self.random.uniform(low, high))
        return lambda t: level(t) - value

    def plane(self, low: float = 0.15, high: float = 0.85) -> Formula:
        direction = self.direction()
        return self.cut(lambda t: t @ direction, low, high)

    def height(self) -> float:
        return self.size_between(1, 6) * self.random.choice([-1, 1])

    def with_jump(self, side: Formula) -> Problem:
        base, height = self.smooth(), self.height()
        return Problem(
            self.laws, lambda t: base(t) + height * side(t), {"rough", "jump"}, side=side
        )


def smooth(seed: list[int]) -> Problem:
    draw = Draw(seed)
    return Problem(draw.laws, draw.smooth())


def kinks(seed: list[int]) -> Problem:
    draw = Draw(seed)
    base = draw.smooth()
    folds = [(draw.plane(), draw.height() / 2) for _ in range(draw.random.integers(1, 3))]
    return Problem(
        draw.laws, lambda t: base(t) + sum(h * np.abs(plane(t)) for plane, h in folds), {"rough"}
    )


def straight_jump(seed: list[int]) -> Problem:
    draw = Draw(seed)
    plane = draw.plane()
    return draw.with_jump(lambda t: plane(t) > 0)


def curved_jump(seed: list[int]) -> Problem:
    draw = Draw(seed, fewest=2)
    centre, along, across = (
        draw.random.normal(0, 0.7, draw.size),
        draw.direction(),
        draw.direction(),
    )
    bend = draw.random.uniform(0.2, 0.8)
    levels = [
        lambda t: np.linalg.norm((t - centre) * draw.importance, axis=1),
        lambda t: t @ along + bend * np.sin(2 * t @ across),
    ]
    level = draw.cut(levels[draw.random.integers(2)])
    return draw.with_jump(lambda t: level(t) > 0)


def jump_with_corners(seed: list[int]) -> Problem:
    draw = Draw(seed, fewest=2)
    count = min(draw.size, draw.random.integers(2, 4))
    signs, shifts = draw.random.choice([-1, 1], count), draw.random.normal(0, 0.4, count)
    level = draw.cut(lambda t: (signs * t[:, :count] + shifts).min(1), 0.15, 0.5)
    return draw.with_jump(lambda t: level(t) > 0)


def several_jumps(seed: list[int]) -> Problem:
    draw = Draw(seed)
    base = draw.smooth()
    steps = [(draw.plane(), draw.height()) for _ in range(draw.random.integers(2, 4))]
    return Problem(
        draw.laws,
        lambda t: base(t) + sum(height * (plane(t) > 0) for plane, height in steps),
        {"rough", "jump"},
    )


def wrapped_angle(seed: list[int]) -> Problem:
    draw = Draw(seed, fewest=2)
    north, along, length = draw.plane(), draw.direction(), draw.random.uniform(3, 7)
    return Problem(
        draw.laws,
        lambda t: np.degrees(np.arctan2(north(t), length + t @ along)) % 360,
        {"rough", "jump"},
        side=lambda t: north(t) > 0,
    )


def narrow_peak(seed: list[int]) -> Problem:
    draw = Draw(seed)
    count = min(draw.size, draw.random.integers(1, 3))
    base, centre, height = draw.smooth(), draw.random.uniform(-1, 1, count), draw.height()
    width = draw.size_between(0.08, 0.3) * count
    shape = [lambda r: 1 / (1 + r), lambda r: np.exp(-r / 2)][draw.random.integers(2)]
    return Problem(
        draw.laws,
        lambda t: base(t) + height * shape(np.square((t[:, :count] - centre) / width).sum(1)),
        {"rough"},
    )


def far_pole(seed: list[int]) -> Problem:
    draw = Draw(seed, is_normal=True)
    base, power, pole = draw.smooth(), draw.random.integers(1, 4), draw.random.uniform(6, 8)
    return Problem(draw.laws, lambda t: (8 + base(t)) / (1 + t[:, 0] / pole) ** power, {"rough"})


def even_noise(seed: list[int]) -> Problem:
    draw = Draw(seed)
    base, size = draw.smooth(), draw.size_between(3e-3, 0.2)
    return Problem(draw.laws, base, {"noise"}, lambda t: np.full(len(t), size))


def uneven_noise(seed: list[int]) -> Problem:
    draw = Draw(seed)
    base, size, direction = draw.smooth(), draw.size_between(3e-3, 0.2), draw.direction()
    return Problem(draw.laws, base, {"noise"}, lambda t: size * 3 ** np.tanh(t @ direction))


def uneven_field(seed: list[int]) -> Problem:
    draw = Draw(seed)
    large, direction, pace = draw.smooth(), draw.direction(), draw.size_between(0.5, 3)
    grid = np.linspace(0.1, 1, draw.random.choice([6, 20, 90]))
    ratio = draw.size_between(1e2, 1e7)
    return Problem(
        draw.laws,
        lambda t: np.column_stack(
            [ratio * large(t), np.sin(pace * (1 + t @ direction)[:, None] * grid)]
        ),
    )


class _Rod:
    """-(a v')' + c v = 1, with v = 0 at both ends. In each block, log a is linear in t."""

    def __init__(self, draw: Draw) -> None:
        self.centre, self.spread = _moments(draw.laws)
        count = min(draw.size + 1, 6)
        self.mixing = np.stack([draw.direction() for _ in range(count)], 1)
        self.mixing *= draw.size_between(0.2, 0.8)
        self.blocks = np.arange(_CELLS + 1) * count // (_CELLS + 1)
        self.decay, self.sensor = draw.size_between(1, 30), draw.random.integers(4, _CELLS - 4)
        slope = np.diff(np.eye(_CELLS + 2), axis=0)[:, 1:-1] * (_CELLS + 1)
        parts = [slope.T @ ((self.blocks == n)[:, None] * slope) for n in range(count)]
        self.matrices = np.stack([*parts, np.eye(_CELLS)])

    def factors(self, t: np.ndarray) -> np.ndarray:
        return np.column_stack([np.exp(t @ self.mixing), np.full(len(t), self.decay)])

    def factors_at(self, z: Tensor) -> np.ndarray:
        return self.factors((np.atleast_2d(z.numpy()) - self.centre) / self.spread)

    def matrix(self, z: Tensor) -> np.ndarray:
        return self.stiffness((z.numpy()[None] - self.centre) / self.spread)[0]

    def stiffness(self, t: np.ndarray) -> np.ndarray:
        return np.tensordot(self.factors(t), self.matrices, 1)

    def output(self, t: np.ndarray) -> np.ndarray:
        """Solve at all points at once, by Thomas's algorithm."""
        faces = (self.factors(t)[:, self.blocks] * (_CELLS + 1) ** 2).T
        diagonal, side = faces[:-1] + faces[1:] + self.decay, np.ones((_CELLS, len(t)))
        for row in range(1, _CELLS):
            ratio = faces[row] / diagonal[row - 1]
            diagonal[row] -= ratio * faces[row]
            side[row] += ratio * side[row - 1]
        v = side[-1] / diagonal[-1]
        for row in range(_CELLS - 2, self.sensor - 1, -1):
            v = (side[row] + faces[row + 1] * v) / diagonal[row]
        return v


class _Beam(_Rod):
    """A cantilever on nodes that move with the inputs. One shape's fields strain another."""

    def stiffness(self, t: np.ndarray) -> np.ndarray:
        factors = self.factors(t)[:, self.blocks]
        steps = factors[:, ::-1] ** 0.2 / _CELLS
        slopes = np.diff(np.eye(_CELLS + 2), axis=0)[:, 2:] / steps[..., None]
        bends = np.diff(slopes, axis=1) * _CELLS
        return bends.transpose(0, 2, 1) @ (factors[:, 1:, None] ** 0.5 * bends)

    def output(self, t: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.stiffness(t), np.ones((1, _CELLS, 1)))[:, self.sensor, 0]


class _WithTerms(nt.BlackBox):
    linear = True

    def __init__(self, rod: _Rod) -> None:
        super().__init__()
        self.rod = rod

    def forward(self, z: Tensor) -> nt.Solution:
        v = np.linalg.solve(self.rod.matrix(z), np.ones(_CELLS))
        return nt.Solution(v, self.rod.matrices @ v)

    def coefficients(self, z: Tensor) -> np.ndarray:
        return self.rod.factors_at(z)

    def source(self, z: Tensor) -> Tensor:
        return z.new_ones(len(z), _CELLS)

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., self.rod.sensor, None]


class _Assembled(nt.LinearSystem):
    qoi = _WithTerms.qoi

    def __init__(self, rod: _Rod) -> None:
        super().__init__()
        self.rod = rod

    def system(self, z: Tensor) -> tuple[Any, Tensor]:
        return sparse.csr_array(self.rod.matrix(z)), z.new_ones(_CELLS)


def equation(seed: list[int]) -> Problem:
    draw = Draw(seed)
    rod, kind = _Rod(draw), [_WithTerms, _Assembled][draw.random.integers(2)]
    return Problem(draw.laws, rod.output, solver=kind(rod))


class _Chain:
    """The rod as springs and unit masses, of which the truth at many points is a sum of modes."""

    times, frequencies = np.linspace(0, 1, 12), np.linspace(0, 9, 7)

    def __init__(self, rod: _Rod, kind: type) -> None:
        self.rod, self.kind, self.load = rod, kind, np.linspace(0, 1, _CELLS)

    def model(self) -> nt.BlackBox:
        def system(_: Any, z: Tensor) -> tuple[Any, ...]:
            stiffness, mass = self.rod.matrix(z), np.eye(_CELLS)
            damping = [] if self.kind is nt.TransientSystem else [mass]
            whole = mass, *damping, stiffness, self.load
            return (stiffness, mass) if self.kind is nt.Eigenproblem else whole

        def qoi(_: Any, v: Tensor) -> Tensor:
            return v if self.kind is nt.Eigenproblem else v.real[..., 1:, self.rod.sensor]

        axes = {"times": self.times, "frequencies": self.frequencies, "count": 4}
        return type("Chain", (self.kind,), {"system": system, "qoi": qoi, **axes})()

    def output(self, t: np.ndarray) -> np.ndarray:
        matrices = self.rod.stiffness(t)
        if self.kind is nt.Eigenproblem:
            return np.linalg.eigvalsh(matrices)[:, :4]
        values, modes = np.linalg.eigh(matrices)
        shares = self.load @ modes * modes[:, self.rod.sensor]
        if self.kind is nt.FrequencyResponse:
            found = [(1 / (values + 1j * w - w * w)).real for w in self.frequencies[1:]]
        elif self.kind is nt.TransientSystem:
            found = [-np.expm1(-values * time) / values for time in self.times[1:]]
        else:
            root = -0.5 + np.sqrt(0.25 - values + 0j)
            other = -1 - root
            free = (other * np.exp(root * t) - root * np.exp(other * t) for t in self.times[1:])
            found = [(1 - (one / (other - root)).real) / values for one in free]
        return (np.stack(found, 1) * shares[:, None]).sum(2)


def matrices(seed: list[int]) -> Problem:
    draw = Draw(seed)
    kinds = nt.TransientSystem, nt.Vibration, nt.FrequencyResponse, nt.Eigenproblem
    chain = _Chain(_Rod(draw), kinds[seed[1] % 4])
    return Problem(draw.laws, chain.output, solver=chain.model())


def shapes(seed: list[int]) -> Problem:
    draw = Draw(seed)
    beam, kinds = _Beam(draw), (nt.Vibration, nt.FrequencyResponse, nt.Eigenproblem)
    if seed[1] % 4 == 3:
        return Problem(draw.laws, beam.output, solver=_Assembled(beam))
    chain = _Chain(beam, kinds[seed[1] % 4])
    return Problem(draw.laws, chain.output, solver=chain.model())


def _exported(model: Any, random: np.random.Generator) -> Any:
    """Return the model with two supports at the end, in one triangle, and rounded."""
    on_diagonal = random.choice([1.0, 1e20, 1e36])
    stored = [np.tril, np.triu][random.integers(2)]
    digits = random.choice([9, 12, 17])
    clean = model.system

    def written(part: Any) -> np.ndarray:
        part = part.toarray() if sparse.issparse(part) else np.asarray(part)
        if part.ndim == 1:
            return np.r_[part, 0, 0]
        part = stored(linalg.block_diag(part, on_diagonal * np.eye(2)))
        return np.char.mod(f"%.{digits - 1}e", part).astype(float)

    def system(_: Any, z: Tensor) -> tuple[np.ndarray, ...]:
        # Masses of 1 would leave it open whether a unit row is a support.
        return tuple(written(0.01 * part) for part in clean(z))

    members: dict[str, Any] = {"system": system}
    if isinstance(model, nt.LinearSystem | nt.TransientSystem):
        # Half a rod with much decay is also the matrix of transport, so the study would ask.
        members["one_triangle"] = True
    model.__class__ = type("Exported", (type(model),), members)
    return model


def exports(seed: list[int]) -> Problem:
    """All five classes of matrices, as finite-element programs write them."""
    draw = Draw(seed)
    rod = _Rod(draw)
    kinds = nt.TransientSystem, nt.Vibration, nt.FrequencyResponse, nt.Eigenproblem
    if seed[1] % 5 == 4:
        return Problem(draw.laws, rod.output, solver=_exported(_Assembled(rod), draw.random))
    chain = _Chain(rod, kinds[seed[1] % 5])
    return Problem(draw.laws, chain.output, solver=_exported(chain.model(), draw.random))


def curves(seed: list[int]) -> Problem:
    """A pulse, a front, two pulses, a pulse that may be absent, or a fall that ends early."""
    draw, kind, axis = Draw(seed), seed[1] % 5, np.linspace(0, 1, 80)
    parts, width = [draw.smooth() for _ in range(3)], draw.size_between(0.02, 0.08)
    middles = [part(draw.sample).mean() for part in parts]

    def scores(t: np.ndarray) -> list[np.ndarray]:
        pairs = zip(parts, middles, strict=True)
        return [np.tanh((part(t) - middle) / 3)[:, None] for part, middle in pairs]

    def end(t: np.ndarray) -> np.ndarray:
        return 0.7 + 0.3 * scores(t)[0][:, 0] if kind == 4 else np.ones(len(t))

    def values(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        first, second, height = scores(t)
        if kind == 4:
            share = np.minimum(x / end(t)[:, None], 1)
            return 1 + (2 + height) * (1 - share ** (4 + 2 * second))
        s = (x - 0.35 - 0.25 * first) / width
        main = (2 + height) * (np.tanh(s) if kind == 1 else np.exp(-(s**2)))
        other = np.exp(-(((x - 0.75 - 0.15 * second) / width) ** 2))
        return main + other * [0, 0, 1, 4 * np.maximum(height, 0)][kind]

    def solve(z: Tensor) -> nt.Curve:
        t = problem.standardised(z.numpy()[None])
        steps = np.linspace(0, end(t)[0], 400 + int(1e4 * abs(t.sum())) % 200)
        return nt.Curve(steps, values(t, steps)[0], axis)

    problem = Problem(draw.laws, lambda t: values(t, axis), {"rough"}, solver=solve, end=end)
    return problem


def choices(seed: list[int]) -> Problem:
    """A count, and a choice that shifts one more input and scales the output."""
    draw = Draw(seed, fewest=3)
    random, base = draw.random, draw.smooth()
    size = int(random.integers(2, 7))
    shares, shifts = random.dirichlet(np.full(size, 2.0)), random.normal(size=size)
    factors = np.exp(random.normal(size=size) * draw.size_between(0.02, 0.5))
    counts = stats.randint(2, random.integers(4, 12)), stats.poisson(4), stats.binom(12, 0.3)
    codes = stats.rv_discrete(values=(range(size), shares))
    laws = [counts[seed[1] % 3], codes, *draw.laws[2:]]
    labels = nt.Categorical({f"kind {n}": share for n, share in enumerate(shares)})

    def formula(t: np.ndarray) -> np.ndarray:
        own, t = np.rint(t[:, 1] * codes.std() + codes.mean()).astype(int), t.copy()
        t[:, 1] = shifts[own]
        return factors[own] * base(t)

    inputs = {f"x{n + 1}": labels if n == 1 else law for n, law in enumerate(laws)}
    return Problem(laws, formula, inputs=inputs)


def random_field(seed: list[int]) -> Problem:
    """The head halfway through a layer of log-normal conductivity, and a gradient across it."""
    random = np.random.default_rng(seed)
    kernel = ("exponential", "matern32", "matern52", "gaussian")[seed[1] % 4]
    length, std, x = random.uniform(0.2, 0.8), random.uniform(0.2, 1), (np.arange(40) + 0.5) / 40
    layer = nt.RandomField(x, length, std, kernel, 0.9, lognormal=True)

    def head(t: np.ndarray) -> np.ndarray:
        resistance = 1 / layer(t[:, :-1]).numpy()
        flux = ((resistance @ x) / 40 + 0.05 * t[:, -1]) / resistance.mean(1)
        return 1 + ((flux[:, None] - x) * resistance)[:, :20].sum(1) / 10

    laws = [stats.norm()] * layer.count + [stats.uniform()]
    return Problem(laws, head, inputs={"k": layer, "gradient": laws[-1]})


def levels(seed: list[int]) -> Problem:
    """A smooth or kinked output. Its coarse model is close, far off, unrelated, or one of two."""
    draw, kind = Draw(seed), seed[1] % 4
    base, other, plane = draw.smooth(), draw.smooth(), draw.plane()
    bend, miss = draw.random.choice([0, 0, 1]), draw.size_between(0.02, 0.1) * (1, 5, 0, 1)[kind]
    problem = Problem(
        draw.laws, lambda t: base(t) + bend * abs(plane(t)), {"rough"} if bend else set()
    )

    def level(share: float, size: float) -> Callable[[Tensor], np.ndarray]:
        def solve(z: Tensor) -> np.ndarray:
            t = problem.standardised(z.numpy()[None])
            return share * problem.formula(t) + size * other(t)

        return solve

    coarse = [level(0.0, 1.0) if kind == 2 else level(1 - miss, miss)]
    coarse = [level(1 - 4 * miss, 4 * miss)] * (kind == 3) + coarse
    costs = draw.size_between(3, 10) ** np.linspace(0, 1, len(coarse) + 1)
    problem.solver = nt.Levels([*coarse, level(1.0, 0.0)], costs)
    return problem


def nonlinear(seed: list[int]) -> Problem:
    """A chain of stiffening springs, loaded so that its last one stretches by a smooth formula."""
    draw = Draw(seed)
    formula = draw.smooth()
    size = float(np.abs(formula(draw.sample)).mean())

    def forces(v: Tensor) -> Tensor:
        stretches = v.diff(prepend=v.new_zeros(1)) / size
        return stretches + stretches**3

    class Chain(nt.NonlinearSystem):
        def first_guess(self, z: Tensor) -> np.ndarray:
            return np.zeros(_CELLS)

        def residual(self, z: Tensor, v: Tensor) -> Tensor:
            load = forces(v.new_tensor(problem.truth(z.numpy()[None])[0]))
            return forces(v).diff(append=load)

        def qoi(self, v: Tensor) -> Tensor:
            return v[..., -1:] / _CELLS

    problem = Problem(draw.laws, formula, solver=Chain())
    return problem


FAMILIES = {
    family.__name__: family
    for family in (
        *(smooth, kinks, straight_jump, curved_jump, jump_with_corners, several_jumps),
        *(wrapped_angle, narrow_peak, far_pole, even_noise, uneven_noise, uneven_field, equation),
        *(matrices, curves, choices, random_field, levels, shapes, exports, nonlinear),
    )
}


def problem_of(family: str, seed: int) -> Problem:
    return FAMILIES[family]([list(FAMILIES).index(family), seed])
