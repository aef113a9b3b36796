"""MXFP4: 4-bit floats, with a power of two as the scale of every 32."""

from torch import Tensor

from ..quantisation import e8m0_values
from .base import PackedMatrix, StoredModule, by_group, e2m1_values, require

_GROUP = 32
_EXPONENTS = ("U8", "F8_E8M0")


class MXFP4(PackedMatrix):
    """As compressed-tensors stores it."""

    parts = ("weight_packed", "weight_scale")
    methods = ("compressed-tensors",)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        packed, scales = self.parts
        *leading, groups = module.shape(scales, _EXPONENTS, [2, 3])
        forms = ((*leading, groups * _GROUP // 2), (*leading, groups, _GROUP // 2))
        require(module.shape(packed, ["U8"], [2, 3, 4]) in forms)
        self.shape = (*leading, groups * _GROUP)
        self.row_bytes = groups * (_GROUP // 2 + 1)

    def rows(self, start: int, stop: int) -> Tensor:
        packed, scales = self.parts
        width = self.shape[-1] // 2
        values = e2m1_values(self.module.values(packed, start * width, stop * width).view(-1, width))
        return values * by_group(e8m0_values(self.module.rows(scales, start, stop)), _GROUP, self.shape[-1])


class BlockMXFP4(MXFP4):
    """As gpt-oss stores its experts, in `down_proj_blocks` and `down_proj_scales`. Its rows are outputs."""

    parts = ("blocks", "scales")
    methods = ("mxfp4",)
