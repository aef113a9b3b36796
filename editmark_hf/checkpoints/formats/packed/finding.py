"""Finding the packed matrices among a checkpoint's tensors, by their names, dtypes and shapes."""

import math
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from torch import Tensor

from ...hub.listing import ModelFiles
from ..discovery import read_json
from ..headers import TensorEntry
from .awq import AWQ
from .base import LayoutError, PackedMatrix, StoredModule, require
from .bitsandbytes import Bitsandbytes4Bit, Bitsandbytes8Bit
from .compressed_tensors import CompressedTensors
from .gptq import GPTQ
from .mlx import MLX
from .mxfp4 import MXFP4, BlockMXFP4
from .nvfp4 import NVFP4, ModelOptNVFP4

FORMATS: tuple[type[PackedMatrix], ...] = (
    GPTQ,
    AWQ,
    CompressedTensors,
    NVFP4,
    ModelOptNVFP4,
    MXFP4,
    BlockMXFP4,
    MLX,
    Bitsandbytes4Bit,
    Bitsandbytes8Bit,
)
CONFIG_FILES = ("config.json", "quantize_config.json", "quant_config.json")

_PART = re.compile(r"(.*?)\.(weight\..*|[^.]*)|(.*)", re.S)
_BLOCKS_PART = re.compile(r"(.*)_(blocks|scales)", re.S)
_ABOUT_ACTIVATIONS = re.compile(r"bias|(input|output|[qkv])_(\w+_)?(scale|zero_point)")
_MAX_TYPICAL_READS = 256
_MAX_TYPICAL_VALUES = 1 << 17

ReadValues = Callable[[str, int, int], Tensor]


def read_quantisation_config(files: ModelFiles, weights: str) -> Mapping[str, Any]:
    """Return the quantisation settings in the nearest config above a file of weights. They are empty if it has none."""
    for folder in PurePosixPath(weights).parents:
        names = [name for file in CONFIG_FILES if files.has(name := posixpath.normpath(folder / file))]
        for name in names:
            config = read_json(files, name)
            if isinstance(config, dict) and posixpath.basename(name) == "config.json":
                text = config.get("text_config")
                holders = [config, text] if isinstance(text, dict) else [config]
                found = (one.get(field) for one in holders for field in ("quantization", "quantization_config"))
                config = next((one for one in found if isinstance(one, dict)), None)
            if isinstance(config, dict):
                return config
        if names:
            break
    return {}


def _by_module(names: Mapping[str, TensorEntry]) -> dict[str, dict[str, str]]:
    """Group tensors' names by their module, and then by their name within it."""
    modules: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        found = _BLOCKS_PART.fullmatch(name)
        if not (found and f"{found[1]}_blocks" in names):
            found = _PART.fullmatch(name)
        if found and found[2]:
            modules[found[1]][found[2]] = name
    return modules


def find_packed(
    entries: Mapping[str, TensorEntry], read: ReadValues, config: Callable[[], Mapping[str, Any]]
) -> Iterator[tuple[PackedMatrix, list[str]]]:
    """Yield each packed matrix, with the names of the tensors that it stands for."""
    typical: dict[object, Tensor] = {}

    def read_part(names: Mapping[str, str], part: str, start: int, stop: int) -> Tensor:
        return read(names[part], start, stop)

    def read_typical(names: Mapping[str, str], part: str) -> Tensor:
        role = (re.sub(r"\d+", "", names[part]), *(entries[name].shape for name in sorted(names.values())))
        if role not in typical:
            count = math.prod(entries[names[part]].shape)
            require(len(typical) < _MAX_TYPICAL_READS and count <= _MAX_TYPICAL_VALUES)
            typical[role] = read(names[part], 0, count)
        return typical[role]

    for name, names in _by_module(entries).items():
        if len(names) == 1:  # Every format has scales beside its values.
            continue
        parts = {part: entries[tensor] for part, tensor in names.items()}
        module = StoredModule(name, parts, partial(read_part, names), partial(read_typical, names), config)
        for kind in FORMATS:
            with suppress(LayoutError):
                matrix = kind(module)
                yield matrix, [names[part] for part in kind.parts if part in names]
                break


def is_understood(matrix: PackedMatrix) -> bool:
    """Say whether nothing suggests that the model uses a matrix in another way than we unpack it.

    A further tensor, an unknown method or a transform may each stand for a rotation that is undone as the model runs.
    """
    config = matrix.module.config()
    others = [part for part in matrix.module.parts if part not in matrix.parts]
    if not all(map(_ABOUT_ACTIVATIONS.fullmatch, others)) or config.get("transform_config"):
        return False
    method = config.get("quant_method")
    with suppress(LayoutError):
        return (not method or str(method).lower() in matrix.methods) and matrix.is_known_variant()
    return False
