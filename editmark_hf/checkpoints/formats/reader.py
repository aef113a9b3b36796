"""Reading a model's tensors by name, a few rows at a time: from its files, or from memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ...errors import EditMarkError
from ...io.display import join_names
from ...modeling import weights
from ...modeling.role_map import RoleMap, map_roles
from ...modeling.weight_map import WeightMap, map_weights
from ..hub.listing import ModelFiles
from ..hub.ranges import RangeFile, open_ranges
from . import gguf_files, quantisation
from .discovery import FileFormat, format_by_name, require_no_pointer
from .headers import MAX_TENSORS, TensorEntry, read_header
from .packed.base import LayoutError, PackedMatrix
from .packed.finding import find_packed, is_understood, read_quantisation_config
from .pickles import read_pickle_header
from .quantisation import dequantise_gguf

MAX_FILES = 1024
MAX_HEADERS_BYTES = 64 << 20
READ_THREADS = 4
_MAX_SCALES = 1 << 18
_MARGIN_BYTES = 4096
_DTYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    "I8": torch.int8,
}
_DEQUANTISING = ("optimum.quanto", "torchao")  # Libraries whose quantised tensors have a `dequantize`.
# Types that no plain weight has: those of packed values, of exponents and of indices.
_INTEGERS = {"U8": torch.uint8, "F8_E8M0": torch.uint8, "I32": torch.int32, "U32": torch.int32, "I64": torch.int64}


class TensorReader(ABC):
    """Reads rows of a model's tensors. Each tensor is taken as a stack of matrices, in its stored layout."""

    shapes: Mapping[str, tuple[int, ...]]
    remote = False
    is_adapter = False  # Whether it reads an adapter's own tensors, and nothing of the base.
    bytes_read = 0
    model: str | None = None  # Which of a suspect's models it reads.
    fault: str | None = None  # Why some rows that it returned aren't the model's weights, with the remedy.

    @abstractmethod
    def row_bytes(self, name: str) -> int | None:
        """Return the bytes in one row, or None if the tensor is packed in a way that can't be undone here."""

    def fixed_bytes(self, name: str) -> int:
        """Return the most bytes that a read of a tensor takes beside its rows, such as scales that all rows share."""
        return 0

    @abstractmethod
    def rows(self, name: str, index: int, start: int, stop: int) -> Tensor:
        """Return float32 rows of the stack's matrix `index`. They may be the model's memory: never change them."""

    def weight_map(self) -> WeightMap:
        """Find each block's `down_proj` among the tensors."""
        return map_weights(self.shapes, self.row_bytes)

    def role_map(self) -> RoleMap:
        """Find the seal's other matrices among the tensors."""
        return map_roles(self.shapes, self.row_bytes)

    def reordered_head_size(self) -> int:
        """Return the size of an attention head if the format may have reordered each head's queries and keys, or 0."""
        return 0


