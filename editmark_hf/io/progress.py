"""How long jobs report progress: by calling back, or with bars in a terminal or a notebook."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .display import escape_controls

Progress = Callable[[str, int, int], None]
"""Called with a phase's name, the work done and the work in all."""


def silent(phase: str, done: int, total: int) -> None:
    """Report nothing."""


def bars(phase: str, done: int, total: int) -> None:
    """The default. It stands for the bars that `shown` draws."""


def _tqdm_settings() -> dict[str, Any]:
    """tqdm's settings. It shows nothing in a notebook, nor in a terminal that gives no size, unless it is told to."""
    if "ipykernel" in sys.modules or "google.colab" in sys.modules:
        return {"disable": False}
    columns, rows = shutil.get_terminal_size()
    return {"disable": None, "ncols": (columns or 80) - 1, "nrows": rows or 24}


@contextmanager
def progress_reporter(progress: Progress | None) -> Iterator[Progress]:
    """The callback for one job. The Hub's bars obey its switch, as those of `from_pretrained` do."""
    if progress is not bars:
        yield progress or silent
        return
    from huggingface_hub.utils import tqdm

    running: dict[str, Any] = {}

    def report(phase: str, done: int, total: int) -> None:
        if phase not in running:
            running[phase] = tqdm(desc=phase, total=total, leave=False, **_tqdm_settings())
        bar = running[phase]
        bar.total = total
        bar.update(done - bar.n)
        if done >= total:
            running.pop(phase).close()

    try:
        yield report
    finally:
        for bar in reversed(running.values()):
            bar.close()


def announce(progress: Progress | None, text: str) -> None:
    """One line beside the default bars, which shows in a log too. A callback of the caller's own gets only numbers."""
    if progress is bars:
        from huggingface_hub.utils import tqdm

        tqdm.write(escape_controls(text).replace("\n", "\\n"), file=sys.stderr)
