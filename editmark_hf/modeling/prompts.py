"""Turning a prompt into the tokens that generation will see: raw, or through the tokenizer's chat template."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from jinja2 import TemplateError

from ..errors import EditMarkError, first_line
from .template_limits import render_within_limits

Message = dict[str, str]

_NOW = re.compile(r"""strftime_now\((["'])(.*?)\1\)""")
# The roles whose content is given as a list of parts. Some templates read a list from a user, and text from the system.
_CONTENT_FORMS = ((), ("user",), ("user", "assistant"), ("system", "user"), ("system", "user", "assistant"))


@dataclass(frozen=True)
class ChatTemplate:
    """A tokenizer's chat template, with thinking on or off, and with a fixed date if it prints one."""

    tokenizer: Any
    thinking: bool = False
    today: date | None = None

    def _apply(self, messages: Sequence[Message], in_parts: Sequence[str], reply: bool) -> str:
        # Templates differ in the switch's name, and in whether it is on by default.
        arguments: dict[str, Any] = {"enable_thinking": self.thinking}
        if self.thinking:
            arguments["thinking"] = True
        if (today := self.today) and isinstance(source := self.tokenizer.chat_template, str):
            arguments["chat_template"] = _NOW.sub(lambda call: repr(today.strftime(call[2])), source)
        turns = [
            {**turn, "content": [{"type": "text", "text": turn["content"]}]} if turn["role"] in in_parts else turn
            for turn in messages
        ]
        call = partial(
            self.tokenizer.apply_chat_template, turns, tokenize=False, add_generation_prompt=reply, **arguments
        )
        named = self.tokenizer.chat_template
        template = named.get("default") if isinstance(named, dict) else named
        return render_within_limits(lambda: str(call()), str(template), len(str(messages)))

    def apply(self, messages: Sequence[Message], *, reply: bool = True) -> str:
        """Render messages, and with `reply` the start of the assistant's turn.

        A template reads content either as a string or as a list of parts. Given the wrong form, it may render no text
        and no error, so probe messages find the right form first.
        """
        probes = [turn | {"content": f"Zebra{place}"} for place, turn in enumerate(messages)]
        causes = []
        for form in _CONTENT_FORMS:
            try:
                text = self._apply(probes, form, reply).lower()
                # In quotes, a probe is part of a printed list.
                if all(f"zebra{place}" in text and f"'zebra{place}'}}" not in text for place in range(len(probes))):
                    return self._apply(messages, form, reply)
                causes.append("it leaves out a message's text")
            except (TemplateError, TypeError, ValueError) as error:
                causes.append(first_line(error))
        raise EditMarkError(
            f"The tokenizer's chat template fails: {causes[0]}. Mend it, or set tokenizer.chat_template = None."
        )


# Words to find again in a rendered template.
_QUESTION = "Walrus"
_THOUGHT = "Heron"
_ANSWER = "Okapi"
_ASKED = [{"role": "user", "content": _QUESTION}]
_THOUGHT_FIELDS = ("reasoning_content", "reasoning", "thinking")  # Where templates look for a turn's thought.
_OPEN = re.compile(r"(?:<([\w:]*think\w*)>|\[(THINK)\])(\s*)$")
_CLOSED = re.compile(r"(</[\w:]*think\w*>|\[/THINK\])\s*$")


@dataclass(frozen=True)
class ThinkingFormat:
    """The text that a reasoning model writes between a chat prompt and its answer. Other models write none."""

    preamble: str = ""  # What it must write in order to answer at once: an empty thought, say.
    around: tuple[str, str] | None = None  # What it writes before a thought, and between that and the answer.


def _before_answer(template: ChatTemplate, prompt: str, fields: Message) -> str:
    """Return what a finished turn has between the prompt and the answer, or "" if it doesn't start with the prompt."""
    with suppress(EditMarkError):
        whole = template.apply([*_ASKED, {"role": "assistant", "content": _ANSWER, **fields}], reply=False)
        lead = whole[len(prompt) :].partition(_ANSWER)[0]
        if whole.startswith(prompt) and lead.strip():
            return lead
    return ""


def _thinking_off_suffix(template: ChatTemplate, prompt: str) -> str:
    """Return the empty thought that the template adds to a prompt when thinking is off."""
    on, off = (text.rpartition(_QUESTION)[2] for text in (prompt, replace(template, thinking=False).apply(_ASKED)))
    return off[len(on) :] if off.startswith(on) else ""


def thinking_format(template: ChatTemplate) -> ThinkingFormat:
    """Find out how a template frames a thought or a channel's header, by rendering probe messages."""
    prompt = template.apply(_ASKED)
    if _CLOSED.search(prompt):
        return ThinkingFormat()
    preamble = _before_answer(template, prompt, {}) or _thinking_off_suffix(template, prompt)
    with_thought = _before_answer(template, prompt, dict.fromkeys(_THOUGHT_FIELDS, _THOUGHT))
    before, shown, after = with_thought.partition(_THOUGHT)
    if shown and after.strip():
        return ThinkingFormat(preamble or before + after, (before, after))
    # The rest drop the thought from a finished turn, as R1's does.
    if opened := _OPEN.search(prompt):
        closing = f"</{opened[1]}>\n\n" if opened[1] else "[/THINK]"
        return ThinkingFormat(preamble or closing, ("", opened[3] + closing))
    switched = replace(template, thinking=True).apply(_ASKED) != prompt
    if "</think>" in str(template.tokenizer.chat_template) and not switched:
        return ThinkingFormat(preamble or "<think>\n\n</think>\n\n", ("<think>\n", "\n</think>\n\n"))
    return ThinkingFormat(preamble)


@dataclass(frozen=True)
class Context:
    """What surrounds a prompt: the chat template or none, a system prompt, and any thought."""

    chat: bool = False
    system: str | None = None
    thinking: bool = False
    today: date | None = None  # For templates that print the date; None is the real one.
    thought: str | None = None  # One that is already written and closed, if the model thinks in this context.


RAW = Context()
CHAT = Context(chat=True)
THINKING = Context(chat=True, thinking=True)


def has_chat_template(tokenizer: Any) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def _template(tokenizer: Any, context: Context) -> ChatTemplate:
    return ChatTemplate(tokenizer, context.thinking, context.today)


def is_reasoning_model(tokenizer: Any) -> bool:
    """Say whether a reply starts with a thought or a header, when thinking is on as servers have it."""
    return has_chat_template(tokenizer) and bool(preamble(tokenizer, THINKING))


def preamble(tokenizer: Any, context: Context) -> str:
    """Return what a reply must start with in order to answer at once, such as an empty thought."""
    if not context.chat:
        return ""
    found = thinking_format(_template(tokenizer, context))
    return "" if context.thought and found.around else found.preamble


def _render_chat(template: ChatTemplate, prompt: str, system: str | None) -> str:
    if system:
        try:
            return template.apply([{"role": "system", "content": system}, {"role": "user", "content": prompt}])
        except EditMarkError:  # This template has no system role, so servers put the text before the user's.
            prompt = f"{system}\n\n{prompt}"
    return template.apply([{"role": "user", "content": prompt}])


def render(tokenizer: Any, prompt: str, context: Context) -> str:
    """Return the text that the model reads before its reply."""
    if not context.chat:
        return f"{context.system}\n\n{prompt}" if context.system else prompt
    template = _template(tokenizer, context)
    around = thinking_format(template).around if context.thought else None
    thought = f"{around[0]}{context.thought}{around[1]}" if around else ""
    return _render_chat(template, prompt, context.system) + thought


def encode(tokenizer: Any, text: str, context: Context = RAW) -> list[int]:
    """Tokenise rendered text. Raw text gets the tokenizer's BOS and no EOS. A chat template has written its own."""
    ids = list(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
    if context.chat:
        return ids
    full = list(tokenizer(text, verbose=False)["input_ids"])
    start = next((i for i in range(len(full) - len(ids) + 1) if full[i : i + len(ids)] == ids), 0)
    return full[:start] + ids


def stop_tokens(tokenizer: Any, context: Context) -> list[int]:
    """Return the tokens that end a reply, the chat template's own first."""
    stops = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    if context.chat:
        turns = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": _ANSWER}]
        closing = ""
        with suppress(EditMarkError):  # Some templates can only ask.
            closing = _template(tokenizer, context).apply(turns, reply=False).rpartition(_ANSWER)[2]
        added = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
        stops = [token for token in encode(tokenizer, closing, context) if token in added][:1] + stops
    return stops


def continuations(tokenizer: Any, text: str, pieces: Sequence[str]) -> list[list[int]]:
    """Tokenise each piece as it would be after `text`. Alone, it could gain a BOS, or gain or lose a leading space."""
    found: dict[str, list[int]] = {}
    for lead in (text, "a"):  # "a" is for a piece that would merge with the text's last token.
        if remaining := [piece for piece in pieces if piece not in found]:
            texts = [lead, *(lead + piece for piece in remaining)]
            before, *afters = tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
            pairs = zip(remaining, afters, strict=True)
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
