"""Printing. Results go to standard output, and all else to standard error. No text is ever read as markup."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.cells import cell_len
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


def _column_widths(columns: Sequence[Sequence[str]], room: int, may_overflow: bool) -> list[int]:
    """Share the room among columns, so that text wraps between words.

    If the columns' longest words don't fit side by side, the table overflows, or else only the longest are broken.
    """
    widths = [max(map(cell_len, column)) for column in columns]
    words = [max(cell_len(word) for cell in column for word in cell.split(" ")) for column in columns]
    for floors in [words] if may_overflow else [words, [1] * len(columns)]:
        while sum(widths) > room and (loose := [index for index, floor in enumerate(floors) if widths[index] > floor]):
            widest = max(loose, key=widths.__getitem__)
            widths[widest] = min(widths[widest] - 1, max(room, floors[widest]))
    return widths


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [[one_line(cell) for cell in row] for row in rows]
    console = Console()
    padding = 3 * len(header) - 1
    widths = _column_widths([*zip(header, *cells, strict=True)], console.width - padding, not console.is_terminal)
    console.width = max(console.width, sum(widths) + padding)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title, width in zip(header, widths, strict=True):
        grid.add_column(title, overflow="fold", width=width)
    for row in cells:
        grid.add_row(*map(Text, row))
    console.print(grid)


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
