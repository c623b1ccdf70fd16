"""What the answers of all goals share."""

from nippas_torch._base import markup


class Summarised:
    """Tables of figures, a verdict on them, and notes."""

    notes: list[str]

    def _tables(self) -> list[list[list[str]]]:
        raise NotImplementedError

    def _verdict(self) -> str:
        """Return one plain sentence on whether to trust the figures."""
        raise NotImplementedError

    def summary(self) -> str:
        """Return the main figures for people, with only the digits that are known."""
        notes = (f"Note: {note}." for note in self.notes)
        return "\n".join([*map(markup.aligned, self._tables()), self._verdict(), *notes])

    def _repr_html_(self) -> str:
        notes = markup.bullets(f"Note: {note}." for note in self.notes)
        tables = "".join(map(markup.table, self._tables()))
        return tables + markup.element("p", self._verdict()) + notes
