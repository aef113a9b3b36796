"""GPTQ, in both versions and with `desc_act`: (q - zero) × scale, where `g_idx` gives each input's group."""

import math
from itertools import groupby

import torch
from torch import Tensor

from ..quantisation import group_size
from .base import FLOATS, PackedMatrix, StoredModule, require, unpack_bits, unpack_down_columns

AUTO_ROUND = ("auto-round", "intel/auto-round")
# What to add to the stored zero points, by the config's name for the format. Version 1 stores them less one.
_ZERO_OFFSETS = {
    "gptq": 1,
    "gptq_v2": 0,
    "auto_round:auto_gptq": 1,
    "auto_round:gptq": 1,
    "auto_round:gptqmodel": 0,
    "auto_round": 0,
}
_FORMAT_FIELDS = ("checkpoint_format", "packing_format", "format")
_LONGEST_SPAN_BYTES = 6_000_000  # Of scales and zero points that are read together, though only some are needed.


class GPTQ(PackedMatrix):
    """Its rows are inputs."""

    parts = ("qweight", "qzeros", "scales", "g_idx")
    methods = ("gptq", *AUTO_ROUND)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        words, outputs = module.shape("qweight", ["I32"])
        self._groups, width = module.shape("scales", FLOATS)
        zero_rows, zero_words = module.shape("qzeros", ["I32"])
        self._bits, rest = divmod(32 * zero_words, outputs)
        require(width == outputs and zero_rows == self._groups and not rest and 2 <= self._bits <= 8)
        inputs, rest = divmod(32 * words, self._bits)
        require(not rest)
        self.shape = (inputs, outputs)
        config = module.config()
        self._format = next((str(config[name]) for name in _FORMAT_FIELDS if config.get(name)), "gptq")
        self._group_bytes = module.row_bytes("scales", "qzeros")
        self._group_size = group_size(inputs, self._groups, config.get("group_size")) or 0
        if "g_idx" in module.parts:
            require(module.shape("g_idx", ["I32", "I64"], [1]) == (inputs,))
        else:
            require(self._group_size)
        self._count_bytes()

    def _count_bytes(self) -> None:
        """Set what a read takes. With `desc_act`, any few inputs need the scales of groups all over the matrix."""
        inputs, outputs = self.shape
        all_groups = self._groups * self._group_bytes
        self.row_bytes = outputs * self._bits // 8 + 8
        spare_words = self._bits // math.gcd(32, self._bits)  # The last rows may end inside a word.
        self.fixed_bytes = spare_words * self.module.row_bytes("qweight") + self._group_bytes
        groups = self.module.typical("g_idx") if "g_idx" in self.module.parts else None
        if groups is None or bool((groups[1:] >= groups[:-1]).all()):
            self.row_bytes += math.ceil(all_groups / inputs)
        elif all_groups <= _LONGEST_SPAN_BYTES:
            self.fixed_bytes += all_groups
        else:
            self.row_bytes += self._group_bytes

    def is_known_variant(self) -> bool:
        return self._format in _ZERO_OFFSETS

    def _spans(self, groups: list[int]) -> list[range]:
        """Cover these sorted groups with one span, or if that is long, with one for each run of them."""
        if (groups[-1] + 1 - groups[0]) * self._group_bytes <= _LONGEST_SPAN_BYTES:
            return [range(groups[0], groups[-1] + 1)]
        runs = ([group for _, group in run] for _, run in groupby(enumerate(groups), lambda item: item[1] - item[0]))
        return [range(run[0], run[-1] + 1) for run in runs]

    def rows(self, start: int, stop: int) -> Tensor:
        module = self.module
        if "g_idx" in module.parts:
            groups = module.values("g_idx", start, stop).long()
        else:
            groups = torch.arange(start, stop, device="cpu") // self._group_size
        require(groups.min() >= 0 and groups.max() < self._groups)
        spans = self._spans(groups.unique().tolist())
        places = torch.searchsorted(groups.new_tensor([group for span in spans for group in span]), groups)
        scales = torch.cat([module.rows("scales", span.start, span.stop) for span in spans])
        zeros = torch.cat([module.rows("qzeros", span.start, span.stop) for span in spans])
        zeros = unpack_bits(zeros[places], self._bits).float() + _ZERO_OFFSETS.get(self._format, 1)
        return (unpack_down_columns(module, "qweight", self._bits, start, stop) - zeros) * scales[places]
