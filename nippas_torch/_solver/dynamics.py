"""Black boxes for matrices in time and frequency, and for their modes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._base.options import positive_of
from nippas_torch._base.tensors import CPU, as_tensor
from nippas_torch._solver.assembling import Assembling
from nippas_torch._solver.blackbox import Solution
from nippas_torch._solver.capabilities import SINGLE_STEPS
from nippas_torch._solver.direct import sweep
from nippas_torch._solver.eigen import eigenvalues_of, lowest_modes
from nippas_torch._solver.equations import frequencies_of, times_of
from nippas_torch._solver.single_steps import bdf2, newmark
from nippas_torch._solver.systems import System, system_of
from nippas_torch._solver.time_control import controlled
from nippas_torch._tables.labels import labelled

# An output of zero has no relative error, and a study weighs each error by its output's size.
_MOST_ERROR = 1e6


class _InTime(Assembling):
    #: The times (T,) of the stored fields, the start included.
    times: Any
    #: The relative error to which the default solver refines its steps between those times.
    time_tol: float = 1e-4
    _solved_with = ("initial",)

    def initial(self, z: Tensor) -> Tensor:
        """Return the values at the start, shape (B, n), at z (B, d). The default is zero."""
        return z.new_zeros(len(z), 1)

    def qoi(self, v: Tensor) -> Tensor:
        """Return the output (..., q), linear in v (..., T, n). The default is the last field."""
        return v[..., -1, :]

    def _solve_in_time(self, z: Any, single_steps: Callable[..., np.ndarray]) -> Solution:
        if not SINGLE_STEPS.get():
            return self._solved(z)
        system = self._examined(z)[0]
        if system.give is not None:
            # Such a study has solved with its supports as they were given.
            system = self._assembled(z)
        return Solution(torch.from_numpy(single_steps(system, self._steps().numpy())))

    def _default_solver(self, z: Tensor, system: System) -> Solution:
        times = self._steps().numpy()
        tol = positive_of(self.time_tol, f"{type(self).__name__}.time_tol")
        found = controlled(system, times, tol, functools.partial(self._difference, z))
        info: dict[str, float] = {"time_steps": found.steps, "load_degree": found.load_degree}
        info |= {"step_error": found.step_error, "load_error": found.load_error}
        error = math.hypot(found.step_error, found.load_error)
        return Solution(found.states, error=error, info=info)

    def _difference(self, z: Tensor, one: np.ndarray, other: np.ndarray) -> float:
        """Return how far the outputs of two trajectories differ, relative to the second."""
        try:
            answers = [
                self._output(z.clone(), torch.from_numpy(part).to(z.device))
                for part in (one, other)
            ]
            named = [labelled(answer) for answer in answers]
            sides = [pair[1] if pair else [a] for pair, a in zip(named, answers, strict=True)]
            outputs = [
                [as_tensor(entry, "", CPU, allow_complex=True) for entry in s] for s in sides
            ]
        except Exception:
            # A study keeps the solve, and names what is wrong with the qoi.
            outputs = [[torch.from_numpy(one)], [torch.from_numpy(other)]]
        ratios = ((a - b).norm() / b.norm() for a, b in zip(*outputs, strict=True))
        return max(
            float(ratio.nan_to_num(0.0, _MOST_ERROR).clamp_max(_MOST_ERROR)) for ratio in ratios
        )

    def _steps(self) -> Tensor:
        """Return the times. Even ones in single precision would need a matrix for each step."""
        times = times_of(self)
        even = torch.linspace(times[0], times[-1], len(times), dtype=times.dtype, device=CPU)
        return even if (even - times).abs().max() < 2e-7 * times.abs().max() else times


class TransientSystem(_InTime):
    """A solver of  M(z) v' + A(z) v = b(z, t). Set `times`, and define `system`.

    `system(z)` returns (M, A, b), where b is (n,) or (T, n). The values are (T, n). With a
    `forward` of your own, its time scheme is found from its trajectories.

    >>> class Cup(nt.TransientSystem):
    ...     times = torch.linspace(0, 1, 101)
    ...     def system(self, z):
    ...         return [[z[0]]], [[1.0]], [1.0]
    >>> round(Cup()([1.0]).values[-1].item(), 3)  # 1 - 1 / e
    0.632
    """

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). The default is collocation, with steps that meet `time_tol`."""
        return self._solve_in_time(z, bdf2)

    def _assembled(self, z: Tensor) -> System:
        return self._real(system_of(self, z, "MAb", len(times_of(self)), ("initial",)))


