"""The model's equation in real form, with its shapes checked."""

from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import as_real
from nippas_torch._equation.complex_form import as_complex, real_terms
from nippas_torch._equation.readout import Readout
from nippas_torch._solver.blackbox import BlackBox, defines
from nippas_torch._solver.placement import call
from nippas_torch._solver.records import Record, from_model


class Equation:
    """sum_l g_l(z) * L_l(v) = S(z), with L terms on m rows, as the solve `example` shows them."""

    def __init__(self, model: BlackBox, example: Record, is_complex: bool) -> None:
        assert example.values is not None
        self.model = model
        self.is_complex = is_complex
        self.size = example.values.shape[-1]
        self._example = example.values.reshape(-1, self.size)[-1].clone()
        #: The number of vectors to which `operators` has been applied.
        self.calls = 0
        terms = self._terms_of(self._example) if example.terms is None else example.terms
        self.term_count, self.rows = terms.shape[-2:]
        self.has_source = defines(model, "source")
        self.has_operators = defines(model, "operators")
        self.is_on_grid = self.rows == self.size
        self.is_linear = bool(model.linear)
        if self.is_linear and not self.is_on_grid:
            raise ModelError(
                f"linear = True needs terms on the grid of the {self.size} values, shape "
                f"(L, {self.size}), but they have shape {tuple(terms.shape)}"
            )
        self.readout = Readout(model, example, is_complex)
        self.has_qoi = defines(model, "qoi") and self.readout.is_linear

    def native(self, v: Tensor) -> Tensor:
        """Return values as the model knows them."""
        return as_complex(v) if self.is_complex else v

    def checked(self, what: str, value: object, z: Tensor, *shapes: tuple[int, ...]) -> Tensor:
        """Return a result of the model, whose shape must be one of `shapes`."""
        tensor = from_model(value, what, z.device)
        if tensor.shape not in shapes:
            raise ModelError(
                f"{what} has shape {tuple(tensor.shape)}, but for z of shape {tuple(z.shape)} and "
                f"terms of shape {self.native_shape} it must be "
                + " or ".join(map(str, shapes[:2]))
            )
        if not tensor.sum().isfinite():
            row = (~tensor.flatten(1).isfinite()).any(1).int().argmax()
            raise ModelError(f"{what} is not finite at z = {z[row].tolist()}")
        if tensor.is_complex() and not self.is_complex:
            raise ModelError(f"{what} is complex, but the solution's values are real")
        return tensor + 0j if self.is_complex else tensor

    @property
    def native_shape(self) -> tuple[int, int]:
        return self.term_count // (1 + self.is_complex), self.rows // (1 + self.is_complex)

    def coefficients(self, z: Tensor) -> Tensor:
        """Return g, shape (B, L, 1) or (B, L, m)."""
        terms, rows = self.native_shape
        shapes = (len(z), terms), (len(z), terms, rows), (len(z), terms, 1)
        value = self.checked("coefficients(z)", call(self.model, "coefficients", z), z, *shapes)
        value = value.reshape(len(z), terms, -1)
        if not self.is_complex:
            return value
        return torch.cat([value.real, value.imag], 1).repeat(1, 1, 1 + (value.shape[2] > 1))

    def source(self, z: Tensor) -> Tensor:
        """Return S, shape (B, m)."""
        if not self.has_source:
            return z.new_zeros(1, 1).expand(len(z), self.rows)
        return as_real(
            self.checked(
                "source(z)", call(self.model, "source", z), z, (len(z), self.native_shape[1])
            )
        )

    def qoi(self, v: Tensor) -> Tensor:
        """Return Q v, shape (B, q), for v (B, n). A nonlinear output depends on all of v."""
        return self.readout.linear(v) if self.has_qoi else v

    def apply_inverse(self, z: Tensor, right: Tensor) -> Tensor:
        solved = call(self.model, "apply_inverse", z, self.native(right))
        return as_real(from_model(solved, "apply_inverse(z, right)", z.device))

    def _terms_of(self, v: Tensor) -> Tensor:
        self.calls += v[..., 0].numel()
        value = from_model(call(self.model, "operators", self.native(v)), "operators(v)", v.device)
        if value.ndim != v.ndim + 1:
            raise ModelError(
                f"operators(v) has shape {tuple(value.shape)} for v of shape {tuple(v.shape)}, "
                "but must map (..., n) to (..., L, n)"
            )
        return real_terms(value + 0j) if self.is_complex else value

    @cached_property
    def has_costly_operators(self) -> bool:
        """Whether `operators` leaves torch, which as a rule means that it calls an assembler."""
        with torch.inference_mode(False), torch.enable_grad():
            try:
                terms = call(
                    self.model, "operators", self.native(self._example.clone()).requires_grad_()
                )
            except (RuntimeError, TypeError):
                return True
        return not getattr(terms, "requires_grad", False)

    @cached_property
    def _takes_batches(self) -> bool:
        """NumPy code is often written for one vector."""
        try:
            pair = self._terms_of(torch.stack([self._example, 2 * self._example]))
        except Exception:
            return False
        return pair.shape == (2, self.term_count, self.rows)

    def operators(self, v: Tensor) -> Tensor:
        """Return the terms (..., L, m) of v (..., n)."""
        if v.ndim == 2 and len(v) == 0:
            return v.new_zeros(0, self.term_count, self.rows)
        if v.ndim > 1 and not self._takes_batches:
            value = torch.stack([self._terms_of(row) for row in v.flatten(0, -2)])
            value = value.unflatten(0, v.shape[:-1])
        else:
            value = self._terms_of(v)
        expected = (*v.shape[:-1], self.term_count, self.rows)
        if value.shape != expected:
            raise ModelError(
                f"operators(v) has shape {tuple(value.shape)} for v of shape {tuple(v.shape)}, "
                f"but must have {expected}"
            )
        return value

    def residual(self, z: Tensor, v: Tensor) -> Tensor:
        """Return what v (B, n) leaves of the equation at z (B, d), shape (B, m)."""
        return (self.coefficients(z) * self.operators(v)).sum(1) - self.source(z)

    def defect(self, point: Tensor, terms: Tensor) -> Tensor:
        """Return the solver's own residual (m,)."""
        return (self.coefficients(point[None])[0] * terms).sum(0) - self.source(point[None])[0]

    def mismatch(self, record: Record) -> float:
        """Return the solver's own residual, relative to the size of the terms."""
        assert record.terms is not None
        # Two points, so that a function which ignores the batch axis is caught now.
        z = record.point.expand(2, -1)
        size = (self.coefficients(z)[0] * record.terms).norm() + self.source(z)[0].norm()
        return float(self.defect(record.point, record.terms).norm() / size.clamp_min(1e-300))
