"""Reading a sample of a suspect's weights to test for a seal. Which rows are read depends only on their shapes."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from ..checkpoints.formats.reader import READ_THREADS, TensorReader
from ..modeling.role_map import RoleLayouts
from ..modeling.weight_map import MatrixLayout, StoredMatrix, WeightMap
from ..scheme.patterns import Role

T = TypeVar("T")

_FALLBACKS_SHARE = 0.25  # Of what is read.
_CLIP = 3.0  # In standard deviations.


@dataclass(frozen=True)
class SampleSize:
    """How much to read. z grows with the root of the number of weights, whatever the model's size."""

    weights: int
    matrices: int  # Each costs a request.
    bytes: int = 1 << 29
    total_bytes: int | None = None  # With the headers. If they were long, the sample shrinks, by up to three quarters.


QUICK_READ = SampleSize(12_000_000, 32, 24_000_000, 30_000_000)
FULL_READ = SampleSize(1 << 26, 128)
# Those are of `down_proj`. These are of the other roles, and a quick read of them gets the bytes that are left.
QUICK_ROLES_READ = SampleSize(4_000_000, 16, 8_000_000, 31_000_000)
FULL_ROLES_READ = SampleSize(1 << 27, 256)
_FEWEST_BYTES = 500_000
_MAX_HEAD_WEIGHTS = 1 << 23
_MAX_WHITENED = 1024  # Rows or columns, whichever are fewer.


def finite(values: Tensor) -> Tensor:
    """Return a copy without NaN or infinities, whose squares can be summed."""
    return values.nan_to_num(0, 0, 0).clamp_(-1e12, 1e12)


def standardise(values: Tensor) -> Tensor:
    """Scale every input and every output to an RMS of 1, and clip outliers. That also undoes any rescaling of neurons.

    The result is in half precision, which halves what a scan holds.
    """
    values = finite(values).contiguous()
    for axis in (0, 1):
        values /= values.square().mean(axis, keepdim=True).sqrt_().clamp_(min=1e-20)
    return values.clamp_(-_CLIP, _CLIP).half()


@dataclass(frozen=True, repr=False)
class WeightSample:
    """The (outputs, inputs) values to correlate with one matrix's signs, from its input `first` on."""

    block: int
    slot: int
    values: Tensor
    first: int = 0
    role: Role = Role.DOWN


