"""Several models of one problem, from cheap to exact."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.options import positive_of
from nippas_torch._solver.records import Model


class Levels:
    """`models` with the same inputs and outputs, from the coarsest to the finest.

    costs: of one solve of each, in any unit. The default is their measured times.

    A study fits each level as a correction of the one below, and solves where that gains the most
    for its cost. `max_solves` then counts in solves of the finest model, which the surrogate is of.

    >>> levels = nt.Levels([lambda z: z.sum().exp(), lambda z: z.sum().exp() + z[0]], costs=[1, 20])
    >>> coarse, fine = nt.Study(levels, study.space).run(6, progress=False).level_solves
    >>> coarse > fine
    True
    """

    def __init__(self, models: Sequence[Model], costs: Sequence[float] | None = None) -> None:
        if not isinstance(models, list | tuple) or len(models) < 2:
            raise InputError(f"Levels needs a list of two or more models, got {models!r:.80}")
        for number, model in enumerate(models, 1):
            if isinstance(model, type | Levels) or not callable(model):
                raise InputError(
                    f"level {number} must be a BlackBox instance, such as a PINNSolver, or a "
                    f"function; got {model!r:.80}"
                )
        self.models = list(models)
        self.costs = None
        if costs is not None:
            if not hasattr(costs, "__len__") or len(costs) != len(models):
                raise InputError(f"costs must hold one number for each of the {len(models)} levels")
            self.costs = [positive_of(cost, "a level's cost") for cost in costs]
            if self.costs != sorted(self.costs):
                raise InputError(
                    f"the costs {self.costs} must rise; list the levels from coarse to fine"
                )

    def __call__(self, z: Tensor) -> Any:
        """Solve the finest model."""
        return self.models[-1](z)

    def _stated_costs(self) -> list[float | None]:
        return [*self.costs] if self.costs else [None] * len(self.models)

    def _below(self) -> Model:
        if len(self.models) == 2:
            return self.models[0]
        return Levels(self.models[:-1], self.costs and self.costs[:-1])


def finest(model: Any) -> Any:
    return model.models[-1] if isinstance(model, Levels) else model
