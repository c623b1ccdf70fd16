"""A spring that softens, tested at six loads. One reading was written down wrongly."""

import numpy as np

import nippas_torch as nt

SPRING = nt.Box({"load": (0.5, 4), "stiffness": (1, 3), "softening": (0, 0.3)})


def spring(z):
    load, stiffness, softening = map(float, z)
    return {"sag": load / stiffness * (1 + softening * load)}


AT = {"load": np.linspace(0.5, 3, 6)}
MEASURED = np.array([spring([load, 2, 0.1])["sag"] for load in AT["load"]]) * [1, 1, 1, 1.5, 1, 1]
GOAL = nt.Calibration({"sag": MEASURED}, nt.Noise(0.002, 0.003, tails=4), AT, model_error=0.005)
TRADE = nt.Design(
    ["stiffness"], minimize=["stiffness", "sag"], limits=[nt.Limit("sag", at_most=4.5, risk=0.02)]
)
