"""What a layout does with rows of real entries, for each kind of block."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import randoms, tensor

import nippas_torch as nt
from nippas_torch._base.parts import are_equal, pack, unpack
from nippas_torch._outputs.array import Array
from nippas_torch._outputs.curves.block import CurveBlock
from nippas_torch._outputs.layout import Layout
from nippas_torch._outputs.numbers import Numbers

pytestmark = pytest.mark.unit

STEPS = torch.linspace(1, 2, 9, dtype=torch.float64)
CURVE = CurveBlock(name="level", steps=STEPS, is_log=False)
LAYOUTS = {
    "numbers": Layout.of_names(["a", "b"]),
    "array": Layout.of([Array(size=5)]),
    "long array": Layout.of([Array(size=3000)]),
    "complex": Layout.of_numbers(torch.zeros(3, dtype=torch.complex128), ["p", "q", "r"]),
    "mixed": Layout.of([Numbers(titles=["a"]), CURVE, Numbers(titles=["b", "c"])]),
}
each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


@each_layout
def test_names_entries_and_the_stored_form_agree(layout):
    decoded = layout.decoded(randoms(0)(2, layout.length))
    assert decoded.shape[1] == len(set(layout.entry_names())) == layout.spans[-1].stop
    assert len(layout.real_names()) == layout.length
    tensors = {}
    assert are_equal(unpack(pack(layout, tensors, "layout"), tensors), layout)


@each_layout
@given(seed=st.integers(0, 10**6))
def test_a_sketch_is_linear_and_keeps_the_norm(layout, seed):
    one, other = randoms(seed)(2, layout.length)
    combined = layout.sketch(one) - 3 * layout.sketch(other)
    torch.testing.assert_close(layout.sketch(one - 3 * other), combined)
    assert layout.sketch(one).norm().item() == pytest.approx(one.norm().item(), rel=0.45)


@each_layout
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_sizes_scale_with_the_outputs_at_the_ends_of_the_float_range(layout, unit):
    entries = randoms(0)(layout.length)
    torch.testing.assert_close(layout.sizes(unit * entries) / unit, layout.sizes(entries))


def test_each_named_output_has_its_own_size_and_a_curve_its_root_mean_square():
    entries = tensor([-2, *[3] * 9, 5, 0])
    assert LAYOUTS["mixed"].sizes(entries).tolist() == pytest.approx([2, 3, 5, 0])


def test_complex_entries_have_their_real_parts_first():
    layout, entries = LAYOUTS["complex"], tensor([3, 0, 1, 4, 2, 0])
    assert layout.decoded(entries).tolist() == [3 + 4j, 2j, 1]
    assert layout.sizes(entries).tolist() == pytest.approx([5, 2, 1])


def test_a_curve_is_resampled_with_an_order_of_three_or_more():
    errors = []
    for count in 24, 48:
        steps = torch.linspace(0.9, 2.1, count, dtype=torch.float64)
        errors.append((CURVE.entries_of(nt.Curve(steps, steps.exp())) - STEPS.exp()).norm())
    assert errors[0] > 7 * errors[1]
