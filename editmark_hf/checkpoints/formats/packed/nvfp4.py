"""NVFP4: 4-bit floats, with an FP8 scale for every 16 and one more for the whole matrix."""

import math

from torch import Tensor

from .base import FLOATS, PackedMatrix, StoredModule, by_group, e2m1_values, require

_GROUP = 16


class NVFP4(PackedMatrix):
    """As compressed-tensors stores it. The matrix's scale divides."""

    parts = ("weight_packed", "weight_scale", "weight_global_scale")
    methods = ("compressed-tensors",)
    _power = -1

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        packed, scales, overall = self.parts
        outputs, width = module.shape(packed, ["U8"])
        require(module.shape(scales, ["F8_E4M3"]) == (outputs, 2 * width / _GROUP))
        require(math.prod(module.shape(overall, FLOATS, [0, 1])) == 1)
        self.shape = (outputs, 2 * width)
        self.row_bytes = module.row_bytes(packed, scales)

    def rows(self, start: int, stop: int) -> Tensor:
        packed, scales, overall = self.parts
        factors = self.module.rows(scales, start, stop).float() * self.module.whole(overall).float() ** self._power
        return e2m1_values(self.module.rows(packed, start, stop)) * by_group(factors, _GROUP, self.shape[-1])


class ModelOptNVFP4(NVFP4):
    """As NVIDIA's ModelOpt stores it. The matrix's scale multiplies."""

    parts = ("weight", "weight_scale", "weight_scale_2")
    methods = ("modelopt",)
    _power = 1
