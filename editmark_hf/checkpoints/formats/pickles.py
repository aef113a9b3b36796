"""Finding where each tensor lies in a file that `torch.save` wrote, without running its pickle.

`pickletools` lists the pickle's opcodes, and we follow only those that build containers and tensors. Nothing is
imported or called, and any other object stands as a dict of its state.
"""

import io
import math
import pickletools
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..hub.ranges import RangeFile
from .headers import MAX_HEADER_BYTES, MAX_TENSORS, SAFETENSORS_BYTES, TensorEntry, malformed

ZIP_MAGIC = b"PK\x03\x04"
LEGACY_MAGIC = b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"  # The number that opens the format from before torch 1.6.
_LEGACY_HEADER_BYTES = 1 << 20
_MAX_OPCODES = 40 * MAX_TENSORS
_MAX_NAME = 1024
_KINDS = {
    "DoubleStorage": "F64",
    "FloatStorage": "F32",
    "HalfStorage": "F16",
    "BFloat16Storage": "BF16",
    "LongStorage": "I64",
    "IntStorage": "I32",
    "ShortStorage": "I16",
    "CharStorage": "I8",
    "ByteStorage": "U8",
    "BoolStorage": "BOOL",
}
_TUPLES = {"EMPTY_TUPLE": 0, "EMPTY_LIST": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


@dataclass(frozen=True, eq=False)
class _Tensor:
    storage: str
    kind: str  # As safetensors names it. A type that we don't know is never read.
    storage_length: int
    offset: int
    shape: list[int]
    strides: list[int]


def _tensor(arguments: list[Any]) -> _Tensor:
    (_, storage_type, key, _, length, *_), offset, shape, strides, *_ = arguments
    numbers = [length, offset, *shape, *strides]
    if type(key) is not str or len(shape) > 8 or not all(type(one) is int and 0 <= one < 1 << 40 for one in numbers):
        raise ValueError("not a tensor")
    return _Tensor(key, _KINDS.get(storage_type.rpartition(" ")[2], ""), length, offset, shape, strides)


def _set_items(target: Any, items: list[Any]) -> None:
    if isinstance(target, dict):
        target |= {key: value for key, value in zip(items[::2], items[1::2], strict=True) if type(key) in (str, int)}


def _call(function: Any, arguments: Any, tensors: list[_Tensor]) -> Any:
    """Return what stands for a call's result."""
    name = function.rpartition(" ")[2] if isinstance(function, str) else ""
    if name.startswith(("_rebuild_tensor", "_rebuild_qtensor")):
        tensors.append(_tensor(arguments))
        return tensors[-1]
    if name == "_rebuild_from_type_v2":  # A subclass of Tensor.
        return _call(arguments[0], arguments[2], tensors)
    return arguments[0] if name.startswith("_rebuild_parameter") else {}


def _interpret(stream: io.BytesIO, tensors: list[_Tensor]) -> Any:
    """Follow one pickle, and return its value. Tuples become lists. Every tensor is also added to `tensors`."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    for count, (opcode, argument, _) in enumerate(pickletools.genops(stream)):
        if count > _MAX_OPCODES or len(tensors) > MAX_TENSORS:
            raise ValueError("too long")
        name = opcode.name
        start = marks.pop() if pickletools.markobject in opcode.stack_before else None
        marked = []
        if start is not None:
            marked = stack[start:]
            del stack[start:]
        if name == "MARK":
            marks.append(len(stack))
        elif name.endswith("PUT") or name == "MEMOIZE":
            memo[len(memo) if argument is None else argument] = stack[-1]
        elif name.endswith("GET"):
            stack.append(memo[argument])
        elif name in _TUPLES:
            stack.append([stack.pop() for _ in range(_TUPLES[name])][::-1])
        elif name in ("TUPLE", "LIST", "FROZENSET"):
            stack.append(marked)
        elif name in ("EMPTY_DICT", "EMPTY_SET"):
            stack.append({})
        elif name in ("SETITEM", "SETITEMS"):
            items = marked if start is not None else [stack.pop(), stack.pop()][::-1]
            _set_items(stack[-1], items)
        elif name in ("APPEND", "APPENDS"):
            items = marked if start is not None else [stack.pop()]
            if isinstance(stack[-1], list):
                stack[-1] += items
        elif name == "BUILD":
            state = stack.pop()
            _set_items(stack[-1], ["", state])
        elif name in ("REDUCE", "NEWOBJ", "STACK_GLOBAL"):
            last = stack.pop()
            stack[-1] = last if name == "STACK_GLOBAL" else _call(stack[-1], last, tensors)
        elif not opcode.stack_before and opcode.stack_after:  # A number, a string, or the name of a class.
            stack.append(argument)
        elif name not in ("PROTO", "FRAME", "STOP", "BINPERSID", "ADDITEMS"):  # A storage stands as its id.
            raise ValueError("unknown opcode")
    return stack[-1]


def _named(value: Any, tensors: list[_Tensor]) -> Iterator[tuple[str, _Tensor]]:
    """Yield every tensor once, under its path through the containers, or else under its number."""
    seen = set()
    waiting = [("", value)]
    while waiting:
        path, item = waiting.pop()
        if id(item) not in seen and len(path) <= _MAX_NAME:
            seen.add(id(item))
            if isinstance(item, _Tensor):
                yield re.sub(r"\.(_modules|_parameters|_buffers)?(?=\.)", "", path).strip("."), item
            elif isinstance(item, dict | list):
                inner = item.items() if isinstance(item, dict) else enumerate(item)
                waiting += [
                    (f"{path}.{str(key)[:_MAX_NAME]}", one)
                    for key, one in inner
                    if isinstance(one, dict | list | _Tensor)
                ]
    yield from ((f"tensor.{number}", tensor) for number, tensor in enumerate(tensors) if id(tensor) not in seen)


class _Seekable(io.RawIOBase):
    """A `RangeFile` as the file object that `zipfile` wants."""

    def __init__(self, file: RangeFile) -> None:
        self._file = file
        self._at = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(0, offset + (0, self._at, self._file.size)[whence])
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        length = self._file.size - self._at if size is None or size < 0 else size
        if length > MAX_HEADER_BYTES:
            raise ValueError("too long")
        data = self._file.read(self._at, length) if length > 0 else b""
        self._at += len(data)
        return data


class _Storage(RangeFile):
    """The bytes of one storage in the file."""

    def __init__(self, file: RangeFile, start: int, size: int, *, zipped: bool) -> None:
        self._file = file
        self._start = start
        self._zipped = zipped  # Then `start` is that of a member's header, which is read only if the member is.
        self.name = file.name
        self.size = size

    def read(self, start: int, length: int) -> bytes:
        begin = self._start
        if self._zipped:
            begin += 30 + sum(struct.unpack("<HH", self._file.read(begin + 26, 4).ljust(4)))
        return self._file.read(begin + start, length)


def _read_zip(file: RangeFile, tensors: list[_Tensor]) -> tuple[Any, dict[str, RangeFile]]:
    with zipfile.ZipFile(_Seekable(file)) as archive:
        members = {info.filename.partition("/")[2]: info for info in archive.infolist()}
        with archive.open(members["data.pkl"]) as pickled:
            value = _interpret(io.BytesIO(pickled.read(MAX_HEADER_BYTES)), tensors)
    plain = {name: info for name, info in members.items() if info.compress_type == zipfile.ZIP_STORED}
    return value, {
        name.removeprefix("data/"): _Storage(file, info.header_offset, info.file_size, zipped=True)
        for name, info in plain.items()
    }


def _read_legacy(file: RangeFile, tensors: list[_Tensor]) -> tuple[Any, dict[str, RangeFile]]:
    """Read five pickles, of which the last two are the value and the order of the storages that follow."""
    stream = io.BytesIO(file.read(0, _LEGACY_HEADER_BYTES))
    *_, value, order = (_interpret(stream, tensors) for _ in range(5))
    sizes = {tensor.storage: tensor.storage_length * SAFETENSORS_BYTES.get(tensor.kind, 1) for tensor in tensors}
    storages: dict[str, RangeFile] = {}
    start = stream.tell()
    for key in order:
        storages[key] = _Storage(file, start + 8, sizes[key], zipped=False)
        start += 8 + sizes[key]
    if start != file.size:
        raise ValueError("its storages don't fill it")
    return value, storages


def _entry(file: RangeFile, storage: RangeFile | None, tensor: _Tensor) -> TensorEntry:
    """Return where a tensor lies. One that was saved transposed is listed as it is stored."""
    size = SAFETENSORS_BYTES.get(tensor.kind, 1)
    shape = tensor.shape[::-1] if tensor.strides == [1, *tensor.shape[:1]] else tensor.shape
    dense = tensor.strides == [math.prod(shape[axis + 1 :]) for axis in range(len(shape))] or shape is not tensor.shape
    if storage is None or not dense or (tensor.offset + math.prod(shape)) * size > storage.size:
        return TensorEntry(file, 0, tuple(shape), tensor.kind, None)
    return TensorEntry(storage, tensor.offset * size, tuple(shape), tensor.kind, size * math.prod(shape[-1:]))


def read_pickle_header(file: RangeFile) -> dict[str, TensorEntry]:
    """Return each tensor's entry, by name."""
    tensors: list[_Tensor] = []
    start = file.read(0, 32)
    try:
        if not start.startswith(ZIP_MAGIC) and LEGACY_MAGIC not in start:
            raise ValueError("not torch's")
        value, storages = (_read_zip if start.startswith(ZIP_MAGIC) else _read_legacy)(file, tensors)
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError, EOFError, zipfile.BadZipFile):
        raise malformed(file, "it is not a whole file of tensors, as `torch.save` writes them") from None
    return {name: _entry(file, storages.get(tensor.storage), tensor) for name, tensor in _named(value, tensors)}
