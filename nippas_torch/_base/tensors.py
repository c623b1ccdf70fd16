"""Small tensor helpers. None of them reads the default dtype, device or generator."""

import hashlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nippas_torch._base.errors import InputError

CPU = torch.device("cpu")
EPS = torch.finfo(torch.float64).eps
# Batches are cut to about this many values, which bounds memory and stays near the cache.
_CHUNK_VALUES = 2**21


def as_tensor(
    value: Any,
    what: str,
    device: torch.device | None = None,
    *,
    allow_complex: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Return `value` as real `dtype`; a tensor stays on its device unless one is given.

    Masked and missing entries become NaN.
    """
    if not isinstance(value, Tensor):
        nested = Tensor | list | tuple | np.ma.MaskedArray
        if isinstance(value, list | tuple) and any(isinstance(row, nested) for row in value):
            rows = [
                as_tensor(
                    math.nan if row is None else row,
                    what,
                    device,
                    allow_complex=allow_complex,
                    dtype=dtype,
                )
                for row in value
            ]
            if len({row.shape for row in rows}) > 1:
                raise InputError(f"{what}: the rows differ in length")
            return torch.stack(rows)
        try:
            value = torch.from_numpy(_as_array(value))
        except (TypeError, ValueError):
            raise InputError(f"{what}: expected numbers, got {value!r:.80}") from None
    if value.is_complex() and not allow_complex:
        raise InputError(f"{what}: expected real numbers, got complex ones")
    return value.to(device=device, dtype=torch.complex128 if value.is_complex() else dtype)


def _as_array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind == "O" and value is not None:
        array = np.array([_as_number(entry) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "biufc":
        raise TypeError
    with np.errstate(over="ignore"):
        array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, order="C")
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def _as_number(entry: Any) -> float | complex:
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return math.nan
    if isinstance(entry, str | bytes):
        raise TypeError
    return entry if isinstance(entry, complex) else float(entry)


def float64_device(device: torch.device) -> torch.device:
    """Return `device` if it can hold float64 tensors, which Apple's cannot, and else the CPU."""
    try:
        return torch.empty(1, dtype=torch.float64, device=device).device
    except TypeError:
        return CPU


def as_count(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def as_levels(p: Any, device: torch.device) -> Tensor:
    levels = as_tensor(p, "p", device)
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"p must be a probability between 0 and 1, or a list of them, got {p!r}")
    return levels


class _HostGenerator(torch._C.Generator):
    """Draws on the host for any `device`, whose own generator would give other numbers."""

    device: torch.device = CPU


def seeded_generator(device: torch.device, *key: object) -> torch.Generator:
    """Return a private generator that depends on `key` alone, so resumed runs draw the same."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    generator = _HostGenerator()
    generator.device = device
    generator.manual_seed(int.from_bytes(digest[:7], "little"))
    return generator


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    values = torch.randn(shape, generator=generator, dtype=torch.float64, device=CPU)
    return values.to(generator.device, non_blocking=True)


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    values = torch.rand(shape, generator=generator, dtype=torch.float64, device=CPU)
    return values.to(generator.device, non_blocking=True)


def integers(generator: torch.Generator, limit: int, *shape: int) -> Tensor:
    """Return whole numbers from zero to below `limit`."""
    values = torch.randint(limit, shape, generator=generator, device=CPU)
    return values.to(generator.device, non_blocking=True)


def sums_by_row(rows: Tensor, values: Tensor, count: int) -> Tensor:
    """Return (count, ...), where each of the `values` (N, ...) is added to its one of the `rows`.

    `index_add` would add them in another order each time on a GPU.
    """
    return values.new_zeros(count, *values.shape[1:]).index_put((rows,), values, accumulate=True)


def sobol_levels(count: int, dimension: int, seed: int, device: torch.device) -> Tensor:
    """Return (count, dimension) points of a scrambled Sobol sequence in the unit cube."""
    # Imported here, as it would add a second to the start of every worker process.
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, bits=52, rng=seed)
    return torch.from_numpy(engine.random_base2((count - 1).bit_length())[:count]).to(device)


def sobol_scores(count: int, dimension: int, seed: int, device: torch.device) -> Tensor:
    """Return `sobol_levels` as standard normal scores."""
    return torch.special.ndtri(sobol_levels(count, dimension, seed, device).clamp(EPS, 1 - EPS))


def on_host(*tensors: Tensor) -> list[Tensor]:
    """Return float64 copies on the CPU, for the price of one wait for the device."""
    flat = torch.cat([tensor.detach().double().flatten() for tensor in tensors]).cpu()
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def pad(values: Tensor, *sizes: int) -> Tensor:
    """Grow the last axes to `sizes` with zeros."""
    missing = [size - now for size, now in zip(sizes, values.shape[-len(sizes) :], strict=True)]
    return torch.nn.functional.pad(values, [n for gap in reversed(missing) for n in (0, gap)])


def thin_svd(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the singular value decomposition of rows (S, n), quickly where n is large."""
    frame, triangle = torch.linalg.qr(rows.T)
    left, sizes, right = torch.linalg.svd(triangle.T, full_matrices=False)
    return left, sizes, right @ frame.T


def fold(values: Tensor, size: int) -> Tensor:
    """Shorten the last axis to `size`, by a sketch that keeps inner products on average."""
    length = values.shape[-1]
    if length <= size:
        return values
    signs = torch.where(uniform(seeded_generator(values.device, "signs"), length) < 0.5, -1, 1)
    return pad(values * signs, length + -length % size).unflatten(-1, (-1, size)).sum(-2)


def in_chunks(function: Callable[..., Tensor], width: int, *batches: Tensor) -> Tensor:
    """Apply `function` along the first axis, in pieces that need `width` values a row."""
    rows = max(1, _CHUNK_VALUES // max(width, 1))
    # A traced graph must not depend on the batch size.
    if torch.compiler.is_compiling() or len(batches[0]) <= rows:
        return function(*batches)
    pieces = zip(*(batch.split(rows) for batch in batches), strict=True)
    first = function(*next(pieces))
    if first.requires_grad or not can_branch(first) or len(first) != rows:
        return torch.cat([first, *(function(*piece) for piece in pieces)])
    # Small results that are kept one by one would lie between the large temporaries in the heap,
    # and keep their room from being used again.
    whole = first.new_empty(len(batches[0]), *first.shape[1:])
    whole[:rows] = first
    for number, piece in enumerate(pieces, 1):
        whole[number * rows : (number + 1) * rows] = function(*piece)
    return whole


def nearest_distance(points: Tensor, others: Tensor) -> Tensor:
    """Return each point's distance to the nearest of `others`; infinite if there is none."""
    if len(others) == 0:
        return points.new_full((len(points),), torch.inf)

    def distance(part: Tensor) -> Tensor:
        closest = others[torch.cdist(part, others).argmin(1)]
        # cdist works with squares, which cannot tell 1e-9 from zero.
        return (part - closest).norm(dim=1)

    return in_chunks(distance, len(others), points)


def nearest(ordered: Tensor, values: Tensor) -> Tensor:
    """Return the place (B,) of the entry of `ordered` (n,) that is closest to each value."""
    middles = (ordered[1:] + ordered[:-1]).to(values) / 2
    return torch.searchsorted(middles, values.detach().contiguous())


def stacked(rows: list[Tensor]) -> Tensor:
    """Stack tensors (..., n) of different n. The shorter ones repeat their last entry."""
    places = torch.arange(max(row.shape[-1] for row in rows), device=rows[0].device)
    return torch.stack([row[..., places.clamp_max(row.shape[-1] - 1)] for row in rows])


def as_real(values: Tensor) -> Tensor:
    """Return complex values (..., n) as their real parts and then their imaginary ones."""
    return torch.cat([values.real, values.imag], -1) if values.is_complex() else values


def can_branch(values: Tensor) -> bool:
    """Tell whether code may depend on these values. Under tracing and vmap it may not."""
    if torch.compiler.is_compiling():
        return False
    return torch.func.debug_unwrap(values) is values and not values.is_meta


def may_be_differentiated(values: Tensor) -> bool:
    """Tell whether a derivative may be taken through these values, forwards or backwards."""
    if not can_branch(values) or values.requires_grad or torch.jit.is_tracing():
        return True
    return torch.autograd.forward_ad.unpack_dual(values).tangent is not None
