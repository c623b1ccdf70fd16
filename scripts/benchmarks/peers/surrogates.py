"""The other tools. Each returns its curve: (solves, error) pairs on a case's test points."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.stats import qmc

from benchmarks.common import Case

Curve = list[tuple[int, float]]


def bounds(case: Case) -> np.ndarray:
    """Return the box (d, 2)."""
    return case.space._domain.chart.bounds.T.numpy()


def _solved(case: Case, points: np.ndarray) -> np.ndarray:
    return torch.stack([case.function(torch.from_numpy(z)) for z in points]).numpy()


def _load(case: Case, grid: Any) -> tuple[int, float]:
    grid.loadNeededPoints(_solved(case, grid.getNeededPoints()))
    return grid.getNumLoaded(), case.error_of(
        torch.from_numpy(grid.evaluateBatch(case.points.numpy()))
    )


class _Logarithm:
    """A case as a peer sees it when it fits the logarithm. Errors stay in the output's units."""

    def __init__(self, case: Case) -> None:
        self._case, self.space, self.points, self.truth = case, case.space, case.points, case.truth

    def function(self, z: torch.Tensor) -> torch.Tensor:
        return self._case.function(z).log()

    def error_of(self, predicted: torch.Tensor) -> float:
        return self._case.error_of(predicted.exp())


def with_logarithm(peer: Callable[[Any, int], Curve], case: Case, budget: int) -> Curve:
    """Return the curve of a positive output's logarithm, if that ends lower than its own."""
    curves = [peer(case, budget)]
    if (case.truth > 0).all():
        with contextlib.suppress(ValueError):
            curves.append(peer(_Logarithm(case), budget))
    return min(
        curves, key=lambda curve: (np.nan_to_num(max(curve[-1][1], 1e-9), nan=1), curve[-1][0])
    )


def smolyak_grid(case: Case, level: int) -> Any:
    import Tasmanian

    grid = Tasmanian.makeGlobalGrid(
        len(bounds(case)), case.truth.shape[1], level, "level", "clenshaw-curtis"
    )
    grid.setDomainTransform(bounds(case))
    return grid


def smolyak(case: Case, budget: int) -> Curve:
    grids = (smolyak_grid(case, level) for level in itertools.count(1))
    curve = []
    for grid in itertools.takewhile(lambda grid: grid.getNumNeeded() <= budget, grids):
        curve.append(_load(case, grid))
        if curve[-1][1] < 1e-9:
            break
    return curve


