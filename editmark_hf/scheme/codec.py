"""The paper's Encoder f and Decoder g: a number is the lexicographic rank of m choices out of n."""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence


def capacity(n: int, m: int) -> int:
    """Return β = ⌊log₂ n!/(n-m)!⌋, the bits that one answer carries."""
    return math.perm(n, m).bit_length() - 1


def encode(rank: int, n: int, m: int, low: int = 0) -> tuple[int, ...]:
    """Return the `rank`-th way to arrange m of the integers low, ..., low + n - 1."""
    block = math.perm(n, m)
    if not 0 <= rank < block:
        raise ValueError("the rank is out of range")
    chosen: list[int] = []
    taken: list[int] = []
    for left in range(n, n - m, -1):
        block //= left
        value, rank = divmod(rank, block)
        for earlier in taken:  # Step over what the paper's Remove() took out.
            value += earlier <= value
        insort(taken, value)
        chosen.append(low + value)
    return tuple(chosen)


def decode(numbers: Sequence[int], n: int, m: int, low: int = 0) -> int | None:
    """Return the rank of `numbers`, or None unless they are m different integers in range."""
    if len(numbers) != m or len(set(numbers)) != m or not all(low <= value < low + n for value in numbers):
        return None
    rank = 0
    taken: list[int] = []
    for place, value in enumerate(numbers):
        rank = rank * (n - place) + value - low - bisect_left(taken, value)
        insort(taken, value)
    return rank


def word_count(length: int, bits: int) -> int:
    """Return u = ⌈N/β⌉, the number of words in a message of `length` bytes."""
    return -(-8 * length // bits)


def to_words(message: bytes, bits: int) -> list[int]:
    """Cut a message into big-endian words. Zero bits fill the last one on the right."""
    count = word_count(len(message), bits)
    value = int.from_bytes(message, "big") << (count * bits - 8 * len(message))
    return [(value >> (bits * place)) % (1 << bits) for place in reversed(range(count))]


def from_words(words: Sequence[int], bits: int, length: int) -> bytes | None:
    """Undo `to_words`. Return None if no message of `length` bytes gives these words."""
    if any(word >> bits for word in words):
        return None
    value = sum(word << (bits * place) for place, word in enumerate(reversed(words)))
    message, filler = divmod(value, 1 << (len(words) * bits - 8 * length))
    return None if filler else message.to_bytes(length, "big")
