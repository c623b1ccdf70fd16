"""What every kind of output offers. A block is a run of real entries in a row of outputs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from nippas_torch._base.parts import Part
from nippas_torch._base.tensors import fold

#: A longer block is shortened to this many values while solves are placed.
SKETCH_SIZE = 64


class Block(Part):
    """The defaults are those of real entries whose errors are judged together, as one group."""

    #: Whether the user sees complex numbers.
    is_complex: ClassVar[bool] = False

    @property
    def length(self) -> int:
        """The number of real entries."""
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        """The names of the outputs, by which a user picks them."""
        raise NotImplementedError

    @property
    def has_names(self) -> bool:
        """Whether the user gave those names."""
        return True

    @property
    def output_lengths(self) -> list[int]:
        """How many of the entries that the user sees belong to each output."""
        return [1] * self.length

    def entry_names(self) -> list[str]:
        return self.names

    def named(self, names: list[str]) -> "Block":
        """Return the block with these names, if it has none and can take them."""
        return self

    def encoded(self, numbers: Tensor, values: Sequence[Any]) -> Tensor:
        """Return the entries of a solve, which has a number and maybe a value for each output."""
        return numbers

    def decoded(self, entries: Tensor) -> Tensor:
        """Return entries (..., length) as the user sees them."""
        return entries

    def of_moduli(self) -> "Block":
        """Return the block of the decoded entries' absolute values."""
        return self

    def at(self, entries: list[int]) -> "Block":
        """Return the block of some decoded entries, which are in order."""
        raise NotImplementedError

    def columns(self, entries: list[int]) -> list[int]:
        """Return the real entries that hold these decoded ones."""
        return entries

    @property
    def group_count(self) -> int:
        return 1

    @property
    def sketch_length(self) -> int:
        return min(self.length, SKETCH_SIZE)

    def sketch(self, entries: Tensor) -> Tensor:
        """Shorten entries (..., length) linearly, to a size that keeps their norm to about 10%."""
        return fold(entries, SKETCH_SIZE)

    def norms(self, entries: Tensor) -> Tensor:
        """Return each group's norm (..., groups), of entries or of their sketch."""
        # Scaled first: squares of very small or large outputs would leave the float range.
        unit = entries.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        return (entries / unit).norm(dim=-1, keepdim=True) * unit

    @property
    def norm_unit(self) -> float:
        """A group's size is its norm over this."""
        return 1.0

    def spread_out(self, of_groups: Tensor, width: int) -> Tensor:
        """Repeat each group's value (..., groups) for its `width` entries, or their sketch's."""
        return of_groups.expand(*of_groups.shape[:-1], width)

    def error_shares(self, deviations: Tensor, profile: Tensor | None) -> Tensor:
        """Return each entry's error (length,), if each group's has the size one.

        The error lies where the entries vary, by these `deviations`, and where it was seen, in
        proportion to the `profile`. A small entry may be fitted far worse than a large one.
        """
        shares = deviations / deviations.max() if deviations.any() else deviations + 1
        shares = shares / shares.norm()
        if profile is not None and 0 < profile.max() < math.inf:
            profile = profile / profile.max()
            shares = shares.maximum(profile / profile.norm())
        return shares * self.norm_unit

    def signs(self, solves: Tensor) -> Tensor:
        """Tell which entries of solves (N, length) may go through a logarithm."""
        keeps_sign = (solves > 0).all(0) | (solves < 0).all(0)
        return keeps_sign & keeps_sign.all()

    def peaks(self, entries: Tensor) -> Tensor:
        """Return each output's highest value (..., outputs)."""
        return entries

    @property
    def peak_names(self) -> list[str]:
        return self.names

    def most_rows(self, is_alone: bool) -> int:
        """Return how many of the entries a table of statistics shows."""
        return 9 if is_alone else 5

    def figure(self, statistics_at: Callable[[list[int]], Any], solves: Tensor | None) -> Any:
        """Return a title and a matplotlib figure for the report, if the kind has its own.

        `statistics_at` gives the statistics of some entries, and `solves` are (N, length).
        """
        return None


class Collection(Protocol):
    """One output's values from all solves so far. It chooses the entries that they share."""

    def add(self, value: Any, point: Tensor) -> None: ...

    def block(self, name: str | None) -> "Resampled": ...

    def take_entries(self, other: Any) -> None:
        """Choose the entries of another collection, until the next value comes."""

    @property
    def error(self) -> float:
        """The mean size of the error of putting a value on those entries."""
        ...


class Kind:
    """An output that each solve gives in a form of its own, as an instance of `value_type`.

    A record holds such a value as a few vectors, and its peak among its numbers.
    """

    #: Its name in files.
    kind: ClassVar[str]
    value_type: ClassVar[type]
    #: The kinds by their value's type.
    by_type: ClassVar[dict[type, type["Kind"]]] = {}

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if hasattr(cls, "value_type"):
            Kind.by_type[cls.value_type] = cls

    @classmethod
    def to_vectors(cls, value: Any, what: str) -> list[Tensor]:
        """Return a solver's value as float64 vectors, or raise `SolveError` if it is no result."""
        raise NotImplementedError

    @classmethod
    def from_vectors(cls, vectors: Sequence[Tensor]) -> Any:
        raise NotImplementedError

    @classmethod
    def peak_of(cls, value: Any) -> Tensor:
        raise NotImplementedError

    @classmethod
    def form_of(cls, value: Any) -> int:
        """Return a mark of what must be the same in all solves."""
        return 0

    @classmethod
    def key_figures(cls, value: Any) -> Tensor:
        """Return a fixed number of figures that tell two solves apart, beside the peak."""
        return cls.peak_of(value).new_zeros(0)


class Resampled(Kind, Block):
    """Such an output as a block. The entries that all solves share may change with each solve."""

    name: str | None

    @classmethod
    def collection(cls) -> Collection:
        raise NotImplementedError

    def entries_of(self, value: Any) -> Tensor:
        """Return a value on this block's entries, shape (length,)."""
        raise NotImplementedError

    def places_in(self, other: "Resampled") -> tuple[Tensor, Tensor, Tensor] | None:
        """Return where each entry lies in another block: a share of the way from left to right.

        None says that the kind cannot be carried from one level to the next.
        """
        return None

    @property
    def names(self) -> list[str]:
        return [self.name or "u1"]

    @property
    def has_names(self) -> bool:
        return self.name is not None

    @property
    def output_lengths(self) -> list[int]:
        return [self.length]

    def entry_names(self) -> list[str]:
        return [f"{self.names[0]}[{entry}]" for entry in range(self.length)]

    def encoded(self, numbers: Tensor, values: Sequence[Any]) -> Tensor:
        return self.entries_of(values[0]).to(numbers.device)

    @property
    def norm_unit(self) -> float:
        """A root mean square stays the same when the entries become more."""
        return self.length**0.5

    def peaks(self, entries: Tensor) -> Tensor:
        return torch.amax(entries, -1, keepdim=True)

    @property
    def peak_names(self) -> list[str]:
        return [f"peak of {self.names[0]}"]
