"""Spaces of independent inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.limits import MAX_INPUTS, check_inputs
from nippas_torch._base.tensors import as_tensor, pad
from nippas_torch._polynomials.laws import ProductLaw
from nippas_torch._polynomials.mixed import MixedLaw
from nippas_torch._spaces.chart import Chart
from nippas_torch._spaces.discrete import Atoms
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.field import RandomField
from nippas_torch._spaces.marginals import Marginal, interval, marginal
from nippas_torch._spaces.notation import Special, coefficient_names
from nippas_torch._spaces.space import Space, checked_names


def _special(name: str, atoms: Atoms) -> Special:
    return {
        "name": name,
        "is_whole": atoms.is_whole,
        "is_ordered": atoms.is_ordered,
        "labels": atoms.labels,
    }


def with_atoms(chart: Chart, law: ProductLaw, atoms: dict[int, Atoms]) -> tuple[Chart, ProductLaw]:
    """Make the inputs in these columns discrete. Each has an axis of its own in a linear chart."""
    values = {column: torch.from_numpy(one.values) for column, one in atoms.items()}
    by_axis = {}
    unordered = []
    for column, one in atoms.items():
        axis = int(chart.outward[:, column].argmax())
        nodes = (values[column] - chart.centre[column]) / chart.outward[axis, column]
        by_axis[axis] = torch.stack([nodes.clamp(-1, 1), torch.from_numpy(one.probabilities)])
        if not one.is_ordered:
            unordered.append(axis)
    return chart.with_values(values), MixedLaw.of(law, by_axis, unordered)


class Independent(Space):
    """Independent inputs.

    inputs: maps each name to a SciPy or torch distribution, continuous or discrete; a pair
        (lower, upper); a number; a `Categorical`; or a `RandomField`.

    >>> nt.Independent({"load": torch.distributions.Gamma(3.0, 2.0), "gap": (1, 2)}).names
    ['load', 'gap']
    """

    _read: Callable[[str, Any], Marginal] = staticmethod(marginal)

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError(f"expected a dictionary from names to inputs, got {inputs!r:.80}")
        checked_names(list(inputs), len(inputs))
        self._given = dict(inputs)
        fields = {name: one for name, one in inputs.items() if isinstance(one, RandomField)}
        names = []
        marginals = []
        special = []
        free_count = 0
        for number, (name, given) in enumerate(inputs.items(), 1):
            if name in fields:
                names += coefficient_names(name, given.count)
                marginals += [self._read(name, stats.norm())] * given.count
                special.append(given._special(name))
            else:
                names.append(name)
                marginals.append(self._read(name, given))
                special += [_special(name, atoms)] if (atoms := marginals[-1].atoms) else []
                free_count += not marginals[-1].is_fixed
                # Each marginal takes a while, so the rest are not read.
                if free_count > MAX_INPUTS:
                    check_inputs(free_count + len(inputs) - number)
        if len(checked_names(names, len(names))) > MAX_INPUTS and fields:
            counts = ", ".join(f"{one.count} for {name!r}" for name, one in fields.items())
            raise InputError(
                f"{len(names)} inputs are more than the limit of {MAX_INPUTS}, with {counts}; "
                "lower a field's `keep`"
            )
        free = [one for one in marginals if not one.is_fixed]
        if not free:
            raise InputError("a space needs at least one input that is not fixed")
        radii = as_tensor([one.radius for one in marginals], "radii")
        bounds = radii.new_tensor([one.support for one in marginals]).T
        centre = radii.new_tensor([one.centre for one in marginals])
        chart = Chart.spanning(
            centre, radii.diag()[radii != 0], bounds, [m.warp for m in marginals]
        )
        unbounded = bounds.isinf().any(0)[radii != 0]
        rules = {axis: one.rule for axis, one in enumerate(free) if one.rule is not None}
        size = max((rule.shape[1] for rule in rules.values()), default=0)
        stacked = torch.stack([pad(rule, size) for rule in rules.values()]) if rules else None
        quantiles = torch.stack([one.quantiles for one in free])
        discrete = {axis: one.atoms for axis, one in enumerate(free) if one.atoms}
        for axis, atoms in discrete.items():
            unbounded[axis] = atoms.has_tails
        law = ProductLaw(quantiles, unbounded, stacked, list(rules))
        columns = (radii != 0).nonzero().flatten().tolist()
        chart, law = with_atoms(chart, law, {columns[axis]: one for axis, one in discrete.items()})
        super().__init__(Domain(names, chart, law, True, special))
        self._domain.fields = fields
        self._log_pdfs = [one.log_pdf for one in marginals]

    def _log_prob(self, z: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            parts = [log_pdf(z[:, i].numpy()) for i, log_pdf in enumerate(self._log_pdfs)]
        stacked = torch.from_numpy(np.stack(parts, 1)).double()
        # One input outside its support outweighs another's infinite density.
        return torch.where(stacked.isneginf().any(1), -torch.inf, stacked.sum(1))


class Box(Independent):
    """Uniform inputs.

    inputs: maps each name to (lower, upper), or to a number for a fixed input.

    >>> nt.Box({"speed": (20, 60), "g": 9.81}).sample(5).shape
    torch.Size([5, 2])
    """

    _read = staticmethod(interval)
