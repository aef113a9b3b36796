"""Reporting a long job's progress: to a callback, or as bars in a terminal or a notebook."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .display import one_line

Progress = Callable[[str, int, int], None]
"""Called with a phase's name, the work done and the work in all."""


def silent(phase: str, done: int, total: int) -> None:
    """Report nothing."""


def bars(phase: str, done: int, total: int) -> None:
    """Stand for the default bars. `progress_reporter` replaces this function by one that draws them."""


def _tqdm_settings() -> dict[str, Any]:
    """Return tqdm's settings. By itself it shows nothing in a notebook, nor in a terminal that gives no size."""
    if "ipykernel" in sys.modules or "google.colab" in sys.modules:
        return {"disable": False}
    columns, rows = shutil.get_terminal_size()
    return {"disable": None, "ncols": (columns or 80) - 1, "nrows": rows or 24}


@contextmanager
def progress_reporter(progress: Progress | None) -> Iterator[Progress]:
    """Yield the callback for one job. The default bars obey `HF_HUB_DISABLE_PROGRESS_BARS`, as transformers' do."""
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
    """Print one line beside the default bars, and in a log too. Nothing is printed if the caller gave a callback."""
    if progress is bars:
        from huggingface_hub.utils import tqdm

        tqdm.write(one_line(text), file=sys.stderr)
