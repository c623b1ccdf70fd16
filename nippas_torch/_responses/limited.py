"""Responses that keep another one within what the solves support."""

import torch
from torch import Tensor

from nippas_torch._base.tensors import can_branch
from nippas_torch._polynomials.expansion import Response


def tamed(values: Tensor, doubt: Tensor, limits: Tensor) -> Tensor:
    """Shrink what values (B, r) reach beyond `limits` (2, r), where `doubt` (B, 1) is above one."""
    inside = values.clamp(limits[0], limits[1])
    return inside + (values - inside) / (1 + doubt.square())


class Tamed(Response, kind="tamed"):
    """Leaves the range of the solves only where the norm of `doubt` is small."""

    inner: Response
    doubt: Response
    limits: Tensor

    def __init__(self, inner: Response, doubt: Response, limits: Tensor) -> None:
        super().__init__(inner=inner, doubt=doubt, limits=limits)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        values = self.inner(x, z)
        # Looking would make a device wait.
        if not (x.is_cpu and can_branch(x)) or torch.jit.is_tracing():
            return tamed(values, self.doubt(x, z).norm(dim=1, keepdim=True), self.limits)
        # The doubt costs more than the values, and changes only those beyond the limits.
        inside = values.clamp(*self.limits)
        if inside.equal(values):
            return values
        rows = (inside != values).any(1).nonzero().flatten()
        doubt = self.doubt(x[rows], z[rows]).norm(dim=1, keepdim=True)
        return values.index_copy(0, rows, tamed(values[rows], doubt, self.limits))


class OneSigned(Response, kind="one-signed"):
    """The outputs offset + inner @ output_basis, bent smoothly away from zero below their `knees`.

    `signs` is zero for an output that is left as it is.
    """

    inner: Response
    offset: Tensor
    output_basis: Tensor | None
    signs: Tensor
    knees: Tensor

    def __init__(
        self,
        inner: Response,
        offset: Tensor,
        output_basis: Tensor | None,
        signs: Tensor,
        knees: Tensor,
    ) -> None:
        super().__init__(
            inner=inner, offset=offset, output_basis=output_basis, signs=signs, knees=knees
        )

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        core = self.inner(x, z)
        outputs = self.offset + (core if self.output_basis is None else core @ self.output_basis)
        below = (self.knees - self.signs * outputs).clamp_min(0)
        bent = self.knees * (self.knees / (self.knees + below).clamp_min(1e-30))
        return torch.where((below > 0) & (self.signs != 0), self.signs * bent, outputs)


class Bounded(Response, kind="bounded"):
    """Stays between the `limits` (2, r)."""

    inner: Response
    limits: Tensor

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return self.inner(x, z).clamp(self.limits[0], self.limits[1])

    def narrowed(self, columns: Tensor) -> "Bounded":
        return Bounded(inner=self.inner.narrowed(columns), limits=self.limits[:, columns])
