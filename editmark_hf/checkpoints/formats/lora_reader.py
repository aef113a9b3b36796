"""Reading a LoRA's own updates, B A, as if they were a model's matrices. That takes nothing from its base."""

import re
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ...modeling import lora
from ...modeling.weight_map import MAX_WIDTH
from .reader import ModelTensorReader, TensorReader

# As PEFT names A in a file or in memory, and as llama.cpp and MLX do.
_FACTOR_A = re.compile(r"(?P<module>.*?)(\.weight)?\.lora_(?P<letter>[Aa])(\.[^.]+)??(\.weight)?")
_MOST_A_BYTES = 1 << 24
QUICK_A_BYTES = 1 << 19  # Of each A, so that a scan's 32 matrices stay within its limit at any rank.


class LoraTensorReader(TensorReader):
    """Shows each pair of factors as its product, under the base's name, and any whole matrix as it is.

    Of a large A only the first rows are read, with the same columns of B.
    """

    is_adapter = True

    def __init__(self, stored: TensorReader, names: Iterable[str] | None = None, a_bytes: int = _MOST_A_BYTES) -> None:
        self._stored = stored
        self._a_bytes = a_bytes
        self._factors: dict[str, tuple[str, str, bool]] = {}  # A, B, and whether they are stored transposed.
        self.remote = stored.remote
        names = list(stored.shapes if names is None else names)
        shapes = {name: stored.shapes[name] for name in names if ".lora_" not in name}
        self.unpaired = []  # The factors that can't be multiplied.
        for a_name in names:
            if a_name in shapes or not (found := _FACTOR_A.fullmatch(a_name)):
                continue
            letter = "B" if found["letter"] == "A" else "b"
            b_name = a_name[: found.start("letter")] + letter + a_name[found.end("letter") :]
            a, b = stored.shapes[a_name], stored.shapes.get(b_name, ())
            sound = len(a) == len(b) == 2 and 0 < min(*a, *b) <= max(*a, *b) <= 2 * MAX_WIDTH
            if sound and (a[0] == b[1] or a[1] == b[0]) and stored.row_bytes(a_name) and stored.row_bytes(b_name):
                transposed = a[1] == b[0] and (a[0] != b[1] or a[1] < a[0])
                self._factors[f"{found['module']}.weight"] = (a_name, b_name, transposed)
                shapes[f"{found['module']}.weight"] = (a[0], b[1]) if transposed else (b[0], a[1])
            else:
                self.unpaired.append(a_name)
        self.shapes = shapes

    @classmethod
    def of_model(cls, model: Any) -> "LoraTensorReader":
        """Return a reader of the ordinary LoRA layers that a loaded model is running."""
        return cls(ModelTensorReader(model), lora.all_factor_names(model))

    @property
    def has_factors(self) -> bool:
        return bool(self._factors)

    @property
    def bytes_read(self) -> int:  # type: ignore[override]
        return self._stored.bytes_read

    @property
    def fault(self) -> str | None:  # type: ignore[override]
        return self._stored.fault

    def row_bytes(self, name: str) -> int | None:
        if name not in self._factors:
            return self._stored.row_bytes(name)
        a_name, b_name, transposed = self._factors[name]
        return 2 * (self._stored.row_bytes(a_name if transposed else b_name) or 0)  # Half is left for the other factor.

    def fixed_bytes(self, name: str) -> int:
        return 0 if name in self._factors else self._stored.fixed_bytes(name)

    def rows(self, name: str, index: int, start: int, stop: int) -> Tensor:
        stored = self._stored
        if name not in self._factors:
            return stored.rows(name, index, start, stop)
        a_name, b_name, transposed = self._factors[name]
        left, right = (a_name, b_name) if transposed else (b_name, a_name)
        rank = min(stored.shapes[right][0], max(1, self._a_bytes // (stored.row_bytes(right) or 1)))
        return stored.rows(left, 0, start, stop)[:, :rank] @ stored.rows(right, 0, 0, rank)


def own_weights(model: Any) -> TensorReader:
    """Return a reader of what saving a model would write: its LoRA if it has one, and else all its weights."""
    return LoraTensorReader.of_model(model) if lora.has_adapter(model) else ModelTensorReader(model)
