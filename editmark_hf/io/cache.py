"""A disposable cache. Entries are named by a hash of their inputs, and one that fails its checksum is a miss."""

import hashlib
import json
import os
import shutil
import socket
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from threading import RLock
from typing import Any

import torch
from filelock import FileLock
from platformdirs import user_cache_path
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .files import user_path

_writer: ContextVar[ThreadPoolExecutor | None] = ContextVar("writer", default=None)


def cache_folder() -> Path:
    return user_path(os.environ.get("EDITMARK_CACHE") or user_cache_path("editmark", appauthor=False))


def entry_name(kind: str, *inputs: object) -> str:
    """Name a cache entry after all that its content depends on. The inputs' `repr` must be the same in every run."""
    return f"{kind}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]}"


def tensor_digest(tensor: Tensor) -> str:
    """Return the SHA-256 of a tensor's bytes."""
    data = tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
    return hashlib.sha256(data.data).hexdigest()


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        folder.with_suffix(".lock").unlink()


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a private folder in the cache, and remove it afterwards. Also remove any that killed runs left."""
    cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    # Locks may not reach across machines, so each sweeps only its own.
    prefix = f"scratch-{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"
    for lock in cache_folder().glob(f"{prefix}*.lock"):
        with suppress(OSError, NotImplementedError), FileLock(lock, timeout=0):
            if lock.with_suffix("").exists():  # Otherwise its owner is just starting.
                _remove(lock.with_suffix(""))
    folder = cache_folder() / f"{prefix}{uuid.uuid4().hex}"
    with ExitStack() as stack:
        stack.callback(_remove, folder)
        with suppress(NotImplementedError):  # A file system without locks.
            stack.enter_context(FileLock(folder.with_suffix(".lock")))
        folder.mkdir(mode=0o700)
        yield folder


def _path(name: str) -> Path:
    return cache_folder() / f"{name}.safetensors"


def _checksum(name: str, tensors: dict[str, Tensor]) -> str:
    parts = [(key, tuple(value.shape), value.dtype, tensor_digest(value)) for key, value in sorted(tensors.items())]
    return hashlib.sha256(repr((name, parts)).encode()).hexdigest()


def get(name: str) -> dict[str, Tensor] | None:
    """Return an entry's tensors, or None if it is missing or damaged."""
    with suppress(OSError, SafetensorError), torch.device("cpu"), safe_open(_path(name), "pt") as file:
        tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 - not a dict
        if (file.metadata() or {}).get("checksum") == _checksum(name, tensors):
            return tensors
    return None


def _write(name: str, tensors: dict[str, Tensor]) -> None:
    with suppress(OSError, SafetensorError), scratch_folder() as drafts:  # A full or read-only cache only costs time.
        save_file(tensors, drafts / "draft", {"checksum": _checksum(name, tensors)})
        os.replace(drafts / "draft", _path(name))


def put(name: str, tensors: dict[str, Tensor]) -> None:
    """Store tensors under a name. They must not change afterwards, since they may be written in the background."""
    tensors = {key: value.detach().cpu().contiguous() for key, value in tensors.items()}
    if writer := _writer.get():
        writer.submit(_write, name, tensors)
    else:
        _write(name, tensors)


def get_json(name: str) -> Any:
    """Return the value that `put_json` stored, or None."""
    tensors = get(name)
    return json.loads(tensors["json"].numpy().tobytes()) if tensors and "json" in tensors else None


def put_json(name: str, value: Any) -> None:
    put(name, {"json": torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)})


class MemoryCache:
    """Keeps the tensors that were used last, up to so many bytes. Threads may share it."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._tensors: OrderedDict[object, Tensor] = OrderedDict()
        self._lock = RLock()  # Making one tensor may take another.

    def get(self, name: object, make: Callable[[], Tensor]) -> Tensor:
        """Return the tensor of that name, which `make` makes if it isn't kept. It must not be changed."""
        with self._lock:
            if name not in self._tensors:
                made = make()
                self._tensors[name] = made
                self._room -= made.nbytes
            self._tensors.move_to_end(name)
            found = self._tensors[name]
            while self._room < 0:
                self._room += self._tensors.popitem(last=False)[1].nbytes
        return found


@contextmanager
def writing_in_background() -> Iterator[None]:
    """Make `put` hash and write on another thread inside the block. Leaving the block waits for that thread."""
    with ThreadPoolExecutor(1) as writer:
        token = _writer.set(writer)
        try:
            yield
        finally:
            _writer.reset(token)
