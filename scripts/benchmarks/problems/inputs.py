"""Problems with counts and choices, and problems on two grids."""

from collections.abc import Callable
from functools import cache

import numpy as np
import skfem
import torch
from scipy import stats
from scipy.sparse.linalg import eigsh
from skfem.helpers import dd, ddot, dot, eye, grad, trace
from torch import Tensor

import nippas_torch as nt

#: Young's modulus, density, conductivity and emissivity.
METALS = {
    "steel": (210.0, 7.85, 45.0, 0.6),
    "aluminium": (70.0, 2.7, 205.0, 0.1),
    "titanium": (114.0, 4.5, 22.0, 0.3),
    "brass": (100.0, 8.5, 110.0, 0.2),
}


def _properties(z: Tensor, labels: list[str]) -> Tensor:
    return z.new_tensor([METALS[label] for label in labels])[z[..., 1].long()].movedim(-1, 0)


def panel(z: Tensor, labels: list[str]) -> Tensor:
    """A sandwich panel's first frequency, with bending and the core's shear."""
    modulus, density, _, _ = _properties(z, labels)
    face, core, span = 0.3 * z[..., 0], 15 + 5 * z[..., 2], 900 + 150 * z[..., 3]
    bending = 1e3 * modulus * face * (core + face) ** 2 / 2
    shear, wave = (40 + 10 * z[..., 4]) * core, (np.pi / span) ** 2
    stiffness = bending * wave**2 / (1 + bending * wave / shear)
    return (stiffness / (2 * density * face + 0.1 * core) * 1e9).sqrt() / (2 * np.pi)


def heat_sink(z: Tensor, labels: list[str]) -> Tensor:
    """The heat that a row of fins gives off, by convection and radiation."""
    _, _, conductivity, emissivity = _properties(z, labels)
    count, length, thickness = z[..., 0], 0.05 + 0.015 * z[..., 2], 1.5e-3 + 5e-4 * z[..., 3]
    transfer = (30 + 10 * z[..., 4]) * (3 / count).tanh() + 8 * emissivity
    decay = (2 * transfer / conductivity / thickness).sqrt()
    return transfer * (2 * count * (decay * length).tanh() / decay + 0.06 - count * thickness)


def wave(z: Tensor, labels: list[str]) -> Tensor:
    """It changes sign, and each choice has a phase and a size of its own."""
    modulus, density, _, _ = _properties(z, labels)
    phase = 0.2 * z[..., 0] + 0.7 * z[..., 2] + 0.4 * z[..., 3] + modulus / 200
    return (1 + density / 10) * phase.cos() * (0.3 * z[..., 4]).exp()


def leaf_spring(z: Tensor, labels: list[str]) -> Tensor:
    """The sag of a stack of leaves. Here the labels stand for four steels, which differ little."""
    steels = dict(zip(METALS, [(210, 0.3), (200, 0.28), (193, 0.33), (205, 0.29)], strict=True))
    modulus, ratio = z.new_tensor([steels[one] for one in labels])[z[..., 1].long()].movedim(-1, 0)
    depth, load = z[..., 0] * (1 + 0.1 * z[..., 2]), 1 + 0.3 * z[..., 3]
    bending = (1 - ratio**2) * (1 + 0.1 * z[..., 4]) ** 3 / depth**3
    return load / modulus * (bending + 0.04 * (1 + ratio) / depth)


def strain(z: Tensor, labels: list[str]) -> Tensor:
    """A bending strain beside a thermal one. The choice scales one response, and shifts it."""
    modulus, density, _, _ = _properties(z, labels)
    moment = (1 + 0.3 * z[..., 2]) * (0.3 + 0.6 * z[..., 3]).sin()
    return 400 * moment / (modulus * (z[..., 0] + 3) * (1 + 0.2 * z[..., 4]) ** 2) + density / 20


MIXED = {one.__name__: one for one in (leaf_spring, strain, panel, heat_sink, wave)}


def mixed_space(labels: list[str]) -> nt.Space:
    others = dict.fromkeys("abc", (-1, 1))
    return nt.Independent({"count": stats.randint(2, 7), "metal": nt.Categorical(labels)} | others)


@cache
def blocks(cells: int) -> Callable[[Tensor], float]:
    """Return the mean temperature of four blocks under a source at x = z[4], on linear elements."""
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)]), skfem.ElementTriP1()
    )
    parts = [
        skfem.BilinearForm(
            lambda u, v, w, k=k: ((w.x[0] > 0.5) + 2 * (w.x[1] > 0.5) == k) * dot(grad(u), grad(v))
        ).assemble(basis)
        for k in range(4)
    ]
    mass, (x, y) = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis), basis.doflocs

    def solve(z: Tensor) -> float:
        *conductivities, place = z.tolist()
        matrix = sum(a * part for a, part in zip(conductivities, parts, strict=True))
        load = mass @ np.exp(-((x - place) ** 2 + (y - 0.4) ** 2) / 0.08)
        return float((mass @ skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))).sum())

    return solve


@cache
def plate(cells: int) -> Callable[[Tensor], np.ndarray]:
    """Return a clamped plate's first six frequencies, by four stiffnesses and two masses."""
    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])
    basis = skfem.Basis(mesh, skfem.ElementTriMorley())
    free = basis.complement_dofs(basis.get_dofs())

    def within(form: Callable, owner: Callable, count: int) -> list:
        forms = (
            skfem.BilinearForm(lambda u, v, w, k=k: (owner(w.x) == k) * form(u, v))
            for k in range(count)
        )
        return [one.assemble(basis)[free][:, free].tocsc() for one in forms]

    def bending(u: skfem.DiscreteField, v: skfem.DiscreteField) -> np.ndarray:
        return ddot(0.7 * dd(u) + 0.3 * eye(trace(dd(u)), 2), dd(v))

    parts = within(bending, lambda x: (x[0] > 0.5) + 2 * (x[1] > 0.5), 4)
    parts += within(lambda u, v: u * v, lambda x: x[0] > 0.5, 2)

    def solve(z: Tensor) -> np.ndarray:
        terms = [size * part for size, part in zip(z.tolist(), parts, strict=True)]
        found = eigsh(sum(terms[:4]), 6, sum(terms[4:]), sigma=0, v0=np.ones(len(free)))[0]
        return np.sort(found) ** 0.5

    return solve


def unrelated(z: Tensor) -> Tensor:
    return 0.01 * (2 + torch.sin(3 * z[0] - 2 * z[3]) * z[1] + (z[2] * z[4]) ** 2)


BLOCKS = nt.Box({f"a{number}": (0.1, 1) for number in range(4)} | {"s": (0.3, 0.7)})
PLATE = nt.Box(dict.fromkeys(("D1", "D2", "D3", "D4", "m1", "m2"), (0.7, 1.3)))
