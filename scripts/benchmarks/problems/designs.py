"""Design problems, with their true risks and optima."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats

import nippas_torch as nt

RISK, SAG = 1.35e-3, 2.2535
CANTILEVER = nt.Independent(
    {
        "w": (1, 4),
        "t": (1, 4),
        "R": stats.norm(4e4, 2e3),
        "E": stats.norm(2.9e7, 1.45e6),
        "X": stats.norm(500, 100),
        "Y": stats.norm(1000, 100),
    }
)
BRANIN, LEAST_BRANIN = nt.Box({"a": (-5, 10), "b": (0, 15)}), 5 / (4 * math.pi)


def cantilever(z: Any) -> dict[str, float]:
    w, t, strength, modulus, x, y = z.tolist()
    return {
        "area": w * t,
        "usage": 600 * (y / t + x / w) / (w * t) / strength,
        "deflection": 4e6 / (modulus * w * t) * math.hypot(y / t**2, x / w**2),
    }


def lightest_cantilever() -> nt.Design:
    limits = [
        nt.Limit("usage", at_most=1, risk=RISK),
        nt.Limit("deflection", at_most=SAG, risk=RISK),
    ]
    return nt.Design(["w", "t"], minimize="area", limits=limits)


def cantilever_risks(w: float, t: float) -> np.ndarray:
    """The stress less the strength is normal. So is the modulus, given the loads."""
    arms = 600 / (w * t) / np.array([w, t])
    stress = stats.norm.cdf((arms @ [500, 1000] - 4e4) / math.hypot(*100 * arms, 2e3))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    loads = np.hypot.outer((500 + 100 * nodes) / w**2, (1000 + 100 * nodes) / t**2)
    too_soft = stats.norm.cdf(4e6 * loads / (SAG * w * t), 2.9e7, 1.45e6)
    return np.array([stress, weights @ too_soft @ weights / (2 * math.pi)])


@cache
def least_area() -> float:
    safe = {"type": "ineq", "fun": lambda v: np.log(RISK / cantilever_risks(*v))}
    return optimize.minimize(
        np.prod, [2.5, 3.9], bounds=[(1, 4)] * 2, constraints=safe, tol=1e-10
    ).fun


def branin(z: Any) -> Any:
    a, b = np.asarray(z).T
    bowl = (b - 5.1 * (a / (2 * math.pi)) ** 2 + 5 * a / math.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * math.pi)) * np.cos(a) + 10


class TradeOff:
    """A cantilever that should be light and stiff, with a normal stress and so exact risks."""

    RANGES = (1.5, 4.0), (2.0, 6.0)

    def __init__(self, strength: float = 40e3, risk: float = 1e-3) -> None:
        self.strength = strength
        self.risk = risk
        loads = {"side": stats.norm(500, 100), "down": stats.norm(1000, 100)}
        sizes = dict(zip("wt", self.RANGES, strict=True))
        self.space = nt.Independent(sizes | loads | {"modulus": stats.lognorm(0.05, scale=2.9e7)})
        limit = nt.Limit("stress", at_most=strength, risk=risk)
        self.goal = nt.Design(["w", "t"], minimize=["mass", "sag"], limits=[limit])

    def __call__(self, z: np.ndarray) -> dict[str, float]:
        w, t, side, down, modulus = z.tolist()
        stress = 600 * down / (w * t**2) + 600 * side / (w**2 * t)
        return {"mass": w * t, "sag": 4e6 * down / modulus / (w * t**3), "stress": stress}

    def exact(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean objectives (D, 2) and the risks (D,)."""
        w, t = designs.T
        arms = 600 / np.stack([w * t**2, w**2 * t], 1)
        risks = stats.norm.sf(self.strength, arms @ [1000, 500], 100 * np.linalg.norm(arms, axis=1))
        sag = 4e9 * stats.lognorm(0.05, scale=1 / 2.9e7).mean() / (w * t**3)
        return np.stack([w * t, sag], 1), risks

    def hypervolume_share(self, designs: np.ndarray) -> float:
        """Return what designs dominate of that of the true front, up to 1.1 times its extent."""
        grid = np.stack(np.meshgrid(*(np.linspace(*ends, 900) for ends in self.RANGES)), -1)
        values, risks = self.exact(grid.reshape(-1, 2))

        def stairs(values: np.ndarray) -> np.ndarray:
            mass, sag = values[values[:, 0].argsort()].T
            return np.stack([mass, np.minimum.accumulate(sag)], 1)

        best = stairs(values[risks <= self.risk])

        def volume(steps: np.ndarray) -> float:
            mass, sag = ((steps - best.min(0)) / np.ptp(best, axis=0)).clip(max=1.1).T
            return float(np.diff(mass, append=1.1) @ (1.1 - sag))

        return volume(stairs(self.exact(designs)[0])) / volume(best)
