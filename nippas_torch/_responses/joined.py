"""Responses that are put together from others."""

import torch
from torch import Tensor

from nippas_torch._polynomials.expansion import Response
from nippas_torch._responses.export import Export


class Lifted(Response, kind="lifted"):
    """offset + inner @ output_basis, and then the values of the response that is `beside` it."""

    inner: Response
    offset: Tensor
    output_basis: Tensor | None
    beside: Response | None

    @classmethod
    def of(cls, exports: list[Export]) -> "Lifted":
        first = exports[0]
        beside = cls.of(exports[1:]) if exports[1:] else None
        return cls(
            inner=first.response,
            offset=first.offset,
            output_basis=first.output_basis,
            beside=beside,
        )

    def narrowed(self, columns: Tensor) -> Response:
        if self.beside is not None:
            return super().narrowed(columns)
        inner = self.inner.narrowed(columns) if self.output_basis is None else self.inner
        output_basis = None if self.output_basis is None else self.output_basis[:, columns]
        return Lifted(
            inner=inner, offset=self.offset[columns], output_basis=output_basis, beside=None
        )

    @property
    def own_work(self) -> int:
        return 0 if self.output_basis is None else self.output_basis.numel()

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        core = self.inner(x, z)
        values = self.offset + (core if self.output_basis is None else core @ self.output_basis)
        return values if self.beside is None else torch.cat([values, self.beside(x, z)], 1)


class Norms(Response, kind="norms"):
    """`factor` times the norm (B, 1) of a response, and then the values of the one `beside` it."""

    inner: Response
    factor: float
    beside: Response | None

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        norm = self.factor * self.inner(x, z).norm(dim=1, keepdim=True)
        return norm if self.beside is None else torch.cat([norm, self.beside(x, z)], 1)
