"""Attacks that move weights about: shuffling neurons, which changes no output, and dropping blocks."""

from typing import Any

import torch
from torch import Tensor, nn

from ...modeling import weights
from ...modeling.projections import (
    as_inputs_first,
    find_down_projections,
    is_attention,
    is_projection,
    projection_shape,
)
from ...modeling.weights import override_attribute
from ..target import AttackedModel, NotApplicableError

_LINEAR_INPUTS = ("up_proj", "w3")  # In a gated MLP, no nonlinearity stands between these and `down_proj`.


def _move(attacked: AttackedModel, name: str, order: Tensor, factors: Tensor, inputs: bool) -> None:
    """Reorder and scale a projection's inputs, or its outputs with their biases."""
    module: Any = attacked.model.get_submodule(name)
    stored = attacked.take(f"{name}.weight")
    order = order.to(stored.device)
    factors = factors.to(stored.device)
    matrix = as_inputs_first(module, stored)
    moved = matrix[order] * factors[:, None] if inputs else matrix[:, order] * factors
    weights.write(attacked.model, f"{name}.weight", as_inputs_first(module, moved))
    if not inputs and module.bias is not None:
        bias = attacked.take(f"{name}.bias")
        weights.write(attacked.model, f"{name}.bias", bias[order.to(bias.device)] * factors.to(bias.device))


def shuffle(attacked: AttackedModel, scale: float) -> None:
    """Reorder each MLP's neurons. Where it is gated, also rescale each by a factor of up to `scale`, either way."""
    generator = torch.Generator().manual_seed(0)
    shuffled = 0
    for projection in find_down_projections(attacked.model):
        module = attacked.model.get_submodule(projection.module)
        parent = projection.module.rpartition(".")[0]
        if not is_projection(module):
            continue
        width, hidden = projection_shape(module)
        input_projections = {
            name: projection_shape(other)[1] // width
            for name, other in attacked.model.get_submodule(parent).named_children()
            if is_projection(other) and other is not module and not is_attention(name)
            if projection_shape(other) in ((hidden, width), (hidden, 2 * width))
        }
        if not input_projections:
            continue
        order = torch.randperm(width, generator=generator, device="cpu")
        ones = torch.ones(width, device="cpu")
        is_gated = len(input_projections) > 1
        linear = next((name for name in _LINEAR_INPUTS if is_gated and name in input_projections), None)
        factors = scale ** (2 * torch.rand(width, generator=generator, device="cpu") - 1) if linear else ones
        for name, parts in input_projections.items():
            whole = torch.cat([order + part * width for part in range(parts)])
            _move(attacked, f"{parent}.{name}", whole, (factors if name == linear else ones).repeat(parts), False)
        _move(attacked, projection.module, order, 1 / factors, True)
        shuffled += 1
    if not shuffled:
        raise NotApplicableError("needs an MLP of linear modules")


def _set_blocks(blocks: nn.ModuleList, modules: list[nn.Module]) -> None:
    del blocks[:]
    blocks.extend(modules)


def drop(attacked: AttackedModel, count: float) -> None:
    """Remove a run of blocks from the marked one upwards, or as near as leaves the first and the last."""
    blocks = attacked.target.blocks
    all_blocks = list(attacked.target.blocks)
    if count > len(all_blocks) - 2:
        raise NotApplicableError(f"needs {int(count) + 2} blocks")
    first = max(1, min(attacked.target.index, len(all_blocks) - 1 - int(count)))
    kept = [index for index in range(len(all_blocks)) if not first <= index < first + int(count)]
    config = attacked.model.config.get_text_config()
    for name, value in list(vars(config).items()):
        if isinstance(value, list) and len(value) == len(all_blocks) and ("layer" in name or "block" in name):
            attacked.undo.enter_context(override_attribute(config, name, [value[index] for index in kept]))
    depth = config.attribute_map.get("num_hidden_layers", "num_hidden_layers")
    attacked.undo.enter_context(override_attribute(config, depth, len(kept)))
    for place, index in enumerate(kept):
        for module in all_blocks[index].modules():
            for name in {"layer_idx", "layer_id"} & {*vars(module)}:
                attacked.undo.enter_context(override_attribute(module, name, place))
    attacked.undo.callback(_set_blocks, blocks, all_blocks)
    _set_blocks(blocks, [all_blocks[index] for index in kept])
