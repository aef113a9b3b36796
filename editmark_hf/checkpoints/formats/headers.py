"""Parsing the header of a safetensors or GGUF file, to find where each tensor lies.

The formats' own readers want the whole file, and believe what it says. A suspect's header is hostile input: every
count is held against a limit before anything is done that often, and every tensor must lie inside the file.
"""

import json
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...compat import require_package
from ...errors import EditMarkError
from ...io.display import join_names
from ..hub.ranges import RangeFile
from .gguf_files import MAGIC

MAX_HEADER_BYTES = 16 << 20
MAX_TENSORS = 200_000
_MAX_FIELDS = 4096
_MAX_NAME = 1024
_MAX_AXES = 8
_FIRST_READ = 16 << 10
_LONGEST_READ = 1 << 20

SAFETENSORS_BYTES = {
    **dict.fromkeys(("BOOL", "U8", "I8", "F8_E4M3", "F8_E5M2", "F8_E8M0"), 1),
    **dict.fromkeys(("U16", "I16", "F16", "BF16"), 2),
    **dict.fromkeys(("U32", "I32", "F32"), 4),
    **dict.fromkeys(("U64", "I64", "F64"), 8),
}
_GGUF_BYTES = {0: 1, 1: 1, 2: 2, 3: 2, 4: 4, 5: 4, 6: 4, 7: 1, 10: 8, 11: 8, 12: 8}  # By a field's type.
_UINT32 = 4
_STRING = 8
_ARRAY = 9
_LENGTH = struct.Struct("<Q").unpack_from


@dataclass(frozen=True, repr=False, slots=True)
class TensorEntry:
    """Where a tensor lies in its file."""

    file: RangeFile
    start: int
    shape: tuple[int, ...]
    kind: str | int  # safetensors' name for the dtype, or GGUF's number.
    row_bytes: int | None  # None for a kind that isn't known here.
    heads: int = 0  # For a GGUF's queries, how many attention heads it says there are.


class MalformedFileError(EditMarkError):
    """A file was read, and is not of the format that it was taken for."""


def malformed(file: RangeFile, fault: str) -> MalformedFileError:
    return MalformedFileError(f"Cannot read {join_names([file.name])}: {fault}. Check that the file is whole.")


class _MalformedError(Exception):
    """Its text says what is wrong with the header."""


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise _MalformedError(fault)


class _Cursor:
    """A position in a header. It reads ahead in growing steps, since a GGUF doesn't say how long its header is."""

    def __init__(self, file: RangeFile) -> None:
        self._file = file
        self.data = bytearray(file.read(0, _FIRST_READ))
        self.at = 0

    def skip(self, length: int, ahead: bool = True) -> None:
        self.at += length
        if self.at > len(self.data):
            _require(self.at <= MAX_HEADER_BYTES, f"its header is over {MAX_HEADER_BYTES >> 20} MB")
            _require(self.at <= self._file.size, "it ends inside its header")
            step = max(self.at - len(self.data), min(4 * len(self.data), _LONGEST_READ) if ahead else 0)
            self.data += self._file.read(len(self.data), step)
            _require(self.at <= len(self.data), "it ends inside its header")

    def take(self, length: int, ahead: bool = True) -> bytes:
        self.skip(length, ahead)
        return bytes(self.data[self.at - length : self.at])

    def number(self, size: int) -> int:
        self.skip(size)
        return int.from_bytes(self.data[self.at - size : self.at], "little")

    def skip_strings(self, count: int) -> None:
        """Skip an array of strings. A vocabulary is most of a header, so the loop makes no call for each string."""
        while count:
            data = self.data
            at = self.at
            last = len(self.data) - 8
            while count and at <= last:
                at = at + 8 + _LENGTH(data, at)[0]
                count = count - 1
            self.skip(at - self.at)
            if count:
                self.skip(self.number(8))
                count -= 1

    def name(self) -> str:
        _require((length := self.number(8)) <= _MAX_NAME, "a name is too long")
        return self.take(length).decode(errors="replace")


