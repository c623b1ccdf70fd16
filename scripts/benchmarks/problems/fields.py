"""Fields on a square with random parameters, whose truth is cheap to evaluate."""

import numpy as np
from torch import Tensor

import nippas_torch as nt
from benchmarks.problems.families import Draw, Problem

KINDS = ("bump", "vectors", "contact", "remeshed")
_SIDE = 15


def square(side: int) -> nt.Mesh:
    """Return the unit square with `side` points along each edge."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
    firsts = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    return nt.Mesh(points, {"quad": firsts + np.array([0, 1, side + 1, side])})


class RandomFieldProblem:
    """A bump whose height, place and width depend on the inputs.

    As "contact" it is cut off at zero. As "remeshed", each solve has a mesh of its own.
    """

    def __init__(self, kind: str, seed: int) -> None:
        draw = Draw([100 + KINDS.index(kind), seed])
        self.kind = kind
        self._formulas = [draw.smooth() for _ in range(3)]
        self._means = [one(draw.sample).mean() for one in self._formulas]
        self._scale = draw.size_between(1e-6, 1e9)
        self._shift = draw.size_between(0.01, 0.08)
        self._inputs = Problem(draw.laws, self._formulas[0])
        self.space = self._inputs.space
        self.mesh = square(_SIDE)

    def truth(self, z: Tensor, mesh: nt.Mesh | None = None) -> np.ndarray:
        """Return the fields (B, n) or (B, n, 2)."""
        t = self._inputs.standardised(z.numpy())
        pairs = zip(self._formulas, self._means, strict=True)
        height, place, width = (3 * np.tanh((one(t) - mean) / 3)[:, None] for one, mean in pairs)
        x, y = (mesh or self.mesh).points.numpy().T
        x = x - 0.45 - self._shift * place
        bump = np.exp(0.15 * height - (x**2 + (y - 0.55) ** 2) / (0.1 * np.exp(0.15 * width)))
        if self.kind == "vectors":
            return self._scale * np.stack([x * bump, (y - 0.55) * bump], 2)
        return self._scale * ((bump - 0.55).clip(0) if self.kind == "contact" else bump)

    def __call__(self, z: Tensor) -> dict[str, nt.Field]:
        mesh = self.mesh
        if self.kind == "remeshed":
            mesh = square(_SIDE + int(1e6 * abs(float(z[0])) % 4))
        return {"u": nt.Field(mesh, self.truth(z[None], mesh)[0])}
