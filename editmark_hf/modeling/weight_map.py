"""Finding each block's `down_proj` among stored tensors, which show only their names and shapes.

A file may hold several stacks of blocks, under any names. So the result is a list of layouts to try, and no stack is
left out for its name or size. Those only decide whether a layout is a likely one, or a fallback with a smaller read.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..scheme.patterns import DENSE_SLOT
from .projections import DOWN_PROJ_NAMES, EXPERT, TOWER, is_attention, slot_of

MAX_BLOCKS = 512
MAX_EXPERTS = 4096
MAX_WIDTH = 1 << 17
MAX_GUESSES = 72
_MAX_LIKELY = 8
_MAX_MATRICES = 1 << 16
_MAX_MERGED_EXPERTS = 16  # So few may each be another model's MLP. More are all copies of one, if they are copies.
_LEAST_DOWN_PROJ_SHARE = 0.1  # Of a stack's weights. A real one has a fifth to a third.

_GGUF_DOWN_PROJ_NAMES = ("ffn_down", "ffn_down_exps", "ffn_down_shexp")
_BLOCK_NUMBER = re.compile(r"(?:^|[._])(?:layers?|blocks?|blk|h)[._](\d{1,9})(?!\d)")
NOT_A_MATRIX = re.compile(r"lora|scale|shift|zero|bias|norm")
_EMBEDDINGS = re.compile(r"(^|\.)(embed_tokens|wte|token_embd|word_embeddings|embed_in|tok_embeddings)\.(\w+\.)?weight")

Shapes = Mapping[str, tuple[int, ...]]
IsReadable = Callable[[str], object]


def stored_name_pattern(words: str) -> re.Pattern[str]:
    """Match what follows a block's number, in the name of any tensor of a module that is called one of the `words`."""
    return re.compile(
        rf"(?P<path>(?:.*\.)?)(?P<name>{words})"
        r"(?:\.(?P<expert>\d{1,9}))?(?:\.base_layer)?(?:\.weight|(?P<quantised>\..*|_blocks))?"
    )


_STORED_DOWN_PROJ = stored_name_pattern("|".join(DOWN_PROJ_NAMES + _GGUF_DOWN_PROJ_NAMES))


def match_down_proj(inner: str) -> re.Match[str] | None:
    """Match a tensor's name inside its block, if it is that of a `down_proj`. GPT-2's attention has a `c_proj` too."""
    match = _STORED_DOWN_PROJ.fullmatch(inner)
    return None if match and match["name"] == "c_proj" and is_attention(match["path"]) else match


@dataclass(frozen=True)
class StoredMatrix:
    tensor: str
    index: int  # In the tensor's stack.
    block: int
    slot: int
    stored: tuple[int, ...]  # Rows and columns.
    inputs_first: bool = False
    first_output: int = 0  # In a fused matrix, of which `stored` is then this part's shape.

    @property
    def size(self) -> tuple[int, ...]:
        """Its (outputs, inputs)."""
        return self.stored[::-1] if self.inputs_first else self.stored


MatrixLayout = list[StoredMatrix]
"""One guess at which matrices are `down_proj`, and which way round they lie. No two share a block and a slot."""


@dataclass(frozen=True)
class WeightMap:
    layouts: list[MatrixLayout]  # The likely ones.
    fallbacks: list[MatrixLayout]
    packed: list[str]  # Tensors that may be a `down_proj`, but are quantised in a way that may not have been undone.
    whole: bool  # False if there were over `MAX_GUESSES` guesses, so that some are left out.


class BlockPlace(NamedTuple):
    """A tensor's name, cut at the number of its block."""

    stack: str
    block: int
    inner: str


class _Guess(NamedTuple):
    """Matrices that may be the blocks' `down_proj`. They are yet to be oriented."""

    matrices: MatrixLayout
    hidden_sizes: set[int]
    rank: int  # The lowest that any guess has is the likely one.


_NAMED, _UNNAMED, _NAMED_ASIDE, _UNNAMED_ASIDE, _DERIVED = range(5)  # Aside is in a tower, or beside a larger matrix.


def _cut(name: str, number: tuple[int, int]) -> BlockPlace:
    start, end = number
    return BlockPlace(name[:start], int(name[start:end]), name[end:].lstrip("._"))


def block_places(names: Iterable[str]) -> dict[str, BlockPlace]:
    """Find each name's block number: the one after a word such as "layers", or else the one that varies most."""
    places = {}
    alike = defaultdict(list)
    for name in names:
        if known := _BLOCK_NUMBER.search(name):
            places[name] = _cut(name, known.span(1))
        else:
            numbers = [*re.finditer(r"(?<![^.])\d{1,9}(?![^.])", name)] or [*re.finditer(r"\d{1,9}", name)]
            alike[re.sub(r"\d+", "", name), len(numbers)].append((name, numbers))
    for (_, count), group in alike.items():
        varieties = [len({numbers[position][0] for _, numbers in group}) for position in range(count)]
        for name, numbers in group:
            places[name] = (
                _cut(name, numbers[varieties.index(max(varieties))].span()) if count else BlockPlace("", 0, name)
            )
    return places


