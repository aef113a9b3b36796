"""One interface for everything that can be asked: a function, a loaded model, a server, pasted replies."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from ..errors import EditMarkError
from ..scheme.generator import Question

Reply = str | EditMarkError
"""What the suspect said, or why it said nothing."""


@runtime_checkable
class Suspect(Protocol):
    revision: str | None

    @property
    def name(self) -> str:
        """Who is asked, for the verdict. It holds no credentials."""

    @property
    def ways(self) -> Sequence[str]:
        """Every way in which it might be asked, fixed before any reply is seen. The p-value pays for each."""

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply] | None:
        """One reply per question, or None if the suspect doesn't offer this way."""
