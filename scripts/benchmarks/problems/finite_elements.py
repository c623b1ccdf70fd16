"""Solvers as outsiders write them: around scikit-fem and pyMOR, in NumPy."""

from typing import Any

import numpy as np
import skfem
import torch
from skfem.helpers import ddot, div, dot, grad, mul, sym_grad, trace
from skfem.models.poisson import laplace, mass, vector_laplace
from torch import Tensor

import nippas_torch as nt
from nippas_torch.models._classical.stencils import diffusion_matrix


class Blocks(nt.LinearSystem):
    """block9, given only as its matrix."""

    @staticmethod
    def space() -> nt.Box:
        return nt.Box({f"a{number}": (0.1, 1) for number in range(9)})

    def system(self, z: Tensor) -> tuple[Any, Any]:
        return diffusion_matrix(z.numpy().reshape(3, 3).repeat(8, 0).repeat(8, 1)), np.ones(23**2)

    def qoi(self, v: Tensor) -> Tensor:
        return v.mean(-1, keepdim=True)


class StepFlow(nt.BlackBox):
    """Steady Navier-Stokes over a step, with Taylor-Hood elements."""

    output_names = ("velocity", "pressure")

    def __init__(self) -> None:
        super().__init__()
        mesh = skfem.MeshTri.init_tensor(np.linspace(-1, 4, 11), np.linspace(-1, 1, 5))
        mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: (x[0] < 0) & (x[1] < 0)))
        self.u = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
        self.p = self.u.with_element(skfem.ElementTriP1())
        coupling = -skfem.BilinearForm(lambda u, q, w: div(u) * q).assemble(self.u, self.p)
        self.viscous = skfem.bmat(
            [[vector_laplace.assemble(self.u), 0 * coupling.T], [0 * coupling, None]], "csr"
        )
        self.pressure = skfem.bmat([[None, coupling.T], [coupling, None]], "csr")
        walls = mesh.facets_satisfying(lambda x: x[0] < 3.99, boundaries_only=True)
        self.is_fixed = np.isin(np.arange(self.u.N + self.p.N), self.u.get_dofs(walls).all())
        inlet = self.u.get_dofs(lambda x: x[0] == -1).all("u^1")
        y, self.inflow = self.u.doflocs[1, inlet], np.zeros((2, len(self.is_fixed)))
        self.inflow[:, inlet] = 4 * y * (1 - y), 4 * y * (1 - y) * (2 * y - 1)
        self.sensors = [
            int(self.u.nodal_dofs[0, np.hypot(*(mesh.p - [[1.5], [-0.5]])).argmin()]),
            int(self.u.N + np.hypot(*(mesh.p - [[0.5], [-0.5]])).argmin()),
        ]

    @staticmethod
    def space() -> nt.Box:
        return nt.Box({"viscosity": (0.01, 0.05), "inflow": (0.5, 1.5), "skew": (-0.3, 0.3)})

    def operators(self, v: Any) -> np.ndarray:
        v = np.asarray(v)
        form = skfem.LinearForm(lambda t, w: dot(mul(grad(w.u), w.u), t))
        convection = np.r_[form.assemble(self.u, u=v[: self.u.N]), np.zeros(self.p.N)]
        inner = np.stack([self.viscous @ v, self.pressure @ v, convection]) * ~self.is_fixed
        return np.vstack([inner, v * self.is_fixed])

    def coefficients(self, z: Tensor) -> Tensor:
        return torch.cat([z[:, :1], torch.ones_like(z)], 1)

    def source(self, z: Tensor) -> np.ndarray:
        return torch.stack([z[:, 1], z[:, 1] * z[:, 2]], 1).numpy() @ self.inflow

    def forward(self, z: Tensor) -> nt.Solution:
        form = skfem.BilinearForm(lambda u, t, w: dot(mul(grad(u), w.u) + mul(grad(w.u), u), t))
        v, fixed = self.source(z[None])[0], np.flatnonzero(self.is_fixed)
        # The viscosity is lowered in steps, so that Newton's method stays on the branch.
        for viscosity in [*np.geomspace(0.2, float(z[0]), 14), *[float(z[0])] * 20]:
            slope = form.assemble(self.u, u=v[: self.u.N])
            slope.resize(self.viscous.shape)
            residual = np.array([viscosity, 1, 1, 0]) @ self.operators(v)
            matrix = viscosity * self.viscous + self.pressure + slope
            step = skfem.solve(*skfem.condense(matrix, residual, D=fixed))
            v = v - step
            if viscosity == float(z[0]) and abs(step).max() < 1e-9:
                return nt.Solution(v, self.operators(v))
        raise nt.SolveError("Newton's method did not converge")

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., self.sensors]


