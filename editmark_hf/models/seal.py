"""A seal as it lies on one model: the pattern's signs, at a size for each channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.backup import Spill
from ..scheme.patterns import Imprint, Pattern
from ..seal.fisher import Channels
from ..seal.signs import steps
from .outlets import Outlet, find_outlets


@dataclass(frozen=True, repr=False)
class Seal:
    """A weight moves by its step in the pattern, times its input's size, times its output's."""

    pattern: Pattern | Imprint
    sizes: dict[Outlet, Channels]

    def applied(self, outlet: Outlet, values: Tensor, times: float = 1.0) -> Tensor:
        """A copy of the parameter's values with the seal added, or at -1 taken off again but for rounding."""
        result, size = values.clone(memory_format=torch.contiguous_format), self.sizes[outlet]
        inputs, outputs = times * size.inputs.to(values.device), size.outputs.to(values.device)[:, None]
        for index, matrix in enumerate(outlet.matrices(result)):
            drawn = steps(self.pattern, outlet.block, outlet.slot + index, matrix.shape, values.device)
            matrix.copy_(drawn.mul_(inputs).mul_(outputs).add_(matrix))
        return result

    def write(self, spill: Spill, progress: Progress = silent, times: float = 1.0) -> None:
        """Into the spill's model. Rolling back is the caller's job."""
        for done, outlet in enumerate(self.sizes):
            progress("Sealing", done, len(self.sizes))
            device = weights.device_of(spill.model.get_submodule(outlet.module))
            values = self.applied(outlet, spill.take(outlet.parameter).to(device), times)
            if not values.isfinite().all():
                raise EditMarkError(f"The seal overflows {values.dtype}. Load the model in bfloat16 or float32.")
            weights.write(spill.model, outlet.parameter, values)
        progress("Sealing", len(self.sizes), len(self.sizes))

    def stored(self) -> dict[str, Tensor]:
        """The sizes, which say nothing of the signs."""
        return packed(list(self.sizes.values()))

    @classmethod
    def restored(cls, model: Any, pattern: Pattern, stored: dict[str, Tensor]) -> "Seal":
        return cls(pattern, dict(zip(find_outlets(model), unpacked(stored), strict=True)))


def packed(channels: Sequence[Channels]) -> dict[str, Tensor]:
    return {f"{index} {side}": values for index, one in enumerate(channels) for side, values in vars(one).items()}


def unpacked(stored: dict[str, Tensor]) -> list[Channels]:
    return [Channels(stored[f"{index} inputs"], stored[f"{index} outputs"]) for index in range(len(stored) // 2)]