def anisotropic_leja(case: Case, budget: int) -> Curve:
    """Tasmanian's refinement by estimated decay rates."""
    import Tasmanian

    grid = Tasmanian.makeSequenceGrid(
        len(bounds(case)), case.truth.shape[1], 2 if len(bounds(case)) < 9 else 1, "level", "leja"
    )
    grid.setDomainTransform(bounds(case))
    curve = [_load(case, grid)]
    while curve[-1][0] < budget and curve[-1][1] > 1e-9:
        grid.setAnisotropicRefinement("iptotal", 1 + curve[-1][0] // 40, -1)
        curve.append(_load(case, grid))
    return curve


def surplus_leja(case: Case, budget: int) -> Curve:
    """Gerstner and Griebel's dimension-adaptive refinement, on Tasmanian's Leja nodes."""
    import Tasmanian

    box, outputs = bounds(case), case.truth.shape[1]
    nodes = Tasmanian.makeSequenceGrid(1, 0, 200, "level", "leja").getPoints()[:, 0]
    surpluses: dict[tuple[int, ...], np.ndarray] = {}

    def newton(x: np.ndarray) -> np.ndarray:
        top = max(map(max, surpluses)) + 1
        table = np.stack(
            [np.prod((x[..., None] - nodes[:n]) / (nodes[n] - nodes[:n]), -1) for n in range(top)],
            -1,
        )
        return table[:, np.arange(len(box)), np.array(list(surpluses))].prod(-1) @ np.stack(
            list(surpluses.values())
        )

    def moved(index: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
        return (*index[:axis], index[axis] + step, *index[axis + 1 :])

    fresh, refined, curve = [(0,) * len(box)], set(), []
    tests = (2 * case.points.numpy() - box.sum(1)) / (box[:, 1] - box[:, 0])
    while len(surpluses) < budget and (not curve or curve[-1][1] > 1e-9):
        if fresh:
            x = nodes[np.array(fresh)]
            known = newton(x) if surpluses else np.zeros((1, outputs))
            values = _solved(case, box.mean(1) + x * (box[:, 1] - box[:, 0]) / 2)
            surpluses |= dict(zip(fresh, values - known, strict=True))
            curve.append((len(surpluses), case.error_of(torch.from_numpy(newton(tests)))))
        best = max(
            surpluses.keys() - refined, key=lambda index: (np.linalg.norm(surpluses[index]), index)
        )
        refined.add(best)
        children = [moved(best, axis, 1) for axis in range(len(box))]
        fresh = [
            c for c in children if all(moved(c, axis, -1) in refined for axis in np.flatnonzero(c))
        ]
    return curve


def gaussian_process(case: Case, budget: int) -> Curve:
    """scikit-learn's regressor with one length scale for each input, on Sobol points."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    box = bounds(case)
    x = qmc.Sobol(len(box), rng=0).random_base2(9)[: min(budget, 400)]
    values = _solved(case, qmc.scale(x, *box.T))
    kernel, curve = kernels.RBF(np.full(len(box), 0.3), (0.05, 1e3)), []
    # Without the bounds and the nugget, its optimiser ends in a white-noise fit.
    kernel = kernels.ConstantKernel() * kernel + kernels.WhiteKernel(1e-4, (1e-12, 1e-2))
    for count in (25, 50, 100, 200, 400):
        with warnings.catch_warnings(action="ignore"):
            process = GaussianProcessRegressor(kernel, normalize_y=True).fit(
                x[:count], values[:count]
            )
        predicted = process.predict(qmc.scale(case.points.numpy(), *box.T, reverse=True))
        curve.append((count, case.error_of(torch.from_numpy(predicted).reshape(case.truth.shape))))
    return curve


def pymor(case: Case, budget: int) -> Curve:
    """pyMOR's weak greedy algorithm on 1,000 training points. It is given the matrices."""
    from pymor.algorithms.greedy import rb_greedy
    from pymor.basic import (
        CoerciveRBReductor,
        LincombOperator,
        NumpyMatrixOperator,
        ProjectionParameterFunctional,
        StationaryModel,
    )
    from pymor.core.logger import set_log_levels

    set_log_levels({"pymor": "ERROR"})
    model, size = case.model, case.model.source(case.points[:1]).shape[1]
    identity = torch.eye(size, dtype=torch.float64)
    matrices = [
        sparse.csc_matrix(matrix.numpy().T) for matrix in model.operators(identity).unbind(1)
    ]
    weights = [
        ProjectionParameterFunctional("g", len(matrices), number) for number in range(len(matrices))
    ]
    full = StationaryModel(
        LincombOperator([NumpyMatrixOperator(matrix) for matrix in matrices], weights),
        NumpyMatrixOperator(model.source(case.points[:1]).numpy().T),
        output_functional=NumpyMatrixOperator(model.qoi(identity).numpy().T),
    )
    training = model.coefficients(case.space.sample(1000))
    energy = NumpyMatrixOperator(
        sum(g * matrix for g, matrix in zip(training.mean(0).tolist(), matrices, strict=True))
    )
    reductor = CoerciveRBReductor(full, product=energy)
    result = rb_greedy(
        full, reductor, [full.parameters.parse(g) for g in training.numpy()], max_extensions=budget
    )
    factors = model.coefficients(case.points).numpy()
    reduced, curve = result["rom"], []
    blocks = np.stack([operator.matrix for operator in reduced.operator.operators])
    side, output = reduced.rhs.matrix, reduced.output_functional.matrix
    for count in range(1, len(side) + 1):
        solutions = np.linalg.solve(
            np.tensordot(factors, blocks[:, :count, :count], 1), side[None, :count]
        )
        curve.append(
            (count, case.error_of(torch.from_numpy((output[:, :count] @ solutions)[..., 0])))
        )
    return curve
