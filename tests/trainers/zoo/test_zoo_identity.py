"""A zoo returns no network of another equation."""

import math

import pytest

import nippas_torch as nt
from nippas_torch.models import Condition, PINNProblem
from nippas_torch.trainers import PINNSolver


class Decay(PINNProblem):
    """c' + rate c = 0, which halves c about once within its `span` of seconds."""

    fields = ("c",)

    def __init__(self, span, decays):
        self.domain, self.output_points, self.rate = {"t": (0, span)}, [[span]], decays / span

    def space(self):
        return nt.Box({"start": (1, 2)})

    def terms(self, u):
        return [u["c", "t"], self.rate * u["c"]]

    def conditions(self, z):
        return [Condition({"t": 0.0}, lambda u: u["c"] - u["start"])]


@pytest.mark.parametrize("span", [1e9, 1e17], ids=["decades", "the age of the earth"])
def test_a_constant_counts_however_small_it_is(span, tmp_path):
    def solver(decays):
        return PINNSolver(Decay(span, decays), tmp_path, tol=1e-3)

    solver(0.7).network([1.0])
    with pytest.warns(nt.StorageWarning, match="another version"):  # noqa: PT031
        with pytest.raises(nt.InputError, match="holds no network"):
            solver(0.75).nearest([1.0])
        found = solver(0.75).network([1.0])
    assert found([[span]])["c"].item() == pytest.approx(math.exp(-0.75), rel=3e-3)
    assert len(solver(0.7).zoo.entries()) == 2
