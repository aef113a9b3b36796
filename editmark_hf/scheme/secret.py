"""Deriving everything from a key's secret: its questions, their masked answers, its check answers and its seals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from . import codec
from .generator import Question, answer_at_rank, paper_questions, secret_questions
from .patterns import PARTS, BucketLayout, BuyerPattern, OwnerPatterns, SealPattern
from .randomness import RandomStream, hmac_digest

CHECK_BITS = 96


@dataclass(frozen=True, repr=False)
class Secret:
    """The inside of a `WatermarkKey`. No public name hands one out."""

    value: bytes
    n: int
    m: int
    templates: int  # How many of the paper's templates it uses; 0 in the default, masked scheme.

    @property
    def bits(self) -> int:
        """The bits that one answer carries."""
        return codec.capacity(self.n, self.m)

    @property
    def ranks(self) -> int:
        """The number of valid answers to a question."""
        return math.perm(self.n, self.m)

    def patterns(self, message: bytes) -> OwnerPatterns:
        """Return the patterns of the owner's seal. No seed of theirs reveals another, the secret or the message."""
        return OwnerPatterns(
            first=SealPattern(hmac_digest(self.value, "seal")),
            part_seeds=tuple(hmac_digest(self.value, "seal part", message, part) for part in range(PARTS)),
            bias_seed=hmac_digest(self.value, "token bias", message),
        )

    @cached_property
    def layout(self) -> BucketLayout:
        return BucketLayout(hmac_digest(self.value, "buyers' layout"))

    def buyer_pattern(self, identity: str) -> BuyerPattern:
        return BuyerPattern(self.layout, hmac_digest(self.value, "buyer seal", identity))

    def stream(self, *labels: str | bytes | int) -> RandomStream:
        return RandomStream(self.value, *labels)

    def unanswered(self, places: range) -> list[Question]:
        """Return the questions at `places` in the secret's list, without answers."""
        return secret_questions(self.value, places, self.n, self.m)

    def encode(self, message: bytes) -> list[Question]:
        """Return the questions that carry the message, then the check questions. This is the paper's Encoder."""
        words = codec.to_words(message, self.bits)
        if self.templates:
            blanks = paper_questions(self.value, len(words), self.n, self.m, self.templates)
            ranks = words
        else:
            ranks = [(word + self._pad(i)) % self.ranks for i, word in enumerate(words)] + self._checks(message)
            blanks = self.unanswered(range(len(ranks)))
        return [
            replace(blank, answer=answer_at_rank(blank, rank), check=i >= len(words))
            for i, (blank, rank) in enumerate(zip(blanks, ranks, strict=True))
        ]

    def decode(self, questions: Sequence[Question], replies: Sequence[Sequence[int]], length: int) -> bytes | None:
        """Return the message of `length` bytes that the replies spell, or None. This is the paper's Decoder."""
        count = codec.word_count(length, self.bits)
        decoded = [codec.decode(r, self.n, self.m, q.low) for q, r in zip(questions, replies, strict=True)]
        ranks = [rank for rank in decoded if rank is not None]
        if len(ranks) < len(decoded):
            return None
        if self.templates:
            return codec.from_words(ranks, self.bits, length)
        words = [(rank - self._pad(i)) % self.ranks for i, rank in enumerate(ranks[:count])]
        message = codec.from_words(words, self.bits, length)
        return message if message is not None and self._checks(message) == ranks[count:] else None

    def _pad(self, place: int) -> int:
        """Return the one-time pad that masks the answer at `place`."""
        return self.stream("pad", place).below(self.ranks)

    def _checks(self, message: bytes) -> list[int]:
        """Return the ranks of the check questions' answers, which are a MAC of the message."""
        stream = self.stream("check", message)
        return [stream.below(self.ranks) for _ in range(-(-CHECK_BITS // self.bits))]