def _is_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and 1 < min(shape[-2:]) <= max(shape[-2:]) <= MAX_WIDTH and math.prod(shape) > 0


def weights_in(matrices: MatrixLayout) -> int:
    return sum(math.prod(matrix.stored) for matrix in matrices)


def _commonest_sizes(shapes: Shapes) -> set[int]:
    """Return the sizes that most tensors have. In a stack of blocks, that is the hidden size."""
    counts = Counter(size for name, shape in shapes.items() if "scale" not in name for size in {*shape[-2:]} - {1})
    most = max(counts.values(), default=0)
    return {size for size, count in counts.items() if count == most}


def _orientations(guess: _Guess) -> list[MatrixLayout]:
    """Orient each matrix so that its outputs have the hidden size. Where that doesn't decide, return both layouts."""

    def oriented(matrix: StoredMatrix, default: bool) -> StoredMatrix:
        rows, columns = (size in guess.hidden_sizes for size in matrix.stored)
        return replace(matrix, inputs_first=default if rows == columns else columns)

    unique = {
        (one.block, one.slot): one for one in guess.matrices if one.block < MAX_BLOCKS and one.slot <= MAX_EXPERTS
    }
    first, second = ([oriented(unique[place], default) for place in sorted(unique)] for default in (False, True))
    if first != second:
        return [first, second]
    return [first] if first else []


