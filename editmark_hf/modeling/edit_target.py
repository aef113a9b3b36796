"""Choosing the target module of the edit: the one `down_proj` that the answers are written into."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import EditMarkError
from . import weights
from .projections import (
    BlockOutputs,
    as_inputs_first,
    find_blocks,
    named_projections,
    output_projection_names,
    projection_shape,
)

_COMPILED = "._orig_mod"  # What `torch.compile` adds to a module's name.
_DEEP = 12  # Blocks in a model that counts as deep.
_FEWEST_ABOVE = 6  # Blocks that an edit needs above it, the edited one included.
_ADDED_ROWS = 512  # At a time, so that no float32 copy of the whole matrix is made.
_LARGE_INPUTS = 8192
_LARGE_OUTPUTS = 2048


@dataclass(frozen=True, repr=False)
class EditTarget:
    """The projection that is edited, with its model and the index of its block."""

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
        """The module's name once the model is saved, without the wrappers of compiled blocks."""
        return self.name.replace(_COMPILED, "")

    @property
    def parameter(self) -> str:
        return f"{self.name}.weight"

    @property
    def device(self) -> torch.device:
        return weights.device_of(self.module)

    @property
    def devices(self) -> list[torch.device]:
        """All the model's devices, this module's first."""
        return list(dict.fromkeys([self.device, *weights.devices(self.model)]))

    @property
    def is_large(self) -> bool:
        """Whether the layer is as wide as in models of a billion parameters and more."""
        inputs, outputs = projection_shape(self.module)
        return inputs >= _LARGE_INPUTS or outputs >= _LARGE_OUTPUTS

    def add(self, base: Tensor, delta: Tensor) -> None:
        """Set the weight to `base` + `delta`, where `base` is in the stored layout and `delta` is (inputs, outputs)."""
        values = base.to(delta.device, copy=True)
        changes = as_inputs_first(self.module, delta).split(_ADDED_ROWS)
        for rows, change in zip(values.split(_ADDED_ROWS), changes, strict=True):
            rows.copy_(rows.to(change) + change)
        if not (values.amin().isfinite() & values.amax().isfinite()):
            raise EditMarkError(f"The edit overflows {base.dtype}. Load the model in bfloat16 or float32.")
        weights.write(self.model, self.parameter, values)


def local_layer_name(model: Any, layer: str) -> str | None:
    """Return this model's name for a layer that was named in another class of it, such as one with a vision tower."""
    with suppress(EditMarkError):
        prefix, blocks = find_blocks(model)
        wanted = re.sub(r"^.*?\.(?=\d+\.)", "", layer.replace(_COMPILED, ""))
        names = {name.replace(_COMPILED, ""): name for name, _ in named_projections(blocks)}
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


def tied_projections(model: Any) -> set[str]:
    """Return the names of the blocks' projections that share their weight with another, as Zamba's MLPs do."""
    prefix, blocks = find_blocks(model)
    uses = Counter(id(parameter) for _, parameter in blocks.named_parameters(remove_duplicate=False))
    return {f"{prefix}.{name}" for name, module in named_projections(blocks) if uses[id(module.weight)] > 1}


def _untied_outputs(model: Any) -> list[BlockOutputs]:
    """Return each block's output projections, without the tied ones. An edit to one would act in several blocks."""
    prefix, tied = find_blocks(model)[0], tied_projections(model)
    return [
        BlockOutputs(*(None if f"{prefix}.{index}.{name}" in tied else name for name in names))
        for index, names in enumerate(output_projection_names(model))
    ]


def _nearest_block(outputs: list[BlockOutputs], depth: int) -> int:
    """Return the block nearest to `depth` that has an MLP, or failing that an attention output."""
    ranks = [(not mlp, not attention, abs(index - depth), -index) for index, (mlp, attention) in enumerate(outputs)]
    return ranks.index(min(ranks))


def default_targets(model: Any) -> list[EditTarget]:
    """Return every place where a release of this package puts a mark by default, today's first."""
    outputs = _untied_outputs(model)
    blocks = dict.fromkeys(_nearest_block(outputs, depth) for depth in _default_depths(len(outputs)))
    return [find_edit_target(model, block) for block in blocks]


def find_edit_target(model: Any, layer: int | str | None = None) -> EditTarget:
    """Return the target for a block's index or a module's name. By default it is about two thirds of the way up."""
    prefix, blocks = find_blocks(model)
    if isinstance(layer, str):
        return _target_by_name(model, prefix, blocks, layer)
    outputs = _untied_outputs(model)
    if layer is None:
        layer = _nearest_block(outputs, _default_depths(len(blocks))[0])
    if not -len(blocks) <= layer < len(blocks):
        raise EditMarkError(f"There is no layer {layer}. Choose one from 0 to {len(blocks) - 1}, or leave it out.")
    index = layer % len(blocks)
    name = outputs[index].mlp or outputs[index].attention
    if name is None:
        raise EditMarkError(f"Layer {index} has no output projection to edit. Name a linear module with `layer`.")
    return EditTarget(model, f"{prefix}.{index}.{name}", blocks, index)


def _target_by_name(model: Any, prefix: str, blocks: nn.ModuleList, layer: str) -> EditTarget:
    wanted = "." + layer.removesuffix(".weight")
    matches = [
        EditTarget(model, f"{prefix}.{index}.{name}", blocks, index)
        for index, block in enumerate(blocks)
        for name, _ in named_projections(block)
        if f".{prefix}.{index}.{name}".endswith(wanted)
    ]
    if len(matches) != 1:
        raise EditMarkError(
            f"The layer {layer!r} matches {len(matches)} linear modules in the model's blocks. "
            f"Give a block's index, or one full name such as {find_edit_target(model).name!r}."
        )
    return matches[0]
