"""Format 1 has the quantile tables of its inputs, and not the rules that later formats add."""

from nippas_torch._base.parts import rebuilt
from nippas_torch._base.tensors import CPU
from nippas_torch._polynomials.laws import ProductLaw
from nippas_torch._spaces.domain import Domain


def by_tables_alone(domain: Domain) -> Domain:
    """Return a copy on the host that draws the same points in every format."""
    copy: Domain = rebuilt(domain, CPU)
    for law in copy.modules():
        if isinstance(law, ProductLaw):
            law.rule_axes = ()
    return copy
