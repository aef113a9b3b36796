"""Who was asked and how, so that the other side can do the same."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

_NOT_PASSED_ON = ("api_key", "token", "device")


@dataclass(frozen=True, repr=False)
class Account:
    name: str
    way: str
    arguments: Sequence[str] = ("SUSPECT",)  # What names it to `editmark verify`. They hold no credentials.
    settings: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)  # The SHA-256 of each file that was read.


def argument(path: object) -> str:
    text = os.fspath(path) if isinstance(path, os.PathLike) else str(path)
    return f"./{text}" if text.startswith("-") else text


def flags(options: Any) -> list[str]:
    """The command's flags for those of an options object's fields that aren't at their defaults."""
    given = []
    for one in fields(options):
        value, flag = getattr(options, one.name), f"--{one.name.replace('_', '-')}"
        if "help" in one.metadata and one.name not in _NOT_PASSED_ON and value not in (one.default, None):
            given += [flag] if value is True else [flag, str(value)]
    return given
