"""Models whose outputs are curves. Each has a `space`, a `model`, and `steps` to be judged at."""

import os
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor

import nippas_torch as nt


class Pulse:
    """A Gaussian pulse on a ring after it has moved, spread and decayed, on 400 points."""

    space = nt.Box(
        {
            "speed": (0.3, 0.7),
            "diffusion": (2e-5, 2e-4),
            "start": (0.1, 0.2),
            "width": (0.015, 0.03),
            "decay": (0, 1),
        }
    )
    steps = np.arange(400) / 400

    def model(self, z: Tensor) -> nt.Curve:
        speed, diffusion, start, width, decay = z.tolist()
        spread = np.sqrt(width**2 + 2 * diffusion)
        offsets = (self.steps - start - speed + 0.5) % 1 - 0.5
        return nt.Curve(self.steps, width / spread * np.exp(-decay - (offsets / spread) ** 2 / 2))


class LongPulse(Pulse):
    steps = np.arange(2000) / 2000


class Battery:
    """The voltage of a cell until its cut-off: PyBaMM's SPMe with Chen's parameters of 2020."""

    space = nt.Box(
        {
            "Current function [A]": (4, 6),
            "Negative particle diffusivity [m2.s-1]": (1e-14, 6e-14),
            "Positive particle diffusivity [m2.s-1]": (2e-15, 8e-15),
            "Negative electrode active material volume fraction": (0.65, 0.75),
            "Positive electrode active material volume fraction": (0.6, 0.665),
            "Cation transference number": (0.2, 0.4),
        }
    )
    steps = np.linspace(0, 4600, 200)

    def __init__(self) -> None:
        os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
        import pybamm

        parameters = pybamm.ParameterValues("Chen2020")
        parameters.update(dict.fromkeys(self.space.names, "[input]"))
        self.cell = pybamm.Simulation(
            pybamm.lithium_ion.SPMe(),
            parameter_values=parameters,
            solver=pybamm.IDAKLUSolver(rtol=1e-8, atol=1e-8),
        )

    def _solved(self, z: Tensor) -> Any:
        inputs = dict(zip(self.space.names, z.tolist(), strict=True))
        return self.cell.solve([0, 6000], inputs=inputs)

    def model(self, z: Tensor) -> nt.Curve:
        found = self._solved(z)
        return nt.Curve(found.t, found["Voltage [V]"].entries)

    def truth(self, z: Tensor) -> nt.Curve:
        """PyBaMM's own interpolation is far better than one from the voltages at its steps."""
        found = self._solved(z)
        times = np.linspace(0, found.t[-1], 4000)
        return nt.Curve(times, found["Voltage [V]"](times))


class SampledBattery(Battery):
    """The same at fixed times, and at the cut-off."""

    def model(self, z: Tensor) -> nt.Curve:
        found = self._solved(z)
        times = np.r_[self.steps[self.steps < found.t[-1]], found.t[-1]]
        return nt.Curve(times, found["Voltage [V]"](times))


class Ignition:
    """The temperature of hydrogen in air at 1000 K and 1 atm, from Cantera. 8 rates vary."""

    factors = {2: 1.5, 5: 1.5, 8: 1.5, 10: 1.2, 15: 2, 16: 2, 19: 2, 21: 2}
    space = nt.Independent({f"k{n}": stats.lognorm(np.log(f) / 2) for n, f in factors.items()})
    steps = np.linspace(0, 8e-4, 200)

    def __init__(self) -> None:
        import cantera

        self.cantera, self.gas = cantera, cantera.Solution("h2o2.yaml")

    def model(self, z: Tensor) -> nt.Curve:
        for reaction, factor in zip(self.factors, z.tolist(), strict=True):
            self.gas.set_multiplier(factor, reaction)
        self.gas.TPX = 1000, self.cantera.one_atm, "H2:2, O2:1, N2:3.76"
        reactor = self.cantera.IdealGasConstPressureReactor(self.gas, clone=False)
        network, rows = self.cantera.ReactorNet([reactor]), [(0.0, 1000.0)]
        while rows[-1][0] < 2e-3 or rows[-1][1] < 1500:
            rows.append((network.step(), reactor.T))
        return nt.Curve(*np.transpose(rows))


class Standing:
    """Three standing waves, of which only the heights change."""

    space = nt.Box(dict.fromkeys("abcd", (0, 1)))
    steps = np.linspace(0, 1, 300)

    def model(self, z: Tensor) -> nt.Curve:
        a, b, c, d = z.tolist()
        heights = [np.exp(a * b), 1 / (1 + c + a), np.sin(2 * d + b)]
        return nt.Curve(self.steps, heights @ np.sin(np.outer([3, 7, 12], self.steps)))


class StandingArray(Standing):
    truth = Standing.model

    def model(self, z: Tensor) -> Any:
        return self.truth(z).y


class Parting:
    """Two pulses that move apart."""

    space = nt.Box({"left": (0.05, 0.35), "right": (0.05, 0.35), "ratio": (0.5, 1.5)})
    steps = np.linspace(0, 1, 500)

    def model(self, z: Tensor) -> nt.Curve:
        left, right, ratio = z.tolist()
        first, second = (np.exp(-(((self.steps - 0.5 - at) / 0.03) ** 2)) for at in (-left, right))
        return nt.Curve(self.steps, first + ratio * second)


class Echo:
    """A front, and behind it a pulse that only some inputs have."""

    space = nt.Box({"front": (0.1, 0.4), "echo": (0.55, 0.9), "strength": (-1, 1)})
    steps = np.linspace(0, 1, 500)

    def model(self, z: Tensor) -> nt.Curve:
        front, echo, strength = z.tolist()
        pulse = max(strength, 0) * np.exp(-(((self.steps - echo) / 0.03) ** 2))
        return nt.Curve(self.steps, np.tanh((self.steps - front) / 0.01) + 1 + pulse)


class Resonance:
    """The gain of a damped oscillator, at logarithmic steps that differ from solve to solve."""

    space = nt.Box({"frequency": (30, 300), "damping": (0.02, 0.1), "gain": (1, 2)})
    steps = np.geomspace(1, 1e4, 600)

    def model(self, z: Tensor) -> nt.Curve:
        frequency, damping, gain = z.tolist()
        steps = np.geomspace(1, 1e4, 900 + int(1e4 * damping) % 100)
        ratio = steps / frequency
        return nt.Curve(steps, gain / np.hypot(1 - ratio**2, 2 * damping * ratio))
