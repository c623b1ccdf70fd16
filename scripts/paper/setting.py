"""How large the experiments are, and where their finished parts are kept."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    directory: Path
    is_quick: bool

    def size(self, full: T, quick: T) -> T:
        return quick if self.is_quick else full

    @property
    def seeds(self) -> range:
        return range(self.size(5, 1))

    def counts(self, step: int, last: int) -> np.ndarray:
        """Return the numbers of solves at which errors are measured."""
        return self.size(np.arange(step, last + 1, step), np.array([2, 4, 8]))

    def kept(self, name: str, make: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
        """Return the arrays that `make` gives, from an earlier run if there is one."""
        path = self.directory / f"{name}.json"
        if not path.exists():
            content = json.dumps({key: np.asarray(value).tolist() for key, value in make().items()})
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".tmp")
            draft.write_text(content)
            draft.replace(path)
        return {key: np.array(value) for key, value in json.loads(path.read_text()).items()}

    def each(
        self, name: str, cases: Iterable[int], make: Callable[[int], dict[str, Any]]
    ) -> dict[str, list[np.ndarray]]:
        """Return `kept` for each case, gathered by key."""
        runs = [
            self.kept(f"{name}/{case}", lambda case=case: make(case))
            for case in tqdm(list(cases), name)
        ]
        return {key: [run[key] for run in runs] for key in runs[0]}
