"""Matrices as programs export them, against the clean, condensed system in dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems.matrices import variant
from scipy import linalg, sparse
from support import run, tensor

import nippas_torch as nt

SPACE = nt.Box({"modulus": (0.7, 1.5), "taper": (-0.5, 0.5)})
Z = tensor([1.234567890123456, 0.2345678901234567])
KINDS = [nt.LinearSystem, nt.TransientSystem, nt.Vibration, nt.FrequencyResponse, nt.Eigenproblem]
AXES = {"times": np.linspace(0, 0.5, 11), "frequencies": [0.0, 1.0, 4.0], "count": 3}


def assembled(stiffness, mass, sizes, overlap):
    """Return K and M of a line of like elements, whose cross-sections have these sizes."""
    step = len(stiffness) - overlap
    found = np.zeros((2, *[step * len(sizes) + overlap] * 2))
    for number, size in enumerate(sizes):
        own = slice(step * number, step * number + len(stiffness))
        found[:, own, own] += size * np.array([stiffness, mass])
    return found


def sections(z, cells):
    return np.exp(float(z[1]) * (np.arange(cells) + 0.5) / cells)


def bar(z, cells=12):
    stiffness = float(z[0]) * cells * np.array([[1, -1], [-1, 1]])
    return assembled(stiffness, np.array([[2, 1], [1, 2]]) / 6 / cells, sections(z, cells), 1)


def beam_elements(cells):
    units = np.outer(*[[1, 1 / cells] * 2] * 2)
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    tilting = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]
    return units * bending * cells**3, units * inertia / 420 / cells, units * tilting * cells / 30


def beam(z, cells=12):
    bending, inertia, _ = beam_elements(cells)
    return assembled(float(z[0]) * bending, inertia, sections(z, cells), 2)


def rounded(matrix, digits):
    if digits == "single":
        return matrix.astype(np.float32)
    return np.char.mod(f"%.{digits - 1}e", matrix).astype(float)


def model_of(kind, parts, **changes):
    """`parts` maps z to K, M and the load. The output is at the last but one unknown."""

    def system(_, z):
        stiffness, mass, load = parts(z)
        if kind is nt.LinearSystem:
            return stiffness, load
        if kind is nt.Eigenproblem:
            return stiffness, mass
        damping = [] if kind is nt.TransientSystem else [0.5 * mass]
        return mass, *damping, stiffness, load

    def qoi(_, v):
        return v if kind is nt.Eigenproblem else v[..., -2:-1] if v.ndim == 1 else v[..., -2]

    own = {"qoi": (lambda _, v: v[..., -2:-1]) if kind is nt.LinearSystem else qoi}
    return variant(kind, **AXES | {"system": system} | own | changes)


def output(model, z=Z):
    found = model(z)
    return np.array(found.info.get("eigenvalues") or model.qoi(found.values).numpy())


def clean(structure, held, value=0.0):
    def parts(z):
        stiffness, mass = structure(z)
        load = mass.sum(1) - value * stiffness[:, :held].sum(1)
        return stiffness[held:, held:], mass[held:, held:], load[held:]

    return parts


def exported(structure, held, style, value=0.0, stored=np.array):
    def parts(z):
        stiffness, mass = structure(z)
        load = mass.sum(1)
        fixed = np.arange(held)
        if style.startswith("unit"):
            if "columns" in style:
                load -= value * stiffness[:, :held].sum(1)
                stiffness[:, fixed] = mass[:, fixed] = 0
            stiffness[fixed] = mass[fixed] = 0
            stiffness[fixed, fixed] = 1
            mass[fixed, fixed] = "massless" not in style
        else:
            stiffness[fixed, fixed] += float(style.split()[1])
            if "both" in style:
                mass[fixed, fixed] = stiffness[fixed, fixed]
        load[fixed] = value * stiffness[fixed, fixed]
        return stored(stiffness), stored(mass), load

    return parts


STYLES = ["unit rows", "unit columns", "unit massless", "penalty 1e36", "penalty 1e14 both"]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("kind", KINDS)
def test_supports_give_the_condensed_systems_result(kind, style):
    for structure, held in (bar, 1), (beam, 2):
        found = model_of(kind, exported(structure, held, style))
        truth = output(model_of(kind, clean(structure, held)))
        np.testing.assert_allclose(output(found), truth, rtol=1e-4, atol=1e-4 * abs(truth).max())
        assert "taken as supports" in found(Z).info["matrix_notes"][0]


@pytest.mark.parametrize("style", ["unit rows", "unit columns", "penalty 1e36"])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_prescribed_value(kind, style):
    found = model_of(kind, exported(bar, 1, style, 0.3))
    truth = output(model_of(kind, clean(bar, 1, 0.3)))
    np.testing.assert_allclose(output(found), truth, atol=1e-6)
    assert found(Z).values[..., 0].flatten()[-1] == pytest.approx(0.3)


@pytest.mark.parametrize("style", ["unit rows", "penalty 1e36"])
def test_a_shaken_support_pulls_through_its_mass_too(style):
    stiffness, mass = bar(Z)
    found = model_of(nt.FrequencyResponse, exported(bar, 1, style, 0.3))(Z).values
    for omega, values in zip(AXES["frequencies"], found.numpy(), strict=True):
        whole = stiffness + (0.5j * omega - omega**2) * mass
        exact = np.linalg.solve(whole[1:, 1:], (mass.sum(1) - 0.3 * whole[:, 0])[1:])
        np.testing.assert_allclose(values, np.r_[0.3, exact], rtol=1e-9)


@pytest.mark.parametrize("style", ["unit rows", "penalty 1e36"])
def test_a_support_that_moves_in_time(style):
    times = np.linspace(0, 1, 21)
    stiffness, mass = bar(Z)
    # The whole bar follows t^3, if the load is its inertia and its damping.
    loads = np.outer(6 * times + 1.5 * times**2, mass.sum(1))

    def parts(z):
        *matrices, load = exported(bar, 1, style, 1.0)(z)
        return *matrices, np.c_[load[0] * times**3, loads[:, 1:]]

    found = output(model_of(nt.Vibration, parts, times=times))
    np.testing.assert_allclose(found, times**3, atol=1e-7)


def test_a_penalty_row_still_gives_its_reaction():
    values = model_of(nt.LinearSystem, exported(bar, 1, "penalty 1e36"))(Z).values
    assert 1e36 * values[0].item() == pytest.approx(bar(Z)[1].sum(1)[1:].sum())


@pytest.mark.parametrize("stored", [np.tril, sparse.triu])
@pytest.mark.parametrize("kind", KINDS)
def test_one_triangle_is_mirrored(kind, stored):
    for structure, held in (bar, 1), (beam, 2):
        found = model_of(kind, exported(structure, held, "unit columns", stored=stored))
        truth = output(model_of(kind, clean(structure, held)))
        np.testing.assert_allclose(output(found), truth, rtol=1e-4, atol=1e-4 * abs(truth).max())
        assert "mirrored" in found(Z).info["matrix_notes"][0]


@pytest.mark.parametrize(
    "kind", [KINDS[0], *(pytest.param(one, marks=pytest.mark.slow) for one in KINDS[1:])]
)
@pytest.mark.parametrize("style", ["unit columns", "penalty 1e36"])
def test_a_study_of_an_export_is_as_good_as_that_of_the_clean_system(kind, style, tmp_path):
    value = 0.3 * (kind in KINDS[:3])
    plain = model_of(kind, clean(bar, 1, value))
    model = model_of(kind, exported(bar, 1, style, value, np.tril))
    nt.Study(model, SPACE, tmp_path).run(3, progress=False)
    with ThreadPoolExecutor(1) as pool:
        result = nt.Study(model, SPACE, tmp_path).run(6, progress=False, executor=pool)
    error = result.surrogate.validate(plain, 8).error
    assert result.fit == "reduced"
    assert error < max(10 * run(plain, SPACE, 6).surrogate.validate(plain, 8).error, 1e-9)
    assert result.summary().count("mirrored") == result.summary().count("as supports") == 1


def tanks(z, size=9):
    flow, decay = z.tolist()
    return (flow + decay) * np.eye(size) - flow * np.eye(size, k=-1)


NATURAL = {
    "upwind": lambda z: tanks(z * tensor([9, 1])),
    "downwind": lambda z: tanks(z * tensor([9, 1])).T,
    "in two dimensions": lambda z: sparse.kronsum(*[tanks(z * tensor([9, 1]), 12)] * 2).toarray(),
    "second order": lambda z: sum(w * np.eye(20, k=-k) for k, w in enumerate([3.2, -4, 1])),
    "a chain of decay": lambda _: (np.eye(6) - np.eye(6, k=-1)) * 3.0 ** np.arange(6),
    "an integral over the past": lambda z: np.eye(30) + z[0].item() * np.tri(30) / 30,
    "two compartments": lambda _: np.array([[3.0, 0], [-1, 2]]),
}


@pytest.mark.parametrize("name", NATURAL)
def test_a_matrix_that_is_triangular_by_nature_stays(name):
    matrix = np.asarray(NATURAL[name](Z), dtype=float)
    load = np.ones(len(matrix))
    found = variant(nt.LinearSystem, system=lambda *_: (matrix, load))(Z)
    np.testing.assert_allclose(found.values, np.linalg.solve(matrix, load))


def test_transport_that_looks_symmetric_at_some_inputs_is_solved_as_it_is():
    model = variant(nt.LinearSystem, system=lambda _, z: (tanks(z), np.ones(9)))
    study = nt.Study(model, nt.Box({"flow": (0.5, 2), "decay": (0, 1.2)}))
    result = study.run(8, progress=False)
    exact = [np.linalg.solve(tanks(z), np.ones(9)) for z in study.points]
    np.testing.assert_allclose(study.outputs, exact)
    assert result.surrogate.validate(model, 20).error < 1e-2
    assert "triangular by nature" in result.summary()


@pytest.mark.parametrize("is_half", [True, False])
def test_a_triangle_that_may_be_either_needs_its_keyword(is_half):
    def system(_, z):
        return tanks(z), np.ones(9)

    space = nt.Box({"flow": (1, 2), "decay": (4, 5)})
    with pytest.raises(nt.ModelError, match="one_triangle = True"):
        run(variant(nt.LinearSystem, system=system), space, 3)
    matrix = tanks(Z) + is_half * np.tril(tanks(Z), -1).T
    found = variant(nt.LinearSystem, system=system, one_triangle=is_half)(Z).values
    np.testing.assert_allclose(found, np.linalg.solve(matrix, np.ones(9)))


def eigenvalues(stiffness, mass, **changes):
    changes = {"count": 3, "system": lambda *_: (stiffness, mass)} | changes
    return variant(nt.Eigenproblem, **changes)(Z).info["eigenvalues"]


CHAIN = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)


@pytest.mark.parametrize(
    "stiffness", [np.diag([1.0, 2, 3]), CHAIN, linalg.block_diag(1, CHAIN + np.eye(8))]
)
def test_a_true_eigenvalue_of_one_stays(stiffness):
    found = eigenvalues(stiffness, np.eye(len(stiffness)))
    np.testing.assert_allclose(found, linalg.eigvalsh(stiffness)[:3])


def test_a_unit_row_that_may_be_either_needs_its_keyword():
    matrices = linalg.block_diag(1, 81 * CHAIN), np.eye(9)
    with pytest.raises(nt.ModelError, match=r"unknown\(s\) 0.*unit_rows_are_supports = True"):
        eigenvalues(*matrices)
    own = linalg.eigvalsh(81 * CHAIN)
    assert eigenvalues(*matrices, unit_rows_are_supports=True) == pytest.approx(own[:3])
    assert eigenvalues(*matrices, unit_rows_are_supports=False) == pytest.approx([1, *own[:2]])
    with pytest.raises(nt.ModelError, match="True, False or None"):
        eigenvalues(*matrices, unit_rows_are_supports="yes")


def test_mixed_units_are_no_penalty():
    # A piezoelectric stack: its stiffness is 1e19 times its capacitance, and they couple strongly.
    matrix = np.array([[1e11, 10], [10, -1e-8]])
    found = variant(nt.LinearSystem, system=lambda *_: (matrix, [0, 1e-6]))(Z).values
    np.testing.assert_allclose(found, np.linalg.solve(matrix, [0, 1e-6]))


DIGITS = st.sampled_from([9, 11, 14, "single"])


@given(st.floats(-0.5, 0.5), DIGITS, st.sampled_from([1, 2, 4]), st.floats(-6, 9))
def test_rounded_rigid_modes_are_zero(taper, digits, count, decades):
    stiffness, mass = beam([np.pi * 10**decades, taper], 8)
    exact = np.r_[0, 0, linalg.eigvalsh(stiffness, mass)[2:4]][:count]
    found = eigenvalues(rounded(stiffness, digits), rounded(mass, digits), count=count)
    np.testing.assert_allclose(found, exact, rtol=1e-3)


@pytest.mark.parametrize("digits", [9, 17])
def test_a_fine_beam_keeps_its_lowest_mode_and_its_deflection(digits):
    stiffness, mass = (rounded(one[2:, 2:], digits) for one in beam(Z, 100))
    exact = 1 / linalg.eigvalsh(mass, stiffness)[-1]
    assert eigenvalues(stiffness, mass, count=1) == pytest.approx([exact], rel=1e-4)
    found = variant(nt.LinearSystem, system=lambda *_: (stiffness, mass.sum(1)))(Z).values
    np.testing.assert_allclose(found, np.linalg.solve(stiffness, mass.sum(1)), rtol=1e-4)


def test_a_soft_mount_is_no_rigid_mode():
    stiffness, mass = beam(Z, 30)
    stiffness[[0, -2], [0, -2]] += 1e-3
    assert min(eigenvalues(stiffness, mass)) > 1e-3


@given(st.floats(-0.5, 0.5), DIGITS, st.sampled_from([bar, beam]))
def test_a_rounded_structure_without_supports_is_singular(taper, digits, structure):
    stiffness, mass = (rounded(one, digits) for one in structure([np.pi, taper]))
    for kind in nt.LinearSystem, nt.FrequencyResponse:
        with pytest.raises(nt.SolveError, match="singular.*support"):
            model_of(kind, lambda _: (stiffness, mass, mass.sum(1)))(Z)


def test_an_own_solver_of_a_singular_system_is_stopped():
    def forward(self, z):
        return nt.Solution(np.linalg.solve(*self.system(z)))

    def parts(z):
        stiffness, mass = bar(z)
        return rounded(stiffness, 12), mass, mass.sum(1)

    with pytest.raises(nt.ModelError, match="singular.*support"):
        run(model_of(nt.LinearSystem, parts, forward=forward), SPACE, 5)


@pytest.mark.parametrize("cells", [10, 110])
@pytest.mark.parametrize("tension", [None, 1, 1e3, 1e6])
def test_buckling_under_a_negative_or_an_indefinite_geometric_stiffness(cells, tension):
    bending, _, tilting = beam_elements(cells)
    forces = -np.ones(cells) if tension is None else np.r_[[-tension] * (cells - 3), 1, 1, 1]
    stiffness = assembled(bending, bending, np.ones(cells), 2)[0, 2:, 2:]
    geometric = assembled(tilting, tilting, forces, 2)[0, 2:, 2:]
    exact = np.pi**2 / 4 if tension is None else 1 / linalg.eigvalsh(geometric, stiffness)[-1]
    assert eigenvalues(stiffness, geometric, count=2)[0] == pytest.approx(exact, rel=1e-4)


def test_tension_at_some_inputs_is_no_buckling_load():
    model = variant(nt.Eigenproblem, count=1, system=lambda _, z: (CHAIN, z.item() * np.eye(8)))
    study = nt.Study(model, nt.Box({"compression": (-1, 2)}))
    study.run(12, progress=False)
    assert study.failures
    assert (study.points > 0).all()


@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_motion_without_mass_does_not_ring(angle):
    turn = linalg.expm(angle * np.array([[0, 1], [-1, 0]]))
    mass, stiffness = (turn @ one @ turn.T for one in (np.diag([1.0, 0]), [[5, -1], [-1, 1]]))
    parts = mass, None, stiffness, turn @ [0, 1]
    found = variant(nt.Vibration, **AXES, system=lambda *_: parts)(Z).values.numpy() @ turn
    np.testing.assert_allclose(np.diff(found[1:]), 1, atol=1e-7)
