"""One interface for everything that can be asked: a function, a loaded model, a server, pasted replies."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import EditMarkError
from ..scheme.generator import Question
from .account import Account


@dataclass(frozen=True, repr=False)
class Uncertain:
    """Text that may be the reply, or a part of it. If there are several, the likeliest comes first.

    All of it counts towards a detection. With a `doubt`, which names the cause and the remedy, it clears nobody.
    """

    texts: tuple[str, ...]
    doubt: str | None = None


Reply = str | Uncertain | EditMarkError
"""What the suspect said, or why it said nothing."""


class Suspect(ABC):
    name: str  # Who is asked. It holds no credentials.
    revision: str | None = None

    @abstractmethod
    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply] | None:
        """One reply per question, or None if the suspect doesn't offer this way."""

    @property
    @abstractmethod
    def ways(self) -> Sequence[str]:
        """Every way in which it might be asked, fixed before any reply is seen. The p-value pays for each."""

    def like(self, way: str) -> Sequence[str]:
        """This way, and the same way to each other model that the suspect holds."""
        return (way,)

    def account(self, way: str) -> Account:
        return Account(self.name, way)

    def doubt(self) -> str | None:
        """After the asking: why the model that was named may not have been heard, and the remedy."""
        return None
