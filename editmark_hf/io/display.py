"""Preparing text for people: escaping other people's text, putting figures into words, and rendering pages."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

_JOINERS = "\u200c\u200d"  # Persian and Indic names need them.


def escape_controls(text: object) -> str:
    """Escape the characters that could move a cursor, reorder text or fail to encode. Line breaks and tabs stay."""
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in ("Cc", "Cf", "Cs") and char not in "\n\t" + _JOINERS
        else char
        for char in str(text).replace("\r\n", "\n")
    )


def one_line(text: object) -> str:
    """Escape someone else's text for use inside a line of ours, where a line break could forge a result."""
    return escape_controls(text).replace("\n", "\\n")


def describe_odds(p: float) -> str:
    """Put a p-value as "1 time in so many", rounded in the suspect's favour."""
    if p > 0.5:
        return "more often than not"
    if p > 1e-3:
        return f"about 1 time in {int(1 / p):,}"
    if p >= 1e-12:
        return f"less than 1 time in {10 ** (math.ceil(-math.log10(p)) - 1):,}"
    return "less than 1 time in a trillion"


def describe_time(time: str) -> str:
    """Put a UTC time in ISO 8601 as people write it. Any other text is only escaped."""
    try:
        moment = datetime.strptime(time, "%Y-%m-%dT%H:%M:%SZ")
    except ValueError:
        return one_line(time)
    return f"{moment.day} {moment:%B %Y}, {moment:%H:%M:%S} UTC"


def describe_damage(kl: float, first_token_kl: float | None) -> str:
    if first_token_kl is None:
        return f"KL from the unmarked model: {kl:.2g} per token of text."
    return f"KL from the unmarked model: {kl:.2g} per token of a reply, {first_token_kl:.2g} at the first."


def describe_image_damage(kl: float, first_token_kl: float) -> str:
    return f"With an image, the KL is {kl:.2g} per token of a reply, {first_token_kl:.2g} at the first."


def describe_message(message: bytes) -> str:
    """Show a watermark's message as text, or in hex if it is none, as a random message isn't."""
    try:
        return message.decode()
    except UnicodeDecodeError:
        return f"the bytes {message.hex(' ')}"


def message_text(message: bytes) -> str:
    """Decode a watermark's message for JSON."""
    return message.decode(errors="backslashreplace")


def model_name(name: object) -> str:
    """Replace a path in the Hub's cache by its repo id. The path shows a user's home, and means nothing elsewhere."""
    cached = re.search(r"(?:^|/)models--([^/]+)/snapshots/[^/]+/?(.*)", str(name).replace("\\", "/"))
    if not cached:
        return str(name)
    return cached[1].replace("--", "/") + (f" ({cached[2]})" if cached[2] else "")


def pluralise(count: int, noun: str, plural: str = "") -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def join_names(names: Sequence[str], limit: int = 12) -> str:
    """Join up to `limit` names for one line of a message, escaped."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(one_line(name) for name in names[:limit]) + more


def render_template(template: str, **values: Any) -> str:
    """Fill in a Jinja template, given by its path inside the package. An HTML template escapes every value."""
    environment = Environment(
        loader=PackageLoader("editmark_hf", ""),
        autoescape=select_autoescape(),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"escape_controls": escape_controls, "one_line": one_line}
    environment.filters |= {"time": describe_time, "odds": describe_odds, "counted": pluralise}
    return environment.get_template(template).render(**values)
