"""The seal's pattern: a keyed sign for every weight of every block's W_out. It is part of the key's format.

A sign depends on its block, its slot, its input and its output, and on no tensor's name, shape or layout.
"""

import hashlib
import struct
from dataclasses import dataclass

TILE = 256  # Inputs and outputs that one hash covers, so that some rows can be drawn without the rest.
DENSE = 0  # The slot of a dense or shared MLP. Routed expert e has slot e + 1.


@dataclass(frozen=True, repr=False)
class Pattern:
    seed: bytes

    def tile(self, block: int, slot: int, row: int, column: int, outputs: int = TILE) -> bytes:
        """The bits of a tile's first `outputs` outputs: 32 bytes for each, the highest bit first. 1 is plus."""
        return hashlib.shake_256(self.seed + struct.pack(">4I", block, slot, row, column)).digest(outputs * TILE // 8)
