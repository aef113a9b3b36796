"""Ollama's own routes."""

from collections.abc import Collection, Sequence
from typing import Any

from .dialects import UNTRUNCATED, Dialect, Fields, Piece, turns

_NEUTRAL = {"repeat_penalty": 1.0, "presence_penalty": 0, "frequency_penalty": 0}  # A Modelfile can set each.


def root(bases: Sequence[str]) -> str:
    return bases[-1].removesuffix("/v1").removesuffix("/api")


class Generate(Dialect):
    path = "/api/generate"
    expendable = (tuple(_NEUTRAL),)
    sampling = UNTRUNCATED

    def paths(self, bases: Sequence[str]) -> list[str]:
        return [root(bases) + self.path]

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"num_predict": limit, "temperature": 0, **_NEUTRAL}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return {"prompt": prompt, "raw": True, "stream": False, "options": settings}

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        body = self.body(prompt, settings) | (turns(prompt, start) if self.chat else {"prompt": prompt + start})
        return body | {"logprobs": True, "top_logprobs": top}

    def piece(self, data: Any) -> Piece:
        said = data.get("message") or {"content": data["response"], "thinking": data.get("thinking")}
        ending = data.get("done_reason") or ("done" if data.get("done") else None)
        return Piece(said["content"], said.get("thinking"), ending, data.get("eval_count"))


class Chat(Generate):
    path = "/api/chat"
    chat = True

    def body(self, prompt: str, settings: Fields) -> Fields:
        return turns(prompt) | {"stream": False, "options": settings}
