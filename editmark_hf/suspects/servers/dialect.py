"""What sets one kind of server API apart from another."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence, Set
from typing import Any

Fields = dict[str, Any]


class Dialect(ABC):
    """One route's requests and responses. It sends nothing itself: `endpoint.py` does, within its limits."""

    path: str  # Under the API's root. A user's URL may end in it.
    expendable: Set[str] = frozenset()  # The settings to drop first when a server rejects a request.

    def paths(self, bases: Sequence[str]) -> list[str]:
        """Where the route may be, likeliest first. `bases` are the API's possible roots, with and without /v1."""
        return [base + self.path for base in bases]

    @abstractmethod
    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        """What asks for a greedy reply of up to `limit` tokens. A request can do without any of it.

        The server has rejected the fields in `dropped`, and they won't be sent. Another name may stand in for one.
        """

    @abstractmethod
    def body(self, model: str | None, prompt: str, settings: Fields) -> Fields:
        """The request, with those of the settings that are left."""

    @abstractmethod
    def text(self, data: Any) -> Any:
        """The generated text in a response. On any other JSON, it may fail as indexing does, or return no string."""
