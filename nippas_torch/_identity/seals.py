"""A model's description as it is stored: salted digests of its parts' names and values.

A sealed part maps each way of knowing it, the surest first, to its digests. Two parts are the same
if they share a digest in the first way that both have.
"""

import hmac
import json
import math
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from nippas_torch._identity.fingerprints import shortened

SealedPart = dict[str, list[str]]
# Numbers are rounded to 35 bits, as the last ones may differ from machine to machine.
_DROPPED_BITS = 17
# A number at the edge of one grid's cell is well inside the other's. Round numbers are at neither.
_OFFSETS = (0.3183, 0.8183)


@dataclass(frozen=True)
class Seal:
    name: str
    salt: str = field(default_factory=lambda: secrets.token_hex(16))
    parts: dict[str, SealedPart] = field(default_factory=dict)
    #: The parts that the model changes itself as it solves, such as a counter.
    bookkeeping: list[str] = field(default_factory=list)
    #: Whether the parts are those by which format 1 knew a model.
    is_of_format_1: bool = False
    trains_networks: bool = False

    def digest(self, value: Any) -> str:
        text = json.dumps(value, sort_keys=True, default=repr)
        return hmac.new(self.salt.encode(), text.encode(), "sha256").hexdigest()[:16]

    def of(self, name: str, parts: Mapping[str, Any]) -> Self:
        """Return the seal of a description, with this one's salt and bookkeeping."""
        sealed = {self.digest(key): self._sealed(key, part) for key, part in parts.items()}
        trains_networks = bool(parts.get("trains_networks"))
        return replace(
            self, name=name, parts=sealed, is_of_format_1=False, trains_networks=trains_networks
        )

    def with_parts(self, parts: Mapping[str, Any]) -> Self:
        return replace(self, parts=self.parts | self.of(self.name, parts).parts)

    def has(self, name: str) -> bool:
        return self.digest(name) in self.parts

    def changed(self, parts: Mapping[str, Any]) -> list[str]:
        """Return the names of the parts that differ from the sealed ones."""
        found = []
        for name, part in parts.items():
            # A part that only one side has comes from another release, or changes its container.
            known = self.parts.get(self.digest(name))
            if known is not None and _differ(known, self._sealed(name, part)):
                found.append(name)
        return [name for name in found if not self._is_bookkeeping(name)]

    def with_bookkeeping(self, names: Iterable[str]) -> Self:
        return replace(self, bookkeeping=sorted({*self.bookkeeping, *map(self.digest, names)}))

    def _is_bookkeeping(self, name: str) -> bool:
        words = name.split(".")
        owners = (".".join(words[:count]) for count in range(1, len(words) + 1))
        return not set(self.bookkeeping).isdisjoint(map(self.digest, owners))

    def _sealed(self, name: str, part: Any) -> SealedPart:
        # With the name in each digest, equal values of two parts do not show as such.
        return {
            way: [self.digest([name, value]) for value in values]
            for way, values in _ways(part).items()
        }


def _ways(part: Any) -> dict[str, list[Any]]:
    if is_code(part):
        source = {"source": [part["source"]]} if part["source"] else {}
        return source | {f"bytecode {part['python']}": [part["bytecode"]]}
    if isinstance(part, dict) and "numbers" in part:
        return {"value": [[part["shape"], _rounded(part, offset)] for offset in _OFFSETS]}
    if is_file(part):
        content = {"content": [part["content"]]} if part["content"] else {}
        return content | {"value": [part["path"]]}
    if isinstance(part, str) and Path(part).is_absolute():
        return {"value": sorted({part, shortened(Path(part))})}
    # The same number may be typed with a decimal point or without.
    is_whole = isinstance(part, bool) or (isinstance(part, float) and part.is_integer())
    return {"value": [int(part) if is_whole else part]}


def _rounded(part: dict[str, Any], offset: float) -> list[int]:
    numbers = np.array(part["numbers"], dtype=np.float64) + 0.0
    if not part["slack"]:
        return ((numbers.view(np.int64) + int(offset * 2**_DROPPED_BITS)) >> _DROPPED_BITS).tolist()
    # These are sums over a long array, whose round-off follows the size of its entries.
    exponent = math.floor(math.log2(200 * part["slack"]) + offset)
    return [exponent, *np.floor(numbers / 2.0**exponent + offset).astype(np.int64).tolist()]


def _differ(one: SealedPart, other: SealedPart) -> bool:
    for way in one:
        if way in other:
            return set(one[way]).isdisjoint(other[way])
    # Code without its source cannot be compared across versions of Python.
    return "value" in one or "value" in other


def is_code(part: Any) -> bool:
    return isinstance(part, dict) and "bytecode" in part


def is_file(part: Any) -> bool:
    return isinstance(part, dict) and "path" in part
