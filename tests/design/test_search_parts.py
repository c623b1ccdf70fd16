"""The parts of the search for a design, against closed forms."""

import pytest
import torch
from scipy import stats
from support import randoms, tensor

import nippas_torch as nt
from nippas_torch._design.problem import _quantile
from nippas_torch._design.search import _Local
from nippas_torch._design.split import Split

pytestmark = pytest.mark.unit

SPACE = nt.Independent({"width": (2, 6), "load": stats.norm(5, 1), "depth": (0, 1)})


def split_of(space, *chosen):
    return Split(space._domain, list(chosen))


def test_a_design_replaces_the_chosen_inputs_and_leaves_the_others():
    split = split_of(SPACE, "depth", "width")
    chart, z = split.domain.chart, SPACE.sample(5)
    design = tensor([0.5, -1.0])
    joined = split.joined(design[None], chart(z))
    torch.testing.assert_close(chart.inverse(joined), tensor([[5, load, 0] for load in z[:, 1]]))
    torch.testing.assert_close(split.designs_of(joined), design.expand(5, 2))
    assert split.inputs(design).tolist() == pytest.approx([0, 5])


def test_the_gauge_of_a_disc_is_the_radius_over_the_discs():
    disc = nt.Box({"a": (-1, 1), "b": (-1, 1)}).where(lambda z: z.norm(dim=1) < 0.8)
    split = split_of(disc, "a", "b")
    z = disc.sample(6)
    centre, *designs = split.designs_of(split.domain.chart(torch.cat([0 * z[:1], z])))
    gauge = split.gauge(torch.stack(designs), centre)
    torch.testing.assert_close(gauge, z.norm(dim=1) / 0.8, rtol=1e-6, atol=0)


def test_a_chosen_input_must_not_depend_on_an_uncertain_one():
    linked = nt.GaussianCopula({"a": (0, 1), "b": (0, 1)}, [[1, 0.5], [0.5, 1]])
    with pytest.raises(nt.InputError, match="depend on each other"):
        split_of(linked, "a")


@pytest.mark.parametrize("precision", [1e-6, 1e-12])
def test_the_local_search_finds_the_lowest_point_of_a_plane_on_a_disc(precision):
    def rows(v):
        return torch.stack([3 * v[:, 0] + 4 * v[:, 1], v.square().sum(1) - 0.25], 1)

    start = tensor([0.1, 0.2])
    found = _Local(rows, start, 2.0, precision).minimum(start)
    assert found.tolist() == pytest.approx([-0.3, -0.4], abs=3 * precision**0.5)
    assert rows(found[None])[0, 1] <= 0


def test_limits_that_contradict_each_other_are_broken_equally():
    def rows(v):
        return torch.stack([v[:, 0], 0.5 - v[:, 0], v[:, 0] + 0.1], 1)

    start = tensor([0.9])
    assert _Local(rows, start, 2.0, 1e-9).least_violation(start).item() == pytest.approx(0.2)


@pytest.mark.parametrize("risk", [1e-2, 1e-5])
def test_weighted_samples_give_the_normal_quantile(risk):
    exact = stats.norm.isf(risk)
    values = exact + randoms(0)(50_000)
    weights = (exact**2 / 2 - exact * values).exp() / len(values)
    found, _, near = _quantile(values, weights, risk, 32, torch.Generator().manual_seed(0))
    assert found.item() == pytest.approx(exact, abs=0.02)
    assert (values[near] - exact).abs().max() < 0.1
