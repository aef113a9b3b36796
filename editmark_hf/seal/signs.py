"""The seals' patterns as matrices, on any device."""

import numpy
import torch
from torch import Tensor

from ..scheme.patterns import BUCKETS, COINS, TILE, BucketLayout, BuyerPattern, SignPattern

_NUMBERS = [(2 * byte.bit_count() - COINS) / COINS**0.5 for byte in range(256)]


def _tile_bytes(source: SignPattern | BucketLayout, block: int, slot: int, size: tuple[int, ...]) -> Tensor:
    """Return a pattern's bytes for one matrix, with a row of whole tiles for each output."""
    (outputs, inputs) = size
    bands = []
    columns = -(-inputs // TILE)
    for row, first in enumerate(range(0, outputs, TILE)):
        height = min(TILE, outputs - first)
        data = bytearray().join(source.tile(block, slot, row, column, height) for column in range(columns))
        bands.append(torch.frombuffer(data, dtype=torch.uint8).view(columns, height, -1).transpose(0, 1).flatten(1))
    return torch.cat(bands)


def packed_signs(pattern: SignPattern, block: int, slot: int, size: tuple[int, ...]) -> Tensor:
    """Return the signs of the first (outputs, inputs) of one matrix, as a row of bytes for each output."""
    return _tile_bytes(pattern, block, slot, size)[:, : -(-size[1] // 8)]


def sign_matrix(pattern: SignPattern, block: int, slot: int, size: tuple[int, ...], device: torch.device) -> Tensor:
    """Return float32 ±1 for the first (outputs, inputs) of one matrix. Only the packed bits travel to the device."""
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(7, -1, -1, device=device) & 1
    packed = packed_signs(pattern, block, slot, size).to(device).int()
    return torch.nn.functional.embedding(packed, 2 * bits.float() - 1).flatten(1)[:, : size[1]]


def bucket_matrix(layout: BucketLayout, block: int, slot: int, size: tuple[int, ...], device: torch.device) -> Tensor:
    """Return each weight's bucket in the buyers' seals, plus BUCKETS where its sign is plus."""
    pairs = _tile_bytes(layout, block, slot, size).numpy().view("<i2").astype(numpy.int16, copy=False)
    return torch.from_numpy(pairs)[:, : size[1]].to(device).int() & (2 * BUCKETS - 1)


def pattern_matrix(
    pattern: SignPattern | BuyerPattern, block: int, slot: int, size: tuple[int, ...], device: torch.device
) -> Tensor:
    """Return what the owner's or a buyer's seal adds to a matrix, before scaling. Its mean square is 1."""
    if isinstance(pattern, SignPattern):
        return sign_matrix(pattern, block, slot, size, device)
    code = torch.tensor([_NUMBERS[byte] for byte in pattern.coins()], device=device, dtype=torch.float32)
    buckets = bucket_matrix(pattern.layout, block, slot, size, device)
    return torch.cat([-code, code]).index_select(0, buckets.flatten()).view(size)
