"""The pseudorandom patterns of the owner's and the buyers' seals. They are part of the key's format.

A pattern covers every `down_proj`. A weight's value depends on its block, its slot (which expert, if any), its input
and its output, and on no tensor's name, shape or layout.
"""

import hashlib
import struct
from dataclasses import dataclass

TILE = 256  # Inputs and outputs that one hash covers, so that some rows can be drawn without the rest.
DENSE_SLOT = 0  # The slot of a dense or shared MLP. Routed expert e has slot e + 1.
BUCKETS = 8192  # A buyer's seal moves all weights in a bucket alike. Each of c colluders keeps z ≤ √(BUCKETS / c).
COINS = 8  # Coin flips behind each bucket's value. With one, colluders would vanish in their copies' midpoint.


def _tile(seed: bytes, place: tuple[int, int, int, int], size: int) -> bytes:
    return hashlib.shake_256(seed + struct.pack(">4I", *place)).digest(size)


@dataclass(frozen=True, repr=False)
class SealPattern:
    """The owner's seal: a sign for each weight."""

    seed: bytes

    def tile(self, block: int, slot: int, row: int, column: int, outputs: int = TILE) -> bytes:
        """Return the signs of a tile's first `outputs` outputs: 32 bytes for each, highest bit first, 1 for plus."""
        return _tile(self.seed, (block, slot, row, column), outputs * TILE // 8)


@dataclass(frozen=True, repr=False)
class BucketLayout:
    """What all buyers' seals share: a sign and a bucket for each weight."""

    seed: bytes

    def tile(self, block: int, slot: int, row: int, column: int, outputs: int = TILE) -> bytes:
        """Return two bytes for each weight, the low one first: 13 bits of bucket, and above them 1 for plus."""
        return _tile(self.seed, (block, slot, row, column), outputs * TILE * 2)


@dataclass(frozen=True, repr=False)
class BuyerPattern:
    """One buyer's seal: each weight moves by its sign, times the buyer's value for its bucket."""

    layout: BucketLayout
    seed: bytes

    def coins(self) -> bytes:
        """Return a byte for each bucket. The bucket's value is the byte's ones less its zeros, over √8."""
        return hashlib.shake_256(self.seed).digest(BUCKETS)
