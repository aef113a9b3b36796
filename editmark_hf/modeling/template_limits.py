"""Limits on the work of a chat template, which is a program that a suspect wrote."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from time import monotonic
from types import FrameType
from typing import Any

from jinja2 import Environment, TemplateError

from ..errors import EditMarkError

MAX_STEPS = 200_000  # Lines of the compiled template, and calls from it. SmolLM2's takes 51 for one message.
MAX_SECONDS = 5.0  # Compiling it included.
MAX_GROWTH = 100_000  # Characters that it may add to its messages.

_refused: dict[str, str] = {}  # Why, by template. A refusal is slow, and a template is rendered many times.


class _OverLimit(BaseException):
    """Stops a template. It is no `Exception`, so that Jinja can't swallow it."""


@lru_cache(maxsize=16)
def _has_power(template: str) -> bool:
    """Say whether a template raises a number to a power. That is one step, which nothing could interrupt."""
    with suppress(TemplateError):  # Rendering reports that.
        tokens = ((kind, text) for _, kind, text in Environment().lex(template) if kind != "whitespace")
        # After a bracket or a comma, the same sign unpacks arguments.
        return any(token == ("operator", "**") and before not in ("(", ",") for (_, before), token in pairwise(tokens))
    return False


def _traced(render: Callable[[], str]) -> str:
    """Call `render` under a trace function that counts the template's steps, and watches the time."""
    started = monotonic()
    steps = 0

    def trace(frame: FrameType, event: str, argument: Any) -> Any:
        nonlocal steps
        in_template = frame.f_code.co_filename == "<template>"
        if steps or in_template:
            steps += 1
        # Other events may be a finaliser's, where an exception is swallowed and ends the tracing. So they wait longer.
        slack = 1 if event == "line" else 2
        if steps > slack * MAX_STEPS:
            raise _OverLimit(f"takes over {MAX_STEPS:,} steps")
        if monotonic() - started > slack * MAX_SECONDS:
            raise _OverLimit(f"takes over {MAX_SECONDS:g} s")
        return trace if in_template else None

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        return render()
    finally:
        sys.settrace(earlier)


def render_within_limits(render: Callable[[], str], template: str, message_length: int) -> str:
    """Return what `render` makes of a template, or raise an error if the template passes a limit."""
    if template not in _refused:
        try:
            if _has_power(template):
                raise _OverLimit("computes a power, which could take any time")
            if len(text := _traced(render)) <= message_length + MAX_GROWTH:
                return text
            raise _OverLimit(f"adds over {MAX_GROWTH:,} characters")
        except _OverLimit as limit:
            _refused[template] = str(limit)
        except (MemoryError, RecursionError, OverflowError):
            _refused[template] = "takes too much memory"
    raise EditMarkError(
        f"The tokenizer's chat template {_refused[template]}, so it isn't used. Mend or remove it, and try again."
    )
