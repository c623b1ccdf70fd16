"""Steady nonlinear finite-element problems, with Newton's method as their users write it."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.helpers import ddot, det, div, dot, grad, identity, inv, mul, trace, transpose
from torch import Tensor

import nippas_torch as nt


class Elements(nt.NonlinearSystem):
    bounds: dict[str, tuple[float, float]]
    size: int
    fixed: np.ndarray
    #: The best of SuperLU's orderings for `plain_newton`.
    ordering = "MMD_AT_PLUS_A"
    #: By how much its line search lets the residual grow.
    growth = 1.0

    def space(self) -> nt.Box:
        return nt.Box(self.bounds)

    def inside(self, z: np.ndarray, v: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def tangent(self, z: np.ndarray, v: np.ndarray) -> Any:
        raise NotImplementedError

    def given(self, z: np.ndarray) -> np.ndarray | float:
        """Return the values at `fixed`."""
        return 0.0

    def first_guess(self, z: Tensor) -> np.ndarray:
        return np.zeros(self.size)

    def residual(self, z: Any, v: Any) -> np.ndarray:
        z = np.asarray(z)
        v = np.asarray(v)
        found = self.inside(z, v)
        found[self.fixed] = v[self.fixed] - self.given(z)
        return found

    def jacobian(self, z: Any, v: Any) -> Any:
        return skfem.enforce(self.tangent(np.asarray(z), np.asarray(v)).tocsr(), D=self.fixed)

    def plain_newton(self, z: Any) -> tuple[np.ndarray, int]:
        """Return the solution from cold, and the number of Jacobians."""
        v = self.first_guess(z)
        residual = self.residual(z, v)
        enough = 1e-9 * np.linalg.norm(residual)
        for count in range(50):
            if np.linalg.norm(residual) < enough:
                return v, count
            step = splu(self.jacobian(z, v).tocsc(), permc_spec=self.ordering).solve(residual)
            before = np.linalg.norm(residual)
            for _ in range(12):
                with np.errstate(all="ignore"):
                    residual = self.residual(z, v - step)
                if np.linalg.norm(residual) < self.growth * before:
                    break
                step = step / 2
            v = v - step
        raise nt.SolveError("no convergence")


class Cavity(Elements):
    """A driven cavity with Taylor-Hood elements. The outputs are the lid's drag and a velocity."""

    bounds = {"viscosity": (0.003, 0.04), "speed": (0.8, 1.2), "shape": (2.0, 8.0)}
    ordering = "COLAMD"

    def __init__(self, cells: int = 14) -> None:
        super().__init__()
        even = np.linspace(0, 1, cells + 1)
        mesh = skfem.MeshTri.init_tensor(*[even - np.sin(2 * np.pi * even) / (4 * np.pi)] * 2)
        basis = self._basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
        pressure = basis.with_element(skfem.ElementTriP1())
        self.size = basis.N + pressure.N
        self._friction = skfem.BilinearForm(lambda u, w, _: ddot(grad(u), grad(w))).assemble(basis)
        self._mass = skfem.BilinearForm(lambda u, q, _: -q * div(u)).assemble(basis, pressure)
        self.fixed = np.append(basis.get_dofs().all(), basis.N)
        self._is_lid = np.isin(self.fixed, basis.get_dofs(lambda x: x[1] > 1 - 1e-9).all("u^1"))
        lid = basis.boundary(lambda x: x[1] > 1 - 1e-9)
        self._shear = skfem.LinearForm(lambda w, _: grad(w)[0, 1]).assemble(lid)
        self._probe = basis.probes(np.array([[0.5], [0.25]])).toarray()[0]

    def given(self, z: np.ndarray) -> np.ndarray:
        x = np.append(self._basis.doflocs[0], 0)[self.fixed]
        return self._is_lid * z[1] * (1 - abs(2 * x - 1) ** z[2])

    def inside(self, z: np.ndarray, v: np.ndarray) -> np.ndarray:
        velocity, pressure = np.split(v, [self._basis.N])
        u = self._basis.interpolate(velocity)
        inertia = skfem.LinearForm(lambda w, at: dot(at.a, w)).assemble(
            self._basis, a=mul(grad(u), u)
        )
        momentum = inertia + z[0] * (self._friction @ velocity) + self._mass.T @ pressure
        return np.append(momentum, self._mass @ velocity)

    def tangent(self, z: np.ndarray, v: np.ndarray) -> Any:
        form = skfem.BilinearForm(lambda d, w, at: dot(mul(grad(d), at.u) + mul(grad(at.u), d), w))
        inertia = form.assemble(self._basis, u=self._basis.interpolate(v[: self._basis.N]))
        return sparse.bmat([[inertia + z[0] * self._friction, self._mass.T], [self._mass, None]])

    def nonlinear_qoi(self, z: Any, v: Any) -> dict[str, float]:
        velocity = np.asarray(v)[: self._basis.N]
        return {"drag": float(z[0]) * (self._shear @ velocity), "velocity": self._probe @ velocity}