class ModelTensorReader(TensorReader):
    """Reads a loaded model's parameters. Each has its active LoRA's update added."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.shapes = {name: tuple(parameter.shape) for name, parameter in model.named_parameters()}

    def row_bytes(self, name: str) -> int | None:
        values = self._model.get_parameter(name)
        known = type(values) is torch.nn.Parameter or type(values).__module__.startswith(_DEQUANTISING)
        plain = known and values.is_floating_point() and values.dtype.itemsize > 1
        return values.shape[-1] * values.dtype.itemsize if plain else None

    def rows(self, name: str, index: int, start: int, stop: int) -> Tensor:
        values = weights.read(self._model, name)
        if type(values) is not Tensor:
            values = values.dequantize()
        rows = (values if values.ndim == 2 else values[index])[start:stop].float()
        if name.endswith(".base_layer.weight"):
            layer = self._model.get_submodule(name.removesuffix(".base_layer.weight"))
            if hasattr(layer, "lora_A") and not (layer.merged or layer.disable_adapters):
                for adapter in (adapter for adapter in layer.active_adapters if adapter in layer.lora_A):
                    update = layer.get_delta_weight(adapter).detach()
                    if not update.is_meta:
                        rows = rows + update[start:stop].to(rows)
        return rows


class _LoggedFile(RangeFile):
    """Logs the length of every read."""

    def __init__(self, file: RangeFile, log: list[int]) -> None:
        self._file = file
        self._log = log
        self.name = file.name

    def read(self, start: int, length: int) -> bytes:
        data = self._file.read(start, length)
        self.size = self._file.size
        self._log.append(len(data))
        return data


def _is_surrounded_by_zeros(entry: TensorEntry) -> bool:
    """Say whether the bytes around both ends of a tensor are zero. A matrix may be zero, but not its neighbours too."""
    end = entry.start + math.prod(entry.shape[:-1]) * (entry.row_bytes or 0)
    edges = (entry.file.read(max(0, edge - _MARGIN_BYTES), 2 * _MARGIN_BYTES) for edge in (entry.start, end))
    return not any(map(any, edges))


class FileTensorReader(TensorReader):
    """Reads safetensors, GGUF or torch's files by ranges, locally or on the Hub, and dequantises what it reads.

    The tensors of a packed matrix show as one, under the name of its module's `weight`.
    """

    def __init__(self, files: ModelFiles, names: Sequence[str], file_format: FileFormat | None = None) -> None:
        if len(names) > MAX_FILES:
            raise EditMarkError(f"The model lies in over {MAX_FILES:,} files. Check that it is a model.")
        require_no_pointer(files, names)
        file_format = file_format or format_by_name(names[0]) or "gguf"  # Ollama's blobs have no suffix.
        gguf = file_format == "gguf"
        parse = read_pickle_header if file_format == "pickle" else partial(read_header, gguf=gguf)
        self._log: list[int] = []
        self._entries: dict[str, TensorEntry] = {}
        self.remote = files.source is not None and not all((files.folder / name).is_file() for name in names)
        groups = [names] if gguf and gguf_files.is_byte_split(names) else [[name] for name in names]
        with ThreadPoolExecutor(READ_THREADS) as pool:
            for first in range(0, len(groups), READ_THREADS):
                batch = groups[first : first + READ_THREADS]
                opened = (_LoggedFile(open_ranges(files, *group), self._log) for group in batch)
                for entries in pool.map(parse, opened):
                    self._entries.update(entries)
                if len(self._entries) > MAX_TENSORS or self.bytes_read > MAX_HEADERS_BYTES:
                    raise EditMarkError(
                        f"The model's headers list over {MAX_TENSORS:,} tensors, or take over "
                        f"{MAX_HEADERS_BYTES >> 20} MB. Check that it is a model."
                    )
        shapes = {name: entry.shape for name, entry in self._entries.items()}
        self._packed: dict[str, PackedMatrix] = {}
        config = cache(partial(read_quantisation_config, files, names[0]))
        for matrix, parts in find_packed(self._entries, self._stored_values, config):
            for part in parts:
                del shapes[part]
            self._packed[f"{matrix.module.name}.weight"] = matrix
        self.shapes = shapes | {name: matrix.shape for name, matrix in self._packed.items()}

    @property
    def bytes_read(self) -> int:  # type: ignore[override]
        return sum(self._log)

    def row_bytes(self, name: str) -> int | None:
        if name in self._packed:
            return self._packed[name].row_bytes
        entry = self._entries[name]
        return entry.row_bytes if isinstance(entry.kind, int) or entry.kind in _DTYPES else None

    def fixed_bytes(self, name: str) -> int:
        return self._packed[name].fixed_bytes if name in self._packed else 0

    def _is_in_doubt(self, name: str) -> bool:
        """Say whether a packed matrix may be of a variant that we don't know, or doesn't fit its MLP once unpacked."""
        beside = quantisation.up_proj_shape(name, self.shapes)
        misfits = beside is not None and sorted(beside[-2:]) != sorted(self.shapes[name][-2:])
        return misfits or not is_understood(self._packed[name])

    def weight_map(self) -> WeightMap:
        found = super().weight_map()
        names = dict.fromkeys(matrix.tensor for layout in found.layouts + found.fallbacks for matrix in layout)
        in_doubt = [name for name in names if name in self._packed and self._is_in_doubt(name)]
        return replace(found, packed=found.packed + in_doubt)

    def role_map(self) -> RoleMap:
        found = super().role_map()
        layouts = (layout for stack in found.stacks.values() for layout in stack.values())
        names = dict.fromkeys(matrix.tensor for layout in layouts for matrix in layout)
        in_doubt = [name for name in names if name in self._packed and not is_understood(self._packed[name])]
        return replace(found, packed=found.packed + in_doubt)

    def reordered_head_size(self) -> int:
        queries = (entry for name, entry in self._entries.items() if name.endswith(".attn_q.weight"))
        return next((entry.shape[0] // entry.heads for entry in queries if entry.heads and entry.shape), 0)

    def _stored_bytes(self, name: str, start: int, length: int) -> Tensor:
        entry = self._entries[name]
        data = entry.file.read(entry.start + start, length) if length else b""
        if not data or len(data) < length:
            raise EditMarkError(
                f"Cannot read {join_names([name])}: its values are missing. Check that the file is whole."
            )
        raw = torch.frombuffer(bytearray(data), dtype=torch.uint8)
        if len(entry.shape) > 1 and not (self.fault or raw.any()) and _is_surrounded_by_zeros(entry):
            self.fault = (
                f"{join_names([entry.file.name])} holds only zeros in and around {join_names([name])}, "
                "as an unfinished download does. Fetch it again."
            )
        return raw

    def _stored_values(self, name: str, start: int, stop: int) -> Tensor:
        """Return a span of a flattened tensor's values, in their stored dtype."""
        entry = self._entries[name]
        if not entry.row_bytes or (dtype := (_DTYPES | _INTEGERS).get(str(entry.kind))) is None:
            raise EditMarkError(
                f"Cannot read {join_names([name])}: it is of an unknown type. Serve it, and ask the server."
            )
        return self._stored_bytes(name, start * dtype.itemsize, (stop - start) * dtype.itemsize).view(dtype)

    def _stored_rows(self, name: str, start: int, stop: int) -> Tensor:
        """Return rows in their stored dtype, or in float32 from a GGUF. They are counted through the whole stack."""
        entry = self._entries[name]
        if isinstance(entry.kind, int):
            size = entry.row_bytes or 0
            raw = self._stored_bytes(name, start * size, (stop - start) * size)
            return dequantise_gguf(raw.view(stop - start, -1), entry.kind)
        width = math.prod(entry.shape[-1:])
        return self._stored_values(name, start * width, stop * width).view(stop - start, -1)

    def _unpacked_rows(self, name: str, start: int, stop: int) -> Tensor:
        try:
            return self._packed[name].rows(start, stop)
        except LayoutError:
            raise EditMarkError(
                f"Cannot read {join_names([name])}: its packed values and their scales don't fit together. "
                "Serve it, and verify the server."
            ) from None

    def _scales_for(self, name: str, shape: tuple[int, ...], index: int, start: int, stop: int) -> Tensor:
        """Return the scales or zero points in tensor `name` that go with these rows of a weight of this shape."""
        own = self.shapes[name]
        if own[:-1] == shape[:-1] and own[-1] <= shape[-1]:  # Some for each row.
            return self._stored_rows(name, index * shape[-2] + start, index * shape[-2] + stop)
        first = 0
        if len(own) == len(shape) == 3:
            own, first = own[1:], min(index, own[0] - 1) * own[1]
        if math.prod(own) > _MAX_SCALES or len(own) > len(shape):
            raise EditMarkError("The checkpoint's scales don't fit its weights. Serve it, and verify the server.")
        values = self._stored_rows(name, first, first + math.prod(own[:-1])).reshape(own)
        if 0 < len(self.shapes[name]) < len(shape) == 3:
            values = values[min(index, own[0] - 1)]
        if values.ndim == 1 and len(values) == shape[-1] != shape[-2]:
            return values[None]
        values = values.reshape(*values.shape, *[1] * (2 - values.ndim))
        scale_rows = torch.arange(len(values), device="cpu")[:, None]
        owners = quantisation.expand_scale(scale_rows, torch.empty(shape[-2], 1, device="meta"), None)
        return values[owners[start:stop, 0]] if len(values) > 1 else values

    def rows(self, name: str, index: int, start: int, stop: int) -> Tensor:
        shape = self.shapes[name]
        if name in self._packed:
            return self._unpacked_rows(name, index * shape[-2] + start, index * shape[-2] + stop)
        stored = self._stored_rows(name, index * shape[-2] + start, index * shape[-2] + stop)
        if stored.dtype == torch.int8 and (
            quantisation.is_narrower_than_its_mlp(name, self.shapes) or quantisation.is_packed_int4(stored)
        ):
            self.fault = (
                f"Its weights are packed, two 4-bit values to a byte ({join_names([name])}), and can't be read here. "
                "Serve it, and verify the server."
            )
        read_scales = partial(self._scales_for, shape=shape, index=index, start=start, stop=stop)
        return quantisation.dequantise(stored, name, self.shapes, read_scales)

    def look_for_zeros(self) -> None:
        """Read the first row of every matrix, so that `fault` reports a file that is partly zeros."""
        for name, shape in self.shapes.items():
            if len(shape) > 1 and 0 not in shape and self.row_bytes(name) and not self.fault:
                with suppress(EditMarkError):  # Loading judges the types that we can't read.
                    (self._unpacked_rows if name in self._packed else self._stored_rows)(name, 0, 1)
