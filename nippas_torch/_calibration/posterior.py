"""The inputs' distribution after calibration."""

import importlib
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nippas_torch._base.answer import Summarised
from nippas_torch._base.digits import known_digits, known_row
from nippas_torch._base.errors import AccuracyWarning, DataWarning, InputError, warn
from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import as_levels
from nippas_torch._calibration.diagnosis import UNEXPLAINED
from nippas_torch._calibration.findings import Findings
from nippas_torch._calibration.mixture import Mixture
from nippas_torch._calibration.prediction import Band, completed_rows, predicted
from nippas_torch._calibration.prior import smoothed
from nippas_torch._spaces.domain import Domain
from nippas_torch._spaces.empirical import domain_of_rows, drawn, shuffled
from nippas_torch._spaces.space import Space
from nippas_torch._tables.labels import data_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A posterior that may be off by more of its deviations than this is called rough.
ROUGH_SHIFT = 0.3
_CHAINS = 4
_LEVELS = (0.05, 0.5, 0.95)


class Posterior(Space, Summarised):
    """The inputs' distribution given the measurements. It is a space, made of many draws.

    Get one from `result.posterior` after a `Calibration`, or from `surrogate.calibrate`.

    >>> posterior = surrogate.calibrate([2.9], noise=0.05)
    >>> round(surrogate.under(posterior).mean().item(), 1)
    2.9
    """

    def __init__(self, _findings: Findings) -> None:
        self._found = _findings
        #: What `predict` evaluates.
        self._surrogate: Any = None
        self._rows = shuffled(_findings.draws)
        super().__init__(
            domain_of_rows(self._rows, _findings.names, _findings.special, _findings.prior_draws)
        )
        #: What a user should know before relying on the posterior.
        self.notes = list(_findings.notes)

    def _add_note(self, note: str) -> None:
        self.notes.append(note)
        self._found = replace(self._found, notes=list(self.notes))

    def __reduce__(self) -> tuple[Any, ...]:
        # What `map` and `under` return holds code.
        surrogate = self._surrogate if isinstance(self._surrogate, Part) else None
        return unpacked, (*self._packed(), surrogate)

    def _carrying(self, surrogate: Any) -> "Posterior":
        self._surrogate = surrogate
        return self

    def _packed(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        values = {field.name: getattr(self._found, field.name) for field in fields(Findings)}
        tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        return {name: value for name, value in values.items() if name not in tensors}, tensors

    def _completed(self, domain: Domain, at: Any) -> Space:
        """Return a space of all the domain's inputs: these draws, beside the conditions."""
        if not {*self.names} <= {*domain.names}:
            raise InputError(f"under() needs a space with the inputs {domain.names}, got {self!r}")
        rows = completed_rows(domain, self.names, self._rows, at).cpu()
        names = list(domain.names)
        return Posterior(
            replace(
                self._found,
                names=names,
                draws=rows,
                prior_draws=rows,
                special=domain.special,
                at=None,
            )
        )

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        return drawn(self._rows, count, generator)

    @cached_property
    def _density(self) -> Mixture:
        return smoothed(self._domain.chart(self._found.draws))

    def _log_prob(self, z: Tensor) -> Tensor:
        chart = self._domain.chart
        if self._domain.notation.discrete:
            raise InputError(
                "a posterior with discrete inputs has no log_prob; see `probabilities`"
            )
        x = chart(z)
        density = self._density.log_density(x) - chart.log_volume()
        return torch.where(chart.reaches(z, x), density, -torch.inf)

    @property
    def _error(self) -> float:
        return self.shift + 2 * self.sampling_error

    @property
    def shift(self) -> float:
        """How far the surrogate's error may have moved the posterior, in its own deviations."""
        return self._found.shift

    @property
    def sampling_error(self) -> float:
        """The standard error of a mean from the finite draws, in the same unit."""
        return self._found.sampling_error

    @property
    def log_evidence(self) -> float:
        """The log density of the measurements under the model and the prior, to compare models."""
        return self._found.log_evidence

    @property
    def log_evidence_margin(self) -> float:
        """How far the surrogate's error and sampling may have moved `log_evidence`."""
        return self._found.log_evidence_margin

    @property
    def p_value(self) -> float:
        """The chance that noise alone misses the model by more than the measurements do."""
        return self._found.p_value

    @property
    def undetermined(self) -> list[str]:
        """The inputs of which the measurements say next to nothing, each taken alone."""
        return list(self._found.undetermined)

    @property
    def at_edge(self) -> list[str]:
        """The inputs that press against the edge of their prior, or lie in its far tail."""
        return list(self._found.at_edge)

    @property
    def modes(self) -> list[tuple[float, dict[str, Any]]]:
        """The share and the mean of each separate mode, the largest first.

        Like the two lists above, it is empty while the surrogate's error is far above the noise.
        """
        return [(share, self._domain.notation.by_name(mean)) for share, mean in self._found.modes]

    @property
    def probabilities(self) -> dict[str, dict[Any, float]]:
        """For each discrete input, the probability of each label, or of each value that was drawn.

        One may be off by 2 (`shift` + 2 `sampling_error`) times the root of p (1 - p).
        """
        notation = self._domain.notation
        draws = self._found.draws
        found = {}
        for name in notation.discrete:
            values, counts = draws[:, self.names.index(name)].unique(return_counts=True)
            pairs = zip(values.tolist(), counts.tolist(), strict=True)
            shares = {notation.value(name, value): count / len(draws) for value, count in pairs}
            found[name] = dict.fromkeys(notation.labels.get(name, ()), 0.0) | shares
        return found

    @property
    def noise(self) -> dict[str, float]:
        """Each measured output's noise deviation: the given one, or else its posterior mean."""
        return dict(zip(self._found.output_names, self._found.noise.tolist(), strict=True))

    @property
    def outliers(self) -> list[tuple[int, str]]:
        """The readings that a `Noise` with tails has set aside: each row, from 0, and name."""
        names = self._found.output_names
        return [(row, names[column]) for row, _, column in self._found.outliers or ()]

    @property
    def model_error(self) -> float | None:
        """The relative size of the model's error: the given one, or else its posterior median."""
        sizes = self._found.error_sizes
        return None if sizes is None else float(sizes.median())

    def predict(self, at: Any = None, level: float = 0.9) -> Band:
        """Return the band that holds each real output with the probability `level`.

        It includes the errors of the model and of the surrogate, and no measurement noise. For
        complex outputs it is that of the modulus.

        at: values of the known conditions, by name. One that is left out follows its law.
        """
        if self._surrogate is None:
            raise InputError(
                "this posterior has lost its surrogate; use surrogate.under(posterior)"
            )
        return predicted(self._found, self._surrogate, at, level, self._error)

    def mean(self) -> Tensor:
        """Return the mean (d,).

        >>> surrogate.calibrate([1.5], noise=0.1).mean().round(decimals=1).tolist()
        [0.5, 1.0]
        """
        draws = self._found.draws
        return draws[0] + (draws - draws[0]).mean(0)

    def std(self) -> Tensor:
        """Return the standard deviations (d,)."""
        return self.covariance().diag().sqrt()

    def covariance(self) -> Tensor:
        """Return the covariance (d, d)."""
        centred = self._found.draws - self.mean()
        return centred.T @ centred / (len(centred) - 1)

    def quantile(self, p: Any) -> Tensor:
        """Return the quantile (d,) at level p, or (P, d) for several."""
        return self._found.draws.quantile(as_levels(p, self._found.draws.device), 0)

    def _columns(self) -> tuple[list[str], Tensor]:
        found = self._found
        return found.names + found.level_names, torch.cat([found.draws, found.levels], 1)

    def to_frame(self) -> Any:
        """Return the draws as a pandas DataFrame, with unknown noise levels last. It needs pandas.

        >>> list(surrogate.calibrate([1.5], noise=0.1).to_frame().columns)
        ['a', 'b']
        """
        names, draws = self._columns()
        return data_frame(
            list(map(self._domain.notation.values, draws.tolist())), names, range(len(draws))
        )

    def to_arviz(self) -> Any:
        """Return the same draws as ArviZ's inference data, in four chains. It needs ArviZ."""
        try:
            arviz = importlib.import_module("arviz")
        except ImportError:
            raise InputError('to_arviz() needs ArviZ: pip install ".[arviz]"') from None
        names, draws = self._columns()
        if taken := {"chain", "draw"} & set(names):
            raise InputError(f"ArviZ keeps the name {taken.pop()!r} for itself; use to_frame()")
        chains = draws[: len(draws) // _CHAINS * _CHAINS].T.reshape(len(names), _CHAINS, -1)
        groups = {"posterior": dict(zip(names, chains.numpy(), strict=True))}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def plot(self) -> "Figure":
        """Return a figure of the prior against the posterior, and of pairs of inputs.

        >>> surrogate.calibrate([1.5], noise=0.1).plot().savefig("posterior.png")
        """
        from nippas_torch._calibration.figures import corner

        return corner(self._found)

    @property
    def _estimate(self) -> float:
        """What a run's `tol` is compared with."""
        return self.shift

    @property
    def _is_floor(self) -> bool:
        return self._found.is_floor

    def _warn(self, tol: float | None = None) -> None:
        """Warn if the model is wrong, or the posterior is further off than the user may expect."""
        is_unexplained = self.p_value < UNEXPLAINED
        if is_unexplained:
            warn(DataWarning(self.notes[0]))
        if self.shift > max(ROUGH_SHIFT, tol or 0.0) or 2 * self.sampling_error > ROUGH_SHIFT:
            warn(AccuracyWarning(self.notes[is_unexplained]))

    def _tables(self) -> list[list[list[str]]]:
        """Return a row for each input, with the digits that are known, and one for each label."""
        names, draws = self._columns()
        mean = draws.mean(0)
        std = (draws - draws[0]).std(0)
        levels = draws.new_tensor(_LEVELS)
        # A quantile may lie in a gap between modes, so its margin comes from its level's.
        steps = self._error * draws.new_tensor([[-1.5], [1.5]])
        low, high = (
            draws.quantile(moved, 0)
            for moved in torch.special.ndtr(torch.special.ndtri(levels) + steps)
        )
        quantiles = draws.quantile(levels, 0)
        margins = (high - quantiles).maximum(quantiles - low).maximum(self._error * std)
        values = torch.cat([torch.stack([mean, std]), quantiles]).T.tolist()
        margins = torch.cat([self._error * std.expand(2, -1), margins]).nan_to_num(0.0, torch.inf)
        rows = zip(names, values, margins.T.tolist(), strict=True)
        header = ["input", "mean", "std", *(f"{100 * level:g}%" for level in _LEVELS)]
        labels = self._domain.notation.labels
        left_out = {*labels, *self._found.fixed}
        numbers = [[name, *known_row(*pair)] for name, *pair in rows if name not in left_out]
        shares = [
            [name, label, known_digits(p, 2 * self._error * (p * (1 - p) + 1e-3) ** 0.5)]
            for name in labels
            for label, p in self.probabilities[name].items()
        ]
        tables = [header, *numbers], [["input", "label", "probability"], *shares]
        return [table for table in tables if len(table) > 1]

    def _verdict(self) -> str:
        if self._error > ROUGH_SHIFT:
            return (
                f"This posterior is rough: it may be off by {self._error:.2g} of its deviations, "
                "and the notes say why."
            )
        evidence = known_digits(self.log_evidence, self.log_evidence_margin)
        caution = ", but read the notes" if self.notes else ""
        return (
            f"This posterior should hold to {self._error:.2g} of its deviations{caution}. The log "
            f"evidence is {evidence}."
        )


def unpacked(
    values: dict[str, Any], tensors: dict[str, Tensor], surrogate: Any = None
) -> Posterior:
    """Users' pickles name this function. If it moves, `_migrations/pickles.py` must say so."""
    return Posterior(Findings(**values | tensors))._carrying(surrogate)
