"""The matrices and loads that a model assembles, checked and in one form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nippas_torch._base.errors import InputError, ModelError
from nippas_torch._base.options import positive_of
from nippas_torch._base.tensors import as_tensor
from nippas_torch._solver.placement import call


@dataclass(frozen=True)
class System:
    """One assembly, in double precision."""

    #: Each is (n, n). One that the model left out is empty.
    matrices: list[sparse.csr_array]
    #: Shape (1, n), or one row for each time or frequency. An eigenproblem has no rows.
    loads: np.ndarray
    #: The initial values, and for a vibration the velocities: shape (0, 1 or 2, n).
    starts: np.ndarray
    #: The matrices' letters, such as "MCK".
    names: str = ""
    #: Maps a solution to how far its penalty rows give way, from which users read reactions.
    give: sparse.csr_array | None = None

    @property
    def named(self) -> dict[str, sparse.csr_array]:
        return dict(zip(self.names, self.matrices, strict=True))

    @property
    def stiffness_name(self) -> str:
        return "K" if "K" in self.names else "A"

    @property
    def stiffness(self) -> sparse.csr_array:
        return self.named[self.stiffness_name]

    @property
    def size(self) -> int:
        return self.loads.shape[1]

    @property
    def is_finite(self) -> bool:
        parts = (*(one.data for one in self.matrices), self.loads, self.starts)
        return all(np.isfinite(part).all() for part in parts)

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(one) for one in (*self.matrices, self.loads, self.starts))


def system_of(
    model: Any, z: Tensor, names: str, rows: int = 1, starts: tuple[str, ...] = ()
) -> System:
    """Call `model.system(z)`, which returns a matrix for each capital of `names`, and a load.

    The load may have so many `rows`. `starts` names the model's methods for the initial values.
    """
    z = as_tensor(z, "z")
    parts = call(model, "system", z.clone())
    form = f"({', '.join(names)})"
    if not isinstance(parts, tuple | list) or len(parts) != len(names):
        what = ("the pair " if len(names) == 2 else "") + form
        raise ModelError(f"system(z) must return {what}, but gave {parts!r:.80}")
    found = {name: as_scipy(part) for name, part in zip(names, parts, strict=True)}
    size = next((one.shape[0] for one in found.values() if one is not None and one.ndim), 1)
    matrices = []
    loads = np.zeros((0, size))
    for name, part in found.items():
        if part is None and name == "C":
            part = sparse.csr_array((size, size))
        elif part is None:
            raise ModelError(f"system(z) must return {form}, but {name} is None; give zeros")
        if name.islower():
            loads = _checked_loads(name, part, rows, size)
        elif part.shape == (size, size):
            # Copied, because a solver may reuse its buffers.
            kind = np.result_type(part.dtype, np.float64)
            matrices.append(sparse.csr_array(part, dtype=kind, copy=True))
            matrices[-1].sum_duplicates()
        else:
            shapes = " and ".join(str(one.shape) for one in found.values() if one is not None)
            raise ModelError(
                f"system(z) must return {form} with matrices of one shape (n, n), but gave shapes "
                f"{shapes}"
            )
    first = np.reshape([start_of(model, one, z, size) for one in starts], (-1, size))
    return System(matrices, loads, first, "".join(filter(str.isupper, names)))


def off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def assembly_cost_of(model: Any) -> float | None:
    if model.assembly_cost is None:
        return None
    try:
        return positive_of(model.assembly_cost, f"{type(model).__name__}.assembly_cost")
    except InputError as error:
        raise ModelError(str(error)) from None


def _checked_loads(name: str, part: Any, rows: int, size: int) -> np.ndarray:
    loads = part.toarray() if sparse.issparse(part) else part
    if loads.shape != (rows, size) and np.squeeze(loads).shape != (size,)[: size > 1]:
        wanted = f"({size},)" + (f" or ({rows}, {size})" if rows > 1 else "")
        raise ModelError(
            f"system(z) gave shapes {(size, size)} and {loads.shape}, but {name} must be {wanted}"
        )
    loads = loads.reshape(-1, size).astype(np.result_type(loads.dtype, np.float64), copy=False)
    # A load in time may be far larger than the matrices, and is used before the next assembly.
    return loads.copy() if len(loads) == 1 else loads


def start_of(model: Any, method: str, z: Tensor, size: int) -> np.ndarray:
    """Return the initial values (n,) that a model's `method` gives at z (d,)."""
    values = as_scipy(call(model, method, z[None].clone()))
    if values is None or values.size not in (1, size) or values.ndim > 2:
        shape = getattr(values, "shape", None)
        raise ModelError(f"{method}(z) must have shape (B, {size}) for z (B, d), but has {shape}")
    return np.broadcast_to(values.ravel(), size) + 0.0


def as_scipy(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value if value is None or sparse.issparse(value) else np.asarray(value)
    value = value.detach().cpu()
    if value.layout == torch.strided:
        return value.resolve_conj().numpy()
    entries = value.to_sparse_coo().coalesce()
    return sparse.coo_array(
        (entries.values().numpy(), tuple(entries.indices().numpy())), value.shape
    )
