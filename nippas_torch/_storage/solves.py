"""A folder of solves, each in a file under its number."""

from dataclasses import fields
from pathlib import Path

import torch
from torch import Tensor

from nippas_torch._base.errors import StorageWarning, warn
from nippas_torch._base.files import (
    DamagedFileError,
    create_atomically,
    encoded,
    read_file,
    write_atomically,
)
from nippas_torch._migrations.solves import with_attached_values
from nippas_torch._solver.records import Record, Role


class Solves:
    def __init__(self, path: Path) -> None:
        self.path = path

    def file(self, number: int) -> Path:
        return self.path / f"{number:06d}.safetensors"

    def numbers(self) -> list[int]:
        """Return the numbers of the files, damaged ones included."""
        stems = (path.stem for path in self.path.glob("*.safetensors"))
        return sorted(int(stem) for stem in stems if stem.isdigit())

    def read(self, number: int, device: torch.device) -> Record | None:
        try:
            values, tensors = read_file(self.file(number), "solve")
        except DamagedFileError as error:
            warn(StorageWarning(f"{error}; the study goes on without that solve"))
            return None
        for name in values.pop("complex", ()):
            tensors[name] = torch.view_as_complex(tensors[name])
        values["role"] = Role(values["role"])
        return Record(**with_attached_values(values | tensors)).to(device)

    def write(self, number: int, record: Record) -> None:
        """Replace a solve's file."""
        write_atomically(self.file(number), _encoded(record))

    def create(self, number: int, record: Record) -> bool:
        """Write a solve, unless its number is taken. Tell whether it was written."""
        return create_atomically(self.file(number), _encoded(record))

    def append(self, record: Record) -> None:
        while not self.create(max(self.numbers(), default=0) + 1, record):
            continue


def _encoded(record: Record) -> bytes:
    values = {one.name: getattr(record, one.name) for one in fields(record) if one.name != "reads"}
    tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
    rest = {name: value for name, value in values.items() if name not in tensors}
    rest["complex"] = [name for name, tensor in tensors.items() if tensor.is_complex()]
    tensors |= {name: torch.view_as_real(tensors[name].resolve_conj()) for name in rest["complex"]}
    return encoded("solve", rest, tensors)