class Cantilever(nt.LinearSystem):
    """A beam of two layers in plane stress, in SI units. Its length is uncertain too."""

    output_names = ("tip", "stress")

    @staticmethod
    def space() -> nt.Box:
        materials = {
            "E1": (180e9, 220e9),
            "nu1": (0.25, 0.35),
            "E2": (60e9, 80e9),
            "nu2": (0.3, 0.36),
        }
        return nt.Box(materials | {"load": (1e4, 2e4), "length": (0.8, 1.2)})

    def _setting(self, z: Tensor) -> tuple[skfem.Basis, np.ndarray, np.ndarray]:
        mesh = skfem.MeshQuad.init_tensor(np.linspace(0, float(z[5]), 25), np.linspace(0, 0.1, 5))
        basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
        is_lower = basis.global_coordinates().value[1] < 0.05
        young, poisson = (np.where(is_lower, float(z[i]), float(z[i + 2])) for i in (0, 1))
        return basis, young * poisson / (1 - poisson**2), young / (1 + poisson)

    def system(self, z: Tensor) -> tuple[Any, Any]:
        basis, first, second = self._setting(z)
        form = skfem.BilinearForm(
            lambda u, v, w: first * div(u) * div(v) + second * ddot(sym_grad(u), sym_grad(v))
        )
        load = basis.zeros()
        load[basis.nodal_dofs[1, -5:]] = -float(z[4]) / 5
        return skfem.enforce(form.assemble(basis), load, D=basis.nodal_dofs[:, :5].ravel())

    def nonlinear_qoi(self, z: Tensor, v: Tensor) -> list[float]:
        basis, first, second = self._setting(z)
        strain = sym_grad(basis.interpolate(v.numpy()))
        xx, yy = (first * trace(strain) + second * strain[i, i] for i in (0, 1))
        mises = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * (second * strain[0, 1]) ** 2)
        return [float(v[-1]), mises.max()]


class Room(nt.BlackBox):
    """Damped sound in a room with an absorbing wall, over a dozen resonances."""

    linear = True

    def __init__(self) -> None:
        super().__init__()
        mesh = skfem.MeshTri.init_tensor(np.linspace(0, 4, 41), np.linspace(0, 3, 31))
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        wall = basis.boundary(lambda x: x[0] == 4)
        self.matrices = [laplace.assemble(basis), mass.assemble(basis), mass.assemble(wall)]
        self.speaker = basis.point_source(np.array([0.7, 0.9]))
        self.seat = int(np.hypot(*(mesh.p - [[2.9], [2.1]])).argmin())

    @staticmethod
    def space() -> nt.Box:
        return nt.Box({"wavenumber": (2, 4), "damping": (0.01, 0.05), "admittance": (0.02, 0.2)})

    def coefficients(self, z: Tensor) -> Tensor:
        k, damping, admittance = z.T
        return torch.stack([1 + 0j * k, -(k**2) * (1 + 1j * damping), -1j * k * admittance], 1)

    def source(self, z: Tensor) -> np.ndarray:
        return np.tile(self.speaker, (len(z), 1))

    def forward(self, z: Tensor) -> nt.Solution:
        pairs = zip(self.coefficients(z[None])[0].tolist(), self.matrices, strict=True)
        v = skfem.solve(sum(g * matrix for g, matrix in pairs), self.speaker + 0j)
        return nt.Solution(v, [matrix @ v for matrix in self.matrices])

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., self.seat, None]


class PyMORHeat(nt.TimeDependent):
    """pyMOR's thermal block in time. The output is the series of one sensor."""

    linear, times = True, np.linspace(0, 0.5, 31)

    def __init__(self) -> None:
        from pymor import basic

        super().__init__()
        basic.set_log_levels({"pymor": "ERROR"})
        start = basic.ConstantFunction(0.0, 2)
        problem = basic.InstationaryProblem(basic.thermal_block_problem((2, 2)), start, T=0.5)
        self.full, data = basic.discretize_instationary_cg(problem, diameter=1 / 14, nt=30)
        self.sensor = int(np.hypot(*(data["grid"].centers(2) - [0.3, 0.6]).T).argmin())
        self.load = self.full.rhs.as_range_array().to_numpy().ravel()

    @staticmethod
    def space() -> nt.Box:
        return nt.Box({f"a{number}": (0.1, 1) for number in range(4)})

    def forward(self, z: Tensor) -> nt.Solution:
        v = self.full.solve(z.numpy()).to_numpy().T
        return nt.Solution(
            v, np.stack([v @ part.matrix.T for part in self.full.operator.operators], 1)
        )

    def coefficients(self, z: Tensor) -> list[list[float]]:
        return [
            self.full.operator.evaluate_coefficients(self.full.parameters.parse(one))
            for one in z.numpy()
        ]

    def source(self, z: Tensor) -> np.ndarray:
        return np.tile(self.load, (len(z), 1))

    def mass(self, v: Tensor) -> np.ndarray:
        return v.numpy() @ self.full.mass.matrix.T

    def qoi(self, v: Tensor) -> Tensor:
        return v[..., self.sensor]
