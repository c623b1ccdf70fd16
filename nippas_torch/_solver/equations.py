"""Black boxes for solvers that step in time, and for those that assemble a matrix."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._solver.assembling import Assembling
from nippas_torch._solver.blackbox import BlackBox, Solution
from nippas_torch._solver.direct import steady
from nippas_torch._solver.systems import System, system_of


class TimeDependent(BlackBox):
    """A solver of  M dv/dt + sum_l g_l(z) * L_l(v) = S(z, t).

    Set `times` (T,), the start included, and define `coefficients` (B, L). Set `linear = True`, or
    define `operators`. `forward(z)` returns `Solution(values (T, n), terms (T, L, n))`; with
    `operators` the terms may be left out. The time scheme is found from the trajectories.

    >>> class Decay(nt.TimeDependent):  # v' + z v = 0, from v = 1
    ...     times, linear = torch.linspace(0, 1, 11, dtype=torch.float64), True
    ...     def forward(self, z):
    ...         v = torch.exp(-z * self.times)[:, None]
    ...         return nt.Solution(v, terms=v[:, None])
    ...     def coefficients(self, z):
    ...         return z
    ...     def initial(self, z):
    ...         return torch.ones(len(z), 1)
    >>> nt.Study(Decay(), nt.Box({"rate": (1, 2)})).run(5, progress=False).fit
    'reduced'
    """

    #: The times (T,) of the stored fields, the start included.
    times: Any

    def source(self, z: Tensor) -> Tensor:
        """Return S, shape (B, n), or (B, T, n) if it varies in time, at z (B, d). Default: zero."""
        return super().source(z)

    def initial(self, z: Tensor) -> Tensor:
        """Return v at the start, shape (B, n), at z (B, d). The default is zero."""
        return z.new_zeros(len(z), 1)

    def mass(self, v: Tensor) -> Tensor:
        """Return M v, shape (..., n), for v (..., n). The default is v itself."""
        return v

    def qoi(self, v: Tensor) -> Tensor:
        """Return the output (..., q), linear in v (..., T, n). The default is the last field."""
        return v[..., -1, :]


class LinearSystem(Assembling):
    """A solver of  A(z) v = b(z), with any dependence on z. Define `system`.

    `system(z)` returns (A, b). The study calls it at further points too, and interpolates the
    matrices.

    >>> class Springs(nt.LinearSystem):
    ...     def system(self, z):
    ...         a, b = z.exp().tolist()
    ...         return [[a + b, -b], [-b, b]], [0.0, 1.0]
    >>> Springs()(torch.zeros(2)).values.tolist()
    [1.0, 2.0]
    """

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). The default is a sparse direct solve."""
        return self._solved(z)

    def _default_solver(self, z: Tensor, system: System) -> Solution:
        return Solution(steady(system))

    def _assembled(self, z: Tensor) -> System:
        system = system_of(self, z, "Ab")
        return replace(system, loads=system.loads + 0j) if system.is_complex else system


def times_of(model: Any) -> Tensor:
    times = _axis(model, "times", "the times of its stored fields")
    if times.ndim != 1 or len(times) < 2 or not (times.diff() > 0).all():
        name = type(model).__name__
        raise ModelError(f"{name}.times must be two or more rising numbers, got {times!r:.80}")
    return times


def frequencies_of(model: Any) -> Tensor:
    found = _axis(model, "frequencies", "the angular frequencies of its sweep")
    if found.ndim != 1 or not len(found) or not found.isfinite().all():
        name = type(model).__name__
        raise ModelError(f"{name}.frequencies must be one or more numbers, got {found!r:.80}")
    return found


def _axis(model: Any, name: str, meaning: str) -> Tensor:
    if getattr(model, name, None) is None:
        raise ModelError(f"{type(model).__name__} must set `{name}`, {meaning}")
    try:
        return as_tensor(getattr(model, name), name, CPU).detach()
    except InputError as error:
        raise ModelError(str(error)) from None
