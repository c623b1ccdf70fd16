"""From a solution to the model's output."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from nippas_torch._base.errors import ModelError
from nippas_torch._base.tensors import as_real, normal, seeded_generator
from nippas_torch._equation.complex_form import as_complex
from nippas_torch._solver.blackbox import BlackBox, defines
from nippas_torch._solver.placement import call
from nippas_torch._solver.records import Record, flattened, from_model

# A trajectory of more values than this is probed with one field at all times, to save memory.
_LONG = 2**22


class Readout:
    """A model's `qoi` or `nonlinear_qoi`, for values in real form like those of `example`."""

    def __init__(self, model: BlackBox, example: Record, is_complex: bool) -> None:
        assert example.values is not None
        assert example.output is not None
        self._model = model
        self._is_complex = is_complex
        self.count = len(example.output)
        self.is_linear = not defines(model, "nonlinear_qoi")
        if self.is_linear:
            self._check_linearity(example.values)

    def _check_linearity(self, values: Tensor) -> None:
        generator = seeded_generator(values.device, "qoi")
        size = values.norm(torch.inf)
        if values.numel() > _LONG:
            fields = normal(generator, 2, values.shape[-1]) * size
            fields = torch.cat([fields, fields[:1] - 2 * fields[1:]])
            one, two, mixed = (self.linear(field.expand(1, *values.shape)) for field in fields)
        else:
            one, two = normal(generator, 2, *values.shape) * size
            one, two, mixed = self.linear(torch.stack([one, two, one - 2 * two]))
        if not (one - 2 * two - mixed).norm() <= 1e-5 * (one.norm() + two.norm()):
            raise ModelError(
                "qoi(v) must be linear in v; define nonlinear_qoi(z, v) in its place, or return "
                "the field and apply the function afterwards with surrogate.map"
            )

    def _native(self, v: Tensor) -> Tensor:
        return as_complex(v) if self._is_complex else v

    def linear(self, v: Tensor) -> Tensor:
        """Return the outputs (B, q) of solutions (B, n) or (B, T, n)."""
        try:
            value = _as_batch(call(self._model, "qoi", self._native(v)), v.device)
        except (IndexError, RuntimeError, ValueError) as error:
            raise ModelError(f"qoi(v) fails on a batch; index as v[..., i]: {error}") from error
        value = as_real(value[:, None] if value.shape == (len(v),) else value)
        if value.ndim != 2 or len(value) != len(v):
            raise ModelError(
                f"qoi(v) has shape {tuple(value.shape)} for v of shape {tuple(v.shape)}, but must "
                "keep the first axis and end in q outputs; index from the end, as in v[..., i]"
            )
        return value

    def in_rows(self, rows: Sequence[int], count: int, fields: Tensor) -> Tensor:
        """Return the outputs (R, B, q) of solutions of `count` rows, with a field in just one."""
        found = []
        for batch in in_batches(fields, count):
            values = batch.new_zeros(len(batch), count, batch.shape[1])
            own = []
            for row in rows:
                values[:, row] = batch
                own.append(self.linear(values).clone())
                values[:, row] = 0
            found.append(torch.stack(own))
        return torch.cat(found, 1)

    def rows_read(self, count: int, probe: Tensor) -> list[int]:
        """Return the rows that the output depends on, as a random field (n,) shows them."""
        found: list[int] = []
        # The outputs of all rows at once could be as large as many trajectories.
        for start in range(0, count, 16):
            rows = range(start, min(start + 16, count))
            is_read = self.in_rows(rows, count, probe[None]).flatten(1).any(1).tolist()
            found += itertools.compress(rows, is_read)
        return found or [0]

    def differentiable(self, v: Tensor) -> Tensor | None:
        """Return `linear` with its autograd graph, or None if qoi leaves torch."""
        try:
            value = call(self._model, "qoi", self._native(v))
        except (RuntimeError, TypeError):
            return None
        is_tracked = isinstance(value, Tensor) and value.requires_grad
        return as_real(value.reshape(len(v), -1)).to(v.device) if is_tracked else None

    def __call__(self, z: Tensor, v: Tensor) -> Tensor:
        """Return the output (q,) of one solution at z (d,); NaN where the model cannot give one."""
        if self.is_linear:
            return self.linear(v[None])[0]
        try:
            value = call(self._model, "nonlinear_qoi", z.clone(), self._native(v))
        except (ArithmeticError, ValueError):
            return z.new_full((self.count,), torch.nan)
        return as_real(flattened(value, "nonlinear_qoi(z, v)", z.device)[0])


def in_batches(fields: Tensor, rows: int) -> tuple[Tensor, ...]:
    """Split fields (B, n), so that solutions with so many rows of each stay small."""
    return fields.split(max(1, 2**21 // (rows * fields.shape[1])))


def _as_batch(value: object, device: torch.device) -> Tensor:
    """Return outputs as one tensor, also where qoi gives them by name."""
    if not isinstance(value, dict):
        return from_model(value, "qoi(v)", device)
    parts = [from_model(part, "qoi(v)", device) for part in value.values()]
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
