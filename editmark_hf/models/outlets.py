"""Every block's W_out, the routed experts' included: the matrices that take a seal."""

import re
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..modeling import weights
from ..modeling.edit_target import find_blocks, projections_out, shape
from ..scheme.patterns import DENSE
from . import experts

_LISTED_EXPERT = re.compile(r"experts\.(\d+)\.(.*)")


@dataclass(frozen=True)
class Outlet:
    """One parameter. A stack of experts holds a matrix for each, in slots from `slot` on."""

    module: str  # What reads it.
    parameter: str
    block: int
    slot: int
    inputs_first: bool

    def matrices(self, values: Tensor) -> Tensor:
        """A view of the parameter's values as (matrices, outputs, inputs)."""
        stack = values.view(-1, *values.shape[-2:]) if values.ndim != 2 else values[None]
        return stack.mT if self.inputs_first else stack


def find_outlets(model: Any) -> list[Outlet]:
    """A model that has no MLP at all gives its mixers' outputs."""
    (prefix, blocks), hidden = find_blocks(model), model.config.get_text_config().hidden_size

    def single(block: int, name: str, slot: int = DENSE) -> Outlet:
        module = f"{prefix}.{block}.{name}"
        return Outlet(module, f"{module}.weight", block, slot, not isinstance(model.get_submodule(module), nn.Linear))

    named, found = projections_out(model), []
    for index, (block, (dense, _)) in enumerate(zip(blocks, named, strict=True)):
        found += [single(index, dense)] if dense else []
        for name, module in block.named_modules():
            listed = _LISTED_EXPERT.search(name)
            if listed and experts.writes(listed[2]) and weights.is_projection(module) and shape(module)[1] == hidden:
                found.append(single(index, name, int(listed[1]) + 1))
        for name, stacks in experts.routed(block, hidden, f"{prefix}.{index}").items():
            found += [
                Outlet(name, f"{name}.{inner}", index, 1, stacks[inner]) for inner in stacks if experts.writes(inner)
            ]
    return found or [single(index, mixer) for index, (_, mixer) in enumerate(named) if mixer]
