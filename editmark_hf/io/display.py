"""Keeping other people's text harmless in a terminal or on a page, and putting results into words."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_JOINERS = "\u200c\u200d"  # Persian and Indic names need them.


class Words(NamedTuple):
    short: str
    title: str
    meaning: str


KINDS = {
    "replies": Words(
        "replies",
        "What it answers",
        "Each secret question has a great many correct answers. The owner's private key picks one at random, and the "
        "owner's model was altered to give it. Any other model can give it only by luck.",
    ),
    "likelihoods": Words(
        "likelihoods",
        "What it leans towards",
        "A model gives every possible number a probability. One that no longer writes the secret numbers may still "
        "favour them. Any other model ranks them no higher than the rest, but for luck.",
    ),
    "weights": Words(
        "seal",
        "The seal in its weights",
        "If the owner sealed the model, each of millions of its weights was nudged up or down, as the key chose. Any "
        "other model's weights follow those choices only by luck. A model that was never sealed shows nothing here.",
    ),
    "prose": Words(
        "prose",
        "The seal in its prose",
        "A sealed model's nudged weights tilt its choice of words very slightly, on any subject, in a direction that "
        "the key chose. Over many pages that adds up. Any other model's words lean that way only by luck.",
    ),
}
"""Each kind of evidence, for a reader who isn't an engineer."""


def visible(text: object) -> str:
    """Spell out what could move a cursor, reorder text or fail to encode. Line breaks and tabs stay."""
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in ("Cc", "Cf", "Cs") and char not in "\n\t" + _JOINERS
        else char
        for char in str(text).replace("\r\n", "\n")
    )


def odds(p: float) -> str:
    """A p-value as "1 in so many", rounded in the suspect's favour."""
    if p > 0.5:
        return "more often than not"
    if p > 1e-3:
        return f"about 1 time in {int(1 / p):,}"
    return (
        f"less than 1 time in {10 ** (math.ceil(-math.log10(p)) - 1):,}"
        if p >= 1e-12
        else "less than 1 time in a trillion"
    )


def damage_in_words(kl: float, first_token_kl: float | None) -> str:
    if first_token_kl is None:
        return f"The mark moved the model by about {kl:.2g} nats per token of text."
    return f"The mark moved replies by about {kl:.2g} nats per token, and by {first_token_kl:.2g} at their first token."


def message_text(message: bytes) -> str:
    return message.decode(errors="backslashreplace")


def model_name(name: object) -> str:
    """A repo's id in place of its folder in the Hub's cache, which shows a user's home and means nothing elsewhere."""
    cached = re.search(r"(?:^|/)models--([^/]+)/snapshots/[^/]+/?(.*)", str(name).replace("\\", "/"))
    if not cached:
        return str(name)
    return cached[1].replace("--", "/") + (f" ({cached[2]})" if cached[2] else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some(names: Sequence[str], limit: int = 12) -> str:
    """A list of others' names, fit for one line of a message."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(visible(name).replace("\n", "\\n") for name in names[:limit]) + more
