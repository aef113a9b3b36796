"""AWQ in its GEMM layout: (q - zero) × scale, with every eight outputs interleaved."""

import math

import torch
from torch import Tensor

from .base import FLOATS, PackedMatrix, StoredModule, require, unpack_bits
from .gptq import AUTO_ROUND

_PLACES = [0, 4, 1, 5, 2, 6, 3, 7]  # Where each of eight outputs is stored.


class AWQ(PackedMatrix):
    """Its rows are inputs."""

    parts = ("qweight", "qzeros", "scales")
    methods = ("awq", *AUTO_ROUND)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        inputs, words = module.shape("qweight", ["I32"])
        groups, outputs = module.shape("scales", FLOATS)
        self._bits, rest = divmod(32 * words, outputs)
        require(module.shape("qzeros", ["I32"]) == (groups, words) and inputs % groups == 0)
        require(not rest and 4 <= self._bits <= 7 and outputs % 8 == 0)
        self._group_size = inputs // groups
        self.shape = (inputs, outputs)
        self.fixed_bytes = module.row_bytes("scales", "qzeros")
        self.row_bytes = module.row_bytes("qweight") + math.ceil(self.fixed_bytes / self._group_size)

    def is_known_variant(self) -> bool:
        config = self.module.config()
        return all(str(config.get(name) or "gemm").lower() == "gemm" for name in ("version", "format"))

    def _unpacked(self, part: str, start: int, stop: int) -> Tensor:
        values = unpack_bits(self.module.rows(part, start, stop), self._bits)
        return values.view(len(values), -1, 8)[..., _PLACES].flatten(1).float()

    def rows(self, start: int, stop: int) -> Tensor:
        first = start // self._group_size
        last = math.ceil(stop / self._group_size)
        groups = torch.arange(start, stop, device="cpu") // self._group_size - first
        zeros = self._unpacked("qzeros", first, last)[groups]
        return (self._unpacked("qweight", start, stop) - zeros) * self.module.rows("scales", first, last)[groups]
