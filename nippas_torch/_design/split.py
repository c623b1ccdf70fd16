"""Splits a space into the inputs that are chosen, and those that stay uncertain."""

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.parts import rebuilt
from nippas_torch._base.tensors import nearest
from nippas_torch._polynomials.laws import ProductLaw
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.correlated import CopulaLaw, are_independent
from nippas_torch._spaces.domain import Domain
from nippas_torch._tables.labels import order_of


class Split:
    """A design v (n,) in [-1, 1]^n replaces the chosen `axes` of a point of the `base`.

    The base is the domain, or a region's parent if some inputs stay uncertain.
    """

    def __init__(self, domain: Domain, chosen: list[str]) -> None:
        self.domain = domain
        for name in domain.notation.fields.keys() & chosen:
            raise InputError(f"input {name!r} is a random field, so it cannot be chosen")
        self.columns = order_of(chosen, domain.names, "the design's inputs")
        varies = domain.chart.outward.any(0)
        bounds = domain.chart.bounds
        for name, column in zip(chosen, self.columns, strict=True):
            if not varies[column]:
                raise InputError(
                    f"input {name!r} is fixed, so it cannot be chosen; give it a range"
                )
            if not bounds[:, column].isfinite().all():
                raise InputError(
                    f"input {name!r} is to be chosen, so give it a range (lower, upper)"
                )
        #: Whether no input stays uncertain.
        self.is_plain = int(varies.sum()) == len(chosen)
        self.base: Domain = domain
        if domain.origin and not self.is_plain:
            self.base = rebuilt(domain.origin[0], domain.law.device)
        outward = self.base.chart.outward
        is_chosen = outward[:, self.columns].any(1)
        self.axes = is_chosen.nonzero().flatten()
        lattice = self.base.law.lattice
        axes = self.axes.tolist()
        #: The values of each discrete entry of a design, and the entries that are continuous.
        self._nodes = {n: self.base.law.nodes(a) for n, a in enumerate(axes) if lattice.counts[a]}
        self._unordered = [n for n, axis in enumerate(axes) if axis in lattice.unordered]
        self.continuous = [n for n in range(len(axes)) if n not in self._nodes]
        if not self.is_plain and isinstance(domain.law, CloudLaw) and domain.origin is None:
            raise InputError(
                "this space is known only through points, so no input can be chosen apart from the "
                "others; for a stored .where region, give Study.open its space"
            )
        self._inside = self.base.chart(domain.chart.inverse(domain.spread_evenly(256, 0)))
        if not (self.is_plain or self._is_independent(is_chosen)):
            raise InputError(
                f"the chosen inputs {chosen} and the uncertain ones depend on each other in this "
                "space; use Independent or GaussianCopula, with conditions on chosen inputs only"
            )
        #: Whether some designs in [-1, 1]^n are not allowed.
        self.is_cut = not isinstance(domain.law, ProductLaw | CopulaLaw)

    def _is_independent(self, is_chosen: Tensor) -> bool:
        if not are_independent(self.base.law, is_chosen):
            return False
        if self.domain.predicate is None:
            return True
        mixed = self.base.spread_evenly(4096, 1)
        mixed[:, self.axes] = self._inside[:, self.axes].repeat(16, 1)
        return bool(self.domain.predicate(self.base.chart.inverse(mixed)).all())

    def designs_of(self, x: Tensor) -> Tensor:
        """Return the designs (B, n) of the domain's reference points (B, k)."""
        is_own = self.base is self.domain
        return (x if is_own else self.base.chart(self.domain.chart.inverse(x)))[:, self.axes]

    def choice_of(self, design: Tensor) -> tuple[int, ...]:
        """Return which value each discrete entry of a design has."""
        return tuple(int(nearest(nodes, design[n, None])) for n, nodes in self._nodes.items())

    def shares_choice(self, designs: Tensor, design: Tensor) -> Tensor:
        return ((designs - design)[:, list(self._nodes)].abs() < 1e-9).all(1)

    def neighbours(self, design: Tensor) -> list[Tensor]:
        """Return the allowed designs with another category, or another count near its own."""
        found = []
        for (entry, nodes), own in zip(self._nodes.items(), self.choice_of(design), strict=True):
            # Longer steps cross a long range of counts in few moves.
            steps = range(1, len(nodes)) if entry in self._unordered else (1, 8, 64, 512)
            for place in (own + sign * step for step in steps for sign in (-1, 1)):
                if 0 <= place < len(nodes):
                    found.append(design.clone())
                    found[-1][entry] = nodes[place]
        return [one for one in found if self.allows(one[None])]

    def snapped(self, designs: Tensor) -> Tensor:
        """Move designs (D, n) into their ranges, and to the nearest value of a discrete input."""
        designs = designs.clamp(-1, 1)
        for entry, nodes in self._nodes.items():
            designs[:, entry] = nodes[nearest(nodes, designs[:, entry])]
        return designs

    def joined(self, designs: Tensor, points: Tensor) -> Tensor:
        """Return the domain's points (D S, k) for designs (D, n) at the base's points (S, k)."""
        x = points.repeat(len(designs), 1)
        x[:, self.axes] = designs.repeat_interleave(len(points), 0)
        return x if self.base is self.domain else self.domain.chart(self.base.chart.inverse(x))

    def inputs(self, design: Tensor) -> Tensor:
        """Return the values (n,) of the chosen inputs, in the order of their names."""
        return self.domain.chart.inverse(self.joined(design[None], self._inside[:1]))[
            0, self.columns
        ]

    def allows(self, designs: Tensor) -> Tensor:
        x = self.joined(designs, self._inside[:1])
        return ((self.domain.law.clamp(x) - x).abs().amax(1) < 1e-12) & self.domain.allows(x)

    def gauge(self, designs: Tensor, centre: Tensor) -> Tensor:
        """Return how far (B,) designs are on the way from `centre` to the edge; it is one there.

        This turns a condition that only says yes or no into one that an optimiser can follow.
        """
        lengths = (designs - centre).norm(dim=1, keepdim=True)
        rays = (designs - centre) / lengths.clamp_min(1e-300)
        grid = torch.linspace(0, 1, 33, dtype=centre.dtype, device=centre.device)
        reach = torch.zeros_like(lengths)
        width = 2 * len(centre) ** 0.5
        for _ in range(9):
            along = centre + (reach + width * grid[1:])[..., None] * rays[:, None]
            is_in = self.allows(along.flatten(0, 1).clamp(-1, 1)).reshape(len(rays), -1)
            reach = reach + width * grid[is_in.long().cumprod(1).sum(1, True)]
            width = width / 32
        return (lengths / reach.clamp_min(1e-14))[:, 0]
