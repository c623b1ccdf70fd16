"""Up to format 3, a program with `command=` had other settings than one with `commands=`."""

import os
from pathlib import Path
from typing import Any


def earlier_settings(thing: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that an `ExternalProgram` had, if it was given a single `command`."""
    commands = getattr(thing, "_commands", [])
    if len(commands) != 1 or commands[0].redirected or "command" not in settings:
        return settings
    words = commands[0].words
    earlier = {
        "command": [Path(word).name for word in words],
        "arguments": [Path(word) if os.path.isabs(word) else word for word in words[1:]],
        "files": {file.content.name: file.content for file in thing._deck.files.values()},
    }
    return settings | earlier
