"""Applying a chat template, in whichever form of message it reads."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from jinja2 import TemplateError

from ..errors import EditMarkError, brief

Message = dict[str, str]

_NOW = re.compile(r"""strftime_now\((["'])(.*?)\1\)""")
# The roles whose content is given as a list of parts. Some templates read a list from a user, and text from the system.
_FORMS = ((), ("user",), ("user", "assistant"), ("system", "user"), ("system", "user", "assistant"))


@dataclass(frozen=True)
class Template:
    tokenizer: Any
    thinking: bool = False
    today: date | None = None

    def _apply(self, messages: Sequence[Message], in_parts: Sequence[str], reply: bool) -> str:
        # Templates differ in the switch's name, and in whether it is on by default.
        extras: dict[str, Any] = {"enable_thinking": self.thinking} | ({"thinking": True} if self.thinking else {})
        if (today := self.today) and isinstance(source := self.tokenizer.chat_template, str):
            extras["chat_template"] = _NOW.sub(lambda call: repr(today.strftime(call[2])), source)
        turns = [
            {**turn, "content": [{"type": "text", "text": turn["content"]}]} if turn["role"] in in_parts else turn
            for turn in messages
        ]
        return str(self.tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=reply, **extras))

    def apply(self, messages: Sequence[Message], *, reply: bool = True) -> str:
        """A template that is given the wrong form may render no text and no error. So probes find its form first."""
        probes = [turn | {"content": f"Zebra{place}"} for place, turn in enumerate(messages)]
        causes = []
        for form in _FORMS:
            try:
                text = self._apply(probes, form, reply).lower()
                # In quotes, a probe is part of a printed list.
                if all(f"zebra{place}" in text and f"'zebra{place}'}}" not in text for place in range(len(probes))):
                    return self._apply(messages, form, reply)
                causes.append("it leaves out a message's text")
            except (TemplateError, TypeError, ValueError) as error:
                causes.append(brief(error))
        raise EditMarkError(
            f"The tokenizer's chat template fails: {causes[0]}. Mend it, or set tokenizer.chat_template = None."
        )
