"""Earlier results noted less of the solves that they were made of."""

from typing import Any


def solves_of_result(files: Any, numbers: list[int], checksums: Any) -> Any:
    """Return the checksums of a result's solves. Format 1 stored only how many there were."""
    if not isinstance(files, int):
        return files
    return checksums if numbers == list(range(1, files + 1)) else None
