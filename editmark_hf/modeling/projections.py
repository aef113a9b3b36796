"""Which matrix is which: finding each block's `down_proj` in a loaded model, and the other matrices of the seal.

`down_proj` stands for an MLP's output projection, whatever a model calls it. Each has a block and a slot: slot 0 for a
dense or shared MLP, and slot e + 1 for routed expert e. The seal is written and read by role, block and slot.

`weight_map.py` finds them among stored tensors, with the same rules for names, which come first here.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from ..errors import EditMarkError
from ..scheme.patterns import DENSE_SLOT, Role
from .roles import Piece, other_slot, roles_of, split_outputs, split_tokens

DOWN_PROJ_NAMES = ("down_proj", "c_proj", "dense_4h_to_h", "fc_out", "fc2", "w2", "output_linear")
_ATTENTION = re.compile(r"attn|attention|mamba|conv|mixer(?!.*\.(up|down|gate)_proj)")
TOWER = re.compile(r"vision|visual|image|audio|speech")
EXPERT = re.compile(r"(?<!shared_)experts\.(?:(\d{1,9})\.)?")
_NOT_EVERY_TOKEN = re.compile(r"(^|\.)experts\.|router|per_layer|altup|laurel")  # Routed, or on a side path.

ExpertWeights = dict[str, bool]
"""A module's stacked expert parameters by name, and whether each stores its matrices as (inputs, outputs)."""


def is_attention(name: str) -> bool:
    """Say whether a module belongs to attention, or to another layer that mixes positions, rather than to an MLP."""
    return bool(_ATTENTION.search(name))


def _is_expert_down_proj(name: str) -> bool:
    return any(word in name for word in ("down", "w2", "output"))


def slot_of(path: str) -> int:
    """Return the slot of the matrix under a path. For a stack of experts, that is its first matrix's."""
    expert = EXPERT.search(path)
    return int(expert[1] or 0) + 1 if expert else DENSE_SLOT


def is_adapter_layer(module: nn.Module) -> bool:
    """Say whether a module is PEFT's wrapper around one of the base model's."""
    return isinstance(getattr(module, "base_layer", None), nn.Module)


def base_layer(module: Any) -> Any:
    """Return the base model's own module, from inside any adapter layers."""
    return base_layer(module.base_layer) if is_adapter_layer(module) else module


def is_projection(module: nn.Module) -> bool:
    return isinstance(module, (nn.Linear, Conv1D))


