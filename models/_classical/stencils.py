"""Sparse matrices on the inner nodes of the unit square."""

import numpy as np
from scipy import sparse


def diffusion_matrix(conductivity: np.ndarray) -> sparse.csr_array:
    """Return -div(a grad v) with zero edges, for a on the cells. An edge takes its cells' mean."""
    cells = len(conductivity)
    size = cells - 1
    along_x = (conductivity[:, 1:] + conductivity[:, :-1]) / 2
    along_y = (conductivity[1:] + conductivity[:-1]) / 2
    centre = along_x[1:] + along_x[:-1] + along_y[:, 1:] + along_y[:, :-1]
    across = along_x[1:-1].ravel()
    beside = np.pad(along_y[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1]
    bands = [-across, -beside, centre.ravel(), -beside, -across]
    return sparse.diags_array(bands, offsets=[-size, -1, 0, 1, size], format="csr") * cells**2
