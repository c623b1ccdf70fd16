"""Finds the supports that a program has left in its matrices, and condenses them.

A unit row has 1 on the stiffness's diagonal, and nothing beside it. A penalty row has a huge number
there. Both mean v_i = b_i / K_ii. That unknown keeps its place, in a unit row without
mass, and its column moves into the load. The other equations are then the condensed system's.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from nippas_torch._solver.systems import System, off_diagonal

#: A diagonal entry this many times the structure's own holds its unknown to as many digits.
PENALTY = 1e8
# A system with fewer coupled unknowns was typed by hand, and a 1 in it is meant as a number.
_FEWEST_EXPORTED = 5
# A 1 that lies this far outside the other entries' range is not of their physics.
_FOREIGN = 5.0


def penalty_rows(stiffness: sparse.csr_array, least: np.ndarray) -> np.ndarray:
    """Tell which rows (n,) have a diagonal entry `least` (n,) times what it stands among."""
    diagonal = abs(stiffness.diagonal())
    if not (diagonal >= least * diagonal.min()).any():
        return np.zeros(len(diagonal), bool)
    beside = abs(off_diagonal(stiffness))
    is_dominant = diagonal >= least * beside.sum(1)
    if is_dominant.all():
        return ~is_dominant
    # In mixed units a small entry may still couple strongly, as a piezoelectric one does.
    neighbours = diagonal + beside @ ~is_dominant
    feedback = beside.multiply(beside.T) @ (1 / np.maximum(neighbours, 1e-150))
    usual = diagonal[~is_dominant].max()
    return is_dominant & (diagonal / least > np.maximum(feedback, usual))


def unit_rows(stiffness: sparse.csr_array) -> np.ndarray:
    """Tell which rows (n,) are those of the identity, if others are coupled."""
    is_one = stiffness.diagonal() == 1
    if not is_one.any():
        return is_one
    is_alone = abs(off_diagonal(stiffness)).sum(1) == 0
    return is_one & is_alone & ~is_alone.all()


def has_inertia(system: System) -> np.ndarray:
    """Tell which rows (n,) have mass or damping."""
    found = np.zeros(system.size, bool)
    for name in set(system.named) & {"M", "C"}:
        found |= abs(system.named[name]).sum(1) > 0
    return found


def are_supports(system: System, rows: np.ndarray) -> bool | None:
    """Tell supports from true springs of stiffness 1, for unit `rows` (n,) that have inertia.

    Return None if they may be either.
    """
    mass = system.named["M"]
    masses = abs(mass.diagonal())
    mass_beside = abs(off_diagonal(mass)).sum(1)
    beside = abs(off_diagonal(system.stiffness))
    is_free = beside.sum(1) > 0
    columns = beside.sum(0)[rows]
    has_plain_mass = np.isin(masses[rows], (0, 1)).all()
    if mass_beside[rows].any() or (mass_beside.any() and has_plain_mass):
        # No true unknown among consistent masses has a stiffness alone.
        return True
    if columns.any() and not len(system.loads):
        # An eigenproblem has no other reason to be unsymmetric.
        return True
    if is_free.sum() < _FEWEST_EXPORTED:
        return False
    if columns.any():
        # This may also be a lag that drives the rest, and then it passes on about what it loses.
        return None if columns.max() > _FOREIGN else False
    has_foreign_stiffness = _is_foreign(abs(system.stiffness.diagonal()[is_free]))
    if (masses[is_free] == 1).any() or not has_plain_mass:
        return None if has_foreign_stiffness else False
    return True if has_foreign_stiffness or _is_foreign(masses[is_free]) else None


def _is_foreign(entries: np.ndarray) -> bool:
    return bool(np.median(entries) > _FOREIGN or np.median(entries) < 1 / _FOREIGN)


def prescribed_values(system: System, rows: np.ndarray) -> np.ndarray:
    """Return what each row of the loads prescribes (T, F) for the `rows` (n,)."""
    return system.loads[:, rows] / system.stiffness.diagonal()[rows]


def condensed(
    system: System, rows: np.ndarray, columns: np.ndarray, frequencies: np.ndarray | None
) -> System:
    """Give the `rows` (n,) equations of their own, and move the `columns` (n,) among them."""
    stiffness = system.stiffness
    diagonal = stiffness.diagonal()
    values = prescribed_values(system, rows)
    loads = system.loads.astype(values.dtype)
    moved = values[:, columns[rows]]
    if moved.any():
        forces = {name: moved @ matrix[:, columns].T for name, matrix in system.named.items()}
        loads = loads - forces[system.stiffness_name]
        if frequencies is not None:
            omega = frequencies[:, None]
            loads = loads - 1j * omega * forces["C"] + omega**2 * forces["M"]
    loads[:, rows] = values
    kept_rows = sparse.diags_array(1.0 - rows)
    kept_columns = sparse.diags_array(1.0 - columns)
    named = {name: kept_rows @ matrix @ kept_columns for name, matrix in system.named.items()}
    named[system.stiffness_name] += sparse.diags_array(1.0 * rows)
    give = sparse.diags_array(rows / -np.where(rows, diagonal, 1)) @ off_diagonal(stiffness)
    matrices = [sparse.csr_array(matrix) for matrix in named.values()]
    return replace(system, matrices=matrices, loads=loads, give=give)
