"""Numbers without names, such as a field on a fixed grid. They are judged by one norm."""

from nippas_torch._outputs.block import Block
from nippas_torch._outputs.numbers import Numbers


class Array(Block, kind="array"):
    """Each entry is an output of its own, called u1, u2 and so on."""

    size: int

    @property
    def length(self) -> int:
        return self.size

    @property
    def names(self) -> list[str]:
        return [f"u{number}" for number in range(1, self.size + 1)]

    @property
    def has_names(self) -> bool:
        return False

    def named(self, names: list[str]) -> Block:
        return Numbers(titles=list(names)) if len(names) == self.size else self

    def at(self, entries: list[int]) -> "Array":
        return Array(size=len(entries))

    def most_rows(self, is_alone: bool) -> int:
        return self.size if self.size <= 18 else 9
