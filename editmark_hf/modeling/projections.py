"""Which matrix is which: finding each block's `down_proj`, in a loaded model and among stored tensors.

`down_proj` stands for an MLP's output projection, whatever a model calls it. Each has a block and a slot: slot 0 for a
dense or shared MLP, and slot e + 1 for routed expert e. The seal is written and read by block and slot.

Both searches use the same rules for names, which come first here. A loaded model also shows its structure and its
hidden size. Stored tensors show only names and shapes, so that search may return several layouts to try.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from ..errors import EditMarkError
from ..scheme.patterns import DENSE_SLOT

MAX_BLOCKS = 512
MAX_EXPERTS = 4096
MAX_WIDTH = 1 << 17
_MAX_FAMILIES = 8
_MAX_MATRICES = 1 << 16

_DOWN_PROJ_NAMES = ("down_proj", "c_proj", "dense_4h_to_h", "fc_out", "fc2", "w2", "output_linear")
_GGUF_DOWN_PROJ_NAMES = ("ffn_down", "ffn_down_exps", "ffn_down_shexp")
_ATTENTION = re.compile(r"attn|attention|mamba|mixer|conv")
_TOWER = re.compile(r"vision|visual|image|audio|speech")
_EXPERT = re.compile(r"(?<!shared_)experts\.(?:(\d{1,9})\.)?")
_NOT_EVERY_TOKEN = re.compile(r"(^|\.)experts\.|router|per_layer|altup|laurel")  # Routed, or on a side path.
_IN_BLOCK = re.compile(r"((?:[^.]*\.)*?)(\d{1,9})\.(.*)")
_STORED_DOWN_PROJ = re.compile(
    rf"(?P<path>(?:.*\.)?)(?P<name>{'|'.join(_DOWN_PROJ_NAMES + _GGUF_DOWN_PROJ_NAMES)})"
    r"(?:\.(?P<expert>\d{1,9}))?(?:\.base_layer)?(?:\.weight|(?P<quantised>\..*|_blocks))?"
)
_NOT_A_MATRIX = re.compile(r"lora|scale|shift|zero|bias|norm")
_EMBEDDINGS = re.compile(r"(^|\.)(embed_tokens|wte|token_embd|word_embeddings|embed_in|tok_embeddings)\.(\w+\.)?weight")

ExpertWeights = dict[str, bool]
"""A module's stacked expert parameters by name, and whether each stores its matrices as (inputs, outputs)."""
Shapes = Mapping[str, tuple[int, ...]]


def is_attention(name: str) -> bool:
    """Say whether a module belongs to attention, or to another layer that mixes positions, rather than to an MLP."""
    return bool(_ATTENTION.search(name))


def _is_expert_down_proj(name: str) -> bool:
    return any(word in name for word in ("down", "w2", "output"))


def _slot(path: str) -> int:
    """Return the slot of the matrix under a path. For a stack of experts, that is its first matrix's."""
    expert = _EXPERT.search(path)
    return int(expert[1] or 0) + 1 if expert else DENSE_SLOT


# In a loaded model


def is_projection(module: nn.Module) -> bool:
    return isinstance(module, (nn.Linear, Conv1D))


def projection_shape(module: Any) -> tuple[int, int]:
    """Return a projection's (inputs, outputs). GPT-2's Conv1D stores them in this order, and Linear in the other."""
    rows, columns = module.weight.shape
    return (columns, rows) if isinstance(module, nn.Linear) else (rows, columns)


def as_inputs_first(module: nn.Module, matrix: Tensor) -> Tensor:
    """Turn a stored weight into (inputs, outputs), or back."""
    return matrix.T if isinstance(module, nn.Linear) else matrix


def find_blocks(model: Any) -> tuple[str, nn.ModuleList]:
    """Return the name and list of the decoder's blocks: its largest module list outside any vision or audio tower."""
    inside = {id(module) for module in model.get_decoder().modules()}
    stacks = [(name, module) for name, module in model.named_modules() if isinstance(module, nn.ModuleList)]
    stacks = [stack for stack in stacks if id(stack[1]) in inside and not _TOWER.search(stack[0])] or stacks
    if not stacks:
        raise EditMarkError(f"{type(model).__name__} has no stack of blocks to edit. Use a causal language model.")
    return max(stacks, key=lambda stack: sum(parameter.numel() for parameter in stack[1].parameters()))


class BlockOutputs(NamedTuple):
    """The names, inside a block, of the projections that write to the residual stream for every token."""

    mlp: str | None = None  # Of a dense or shared MLP.
    attention: str | None = None  # Or of a state-space layer.


