"""Tells spaces apart, so that a study is not resumed with other inputs."""

from torch import Tensor

from nippas_torch._migrations.spaces import by_tables_alone
from nippas_torch._polynomials.mixed import MixedLaw
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.domain import Domain

_LEVELS = (0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999)


def space_difference(stored: Domain, given: Domain) -> str | None:
    """Compare the distributions themselves, since coordinates may differ between releases."""
    if stored.names != given.names:
        return f"the inputs were {stored.names}, and are now {given.names}"
    if difference := stored.notation.difference(given.notation):
        return difference
    if difference := _atoms_difference(stored, given):
        return difference
    old = _draws(stored)
    new = _draws(given)
    levels = old.new_tensor(_LEVELS)
    is_cloud = isinstance(stored.law, CloudLaw) or isinstance(given.law, CloudLaw)
    tolerance = 1e-3 if is_cloud else 1e-7
    changes = []
    for name, was, now in zip(
        stored.names, old.quantile(levels, 0).T, new.quantile(levels, 0).T, strict=True
    ):
        allowed = tolerance * (was[-2] - was[1]) + 1e-14 * was.abs().max()
        changes.append((float(((was - now).abs().max() / allowed).nan_to_num()), name, was, now))
    # Where one input has changed, the draws of the others may differ a little too.
    excess, name, was, now = max(changes, key=lambda change: change[0])
    if excess > 1:
        spans = [f"{q[0]:.6g} to {q[-1]:.6g} with median {q[3]:.6g}" for q in (was, now)]
        return f"99.8% of input {name!r} lay in {spans[0]}, and now lie in {spans[1]}"
    gap = (old.T.corrcoef() - new.T.corrcoef()).nan_to_num().reshape(len(stored.names), -1)
    gap = gap * (old.amax(0) > old.amin(0)).outer(old.amax(0) > old.amin(0))
    for first, second in (gap.abs() > 10 * tolerance).nonzero()[:1].tolist():
        return f"the correlation of {stored.names[first]!r} and {stored.names[second]!r} differs"
    return None


def _atoms_difference(stored: Domain, given: Domain) -> str | None:
    """Quantiles would miss a small change in the probabilities of a discrete input."""
    for name in stored.notation.discrete.keys() ^ given.notation.discrete.keys():
        return f"input {name!r} is discrete in only one of them"
    laws = (
        next((one for one in domain.modules() if isinstance(one, MixedLaw)), None)
        for domain in (stored, given)
    )
    old, new = laws
    if (
        old
        and new
        and not (
            old.lattice == new.lattice and old.atoms.cpu().allclose(new.atoms.cpu(), 1e-6, 1e-9)
        )
    ):
        return f"the values or probabilities of {list(given.notation.discrete)} differ"
    return None


def _draws(domain: Domain) -> Tensor:
    domain = by_tables_alone(domain)
    x = domain.law.points if isinstance(domain.law, CloudLaw) else domain.spread_evenly(4096, 0)
    return domain.chart.inverse(x).cpu()
