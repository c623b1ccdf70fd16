"""A kind of output that the package does not know: a spectrum with any number of lines."""

from dataclasses import dataclass

import torch
from matplotlib.figure import Figure

import nippas_torch as nt
from nippas_torch._outputs.block import Resampled

SPACE = nt.Box({"decay": (0.1, 0.5), "size": (1, 2)})


@dataclass
class Spectrum:
    lines: torch.Tensor


class SpectrumBlock(Resampled, kind="test spectrum"):
    """All spectra are padded with zeros to the longest one."""

    value_type = Spectrum

    @classmethod
    def to_vectors(cls, value, what):
        return [value.lines.cpu()]

    @classmethod
    def from_vectors(cls, vectors):
        return Spectrum(vectors[0])

    @classmethod
    def peak_of(cls, value):
        return value.lines.max()

    @classmethod
    def collection(cls):
        return Longest()

    @property
    def length(self):
        return len(self.orders)

    def at(self, entries):
        return SpectrumBlock(name=self.name, orders=[self.orders[entry] for entry in entries])

    def entries_of(self, value):
        return torch.cat([value.lines, value.lines.new_zeros(self.orders[-1] + 1)])[self.orders]

    def figure(self, statistics_at, solves):
        figure = Figure()
        figure.subplots().bar(self.orders, statistics_at(self.orders).mean())
        return f"The lines of {self.name}", figure


class Longest:
    count = 0
    error = 0.0

    def add(self, value, point):
        self.count = max(self.count, len(value.lines))

    def block(self, name):
        return SpectrumBlock(name=name, orders=list(range(self.count)))

    def take_entries(self, other):
        self.count = other.count


def tone(z):
    """Lines below 1e-9 are left out, so their number depends on the decay."""
    lines = z[1] * z[0] ** torch.arange(60)
    return {"power": z[1] ** 2, "tone": Spectrum(lines[lines > 1e-9])}
