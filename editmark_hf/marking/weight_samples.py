"""Telling a key's releases apart by a small sample of each one's weights, which its note keeps."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy

from ..checkpoints.formats.reader import TensorReader
from ..errors import EditMarkError
from ..modeling.projections import TOWER
from ..scheme.store import MarkNote

_IN_BLOCK = re.compile(r"(?:.*?\.)?((\d+)\..+?)(?:\.base_layer)?\.weight")
_BLOCKS = 3
_MATRICES_PER_BLOCK = 8
_ROWS = 8
_COLUMNS = 32
_ROUNDING = 2.0**-16  # The squared error of bfloat16, relative to the weights' own square.
_DECISIVE = 50.0  # In nats. It is high, since a fine-tune doesn't change weights independently.


def _block_matrices(reader: TensorReader) -> dict[str, str]:
    """Return the language model's matrices, by their names from the block's number on. All classes share those."""
    return {
        found[1].replace("._orig_mod", ""): name
        for name, shape in reader.shapes.items()
        if (found := _IN_BLOCK.fullmatch(name)) and not TOWER.search(name) and ".lora_" not in name
        if len(shape) == 2 and shape[0] >= _ROWS and shape[1] >= _COLUMNS and reader.row_bytes(name)
    }


def _corner(reader: TensorReader, name: str) -> Any:
    return reader.rows(name, 0, 0, _ROWS)[:, :_COLUMNS].cpu().numpy().ravel()


def take_sample(reader: TensorReader) -> dict[str, str]:
    """Return the corner of each matrix in a few blocks, as float16 in base64."""
    matrices = _block_matrices(reader)
    blocks = sorted({int(name.partition(".")[0]) for name in matrices})
    sample = {}
    for block in blocks[:: -max(1, len(blocks) // _BLOCKS)][:_BLOCKS]:
        for name in [name for name in matrices if name.startswith(f"{block}.")][:_MATRICES_PER_BLOCK]:
            sample[name] = base64.b64encode(_corner(reader, matrices[name]).astype("<f2").tobytes()).decode()
    return sample


def _decoded(note: MarkNote, name: str) -> Any:
    return numpy.frombuffer(base64.b64decode(note.sample[name]), "<f2").astype(float)


def matches_sample(reader: TensorReader, note: MarkNote) -> bool:
    """Say whether a model has the weights in a note's sample, but for rounding to 16 bits."""
    sampled = ((short, name) for short, name in _block_matrices(reader).items() if short in note.sample)
    pairs = ((_corner(reader, name), _decoded(note, short)) for short, name in sampled)
    return all(((values - kept) ** 2).mean() <= _ROUNDING * (kept**2).mean() + 1e-14 for values, kept in pairs)


def _corner_like(reader: TensorReader, name: str, kept: Any) -> Any:
    """Return a matrix's corner the way round that fits a sample better. GPTQ and AWQ store matrices transposed."""
    corners = [_corner(reader, name).astype(float)]
    if ((corners[0] - kept) ** 2).sum() > (kept**2).sum() and reader.shapes[name][0] >= _COLUMNS:
        corners.append(reader.rows(name, 0, 0, _COLUMNS)[:, :_ROWS].T.cpu().numpy().ravel().astype(float))
    return min(corners, key=lambda corner: ((corner - kept) ** 2).sum())


def _log_likelihoods(reader: TensorReader, notes: Sequence[MarkNote]) -> list[float]:
    """Score each release as the source of these weights, with Gaussian noise of a size fitted to each matrix."""
    scores = [0.0] * len(notes)
    for short, name in _block_matrices(reader).items():
        if all(short in note.sample for note in notes):
            values = _corner_like(reader, name, _decoded(notes[0], short))
            for index, note in enumerate(notes):
                error = ((values - _decoded(note, short)) ** 2).mean() + _ROUNDING * (values**2).mean() + 1e-16
                scores[index] -= len(values) / 2 * math.log(error)
    return scores


def closest_release(readers: Iterable[TensorReader], notes: Sequence[MarkNote]) -> MarkNote | None:
    """Return the release whose weights are clearly the nearest to a model's, or None if none is."""
    for reader in readers:
        with suppress(EditMarkError, ValueError):
            scores = _log_likelihoods(reader, notes)
            best, second = sorted(scores, reverse=True)[:2]
            if best - second >= _DECISIVE:
                return notes[scores.index(best)]
    return None
