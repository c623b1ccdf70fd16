"""Laws that are known through equally likely points."""

from functools import cached_property

import torch
from scipy.spatial import KDTree
from torch import Tensor

from nippas_torch._base.tensors import identity
from nippas_torch._polynomials.bases import Basis
from nippas_torch._polynomials.laws import Law, ProductLaw


class CloudLaw(Law, kind="cloud law"):
    """Equally likely `points` (S, k). The law `around` them gives the basis and the domain."""

    points: Tensor
    around: Law

    def __init__(self, points: Tensor, around: Law) -> None:
        super().__init__(points=points, around=around)

    @property
    def hull(self) -> Law:
        return self.around

    @property
    def factors(self) -> ProductLaw:
        return self.hull.factors

    @property
    def marginal_law(self) -> Law:
        return self.hull

    def at_scores(self, scores: Tensor) -> Tensor:
        rows = (torch.special.ndtr(scores[:, 0]) * len(self.points)).long()
        return self.points[rows.clamp_max(len(self.points) - 1)]

    def log_density(self, x: Tensor) -> Tensor:
        return self.hull.log_density(x)

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        return self.hull.basis(indices, chebyshev=chebyshev)

    def flattened(self) -> Law:
        return CloudLaw(self.points, self.hull.flattened())

    def clamp(self, x: Tensor) -> Tensor:
        return self.hull.clamp(x)

    @cached_property
    def _neighbourhood(self) -> tuple[KDTree, float]:
        points = self.points.detach().cpu().unique(dim=0).numpy()
        tree = KDTree(points)
        gaps = tree.query(points[:: max(1, len(points) // 2048)], k=2)[0][:, 1]
        if not self.lattice.continuous:
            return tree, 1e-6
        return tree, 2 * float(gaps.max())

    def covers(self, x: Tensor) -> Tensor:
        tree, reach = self._neighbourhood
        # Allowing a neighbour twice as far as the nearest keeps this quick with many inputs.
        distances = tree.query(x.detach().cpu().numpy(), eps=float(x.shape[1] > 4))[0]
        return torch.from_numpy(distances <= reach).to(x.device)


def enclosing_box(points: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """Return the centre (d,) and the half axes (k, d) of a tight box around the points.

    The box is turned if that makes it much smaller, and has no axis where the points are flat.
    """
    centred = points - points.mean(0)
    axes = identity(points.shape[1], points)[points.amax(0) > points.amin(0)]
    _, sizes, turned = torch.linalg.svd(centred, full_matrices=False)
    turned = turned[sizes > 1e-9 * sizes[0]]

    def log_volume(frame: Tensor) -> Tensor:
        along = centred @ frame.T
        return (along.amax(0) - along.amin(0)).log().sum()

    if len(turned) < len(axes) or log_volume(turned) < log_volume(axes) - 1:
        largest = turned.abs().argmax(1, keepdim=True)
        axes = turned * turned.gather(1, largest).sign()
    along = centred @ axes.T
    lower = along.amin(0)
    upper = along.amax(0)
    centre = points.mean(0) + (lower + upper) / 2 @ axes
    return centre, axes * ((1 + margin) * (upper - lower) / 2)[:, None]


class ZoomedLaw(Law, kind="zoomed law"):
    """The box x = centre + u @ axes inside a `parent` law, with the parent's density."""

    parent: Law
    centre: Tensor
    axes: Tensor

    def __init__(self, parent: Law, centre: Tensor, axes: Tensor) -> None:
        super().__init__(parent=parent, centre=centre, axes=axes)
        self._box = ProductLaw.uniform(len(axes), axes.device)

    @property
    def factors(self) -> ProductLaw:
        return self._box

    def place(self, factor_values: Tensor) -> Tensor:
        return factor_values

    def log_density(self, x: Tensor) -> Tensor:
        return self.parent.log_density(self.centre + x @ self.axes)

    def basis(self, indices: Tensor, *, chebyshev: bool = False) -> Basis:
        return self._box.basis(indices, chebyshev=chebyshev)

    def flattened(self) -> Law:
        return ZoomedLaw(self.parent.flattened(), self.centre, self.axes)

    def covers(self, x: Tensor) -> Tensor:
        outer = self.centre + x @ self.axes
        return ((self.parent.clamp(outer) - outer).abs() < 1e-9).all(1)
