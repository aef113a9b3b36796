"""Where a loaded model's matrices lie in its files. Loading renames, transposes and stacks them, so values decide."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..modeling import weights
from .formats import tensor_files
from .loading import Loaded

_GLIMPSE = 8


@dataclass(frozen=True)
class Place:
    """One matrix. `index` is its place in the parameter's stack, and `stored_index` that in the file's."""

    parameter: str
    index: int
    file: str
    key: str
    stored_index: int
    transposed: bool


def stack(values: Tensor) -> Tensor:
    """A view as (matrices, rows, columns)."""
    return values[None] if values.ndim == 2 else values


def _glimpses(values: Tensor, dtype: torch.dtype) -> Iterator[tuple[int, Any]]:
    """For each matrix, a little that transposing doesn't change."""
    diagonals = stack(values).diagonal(0, 1, 2)[:, :_GLIMPSE].to("cpu", dtype).tolist()
    return enumerate((*sorted(values.shape[-2:]), *diagonal) for diagonal in diagonals)


def _shared_ending(key: str, parameter: str) -> int:
    pairs = zip(key.split(".")[::-1], parameter.split(".")[::-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _likeness(key: str, stored_index: int, parameter: str, index: int) -> tuple[bool, int, bool]:
    """Among equal matrices, as freshly copied experts are, the numbers in their names decide."""
    theirs, ours = ([int(part) for part in re.findall(r"\.(\d+)(?=\.)", f".{name}")] for name in (key, parameter))
    numbered = theirs == [*ours, index] or (theirs == ours and stored_index == index)
    return numbered, _shared_ending(key, parameter), bool(re.search("down|w2|out", key))


def find_places(loaded: Loaded, parameters: Sequence[str]) -> list[Place]:
    shapes = {tuple(sorted(loaded.model.get_parameter(name).shape[-2:])) for name in parameters}
    dtypes = {loaded.model.get_parameter(name).dtype for name in parameters}
    known, narrow, places = defaultdict(list), False, []
    for file in loaded.weights:
        for key, stored in tensor_files.read(loaded.files.folder / file).items():
            if stored.ndim in (2, 3) and stored.is_floating_point() and tuple(sorted(stored.shape[-2:])) in shapes:
                narrow |= stored.dtype.itemsize < 2
                for dtype in dtypes if stored.dtype.itemsize > 1 else ():
                    for at, glimpse in _glimpses(stored, dtype):
                        known[dtype, glimpse].append((file, key, at, stack(stored)[at]))
    for parameter in parameters:
        values = weights.read(loaded.model, parameter).cpu()
        for index, glimpse in _glimpses(values, values.dtype):
            alike = sorted(known[values.dtype, glimpse], key=lambda one: _likeness(one[1], one[2], parameter, index))
            equal = (
                Place(parameter, index, file, key, at, transposed)
                for file, key, at, stored in reversed(alike)
                for transposed in (False, True)
                if (stored.T if transposed else stored).to(values.dtype).equal(stack(values)[index])
            )
            if (place := next(equal, None)) is None:
                raise EditMarkError(
                    "The checkpoint is quantised. Mark the unquantised model, and quantise that."
                    if narrow
                    else f"{parameter} is not one tensor in the model's files. Choose another `layer`, or no `seal`."
                )
            places.append(place)
    return places
