"""Printing. Results go to standard output, and all else to standard error. No text is ever read as markup."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..io.display import escape_controls, one_line
from ..io.progress import Progress, bars, progress_reporter


class NotFound(Exception):  # noqa: N818 - a result, not an error
    """Ends a command with exit code 1."""


class NewlyFound(Exception):  # noqa: N818 - a result, not an error
    """Ends a scheduled scan with exit code 3."""


def say(text: str, style: str = "") -> None:
    """Print a result, on standard output."""
    Console(soft_wrap=True).print(Text(escape_controls(text), style))


def note(text: str, style: str = "dim") -> None:
    """Print a remark, on standard error."""
    Console(stderr=True, soft_wrap=True).print(Text(escape_controls(text), style))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title in header:
        grid.add_column(title, overflow="fold")
    for row in rows:
        grid.add_row(*(Text(one_line(cell)) for cell in row))
    Console().print(grid)


def as_json(value: Any) -> None:
    print(json.dumps(value, indent=2, default=str))


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Yield a progress callback that draws bars on a terminal, and in a log writes a line as each phase starts."""
    started = set()

    def log(phase: str, done: int, total: int) -> None:
        if phase not in started:
            started.add(phase)
            note(f"{phase}...")

    with progress_reporter(bars if sys.stderr.isatty() else log) as progress:
        yield progress
