"""The files that a program starts from, as they were when the model was made."""

import contextlib
import glob
import mmap
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path, PurePosixPath

import webencodings

from nippas_torch._base.errors import InputError, ModelError
from nippas_torch._base.files import FileContent, digest_of_file
from nippas_torch._base.options import suggestion
from nippas_torch._tables.decoding import checked_encoding, not_text
from nippas_torch.models._outside.templates import Field, Template

# With this handling of errors, text turns back into the very bytes that it was read from.
_KEEP_BYTES = "surrogateescape"
# What stands between two braces, in narrow and in wide encodings.
_GAPS = (b"", b"\0", b"\0\0\0")
# Tools and editors change these without changing the model.
_IGNORED = (".git", ".svn", "__pycache__", ".DS_Store", "*~", ".*.swp")


def inside(name: str, where: str) -> str:
    """Return a file's path in a solve's folder, or refuse one that leads out of it."""
    path = PurePosixPath(os.path.normpath(name).replace(os.sep, "/"))
    if os.path.isabs(name) or path.parts[:1] in ((), ("..",)):
        raise InputError(f"{where}: {name!r} must be a file inside the solve's folder")
    return str(path)


class Watched:
    """A file that must stay as it is, or else one study would hold the solves of two models."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        try:
            self._stamp, self.content = self._stat(), FileContent(name, self._digest())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def _stat(self) -> tuple[int, int]:
        found = self.path.stat()
        return found.st_size, found.st_mtime_ns

    def _digest(self) -> str:
        return digest_of_file(self.path)[:16]

    def check(self) -> None:
        try:
            is_same = self._stat() == self._stamp or self._digest() == self.content.digest
        except OSError as error:
            raise ModelError(f"cannot read {self.path}: {error.strerror}") from None
        if not is_same:
            raise ModelError(
                f"{self.path} was changed while the study ran; restore it, or start a new study. "
                "The solves so far are kept"
            )


class Deck:
    """Copies `files`, with their inputs filled in, and the `verbatim` ones as they are.

    A path for which `is_left_out` holds is passed over inside a folder.
    """

    def __init__(
        self,
        files: list[str],
        verbatim: list[str],
        base: Path,
        names: Collection[str],
        integers: Collection[str],
        is_left_out: Callable[[Path, str], bool],
        encoding: str | None,
    ) -> None:
        self.files: dict[str, Watched] = {}
        self._folders: list[str] = []
        self._templates: dict[str, tuple[Template, str]] = {}
        plain = {path for one in verbatim for path, _ in _listed(one, base, is_left_out)}
        for pattern in [*files, *verbatim]:
            for path, name in _listed(pattern, base, is_left_out):
                if path.is_dir():
                    self._folders.append(name)
                elif name in self.files and self.files[name].path != path:
                    raise InputError(f"files: {self.files[name].path} and {path} are both {name}")
                elif name not in self.files:
                    self.files[name] = Watched(path, name)
                    if path not in plain and (found := _text(path, encoding, names)):
                        template = Template(found[0], name, names, integers)
                        if template.fields:
                            self._templates[name] = (template, found[1])

    @property
    def fields(self) -> list[Field]:
        return [field for template, *_ in self._templates.values() for field in template.fields]

    def mentions(self, text: str) -> bool:
        return any(_holds(one.path, text.encode()) for one in self.files.values())

    def filled_lines(self, values: Mapping[str, float | str]) -> dict[str, str]:
        found = (template.filled_lines(values) for template, *_ in self._templates.values())
        return {where: line for lines in found for where, line in lines.items()}

    def written_in(self, folder: Path, name: str) -> list[tuple[Field, str]] | None:
        """Return what a folder's file has in each field, if it is this deck's but for those."""
        path = folder / name
        if not path.is_file():
            return None
        if name not in self._templates:
            return [] if Watched(path, name).content == self.files[name].content else None
        template, encoding = self._templates[name]
        with contextlib.suppress(UnicodeDecodeError):
            return template.written_in(path.read_bytes().decode(encoding, _KEEP_BYTES))
        return None

    def write(self, folder: Path, values: Mapping[str, float | str]) -> None:
        for name in self._folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, file in self.files.items():
            file.check()
            if name in self._templates:
                template, encoding = self._templates[name]
                (folder / name).write_bytes(template.filled(values).encode(encoding, _KEEP_BYTES))
            else:
                shutil.copyfile(file.path, folder / name)
            (folder / name).chmod(file.path.stat().st_mode | 0o600)


def _listed(
    pattern: str, base: Path, is_left_out: Callable[[Path, str], bool]
) -> Iterator[tuple[Path, str]]:
    """Yield sources and their names in a solve's folder. "case/" stands for what is in it."""
    given = base / Path(pattern).expanduser()
    found = [given] if given.exists() else [base / one for one in glob.glob(pattern, root_dir=base)]
    if not found:
        near = [one.name for one in given.parent.iterdir()] if given.parent.is_dir() else []
        hint = f"; {suggestion(given.name, sorted(near))}" if near else ""
        raise InputError(f"files: there is no {given}{hint}")

    def walk(path: Path, name: str, above: tuple[Path, ...]) -> Iterator[tuple[Path, str]]:
        if path.resolve() in above:
            raise InputError(f"files: the link {path} leads back to a folder that holds it")
        if name:
            yield path, name
        for child in sorted(path.iterdir()) if path.is_dir() else ():
            own = f"{name}/{child.name}" if name else child.name
            if not (any(map(child.match, _IGNORED)) or is_left_out(child, own)):
                yield from walk(child, own, (*above, path.resolve()))

    for path in map(Path, map(os.path.normpath, sorted(found))):
        is_content = path.is_dir() and (pattern.endswith(("/", os.sep)) or pattern == ".")
        if path == given or is_content or not is_left_out(path, path.name):
            yield from walk(path, "" if is_content else path.name, ())


def _holds(path: Path, content: bytes) -> bool:
    if path.stat().st_size == 0:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view:
        return view.find(content) >= 0


def _text(path: Path, encoding: str | None, names: Collection[str]) -> tuple[str, str] | None:
    """Return the text of a file that may be a template, and the encoding of its bytes."""
    if not any(_holds(path, brace + gap + brace) for brace in (b"{", b"}") for gap in _GAPS):
        return None
    content = path.read_bytes()
    codec = webencodings.decode(content[:3], checked_encoding(encoding))[1].codec_info.name
    try:
        # The byte-order mark stays in the text, and so in the filled file.
        text = content.decode(codec, _KEEP_BYTES)
    except UnicodeDecodeError:
        return None
    if "\0" not in text[:4096]:
        return text, codec
    # A binary file is no template, but one in a wider encoding must not pass unfilled.
    letters = text.replace("\0", "")
    if any(re.search(rf"{{{{\s*{re.escape(name)}\s*[:}}]", letters) for name in names):
        raise not_text(path, 1, encoding)
    return None
