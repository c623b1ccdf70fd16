"""Up to format 3, surrogates held other kinds of reduced model, and other names of arguments.

Each conversion here gives a part that solves the same equations, to round-off.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.parts import Stored, arguments_of
from nippas_torch._responses.weights import constant_weight

Arguments = dict[str, Any]

_RENAMED_KINDS = {
    "imbalance": "residual sketch",
    "marching": "time integrator",
    "reading": "output functional",
}
_BASIS = {"lift": "output_basis"}
_RENAMED_ARGUMENTS = {
    "lifted": _BASIS,
    "one-signed": _BASIS,
    "surrogate": _BASIS | {"spread": "indicator"},
    "warp": _BASIS,
}


def converted(value: Any) -> Any:
    """Return a stored tree of any format as today's format has it."""
    if not isinstance(value, Stored):
        return value
    if value.kind in _CONVERSIONS:
        value = _CONVERSIONS[value.kind](value.arguments)
    names = _RENAMED_ARGUMENTS.get(value.kind, {})
    arguments = {names.get(name, name): converted(item) for name, item in value.arguments.items()}
    return Stored(_RENAMED_KINDS.get(value.kind, value.kind), arguments)


def _part(kind: str, **arguments: Any) -> Stored:
    return Stored(kind, arguments)


def _pencil(weights: Stored, parts: Tensor, counts: list[int]) -> Stored:
    return _part(
        "pencil", weights=weights, parts=parts, counts=counts, passive=[False] * len(counts)
    )


def _coordinates(system: Stored, like: Tensor) -> Stored:
    rows = like.new_zeros(1, dtype=torch.long)
    return _part("output functional", system=system, rows=rows, table=None)


def _steady(weights: Stored, matrices: Tensor, loads: Tensor, equations: int) -> Stored:
    pencil = _pencil(weights, matrices, [len(matrices)])
    return _part("steady system", pencil=pencil, right_hand_sides=loads, equations=equations)


def _balance(old: Arguments) -> Stored:
    size = old["pencil"].arguments["parts"].shape[2]
    return _part(
        "steady system", pencil=old["pencil"], right_hand_sides=old["sides"], equations=size
    )


def _projection(old: Arguments) -> Stored:
    system = _steady(old["weights"], old["matrices"], old["sides"], old["matrices"].shape[1])
    return _coordinates(system, old["sides"])


def _projection_residual(old: Arguments) -> Stored:
    solved = old["projection"].arguments
    matrices = torch.cat([solved["matrices"], old["matrices"]], 1)
    loads = torch.cat([solved["sides"], old["sides"]], 1)
    system = _steady(solved["weights"], matrices, loads, solved["matrices"].shape[1])
    return _part("residual sketch", system=system)


def _tensor_projection(old: Arguments) -> Stored:
    kept = {name: old[name] for name in ("weights", "operator", "points", "starts")}
    system = _part("nonlinear steady system", right_hand_sides=old["sides"], **kept)
    return _coordinates(system, old["sides"])


def _stages(old: Arguments) -> Stored:
    return Stored("stages", {name: item for name, item in old.items() if name != "sampling"})


def _stepped(old: Arguments) -> Arguments:
    """Return the stages and the loads of either kind of stepping."""
    sampling = old["stages"].arguments["sampling"]
    # The load at the start comes first now. A scheme of first order does not read it.
    signals = torch.cat([0 * sampling[:1], sampling]).T[..., None].contiguous()
    if len(old["sides"]) == 0:
        signals = sampling.new_zeros(0, 1, 0)
    return {
        "stages": old["stages"],
        "signals": signals,
        "patterns": old["sides"],
        "starts": old["starts"][:, None],
    }


def _read(system: Stored, old: Arguments) -> Stored:
    rows = old["mass"].new_tensor(old["read"], dtype=torch.long)
    if old["readout"] is None:
        return _part("output functional", system=system, rows=rows, table=None)
    table = old["readout"].unflatten(0, (len(rows), -1)).mT.contiguous()
    return _part("output functional", system=system, rows=rows[:, None], table=table)


def _linear_stepping(old: Arguments) -> Stored:
    one = constant_weight(old["weights"].arguments["centre"])
    weights = _part("joined", first=Stored(one.kind, arguments_of(one)), second=old["weights"])
    parts = torch.cat([old["mass"][None], old["matrices"]])
    shares = old["stages"].arguments["implicit"]
    has_one_share = bool((shares == shares[:, :1]).all())
    pencil = _pencil(weights, parts, [1, len(parts) - 1] if has_one_share else [1] * len(parts))
    return _read(_part("time integrator", pencil=pencil, newmark=[], **_stepped(old)), old)


def _nonlinear_stepping(old: Arguments) -> Stored:
    kept = {name: old[name] for name in ("weights", "mass", "operator")}
    return _read(_part("nonlinear integrator", sketch=None, **kept, **_stepped(old)), old)


def _surrogate(old: Arguments) -> Stored:
    """Its `names`, `_is_complex` and, with curves, an older layout make today's layout."""
    if "names" not in old:
        return Stored("surrogate", old)
    kept = {name: item for name, item in old.items() if name not in ("names", "_is_complex")}
    if "layout" in old:
        blocks = _blocks_of_curves(old["layout"].arguments)
    else:
        is_complex = old.get("_is_complex", False)
        size = len(old["offset"]) // 2 if is_complex else len(old["offset"])
        block = _part("numbers", titles=old["names"]) if old["names"] else _part("array", size=size)
        blocks = [_part("complex", moduli=block) if is_complex else block]
    layout = Stored("outputs", {f"block{number}": block for number, block in enumerate(blocks)})
    return Stored("surrogate", kept | {"layout": layout})


def _blocks_of_curves(old: Arguments) -> list[Stored]:
    names = old["titles"] or [None]
    blocks = []
    for name, scale, steps in zip(
        names, old["scales"], old["steps"].split(old["lengths"]), strict=True
    ):
        if scale is None:
            blocks.append(_part("numbers", titles=[name]))
        else:
            blocks.append(_part("curve", name=name, steps=steps.clone(), is_log=scale == "log"))
    return blocks


_CONVERSIONS: dict[str, Callable[[Arguments], Stored]] = {
    "balance": _balance,
    "linear stepping": _linear_stepping,
    "nonlinear stepping": _nonlinear_stepping,
    "projection": _projection,
    "projection residual": _projection_residual,
    "stages": _stages,
    "surrogate": _surrogate,
    "tensor projection": _tensor_projection,
}