def _matrices(name: str, shape: tuple[int, ...], block: int, slot: int, tensors: int) -> MatrixLayout:
    """List a tensor's matrices. `tensors` is how many tensors share the limit on matrices."""
    if len(shape) == 2:
        return [StoredMatrix(name, 0, block, slot, shape)]
    count = min(shape[0], max(1, _MAX_MATRICES // tensors))
    return [StoredMatrix(name, index, block, index + 1, shape[1:]) for index in range(count)]


def families_by_name(
    stack: Shapes,
    named: Mapping[str, re.Match[str]],
    places: Mapping[str, BlockPlace],
    is_readable: IsReadable,
    stacked: int,
) -> tuple[list[MatrixLayout], list[str]]:
    """Return the families of matrices among a stack's `named` tensors, and the names of those that are packed."""
    families: dict[tuple[str, ...], MatrixLayout] = defaultdict(list)
    packed = []
    for name, match in named.items():
        if suffix := match["quantised"]:
            plain_names = {name.removesuffix(suffix) + ending for ending in (".weight", ".base_layer.weight")}
            if NOT_A_MATRIX.search(suffix) or any(plain in named for plain in plain_names):
                continue
        readable = _is_stack(stack[name]) and is_readable(name)
        if suffix or not readable:  # A quantiser's bytes may be plain weights, and so detect. They can't clear.
            packed.append(name)
        if readable:
            slot = int(match["expert"]) + 1 if match["expert"] else slot_of(match["path"])
            family = (EXPERT.sub("experts.", match["path"]), match["name"], suffix or "")
            families[family] += _matrices(name, stack[name], places[name].block, slot, stacked)
    return list(families.values()), packed


def _joined(families: list[MatrixLayout]) -> list[MatrixLayout]:
    """Join the families that fit beside the largest, such as dense MLPs and experts. The others follow on their own."""
    main: dict[tuple[int, int], StoredMatrix] = {}
    others = []
    for family in sorted(families, key=weights_in, reverse=True):
        if any((matrix.block, matrix.slot) in main for matrix in family):
            others.append(family)
        else:
            main |= {(matrix.block, matrix.slot): matrix for matrix in family}
    return [list(main.values()), *others] if main else []


def _natural_order(name: str) -> list[tuple[int, str]]:
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]


def _by_shape(shapes: Shapes, places: Mapping[str, BlockPlace]) -> list[list[str]]:
    """Return each family of matrices with like names and one shape, in the order of their blocks."""
    families = defaultdict(list)
    for name, shape in shapes.items():
        if _is_stack(shape) and not NOT_A_MATRIX.search(places[name].inner):
            families[places[name].stack, places[name].inner, shape].append(name)
    # Names that follow no pattern. Two may be just the embeddings and the head.
    unlike: dict[tuple[int, ...], list[str]] = defaultdict(list)
    for (_, _, shape), names in families.items():
        if len(names) == 1:
            unlike[shape] += names
    found = [names for names in families.values() if len(names) > 1]
    found += [names for names in unlike.values() if len(names) > 2]
    return [sorted(names, key=_natural_order)[:MAX_BLOCKS] for names in found]


def _derived(guess: _Guess) -> list[_Guess]:
    """Return further guesses for routed experts: without the dense MLPs, and each as a dense MLP that was copied."""
    experts = defaultdict(list)
    for matrix in guess.matrices:
        if matrix.slot != DENSE_SLOT:
            experts[matrix.slot].append(matrix)
    routed = [matrix for matrices in experts.values() for matrix in matrices]
    copied = sorted(experts)[: _MAX_MERGED_EXPERTS if len(experts) <= _MAX_MERGED_EXPERTS else 2]
    layouts = [[replace(matrix, slot=DENSE_SLOT) for matrix in experts[slot]] for slot in copied]
    if 0 < len(routed) < len(guess.matrices):
        layouts.append(routed)
    return [_Guess(matrices, guess.hidden_sizes, _DERIVED) for matrices in layouts]


def split_stacks(
    shapes: Shapes, places: Mapping[str, BlockPlace]
) -> tuple[dict[str, dict[str, tuple[int, ...]]], dict[str, set[int]]]:
    """Group the tensors by their stack of blocks. Also return the sizes that may be each stack's hidden size."""
    stacks: dict[str, dict[str, tuple[int, ...]]] = defaultdict(dict)
    for name, place in places.items():
        stacks[place.stack][name] = shapes[name]
    embeddings = max((shape for shape in shapes.values() if len(shape) == 2), default=())
    return stacks, {prefix: _commonest_sizes(stack) | {*embeddings[1:]} for prefix, stack in stacks.items()}


def _guesses(shapes: Shapes, is_readable: IsReadable) -> tuple[list[_Guess], list[str]]:
    """Guess in each stack: by name, and by shape if the known names hold too little of it to be its MLPs."""
    places = block_places(shapes)
    stacks, hidden_sizes = split_stacks(shapes, places)
    stacked = sum(len(shape) == 3 for shape in shapes.values())
    guesses = []
    packed = []
    unnamed: dict[str, tuple[int, ...]] = {}
    for prefix, stack in stacks.items():
        named = {name: match for name in stack if (match := match_down_proj(places[name].inner))}
        families, stack_packed = families_by_name(stack, named, places, is_readable, stacked // 2 + 1)
        packed += stack_packed
        for position, matrices in enumerate(_joined(families)):
            aside = position or TOWER.search(matrices[0].tensor)
            guesses.append(_Guess(matrices, hidden_sizes[prefix], _NAMED_ASIDE if aside else _NAMED))
        named_weights = sum(math.prod(stack[name]) for name in {one.tensor for family in families for one in family})
        if not stack_packed and named_weights < _LEAST_DOWN_PROJ_SHARE * sum(map(math.prod, stack.values())):
            unnamed |= stack
    for names in _by_shape(unnamed, places):
        packed += [name for name in names if not is_readable(name)]
        matrices = [
            matrix
            for block, name in enumerate(names)
            if is_readable(name)
            for matrix in _matrices(name, shapes[name], block, DENSE_SLOT, stacked)
        ]
        rank = _UNNAMED_ASIDE if TOWER.search(names[0]) else _UNNAMED
        guesses.append(_Guess(matrices, hidden_sizes[places[names[0]].stack], rank))
    return [guess for guess in guesses if guess.matrices], packed


def map_weights(shapes: Shapes, is_readable: IsReadable) -> WeightMap:
    """Return every layout in which the stored tensors may hold a model's `down_proj` matrices."""
    guesses, packed = _guesses(shapes, is_readable)
    guesses.sort(key=lambda guess: (guess.rank, -weights_in(guess.matrices)))
    guesses += [derived for guess in guesses[:MAX_GUESSES] for derived in _derived(guess)]
    likely = sum(guess.rank == guesses[0].rank for guess in guesses[:_MAX_LIKELY])
    layouts = [layout for guess in guesses[:likely] for layout in _orientations(guess)]
    fallbacks = [layout for guess in guesses[likely:MAX_GUESSES] for layout in _orientations(guess)]
    if not layouts:
        layouts, fallbacks = fallbacks, []
    return WeightMap(layouts, fallbacks, packed, whole=len(guesses) <= MAX_GUESSES)


def has_down_proj_name(layout: MatrixLayout) -> bool:
    """Say whether a layout was found by its name. If not, its matrices may have any role."""
    name = layout[0].tensor
    return bool(match_down_proj(block_places([name])[name].inner))


def find_embeddings(shapes: Shapes, is_readable: IsReadable, hidden: int) -> str | None:
    """Return the name of the token embeddings: a known one, or else that of the longest matrix of that width."""
    tables = [name for name, shape in shapes.items() if shape[1:] == (hidden,) and is_readable(name)]
    return max(
        tables, key=lambda name: (not TOWER.search(name), bool(_EMBEDDINGS.search(name)), shapes[name][0]), default=None
    )
