"""What the packed formats share: a module's stored tensors, the matrix that they stand for, and unpacking bits."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..headers import TensorEntry

FLOATS = ("F16", "BF16", "F32")
_E2M1 = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)


class LayoutError(Exception):
    """A module's tensors aren't laid out as a format has them."""


def require(holds: object) -> None:
    if not holds:
        raise LayoutError


@dataclass(frozen=True, repr=False)
class StoredModule:
    """The tensors of one linear module, by their names within it, such as `qweight`."""

    name: str
    parts: Mapping[str, TensorEntry]
    values: Callable[[str, int, int], Tensor]  # Reads a part's flattened values, from a start to a stop.
    # Reads all of a small part, from this module or another with the same role and shapes. That spares a request for
    # each of a model's blocks and experts.
    typical: Callable[[str], Tensor]
    config: Callable[[], Mapping[str, Any]]  # Reads the model's quantisation config.

    def shape(self, part: str, kinds: Collection[str], axes: Collection[int] = (2,)) -> tuple[int, ...]:
        """Return a part's shape, after checking its dtype and its number of axes."""
        entry = self.parts.get(part)
        if not (entry and entry.row_bytes and entry.kind in kinds and len(entry.shape) in axes and all(entry.shape)):
            raise LayoutError
        return entry.shape

    def row_bytes(self, *parts: str) -> int:
        """Return the bytes in one row of each of the parts that it has."""
        return sum(self.parts[part].row_bytes or 0 for part in parts if part in self.parts)

    def rows(self, part: str, start: int, stop: int) -> Tensor:
        """Read a part's rows, counted through all its leading axes."""
        width = self.parts[part].shape[-1]
        return self.values(part, start * width, stop * width).view(-1, width)

    def whole(self, part: str) -> Tensor:
        return self.values(part, 0, math.prod(self.parts[part].shape))


class PackedMatrix(ABC):
    """A matrix, or a stack of experts' matrices, that a quantiser has packed.

    Making one raises `LayoutError` unless the module's tensors are in its format.
    """

    parts: tuple[str, ...]  # Every tensor that the format may have.
    methods: Collection[str]  # Each `quant_method` that is known to write it.
    shape: tuple[int, ...]  # With rows as they lie in the file: they are inputs in some formats, and outputs in others.
    row_bytes: int  # What it takes to read a row, with its share of the scales.
    fixed_bytes = 0  # What any read takes beside that.

    def __init__(self, module: StoredModule) -> None:
        self.module = module

    @abstractmethod
    def rows(self, start: int, stop: int) -> Tensor:
        """Return dequantised rows in float32, counted through the whole stack."""

    def is_known_variant(self) -> bool:
        """Say whether the config describes what `rows` undoes. If not, the rows may show a seal, but clear nobody."""
        return True


def unpack_bits(words: Tensor, bits: int) -> Tensor:
    """Split each row of little-endian words into unsigned values of `bits` bits, from the lowest bits on."""
    data = words.contiguous().view(torch.uint8)
    mask = (1 << bits) - 1
    if 8 % bits == 0:
        return torch.stack([data >> shift & mask for shift in range(0, 8, bits)], -1).flatten(-2)
    starts = torch.arange(8 * data.shape[-1] // bits, device=data.device) * bits
    wide = torch.nn.functional.pad(data, (0, 1)).short()
    pairs = wide[..., :-1] | wide[..., 1:] << 8  # A value may lie across two bytes.
    return (pairs[..., starts // 8] >> (starts % 8).short() & mask).to(torch.uint8)


def unpack_down_columns(module: StoredModule, part: str, bits: int, start: int, stop: int) -> Tensor:
    """Read rows of values that are packed down each column of 32-bit words, rather than along the rows."""
    period = 32 // math.gcd(32, bits)  # So many values fill a whole number of words.
    first = start - start % period
    words = module.rows(part, first * bits // 32, math.ceil(stop * bits / 32))
    return unpack_bits(words.T.clone(memory_format=torch.contiguous_format), bits).T[start - first : stop - first]


def look_up(table: Tensor, codes: Tensor) -> Tensor:
    return table.index_select(0, codes.flatten().int()).view(codes.shape)


def e2m1_values(words: Tensor) -> Tensor:
    """Decode rows of 4-bit floats, with the first of each pair in a byte's low half."""
    table = torch.tensor([*_E2M1, *(-value for value in _E2M1)], device=words.device)
    return look_up(table, unpack_bits(words, 4))


def by_group(scales: Tensor, group_size: int, inputs: int) -> Tensor:
    """Repeat each column of scales or zero points for its group's inputs."""
    return scales.float().repeat_interleave(group_size, -1)[..., :inputs]
