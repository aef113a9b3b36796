"""Text Generation Inference's own route."""

from collections.abc import Collection, Sequence
from types import MappingProxyType
from typing import Any

from .dialects import Dialect, Fields, Piece


class Generate(Dialect):
    path = "/generate"
    names_model = False
    sampling = MappingProxyType({"do_sample": True})

    def paths(self, bases: Sequence[str]) -> list[str]:
        root = bases[-1].removesuffix("/v1")
        return [root + self.path, root]

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"max_new_tokens": limit, "do_sample": False, "return_full_text": False}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return {"inputs": prompt, "parameters": settings}

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        return self.body(prompt + start, settings | {"details": True, "top_n_tokens": top})

    def piece(self, data: Any) -> Piece:
        """In a stream, the last event holds the whole text."""
        text = data["generated_text"]
        return Piece(
            text, ending=(data.get("details") or {}).get("finish_reason") or (None if text is None else "done")
        )
