"""Finding each block's W_out among a model's tensors, from their names and shapes alone."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from ..checkpoints.formats.reader import Shelf
from ..models.names import OUTPUTS, TOWER, is_mixer
from ..scheme.patterns import DENSE

MAX_BLOCKS, MAX_EXPERTS, MAX_WIDTH = 512, 4096, 1 << 17
_MAX_FAMILIES, _MAX_MATRICES = 8, 1 << 16
_NAMES = "|".join((*OUTPUTS, "ffn_down", "ffn_down_exps", "ffn_down_shexp"))
_IN_BLOCK = re.compile(r"((?:[^.]*\.)*?)(\d{1,9})\.(.*)")
_OUTLET = re.compile(
    rf"(?P<path>(?:.*\.)?)(?P<name>{_NAMES})(?:\.(?P<expert>\d{{1,9}}))?(?:\.base_layer)?"
    r"(?:\.weight|(?P<quantised>\..*|_blocks))?"
)
_EXPERT = re.compile(r"(?<!shared_)experts\.(?:(\d{1,9})\.)?")
_ASIDE = re.compile(r"lora|scale|shift|zero|bias|norm")
_PLAIN = (".weight", ".base_layer.weight")
_EMBEDDINGS = re.compile(r"(^|\.)(embed_tokens|wte|token_embd|word_embeddings|embed_in|tok_embeddings)\.(\w+\.)?weight")

Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Matrix:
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


Reading = list[Matrix]
"""One guess at which matrices are W_out, and which way round they lie. No two share a block and a slot."""


@dataclass(frozen=True)
class Survey:
    readings: list[Reading]
    packed: list[str]  # Tensors that are W_out, and can't be read for sure.


def _is_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and 1 < min(shape[-2:]) <= max(shape[-2:]) <= MAX_WIDTH and math.prod(shape) > 0


def _widths(shapes: Shapes) -> set[int]:
    """What the residual stream's width may be: the size that most tensors have, or the longest table's."""
    counts = Counter(size for name, shape in shapes.items() if "scale" not in name for size in {*shape[-2:]} - {1})
    most = max(counts.values(), default=0)
    table = max((shape for shape in shapes.values() if len(shape) == 2), default=())
    return {size for size, count in counts.items() if count == most} | {*table[1:]}


def _readings(matrices: Reading, widths: set[int]) -> list[Reading]:
    """The side that is as wide as the stream is the outputs. Where that doesn't tell, both ways are tried."""

    def turned(matrix: Matrix, otherwise: bool) -> Matrix:
        rows, columns = (size in widths for size in matrix.stored)
        return replace(matrix, inputs_first=otherwise if rows == columns else columns)

    unique = {(one.block, one.slot): one for one in matrices if one.block < MAX_BLOCKS and one.slot <= MAX_EXPERTS}
    first, second = ([turned(unique[place], way) for place in sorted(unique)] for way in (False, True))
    return [first] * bool(first) + [second] * (first != second)


def _matrices(name: str, shape: tuple[int, ...], block: int, slot: int, tensors: int) -> Iterator[Matrix]:
    """`tensors` is how many may share the limit on matrices."""
    if len(shape) == 2:
        yield Matrix(name, 0, block, slot, shape)
    else:
        count = min(shape[0], max(1, _MAX_MATRICES // tensors))
        yield from (Matrix(name, index, block, index + 1, shape[1:]) for index in range(count))


def _by_name(shelf: Shelf, shapes: Shapes) -> Survey:
    stacks: dict[str, dict[str, re.Match[str]]] = defaultdict(dict)
    for name in shapes:
        if inside := _IN_BLOCK.fullmatch(name):
            stacks[inside[1]][name] = inside
    stack = max(stacks.values(), key=lambda names: sum(math.prod(shapes[name]) for name in names), default={})
    outlets = {name: found for name, inside in stack.items() if (found := _OUTLET.fullmatch(inside[3]))}
    matrices: Reading = []
    packed = []
    for name, found in outlets.items():
        if found["name"] == "c_proj" and is_mixer(found["path"]):
            continue
        if extra := found["quantised"]:
            if _ASIDE.search(extra) or {name.removesuffix(extra) + end for end in _PLAIN} & outlets.keys():
                continue
        legible = _is_stack(shapes[name]) and shelf.row_bytes(name)
        if extra or not legible:  # A quantiser's bytes may be plain weights, and so detect. They can't clear.
            packed.append(name)
        if not legible:
            continue
        routed = _EXPERT.search(found["path"])
        slot = int(found["expert"] or (routed and routed[1]) or 0) + 1 if routed or found["expert"] else DENSE
        matrices += _matrices(name, shapes[name], int(stack[name][2]), slot, len(outlets))
    return Survey(_readings(matrices, _widths(shapes)), packed)


def _in_order(name: str) -> list[tuple[int, str]]:
    return [(len(part) * part.isdecimal(), part) for part in re.split(r"(\d+)", name)]


def _by_shape(shelf: Shelf, shapes: Shapes) -> Survey:
    """Under unknown names, each family of like matrices may be the one. Their order gives their blocks."""
    families: dict[tuple[str, tuple[int, ...]], list[str]] = defaultdict(list)
    for name, shape in shapes.items():
        if _is_stack(shape) and not _ASIDE.search(name):
            families[re.sub(r"\d+", "", name, count=1), shape].append(name)
    repeated = [sorted(names, key=_in_order)[:MAX_BLOCKS] for names in families.values() if len(names) > 1]
    repeated.sort(key=lambda names: -len(names) * math.prod(shapes[names[0]]))
    readings, packed, widths = [], [], _widths(shapes)
    for names in repeated[:_MAX_FAMILIES]:
        plain = {block: name for block, name in enumerate(names) if shelf.row_bytes(name)}
        packed += sorted({*names} - {*plain.values()})
        among = len(names) * _MAX_FAMILIES
        matrices = [one for block, name in plain.items() for one in _matrices(name, shapes[name], block, DENSE, among)]
        readings += _readings(matrices, widths)
    return Survey(readings, packed)


def _of_text(shelf: Shelf) -> Shapes:
    return {name: shape for name, shape in shelf.shapes.items() if not TOWER.search(name)} or shelf.shapes


def survey(shelf: Shelf) -> Survey:
    shapes = _of_text(shelf)
    named = _by_name(shelf, shapes)
    return named if named.readings or named.packed else _by_shape(shelf, shapes)


def embeddings(shelf: Shelf, width: int) -> str | None:
    """The table of tokens: by its name, or else the first of the longest matrices that are as wide as the stream."""
    shapes = _of_text(shelf)
    tables = [name for name, shape in shapes.items() if shape[1:] == (width,) and shelf.row_bytes(name)]
    return max(tables, key=lambda name: (bool(_EMBEDDINGS.search(name)), shapes[name][0]), default=None)
