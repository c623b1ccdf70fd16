"""Models on two levels. A stored study of them is among the fixtures."""

import torch

import nippas_torch as nt

SPACE = nt.Box({"a": (0, 1), "b": (0, 1), "c": (0, 1)})


def coarse(z):
    return 2 + torch.sin(4 * z[..., 0] * z[..., 1]) * torch.cos(3 * z[..., 2])


def fine(z):
    return coarse(z) * (1.1 + 0.05 * z[..., 0])


LEVELS = nt.Levels([coarse, fine], [1, 20])
