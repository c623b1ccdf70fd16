"""What a study tells a model of matrices, or a nonlinear system, about its inputs."""

from collections.abc import Iterable

from nippas_torch._base.tensors import sobol_scores
from nippas_torch._solver.assembling import Assembling
from nippas_torch._solver.examination import VERDICTS, Survey
from nippas_torch._solver.nonlinear import NonlinearSystem
from nippas_torch._solver.records import Record
from nippas_torch._spaces.domain import Domain

_POINTS = 6
# The points reach farther out than the inputs do, as the search will.
_REACH = 1.4


def survey_of(model: object, domain: Domain, records: Iterable[Record] = ()) -> Survey | None:
    """Return points of the space, and the verdicts of the solves so far. The first ones hold."""
    law = domain.law
    if isinstance(model, NonlinearSystem):
        z = domain.chart.inverse(law.at_scores(sobol_scores(32, law.dimension, 11, law.device)))
        spreads = z.std(0).cpu()
        spreads[domain.notation.is_discrete] = 0
        return Survey(spreads=spreads.tolist())
    if not isinstance(model, Assembling):
        return None
    verdicts: dict[str, bool] = {}
    for record in records:
        verdicts = record.info.get(VERDICTS, {}) | verdicts
    x = law.at_scores(_REACH * sobol_scores(_POINTS, law.dimension, 11, law.device))
    return Survey(domain.chart.inverse(x[domain.allows(x)]).tolist(), verdicts)
