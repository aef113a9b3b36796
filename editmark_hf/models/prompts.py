"""Turning a prompt into the tokens that generation will see, raw or through a chat template."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

from jinja2 import TemplateError

from ..errors import EditMarkError, brief

_TURN_PROBE = "Zebra"
_NOW = re.compile(r"""strftime_now\((["'])(.*?)\1\)""")


@dataclass(frozen=True)
class Context:
    """What surrounds a prompt."""

    chat: bool = False
    system: str | None = None
    thinking: bool = False
    today: date | None = None  # For templates that print the date; None is the real one.


RAW, CHAT = Context(), Context(chat=True)


def has_chat(tokenizer: Any) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def _chat(tokenizer: Any, messages: list[dict[str, str]], context: Context, *, reply: bool = True) -> str:
    extras: dict[str, Any] = {} if context.thinking else {"enable_thinking": False}
    if (today := context.today) and isinstance(tokenizer.chat_template, str):
        extras["chat_template"] = _NOW.sub(lambda call: repr(today.strftime(call[2])), tokenizer.chat_template)
    try:
        return str(tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=reply, **extras))
    except (TemplateError, TypeError, ValueError) as error:
        raise EditMarkError(
            f"The tokenizer's chat template fails: {brief(error)}. Mend it, or set tokenizer.chat_template = None."
        ) from None


def render(tokenizer: Any, prompt: str, context: Context) -> str:
    if context.chat and context.system:
        turns = [{"role": "system", "content": context.system}, {"role": "user", "content": prompt}]
        try:
            return _chat(tokenizer, turns, context)
        except EditMarkError:
            pass  # This template has no system role, so servers put the text before the user's.
    text = f"{context.system}\n\n{prompt}" if context.system else prompt
    return _chat(tokenizer, [{"role": "user", "content": text}], context) if context.chat else text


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
        closing = _chat(tokenizer, turns, context, reply=False).rpartition(_TURN_PROBE)[2]
        added = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
        stops = [token for token in encode(tokenizer, closing, context) if token in added][:1] + stops
    return stops
