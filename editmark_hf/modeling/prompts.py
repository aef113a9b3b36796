"""Turning a prompt into the tokens that generation will see, raw or through a chat template."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import accumulate, pairwise
from typing import Any

from ..errors import EditMarkError
from ..models.framing import framing
from ..models.template import Template

_TURN_PROBE = "Zebra"


@dataclass(frozen=True)
class Context:
    """What surrounds a prompt."""

    chat: bool = False
    system: str | None = None
    thinking: bool = False
    today: date | None = None  # For templates that print the date; None is the real one.
    thought: str | None = None  # One that is already written and closed, if the model thinks in this context.


RAW, CHAT, THINKING = Context(), Context(chat=True), Context(chat=True, thinking=True)


def has_chat(tokenizer: Any) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def _template(tokenizer: Any, context: Context) -> Template:
    return Template(tokenizer, context.thinking, context.today)


def thinks(tokenizer: Any) -> bool:
    """Whether a reply starts with more than its answer, as servers run the model."""
    return has_chat(tokenizer) and bool(preamble(tokenizer, THINKING))


def preamble(tokenizer: Any, context: Context) -> str:
    """What a well-formed reply writes after `render`'s text, in order to answer at once."""
    if not context.chat:
        return ""
    found = framing(_template(tokenizer, context))
    return "" if context.thought and found.around else found.preamble


def _chat(template: Template, prompt: str, system: str | None) -> str:
    if system:
        try:
            return template.apply([{"role": "system", "content": system}, {"role": "user", "content": prompt}])
        except EditMarkError:  # This template has no system role, so servers put the text before the user's.
            prompt = f"{system}\n\n{prompt}"
    return template.apply([{"role": "user", "content": prompt}])


def render(tokenizer: Any, prompt: str, context: Context) -> str:
    if not context.chat:
        return f"{context.system}\n\n{prompt}" if context.system else prompt
    template = _template(tokenizer, context)
    around = framing(template).around if context.thought else None
    return _chat(template, prompt, context.system) + (f"{around[0]}{context.thought}{around[1]}" if around else "")


def encode(tokenizer: Any, text: str, context: Context = RAW) -> list[int]:
    """A chat template writes its own special tokens. Raw text gets the tokenizer's, less any closing one."""
    ids = list(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
    if context.chat:
        return ids
    full = list(tokenizer(text, verbose=False)["input_ids"])
    start = next((i for i in range(len(full) - len(ids) + 1) if full[i : i + len(ids)] == ids), 0)
    return full[:start] + ids


def stop_tokens(tokenizer: Any, context: Context) -> list[int]:
    """The tokens that end a reply, the context's own first."""
    stops = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    if context.chat:
        turns = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": _TURN_PROBE}]
        closing = ""
        with suppress(EditMarkError):  # Some templates can only ask.
            closing = _template(tokenizer, context).apply(turns, reply=False).rpartition(_TURN_PROBE)[2]
        added = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
        stops = [token for token in encode(tokenizer, closing, context) if token in added][:1] + stops
    return stops


def continuations(tokenizer: Any, text: str, pieces: Sequence[str]) -> list[list[int]]:
    """The tokens of each piece after `text`. Alone, it could gain a BOS or gain or lose a leading space."""
    found: dict[str, list[int]] = {}
    for anchor in (text, "a"):  # The second is for a piece that would merge with the text's last token.
        if left := [piece for piece in pieces if piece not in found]:
            texts = [anchor, *(anchor + piece for piece in left)]
            before, *afters = tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
            pairs = zip(left, afters, strict=True)
            found |= {piece: list(after[len(before) :]) for piece, after in pairs if after[: len(before)] == before}
    return [found[piece] if piece in found else encode(tokenizer, piece, CHAT) for piece in pieces]


def continuation(tokenizer: Any, text: str, piece: str) -> list[int]:
    return continuations(tokenizer, text, [piece])[0]


def continuations_in_turn(tokenizer: Any, text: str, pieces: Sequence[str]) -> list[list[int]]:
    """Return the tokens of each piece after `text` and the pieces before it, from one call of the tokenizer."""
    texts = list(accumulate(pieces, initial=text))
    encoded = tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
    return [
        list(after[len(before) :]) if after[: len(before)] == before else continuation(tokenizer, so_far, piece)
        for so_far, piece, (before, after) in zip(texts, pieces, pairwise(encoded), strict=False)
    ]


def preamble_tokens(tokenizer: Any, context: Context) -> list[int]:
    lead = preamble(tokenizer, context)
    return continuation(tokenizer, render(tokenizer, "a", context), lead) if lead else []
