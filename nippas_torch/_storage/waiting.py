"""The points that a study has promised to solve."""

from torch import Tensor

from nippas_torch._storage.directory import Directory


class Waiting:
    """Points that were asked for and not told yet, and the queue of points to solve again."""

    def __init__(self, directory: Directory | None, no_points: Tensor) -> None:
        """`no_points` (0, d) gives the width and the device."""
        self._directory = directory
        self.pending = no_points
        self._retries: list[list[float]] = []

    def read(self) -> None:
        if self._directory:
            pending, self._retries = self._directory.read_pending()
            self.pending = self.pending.new_tensor(pending).reshape(-1, self.pending.shape[1])

    def _write(self) -> None:
        if self._directory:
            self._directory.write_pending(self.pending, self._retries)

    def set_pending(self, points: Tensor) -> None:
        self.pending = points
        self._write()

    def queue(self, points: list[list[float]]) -> None:
        self._retries = self._retries + points
        self._write()

    def strike(self, point: list[float]) -> None:
        """Take a point that has a solve off the queue. The file follows at its next change."""
        self._retries = [other for other in self._retries if other != point]

    @property
    def retries(self) -> list[list[float]]:
        return list(self._retries)

    def next_retry(self, busy: Tensor) -> Tensor | None:
        """Return the first queued point that is not among the `busy` ones (B, d)."""
        taken = busy.tolist() if self._retries else []
        return next((busy.new_tensor(p) for p in self._retries if p not in taken), None)
