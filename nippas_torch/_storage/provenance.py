"""Decides whether a study's solves are those of the model as it is now.

A difference that is sure to matter is refused. One that may be harmless is a `Doubt`, which a run
settles by repeating a stored solve. Until then the study keeps the seal that its solves belong to.
"""

import copy
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nippas_torch._base.errors import ModelError, StorageError
from nippas_torch._identity.description import Description, describe, secrets_of
from nippas_torch._identity.seals import Seal, is_code, is_file
from nippas_torch._identity.sources import Sources, environment_digest
from nippas_torch._migrations import identity_format_1
from nippas_torch._migrations.single_command import earlier_settings
from nippas_torch._solver.reads import Reads

ADVICE = (
    "Use another directory, or accept_changed_model=True (--accept-changed-model) if its results "
    "are the same"
)
_MOST_NAMED = 8
# These read nothing but their arguments, whichever release has run them.
_SELF_CONTAINED = ("nippas_torch.models._classical", "nippas_torch.trainers")


@dataclass(frozen=True)
class Doubt:
    reason: str
    #: Whether something is known to differ. Otherwise the check waits for the first new solve.
    is_urgent: bool


class Provenance:
    """`place` is the study's directory, and with `accepts` the user vouches for the model."""

    def __init__(self, model: Any, place: Path | None, accepts: bool) -> None:
        self._model = model
        self._place = place
        self.accepts = accepts
        self.description = None if model is None else describe(model)
        #: The model that made the solves, and what they read; None where that is not known.
        self.seal: Seal | None = None
        self.sources: Sources | None = None
        self.doubt: Doubt | None = None
        #: The values that no stored cause or message may repeat.
        self.secrets = secrets_of(self.description.parts) if self.description else set()
        self.confirm()

    def confirm(self) -> None:
        """Take the solves to be those of the model as it is now."""
        self.doubt = None
        if self.description is None:
            return
        name = self.description.name
        self.seal = (self.seal or Seal(name)).of(name, self.description.parts)
        self.sources = self.sources or Sources()
        self.sources.renew(self.seal)
        self.sources.watch(self.description.files, self.seal, self._place)
        self.sources.is_opaque |= self.description.is_opaque
        self.sources.environment = environment_digest(self.seal)
        self.sources.place = self.seal.digest(str(self._place))

    def resume(self, seal: Seal | None, sources: Sources | None, has_solves: bool) -> list[str]:
        """Go on from a stored study. Return the differences for which it must be refused."""
        self.seal = seal
        self.sources = copy.deepcopy(sources)
        if self.description is None:
            return []
        if self.accepts or not has_solves or seal is None:
            self.confirm()
            return []
        changes, self.doubt = self.compared(seal, self.sources)
        if not changes and self.doubt is None:
            self.confirm()
        return changes

    def lose(self) -> None:
        """Note that nothing says which model and inputs the stored solves are of."""
        if not self.accepts:
            self.seal = self.sources = None
            self.doubt = Doubt("the study's header was lost", is_urgent=True)

    def changed_parts(self, seal: Seal) -> list[str]:
        """Return the parts in which the model surely differs from a stored one."""
        now = self.description
        if now is None or seal.is_of_format_1:
            return []
        now = self._as_sealed(seal, now)
        return [name for name in seal.changed(now.parts) if name not in now.loose]

    def _as_sealed(self, seal: Seal, now: Description) -> Description:
        """Return the model's description in the form that a stored seal has."""
        if not seal.changed(now.parts):
            return now
        earlier = describe(self._model, earlier_settings)
        is_of_earlier_form = any(seal.has(name) for name in earlier.parts.keys() - now.parts.keys())
        return earlier if is_of_earlier_form else now

    def resealed(self, seal: Seal, is_renewed: Callable[[str], bool]) -> Seal:
        """Return a stored seal with some of its parts as they are now."""
        assert self.description is not None
        return seal.with_parts({k: v for k, v in self.description.parts.items() if is_renewed(k)})

    def compared(
        self, seal: Seal, sources: Sources | None, settled: Collection[str] = ()
    ) -> tuple[list[str], Doubt | None]:
        """Return how the model surely differs from a stored one, and what else is in doubt.

        The `settled` parts are known to make no difference.
        """
        now = self.description
        assert now is not None
        if seal.name != now.name:
            return [f"it was {seal.name}, and is now {now.name}"], None
        if seal.is_of_format_1:
            changes = identity_format_1.changes(seal, self._model)
            loose = []
        else:
            now = self._as_sealed(seal, now)
            changed = [name for name in seal.changed(now.parts) if name not in settled]
            changes = _said(now, [name for name in changed if name not in now.loose])
            loose = _said(now, [name for name in changed if name in now.loose])
        if sources is not None:
            changes += _of_files(sources.changed(seal))
        if loose:
            return changes, Doubt("; ".join(loose), is_urgent=True)
        return changes, self._unseen(seal, sources)

    def _unseen(self, seal: Seal, sources: Sources | None) -> Doubt | None:
        """Say why the solves may have read something that no comparison has covered."""
        assert self.description is not None
        if sources is None:
            if type(self._model).__module__.startswith(_SELF_CONTAINED):
                return None
            return Doubt("an earlier release did not note what the solves read", is_urgent=False)
        if missing := sources.missing():
            return Doubt(f"the file {Path(missing[0]).name!r} is gone", is_urgent=False)
        has_moved = sources.place != seal.digest(str(self._place))
        if has_moved and any(map(os.path.isabs, sources.files)):
            return Doubt("the study has moved, and its files may have too", is_urgent=False)
        if sources.is_opaque:
            return Doubt("not all that the model reads can be seen", is_urgent=False)
        is_same = sources.environment == environment_digest(seal)
        if self.description.reads_the_environment and not is_same:
            return Doubt("variables of the environment have changed", is_urgent=False)
        return None

    def look_again(self, has_solves: bool) -> None:
        """Notice what has changed since the study was opened, or since its last run."""
        if self._model is None:
            return
        now = self.description = describe(self._model)
        self.secrets |= secrets_of(now.parts)
        if self.accepts or not has_solves:
            self.confirm()
        elif self.seal is not None and not self.seal.is_of_format_1:
            if self.sources and (files := self.sources.changed(self.seal)):
                raise StorageError(
                    f"the study's solves are of another model: {'; '.join(_of_files(files))}. "
                    "Restore that, or start a new study"
                )
            # The user may have mended the model in place, so a solve decides.
            if changes := _said(now, self.seal.changed(now.parts)):
                self.doubt = Doubt("; ".join(changes), is_urgent=True)

    def after_a_solve(self, reads: Reads) -> None:
        """Take in what a solve has read, and refuse it if that was changed meanwhile."""
        if self.seal is None or self.sources is None:
            return
        if edited := self.sources.after_a_solve(reads, self.seal, self._place):
            raise ModelError(
                f"{edited[0]} was changed while the study ran; restore it, or start a new study. "
                "The solves so far are kept"
            )

    def note_bookkeeping(self) -> None:
        """Mark what the model has changed while solving, such as a counter, as no part of it."""
        if self.seal is None or self.description is None or self.doubt is not None:
            return
        before = self.description.parts
        now = describe(self._model).parts
        if names := [*self.seal.changed(now), *(now.keys() - before.keys())]:
            roots = [name for name in names if name.rpartition(".")[0] not in names]
            self.seal = self.seal.with_bookkeeping(roots)


def _of_files(paths: list[str]) -> list[str]:
    return [f"the file {path!r} has other content" for path in paths[:_MOST_NAMED]]


def _said(description: Description, names: list[str]) -> list[str]:
    """Name the parts that have changed, and never their values."""
    found = []
    for name in names:
        part = description.parts[name]
        title = description.titles[name].removesuffix("…")
        if is_code(part):
            where = f" in {title.removesuffix('.code')}" if title != "code" else ""
            found.append(f"its code has changed{where}")
        elif is_file(part) and part["content"]:
            owner = "" if title.endswith(part["path"]) else f"{title}: "
            found.append(f"{owner}the file {part['path']!r} has other content")
        else:
            found.append(f"{title} {'have' if title == 'outputs' else 'has'} changed")
    return list(dict.fromkeys(found))[:_MOST_NAMED]
