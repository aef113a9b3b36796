"""Reading rows for a seal. Which ones follows from the shapes alone, and never from a key."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from ..checkpoints.formats.reader import READ_THREADS, TensorReader
from ..modeling.projections import MatrixLayout, StoredMatrix

T = TypeVar("T")

_CLIP = 3.0  # In standard deviations.


@dataclass(frozen=True)
class SampleSize:
    """z grows with the root of the weights that are read, whatever the model's size."""

    weights: int
    matrices: int  # Each costs a request.
    bytes: int = 1 << 29


QUICK_READ = SampleSize(12_000_000, 32, 24_000_000)
FULL_READ = SampleSize(1 << 26, 128)
_QUICK_READ_TOTAL = 30_000_000  # A glance gives way to long headers, so that both together stay within this.


def finite(values: Tensor) -> Tensor:
    """A copy whose squares can be summed."""
    return values.nan_to_num(0, 0, 0).clamp_(-1e12, 1e12)


def standardise(values: Tensor) -> Tensor:
    """Every input and every output at one size, without outliers. That also undoes any rescaling of neurons.

    Half precision halves what a scan holds.
    """
    values = finite(values).contiguous()
    for axis in (0, 1):
        values /= values.square().mean(axis, keepdim=True).sqrt_().clamp_(min=1e-20)
    return values.clamp_(-_CLIP, _CLIP).half()


@dataclass(frozen=True, repr=False)
class WeightSample:
    """(outputs, inputs) values that are held against one matrix's signs, from its input `first` on."""

    block: int
    slot: int
    values: Tensor
    first: int = 0


def _evenly_spaced(items: Sequence[T], count: int) -> list[T]:
    """Evenly, in their order."""
    count = min(count, len(items))
    return [items[(2 * step + 1) * len(items) // (2 * count)] for step in range(count)]


def pick_matrices(layout: MatrixLayout, count: int) -> list[StoredMatrix]:
    """As many blocks as possible, before a second matrix of any."""
    picked: list[StoredMatrix] = []
    for slot in sorted({matrix.slot for matrix in layout}):
        if len(picked) < count:
            picked += _evenly_spaced([matrix for matrix in layout if matrix.slot == slot], count - len(picked))
    return picked


def read_samples(
    reader: TensorReader, layouts: Sequence[MatrixLayout], sample_size: SampleSize
) -> list[list[WeightSample]]:
    """The first rows of some of each reading's matrices. Two readings of one tensor share them."""
    families = len({layout[0].tensor for layout in layouts})
    picks = [pick_matrices(layout, max(4, sample_size.matrices // families)) for layout in layouts]
    wanted = {(matrix.tensor, matrix.index): matrix.stored for picked in picks for matrix in picked}
    room = (
        sample_size.bytes
        if sample_size is not QUICK_READ
        else min(sample_size.bytes, max(sample_size.bytes // 4, _QUICK_READ_TOTAL - reader.spent))
    )
    heights, weights = {}, sample_size.weights
    for done, place in enumerate(sorted(wanted, key=lambda place: wanted[place][0] * wanted[place][1])):
        (rows, columns), size, left = wanted[place], reader.row_bytes(place[0]) or 1, len(wanted) - done
        heights[place] = height = max(1, min(rows, weights // left // columns, room // left // size))
        weights, room = weights - height * columns, room - height * size

    def fetch(place: tuple[str, int]) -> dict[StoredMatrix, Tensor]:
        values = reader.rows(*place, 0, heights[place])
        modes = {one for picked in picks for one in picked if (one.tensor, one.index) == place}
        return {matrix: standardise(values.T if matrix.inputs_first else values) for matrix in modes}

    with ThreadPoolExecutor(READ_THREADS) as pool:
        fetched = (pool.map if reader.remote else map)(fetch, wanted)
        values = {matrix: rows for found in fetched for matrix, rows in found.items()}
    return [[WeightSample(matrix.block, matrix.slot, values[matrix]) for matrix in picked] for picked in picks]
