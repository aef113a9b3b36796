"""MLX: q × scale + bias, or in its other modes a small float × scale. Only the config tells the number of bits."""

import torch
from torch import Tensor

from ..quantisation import e8m0_values
from .base import FLOATS, PackedMatrix, StoredModule, by_group, e2m1_values, require, unpack_bits
from .gptq import AUTO_ROUND

# By the bytes of weights for each one-byte scale: the mode, and its bits.
_FLOAT_MODES = {8: ("nvfp4", 4), 16: ("mxfp4", 4), 32: ("mxfp8", 8)}


class MLX(PackedMatrix):
    parts = ("weight", "scales", "biases")
    methods = ("mlx", *AUTO_ROUND)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        *leading, words = module.shape("weight", ["U32"], [2, 3])
        is_affine = "biases" in module.parts
        scales = module.shape("scales", FLOATS if is_affine else ["U8"], [len(leading) + 1])
        group_bytes, rest = divmod(4 * words, scales[-1])
        require(list(scales[:-1]) == leading and not rest)
        own = module.config().get(module.name)  # A layer may have settings of its own.
        self._settings = own if isinstance(own, dict) else module.config()
        if is_affine:
            self._mode = "affine"
            self._bits = self._settings.get("bits", 0)
            require(module.shape("biases", FLOATS, [len(scales)]) == scales)
            require(type(self._bits) is int and 1 <= self._bits <= 8 and 8 * group_bytes % self._bits == 0)
        else:
            require(group_bytes in _FLOAT_MODES)
            self._mode, self._bits = _FLOAT_MODES[group_bytes]
        self._group_size = 8 * group_bytes // self._bits
        self.shape = (*leading, scales[-1] * self._group_size)
        self.row_bytes = module.row_bytes(*self.parts)

    def is_known_variant(self) -> bool:
        has_its_mode = self._settings.get("mode", self._mode) == self._mode
        return has_its_mode and self._settings.get("group_size") in (None, self._group_size)

    def rows(self, start: int, stop: int) -> Tensor:
        words = self.module.rows("weight", start, stop)
        scales = self.module.rows("scales", start, stop)
        sizes = (self._group_size, self.shape[-1])
        if self._mode == "affine":
            biases = self.module.rows("biases", start, stop)
            return unpack_bits(words, self._bits) * by_group(scales, *sizes) + by_group(biases, *sizes)
        values = words.view(torch.float8_e4m3fn).float() if self._mode == "mxfp8" else e2m1_values(words)
        scales = scales.view(torch.float8_e4m3fn) if self._mode == "nvfp4" else e8m0_values(scales)
        return values * by_group(scales, *sizes)
