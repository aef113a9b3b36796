"""Parsing a server's response, in any dialect, whole or streamed. An HTTP 200 may still hold a failure."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .dialects import DIALECTS, Chunk
from .logprobs import Position

_FILTERED = re.compile(r"filter|refus|safety|block|prohibit|sensitive|guardrail|recitation|moderat", re.I)
_FAILED = re.compile(r"error|abort|cancel|time.?out|insufficient|tool|function", re.I)
_CUT = re.compile(r"length|max.?(output.?)?tokens|limit|context", re.I)
_STOPPED = re.compile(r"stop|eos|end|complete", re.I)

# A server's own words are never quoted: they may echo a question or the API key.
FILTERED = "The server's content filter withheld the reply. Ask the model by another route, or get its weights."
FAILED = "The server reported an error inside HTTP 200. Check the server, and try again."
BROKEN = "The server's stream broke off before the reply ended. Check the server, and try again."


@dataclass(frozen=True, repr=False)
class Completion:
    text: str = ""
    thought: str = ""
    cut: bool = False  # By the budget of tokens.
    stopped: bool = False  # By the model itself. Some servers say neither.
    failure: str | None = None
    error: Any = None  # The server's report of that failure.
    model: str | None = None  # The model that the server says it used.
    tokens: int = 0  # How many the server says that the model wrote.
    positions: Sequence[Position] = ()  # Each token with its top logprobs, if those were asked for and shown.


def _stream_events(body: str) -> Iterator[Any]:
    """Yield the JSON of server-sent events, or of JSON Lines."""
    for line in body.split("\n"):
        with suppress(ValueError, RecursionError):
            yield json.loads(line.strip().removeprefix("data:"))


def _parse_chunk(event: Any) -> Chunk | None:
    """Parse an event with the first dialect that can. Some servers answer one dialect's request in another's form."""
    for dialect in DIALECTS.values():
        with suppress(KeyError, IndexError, TypeError, AttributeError, RecursionError):
            chunk = dialect.chunk(event)
            if all(isinstance(value, str | None) for value in (chunk.text, chunk.thought, chunk.ending)):
                return chunk
    return None


def _reported_error(event: dict[str, Any]) -> Any:
    return event.get("error") or (event if "error" in (event.get("object"), event.get("type")) else None)


def from_events(events: list[Any], limit: int, whole: bool = True) -> Completion | None:
    """Join events into a completion, or return None. Unless they are known to be `whole`, one must give an ending."""
    events = [event for event in events if isinstance(event, dict)]
    chunks = [chunk for event in events if (chunk := _parse_chunk(event))]
    error = next(filter(None, map(_reported_error, events)), None)
    if not chunks and not error:
        return None
    text = "".join(chunk.text or "" for chunk in chunks)
    ending = " ".join(chunk.ending for chunk in chunks if chunk.ending)
    tokens = max([0, *(chunk.tokens for chunk in chunks if isinstance(chunk.tokens, int))])
    failure = None
    if _FILTERED.search(ending) or re.search("filter|safety|moderat", str(error), re.I):
        failure = FILTERED
    elif error or _FAILED.search(ending):
        failure = FAILED
    elif not (whole or ending):
        failure = BROKEN
    cut = bool(_CUT.search(ending)) or (tokens >= limit and not text.strip())
    thought = "".join(chunk.thought or "" for chunk in chunks)
    stopped = bool(_STOPPED.search(ending)) and not cut
    model = next((event["model"] for event in events if isinstance(event.get("model"), str)), None)
    return Completion(text, thought, cut, stopped, failure, error, model, tokens)


def response_events(body: str) -> list[Any]:
    """Return a stream's events, or a whole response as one event."""
    try:
        data = json.loads(body)
    except (ValueError, RecursionError):
        return list(_stream_events(body))
    return data[:1] if isinstance(data, list) else [data]


def parse(body: str, limit: int) -> Completion | None:
    """Parse the body of a response to a request for `limit` tokens. Return None if it is no completion."""
    try:
        data = json.loads(body)
    except (ValueError, RecursionError):
        ended = re.search(r'^data: ?(\[DONE\]|.{0,16}"message_stop")', body, re.M)
        return from_events(list(_stream_events(body)), limit, whole=bool(ended))
    first = data[0] if isinstance(data, list) and data else data
    return from_events([first], limit, whole=not (isinstance(first, dict) and first.get("done") is False))
