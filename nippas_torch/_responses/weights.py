"""The weights of an affinely decomposed equation, as a function of the inputs."""

import torch
from torch import Tensor

from nippas_torch._polynomials.expansion import Expansion, Response


class WeightModel(Response, kind="weight model"):
    """The functions a_p and b_m without the solver: affine in z, plus a polynomial if needed."""

    centre: Tensor
    slopes: Tensor
    rest: Expansion | None

    def __init__(self, centre: Tensor, slopes: Tensor, rest: Expansion | None) -> None:
        super().__init__(centre=centre, slopes=slopes, rest=rest)

    @property
    def own_work(self) -> int:
        # Each factor of a polynomial is gathered from a table, which costs many products' time.
        return 0 if self.rest is None else 60 * self.rest.basis.rows.numel()

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        affine = self.slopes[0] + (z - self.centre) @ self.slopes[1:]
        return affine if self.rest is None else affine + self.rest(x)


def constant_weight(like: Tensor) -> WeightModel:
    """Return the weight one, for inputs like this point (d,)."""
    slopes = like.new_zeros(1 + len(like), 1)
    slopes[0] = 1
    return WeightModel(torch.zeros_like(like), slopes, None)


class EntryWeights(Response, kind="entry weights"):
    """The weights of fixed matrices, as `mixing` of a few entries of the assembled one.

    An entry is a `plain` polynomial, or its sign times the exponential of one.
    """

    plain: Expansion
    logarithms: Expansion
    signs: Tensor
    mixing: Tensor

    def __init__(
        self, plain: Expansion, logarithms: Expansion, signs: Tensor, mixing: Tensor
    ) -> None:
        super().__init__(plain=plain, logarithms=logarithms, signs=signs, mixing=mixing)

    @property
    def own_work(self) -> int:
        return (
            self.mixing.numel()
            + self.plain.coefficients.numel()
            + self.logarithms.coefficients.numel()
        )

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        entries = torch.cat([self.plain(x), self.signs * self.logarithms(x).clamp_max(80).exp()], 1)
        return entries @ self.mixing


class Joined(Response, kind="joined"):
    """Two responses side by side."""

    first: Response
    second: Response

    def __init__(self, first: Response, second: Response) -> None:
        super().__init__(first=first, second=second)

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return torch.cat([self.first(x, z), self.second(x, z)], 1)


class Monomials(Response, kind="monomials"):
    """Products of whole powers (M, d) of z / `units`, times the `coefficients` (M, R)."""

    units: Tensor
    powers: Tensor
    coefficients: Tensor

    @property
    def own_work(self) -> int:
        return 30 * self.powers.numel() + self.coefficients.numel()

    def forward(self, x: Tensor, z: Tensor) -> Tensor:
        return ((z / self.units)[:, None] ** self.powers).prod(2) @ self.coefficients
