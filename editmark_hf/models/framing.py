"""What stands between a chat prompt and its answer: a thought, or a channel's header. The template itself is asked."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from ..errors import EditMarkError
from .template import Message, Template

_QUESTION, _THOUGHT, _ANSWER = "Walrus", "Heron", "Okapi"
_ASKED = [{"role": "user", "content": _QUESTION}]
_FIELDS = ("reasoning_content", "reasoning", "thinking")  # Where templates look for a turn's thought.
_OPEN = re.compile(r"(?:<([\w:]*think\w*)>|\[(THINK)\])(\s*)$")
_CLOSED = re.compile(r"(</[\w:]*think\w*>|\[/THINK\])\s*$")


@dataclass(frozen=True)
class Framing:
    """Each is the text that follows the prompt. A model that doesn't think needs none."""

    preamble: str = ""  # What it must write in order to answer at once: an empty thought, say.
    around: tuple[str, str] | None = None  # What it writes before a thought, and between that and the answer.


def _before_answer(template: Template, prompt: str, fields: Message) -> str:
    """What a finished turn has between the prompt and the answer, if it goes on from the prompt at all."""
    with suppress(EditMarkError):
        whole = template.apply([*_ASKED, {"role": "assistant", "content": _ANSWER, **fields}], reply=False)
        lead = whole[len(prompt) :].partition(_ANSWER)[0]
        if whole.startswith(prompt) and lead.strip():
            return lead
    return ""


def _switched_off(template: Template, prompt: str) -> str:
    """The empty thought that the template itself adds when thinking is off."""
    on, off = (text.rpartition(_QUESTION)[2] for text in (prompt, replace(template, thinking=False).apply(_ASKED)))
    return off[len(on) :] if off.startswith(on) else ""


def framing(template: Template) -> Framing:
    prompt = template.apply(_ASKED)
    if _CLOSED.search(prompt):
        return Framing()
    preamble = _before_answer(template, prompt, {}) or _switched_off(template, prompt)
    before, shown, after = _before_answer(template, prompt, dict.fromkeys(_FIELDS, _THOUGHT)).partition(_THOUGHT)
    if shown and after.strip():
        return Framing(preamble or before + after, (before, after))
    # The rest drop the thought from a finished turn, as R1's does.
    if opened := _OPEN.search(prompt):
        closing = f"</{opened[1]}>\n\n" if opened[1] else "[/THINK]"
        return Framing(preamble or closing, ("", opened[3] + closing))
    switched = replace(template, thinking=True).apply(_ASKED) != prompt
    if "</think>" in str(template.tokenizer.chat_template) and not switched:
        return Framing(preamble or "<think>\n\n</think>\n\n", ("<think>\n", "\n</think>\n\n"))
    return Framing(preamble)
