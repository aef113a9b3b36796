"""What sets one kind of server API apart from another."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Fields = dict[str, Any]

UNTRUNCATED = {"temperature": 1, "top_p": 1, "top_k": 1000, "min_p": 0}  # No one value of top_k means "all" everywhere.


@dataclass(frozen=True, repr=False)
class Piece:
    """What a response holds, or one event of a stream. The values are the server's, and may be of any type."""

    text: Any = None
    thought: Any = None
    ending: Any = None  # The server's word for why the model stopped.
    tokens: Any = None  # How many the model wrote, shown or not.


class Dialect(ABC):
    """One route's requests and responses. It sends nothing itself: `route.py` does, within the transport's limits."""

    path: str  # Under the API's root.
    chat = False  # Whether the server puts the prompt into the model's chat template.
    names_model = True  # Whether a request can say which model is to answer.
    expendable: Sequence[Collection[str]] = ()  # The settings to drop first, in turn, when a request is rejected.
    sampling: Mapping[str, Any] = {"temperature": 1}  # In place of greedy settings: every token at its own odds.
    needed: Collection[str] = ()  # The settings that are never dropped.

    def paths(self, bases: Sequence[str]) -> list[str]:
        """Where the route may be, likeliest first. `bases` are the API's possible roots, with and without /v1."""
        return [base + self.path for base in bases]

    def headers(self, api_key: str | None) -> dict[str, str]:
        """Those that it needs beside `Authorization`."""
        return {}

    def better(self, response: str) -> str | None:
        """The route to prefer, if this response comes from a server that is known to ignore some of the settings."""
        return None

    @abstractmethod
    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        """What asks for a greedy reply of up to `limit` tokens.

        The server has rejected the fields in `dropped`, and they won't be sent. Another name may stand in for one.
        """

    @abstractmethod
    def body(self, prompt: str, settings: Fields) -> Fields:
        """The request, with those of the settings that are left. The model's name is added, and `stream` if need be."""

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields | None:
        """The request that goes on from the `start` of a reply, and shows each position's `top` tokens."""
        return None

    @abstractmethod
    def piece(self, data: Any) -> Piece:
        """On any JSON that isn't this dialect's, it fails as indexing does."""


def turns(prompt: str, start: str = "") -> Fields:
    return {"messages": [{"role": "user", "content": prompt}] + [{"role": "assistant", "content": start}] * bool(start)}


def joined(parts: Any, kind: str = "text") -> Any:
    """The parts of one kind, where content comes as a list of them."""
    if not isinstance(parts, list):
        return parts if kind == "text" else None
    return "".join(joined(part.get(kind)) or "" for part in parts)