def named_projections(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yield the linear modules inside a module. One with an adapter counts once, under its name in the base model."""
    if is_projection(base_layer(module)):
        yield prefix, module
    elif not is_adapter_layer(module):
        for name, child in module.named_children():
            yield from named_projections(child, f"{prefix}.{name}".lstrip("."))


def is_inputs_first(module: nn.Module) -> bool:
    """Say whether a projection stores its weight as (inputs, outputs), as GPT-2's Conv1D does and Linear doesn't."""
    return not isinstance(base_layer(module), nn.Linear)


def projection_shape(module: Any) -> tuple[int, int]:
    """Return a projection's (inputs, outputs)."""
    module = base_layer(module)
    if hasattr(module, "quant_state"):  # bitsandbytes packs its weight into a column.
        return module.in_features, module.out_features
    rows, columns = module.weight.shape
    return (rows, columns) if is_inputs_first(module) else (columns, rows)


def as_inputs_first(module: nn.Module, matrix: Tensor) -> Tensor:
    """Turn a stored weight into (inputs, outputs), or back."""
    return matrix if is_inputs_first(module) else matrix.T


def find_blocks(model: Any) -> tuple[str, nn.ModuleList]:
    """Return the name and list of the decoder's blocks: its largest module list outside any vision or audio tower."""
    inside = {id(module) for module in model.get_decoder().modules()}
    stacks = [(name, module) for name, module in model.named_modules() if isinstance(module, nn.ModuleList)]
    stacks = [stack for stack in stacks if id(stack[1]) in inside and not TOWER.search(stack[0])] or stacks
    if not stacks:
        raise EditMarkError(f"{type(model).__name__} has no stack of blocks to edit. Use a causal language model.")
    return max(stacks, key=lambda stack: sum(parameter.numel() for parameter in stack[1].parameters()))


class BlockOutputs(NamedTuple):
    """The names, inside a block, of the projections that write to the residual stream for every token."""

    mlp: str | None = None  # Of a dense or shared MLP.
    attention: str | None = None  # Or of a state-space layer.


def _mixes_positions(block: nn.Module, name: str) -> bool:
    """Say whether a block's projection belongs to attention or a state-space layer, rather than to an MLP.

    Some models call every part of a block its `mixer`. What that part holds then decides: heads or a convolution.
    """
    outer, mixer, inner = name.partition("mixer.")
    if not mixer:
        return is_attention(name)
    parts = list(block.get_submodule(f"{outer}mixer").modules())
    has_heads = any(hasattr(part, attribute) for part in parts for attribute in ("head_dim", "num_heads", "is_causal"))
    return has_heads or any(isinstance(part, nn.Conv1d) for part in parts) or is_attention(outer + inner)


def _block_outputs(block: nn.Module, hidden: int) -> BlockOutputs:
    """Find a block's output projections, as the linear modules whose outputs have the hidden size."""
    if hasattr(block, "cross_attn") and not hasattr(block, "self_attn"):  # It attends to images, and text skips it.
        return BlockOutputs()
    names = [
        name
        for name, module in named_projections(block)
        if projection_shape(module)[1] == hidden and not _NOT_EVERY_TOKEN.search(name)
    ]
    attention = [name for name in names if _mixes_positions(block, name)]
    # Some norms and routers have a small MLP of their own.
    aside = tuple(
        f"{name}." for name, module in block.named_modules() if type(module).__name__.endswith(("Norm", "Router"))
    )
    mlp = [name for name in names if name not in attention and not name.startswith(aside)]
    # Shapes alone decide, unless the MLP is as wide as the stream. Then the usual names do.
    widths = {name: projection_shape(block.get_submodule(name))[0] for name in mlp}
    mlp.sort(key=lambda name: (widths[name] != hidden, name.endswith(DOWN_PROJ_NAMES)))
    attention.sort(key=lambda name: name.rpartition(".")[2] in ("o_proj", "out_proj", "c_proj", "dense"))
    return BlockOutputs(mlp[-1] if mlp else None, attention[-1] if attention else None)


def output_projection_names(model: Any) -> list[BlockOutputs]:
    hidden = getattr(model.config.get_text_config(), "hidden_size", None)
    if hidden is None:
        raise EditMarkError(
            f"{type(model).__name__} has no one hidden size, so its blocks' outputs can't be found. "
            "Use a model with one stack of blocks."
        )
    return [_block_outputs(block, hidden) for block in find_blocks(model)[1]]


def _expert_weights(module: nn.Module, hidden: int) -> ExpertWeights:
    """Return the stacked matrices of one module of experts."""
    found = {}
    for name, parameter in module.named_parameters():
        owner = module.get_submodule(name.rpartition(".")[0])
        if parameter.ndim > 1 and "bias" not in name and not is_projection(owner):
            # Where the class doesn't say, the side that meets the residual stream does.
            by_shape = parameter.shape[-1 if _is_expert_down_proj(name) else -2] == hidden
            found[name] = getattr(owner, "is_transposed", by_shape)
    return found


def find_experts(module: nn.Module, hidden: int, prefix: str = "") -> dict[str, ExpertWeights]:
    """Find the modules inside `module` that hold routed experts as stacked parameters, rather than as Linears."""
    if "experts" in f"{prefix.rpartition('.')[2]} {type(module).__name__}".lower():
        if not isinstance(module, nn.ModuleList):
            return {prefix: stacks} if (stacks := _expert_weights(module, hidden)) else {}
    inner = (find_experts(child, hidden, f"{prefix}.{name}".lstrip(".")) for name, child in module.named_children())
    return {name: stacks for found in inner for name, stacks in found.items()}


@dataclass(frozen=True)
class SealedParameter:
    """A parameter that takes the seal. A stack of experts holds a matrix for each, in the slots from `slot` on."""

    module: str  # The module whose forward pass uses it.
    parameter: str
    block: int
    slot: int
    inputs_first: bool
    pieces: tuple[Piece, ...] = (Piece(Role.DOWN, 0, sys.maxsize),)

    @property
    def role(self) -> Role:
        """The role of its first outputs."""
        return self.pieces[0].role

    def matrices(self, values: Tensor) -> Tensor:
        """Return a view of the parameter's values as (matrices, outputs, inputs)."""
        stack = values.view(-1, *values.shape[-2:]) if values.ndim != 2 else values[None]
        return stack.mT if self.inputs_first else stack


def _dense_projection(model: Any, prefix: str, block: int, name: str) -> SealedParameter:
    module = f"{prefix}.{block}.{name}"
    return SealedParameter(
        module, f"{module}.weight", block, slot_of(name), is_inputs_first(model.get_submodule(module))
    )


def attention_outputs(model: Any) -> list[SealedParameter]:
    """Return the output projection of each block's attention or state-space layer."""
    prefix = find_blocks(model)[0]
    outputs = enumerate(output_projection_names(model))
    return [_dense_projection(model, prefix, index, names.attention) for index, names in outputs if names.attention]


def _mlp_outputs(model: Any) -> list[SealedParameter]:
    prefix, blocks = find_blocks(model)
    hidden = model.config.get_text_config().hidden_size
    outputs = output_projection_names(model)
    found = []
    for index, block in enumerate(blocks):
        if mlp := outputs[index].mlp:
            found.append(_dense_projection(model, prefix, index, mlp))
        for name, module in named_projections(block):
            expert = EXPERT.search(name)
            if expert and expert[1] and _is_expert_down_proj(name[expert.end() :]):
                if projection_shape(module)[1] == hidden:
                    found.append(_dense_projection(model, prefix, index, name))
        for name, stacks in find_experts(block, hidden, f"{prefix}.{index}").items():
            for inner in filter(_is_expert_down_proj, stacks):
                found.append(SealedParameter(name, f"{name}.{inner}", index, DENSE_SLOT + 1, stacks[inner]))
    return found


def has_mlp(model: Any) -> bool:
    return bool(_mlp_outputs(model))


def find_down_projections(model: Any) -> list[SealedParameter]:
    """Return every block's `down_proj`, the experts' included. A model with no MLP gives its attention outputs.

    Buyers' stored patches, and the seal's first version, depend on this rule.
    """
    return _mlp_outputs(model) or attention_outputs(model)


def matrix_shape(model: Any, sealed: SealedParameter) -> tuple[int, ...]:
    """Return the (outputs, inputs) of each of a parameter's matrices."""
    module = model.get_submodule(sealed.module)
    if is_projection(base_layer(module)):
        return projection_shape(module)[::-1]
    return tuple(sealed.matrices(model.get_parameter(sealed.parameter)).shape[1:])


def _other_matrices(model: Any, prefix: str, block: int, down: list[SealedParameter]) -> Iterator[SealedParameter]:
    """Yield a block's matrices but for its routers, and for its `down_proj` matrices, which are given."""
    path = f"{prefix}.{block}"
    module = model.get_submodule(path)
    hidden = model.config.get_text_config().hidden_size
    by_name = {name: _dense_projection(model, prefix, block, name) for name, _ in named_projections(module)}
    for name, stacks in find_experts(module, hidden).items():
        for inner, inputs_first in stacks.items():
            stack = SealedParameter(f"{path}.{name}", f"{path}.{name}.{inner}", block, DENSE_SLOT + 1, inputs_first)
            by_name[f"{name}.{inner.removesuffix('.weight')}"] = stack
    known = {one.parameter for one in down}
    roles = {name: roles_of(name) for name, one in by_name.items() if one.parameter not in known}
    attention = (matrix_shape(model, by_name[name])[1] for name in roles if roles[name] == (Role.OUTPUT,))
    queries = next(attention, hidden)
    neurons = {one.slot: matrix_shape(model, one)[1] for one in down}
    for name in filter(roles.get, roles):
        one = by_name[name]
        outputs, inputs = matrix_shape(model, one)
        slot = other_slot(outputs, inputs) if roles[name] == (Role.OTHER,) else one.slot
        yield replace(one, slot=slot, pieces=split_outputs(roles[name], outputs, queries, neurons.get(one.slot)))


def find_block_matrices(model: Any) -> list[SealedParameter]:
    """Return every matrix in the blocks that takes the seal. One that several blocks share counts in the first."""
    prefix, blocks = find_blocks(model)
    down = _mlp_outputs(model)
    found: dict[int, SealedParameter] = {}
    for block in range(len(blocks)):
        own = [one for one in down if one.block == block]
        for one in [*own, *_other_matrices(model, prefix, block, own)]:
            module = base_layer(model.get_submodule(one.module))
            found.setdefault(id(module.weight if is_projection(module) else model.get_parameter(one.parameter)), one)
    return list(found.values())


def tied_names(model: Any, name: str) -> list[str]:
    """Return a parameter's other names. Offloading gives each its own tensor, so then the model's own list tells."""
    parameter = model.get_parameter(name)
    listed = getattr(model, "all_tied_weights_keys", None) or {}
    source = listed.get(name, name)
    return [
        other
        for other, tensor in model.named_parameters(remove_duplicate=False)
        if other != name
        and (tensor is parameter or ((tensor.is_meta or parameter.is_meta) and listed.get(other, other) == source))
    ]


def token_table_names(model: Any) -> dict[Role, str]:
    """Return the names of the modules of the embeddings and the head, of those that the model has."""
    names = {module: name for name, module in model.named_modules()}
    modules = {Role.EMBEDDINGS: model.get_input_embeddings(), Role.HEAD: model.get_output_embeddings()}
    return {role: names[one] for role, one in modules.items() if isinstance(one, (nn.Embedding, nn.Linear))}


def has_tied_head(model: Any) -> bool:
    names = [f"{module}.weight" for module in token_table_names(model).values()]
    return len(names) == 2 and names[1] in tied_names(model, names[0])


def find_token_tables(model: Any) -> list[SealedParameter]:
    """Return the embeddings, and then the head unless it is tied to them. Each has a row for every token."""
    found = []
    for role, module in token_table_names(model).items():
        pieces = split_tokens(role, len(model.get_submodule(module).weight))
        found.append(SealedParameter(module, f"{module}.weight", 0, DENSE_SLOT, False, pieces))
    return found[:1] if has_tied_head(model) else found
