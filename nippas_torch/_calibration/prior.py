"""A space's density in the coordinates in which it is sampled best."""

import math

import torch
from torch import Tensor

from nippas_torch._base.errors import InputError
from nippas_torch._base.tensors import normal, seeded_generator, uniform
from nippas_torch._calibration.mixture import Mixture, component_count, fitted
from nippas_torch._calibration.smc import bridged
from nippas_torch._spaces.cloud import CloudLaw
from nippas_torch._spaces.domain import Domain

_MOST_ROWS = 4096
_MOST_COMPONENTS = 12
_ITERATIONS = 25


class Prior:
    """Independent normal scores u (B, k), which the law maps to reference points."""

    #: Whether the density is only a smooth fit of the space's points.
    is_smoothed = False

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.dimension = domain.law.dimension

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return normal(generator, count, self.dimension)

    def place(self, u: Tensor) -> Tensor:
        return self.domain.law.at_scores(u)

    def log_density(self, u: Tensor) -> Tensor:
        return log_normal(u)


class _CloudPrior(Prior):
    """A law that is known through points. It is sampled in the reference coordinates."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        assert isinstance(domain.law, CloudLaw)
        self._points = domain.law.points
        generator = seeded_generator(domain.law.device, "prior")
        rows = self._points[:: math.ceil(len(self._points) / _MOST_ROWS)]
        # Only a region of a parent with a density has one of its own.
        self.is_smoothed = domain.origin is None or isinstance(domain.origin[0].law, CloudLaw)
        self._mixture = smoothed(rows)
        self._log_integral = 0.0
        draws = self._mixture.draw(_MOST_ROWS, generator)
        if self.is_smoothed:
            self._points = draws[self.log_density(draws).isfinite()]
            self._log_integral = math.log(len(self._points) / len(draws))
        else:
            ratios = (self.log_density(x) - self._mixture.log_density(x) for x in (rows, draws))
            self._log_integral = bridged(*ratios)[0]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._points[(uniform(generator, count) * len(self._points)).long()]

    def place(self, u: Tensor) -> Tensor:
        return self.domain.law.clamp(u)

    def log_density(self, u: Tensor) -> Tensor:
        x = self.place(u)
        density = (self._mixture if self.is_smoothed else self.domain.law).log_density(x)
        is_inside = ((x - u).abs().amax(1) < 1e-12) & self.domain.allows(x)
        return torch.where(is_inside, density - self._log_integral, -math.inf)


class _CutPrior(Prior):
    """A region with discrete inputs. It has no density, so its parent's scores are sampled."""

    def __init__(self, domain: Domain, share: float) -> None:
        super().__init__(domain)
        self._share = share

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        found = normal(generator, 0, self.dimension)
        while len(found) < count:
            u = normal(generator, min(math.ceil(2 * count / self._share), 2**18), self.dimension)
            found = torch.cat([found, u[self.domain.allows(self.place(u))]])
        return found[:count]

    def place(self, u: Tensor) -> Tensor:
        return self.domain.law.hull.at_scores(u)

    def log_density(self, u: Tensor) -> Tensor:
        is_inside = self.domain.allows(self.place(u))
        return torch.where(is_inside, log_normal(u) - math.log(self._share), -math.inf)


def prior_of(domain: Domain) -> Prior:
    if not isinstance(domain.law, CloudLaw):
        return Prior(domain)
    if not domain.law.lattice.discrete:
        return _CloudPrior(domain)
    if domain.origin is None or isinstance(domain.origin[0].law, CloudLaw):
        raise InputError(
            "a space with discrete inputs that is known only through points cannot be a prior; "
            "calibrate the original space, with all measurements at once"
        )
    return _CutPrior(domain, domain.origin[1])


def log_normal(u: Tensor) -> Tensor:
    return -(u.square().sum(1) + u.shape[1] * math.log(2 * math.pi)) / 2


def smoothed(rows: Tensor) -> Mixture:
    """Return the mixture with the best information criterion. It keeps the rows' covariance."""
    generator = seeded_generator(rows.device, "smoothed")
    (count, size) = rows.shape
    most = component_count(rows, _MOST_COMPONENTS)
    mixtures = [
        fitted(rows, parts, _ITERATIONS, generator) for parts in (1, 2, 4, 8, 12) if parts <= most
    ]

    def criterion(mixture: Mixture) -> float:
        parameters = len(mixture.centres) * (size + 1) * (size + 2) / 2
        return parameters * math.log(count) / 2 - float(mixture.log_density(rows).sum())

    return min(mixtures, key=criterion)
