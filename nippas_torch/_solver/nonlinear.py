"""A solver of residual(z, v) = 0 that starts from its earlier solves, and gives its gradients."""

import contextlib
import weakref
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.errors import ModelError, SolveError
from nippas_torch._base.tensors import as_tensor
from nippas_torch._solver.blackbox import BlackBox, Solution, defines, has_qoi
from nippas_torch._solver.capabilities import Capabilities, Capable
from nippas_torch._solver.examination import SURVEY
from nippas_torch._solver.jacobians import check_jacobian
from nippas_torch._solver.kept_states import KeptStates, State
from nippas_torch._solver.newton import Newton, Root
from nippas_torch._solver.records import flattened
from nippas_torch._solver.systems import as_scipy

#: The key of `Solution.info` that holds how far a warm start ended from a cold one, if it did.
OTHER_BRANCH = "other_branch"
# Two solutions are different ones if they are this share apart.
_APART = 1e-3
# The steps of differences, in the inputs' spreads: of the residual, and of the output.
_RESIDUAL_STEP = 2e-7
_OUTPUT_STEP = 1e-5
# The shortest share of the way from the nearest solve that one step takes.
_SHORTEST_STRIDE = 1 / 64
# What a solver raises when it does not converge.
_FAILURES = (SolveError, ArithmeticError, RuntimeError, np.linalg.LinAlgError)

# Apart from the models, they are no part of a model's identity, and are not sent to workers.
_KEPT: "weakref.WeakKeyDictionary[NonlinearSystem, KeptStates]" = weakref.WeakKeyDictionary()


class NonlinearSystem(BlackBox, Capable):
    """A solver of  residual(z, v) = 0.  Define `residual`, and `first_guess` or `solve`.

    Each solve starts from the nearest earlier one, and gives the output's gradient. The methods get
    z (d,) and v (n,) as tensors, and may return arrays.

    >>> class Spring(nt.NonlinearSystem):  # v + a v^3 = load
    ...     def first_guess(self, z):
    ...         return [0.0]
    ...     def residual(self, z, v):
    ...         return v + z[0] * v**3 - z[1]
    >>> round(Spring()([1.0, 10.0]).values.item(), 9)
    2.0
    """

    #: False starts every solve from cold, for a system with several solutions.
    warm_starts: bool = True
    #: The memory for earlier states and their tangents, in each process. The oldest go first.
    kept_bytes: float = 2**29

    def first_guess(self, z: Tensor) -> Any:
        """Return the v (n,) to start from where no solve is known."""
        raise ModelError(f"{type(self).__name__} must define first_guess(z) or solve(z, guess)")

    def residual(self, z: Tensor, v: Tensor) -> Any:
        """Return the residual (n,). The row of a prescribed value reads v - value."""
        raise ModelError(f"{type(self).__name__} must define residual(z, v)")

    def jacobian(self, z: Tensor, v: Tensor) -> Any:
        """Return d residual / dv (n, n), sparse or dense. The default is autograd's."""
        return self._kept.autograd(partial(self.residual, z), v)

    def solve(self, z: Tensor, guess: Tensor | None) -> Any:
        """Return the solution (n,) by your own solver. Optional. A cold start has no `guess`."""
        raise ModelError(f"{type(self).__name__} does not define solve(z, guess)")

    def forward(self, z: Tensor) -> Solution:
        """Solve at z (d,). `info` has the `start`, and counts the residuals and Jacobians."""
        return _Solve(self, z).solution(with_gradient=False)

    @property
    def _kept(self) -> KeptStates:
        return _KEPT.setdefault(self, KeptStates())

    def _capabilities(self) -> Capabilities:
        if defines(self, "forward"):
            return Capabilities()
        return Capabilities(
            lambda z: _Solve(self, z).solution(with_gradient=True),
            has_useful_gradients=True,
            has_cheap_gradients=True,
        )


