"""A complex equation as a real one of twice the size.

The values are the real parts and then the imaginary ones. A term g * L(v) becomes the two terms
Re g * L(v) and Im g * i L(v).
"""

from dataclasses import replace

import torch
from torch import Tensor

from nippas_torch._base.tensors import as_real
from nippas_torch._solver.records import Record


def as_complex(values: Tensor) -> Tensor:
    return torch.complex(*values.chunk(2, -1))


def times_i(values: Tensor) -> Tensor:
    real, imaginary = values.chunk(2, -1)
    return torch.cat([-imaginary, real], -1)


def real_terms(terms: Tensor) -> Tensor:
    """Return (..., 2 L, 2 n) for complex terms (..., L, n)."""
    return torch.cat([as_real(terms), times_i(as_real(terms))], -2)


def real_record(record: Record) -> Record:
    values = record.values
    terms = record.terms
    output = record.output
    gradient = record.gradient
    assert output is not None
    if gradient is not None and output.is_complex():
        gradient = as_real(gradient.T + 0j).T
    return replace(
        record,
        values=None if values is None else as_real(values),
        terms=real_terms(terms) if terms is not None and terms.is_complex() else terms,
        output=as_real(output),
        gradient=gradient,
    )
