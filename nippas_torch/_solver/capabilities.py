"""What a model can do beyond a plain solve."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor


class WantedError(NamedTuple):
    """The relative error that a study can accept of a solve. An iterative solver may stop there."""

    tol: float
    #: The mean size of the outputs that `tol` refers to, if it is known yet, and from how many.
    size: float | None = None
    solves: int = 0


#: Set while a solve runs, so that it also reaches a solver inside a user's function.
WANTED_ERROR: ContextVar[WantedError | None] = ContextVar("wanted", default=None)
#: Set while a solve runs for a study that began with one step between stored times.
SINGLE_STEPS: ContextVar[bool] = ContextVar("single steps", default=False)
#: Set while a solve runs for a study, to a text that tells that study from others.
OWNER: ContextVar[str | None] = ContextVar("owner", default=None)


@dataclass(frozen=True)
class Installed:
    """An installed program, as a part of a model's identity. Another build may give the same."""

    digest: str


class KeptSolves:
    """The folders of earlier solves. A `part` is a name in the program's description.

    `values` are the inputs of a solve by name, as its own study calls them.
    """

    output_names: list[str] | None

    def is_about_outputs(self, part: str) -> bool:
        """Tell whether a part decides only how the results are read."""
        raise NotImplementedError

    def can_prove(self, part: str) -> bool:
        """Tell whether a folder can show that a change of this part makes no difference."""
        raise NotImplementedError

    def read_again(self, record: Any, values: Mapping[str, Any]) -> Any:
        """Return a solve with the present outputs, or None if its folder is gone."""
        raise NotImplementedError

    def carried_over(
        self,
        record: Any,
        values: Mapping[str, Any],
        changed: Collection[str],
        commands: Sequence[str],
    ) -> Any:
        """Return a solve of other `commands` and `changed` parts as one of this program.

        If the program would get other files or arguments at every point, return why as text.
        """
        raise NotImplementedError


class Program:
    """What a study needs of an outside program, which writes its inputs and has folders."""

    #: Whether its user has declared an equation, and so wants to hear about operator terms.
    has_equation = False

    def about(self) -> dict[str, Any]:
        """Return JSON for the report: the "commands", the "files" and the outputs' "units"."""
        raise NotImplementedError

    def check(self, domain: Any) -> None:
        """Refuse inputs that its files cannot hold."""
        raise NotImplementedError

    def check_files(self) -> None:
        """Refuse files that have changed since the model was made."""
        raise NotImplementedError

    def kept(self, places: Sequence[Path]) -> KeptSolves:
        """Return the kept folders, its own and those in these directories."""
        raise NotImplementedError

    def written(self, point: Tensor) -> Tensor:
        """Return the point (d,) with only the digits that the program gets."""
        raise NotImplementedError

    def filed(self, record: Any, number: int) -> tuple[Any, Callable[[], None]]:
        """Return a solve as it is to be stored under this number, and what to do once it is."""
        raise NotImplementedError

    def left_behind(self, owner: str, is_known: Callable[[list[float]], bool]) -> Iterator[Any]:
        """Yield the owner's solves that were finished and never stored, and clear up the others."""
        raise NotImplementedError


class Batching(NamedTuple):
    """Of a model that makes several solves in one process faster than one after the other."""

    default_size: int
    #: Calls functions that each make one solve, up to so many at a time, in a fixed order.
    together: Callable[[Sequence[Callable[[], None]], int], None]


@dataclass(frozen=True)
class Capabilities:
    """The default is a model that only solves."""

    #: Solves at z (d,) and adds `Solution.gradient`. Without it, gradients come from autograd.
    solve_with_gradient: Callable[[Tensor], Any] | None = None
    #: Whether those gradients are good enough to recommend.
    has_useful_gradients: bool = False
    #: Whether they also cost so little that a study takes them unasked.
    has_cheap_gradients: bool = False
    #: For a solver that stops at `WANTED_ERROR`: maps a solve's `info` to what was wanted of it.
    stopped_at: Callable[[dict[str, Any]], WantedError | None] | None = None
    #: For a solver that keeps its solutions. Maps a store of them, or None for its own, to the
    #: points that it holds; a solve there then needs no work. It refuses another model's store.
    stored_points: Callable[[Any], list[list[float]]] | None = None
    #: For a solver without a grid. Maps points (n, D) to one whose output is its field there.
    at_points: Callable[[Tensor], Any] | None = None
    program: Program | None = None
    batching: Batching | None = None


class Capable:
    """A model that declares its capabilities. A user's member of the same name is never called."""

    def _capabilities(self) -> Capabilities:
        raise NotImplementedError


def capabilities_of(model: object) -> Capabilities:
    return model._capabilities() if isinstance(model, Capable) else Capabilities()
