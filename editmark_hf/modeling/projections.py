"""Finding each block's W_out among a model's tensors, from their names and shapes alone."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..checkpoints.formats.reader import TensorReader
from ..errors import EditMarkError
from ..scheme.patterns import DENSE_SLOT
from . import weights
from .weights import is_projection

_ATTENTION = re.compile(r"attn|attention|mamba|mixer|conv")
_TOWER = re.compile(r"vision|visual|image|audio|speech")
_DOWN_PROJ_NAMES = ("down_proj", "c_proj", "dense_4h_to_h", "fc_out", "fc2", "w2", "output_linear")


def is_attention(name: str) -> bool:
    """Whether a module belongs to attention, or to whatever else mixes positions, rather than to an MLP."""
    return bool(_ATTENTION.search(name))


ExpertWeights = dict[str, bool]
"""A module's stacked parameters by name, and whether each stores its matrices as (inputs, outputs)."""

_EXPERT_DOWN_PROJ_WORDS = ("down", "w2", "output")


def _is_expert_down_proj(name: str) -> bool:
    """Whether an expert's matrix is its W_out."""
    return any(word in name for word in _EXPERT_DOWN_PROJ_WORDS)


def _expert_weights(module: nn.Module, hidden: int) -> ExpertWeights:
    found = {}
    for name, parameter in module.named_parameters():
        owner = module.get_submodule(name.rpartition(".")[0])
        if parameter.ndim > 1 and "bias" not in name and not is_projection(owner):
            # Where the class doesn't say, the side that meets the residual stream does.
            by_shape = parameter.shape[-1 if _is_expert_down_proj(name) else -2] == hidden
            found[name] = getattr(owner, "is_transposed", by_shape)
    return found


def find_experts(module: nn.Module, hidden: int, prefix: str = "") -> dict[str, ExpertWeights]:
    """Each module of experts inside `module`, by name."""
    if "experts" in f"{prefix.rpartition('.')[2]} {type(module).__name__}".lower():
        if not isinstance(module, nn.ModuleList):
            return {prefix: stacks} if (stacks := _expert_weights(module, hidden)) else {}
    inner = (find_experts(child, hidden, f"{prefix}.{name}".lstrip(".")) for name, child in module.named_children())
    return {name: stacks for found in inner for name, stacks in found.items()}


def map_matrices(stack: Tensor, inputs_first: bool, change: Callable[[Tensor], Tensor]) -> Tensor:
    """A copy with each expert's matrix changed. `change` takes and returns (inputs, outputs)."""
    changed = torch.empty_like(stack, memory_format=torch.contiguous_format)
    for old, new in zip(stack.reshape(-1, *stack.shape[-2:]), changed.view(-1, *stack.shape[-2:]), strict=True):
        new.copy_(change(old) if inputs_first else change(old.T).T)
    return changed


_LISTED_EXPERT = re.compile(r"experts\.(\d+)\.(.*)")


@dataclass(frozen=True)
class DownProjection:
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


def find_down_projections(model: Any) -> list[DownProjection]:
    """A model that has no MLP at all gives its mixers' outputs."""
    (prefix, blocks), hidden = find_blocks(model), model.config.get_text_config().hidden_size

    def single(block: int, name: str, slot: int = DENSE_SLOT) -> DownProjection:
        module = f"{prefix}.{block}.{name}"
        return DownProjection(
            module, f"{module}.weight", block, slot, not isinstance(model.get_submodule(module), nn.Linear)
        )

    named, found = output_projection_names(model), []
    for index, (block, (dense, _)) in enumerate(zip(blocks, named, strict=True)):
        found += [single(index, dense)] if dense else []
        for name, module in block.named_modules():
            listed = _LISTED_EXPERT.search(name)
            if (
                listed
                and _is_expert_down_proj(listed[2])
                and weights.is_projection(module)
                and projection_shape(module)[1] == hidden
            ):
                found.append(single(index, name, int(listed[1]) + 1))
        for name, stacks in find_experts(block, hidden, f"{prefix}.{index}").items():
            found += [
                DownProjection(name, f"{name}.{inner}", index, 1, stacks[inner])
                for inner in stacks
                if _is_expert_down_proj(inner)
            ]
    return found or [single(index, mixer) for index, (_, mixer) in enumerate(named) if mixer]