class Vibration(_InTime):
    """A solver of  M(z) u'' + C(z) u' + K(z) u = f(z, t). Set `times`, and define `system`.

    `system(z)` returns (M, C, K, f), where C may be None, and f is (n,) or (T, n). The values are
    the displacements (T, n). With a `forward` of your own, its time scheme is found from them.

    >>> class Weight(nt.Vibration):
    ...     times = torch.linspace(0, torch.pi, 101)
    ...     def system(self, z):
    ...         return [[1.0]], None, [[z[0]]], [1.0]
    >>> round(Weight()([1.0]).values[-1].item(), 3)  # 1 - cos(pi)
    2.0
    """

    def initial_velocity(self, z: Tensor) -> Tensor:
        """Return u' at the start, shape (B, n), at z (B, d). The default is zero."""
        return z.new_zeros(len(z), 1)

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). The default is Gauss's collocation, with steps that meet `time_tol`."""
        return self._solve_in_time(z, newmark)

    def _assembled(self, z: Tensor) -> System:
        starts = ("initial", "initial_velocity")
        return self._real(system_of(self, z, "MCKf", len(times_of(self)), starts))


class FrequencyResponse(Assembling):
    """A solver of  (K(z) + i w C(z) - w^2 M(z)) u = f(z, w). Set `frequencies`; define `system`.

    `system(z)` returns (M, C, K, f), where C may be None, f is (n,) or (F, n), and all may be
    complex. The values are the complex amplitudes (F, n).

    >>> class Mount(nt.FrequencyResponse):
    ...     frequencies = [0.0, 2.0]
    ...     def system(self, z):
    ...         return [[1.0]], [[0.25]], [[z[0]]], [1.0]
    >>> Mount()([4.0]).values.abs().flatten().tolist()
    [0.25, 2.0]
    """

    #: The angular frequencies w, shape (F,).
    frequencies: Any

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). The default is a sparse direct solve at each frequency."""
        return self._solved(z)

    def _sweep(self) -> np.ndarray:
        return frequencies_of(self).numpy()

    def _default_solver(self, z: Tensor, system: System) -> Solution:
        return Solution(sweep(system, self._sweep()))

    def qoi(self, v: Tensor) -> Tensor:
        """Return the output (..., q), linear in v (..., F, n). The default is all of v."""
        return v.flatten(-2)

    def _assembled(self, z: Tensor) -> System:
        return system_of(self, z, "MCKf", len(frequencies_of(self)))


class Eigenproblem(Assembling):
    """The `count` lowest eigenvalues of  K(z) x = lambda M(z) x, ascending. Define `system`.

    `system(z)` returns the symmetric (K, M). Either may be singular. For buckling M is minus the
    geometric stiffness, and the lowest positive eigenvalues are found. An M that is negative at all
    inputs is negated.

    The values are the modes (count, n), and `info["eigenvalues"]` has the eigenvalues; if your own
    `forward` leaves that out, each solve takes one more assembly. `qoi` and `nonlinear_qoi` get the
    eigenvalues (count,) in place of the values.

    >>> class Pair(nt.Eigenproblem):
    ...     count = 2
    ...     def system(self, z):
    ...         return z[0] * torch.tensor([[1.0, -1], [-1, 1]]), torch.eye(2)
    >>> [round(value, 9) for value in Pair()([3.0]).info["eigenvalues"]]
    [0.0, 6.0]
    """

    #: How many eigenvalues are wanted.
    count: int

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). The default is Lanczos's method on a sparse factorisation."""
        return self._solved(z)

    def _default_solver(self, z: Tensor, system: System) -> Solution:
        count = mode_count(self)
        if count > system.size:
            raise ModelError(f"count is {count}, but the matrices have {system.size} unknowns")
        if len(modes := lowest_modes(system, count)) < count:
            raise SolveError(
                f"only {len(modes)} of the {count} modes have x M x > 0; lower the count, or for "
                "buckling check that M is minus the geometric stiffness"
            )
        return Solution(modes, info={"eigenvalues": eigenvalues_of(system, modes).tolist()})

    def qoi(self, v: Tensor) -> Tensor:
        """Return the output (..., q), linear in the eigenvalues (..., count); by default, all."""
        return v

    def _assembled(self, z: Tensor) -> System:
        return self._real(system_of(self, z, "KM"))

    def _eigenvalues(self, z: Tensor, modes: Tensor, info: dict[str, Any]) -> Tensor:
        found = info.get("eigenvalues")
        if found is None:
            return z.new_tensor(eigenvalues_of(self._examined(z)[0], modes.real.cpu().numpy()))
        if not isinstance(found, list) or len(found) != len(modes):
            raise ModelError(f'info["eigenvalues"] must list {len(modes)}, got {found!r:.80}')
        return z.new_tensor(found).sort().values


def mode_count(model: Any) -> int:
    count = getattr(model, "count", None)
    if isinstance(count, bool) or not hasattr(count, "__index__") or not count > 0:  # type: ignore[operator]
        raise ModelError(
            f"{type(model).__name__} must set `count`, the number of eigenvalues; got {count!r}"
        )
    return int(model.count)
