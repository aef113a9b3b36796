"""compressed-tensors' packed integers, as llm-compressor writes W4A16 and its like: (q - zero) × scale."""

import math

from torch import Tensor

from ..quantisation import group_size
from .base import FLOATS, PackedMatrix, StoredModule, by_group, require, unpack_bits, unpack_down_columns

_ZERO = "weight_zero_point"
_GROUPS = "weight_g_idx"


class CompressedTensors(PackedMatrix):
    parts = ("weight_packed", "weight_scale", "weight_shape", _ZERO, _GROUPS)
    methods = ("compressed-tensors",)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        *leading, words = module.shape("weight_packed", ["I32"], [2, 3])
        scales = module.shape("weight_scale", FLOATS, [0, 1, 2, 3])
        require(module.shape("weight_shape", ["I32", "I64"], [1]) == (len(leading) + 1,))
        *declared, inputs = module.typical("weight_shape").tolist()
        require(declared == leading and inputs > 0)
        self._bits = 32 * words // inputs
        require(1 <= self._bits <= 8 and math.ceil(inputs * self._bits / 32) == words)
        self._has_one_scale = math.prod(scales) == 1
        require(self._has_one_scale or list(scales[:-1]) == leading)
        self._groups = 1 if self._has_one_scale else scales[-1]
        self._group_size = group_size(inputs, self._groups) or 0
        require(self._group_size)
        self._packs_zeros = _ZERO in module.parts and module.parts[_ZERO].kind == "I32"
        if self._packs_zeros:
            require(len(leading) == 1)
            require(module.shape(_ZERO, ["I32"]) == (math.ceil(leading[0] * self._bits / 32), self._groups))
        elif _ZERO in module.parts:
            require(module.shape(_ZERO, ["I8"], [len(scales)]) == scales)
        if _GROUPS in module.parts:
            require(module.shape(_GROUPS, ["I32", "I64"], [1]) == (inputs,))
        self.shape = (*leading, inputs)
        self.row_bytes = module.row_bytes("weight_packed", "weight_scale") + self._groups
        self.fixed_bytes = module.row_bytes(_GROUPS, _ZERO)

    def is_known_variant(self) -> bool:
        return self.module.config().get("format") in (None, "pack-quantized", "mixed-precision")

    def _of_rows(self, part: str, start: int, stop: int) -> Tensor:
        """Return the (rows, groups) scales, or zero points that aren't packed."""
        return self.module.whole(part)[None] if self._has_one_scale else self.module.rows(part, start, stop)

    def rows(self, start: int, stop: int) -> Tensor:
        module = self.module
        inputs = self.shape[-1]
        # `actorder` scatters the groups. Without it, they are left out, or all -1.
        groups = module.whole(_GROUPS).long() if _GROUPS in module.parts else None

        def by_input(values: Tensor) -> Tensor:
            if groups is None or groups.min() < 0:
                return by_group(values, self._group_size, inputs)
            require(groups.max() < self._groups)
            return values.float()[:, groups]

        values = unpack_bits(module.rows("weight_packed", start, stop), self._bits)[:, :inputs].float()
        if self._packs_zeros:
            values -= by_input(unpack_down_columns(module, _ZERO, self._bits, start, stop))
        else:
            values -= 1 << self._bits - 1
            if _ZERO in module.parts:
                values -= by_input(self._of_rows(_ZERO, start, stop))
        return values.mul_(by_input(self._of_rows("weight_scale", start, stop)))
