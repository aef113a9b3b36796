"""The pseudorandom patterns of the owner's and the buyers' seals. They are part of the key's format.

A weight's value depends on its matrix's role, block and slot (which expert, if any), on its input and its output, and
on no tensor's name or layout. The owner's seal covers every role. Its first version, and a buyer's, cover `down_proj`.
"""

import hashlib
import math
import struct
from dataclasses import dataclass
from enum import IntEnum

TILE = 256  # Inputs and outputs that one hash covers, so that some rows can be drawn without the rest.
DENSE_SLOT = 0  # The slot of a dense or shared MLP. Routed expert e has slot e + 1.
BUCKETS = 8192  # A buyer's seal moves all weights in a bucket alike. Each of c colluders keeps z ≤ √(BUCKETS / c).
COINS = 8  # Coin flips behind each bucket's value. With one, colluders would vanish in their copies' midpoint.
PARTS = 8  # The tiles are dealt among so many seeds, so that one part can be shown without the others.
FIRST_SEAL = PARTS  # In a list of parts, the seal's first version. It has one seed, and so can only be shown whole.
TOKENS_PER_BLOCK = 4096  # The embeddings and the head count as a block for each so many tokens.
TOKEN_SIGNS = 1 << 22  # Tokens that share one of these, by their hashes, have the same sign.


class Role(IntEnum):
    """What a matrix does in the model."""

    DOWN = 0
    QUERY = 1
    KEY = 2
    VALUE = 3
    OUTPUT = 4  # Of attention, or of a state-space layer.
    GATE = 5
    UP = 6
    OTHER = 7  # Any other matrix in a block, such as a state-space layer's input. Its slot is its number of weights.
    EMBEDDINGS = 8  # With a head that is tied to them.
    HEAD = 9


def _tile(seed: bytes, place: tuple[int, ...], size: int) -> bytes:
    return hashlib.shake_256(seed + struct.pack(f">{len(place)}I", *place)).digest(size)


def part_of(role: Role, block: int, slot: int, row: int, column: int) -> int:
    """Return the part that a tile belongs to. The rule is public, and puts neighbouring tiles in different parts."""
    return (3 * role + block + slot + row + column) % PARTS


def token_position(token: bytes) -> int:
    """Return which of the `TOKEN_SIGNS` signs a token has. It depends on the token's bytes, and on no tokenizer."""
    return int.from_bytes(hashlib.sha256(token).digest()[:4], "big") % TOKEN_SIGNS


@dataclass(frozen=True, repr=False)
class SealPattern:
    """The first version of the owner's seal: a sign for each weight of every `down_proj`."""

    seed: bytes

    def tile(self, block: int, slot: int, row: int, column: int, outputs: int = TILE) -> bytes:
        """Return the signs of a tile's first `outputs` outputs: 32 bytes for each, highest bit first, 1 for plus."""
        return _tile(self.seed, (block, slot, row, column), outputs * TILE // 8)


@dataclass(frozen=True, repr=False)
class RolePattern:
    """The second version of the owner's seal, on the matrices of one role: a sign for each weight."""

    seeds: tuple[bytes, ...]  # One for each part, and empty if it isn't known.
    role: Role
    left_out: frozenset[int] = frozenset()  # The parts that a test doesn't count.

    def tile(self, block: int, slot: int, row: int, column: int, outputs: int = TILE) -> bytes:
        """Return signs as `SealPattern.tile` does, from the seed of the tile's part, or else zeros."""
        place = (self.role, block, slot, row, column)
        seed = self.seeds[part_of(*place)]
        size = outputs * TILE // 8
        return _tile(seed, place, size) if seed else bytes(size)


SignPattern = SealPattern | RolePattern


@dataclass(frozen=True, repr=False)
class OwnerPatterns:
    """Both versions of one key's seal. The second is written, and both are looked for."""

    first: SealPattern
    part_seeds: tuple[bytes, ...]
    bias_seed: bytes
    left_out: frozenset[int] = frozenset()  # The parts that no test counts, since they are open or unknown.

    @property
    def choices(self) -> int:
        """The ways to choose so many parts, which is 8 for an exhibit. A claimant could, so p is multiplied by it."""
        return math.comb(PARTS, len(self.left_out - {FIRST_SEAL}))

    def of_role(self, role: Role) -> RolePattern:
        return RolePattern(self.part_seeds, role, self.left_out - {FIRST_SEAL})

    def token_signs(self) -> bytes:
        """Return the signs of the tokens' biases, by `token_position`: highest bit first, and 1 for plus."""
        return hashlib.shake_256(self.bias_seed).digest(TOKEN_SIGNS // 8)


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
