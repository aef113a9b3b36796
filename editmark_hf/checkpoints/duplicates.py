"""Telling which of a repo's further weight files need no asking: copies in another format, and what writes no text."""

import re
from collections.abc import Iterator
from contextlib import suppress

import torch

from ..errors import EditMarkError
from . import load_report
from .formats.discovery import read_json
from .formats.reader import TensorReader
from .hub.listing import ModelFiles

_MAX_MATRICES = 2048  # Each costs a request.
_WRITING_MODELS = re.compile(
    r"MODEL_FOR_(CAUSAL_LM|IMAGE_TEXT_TO_TEXT|MULTIMODAL_LM|SEQ_TO_SEQ_CAUSAL_LM)_MAPPING_NAMES"
)
_OPTIMISER_STATE = re.compile(r"(^|\.)state\.\d+\.")


def may_write_text(reader: TensorReader) -> bool:
    """Say whether tensors may be a language model or its adapter, and not a tower, a head or an optimiser's state."""
    weight_map = reader.weight_map()
    names = {*weight_map.packed, *(matrix.tensor for layout in weight_map.layouts for matrix in layout)}
    names |= {name for name in reader.shapes if "lora" in name.lower()}
    return any(not _OPTIMISER_STATE.search(name) for name in load_report.text_tensors(names))


def cannot_generate_text(files: ModelFiles, config: str) -> bool:
    """Say whether a config is that of a model which transformers knows, and which can't write text."""
    from transformers.models.auto import configuration_auto, modeling_auto

    with suppress(EditMarkError, KeyError, TypeError):
        kind = read_json(files, config)["model_type"]
        writing = (names for title, names in vars(modeling_auto).items() if _WRITING_MODELS.fullmatch(title))
        known = kind in configuration_auto.CONFIG_MAPPING_NAMES
        return known and not any(kind in names for names in writing)
    return False


def _first_rows(reader: TensorReader) -> Iterator[set[bytes]]:
    """Yield the first row of each matrix, as rounded to each 16-bit type. A packed matrix gives none."""
    for name, shape in reader.shapes.items():
        if len(shape) in (2, 3) and min(shape) > 0:
            rows = [reader.rows(name, 0, 0, 1)] if reader.row_bytes(name) else []
            rounded = (row.to(dtype).float() for row in rows for dtype in (torch.float16, torch.bfloat16))
            yield {row.numpy().tobytes() for row in rounded}


def is_same_model(other: TensorReader, asked: TensorReader) -> bool:
    """Say whether every matrix starts as one of a model that is asked does. A mark or a seal changes every row."""
    if sum(len(shape) > 1 for shape in other.shapes.values()) > _MAX_MATRICES:
        return False
    known = {row for rows in _first_rows(asked) for row in rows}
    return all(rows & known for rows in _first_rows(other))