def _entry(file: RangeFile, start: int, shape: Any, kind: str | int, block: tuple[int, int] | None) -> TensorEntry:
    """Check a tensor's shape and extent. `block` is how many values are stored together, in how many bytes."""
    _require(isinstance(shape, list) and len(shape) <= _MAX_AXES, "a shape has too many axes")
    _require(all(type(size) is int and 0 <= size < 1 << 40 for size in shape), "a shape is no list of sizes")
    if block is None:
        return TensorEntry(file, start, tuple(shape), kind, None)
    blocks, rest = divmod(shape[-1] if shape else 1, block[0])
    _require(not rest, "a row is no whole number of blocks")
    _require(start + math.prod(shape[:-1]) * blocks * block[1] <= file.size, "a tensor lies beyond its end")
    return TensorEntry(file, start, tuple(shape), kind, blocks * block[1])


def _parse_safetensors(file: RangeFile) -> dict[str, TensorEntry]:
    cursor = _Cursor(file)
    text = cursor.take(cursor.number(8), ahead=False)
    # Parsing takes some 30 bytes of memory for each of these.
    _require(sum(map(text.count, (b"[", b"{", b","))) <= 10 * MAX_TENSORS, f"it has over {MAX_TENSORS:,} tensors")
    entries = {}
    try:
        for name, about in json.loads(text).items():
            if name != "__metadata__":
                (first, last), kind = about["data_offsets"], about["dtype"]
                _require(len(name) <= _MAX_NAME, "a name is too long")
                _require(type(first) is type(last) is int and first >= 0 and type(kind) is str, "a tensor has no place")
                size = SAFETENSORS_BYTES.get(kind)
                entry = _entry(file, cursor.at + first, about["shape"], kind, (1, size) if size else None)
                entries[name] = entry
                _require(not size or last - first == size * math.prod(entry.shape), "a tensor doesn't fill its place")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise _MalformedError("its header is not that of a safetensors file") from None
    return entries


def _skip_value(cursor: _Cursor, kind: int) -> None:
    count = 1
    if kind == _ARRAY:
        kind, count = cursor.number(4), cursor.number(8)
    if kind != _STRING:
        _require(kind in _GGUF_BYTES, "a field is of no known type")
        cursor.skip(count * _GGUF_BYTES[kind])
        return
    _require(8 * count <= MAX_HEADER_BYTES, "a list is too long")
    cursor.skip_strings(count)


def _parse_gguf(file: RangeFile) -> dict[str, TensorEntry]:
    from gguf import GGML_QUANT_SIZES, GGUF_DEFAULT_ALIGNMENT

    cursor = _Cursor(file)
    alignment = GGUF_DEFAULT_ALIGNMENT
    heads = 0
    listed = []
    _require(cursor.take(4) == MAGIC, "it is no GGUF")
    _require(cursor.number(4) in (2, 3), "it is not a little-endian GGUF of version 2 or 3")
    tensors, fields = cursor.number(8), cursor.number(8)
    _require(tensors <= MAX_TENSORS, f"it has over {MAX_TENSORS:,} tensors")
    _require(fields <= _MAX_FIELDS, f"it has over {_MAX_FIELDS:,} fields")
    for _ in range(fields):
        name = cursor.name()
        kind = cursor.number(4)
        if (name, kind) == ("general.alignment", _UINT32):
            _require(alignment := cursor.number(4), "its alignment is zero")
        elif name.endswith(".attention.head_count") and kind == _UINT32:
            count = cursor.number(4)
            heads = heads or count
        else:
            _skip_value(cursor, kind)
    for _ in range(tensors):
        name = cursor.name()
        axes = cursor.number(4)
        _require(axes <= _MAX_AXES, "a shape has too many axes")
        shape = [*struct.unpack(f"<{axes}Q", cursor.take(8 * axes))][::-1]
        listed.append((name, shape, cursor.number(4), cursor.number(8)))
    base = cursor.at + -cursor.at % alignment
    blocks = {int(kind): size for kind, size in GGML_QUANT_SIZES.items()}
    entries = {name: _entry(file, base + start, shape, kind, blocks.get(kind)) for name, shape, kind, start in listed}
    return {name: replace(entry, heads=heads) if "attn_q" in name else entry for name, entry in entries.items()}


def read_header(file: RangeFile, gguf: bool) -> Mapping[str, TensorEntry]:
    """Return each tensor's entry, by name."""
    if gguf:
        require_package("gguf", "a GGUF file")
    try:
        return _parse_gguf(file) if gguf else _parse_safetensors(file)
    except _MalformedError as fault:
        raise malformed(file, str(fault)) from None
