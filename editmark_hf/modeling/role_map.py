"""Finding the seal's other matrices among stored tensors: attention, the MLP's inputs, the embeddings and the head.

They are found by name. `weight_map.py` finds `down_proj`, and where names say nothing, every family of matrices.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from ..scheme.patterns import DENSE_SLOT, Role
from .projections import EXPERT, TOWER
from .roles import READS_THE_STREAM, ROLE_WORDS, Piece, other_slot, roles_of, split_outputs, split_tokens
from .weight_map import (
    MAX_BLOCKS,
    MAX_WIDTH,
    NOT_A_MATRIX,
    BlockPlace,
    IsReadable,
    MatrixLayout,
    Shapes,
    StoredMatrix,
    block_places,
    families_by_name,
    find_embeddings,
    match_down_proj,
    split_stacks,
    stored_name_pattern,
    weights_in,
)

_MAX_STACKS = 8
_MAX_WIDTHS = 4  # That are tried as the embeddings' width. A real model suggests one or two.
_MAX_TOKENS = 1 << 20
_MAX_SLOT = 16  # Of experts. A read takes the lowest slots first, and some dozens of matrices for each role.
_STORED_MATRIX = stored_name_pattern(ROLE_WORDS)
_HEAD = re.compile(r"(^|\.)(lm_head|output|embed_out)\.(\w+\.)?weight")

RoleLayouts = dict[Role, MatrixLayout]


@dataclass(frozen=True)
class RoleMap:
    stacks: dict[str, RoleLayouts]  # By the start of the names in each stack of blocks, the likeliest first.
    packed: list[str]  # Tensors that are quantised in a way that may not have been undone.


def _module(inner: str) -> str:
    """Return the name of a tensor's module, inside its block and without an expert's number."""
    match = match_down_proj(inner) or _STORED_MATRIX.fullmatch(inner)
    path = match["path"] + match["name"] if match else re.sub(r"(\.base_layer)?\.weight$", "", inner)
    return EXPERT.sub("experts.", path)


def _unknown_matrices(stack: Shapes, places: Mapping[str, BlockPlace], is_readable: IsReadable) -> MatrixLayout:
    """Return the plain matrices among some tensors of no known role."""
    return [
        StoredMatrix(name, 0, places[name].block, other_slot(*shape), shape)
        for name, shape in stack.items()
        if len(shape) == 2 and 1 < min(shape) <= max(shape) <= MAX_WIDTH and is_readable(name)
        if name.endswith(".weight") and not NOT_A_MATRIX.search(places[name].inner)
    ]


def _oriented(matrices: Mapping[StoredMatrix, str], roles: Mapping[str, Role], hidden: set[int]) -> list[StoredMatrix]:
    """Orient each matrix, which is given with its module, by the side that has the hidden size.

    Where that doesn't decide, it lies as those of its parent module do, or else as most of the stack's dense ones.
    """
    known = {}
    votes: dict[str | None, int] = Counter()
    for matrix, module in matrices.items():
        rows, columns = (size in hidden for size in matrix.stored)
        if rows != columns and roles[module] != Role.OTHER:
            known[matrix] = rows if roles[module] in READS_THE_STREAM else columns
            vote = 1 if known[matrix] else -1
            votes[module.rpartition(".")[0]] += vote
            if matrix.slot == DENSE_SLOT:
                votes[None] += vote
    return [
        replace(matrix, inputs_first=known.get(matrix, (votes[module.rpartition(".")[0]] or votes[None]) > 0))
        for matrix, module in matrices.items()
    ]


def _piece_of(matrix: StoredMatrix, piece: Piece) -> StoredMatrix:
    size = (piece.stop - piece.start, matrix.size[1])
    stored = size[::-1] if matrix.inputs_first else size
    return replace(matrix, block=matrix.block + piece.block_offset, stored=stored, first_output=piece.start)


def _by_role(matrices: MatrixLayout, modules: Mapping[str, str], down: set[str], hidden: set[int]) -> RoleLayouts:
    """Orient and divide a stack's matrices, and sort them by role. `modules` names each tensor's module."""
    roles = {module: (Role.DOWN,) if name in down else roles_of(module) for name, module in modules.items()}
    named = {matrix: modules[matrix.tensor] for matrix in matrices if roles[modules[matrix.tensor]]}
    oriented = _oriented(named, {module: own[0] for module, own in roles.items() if own}, hidden)
    inputs = {(roles[modules[one.tensor]], one.block, one.slot): one.size[1] for one in reversed(oriented)}
    found: dict[Role, dict[tuple[int, int], StoredMatrix]] = defaultdict(dict)
    for matrix in (one for one in oriented if one.tensor not in down):
        queries = inputs.get(((Role.OUTPUT,), matrix.block, DENSE_SLOT), matrix.size[1])
        neurons = inputs.get(((Role.DOWN,), matrix.block, matrix.slot))
        for piece in split_outputs(roles[modules[matrix.tensor]], matrix.size[0], queries, neurons):
            found[piece.role].setdefault((matrix.block, matrix.slot), _piece_of(matrix, piece))
    if others := found.get(Role.OTHER):
        largest = max(slot for _, slot in others)
        found[Role.OTHER] = {place: matrix for place, matrix in others.items() if matrix.slot == largest}
    return {role: [own[place] for place in sorted(own)] for role, own in sorted(found.items())}


def _map_stack(
    stack: Shapes, places: Mapping[str, BlockPlace], hidden: set[int], is_readable: IsReadable, stacked: int
) -> tuple[RoleLayouts, list[str]]:
    """Return one stack's matrices by role, and the names of those that are packed."""
    down = {name: match for name in stack if (match := match_down_proj(places[name].inner))}
    named = {name: match for name in stack if (match := _STORED_MATRIX.fullmatch(places[name].inner))} | down
    families, packed = families_by_name(stack, named, places, is_readable, stacked)
    matrices = [matrix for family in families for matrix in family if matrix.slot <= _MAX_SLOT]
    matrices += _unknown_matrices({name: stack[name] for name in stack if name not in named}, places, is_readable)
    matrices = [matrix for matrix in matrices if matrix.block < MAX_BLOCKS]
    modules = {matrix.tensor: _module(places[matrix.tensor].inner) for matrix in matrices}
    packed = [name for name in packed if name not in down and len(stack[name]) > 1 and not TOWER.search(name)]
    return _by_role(matrices, modules, {*down}, hidden), packed


