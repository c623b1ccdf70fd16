"""Finds out whether a matrix was rounded, as by a text file or by single precision."""

import numpy as np
from scipy import sparse

from nippas_torch._solver.systems import off_diagonal

# Entries with fewer digits than these were typed, and are exact. Any with more are doubles.
_DIGITS = range(6, 16)
_SAMPLE = 64
#: What rounding makes of a rigid-body mode lies this far below the next mode. A beam's lowest two
#: modes, which are as far apart as true ones get, have a ratio of 39.
RIGID_GAP = 300.0


def rounding_errors(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """Return half a unit of each entry's last digit, or None if no rounding shows."""
    # Supports change the diagonal.
    entries = off_diagonal(matrix).data.real
    entries = entries[entries != 0]
    if not len(entries):
        return None
    entries = entries[:: 1 + len(entries) // _SAMPLE]
    errors = abs(matrix)
    sizes = errors.data
    errors.data = np.zeros_like(sizes)
    digits = [_digits_of(entry) for entry in entries]
    if max(digits) in _DIGITS and np.median(digits) >= max(digits) - 1:
        exponents = np.floor(np.log10(np.maximum(sizes, 1e-290)))
        errors.data += 0.5 * 10.0 ** (exponents + 1 - max(digits))
    mantissas = np.frexp(entries)[0]
    if not (mantissas * 2**24 % 1).any() and np.median(mantissas * 2**16 % 1) > 0:
        errors.data += sizes * 2.0**-24
    return errors if errors.data.any() else None


def _digits_of(entry: float) -> int:
    mantissa = np.format_float_scientific(abs(entry)).partition("e")[0]
    return len(mantissa) - 1
