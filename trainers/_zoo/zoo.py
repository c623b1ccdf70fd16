"""A directory of trained networks, one file each."""

from dataclasses import asdict, dataclass, field
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from nippas_torch._base.errors import StorageError, StorageWarning, warn
from nippas_torch._base.files import DamagedFileError, read_file, write_file


@dataclass(frozen=True)
class ZooEntry:
    """The network `name`, which solves the class `problem` at the inputs `point`.

    start: "cold", "warm" or "continuation". `parent` is the network that it started from.
    loss: on held-out points. `imbalance` is the share of the equations that is not met there.
    stop_reason: as for `PINNModule`.
    seconds, steps: the cost of training it, failed attempts included.
    architecture, signature: the shapes of the weights, and the problem's behaviour at `point`.
        Both must suit a solver that reuses it.
    tol: the error at which training was to stop, or None for as good as it gets.
    uncertainties: those of the problem's unknowns, or None where the data do not determine one.
    is_child: whether least squares alone found it, in the span of its `parent`'s derivatives.

    >>> len(shipped_zoo().entries()[0].point)
    3
    """

    name: str
    problem: str
    point: list[float]
    parent: str | None
    start: str
    loss: float
    imbalance: float
    stop_reason: str
    seconds: float
    steps: int
    architecture: dict[str, Any] = field(repr=False)
    signature: list[float] = field(repr=False)
    tol: float | None = None
    uncertainties: dict[str, float | None] = field(default_factory=dict, repr=False)
    is_child: bool = False

    @property
    def _family(self) -> str:
        """The name of the entry whose training gave this one its weights."""
        return self.parent if self.is_child and self.parent else self.name

    def _as_json(self) -> dict[str, Any]:
        """Return the description without the signature."""
        return {name: value for name, value in asdict(self).items() if name != "signature"}


class Zoo:
    """The trained networks in `directory`.

    Files are written once and atomically, so any number of processes may share a zoo.

    >>> Zoo("empty").entries()
    []
    """

    def __init__(self, directory: str | PathLike[str]) -> None:
        self.directory = Path(directory).expanduser().absolute()
        if self.directory.exists() and not self.directory.is_dir():
            raise StorageError(f"{self.directory} is a file; a zoo needs a directory")
        self._known: dict[Path, ZooEntry | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"directory": self.directory, "_known": {}}

    def entries(self) -> list[ZooEntry]:
        """Return all networks, including those that other processes have added."""
        paths = sorted(self.directory.glob("*.safetensors"))
        for path in paths:
            if path not in self._known:
                self._read(path)
        return [entry for path in paths if (entry := self._known[path]) is not None]

    def _read(self, path: Path) -> dict[str, Tensor] | None:
        try:
            header, weights = read_file(path, "network")
        except DamagedFileError as error:
            warn(StorageWarning(f"{error}; the zoo goes on without it"))
            self._known[path] = None
            return None
        self._known[path] = ZooEntry(**header | {"name": path.stem})
        return weights

    def _weights(self, entry: ZooEntry) -> dict[str, Tensor] | None:
        return self._read(self.directory / f"{entry.name}.safetensors")

    def _add(self, entry: ZooEntry, weights: dict[str, Tensor]) -> None:
        path = self.directory / f"{entry.name}.safetensors"
        write_file(path, "network", asdict(entry), weights)
        self._known[path] = entry


def shipped_zoo() -> Zoo:
    """Return the pre-trained dam-break zoo of the package. Solvers only read it.

    >>> {entry.problem for entry in shipped_zoo().entries()}
    {'DamBreak'}
    """
    return Zoo(str(resources.files("nippas_torch.checkpoints") / "dam_break"))
