"""The buyers' questions, which all share, and each buyer's answers. Part of key format 1."""

from dataclasses import replace

from ..errors import EditMarkError
from ..scheme.generator import Question, secret_questions
from ..scheme.key import WatermarkKey

QUESTIONS = 8


class BuyerCode:
    def __init__(self, key: WatermarkKey) -> None:
        if key.scheme != "masked":
            raise EditMarkError("A key made with the paper preset has no buyers' marks. Use the default scheme.")
        first = len(key.questions())
        self._key, self._ranks = key, key._ranks
        self.questions = secret_questions(key._secret, range(first, first + QUESTIONS), key._n, key._m)

    def answers(self, identity: str) -> list[tuple[int, ...]]:
        stream = self._key._stream("buyer", identity)
        return [question._encode(stream.below(self._ranks)) for question in self.questions]

    def answered(self, identity: str) -> list[Question]:
        return [replace(q, answer=answer) for q, answer in zip(self.questions, self.answers(identity), strict=True)]

    def label(self, identity: str) -> str:
        """A file name for the buyer, which shows nothing of their own name."""
        return f"{self._key._stream('buyer label', identity).below(1 << 80):020x}"
