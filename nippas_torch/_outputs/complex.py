"""Complex numbers or arrays, as all their real parts and then all their imaginary ones."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nippas_torch._base.tensors import as_real
from nippas_torch._outputs.block import Block


class Complex(Block, kind="complex"):
    """`moduli` is the block that the absolute values would be. Its groups are this one's too."""

    moduli: Block

    is_complex = True

    @property
    def length(self) -> int:
        return 2 * self.moduli.length

    @property
    def names(self) -> list[str]:
        return self.moduli.names

    @property
    def has_names(self) -> bool:
        return self.moduli.has_names

    @property
    def output_lengths(self) -> list[int]:
        return self.moduli.output_lengths

    def named(self, names: list[str]) -> "Complex":
        return Complex(moduli=self.moduli.named(names))

    def encoded(self, numbers: Tensor, values: Sequence[Any]) -> Tensor:
        return as_real(numbers + 0j)

    def decoded(self, entries: Tensor) -> Tensor:
        return torch.complex(*entries.chunk(2, -1))

    def of_moduli(self) -> Block:
        return self.moduli

    def at(self, entries: list[int]) -> "Complex":
        return Complex(moduli=self.moduli.at(entries))

    def columns(self, entries: list[int]) -> list[int]:
        return entries + [entry + self.moduli.length for entry in entries]

    @property
    def group_count(self) -> int:
        return self.moduli.group_count

    @property
    def sketch_length(self) -> int:
        return self.length if self.has_names else super().sketch_length

    def sketch(self, entries: Tensor) -> Tensor:
        return entries if self.has_names else super().sketch(entries)

    def norms(self, entries: Tensor) -> Tensor:
        return torch.hypot(*entries.chunk(2, -1)) if self.has_names else super().norms(entries)

    def spread_out(self, of_groups: Tensor, width: int) -> Tensor:
        if self.has_names:
            return torch.cat([of_groups, of_groups], -1)
        return super().spread_out(of_groups, width)

    def error_shares(self, deviations: Tensor, profile: Tensor | None) -> Tensor:
        if self.has_names:
            return torch.full_like(deviations, 0.5**0.5)
        return super().error_shares(deviations, profile)

    def signs(self, solves: Tensor) -> Tensor:
        """A part's sign depends on an arbitrary phase."""
        return torch.zeros_like(solves[0], dtype=torch.bool)

    def most_rows(self, is_alone: bool) -> int:
        return self.moduli.most_rows(is_alone)