def _token_tables(outside: Shapes, is_readable: IsReadable, hidden: set[int]) -> Iterator[tuple[Role, MatrixLayout]]:
    """Yield the embeddings and the head, from the tensors that lie in no block."""
    widths = sorted(size for size in hidden if size <= MAX_WIDTH)[:_MAX_WIDTHS]
    embeddings = next(filter(None, (find_embeddings(outside, is_readable, size) for size in widths)), None)
    if embeddings:
        alike = [name for name, shape in outside.items() if shape == outside[embeddings] and is_readable(name)]
        head = max((name for name in alike if name != embeddings), key=lambda n: bool(_HEAD.search(n)), default=None)
        for role, name in ((Role.EMBEDDINGS, embeddings), (Role.HEAD, head)):
            if name and min(outside[name]) > 1:
                whole = StoredMatrix(name, 0, 0, DENSE_SLOT, outside[name])
                tokens = min(outside[name][0], _MAX_TOKENS)
                yield role, [_piece_of(whole, piece) for piece in split_tokens(role, tokens)]


def map_roles(shapes: Shapes, is_readable: IsReadable) -> RoleMap:
    """Return the stored matrices of every role but `down_proj`. The embeddings and head join the first stack."""
    places = block_places(shapes)
    stacks, hidden_sizes = split_stacks(shapes, places)
    outside = stacks.pop("", {})
    stacked = sum(len(shape) == 3 for shape in shapes.values()) // 2 + 1
    found = {}
    packed = []
    for prefix, stack in stacks.items():
        layouts, stack_packed = _map_stack(stack, places, hidden_sizes[prefix], is_readable, stacked)
        packed += stack_packed
        if layouts:
            found[prefix] = layouts
    order = sorted(
        found, key=lambda prefix: (bool(TOWER.search(prefix)), -sum(map(weights_in, found[prefix].values())))
    )
    for prefix in order[:1]:
        found[prefix].update(_token_tables(outside, is_readable, hidden_sizes[prefix]))
    return RoleMap({prefix: found[prefix] for prefix in order[:_MAX_STACKS]}, packed)