def _evenly_spaced(items: Sequence[T], count: int) -> list[T]:
    """Return `count` of the items, evenly spaced and in order."""
    count = min(count, len(items))
    return [items[(2 * step + 1) * len(items) // (2 * count)] for step in range(count)]


def pick_matrices(layout: MatrixLayout, count: int) -> list[StoredMatrix]:
    """Choose `count` matrices, from as many blocks as possible before a second matrix of any."""
    picked: list[StoredMatrix] = []
    for slot in sorted({matrix.slot for matrix in layout}):
        if len(picked) < count:
            picked += _evenly_spaced([matrix for matrix in layout if matrix.slot == slot], count - len(picked))
    return picked


def _pick_affordable(
    reader: TensorReader, layouts: Sequence[MatrixLayout], size: SampleSize
) -> tuple[list[list[StoredMatrix]], int]:
    """Choose each layout's matrices, and return them with the bytes that are left for their rows.

    Where any read takes many scales along, there are fewer matrices, so that those take at most half of the bytes.
    """
    families = len({(layout[0].tensor, layout[0].index) for layout in layouts})
    count = max(2, size.matrices // families)
    while True:
        picks = [pick_matrices(layout, count) for layout in layouts]
        places = {(matrix.tensor, matrix.index) for picked in picks for matrix in picked}
        fixed = sum(reader.fixed_bytes(tensor) for tensor, _ in places)
        if count == 2 or 2 * fixed <= size.bytes:
            return picks, max(size.bytes // 4, size.bytes - fixed)
        count -= 1


def _read_layouts(
    reader: TensorReader, layouts: Sequence[MatrixLayout], sample_size: SampleSize
) -> list[list[WeightSample]]:
    """Read the first rows of some of each layout's matrices. Two layouts of one tensor share what is read."""
    picks, bytes_left = _pick_affordable(reader, layouts, sample_size)
    wanted = {(matrix.tensor, matrix.index): matrix.stored for picked in picks for matrix in picked}
    heights = {}
    weights_left = sample_size.weights
    for done, place in enumerate(sorted(wanted, key=lambda place: wanted[place][0] * wanted[place][1])):
        (rows, columns) = wanted[place]
        size = reader.row_bytes(place[0]) or 1
        remaining = len(wanted) - done
        height = max(1, min(rows, weights_left // remaining // columns, bytes_left // remaining // size))
        heights[place] = height
        weights_left -= height * columns
        bytes_left -= height * size

    def fetch(place: tuple[str, int]) -> dict[StoredMatrix, Tensor]:
        values = reader.rows(*place, 0, heights[place])
        orientations = {one for picked in picks for one in picked if (one.tensor, one.index) == place}
        return {matrix: standardise(values.T if matrix.inputs_first else values) for matrix in orientations}

    with ThreadPoolExecutor(READ_THREADS) as pool:
        fetched = (pool.map if reader.remote else map)(fetch, wanted)
        values = {matrix: rows for found in fetched for matrix, rows in found.items()}
    return [[WeightSample(matrix.block, matrix.slot, values[matrix]) for matrix in picked] for picked in picks]


def read_samples(reader: TensorReader, weight_map: WeightMap, size: SampleSize) -> list[list[WeightSample]]:
    """Return the samples of each likely layout, and then of each fallback.

    The fallbacks get a quarter as much again or, where the total is limited, a quarter of the whole.
    """
    if size.total_bytes:
        size = replace(size, bytes=min(size.bytes, max(size.bytes // 4, size.total_bytes - reader.bytes_read)))

    def part(share: float) -> SampleSize:
        return SampleSize(int(share * size.weights), int(share * size.matrices), int(share * size.bytes))

    if not weight_map.fallbacks:
        return _read_layouts(reader, weight_map.layouts, size)
    likely = _read_layouts(reader, weight_map.layouts, part(1 - _FALLBACKS_SHARE) if size.total_bytes else size)
    return likely + _read_layouts(reader, weight_map.fallbacks, part(_FALLBACKS_SHARE))


def _whitened(values: Tensor) -> Tensor:
    """Damp a sample's strongest directions. Attention's weights lie mostly in a few, while a seal lies in all."""
    if len(values) > values.shape[1]:
        return _whitened(values.T).T
    if len(values) > _MAX_WHITENED:
        return values
    rows = values.float()
    gram = (rows @ rows.T / rows.shape[1]).cpu()
    gram.diagonal().add_(1)
    damped = torch.cholesky_inverse(torch.linalg.cholesky(gram)).to(rows.device) @ rows
    return (damped * (rows.norm() / damped.norm().clamp(min=1e-20))).half()


def _in_both_orders(values: Tensor, head_size: int) -> Tensor:
    """Add a matrix's first rows to themselves, moved to where they were if each head's two halves were interleaved.

    llama.cpp does that to the queries and keys of some architectures. The sum correlates with the signs either way.
    """
    if head_size % 2 or not 0 < head_size * values.shape[1] <= _MAX_HEAD_WEIGHTS:
        return values
    whole_heads = torch.nn.functional.pad(values.float(), (0, 0, 0, -len(values) % head_size))
    moved = whole_heads.view(-1, head_size // 2, 2, values.shape[1]).transpose(1, 2).reshape_as(whole_heads)
    return ((whole_heads + moved) / 2**0.5).half()


def _plan_role(reader: TensorReader, layout: MatrixLayout, size: SampleSize) -> dict[StoredMatrix, int]:
    """Choose some of one role's matrices, and how many stored rows to read of each. Shared scales take at most half."""
    for count in range(size.matrices, 0, -1):
        picked = pick_matrices(layout, count)
        if 2 * (fixed := sum(reader.fixed_bytes(matrix.tensor) for matrix in picked)) <= size.bytes:
            weights = size.weights // len(picked)
            room = (size.bytes - fixed) // len(picked)
            return {
                one: min(one.stored[0], weights // one.stored[1], room // (reader.row_bytes(one.tensor) or 1))
                for one in picked
            }
    return {}


def read_role_samples(
    reader: TensorReader, stacks: Sequence[RoleLayouts], size: SampleSize
) -> list[list[WeightSample]]:
    """Return each stack's samples of its roles, which get equal shares. The first stack gets three quarters or all."""
    if size.total_bytes:
        size = replace(size, bytes=min(size.bytes, max(_FEWEST_BYTES, size.total_bytes - reader.bytes_read)))
    wanted = []
    for position, stack in enumerate(stacks):
        share = _FALLBACKS_SHARE / (len(stacks) - 1) if position else 1 - _FALLBACKS_SHARE if len(stacks) > 1 else 1
        share /= len(stack)
        each = SampleSize(int(share * size.weights), max(1, round(share * size.matrices)), int(share * size.bytes))
        for role, layout in stack.items():
            wanted += [(position, role, *plan) for plan in _plan_role(reader, layout, each).items() if plan[1]]
    head_size = reader.reordered_head_size()

    def fetch(job: tuple[int, Role, StoredMatrix, int]) -> WeightSample:
        _, role, matrix, height = job
        start = matrix.first_output
        if matrix.inputs_first:
            values = reader.rows(matrix.tensor, matrix.index, 0, height)[:, start : start + matrix.stored[1]].T
        else:
            values = reader.rows(matrix.tensor, matrix.index, start, start + height)
        values = standardise(values)
        if role in (Role.QUERY, Role.KEY, Role.OUTPUT):
            values = _whitened(values)
        if role in (Role.QUERY, Role.KEY):
            values = _in_both_orders(values, head_size)
        return WeightSample(matrix.block, matrix.slot, values, role=role)

    found: list[list[WeightSample]] = [[] for _ in stacks]
    with ThreadPoolExecutor(READ_THREADS) as pool:
        for job, sample in zip(wanted, (pool.map if reader.remote else map)(fetch, wanted), strict=True):
            found[job[0]].append(sample)
    return found
