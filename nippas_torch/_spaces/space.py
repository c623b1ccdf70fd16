"""What every space offers, and the part of one where a predicate holds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.limits import MAX_INPUTS, check_inputs
from nippas_torch._base.tensors import CPU, as_count, normal, seeded_generator
from nippas_torch._spaces.cloud import CloudLaw, ZoomedLaw, enclosing_box
from nippas_torch._spaces.domain import Domain, Predicate

_CLOUD_SIZE = 2**16
_MAX_TRIAL_VALUES = 2**24
_FEWEST_POINTS = 50
# Below this share of its parent, a region gets coordinates of its own.
_SMALL_SHARE = 0.2


class Space:
    """The uncertain inputs and their joint density. Make one with `Box` or another subclass.

    >>> isinstance(nt.Box({"a": (0, 1)}), nt.Space)
    True
    """

    def __init__(self, domain: Domain) -> None:
        check_inputs(domain.law.dimension)
        self._domain = domain

    @property
    def names(self) -> list[str]:
        """The inputs' names, in the order of a point's entries."""
        return list(self._domain.names)

    @property
    def _error(self) -> float:
        """How far the space itself may be off, in its own deviations."""
        return 0.0

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Return (count, d) independent draws. The same `seed` gives the same ones.

        >>> study.space.sample(5, seed=1).shape
        torch.Size([5, 2])
        """
        generator = seeded_generator(CPU, "sample", as_count(seed, "seed", 0))
        return self._draw(as_count(count, "count", 0), generator)

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        law = self._domain.law
        return self._domain.chart.inverse(law.at_scores(normal(generator, count, law.dimension)))

    def log_prob(self, z: Any) -> Tensor:
        """Return the log density (...) at z (..., d); -inf outside the space.

        On a space that is flat in R^d it is the density per unit of surface. A discrete input
        counts with its probability.

        >>> round(nt.Box({"a": (0, 4)}).log_prob([1.0]).exp().item(), 6)
        0.25
        """
        return self._pointwise(self._log_prob, z)

    def _log_prob(self, z: Tensor) -> Tensor:
        raise InputError("a space that was read from a file has no log_prob; use the original")

    def contains(self, z: Any) -> Tensor:
        """Tell which points z (..., d) lie in the space.

        >>> nt.Box({"a": (0, 4)}).contains([[1.0], [5.0]]).tolist()
        [True, False]
        """
        return self._pointwise(self._domain.contains, z)

    def unpack(self, z: Any) -> dict[str, Any]:
        """Return the inputs at z (d,) by name: numbers, labels, and a field's values at its points.

        For points (B, d), each entry is a tensor or a list with B rows.

        >>> plies = torch.distributions.Binomial(6, 0.5)
        >>> nt.Independent({"plies": plies, "load": (1, 2)}).unpack([3.0, 1.5])
        {'plies': 3, 'load': 1.5}
        """
        domain = self._domain
        points = domain.as_points(z)
        notation = domain.notation
        if points.ndim > 2:
            raise InputError(f"unpack() takes one point or rows of them, got {tuple(points.shape)}")
        rows = points.reshape(-1, points.shape[-1])
        found = dict[str, Any]()
        for name, columns in notation.groups.items():
            if name in notation.fields:
                if name not in domain.fields:
                    raise InputError(
                        f"the random field {name!r} is not stored; use the original space's unpack"
                    )
                found[name] = domain.fields[name](points[..., columns])
                continue
            column = rows[:, columns[0]]
            one = notation.discrete.get(name, {})
            labels = one.get("labels")
            numbers = column.tolist() if one.get("is_whole") else []
            values = [notation.value(name, number) for number in numbers]
            for value in (v for v in values if not isinstance(v, str if labels else int)):
                raise InputError(f"unpack(): input {name!r} cannot be {value}")
            if points.ndim == 1:
                found[name] = values[0] if values else column.item()
            else:
                found[name] = values if labels else column.long() if values else column
        return found

    def _pointwise(self, function: Callable[[Tensor], Tensor], z: Any) -> Tensor:
        points = self._domain.as_points(z)
        flat = points.detach().reshape(-1, points.shape[-1]).cpu()
        return function(flat).reshape(points.shape[:-1]).to(points.device)

    def where(self, condition: Predicate) -> "Space":
        """Keep the part where `condition`, (B, d) -> (B,) bool, holds: any shape, holes too.

        >>> half = nt.Box({"a": (0, 1), "b": (0, 1)}).where(lambda z: z[:, 0] < z[:, 1])
        >>> half.contains([[0.2, 0.7], [0.7, 0.2]]).tolist()
        [True, False]
        """
        return Region(self, condition)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._domain.notation.groups)})"


