"""Fits whose errors are dictated, to test what is built on held-out errors."""

import torch

import nippas_torch as nt
from nippas_torch._equation.measures import MEASURES
from nippas_torch._fits.base import Fit, Traits
from nippas_torch._sampling.estimate import Estimator
from nippas_torch._sampling.goals.accuracy import Accuracy
from nippas_torch._sampling.goals.state import State, Stopping
from nippas_torch._sampling.sampler import Sampler
from nippas_torch._sampling.selection import ModelSelection
from nippas_torch._solver.records import Record, Role

SPACE = nt.Box({"a": (0, 1)})


class Wrong(Fit):
    """Predicts 1 + `error` times `shape`, where the truth is 1. Its indicator is `shape`."""

    family = "made up"

    def __init__(self, training, name, error, shape=torch.ones_like, parts=None, **flags):
        super().__init__(training)
        self.name, self.error, self.shape = name, error, shape
        self.traits = Traits(**flags)
        self.parts = parts or {}

    def error_parts(self, sizes):
        return self.parts

    def extend(self, state):
        return None

    def predict(self, x):
        return 1 + self.error * self.shape(x), self.shape(x)[:, 0]


class MadeUpStudy:
    """A real sampler with such fits, each given as the arguments of `Wrong`."""

    def __init__(self, **fits):
        measure, domain = MEASURES["auto"], SPACE._domain
        weights = Accuracy()._weights(domain, measure)
        self.sampler, self.entries = Sampler(None, domain, 0, measure, "graded", None, weights), []
        self.fits = {name: Wrong(self.sampler.training, name, **one) for name, one in fits.items()}
        self.sampler.selection = ModelSelection([Estimator(fit) for fit in self.fits.values()])

    def solve(self, count=1, role=Role.GREEDY, within=(0, 1), solver_error=None):
        for _ in range(count):
            # Multiples of the golden ratio keep the points apart.
            share = (0.5 + 0.618034 * len(self.entries)) % 1
            z = torch.tensor([within[0] + share * (within[1] - within[0])], dtype=torch.float64)
            record = Record(z, role, output=torch.ones_like(z), error=solver_error)
            self.entries.append(self.sampler.add(record))
        return self

    def state(self, **stopping):
        return State(self.sampler, self.entries, SPACE, None, Stopping(**stopping))

    @property
    def selected(self):
        return self.sampler.selected().fit.name