class Heater(Elements):
    """Four blocks whose conductivities are k exp(beta T). One side is cold, and one radiates."""

    bounds = {f"k{n}": (0.5, 2.0) for n in range(4)} | {f"beta{n}": (-0.5, 1.5) for n in range(4)}
    bounds |= {"emission": (0.1, 1.0), "power": (2.0, 6.0)}

    def __init__(self, cells: int = 40, dimensions: int = 2) -> None:
        super().__init__()
        kind = skfem.MeshTri if dimensions == 2 else skfem.MeshTet
        mesh = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dimensions)
        basis = self._basis = skfem.Basis(mesh, mesh.elem())
        self._side = basis.boundary(lambda x: x[0] > 1 - 1e-9)
        self.size = basis.N
        self.fixed = basis.get_dofs(lambda x: x[0] < 1e-9).all()
        x = np.asarray(basis.global_coordinates())
        self._block = (x[0] > 0.5) + 2 * (x[1] > 0.5)
        self._volumes = skfem.LinearForm(lambda w, _: w).assemble(basis)
        self._node = int(np.linalg.norm(mesh.p - 0.75, axis=0).argmin())

    def _conductivity(self, z: np.ndarray, temperature: Any) -> np.ndarray:
        return z[self._block] * np.exp(z[4 + self._block] * temperature)

    def inside(self, z: np.ndarray, v: np.ndarray) -> np.ndarray:
        temperature = self._basis.interpolate(v)
        flux = self._conductivity(z, temperature) * grad(temperature)
        conducted = skfem.LinearForm(lambda w, at: dot(at.q, grad(w))).assemble(self._basis, q=flux)
        loss = z[8] * ((1 + self._side.interpolate(v)) ** 4 - 1)
        radiated = skfem.LinearForm(lambda w, at: at.q * w).assemble(self._side, q=loss)
        return conducted + radiated - z[9] * self._volumes

    def tangent(self, z: np.ndarray, v: np.ndarray) -> Any:
        temperature = self._basis.interpolate(v)
        k = self._conductivity(z, temperature)
        drift = z[4 + self._block] * grad(temperature)
        conducted = skfem.BilinearForm(lambda d, w, at: at.k * dot(grad(d) + at.b * d, grad(w)))
        radiated = skfem.BilinearForm(lambda d, w, at: at.h * d * w)
        h = 4 * z[8] * (1 + self._side.interpolate(v)) ** 3
        return conducted.assemble(self._basis, k=k, b=drift) + radiated.assemble(self._side, h=h)

    def qoi(self, v: Any) -> dict[str, float]:
        return {"mean": self._volumes @ np.asarray(v), "point": float(v[self._node])}


class Bracket(Elements):
    """A neo-Hookean cantilever of three rubbers, in SI units, which a load at its tip bends far."""

    bounds = dict.fromkeys(("root", "middle", "tip"), (0.6e6, 1.6e6))
    bounds |= {"bulk_ratio": (2.0, 10.0), "down": (1e4, 5e4), "along": (-1e4, 4e4)}
    # A good step turns a slender part, and so stretches it.
    growth = 3.0

    def __init__(self, cells: int = 18) -> None:
        super().__init__()
        ticks = np.linspace(0, 0.06, 3 * cells + 1), np.linspace(0, 0.02, cells + 1)
        basis = self._basis = skfem.Basis(
            skfem.MeshQuad.init_tensor(*ticks),
            skfem.ElementVector(skfem.ElementQuad1()),
            intorder=2,
        )
        self.size = basis.N
        self.fixed = basis.get_dofs(lambda x: x[0] < 1e-9).all()
        self._part = (np.asarray(basis.global_coordinates())[0] / 0.02).astype(int)
        end = basis.boundary(lambda x: x[0] > 0.06 - 1e-9)
        self._loads = np.array(
            [skfem.LinearForm(lambda w, _, n=n: w[n]).assemble(end) for n in (0, 1)]
        )

    def _state(self, z: np.ndarray, v: np.ndarray) -> dict[str, np.ndarray]:
        slopes = grad(self._basis.interpolate(v))
        f = slopes + identity(slopes)
        shear = z[self._part]
        bulk = z[3] * shear
        return {"f": f, "g": inv(f), "mu": shear, "la": bulk, "p": bulk * np.log(det(f)) - shear}

    def inside(self, z: np.ndarray, v: np.ndarray) -> np.ndarray:
        s = self._state(z, v)
        stress = s["mu"] * s["f"] + s["p"] * transpose(s["g"])
        inner = skfem.LinearForm(lambda w, at: ddot(at.s, grad(w))).assemble(self._basis, s=stress)
        return inner - z[5] * self._loads[0] + z[4] * self._loads[1]

    def tangent(self, z: np.ndarray, v: np.ndarray) -> Any:
        def form(d: Any, w: Any, at: Any) -> Any:
            a, b = (np.einsum("ij...,jk...->ik...", grad(one), at.g) for one in (d, w))
            volume = at.la * trace(a) * trace(b) - at.p * ddot(a, transpose(b))
            return at.mu * ddot(grad(d), grad(w)) + volume

        return skfem.BilinearForm(form).assemble(self._basis, **self._state(z, v))

    def qoi(self, v: Any) -> dict[str, float]:
        back, down = -self._loads @ np.asarray(v) / 0.02
        return {"back": back, "down": down}
