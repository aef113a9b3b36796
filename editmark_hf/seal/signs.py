"""The seals' patterns as matrices, on any device."""

from collections.abc import Iterator

import numpy
import torch
from torch import Tensor

from ..scheme.patterns import BUCKETS, COINS, TILE, BucketLayout, BuyerPattern, RolePattern, SignPattern, part_of

_CPU_BAND_WEIGHTS = 1 << 18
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


def _unpacked(packed: Tensor, inputs: int, device: torch.device) -> Tensor:
    """Return float32 ±1 for rows of packed signs. Only the packed bits travel to the device."""
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(7, -1, -1, device=device) & 1
    return torch.nn.functional.embedding(packed.to(device).int(), 2 * bits.float() - 1).flatten(1)[:, :inputs]


def tile_parts(pattern: RolePattern, block: int, slot: int, size: tuple[int, ...]) -> list[list[int]]:
    """Return the part of each tile in the first (outputs, inputs) of one matrix."""
    rows, columns = (range(-(-length // TILE)) for length in size)
    return [[part_of(pattern.role, block, slot, row, column) for column in columns] for row in rows]


def sign_matrix(pattern: SignPattern, block: int, slot: int, size: tuple[int, ...], device: torch.device) -> Tensor:
    """Return float32 ±1 for the first (outputs, inputs) of one matrix, and 0 in any parts that are left out."""
    signs = _unpacked(packed_signs(pattern, block, slot, size), size[1], device)
    if isinstance(pattern, RolePattern) and pattern.left_out:
        for band, parts in zip(signs.split(TILE), tile_parts(pattern, block, slot, size), strict=True):
            counted = torch.tensor([part not in pattern.left_out for part in parts], device=device)
            band.mul_(counted.repeat_interleave(TILE)[: size[1]])
    return signs


def bucket_matrix(layout: BucketLayout, block: int, slot: int, size: tuple[int, ...], device: torch.device) -> Tensor:
    """Return each weight's bucket in the buyers' seals, plus BUCKETS where its sign is plus."""
    pairs = _tile_bytes(layout, block, slot, size).numpy().view("<i2").astype(numpy.int16, copy=False)
    return torch.from_numpy(pairs)[:, : size[1]].to(device).int() & (2 * BUCKETS - 1)


def pattern_bands(
    pattern: SignPattern | BuyerPattern, block: int, slot: int, size: tuple[int, ...], device: torch.device
) -> Iterator[Tensor]:
    """Yield what the owner's or a buyer's seal adds to a matrix, before scaling, some outputs at a time.

    Its mean square is 1. On a CPU, a band of signs is small enough to stay in the processor's cache.
    """
    if isinstance(pattern, SignPattern):
        height = max(1, _CPU_BAND_WEIGHTS // size[1]) if device.type == "cpu" else size[0]
        yield from (_unpacked(band, size[1], device) for band in packed_signs(pattern, block, slot, size).split(height))
        return
    code = torch.tensor([_NUMBERS[byte] for byte in pattern.coins()], device=device, dtype=torch.float32)
    buckets = bucket_matrix(pattern.layout, block, slot, size, device)
    yield torch.cat([-code, code]).index_select(0, buckets.flatten()).view(size)
