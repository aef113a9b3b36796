"""Rewriting the library's messages for the command line, so that they name flags and not Python's arguments.

A message puts an argument's name in backticks, as in "Raise `max_tokens`". The command prints "Raise --max-tokens".
"""

import re
from collections.abc import Mapping
from typing import Any

_ARGUMENT = re.compile(r"`(\w+)`")
_spellings: dict[str, str] = {}


def flags_of(command: Any) -> dict[str, str]:
    """Return the long flag of each of a command's options, by the name of its argument."""
    options = (one for one in command.params if one.param_type_name == "option")
    return {one.name: next(flag for flag in one.opts if flag.startswith("--")) for one in options}


def use_command(commands: Mapping[str, Any], name: str | None) -> None:
    """Say which command is running."""
    _spellings.clear()
    if name == "scan":  # What it can't read of one repo, `verify` may, with a flag that only that has.
        flags = flags_of(commands["verify"])
        _spellings.update({argument: f"`editmark verify {flag}`" for argument, flag in flags.items()})
    if name and name in commands:
        _spellings.update(flags_of(commands[name]))
    if name == "trace":  # The code that it shares with `verify` calls that model the original.
        _spellings["original"] = _spellings["marked"]


def with_flag_names(message: str) -> str:
    """Replace each argument's name in a message by the running command's flag."""
    return _ARGUMENT.sub(lambda found: _spellings.get(found[1], found[0]), message)
