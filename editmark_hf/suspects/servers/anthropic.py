"""Anthropic's messages, which some gateways offer alone."""

from collections.abc import Collection
from typing import Any

from .dialects import Dialect, Fields, Piece, joined, turns


class Messages(Dialect):
    path = "/messages"
    chat = True
    needed = ("max_tokens",)

    def headers(self, api_key: str | None) -> dict[str, str]:
        return {"anthropic-version": "2023-06-01"} | ({"x-api-key": api_key} if api_key else {})

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"max_tokens": limit, "temperature": 0}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return turns(prompt) | settings

    def piece(self, data: Any) -> Piece:
        if part := data.get("delta") or data.get("content_block"):
            return Piece(part.get("text"), part.get("thinking"), part.get("stop_reason"))
        content, tokens = data["content"], (data.get("usage") or {}).get("output_tokens")
        return Piece(joined(content), joined(content, "thinking"), data.get("stop_reason"), tokens)
