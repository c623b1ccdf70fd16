"""The incremental basis, against one singular value decomposition of all snapshots."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import randoms

from nippas_torch._reduced.basis import Cut, ReducedBasis

pytestmark = pytest.mark.unit

LENGTH = 60
SEEDS = st.integers(0, 10**6)
DEEP = Cut(depth=1e-3, first=1e-11, highest=1e-11, lowest=1e-11, steepest=10)
RULES = {
    "no cut": None,
    "growing frame": DEEP,
    "rebuilt frame": Cut(**vars(DEEP) | {"reserve": 1e-12}),
}


def filled(rule, seed):
    draw = randoms(seed)
    basis = ReducedBasis(draw(LENGTH).exp(), rule)
    blocks = [10.0**power * draw(4, LENGTH) for power in (-3, 0, 5)]
    for block in blocks:
        basis.add(block)
    return basis, blocks


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@given(seed=SEEDS)
def test_the_vectors_are_orthonormal_and_reproduce_the_snapshots(rule, seed):
    basis, blocks = filled(rule, seed)
    vectors = basis.vectors() / basis.scales
    torch.testing.assert_close(vectors @ vectors.T, torch.eye(12).double(), rtol=0, atol=1e-11)
    for block in blocks:
        assert (basis.fields(basis.coordinates(block)) - block).norm() < 1e-10 * block.norm()


@pytest.mark.parametrize("rule", ["growing frame", "rebuilt frame"])
@given(seed=SEEDS)
def test_the_singular_values_are_those_of_all_blocks_at_once(rule, seed):
    basis, blocks = filled(RULES[rule], seed)
    scaled = [block / basis.scales for block in blocks]
    exact = torch.linalg.svdvals(torch.cat([block / block.norm() for block in scaled]))
    torch.testing.assert_close(basis.singular_values[: basis.size], exact)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_a_combination_of_known_snapshots_adds_no_vector(rule):
    basis, blocks = filled(rule, 0)
    basis.add(blocks[1][:2] + 1e-5 * blocks[2][2:])
    basis.add(0 * blocks[0])
    assert basis.size == 12


@given(seed=SEEDS)
def test_the_error_of_a_cut_is_that_of_eckart_and_young(seed):
    draw = randoms(seed)
    values = 10.0 ** -torch.arange(8).double()
    snapshots = torch.linalg.qr(draw(8, 8)).Q * values @ torch.linalg.qr(draw(LENGTH, 8)).Q.T
    rule = Cut(depth=1, first=3e-4, highest=3e-4, lowest=3e-4, steepest=1, reserve=1e-12)
    basis = ReducedBasis(torch.ones(LENGTH).double(), rule)
    basis.add(snapshots)
    assert basis.size == 4
    least = float(values[4:].norm() / values.norm())
    assert basis.truncation_error(snapshots) == pytest.approx(least, rel=1e-6)


def test_one_lucky_prediction_deepens_the_cut_by_no_more_than_the_steepest_step():
    rule = Cut(depth=0.1, first=1e-2, highest=1e-2, lowest=1e-9, steepest=10, reserve=1e-12)
    basis = ReducedBasis(torch.ones(LENGTH).double(), rule)
    snapshots = randoms(0)(3, LENGTH)
    cuts = []
    for _ in range(10):
        basis.add(snapshots)
        cuts.append(basis.cut)
    assert cuts == pytest.approx([max(10.0 ** -(2 + n), 1e-9) for n in range(10)])
