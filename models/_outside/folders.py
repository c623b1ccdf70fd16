"""The folders of a program's solves. One gets its solve's number when the study has stored that."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nippas_torch._base.errors import ModelError

KEEPS = ("all", "failed", "none")
# A study's note of whose solve this is, and the mark of a program that has ended well.
_CLAIM = ".claim.json"
FINISHED = ".finished"


class Folders:
    def __init__(self, directory: Path, keep: str) -> None:
        self.directory = directory
        self._keep = keep

    def new(self, claim: dict[str, Any] | None) -> Path:
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="solve-", dir=self.directory))
            if claim is not None:
                (folder / _CLAIM).write_text(json.dumps(claim))
        except OSError as error:
            raise ModelError(f"cannot write to {self.directory}: {error.strerror}") from None
        return folder

    def is_kept(self, has_failed: bool) -> bool:
        return self._keep == "all" or (self._keep == "failed" and has_failed)

    def numbered(self, name: str, number: int) -> str:
        """Return a folder's final name. Another study in the same place may have taken it."""
        wanted = f"solve-{number:06d}"
        return name if (self.directory / wanted).exists() else wanted

    def settle(self, name: str, final: str | None) -> None:
        """Give a folder its final name, or remove it if it has none."""
        folder = self.directory / name
        with contextlib.suppress(OSError):
            if final is None:
                shutil.rmtree(folder)
                return
            folder = folder.rename(self.directory / final)
            for mark in (_CLAIM, FINISHED):
                (folder / mark).unlink(missing_ok=True)

    def claimed(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        """Yield the folders whose solves were begun for a study, and never stored by it."""
        for path in sorted(self.directory.glob(f"solve-*/{_CLAIM}")):
            with contextlib.suppress(OSError, ValueError):
                claim = json.loads(path.read_text())
                yield path.parent, claim