MAX_BLOCKS, MAX_EXPERTS, MAX_WIDTH = 512, 4096, 1 << 17
_MAX_FAMILIES, _MAX_MATRICES = 8, 1 << 16
_STORED_NAMES = "|".join((*_DOWN_PROJ_NAMES, "ffn_down", "ffn_down_exps", "ffn_down_shexp"))
_IN_BLOCK = re.compile(r"((?:[^.]*\.)*?)(\d{1,9})\.(.*)")
_DOWN_PROJ = re.compile(
    rf"(?P<path>(?:.*\.)?)(?P<name>{_STORED_NAMES})(?:\.(?P<expert>\d{{1,9}}))?(?:\.base_layer)?"
    r"(?:\.weight|(?P<quantised>\..*|_blocks))?"
)
_EXPERT = re.compile(r"(?<!shared_)experts\.(?:(\d{1,9})\.)?")
_NOT_A_MATRIX = re.compile(r"lora|scale|shift|zero|bias|norm")
_PLAIN = (".weight", ".base_layer.weight")
_EMBEDDINGS = re.compile(r"(^|\.)(embed_tokens|wte|token_embd|word_embeddings|embed_in|tok_embeddings)\.(\w+\.)?weight")

Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class StoredMatrix:
    tensor: str
    index: int  # In the tensor's stack.
    block: int
    slot: int
    stored: tuple[int, ...]  # Rows and columns.
    inputs_first: bool = False

    @property
    def size(self) -> tuple[int, ...]:
        """(outputs, inputs)"""
        return self.stored[::-1] if self.inputs_first else self.stored


MatrixLayout = list[StoredMatrix]
"""One guess at which matrices are W_out, and which way round they lie. No two share a block and a slot."""


@dataclass(frozen=True)
class WeightMap:
    layouts: list[MatrixLayout]
    packed: list[str]  # Tensors that are W_out, and can't be read for sure.


def _is_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and 1 < min(shape[-2:]) <= max(shape[-2:]) <= MAX_WIDTH and math.prod(shape) > 0


def _hidden_sizes(shapes: Shapes) -> set[int]:
    """What the residual stream's width may be: the size that most tensors have, or the longest table's."""
    counts = Counter(size for name, shape in shapes.items() if "scale" not in name for size in {*shape[-2:]} - {1})
    most = max(counts.values(), default=0)
    table = max((shape for shape in shapes.values() if len(shape) == 2), default=())
    return {size for size, count in counts.items() if count == most} | {*table[1:]}


def _orientations(matrices: MatrixLayout, widths: set[int]) -> list[MatrixLayout]:
    """The side that is as wide as the stream is the outputs. Where that doesn't tell, both ways are tried."""

    def turned(matrix: StoredMatrix, otherwise: bool) -> StoredMatrix:
        rows, columns = (size in widths for size in matrix.stored)
        return replace(matrix, inputs_first=otherwise if rows == columns else columns)

    unique = {(one.block, one.slot): one for one in matrices if one.block < MAX_BLOCKS and one.slot <= MAX_EXPERTS}
    first, second = ([turned(unique[place], mode) for place in sorted(unique)] for mode in (False, True))
    return [first] * bool(first) + [second] * (first != second)


