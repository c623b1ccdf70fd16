"""How training differs between smooth solutions and those with shocks."""

from torch import Tensor

from nippas_torch.models import PINNProblem


class Strategy:
    """The loss of a scaled residual, and what can be known of a network's error."""

    #: A condition's scaled misfit counts this many times an equation's.
    condition_weight: float
    #: Whether the linearised equation describes the error. Only then can training stop at a wanted
    #: error, and can gradients and the fields' derivatives be trusted.
    is_linearisable: bool
    #: The held-out loss counts as at most this many times that of evenly spread residuals.
    unevenness: float | None = None

    def penalties(self, residual: Tensor, *, is_equation: bool) -> Tensor:
        raise NotImplementedError

    def weights(self, residual: Tensor, *, is_equation: bool) -> Tensor | float:
        """Return the weights of the squares that have the same gradient as the `penalties`."""
        raise NotImplementedError


class Smooth(Strategy):
    """Least squares."""

    # Less lets the network drift from its data, and more makes the steps stiff.
    condition_weight = 3.0
    is_linearisable = True
    # Beside a singularity, such as an inner corner, the squares rise as the network improves.
    unevenness = 10.0

    def penalties(self, residual: Tensor, *, is_equation: bool) -> Tensor:
        return residual * residual

    def weights(self, residual: Tensor, *, is_equation: bool) -> float:
        return 1.0


class Shocks(Strategy):
    """Squared residuals grow as a front steepens, so they smear it. This loss grows linearly."""

    condition_weight = 1.0
    is_linearisable = False

    def _knee(self, is_equation: bool) -> float:
        return 0.01 if is_equation else 0.002

    def penalties(self, residual: Tensor, *, is_equation: bool) -> Tensor:
        knee = self._knee(is_equation)
        return (residual * residual + knee**2).sqrt() - knee

    def weights(self, residual: Tensor, *, is_equation: bool) -> Tensor:
        return 1 / (2 * (residual**2 + self._knee(is_equation) ** 2).sqrt())


SMOOTH = Smooth()
SHOCKS = Shocks()


def strategy_of(problem: PINNProblem) -> Strategy:
    return SHOCKS if problem.has_shocks else SMOOTH