def check_rank(rows: Tensor) -> None:
    """Refuse rows (S, d) that span too many directions, without the time that factorising takes."""
    if min(rows.shape) <= MAX_INPUTS:
        return
    scaled = (rows / rows.norm(dim=0)).nan_to_num(0.0, 0.0, 0.0)
    probes = normal(seeded_generator(CPU, "rank"), rows.shape[1], MAX_INPUTS + 1)
    sizes = torch.linalg.svdvals(scaled @ probes)
    if sizes[-1] > 1e-8 * sizes[0]:
        check_inputs(int(scaled.any(0).sum()))


def checked_names(names: Sequence[str] | None, count: int, prefix: str = "z") -> list[str]:
    if names is None:
        return [f"{prefix}{number + 1}" for number in range(count)]
    if isinstance(names, str) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"names must be a list of non-empty strings, got {names!r}")
    if len(names) != count:
        raise InputError(f"{len(names)} names were given for {count} values: {list(names)}")
    if len(set(names)) < count:
        raise InputError(f"names must differ from each other, got {list(names)}")
    return list(names)


class Region(Space):
    """A space restricted by a condition; made by `Space.where`."""

    def __init__(self, parent: Space, condition: Predicate) -> None:
        if not callable(condition):
            raise InputError(f"where() needs a function of the points, got {condition!r:.80}")
        if isinstance(parent, Region):
            self._parent: Space = parent._parent
            self._conditions: list[Predicate] = [*parent._conditions, condition]
        else:
            self._parent = parent
            self._conditions = [condition]
        outer = self._parent._domain
        points, self._share = self._cloud(outer)
        chart = outer.chart
        hull = outer.law.hull
        if self._share < _SMALL_SHARE and not hull.lattice.discrete:
            centre, axes = enclosing_box(points, margin=0.02)
            chart = chart.within(centre, axes)
            hull = ZoomedLaw(hull, centre, axes)
            points = (points - centre) @ torch.linalg.pinv(axes)
        super().__init__(outer.with_law(chart, CloudLaw(points, hull)))
        self._domain.predicate = self._holds
        self._domain.origin = (outer, self._share)

    def _holds(self, z: Tensor) -> Tensor:
        result = torch.ones(len(z), dtype=torch.bool, device=z.device)
        for condition in self._conditions:
            answer = torch.as_tensor(condition(z), device=z.device)
            if answer.shape != result.shape or answer.dtype != torch.bool:
                raise InputError(
                    f"where(): for points of shape {tuple(z.shape)} the condition must return "
                    f"{len(z)} booleans, but gave {answer.dtype} of shape {tuple(answer.shape)}; "
                    "index inputs as z[:, i]"
                )
            result &= answer
        return result

    def _cloud(self, outer: Domain) -> tuple[Tensor, float]:
        """Return quasi-random points of the region, and its probability in the parent."""

        def inside(x: Tensor) -> Tensor:
            return x[self._holds(outer.chart.inverse(x))]

        if isinstance(outer.law, CloudLaw):
            trials = len(outer.law.points)
            points = inside(outer.law.points)
            fewest = 2
        else:
            trials = _CLOUD_SIZE
            fewest = _FEWEST_POINTS
            points = inside(outer.spread_evenly(trials, 0))
            wanted = trials * _CLOUD_SIZE / max(len(points), 1)
            most = max(trials, min(wanted, _MAX_TRIAL_VALUES / max(4, outer.law.dimension)))
            batch = min(2 ** round(math.log2(most)), 2**19)
            batches = [
                inside(outer.spread_evenly(batch, seed)) for seed in range(round(most / batch))
            ]
            trials = batch * len(batches)
            points = torch.cat(batches)
        if len(points) < fewest:
            raise InputError(
                f"where(): the region is empty or too small: {len(points)} of {trials} points of "
                "the space satisfy the condition; check it, or tighten the space around the region"
            )
        return points, len(points) / trials

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        batch = min(2**19, math.ceil(2 * (count + 8) / self._share))
        found: list[Tensor] = []
        while not found or sum(map(len, found)) < count:
            draws = self._parent._draw(batch, generator)
            found.append(draws[self._holds(draws)])
        return torch.cat(found)[:count]

    def _log_prob(self, z: Tensor) -> Tensor:
        density = self._parent._log_prob(z) - math.log(self._share)
        return torch.where(self._holds(z), density, -torch.inf)


def domain_of(space: Space) -> Domain:
    """Return what the rest of the package knows of a space. Users do not see it."""
    return space._domain
