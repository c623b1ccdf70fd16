"""Named numbers. They may be different quantities, so each is judged on its own scale."""

import torch
from torch import Tensor

from nippas_torch._outputs.block import Block


class Numbers(Block, kind="numbers"):
    titles: list[str]

    @property
    def length(self) -> int:
        return len(self.titles)

    @property
    def names(self) -> list[str]:
        return self.titles

    def at(self, entries: list[int]) -> "Numbers":
        return Numbers(titles=[self.titles[entry] for entry in entries])

    @property
    def group_count(self) -> int:
        return self.length

    @property
    def sketch_length(self) -> int:
        return self.length

    def sketch(self, entries: Tensor) -> Tensor:
        return entries

    def norms(self, entries: Tensor) -> Tensor:
        return entries.abs()

    def spread_out(self, of_groups: Tensor, width: int) -> Tensor:
        return of_groups

    def error_shares(self, deviations: Tensor, profile: Tensor | None) -> Tensor:
        return torch.ones_like(deviations)

    def signs(self, solves: Tensor) -> Tensor:
        return (solves > 0).all(0) | (solves < 0).all(0)

    def most_rows(self, is_alone: bool) -> int:
        return self.length if self.length <= 60 else 9
