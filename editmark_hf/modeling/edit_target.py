"""Finding the matrix to edit, W_out, from a model's structure."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import EditMarkError
from ..models.names import OUTPUTS, TOWER, is_mixer
from . import weights

_ROUTED = re.compile(r"(^|\.)experts\.|router|per_layer|altup|laurel")
_COMPILED = "._orig_mod"
_DEEP, _FEWEST_ABOVE = 12, 6  # Blocks. The second includes the edited one.
_ADDED_ROWS = 512  # At a time, so that no float32 copy of the whole matrix is made.
_LARGE_INPUTS, _LARGE_OUTPUTS = 8192, 2048


def shape(module: Any) -> tuple[int, int]:
    """A projection's (inputs, outputs). GPT-2's Conv1D stores them in this order, and Linear in the other."""
    rows, columns = module.weight.shape
    return (columns, rows) if isinstance(module, nn.Linear) else (rows, columns)


def oriented(module: nn.Module, matrix: Tensor) -> Tensor:
    """Turn a stored weight into (inputs, outputs), or back."""
    return matrix.T if isinstance(module, nn.Linear) else matrix


@dataclass(frozen=True, repr=False)
class Site:
    """One projection inside one of a model's blocks."""

    model: Any
    name: str
    blocks: nn.ModuleList
    index: int

    @property
    def module(self) -> nn.Module:
        module: nn.Module = self.model.get_submodule(self.name)
        return module

    @property
    def saved_name(self) -> str:
        """The name that it has once the model is saved, without the wrappers of compiled blocks."""
        return self.name.replace(_COMPILED, "")

    @property
    def parameter(self) -> str:
        return f"{self.name}.weight"

    @property
    def device(self) -> torch.device:
        return weights.device_of(self.module)

    @property
    def devices(self) -> list[torch.device]:
        """The model's, this one's first."""
        return list(dict.fromkeys([self.device, *weights.devices(self.model)]))

    @property
    def is_large(self) -> bool:
        """Whether the layer is as wide as in models of a billion parameters and more."""
        inputs, outputs = shape(self.module)
        return inputs >= _LARGE_INPUTS or outputs >= _LARGE_OUTPUTS

    def add(self, base: Tensor, delta: Tensor) -> None:
        """Store `base` + `delta`, where `base` is in the stored layout and `delta` is (inputs, outputs)."""
        values = base.to(delta.device, copy=True)
        changes = oriented(self.module, delta).split(_ADDED_ROWS)
        for rows, change in zip(values.split(_ADDED_ROWS), changes, strict=True):
            rows.copy_(rows.to(change) + change)
        if not (values.amin().isfinite() & values.amax().isfinite()):
            raise EditMarkError(f"The edit overflows {base.dtype}. Load the model in bfloat16 or float32.")
        weights.write(self.model, self.parameter, values)


def find_blocks(model: Any) -> tuple[str, nn.ModuleList]:
    """The decoder's stack of blocks: its largest module list, apart from any vision or audio tower."""
    inside = {id(module) for module in model.get_decoder().modules()}
    stacks = [(name, module) for name, module in model.named_modules() if isinstance(module, nn.ModuleList)]
    stacks = [stack for stack in stacks if id(stack[1]) in inside and not TOWER.search(stack[0])] or stacks
    if not stacks:
        raise EditMarkError(f"{type(model).__name__} has no stack of blocks to edit. Use a causal language model.")
    return max(stacks, key=lambda stack: sum(parameter.numel() for parameter in stack[1].parameters()))


def _candidates(block: nn.Module, hidden: int) -> tuple[str | None, str | None]:
    """The names of a block's dense or shared MLP output, and of its attention or state-space output."""
    writers = [
        name
        for name, module in block.named_modules()
        if weights.is_projection(module) and shape(module)[1] == hidden and not _ROUTED.search(name)
    ]
    mixers = [name for name in writers if is_mixer(name)]
    dense = [name for name in writers if name not in mixers]
    # Shapes alone decide, unless the MLP is as wide as the stream. Then the usual names do.
    dense.sort(key=lambda name: (shape(block.get_submodule(name))[0] != hidden, name.endswith(OUTPUTS)))
    mixers.sort(key=lambda name: name.rpartition(".")[2] in ("o_proj", "out_proj", "c_proj", "dense"))
    return (dense[-1] if dense else None), (mixers[-1] if mixers else None)


