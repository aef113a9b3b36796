"""The seal's pattern as a matrix, on any device."""

import torch
from torch import Tensor

from ..scheme.seal import TILE, Pattern


def signs(pattern: Pattern, block: int, slot: int, size: tuple[int, ...], device: torch.device) -> Tensor:
    """Float32 ±1 for the first (outputs, inputs) of one matrix. Only the packed bits travel to the device."""
    (outputs, inputs), bands = size, []
    columns = -(-inputs // TILE)
    for row, first in enumerate(range(0, outputs, TILE)):
        height = min(TILE, outputs - first)
        data = bytearray().join(pattern.tile(block, slot, row, column, height) for column in range(columns))
        bands.append(torch.frombuffer(data, dtype=torch.uint8).view(columns, height, -1).transpose(0, 1).flatten(1))
    bits = torch.arange(256, device=device)[:, None] >> torch.arange(7, -1, -1, device=device) & 1
    packed = torch.cat(bands)[:, : -(-inputs // 8)].to(device).int()
    return torch.nn.functional.embedding(packed, 2 * bits.float() - 1).flatten(1)[:, :inputs]
