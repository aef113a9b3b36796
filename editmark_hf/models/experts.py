"""Routed experts. They are most of such a model, and are stacks of matrices rather than linear modules."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..modeling.weights import is_projection

Stacks = dict[str, bool]
"""A module's stacked parameters by name, and whether each stores its matrices as (inputs, outputs)."""

_WRITERS = ("down", "w2", "output")


def writes(name: str) -> bool:
    """Whether an expert's matrix is its W_out."""
    return any(word in name for word in _WRITERS)


def _stacks(module: nn.Module, hidden: int) -> Stacks:
    found = {}
    for name, parameter in module.named_parameters():
        owner = module.get_submodule(name.rpartition(".")[0])
        if parameter.ndim > 1 and "bias" not in name and not is_projection(owner):
            # Where the class doesn't say, the side that meets the residual stream does.
            by_shape = parameter.shape[-1 if writes(name) else -2] == hidden
            found[name] = getattr(owner, "is_transposed", by_shape)
    return found


def routed(module: nn.Module, hidden: int, prefix: str = "") -> dict[str, Stacks]:
    """Each module of experts inside `module`, by name."""
    if "experts" in f"{prefix.rpartition('.')[2]} {type(module).__name__}".lower():
        if not isinstance(module, nn.ModuleList):
            return {prefix: stacks} if (stacks := _stacks(module, hidden)) else {}
    inner = (routed(child, hidden, f"{prefix}.{name}".lstrip(".")) for name, child in module.named_children())
    return {name: stacks for found in inner for name, stacks in found.items()}


def each(stack: Tensor, inputs_first: bool, change: Callable[[Tensor], Tensor]) -> Tensor:
    """A copy with each expert's matrix changed. `change` takes and returns (inputs, outputs)."""
    changed = torch.empty_like(stack, memory_format=torch.contiguous_format)
    for old, new in zip(stack.reshape(-1, *stack.shape[-2:]), changed.view(-1, *stack.shape[-2:]), strict=True):
        new.copy_(change(old) if inputs_first else change(old.T).T)
    return changed
