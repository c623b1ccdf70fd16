"""Curves with closed forms."""

import numpy as np

import nippas_torch as nt

SPACE = nt.Box({"place": (0.3, 0.7), "height": (1, 2)})
STEPS = np.linspace(0, 1, 160)


def bump(z, x):
    return z[..., 1, None] * np.exp(-(((x - z[..., 0, None]) / 0.04) ** 2))


def pulse(z):
    return nt.Curve(STEPS, bump(z.numpy(), STEPS))


def drained(z, t):
    """A level that falls to one, where the run ends."""
    return 1 + z[..., 1, None] * (1 - np.minimum(t / z[..., 0, None], 1) ** 3)


def tank(z):
    z = z.numpy()
    t = np.linspace(0, z[0], 60 + int(100 * z[1]) % 30)
    return {"level": nt.Curve(t, drained(z, t)), "pressure": 1e9 * z[1] ** 2}


def short_tank(z):
    found = tank(z)
    return found | {"level": nt.Curve(found["level"].x, found["level"].y, STEPS[::16])}


def front(z):
    return nt.Curve(STEPS[::8], np.tanh(40 * (STEPS[::8] - z[0].item())))


def error(found, truth):
    return (
        np.linalg.norm(np.asarray(found) - truth, axis=-1).mean()
        / np.linalg.norm(truth, axis=-1).mean()
    )
