"""Mixtures of normal or Student's t distributions, fitted to points."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nippas_torch._base.tensors import identity, in_chunks, normal, uniform


@dataclass(frozen=True)
class Mixture:
    """Components with `log_weights` (C,), `centres` (C, k) and covariances roots @ roots^T.

    With a `freedom`, they are Student's t, and those matrices are their scales.
    """

    log_weights: Tensor
    centres: Tensor
    roots: Tensor
    freedom: int | None = None

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor]:
        size = self.centres.shape[1]
        freedom = self.freedom
        unit = identity(size, self.roots).expand_as(self.roots)
        constant = -size / 2 * math.log(2 * math.pi)
        if freedom:
            constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
            constant -= size / 2 * math.log(freedom * math.pi)
        heights = self.log_weights - self.roots.diagonal(0, 1, 2).log().sum(1) + constant
        return torch.linalg.solve_triangular(self.roots, unit, upper=False).mT, heights

    def distances(self, points: Tensor) -> Tensor:
        """Return the squared Mahalanobis distances (B, C) of points (B, k)."""

        def of(part: Tensor) -> Tensor:
            return ((part - self.centres[:, None]) @ self._whitening[0]).square().sum(2).T

        return in_chunks(of, self.centres.numel(), points)

    def log_parts(self, distances: Tensor) -> Tensor:
        """Return the log (B, C) of each component's weight times its density."""
        if self.freedom is None:
            return self._whitening[1] - distances / 2
        power = (self.freedom + self.centres.shape[1]) / 2
        return self._whitening[1] - power * (distances / self.freedom).log1p()

    def log_density(self, points: Tensor) -> Tensor:
        return self.log_parts(self.distances(points)).logsumexp(1)

    def shares(self, points: Tensor) -> Tensor:
        """Return the probability (B, C) that each point came from each component."""
        return self.log_parts(self.distances(points)).softmax(1)

    def steps(self, components: Tensor, generator: torch.Generator) -> Tensor:
        """Return normal draws (B, k) about zero, with the covariances of these components."""
        draws = normal(generator, len(components), self.centres.shape[1], 1)
        return in_chunks(
            lambda rows, part: (self.roots[rows] @ part)[..., 0],
            self.roots[0].numel(),
            components,
            draws,
        )

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        components = chosen(self.log_weights.expand(count, -1), generator)
        steps = self.steps(components, generator)
        if self.freedom:
            steps = steps / normal(generator, count, self.freedom).square().mean(1, True).sqrt()
        return self.centres[components] + steps


def chosen(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """Draw a column for each row of log weights (B, C), by Gumbel's largest value."""
    return (log_weights - (-uniform(generator, *log_weights.shape).log()).log()).argmax(-1)


def component_count(points: Tensor, most: int) -> int:
    """Return how many components the points (S, k) can support."""
    count, size = points.shape
    return max(1, min(most, count // ((size + 2) * (size + 1) + 12)))


def fitted(points: Tensor, count: int, iterations: int, generator: torch.Generator) -> Mixture:
    """Fit `count` normal components by expectation maximisation, from a k-means++ start."""
    centres = points[chosen(torch.zeros_like(points[None, :, 0]), generator)]
    gaps = (points - centres).square().sum(1, keepdim=True)
    for _ in range(count - 1):
        centre = points[chosen((gaps.amin(1) + 1e-300).log()[None], generator)]
        gaps = torch.cat([gaps, (points - centre).square().sum(1, keepdim=True)], 1)
    mixture = _from_shares(points, identity(count, points)[gaps.argmin(1)])
    for _ in range(iterations if count > 1 else 0):
        mixture = _from_shares(points, mixture.shares(points))
    return mixture


def _from_shares(points: Tensor, shares: Tensor) -> Mixture:
    size = points.shape[1]
    shares = shares.T + 1e-300
    counts = shares.sum(1)
    centres = shares / counts[:, None] @ points
    centred = points - centres[:, None]
    scatters = (centred * shares[..., None]).mT @ centred
    # A component of few points borrows the shape of the others, so that it cannot collapse.
    borrowed = ((size + 1) / (counts + size + 1))[:, None, None] ** 2
    covariances = (scatters / counts[:, None, None]).lerp(scatters.sum(0) / len(points), borrowed)
    floor = 1e-12 * points.var(0, correction=0) + 1e-24
    roots = torch.linalg.cholesky_ex(covariances + floor.diag()).L
    return Mixture((counts / len(points)).log(), centres, roots)