class _Solve:
    """One solve. It works in NumPy, and gives the model tensors on the device of z."""

    def __init__(self, model: NonlinearSystem, z: Any) -> None:
        self._model = model
        self._kept = model._kept
        self._like = as_tensor(z, "z").detach()
        self._z = self._like.cpu().numpy()
        self._counts: Counter[str] = Counter(residuals=0, jacobians=0)
        survey = SURVEY.get()
        spreads = np.array(survey.spreads) if survey else abs(self._z) + (self._z == 0)
        #: Zero for a discrete input, by which nothing is differentiated.
        self._steps = np.maximum(spreads, 1e-2 * abs(self._z)) * (spreads > 0)
        self._widths = spreads + (spreads == 0)

    def _called(self, method: str, z: np.ndarray, *states: np.ndarray | None) -> Any:
        tensors = (None if one is None else self._like.new_tensor(one) for one in (z, *states))
        found = as_scipy(getattr(self._model, method)(*tensors))
        if found is None or np.iscomplexobj(found):
            raise ModelError(f"{method}() must return real numbers, but gave {found!r:.80}")
        return found

    def _vector(self, method: str, z: np.ndarray, *states: np.ndarray | None) -> np.ndarray:
        found = np.array(self._called(method, z, *states), dtype=np.float64, ndmin=1)
        shapes = {one.shape for one in states if one is not None} or {(found.size,)}
        if found.shape not in shapes:
            raise ModelError(f"{method}() must return shape {min(shapes)}, but gave {found.shape}")
        return found

    def _residual(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        self._counts["residuals"] += 1
        return self._vector("residual", z, values)

    def _jacobian(self, z: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        self._counts["jacobians"] += 1
        found = self._called("jacobian", z, values)
        if found.shape != (shape := (len(values),) * 2):
            raise ModelError(f"jacobian() must return shape {shape}, but gave {found.shape}")
        return sparse.csr_array(found, dtype=np.float64)

    def _root(self, z: np.ndarray, guess: np.ndarray | None) -> Root:
        """Solve by the kept factors, and else by the user's solver or by Newton's method."""
        calls = partial(self._residual, z), partial(self._jacobian, z)
        newton = Newton(*calls)
        residual = None
        is_found = False
        if guess is not None and self._kept.factors is not None:
            guess, residual, is_found = newton.kept_steps(guess, self._kept.factors)
        is_own = defines(self._model, "solve") and not is_found
        if is_own:
            guess = self._vector("solve", z, guess)
            residual = None
        elif guess is None:
            guess = self._vector("first_guess", z)
        try:
            root = newton.root(guess, residual)
            newton.latest = root.values
        finally:
            # A wrong Jacobian may also be why it has failed.
            is_due = defines(self._model, "jacobian") and not self._kept.has_checked_the_jacobian
            if is_due and newton.latest is not None:
                check_jacobian(*calls, newton.latest)
        self._kept.has_checked_the_jacobian |= bool(root.values.any())
        if is_own and root.factors.share(root.values - guess, guess) > 0.1:
            raise SolveError("what solve(z, guess) returned is far from a root of residual(z, v)")
        return root

    def _tangents(self, z: np.ndarray, root: Root) -> np.ndarray:
        slopes = np.zeros((len(root.iterate), len(z)))
        for axis in np.flatnonzero(self._steps):
            moved = z.copy()
            moved[axis] += _RESIDUAL_STEP * self._steps[axis]
            change = self._residual(moved, root.iterate) - root.residual
            slopes[:, axis] = change / (moved[axis] - z[axis])
        return -root.factors.solve(slopes)

    def _in_strides(self, state: State) -> Root:
        """Walk from a state to z, in strides that halve when one fails."""
        stride = 0.5
        left = 1.0
        origin = state.z
        while True:
            rest = max(left - stride, 0.0)
            z = self._z + rest * (origin - self._z) * (self._steps > 0)
            try:
                root = self._root(z, state.guess(z))
            except _FAILURES:
                if (stride := stride / 2) < _SHORTEST_STRIDE:
                    raise
                continue
            if not (left := rest):
                return root
            self._kept.factors = root.factors
            state = State(
                z, root.values, np.nan_to_num(self._tangents(z, root), posinf=0, neginf=0)
            )

    def _warm(self, nearest: State) -> tuple[Root, dict[str, Any]]:
        guess = nearest.guess(self._z)
        try:
            root = self._root(self._z, guess)
        except _FAILURES:
            # Past a fold the branch ends, and only a cold start finds the next one.
            with contextlib.suppress(*_FAILURES):
                return self._root(self._z, None), {"start": "cold"}
            return self._in_strides(nearest), {"start": "continuation"}
        if self._kept.is_to_be_checked(root.factors.share(root.values - guess, root.values)):
            with contextlib.suppress(*_FAILURES):
                cold = self._root(self._z, None)
                if (gap := cold.factors.share(cold.values - root.values, cold.values)) > _APART:
                    self._kept.has_branches = True
                    return cold, {"start": "cold", OTHER_BRANCH: min(gap, 1e300)}
        return root, {"start": "warm"}

    def solution(self, *, with_gradient: bool) -> Solution:
        kept = self._kept
        is_warm = self._model.warm_starts and not kept.has_branches
        nearest = kept.nearest(self._z, self._widths) if is_warm else None
        root, info = (
            self._warm(nearest) if nearest else (self._root(self._z, None), {"start": "cold"})
        )
        solution = Solution(self._like.new_tensor(root.values))
        if is_warm or with_gradient:
            state = State(self._z, root.values, self._tangents(self._z, root))
            if is_warm and np.isfinite(state.tangents).all():
                kept.add(state, self._model.kept_bytes)
                kept.factors = root.factors
            if with_gradient:
                solution = replace(solution, gradient=self._gradient(state))
        return replace(solution, info=info | self._counts)

    def _gradient(self, state: State) -> Tensor:
        """Return the output's derivatives (q, d), by differences along the tangents."""
        if not has_qoi(self._model):
            return self._like.new_tensor(state.tangents)

        def output(z: np.ndarray) -> Tensor:
            found = self._model._output(*map(self._like.new_tensor, (z, state.guess(z))))
            return flattened(found, "the output", self._like.device).numbers

        steps = _OUTPUT_STEP * self._steps
        columns = [
            (output(state.z + shift) - output(state.z - shift)) / (2 * step or 1)
            for shift, step in zip(np.diag(steps), steps, strict=True)
        ]
        return torch.stack(columns, -1)
