"""Every dialect, by the name that `route` takes."""

from contextlib import suppress
from typing import Any

from . import openai, tgi
from .dialect import Dialect

# In the order in which they are tried. Each is a way of asking, which the p-value pays for.
ROUTES: dict[str, Dialect] = {"chat": openai.Chat(), "completions": openai.Completions(), "tgi": tgi.Generate()}


def reply_text(data: Any) -> str | None:
    """The generated text in a response of any dialect: some servers answer one's request in another's form."""
    for dialect in ROUTES.values():
        with suppress(KeyError, IndexError, TypeError, AttributeError):
            text = dialect.text(data[0] if isinstance(data, list) else data)
            if isinstance(text, str):
                return text
    return None
