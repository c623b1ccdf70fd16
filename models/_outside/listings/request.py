"""The keys with which a user says what to read from a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ListingRequest:
    file: str
    after: str | list[str] | None = None
    occurrence: int | str | None = None
    column: int | str | None = None
    take: str | None = None
    x: int | str | None = None
    decimal: str | None = None
    encoding: str | None = None
    rows: dict[int | str, float | str] | None = None
    until: str | None = None

    @property
    def has_steps_in_headings(self) -> bool:
        # Otherwise "heading" is a column's title, as that of a ship's course may be.
        return self.x == "heading" and self.occurrence == "all"

    @property
    def columns(self) -> list[int | str | None]:
        """The column of the values, and that of a curve's steps."""
        has_steps = self.x is not None and not self.has_steps_in_headings
        return [self.column, *([self.x] if has_steps else [])]

    @property
    def titles(self) -> list[str]:
        return [one for one in (*self.columns, *(self.rows or ())) if isinstance(one, str)]

    @property
    def single_row(self) -> str | None:
        """Which row is read, "first" or "last", if the others do not matter."""
        if self.rows or len(self.columns) > 1 or self.take not in (None, "first", "last"):
            return None
        return self.take or "last"
