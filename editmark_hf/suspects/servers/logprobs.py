"""Ranking a secret number by the top logprobs that a server shows at each position.

Candidates are ordered by their first token's logprob, then their second's, and so on. That order doesn't depend on the
secret number, and finding its rank takes only the positions along its own tokens. Whatever the server doesn't show is a
tie, and ties count against us.
"""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

from ...scheme.generator import Question, candidate_numbers

TopLogprobs = dict[str, float]
Position = tuple[str, TopLogprobs]
"""The token that was written, and the likeliest ones there."""

_MOST = 128  # Positions, and tokens at each. It is more than is asked for.
_SPACES = str.maketrans("\u0120\u2581\u010a", "  \n")  # As vocabularies spell them.


def _parse_top(shown: Any) -> TopLogprobs:
    pairs = shown.items() if isinstance(shown, dict) else ((o.get("token", o.get("text")), o["logprob"]) for o in shown)
    top: TopLogprobs = {}
    for token, value in islice(pairs, _MOST):
        if type(value) in (int, float) and math.isfinite(value):
            text = token.translate(_SPACES)
            top[text] = max(value, top.get(text, -math.inf))
    return top


def _token_entries(entries: Any) -> Iterable[tuple[Any, Any]]:
    return ((entry["token"], entry.get("top_logprobs") or [entry]) for entry in entries)


_FORMS: tuple[Callable[[Any], Iterable[tuple[Any, Any]]], ...] = (
    lambda data: _token_entries(data["choices"][0]["logprobs"]["content"]),  # OpenAI's chat, and all of llama.cpp's.
    lambda data: zip(*map(data["choices"][0]["logprobs"].get, ("tokens", "top_logprobs")), strict=False),
    lambda data: _token_entries(data["logprobs"]),  # Ollama's.
    lambda data: zip((t["text"] for t in data["details"]["tokens"]), data["details"]["top_tokens"], strict=False),
)


def parse_logprobs(events: Iterable[Any], most: int = _MOST) -> list[Position]:
    """Return each position's token and top logprobs, in any dialect's form. It is empty if the response holds none."""
    found: list[Position] = []
    for event in events:
        for form in _FORMS:
            with suppress(KeyError, IndexError, TypeError, AttributeError, OverflowError):
                found += [(token.translate(_SPACES), _parse_top(shown)) for token, shown in form(event)]
                break
    return found[:most]


def _best_token(top: TopLogprobs, written: str, number: int) -> tuple[float, str] | None:
    """Return the logprob and text of the likeliest token that continues a number, of which `written` is the start."""

    def fits(token: str) -> bool:
        spelled = re.fullmatch(r"\s{0,2}([0-9]*)(\D.*)?", written + token, re.S)
        if not (token and spelled and (spelled[1] or not written)):
            return False
        return spelled[1] == str(number) if spelled[2] else str(number).startswith(spelled[1])

    return max(((value, token) for token, value in top.items() if fits(token)), default=None)


def rank_answer(question: Question, ask: Callable[[str], list[Position]], feed: bool) -> list[int]:
    """Return each secret number's rank.

    `ask` continues from the start of a reply; without `feed`, that start is empty.
    """
    known: dict[str, TopLogprobs] = {}

    def top_after(text: str) -> TopLogprobs:
        if text not in known and (feed or not text):
            known[text] = {}
            so_far = text
            for token, top in ask(text):
                known[so_far] = top
                so_far = so_far + token
        return known.get(text, {})

    ranks = []
    reply = ""
    for place, secret in enumerate(question.answer):
        tied = candidate_numbers(question, place)
        ahead = 0
        written = ""
        while len(tied) > 1 and not written.lstrip().startswith(str(secret)):
            top = top_after(reply + written)
            best = {number: _best_token(top, written, number) for number in tied}
            if (own := best[secret]) is None:
                break
            ahead += sum(other is not None and other != own and other[0] >= own[0] for other in best.values())
            tied = [number for number in tied if best[number] == own]
            written = written + own[1]
        ranks.append(ahead + len(tied))
        reply += (re.split(r"\d", written)[0] if written else " " if place else "") + f"{secret},"
    return ranks