def _block_outputs(block: nn.Module, hidden: int) -> BlockOutputs:
    """Find a block's output projections, as the linear modules whose outputs have the hidden size."""
    if hasattr(block, "cross_attn") and not hasattr(block, "self_attn"):  # It attends to images, and text skips it.
        return BlockOutputs()
    names = [
        name
        for name, module in block.named_modules()
        if is_projection(module) and projection_shape(module)[1] == hidden and not _NOT_EVERY_TOKEN.search(name)
    ]
    attention = [name for name in names if is_attention(name)]
    mlp = [name for name in names if name not in attention]
    # Shapes alone decide, unless the MLP is as wide as the stream. Then the usual names do.
    widths = {name: projection_shape(block.get_submodule(name))[0] for name in mlp}
    mlp.sort(key=lambda name: (widths[name] != hidden, name.endswith(_DOWN_PROJ_NAMES)))
    attention.sort(key=lambda name: name.rpartition(".")[2] in ("o_proj", "out_proj", "c_proj", "dense"))
    return BlockOutputs(mlp[-1] if mlp else None, attention[-1] if attention else None)


def output_projection_names(model: Any) -> list[BlockOutputs]:
    hidden = model.config.get_text_config().hidden_size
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
class DownProjection:
    """A parameter that takes the seal. A stack of experts holds a matrix for each, in the slots from `slot` on."""

    module: str  # The module whose forward pass uses it.
    parameter: str
    block: int
    slot: int
    inputs_first: bool

    def matrices(self, values: Tensor) -> Tensor:
        """Return a view of the parameter's values as (matrices, outputs, inputs)."""
        stack = values.view(-1, *values.shape[-2:]) if values.ndim != 2 else values[None]
        return stack.mT if self.inputs_first else stack


def find_down_projections(model: Any) -> list[DownProjection]:
    """Return every block's `down_proj`, the experts' included. A model with no MLP gives its attention outputs."""
    prefix, blocks = find_blocks(model)
    hidden = model.config.get_text_config().hidden_size
    outputs = output_projection_names(model)

    def linear(block: int, name: str) -> DownProjection:
        module = f"{prefix}.{block}.{name}"
        inputs_first = not isinstance(model.get_submodule(module), nn.Linear)
        return DownProjection(module, f"{module}.weight", block, _slot(name), inputs_first)

    found = []
    for index, block in enumerate(blocks):
        if mlp := outputs[index].mlp:
            found.append(linear(index, mlp))
        for name, module in block.named_modules():
            expert = _EXPERT.search(name)
            if expert and expert[1] and _is_expert_down_proj(name[expert.end() :]) and is_projection(module):
                if projection_shape(module)[1] == hidden:
                    found.append(linear(index, name))
        for name, stacks in find_experts(block, hidden, f"{prefix}.{index}").items():
            for inner in filter(_is_expert_down_proj, stacks):
                found.append(DownProjection(name, f"{name}.{inner}", index, DENSE_SLOT + 1, stacks[inner]))
    return found or [linear(index, names.attention) for index, names in enumerate(outputs) if names.attention]


# Among stored tensors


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
        """Its (outputs, inputs)."""
        return self.stored[::-1] if self.inputs_first else self.stored


MatrixLayout = list[StoredMatrix]
"""One guess at which matrices are `down_proj`, and which way round they lie. No two share a block and a slot."""


@dataclass(frozen=True)
class WeightMap:
    layouts: list[MatrixLayout]
    packed: list[str]  # Tensors that are a `down_proj`, but are quantised in a way that may not have been undone.


def _is_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and 1 < min(shape[-2:]) <= max(shape[-2:]) <= MAX_WIDTH and math.prod(shape) > 0


def _orientations(matrices: MatrixLayout, shapes: Shapes) -> list[MatrixLayout]:
    """Orient each matrix so that its outputs have the hidden size. Where that doesn't decide, return both layouts."""
    # The hidden size is the size that most tensors have, or the width of the embeddings.
    counts = Counter(size for name, shape in shapes.items() if "scale" not in name for size in {*shape[-2:]} - {1})
    embeddings = max((shape for shape in shapes.values() if len(shape) == 2), default=())
    most = max(counts.values(), default=0)
    hidden_sizes = {size for size, count in counts.items() if count == most} | {*embeddings[1:]}

    def oriented(matrix: StoredMatrix, default: bool) -> StoredMatrix:
        rows, columns = (size in hidden_sizes for size in matrix.stored)
        return replace(matrix, inputs_first=default if rows == columns else columns)

    unique = {(one.block, one.slot): one for one in matrices if one.block < MAX_BLOCKS and one.slot <= MAX_EXPERTS}
    first, second = ([oriented(unique[place], default) for place in sorted(unique)] for default in (False, True))
    if first != second:
        return [first, second]
    return [first] if first else []