def _matrices(name: str, shape: tuple[int, ...], block: int, slot: int, tensors: int) -> Iterator[StoredMatrix]:
    """`tensors` is how many may share the limit on matrices."""
    if len(shape) == 2:
        yield StoredMatrix(name, 0, block, slot, shape)
    else:
        count = min(shape[0], max(1, _MAX_MATRICES // tensors))
        yield from (StoredMatrix(name, index, block, index + 1, shape[1:]) for index in range(count))


def _map_by_name(reader: TensorReader, shapes: Shapes) -> WeightMap:
    stacks: dict[str, dict[str, re.Match[str]]] = defaultdict(dict)
    for name in shapes:
        if inside := _IN_BLOCK.fullmatch(name):
            stacks[inside[1]][name] = inside
    stack = max(stacks.values(), key=lambda names: sum(math.prod(shapes[name]) for name in names), default={})
    down_projections = {name: found for name, inside in stack.items() if (found := _DOWN_PROJ.fullmatch(inside[3]))}
    matrices: MatrixLayout = []
    packed = []
    for name, found in down_projections.items():
        if found["name"] == "c_proj" and is_attention(found["path"]):
            continue
        if extra := found["quantised"]:
            if (
                _NOT_A_MATRIX.search(extra)
                or {name.removesuffix(extra) + end for end in _PLAIN} & down_projections.keys()
            ):
                continue
        legible = _is_stack(shapes[name]) and reader.row_bytes(name)
        if extra or not legible:  # A quantiser's bytes may be plain weights, and so detect. They can't clear.
            packed.append(name)
        if not legible:
            continue
        routed = _EXPERT.search(found["path"])
        slot = int(found["expert"] or (routed and routed[1]) or 0) + 1 if routed or found["expert"] else DENSE_SLOT
        matrices += _matrices(name, shapes[name], int(stack[name][2]), slot, len(down_projections))
    return WeightMap(_orientations(matrices, _hidden_sizes(shapes)), packed)


def _natural_order(name: str) -> list[tuple[int, str]]:
    return [(len(part) * part.isdecimal(), part) for part in re.split(r"(\d+)", name)]


def _map_by_shape(reader: TensorReader, shapes: Shapes) -> WeightMap:
    """Under unknown names, each family of like matrices may be the one. Their order gives their blocks."""
    families: dict[tuple[str, tuple[int, ...]], list[str]] = defaultdict(list)
    for name, shape in shapes.items():
        if _is_stack(shape) and not _NOT_A_MATRIX.search(name):
            families[re.sub(r"\d+", "", name, count=1), shape].append(name)
    repeated = [sorted(names, key=_natural_order)[:MAX_BLOCKS] for names in families.values() if len(names) > 1]
    repeated.sort(key=lambda names: -len(names) * math.prod(shapes[names[0]]))
    layouts, packed, widths = [], [], _hidden_sizes(shapes)
    for names in repeated[:_MAX_FAMILIES]:
        plain = {block: name for block, name in enumerate(names) if reader.row_bytes(name)}
        packed += sorted({*names} - {*plain.values()})
        among = len(names) * _MAX_FAMILIES
        matrices = [
            one for block, name in plain.items() for one in _matrices(name, shapes[name], block, DENSE_SLOT, among)
        ]
        layouts += _orientations(matrices, widths)
    return WeightMap(layouts, packed)


def _text_model_shapes(reader: TensorReader) -> Shapes:
    return {name: shape for name, shape in reader.shapes.items() if not _TOWER.search(name)} or reader.shapes


def map_weights(reader: TensorReader) -> WeightMap:
    shapes = _text_model_shapes(reader)
    named = _map_by_name(reader, shapes)
    return named if named.layouts or named.packed else _map_by_shape(reader, shapes)


def find_embeddings(reader: TensorReader, width: int) -> str | None:
    """The table of tokens: by its name, or else the first of the longest matrices that are as wide as the stream."""
    shapes = _text_model_shapes(reader)
    tables = [name for name, shape in shapes.items() if shape[1:] == (width,) and reader.row_bytes(name)]
    return max(tables, key=lambda name: (bool(_EMBEDDINGS.search(name)), shapes[name][0]), default=None)


_ROUTED = re.compile(r"(^|\.)experts\.|router|per_layer|altup|laurel")


def projection_shape(module: Any) -> tuple[int, int]:
    """A projection's (inputs, outputs). GPT-2's Conv1D stores them in this order, and Linear in the other."""
    rows, columns = module.weight.shape
    return (columns, rows) if isinstance(module, nn.Linear) else (rows, columns)


def as_inputs_first(module: nn.Module, matrix: Tensor) -> Tensor:
    """Turn a stored weight into (inputs, outputs), or back."""
    return matrix.T if isinstance(module, nn.Linear) else matrix


def find_blocks(model: Any) -> tuple[str, nn.ModuleList]:
    """The decoder's stack of blocks: its largest module list, apart from any vision or audio tower."""
    inside = {id(module) for module in model.get_decoder().modules()}
    stacks = [(name, module) for name, module in model.named_modules() if isinstance(module, nn.ModuleList)]
    stacks = [stack for stack in stacks if id(stack[1]) in inside and not _TOWER.search(stack[0])] or stacks
    if not stacks:
        raise EditMarkError(f"{type(model).__name__} has no stack of blocks to edit. Use a causal language model.")
    return max(stacks, key=lambda stack: sum(parameter.numel() for parameter in stack[1].parameters()))


def _block_outputs(block: nn.Module, hidden: int) -> tuple[str | None, str | None]:
    """The names of a block's dense or shared MLP output, and of its attention or state-space output."""
    writing_modes = [
        name
        for name, module in block.named_modules()
        if weights.is_projection(module) and projection_shape(module)[1] == hidden and not _ROUTED.search(name)
    ]
    mixers = [name for name in writing_modes if is_attention(name)]
    dense = [name for name in writing_modes if name not in mixers]
    # Shapes alone decide, unless the MLP is as wide as the stream. Then the usual names do.
    dense.sort(
        key=lambda name: (projection_shape(block.get_submodule(name))[0] != hidden, name.endswith(_DOWN_PROJ_NAMES))
    )
    mixers.sort(key=lambda name: name.rpartition(".")[2] in ("o_proj", "out_proj", "c_proj", "dense"))
    return (dense[-1] if dense else None), (mixers[-1] if mixers else None)


def _is_cross_attention_only(block: nn.Module) -> bool:
    return hasattr(block, "cross_attn") and not hasattr(block, "self_attn")


def output_projection_names(model: Any) -> list[tuple[str | None, str | None]]:
    """Those two names for each block. One that only attends to images is skipped for text."""
    hidden = model.config.get_text_config().hidden_size
    return [
        (None, None) if _is_cross_attention_only(block) else _block_outputs(block, hidden)
        for block in find_blocks(model)[1]
    ]
