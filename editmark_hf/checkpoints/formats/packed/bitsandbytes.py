"""bitsandbytes: NF4 and FP4, with or without double quantisation, and LLM.int8()."""

import json
import math
from typing import Any

import torch
from torch import Tensor

from .base import FLOATS, LayoutError, PackedMatrix, StoredModule, look_up, require

_STATES = ("weight.quant_state.bitsandbytes__nf4", "weight.quant_state.bitsandbytes__fp4")
_NESTED = ("weight.nested_absmax", "weight.nested_quant_map")
_MAX_STATE_BYTES = 4096


def _parse_state(stored: Tensor) -> dict[str, Any]:
    """Parse and check the JSON that holds a matrix's shape and block sizes."""
    try:
        state = {"nested_blocksize": 1, "nested_offset": 0.0} | json.loads(stored.numpy().tobytes())
        sizes = [*state["shape"], state["blocksize"], state["nested_blocksize"]]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise LayoutError from None
    require(len(state["shape"]) in (2, 3) and all(type(size) is int and 0 < size < 1 << 30 for size in sizes))
    require(type(state["nested_offset"]) is float)
    return state


class Bitsandbytes4Bit(PackedMatrix):
    """The matrix is flattened, and each block of values is `quant_map`[q] × `absmax`."""

    parts = ("weight", "weight.absmax", "weight.quant_map", *_NESTED, *_STATES)
    methods = ("bitsandbytes",)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        self._state_part = next((part for part in _STATES if part in module.parts), "")
        require(module.shape(self._state_part, ["U8"], [1])[0] <= _MAX_STATE_BYTES)
        words, _ = module.shape("weight", ["U8", "I8", *FLOATS])  # For FSDP, the bytes are stored as floats.
        require(module.shape("weight.quant_map", FLOATS, [1]) == (16,))
        self._word_bytes = module.row_bytes("weight")
        require(module.parts["weight"].shape[1] == 1)
        self._is_nested = _NESTED[0] in module.parts
        state = _parse_state(module.typical(self._state_part))
        self.shape = tuple(state["shape"])
        self._require_fit(state)
        require(words * self._word_bytes == math.ceil(math.prod(self.shape) / 2))
        self.row_bytes = math.ceil(self.shape[-1] * (1 / 2 + 4 / state["blocksize"]))
        self.fixed_bytes = _MAX_STATE_BYTES

    def _require_fit(self, state: dict[str, Any]) -> None:
        """Check that a state has this matrix's shape, and blocks that fit its scales."""
        module = self.module
        require(tuple(state["shape"]) == self.shape)
        blocks = math.ceil(math.prod(self.shape) / state["blocksize"])
        require(module.shape("weight.absmax", ["U8"] if self._is_nested else FLOATS, [1]) == (blocks,))
        if self._is_nested:
            require(module.shape(_NESTED[0], FLOATS, [1]) == (math.ceil(blocks / state["nested_blocksize"]),))
            require(module.shape(_NESTED[1], FLOATS, [1]) == (256,))

    def _by_block(self, part: str, size: int, first: int, last: int) -> Tensor:
        """Read a part that has a value for each block of `size`, and return the one for each place in a span."""
        values = self.module.values(part, first // size, math.ceil(last / size))
        return values[torch.arange(first, last, device="cpu") // size - first // size]

    def rows(self, start: int, stop: int) -> Tensor:
        module = self.module
        state = _parse_state(module.whole(self._state_part))
        self._require_fit(state)
        first = start * self.shape[-1]
        last = stop * self.shape[-1]
        size = state["blocksize"]
        blocks = (first // size, math.ceil(last / size))
        scales = module.values("weight.absmax", *blocks)
        if self._is_nested:
            factors = self._by_block(_NESTED[0], state["nested_blocksize"], *blocks)
            scales = look_up(module.whole(_NESTED[1]), scales) * factors + state["nested_offset"]
        per_word = 2 * self._word_bytes
        data = module.values("weight", first // per_word, math.ceil(last / per_word)).view(torch.uint8)
        codes = torch.stack([data >> 4, data & 15], 1).flatten()[first % per_word :][: last - first]
        places = torch.arange(first, last, device="cpu") // size - blocks[0]
        values = look_up(module.whole("weight.quant_map").float(), codes) * look_up(scales.float(), places)
        return values.view(-1, self.shape[-1])


class Bitsandbytes8Bit(PackedMatrix):
    """Each row is q × `SCB` / 127."""

    parts = ("weight", "SCB", "weight_format")
    methods = ("bitsandbytes",)

    def __init__(self, module: StoredModule) -> None:
        super().__init__(module)
        self.shape = module.shape("weight", ["I8"])
        require(module.shape("SCB", FLOATS, [1]) == self.shape[:1])
        self.row_bytes = self.shape[1] + 4

    def is_known_variant(self) -> bool:
        """Say whether it is stored by rows. Old versions could save a GPU's tiles."""
        stored = self.module.parts.get("weight_format")
        return not stored or (stored.kind == "U8" and not stored.shape and not self.module.typical("weight_format"))

    def rows(self, start: int, stop: int) -> Tensor:
        return self.module.rows("weight", start, stop) * self.module.values("SCB", start, stop).float()[:, None] / 127
