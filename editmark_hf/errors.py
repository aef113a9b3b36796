"""The errors and warnings that the library raises on purpose. None of them holds a secret."""

import inspect
import traceback
import warnings
from itertools import takewhile


class EditMarkError(Exception):
    """The base of every deliberate error. Its text names the cause and the remedy."""


class EditMarkWarning(UserWarning):
    """Something that the owner should know, but that doesn't stop the job."""


def warn(text: str) -> None:
    """Issue an `EditMarkWarning`, attributed to the nearest caller outside this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith((__package__, "contextlib")), frames)
    warnings.warn(text, EditMarkWarning, stacklevel=1 + len(list(ours)))


def first_line(error: BaseException) -> str:
    """Return the first line of another library's error, without its full stop, to quote in a sentence of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300].rstrip(". ") if lines else type(error).__name__
