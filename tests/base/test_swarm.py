"""The helpers that every layer uses."""

import math

import pytest
import torch
from support import tensor

from nippas_torch._base.swarm import maximise
from nippas_torch._base.tensors import CPU, seeded_generator


def test_the_swarm_improves_on_its_seeds():
    peak, seeds = (
        tensor([0.3, -0.2]),
        torch.cartesian_prod(*[torch.linspace(-1, 1, 5).double()] * 2),
    )
    best, value = maximise(
        lambda x: 9 - (x - peak).norm(dim=1),
        seeds,
        lambda x: x.clamp(-1, 1),
        seeded_generator(CPU, 0),
    )
    assert math.dist(best, peak) == pytest.approx(9 - value)
    assert value > 8.97
