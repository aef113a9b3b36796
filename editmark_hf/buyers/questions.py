"""The buyers' questions, which all share, and each buyer's answers. Part of key format 1."""

from dataclasses import replace
from pathlib import Path

from ..errors import EditMarkError
from ..scheme.generator import Question, answer_at_rank
from ..scheme.key import WatermarkKey, secret_of

QUESTIONS = 8


class BuyerQuestions:
    """The questions that follow the owner's in a key's list. A buyer's answers derive from their name's `identity`."""

    def __init__(self, key: WatermarkKey) -> None:
        if key.scheme != "masked":
            raise EditMarkError("A key made with the paper preset has no buyers' marks. Use the default scheme.")
        first = len(key.questions())
        self._secret = secret_of(key)
        self.questions = self._secret.unanswered(range(first, first + QUESTIONS))

    def ranks(self, identity: str) -> list[int]:
        """Return the rank of the buyer's answer to each question."""
        stream = self._secret.stream("buyer", identity)
        ranks = self._secret.ranks
        return [stream.below(ranks) for _ in self.questions]

    def answers(self, identity: str) -> list[tuple[int, ...]]:
        return [*map(answer_at_rank, self.questions, self.ranks(identity))]

    def answered(self, identity: str) -> list[Question]:
        """Return the questions with this buyer's answers."""
        return [replace(q, answer=answer) for q, answer in zip(self.questions, self.answers(identity), strict=True)]

    def label(self, identity: str) -> str:
        """Return a file name for the buyer, which shows nothing of their own name."""
        return f"{self._secret.stream('buyer label', identity).below(1 << 80):020x}"

    def patch_path(self, folder: Path, identity: str) -> Path:
        return folder / f"{self.label(identity)}.safetensors"
