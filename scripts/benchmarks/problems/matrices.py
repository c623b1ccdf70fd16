"""Problems that give only their matrices, in time, in frequency and for modes."""

from functools import cache
from typing import Any

import numpy as np
import skfem
from scipy import sparse, stats
from skfem.helpers import dd, ddot, dot, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity
from torch import Tensor

import nippas_torch as nt


def _parts(basis: Any, form: Any, free: np.ndarray, region: Any) -> list[Any]:
    """Assemble a form on each of the regions that `region` numbers by the elements' centres."""
    numbers = region(basis.mesh.p[:, basis.mesh.t].mean(1)).astype(int)
    pieces = (basis.with_elements(np.flatnonzero(numbers == one)) for one in np.unique(numbers))
    return [form.assemble(piece)[free][:, free] for piece in pieces]


def _weighted(factors: Any, parts: list[Any]) -> Any:
    return sum(float(factor) * part for factor, part in zip(factors, parts, strict=True))


def _box(count: int, **others: tuple[float, float]) -> nt.Box:
    return nt.Box({f"stiffness {n + 1}": (0.7, 1.3) for n in range(count)} | others)


@cache
def _cantilever(refinement: int) -> tuple[list[Any], Any, np.ndarray]:
    axes = (np.linspace(0, size, 6 * size * refinement + 1) for size in (6, 1))
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*axes), skfem.ElementVector(skfem.ElementQuad1())
    )
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    thirds = _parts(basis, linear_elasticity(*lame_parameters(1e3, 0.3)), free, lambda x: x[0] / 2)
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)[free][:, free]
    tip = np.isin(free, basis.get_dofs(lambda x: x[0] == 6).all("u^2"))
    return thirds, mass, tip / tip.sum()


class Dynamics(nt.Vibration):
    """A plane cantilever of three materials after a blow: its tip at 201 times."""

    times, space = np.linspace(0, 20, 201), _box(3, density=(0.8, 1.2), damping=(0.02, 0.1))

    def __init__(self, refinement: int = 1) -> None:
        super().__init__()
        self.refinement = refinement

    def system(self, z: Tensor) -> tuple[Any, ...]:
        thirds, mass, tip = _cantilever(self.refinement)
        mass, blow = float(z[3]) * mass, np.sin(np.pi * self.times.clip(0, 1)) ** 2
        return mass, float(z[4]) * mass, _weighted(z[:3], thirds), np.outer(blow, tip)

    def qoi(self, v: Tensor) -> np.ndarray:
        tip = _cantilever(self.refinement)[2]
        return v[..., tip > 0].numpy() @ tip[tip > 0]


@cache
def _plate(cells: int) -> tuple[list[Any], list[Any]]:
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriMorley())
    free = basis.complement_dofs(basis.get_dofs())
    bending = skfem.BilinearForm(
        lambda u, v, _: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v))
    )
    quadrants = _parts(basis, bending, free, lambda x: [1, 2] @ (x > 0.5))
    return quadrants, _parts(
        basis, skfem.BilinearForm(lambda u, v, _: u * v), free, lambda x: 2 * x[0]
    )


class PlateModes(nt.Eigenproblem):
    """The six lowest frequencies of a clamped plate, with close pairs."""

    count, space = 6, _box(4, left=(0.7, 1.3), right=(0.7, 1.3))

    def __init__(self, cells: int = 12) -> None:
        super().__init__()
        self.cells = cells

    def system(self, z: Tensor) -> tuple[Any, ...]:
        return tuple(map(_weighted, z.split(4), _plate(self.cells)))

    def nonlinear_qoi(self, z: Tensor, v: Tensor) -> Tensor:
        return v.sqrt()


@cache
def _beam() -> tuple[list[Any], Any, np.ndarray]:
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 25)), skfem.ElementLineHermite())
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    bending = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v)))
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)[free][:, free]
    return _parts(basis, bending, free, lambda x: 3 * x[0]), mass, free == basis.nodal_dofs[0, -1]


class BeamSweep(nt.FrequencyResponse):
    """The complex amplitude of a cantilever's tip at 200 frequencies."""

    frequencies, space = np.geomspace(2, 150, 200), _box(3, density=(0.8, 1.2), loss=(0.02, 0.06))

    def system(self, z: Tensor) -> tuple[Any, ...]:
        thirds, mass, tip = _beam()
        return float(z[3]) * mass, None, complex(1, z[4]) * _weighted(z[:3], thirds), 1.0 * tip

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., _beam()[2].argmax()]


class Aquifer(nt.TransientSystem):
    """Five gauges at 20 times, around a well in a log-normal medium of 20 x 20 cells."""

    times = np.linspace(0, 0.1, 21)
    space = nt.Independent({f"mode {n + 1}": stats.norm() for n in range(6)})

    def __init__(self) -> None:
        super().__init__()
        centres, faces = np.linspace(0.025, 0.975, 20), np.linspace(0, 1, 21)
        step, same = sparse.diags([20.0, -20.0], [0, -1], (21, 20)), sparse.eye(20)
        self._slopes = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)]).tocsr()
        self._modes = np.array(
            [
                np.concatenate(
                    [
                        np.kron(np.cos(i * np.pi * x), np.cos(j * np.pi * y))
                        for x, y in ((faces, centres), (centres, faces))
                    ]
                )
                * (0.8 / (1 + 0.3 * (i + j)))
                for i, j in ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2))
            ]
        )
        self._well = 100 * np.kron(*(np.exp(-50 * (centres - at) ** 2) for at in (0.3, 0.4)))

    def system(self, z: Tensor) -> tuple[Any, ...]:
        flow = self._slopes.T @ sparse.diags(np.exp(z.numpy() @ self._modes)) @ self._slopes
        return sparse.eye(400), flow, self._well

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., 1:, [128, 285, 215, 315, 63]].flatten(-2)


class Bulge(nt.Vibration):
    """A slender steel strip under a sudden load. Its mesh follows its length, and a bulge."""

    times = np.linspace(0, 0.3, 151)
    space = nt.Independent(
        {
            "modulus": stats.lognorm(0.05, scale=2.1e11),
            "length": (0.9, 1.1),
            "height": (0, 0.4),
            "place": (0.3, 0.5),
        }
    )

    def system(self, z: Tensor) -> tuple[Any, ...]:
        modulus, length, height, place = z.tolist()
        plain = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 25), np.linspace(-0.025, 0.025, 4))
        x, y = plain.p
        nodes = np.stack([length * x, y * (1 + height * np.exp(-(((x - place) / 0.2) ** 2)))])
        element = skfem.ElementVector(skfem.ElementQuad2())
        basis = skfem.Basis(skfem.MeshQuad(nodes, plain.t), element)
        free = basis.complement_dofs(basis.get_dofs(lambda p: p[0] == 0))
        forms = (
            skfem.BilinearForm(lambda u, v, _: 7800 * dot(u, v)),
            linear_elasticity(*lame_parameters(modulus, 0.3)),
        )
        mass, stiffness = (form.assemble(basis)[free][:, free] for form in forms)
        return mass, 2 * mass + 2e-5 * stiffness, stiffness, 1.0 * (free == free[-1])

    def qoi(self, u: Tensor) -> Tensor:
        return u[..., -1]