def _matrices(name: str, shape: tuple[int, ...], block: int, slot: int, tensors: int) -> list[StoredMatrix]:
    """List a tensor's matrices. `tensors` is how many tensors share the limit on matrices."""
    if len(shape) == 2:
        return [StoredMatrix(name, 0, block, slot, shape)]
    count = min(shape[0], max(1, _MAX_MATRICES // tensors))
    return [StoredMatrix(name, index, block, index + 1, shape[1:]) for index in range(count)]


def _map_by_name(shapes: Shapes, is_readable: Callable[[str], object]) -> WeightMap:
    """Find the tensors with a known `down_proj` name, in the largest numbered stack of blocks."""
    stacks: dict[str, dict[str, re.Match[str]]] = defaultdict(dict)
    for name in shapes:
        if inside := _IN_BLOCK.fullmatch(name):
            stacks[inside[1]][name] = inside
    blocks = max(stacks.values(), key=lambda names: sum(math.prod(shapes[name]) for name in names), default={})
    named = {name: match for name, inside in blocks.items() if (match := _STORED_DOWN_PROJ.fullmatch(inside[3]))}
    matrices: MatrixLayout = []
    packed = []
    for name, match in named.items():
        if match["name"] == "c_proj" and is_attention(match["path"]):
            continue
        if suffix := match["quantised"]:
            plain_names = {name.removesuffix(suffix) + ending for ending in (".weight", ".base_layer.weight")}
            if _NOT_A_MATRIX.search(suffix) or plain_names & named.keys():
                continue
        readable = _is_stack(shapes[name]) and is_readable(name)
        if suffix or not readable:  # A quantiser's bytes may be plain weights, and so detect. They can't clear.
            packed.append(name)
        if readable:
            slot = int(match["expert"]) + 1 if match["expert"] else _slot(match["path"])
            matrices += _matrices(name, shapes[name], int(blocks[name][2]), slot, len(named))
    return WeightMap(_orientations(matrices, shapes), packed)


def _natural_order(name: str) -> list[tuple[int, str]]:
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]


def _map_by_shape(shapes: Shapes, is_readable: Callable[[str], object]) -> WeightMap:
    """Offer each family of matrices with like names and one shape as a layout. Their order gives their blocks."""
    families: dict[tuple[str, tuple[int, ...]], list[str]] = defaultdict(list)
    for name, shape in shapes.items():
        if _is_stack(shape) and not _NOT_A_MATRIX.search(name):
            families[re.sub(r"\d+", "", name, count=1), shape].append(name)
    repeated = [sorted(names, key=_natural_order)[:MAX_BLOCKS] for names in families.values() if len(names) > 1]
    repeated.sort(key=lambda names: -len(names) * math.prod(shapes[names[0]]))
    layouts = []
    packed = []
    for names in repeated[:_MAX_FAMILIES]:
        packed += sorted(name for name in names if not is_readable(name))
        matrices = []
        for block, name in enumerate(names):
            if is_readable(name):
                matrices += _matrices(name, shapes[name], block, DENSE_SLOT, len(names) * _MAX_FAMILIES)
        layouts += _orientations(matrices, shapes)
    return WeightMap(layouts, packed)


def _without_towers(shapes: Shapes) -> Shapes:
    return {name: shape for name, shape in shapes.items() if not _TOWER.search(name)} or shapes


def map_weights(shapes: Shapes, is_readable: Callable[[str], object]) -> WeightMap:
    """Find each block's `down_proj` among stored tensors: by name, or by shape if no name is known."""
    shapes = _without_towers(shapes)
    named = _map_by_name(shapes, is_readable)
    return named if named.layouts or named.packed else _map_by_shape(shapes, is_readable)


def find_embeddings(shapes: Shapes, is_readable: Callable[[str], object], hidden: int) -> str | None:
    """Return the name of the token embeddings: a known one, or else that of the longest matrix of that width."""
    tables = [name for name, shape in _without_towers(shapes).items() if shape[1:] == (hidden,) and is_readable(name)]
    return max(tables, key=lambda name: (bool(_EMBEDDINGS.search(name)), shapes[name][0]), default=None)
