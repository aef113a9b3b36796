"""How long jobs report progress. The library never prints: it calls back."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with a phase's name, the work done and the work in all."""


def silent(phase: str, done: int, total: int) -> None:
    """The default: report nothing."""
