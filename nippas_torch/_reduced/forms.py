"""The forms in which a reduced model stands alone, without the solver and its grid."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nippas_torch._base.tensors import thin_svd
from nippas_torch._polynomials.approximate import approximate
from nippas_torch._reduced.model import ReducedModel
from nippas_torch._reduced.operators import GridOperators, LinearOperators, Operators
from nippas_torch._reduced.recognition import recognised
from nippas_torch._reduced.systems.base import ProjectedSystem
from nippas_torch._reduced.systems.functionals import OutputFunctional
from nippas_torch._reduced.systems.measures import Measures
from nippas_torch._responses.export import Export

# A form drops basis vectors while that changes its output by less than this share of the error that
# it may have. Fewer vectors make statistics far quicker.
_SPARED_SHARE = 0.1
# Early estimates are far too high, so it never gives up more than this.
_LARGEST_LOSS = 5e-6
# A model of fewer products a point is quick enough as it is.
_QUICK_WORK = 4 * 10**6
_SIZE_STEP = 0.85
_FEWEST_VECTORS = 8
_RECOGNISING_POINTS = 48
# A polynomial copy that needs more solves of the model than these gives way to stand-in operators.
_FEW_POINTS = 1000
# A table of this many values takes a gigabyte.
_LARGEST_TABLE = 2**27


def is_its_own_form(model: ReducedModel) -> bool:
    """Tell whether the first form is the model itself, so that it loses nothing."""
    if not (model.readout.is_linear and model.operators.stand_alone):
        return False
    return not (_can_shrink(model) or model.source.outputs.is_long(model.size))


def linear_forms(model: ReducedModel, x: Tensor, tolerance: float, budget: int) -> Iterator[Export]:
    """Yield the forms of a linear output, the cheapest first.

    They will be judged at x (B, k), and may solve the model at about `budget` points.
    """
    outputs = model.source.outputs
    if not model.operators.stand_alone:
        yield from _stand_in_forms(model, x, tolerance, budget)
        return
    if outputs.is_long(model.size):
        yield _in_main_directions(model, budget)
        if outputs.table_values(model.size) > _LARGEST_TABLE:
            return

    def form(size: int) -> Export:
        return _by_table(model, _leading(model, size), outputs.table(size))

    yield _with_fewest_vectors(model, x, tolerance, form)


def recognised_form(model: ReducedModel, tolerance: float) -> Export | None:
    """Return the form of a nonlinear output that is a peak, an amplitude or the like."""
    if not (model.source.outputs.has_rows and model.operators.stand_alone):
        return None
    x = model.domain.spread_evenly(_RECOGNISING_POINTS, 3)
    solutions = model.solutions(x)
    z = model.domain.chart.inverse(x)
    found = recognised(model.read, z, solutions, min(model.size, solutions.shape[2]))
    if found is None:
        return None

    def form(size: int) -> Export:
        arguments = found | {"sensors": found["sensors"][:, :size].contiguous()}
        measures = Measures(system=_system(model, _leading(model, size)), **arguments)
        return Export(measures, torch.zeros_like(found["offsets"]), None, None)

    return _with_fewest_vectors(model, x, tolerance, form)


def _can_shrink(model: ReducedModel) -> bool:
    is_linear = isinstance(model.operators, LinearOperators)
    return model.source.basis.is_ordered and is_linear and model.system.work > _QUICK_WORK


def _leading(model: ReducedModel, size: int) -> Operators:
    if size == model.size:
        return model.operators
    assert isinstance(model.operators, LinearOperators)
    return model.operators.leading(size, has_sketch=False)


def _system(model: ReducedModel, operators: Operators) -> ProjectedSystem:
    return model.formulation.system(operators, has_sketch=False)


def _by_table(model: ReducedModel, operators: Operators, read: tuple[Tensor, Tensor]) -> Export:
    rows, table = read
    system = _system(model, operators)
    indicator = model.formulation.error_indicator(operators)
    zero = table.new_zeros(table.shape[1])
    is_wide = len(zero) > len(rows) * table.shape[2]
    if rows.shape[1] == 1 and (is_wide or not model.source.outputs.has_rows):
        # Statistics then work on the coordinates, and not on each output.
        coordinates = OutputFunctional(system=system, rows=rows[:, 0], table=None)
        return Export(coordinates, zero, table.mT.flatten(0, 1), indicator)
    return Export(OutputFunctional(system=system, rows=rows, table=table), zero, None, indicator)


def _in_main_directions(model: ReducedModel, budget: int) -> Export:
    """Write a long output, such as a whole trajectory, in the POD of many reduced solutions."""
    x = model.domain.spread_evenly(min(256, budget, 2**25 // model.readout.count + 8), 5)
    solutions = model.solutions(x).nan_to_num(0, 0, 0)
    _, sizes, directions = thin_svd(solutions.flatten(1))
    directions = directions[sizes > 1e-12 * sizes[0]].unflatten(1, solutions.shape[1:])
    rows = torch.arange(solutions.shape[1], device=x.device)[:, None]
    table = directions.transpose(0, 1).contiguous()
    output_basis = model.outputs(x[: len(directions)], directions)
    response = OutputFunctional(system=model.system, rows=rows, table=table)
    return Export(response, torch.zeros_like(output_basis[0]), output_basis, None)


def _stand_in_forms(
    model: ReducedModel, x: Tensor, tolerance: float, budget: int
) -> Iterator[Export]:
    output_basis = model.output_basis
    if output_basis is None or not model.source.has_stand_ins:
        return

    def solve(x: Tensor) -> Tensor:
        return model.solve(x)[0][:, 0]

    few = min(budget, _FEW_POINTS)
    if isinstance(model.operators, GridOperators):
        # A polynomial in the inputs is quickest to evaluate, and may do.
        polynomial = approximate(solve, model.domain.law, tolerance / 10, few)
        yield Export(polynomial, torch.zeros_like(output_basis[0]), output_basis, None)
    for operators in model.source.stand_ins(solve, min(few, 2 * len(x))):
        yield _by_table(model, operators, model.table)


def _with_fewest_vectors(
    model: ReducedModel, x: Tensor, tolerance: float, form: Callable[[int], Export]
) -> Export:
    """Return the `form` of as few vectors as keep each output at x (B, k) close enough."""
    best = form(model.size)
    if not _can_shrink(model):
        return best
    x = x[:16]
    z = model.domain.chart.inverse(x)
    whole = best.outputs(x, z)
    # A few outputs count each on its own scale.
    axes = (0,) if whole.shape[1] <= 64 else (0, 1)
    allowed = min(_SPARED_SHARE * tolerance, _LARGEST_LOSS) * whole.abs().mean(axes)
    # An eigenproblem needs more vectors than modes.
    fewest = max(_FEWEST_VECTORS, getattr(model.system, "count", 0))
    size = int(_SIZE_STEP * model.size)
    while size > fewest:
        trial = form(size)
        if not ((trial.outputs(x, z) - whole).abs().mean(axes) <= allowed).all():
            break
        best = trial
        size = int(_SIZE_STEP * size)
    return best
