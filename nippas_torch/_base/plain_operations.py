"""Writes the operations that ONNX lacks, or its runtime lacks in float64, in plainer ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nippas_torch._base.tensors import identity


class _Solved(NamedTuple):
    result: Tensor


class _Factors(NamedTuple):
    Q: Tensor
    R: Tensor


def _solved(matrices: Tensor, sides: Tensor) -> _Solved:
    """Gauss-Jordan elimination with partial pivoting."""
    size = matrices.shape[-1]
    rows = torch.cat([matrices, sides.expand(*matrices.shape[:-1], -1)], -1)
    numbers = torch.arange(size, device=rows.device)[:, None]
    is_open = torch.ones_like(rows[..., :1])
    pivots = []
    for _ in range(size):
        column = rows[..., :1]
        pivot = (numbers == (column.abs() * is_open).argmax(-2, keepdim=True)).to(rows.dtype)
        row = pivot.mT @ rows
        rows = rows[..., 1:] - (column - pivot) * (row[..., 1:] / row[..., :1])
        is_open = is_open - pivot
        pivots.append(pivot)
    return _Solved(torch.cat(pivots, -1).mT @ rows)


def _triangular(
    matrices: Tensor, sides: Tensor, *, upper: bool, unitriangular: bool = False
) -> Tensor:
    unit = identity(matrices.shape[-1], matrices)
    kept = torch.ones_like(unit).triu() if upper else torch.ones_like(unit).tril()
    matrices = matrices * (kept - unit) + unit if unitriangular else matrices * kept
    return _solved(matrices, sides).result


def _factors(matrices: Tensor) -> _Factors:
    """Gram-Schmidt, twice for each column."""
    frame = matrices[..., :0]
    for number in range(matrices.shape[-1]):
        column = matrices[..., number : number + 1]
        for _ in range(2 if number else 0):
            column = column - frame @ (frame.mT @ column)
        column = column / column.square().sum(-2, keepdim=True).sqrt()
        frame = torch.cat([frame, column], -1) if number else column
    return _Factors(frame, frame.mT @ matrices)


def _searchsorted(ordered: Tensor, values: Tensor, *, right: bool = False) -> Tensor:
    ordered = ordered if ordered.ndim == 1 else ordered[..., None, :]
    return (ordered <= values[..., None] if right else ordered < values[..., None]).long().sum(-1)


def _asinh(x: Tensor) -> Tensor:
    return x.sign() * (x.abs() + (x.square() + 1).sqrt()).log()


def _sinh(x: Tensor) -> Tensor:
    return (x.exp() - (-x).exp()) / 2


_PLAIN: dict[Any, Callable[..., Any]] = {
    torch.linalg.solve_ex: _solved,
    torch.linalg.solve_triangular: _triangular,
    torch.linalg.qr: _factors,
    torch.searchsorted: _searchsorted,
    Tensor.asinh: _asinh,
    Tensor.sinh: _sinh,
}


class PlainOperations(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        return _PLAIN.get(func, func)(*args, **(kwargs or {}))