def _sees_only(block: nn.Module) -> bool:
    return hasattr(block, "cross_attn") and not hasattr(block, "self_attn")


def projections_out(model: Any) -> list[tuple[str | None, str | None]]:
    """Those two names for each block. One that only attends to images is skipped for text."""
    hidden = model.config.get_text_config().hidden_size
    return [(None, None) if _sees_only(block) else _candidates(block, hidden) for block in find_blocks(model)[1]]


def own_name(model: Any, layer: str) -> str | None:
    """What this model calls a layer that was named in another class of it: with its towers, say, or compiled."""
    with suppress(EditMarkError):
        prefix, blocks = find_blocks(model)
        wanted = re.sub(r"^.*?\.(?=\d+\.)", "", layer.replace(_COMPILED, ""))
        names = {name.replace(_COMPILED, ""): name for name, _ in blocks.named_modules()}
        if inner := names.get(layer.removeprefix(f"{prefix}.")) or names.get(wanted):
            return f"{prefix}.{inner}"
    return None


def _default_depths(blocks: int) -> tuple[int, ...]:
    """Return the block that is edited by default, and then the middle one if earlier releases edited that.

    Every block above an edit costs time, and adds its rounding errors to the answers once the model is quantised. But
    an edit needs enough blocks above it to act through: with four, gpt2's mark is lost to a thief's own edit.
    """
    if blocks >= _DEEP:
        return min(2 * blocks // 3, blocks - _FEWEST_ABOVE), blocks // 2
    return (blocks // 3,)


def _nearest_block(projections: list[tuple[str | None, str | None]], depth: int) -> int:
    """Any MLP beats an attention output."""
    ranks = [(not dense, not mixer, abs(index - depth), -index) for index, (dense, mixer) in enumerate(projections)]
    return ranks.index(min(ranks))


def default_sites(model: Any) -> list[Site]:
    """Return every place where a release of this package puts a mark by default, today's first."""
    found = projections_out(model)
    blocks = dict.fromkeys(_nearest_block(found, depth) for depth in _default_depths(len(found)))
    return [find_site(model, block) for block in blocks]


def find_site(model: Any, layer: int | str | None = None) -> Site:
    prefix, blocks = find_blocks(model)
    if isinstance(layer, str):
        return _named(model, prefix, blocks, layer)
    found = projections_out(model)
    if layer is None:
        layer = _nearest_block(found, _default_depths(len(blocks))[0])
    if not -len(blocks) <= layer < len(blocks):
        raise EditMarkError(f"There is no layer {layer}. Choose one from 0 to {len(blocks) - 1}, or leave it out.")
    index = layer % len(blocks)
    name = found[index][0] or found[index][1]
    if name is None:
        raise EditMarkError(f"Layer {index} has no output projection to edit. Name a linear module with `layer`.")
    return Site(model, f"{prefix}.{index}.{name}", blocks, index)


def _named(model: Any, prefix: str, blocks: nn.ModuleList, layer: str) -> Site:
    wanted = "." + layer.removesuffix(".weight")
    matches = [
        Site(model, f"{prefix}.{index}.{name}", blocks, index)
        for index, block in enumerate(blocks)
        for name, module in block.named_modules()
        if weights.is_projection(module) and f".{prefix}.{index}.{name}".endswith(wanted)
    ]
    if len(matches) != 1:
        raise EditMarkError(
            f"The layer {layer!r} matches {len(matches)} linear modules in the model's blocks. "
            f"Give a block's index, or one full name such as {find_site(model).name!r}."
        )
    return matches[0]
