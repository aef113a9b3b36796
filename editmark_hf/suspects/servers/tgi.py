"""Text Generation Inference's own route."""

from collections.abc import Collection, Sequence
from typing import Any

from .dialect import Dialect, Fields


class Generate(Dialect):
    path = "/generate"

    def paths(self, bases: Sequence[str]) -> list[str]:
        root = bases[-1].removesuffix("/v1")
        return [root + self.path, root]

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"max_new_tokens": limit, "do_sample": False, "return_full_text": False}

    def body(self, model: str | None, prompt: str, settings: Fields) -> Fields:
        return {"inputs": prompt, "parameters": settings}

    def text(self, data: Any) -> Any:
        return data["generated_text"] or ""
