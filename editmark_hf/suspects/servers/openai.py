"""OpenAI-style completions and chat, which most servers offer."""

from collections.abc import Collection
from typing import Any

from .dialect import Dialect, Fields

# Servers default to penalties that punish the commas in a list. Strict servers reject these fields.
_NEUTRAL = {"frequency_penalty": 0, "presence_penalty": 0, "repetition_penalty": 1.0, "repeat_penalty": 1.0}


class Completions(Dialect):
    expendable = frozenset(_NEUTRAL)
    path = "/completions"

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        length = "max_completion_tokens" if "max_tokens" in dropped else "max_tokens"
        return {length: limit, "temperature": 0, **_NEUTRAL}

    def body(self, model: str | None, prompt: str, settings: Fields) -> Fields:
        return ({"model": model} if model else {}) | self.asked(prompt) | settings

    def asked(self, prompt: str) -> Fields:
        return {"prompt": prompt}

    def text(self, data: Any) -> Any:
        """A separate thinking field is put back in front."""
        choice = data["choices"][0]
        message = choice.get("message") or {"content": choice["text"]}
        text = message.get("content") or message.get("refusal") or ""
        if isinstance(text, list):
            text = "".join(part.get("text", "") for part in text)
        thought = message.get("reasoning_content") or message.get("reasoning")
        return f"<think>{thought}" if thought and not text else text


class Chat(Completions):
    path = "/chat/completions"

    def asked(self, prompt: str) -> Fields:
        return {"messages": [{"role": "user", "content": prompt}]}
