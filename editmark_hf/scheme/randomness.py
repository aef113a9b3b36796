"""Deterministic randomness from HMAC-SHA256, so that no library upgrade can change a key's questions."""

import hmac
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")

FINGERPRINT_DIGITS = 16  # Of a digest, that make a short name.


def hmac_digest(secret: bytes, *labels: str | bytes | int) -> bytes:
    """Return the HMAC of some labels. Each carries its length, so two different lists never give the same input."""
    parts = [label if isinstance(label, bytes) else str(label).encode() for label in labels]
    return hmac.digest(secret, b"".join(len(part).to_bytes(4, "big") + part for part in parts), "sha256")


class RandomStream:
    """Uniform random draws from a secret. Streams with different labels are independent."""

    def __init__(self, secret: bytes, *labels: str | bytes | int) -> None:
        self._seed = hmac_digest(secret, *labels)
        self._blocks = 0
        self._pool = b""

    def _take(self, count: int) -> bytes:
        while len(self._pool) < count:
            self._pool += hmac.digest(self._seed, self._blocks.to_bytes(8, "big"), "sha256")
            self._blocks += 1
        taken, self._pool = self._pool[:count], self._pool[count:]
        return taken

    def below(self, bound: int) -> int:
        """Draw an integer in [0, bound), by rejection sampling, which leaves no bias."""
        size = bound.bit_length() // 8 + 2
        limit = 256**size // bound * bound
        while True:
            value = int.from_bytes(self._take(size), "big")
            if value < limit:
                return value % bound

    def choice(self, options: Sequence[T]) -> T:
        return options[self.below(len(options))]

    def shuffled(self, options: Sequence[T]) -> list[T]:
        left = list(options)
        return [left.pop(self.below(len(left))) for _ in options]
