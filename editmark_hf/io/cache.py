"""A disposable cache of tensors, named by content. Anything wrong with an entry makes it a miss."""

import hashlib
import os
import shutil
import socket
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import torch
from filelock import FileLock
from platformdirs import user_cache_path
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

_writer: ContextVar[ThreadPoolExecutor | None] = ContextVar("writer", default=None)


def _remove(room: Path) -> None:
    shutil.rmtree(room, ignore_errors=True)
    with suppress(OSError):
        room.with_suffix(".lock").unlink()


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder in the cache, for as long as the block lasts. Those that killed runs left are removed."""
    cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    # Locks may not reach across machines, so each sweeps only its own.
    prefix = f"scratch-{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"
    for left in cache_folder().glob(f"{prefix}*.lock"):
        with suppress(OSError, NotImplementedError), FileLock(left, timeout=0):
            if left.with_suffix("").exists():  # Otherwise its owner is just starting.
                _remove(left.with_suffix(""))
    room = cache_folder() / f"{prefix}{uuid.uuid4().hex}"
    with ExitStack() as stack:
        stack.callback(_remove, room)
        with suppress(NotImplementedError):  # A file system without locks.
            stack.enter_context(FileLock(room.with_suffix(".lock")))
        room.mkdir(mode=0o700)
        yield room


def _path(name: str) -> Path:
    return cache_folder() / f"{name}.safetensors"


def _checksum(name: str, tensors: dict[str, Tensor]) -> str:
    parts = [(key, tuple(value.shape), value.dtype, tensor_digest(value)) for key, value in sorted(tensors.items())]
    return hashlib.sha256(repr((name, parts)).encode()).hexdigest()


def get(name: str) -> dict[str, Tensor] | None:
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


@contextmanager
def writing_in_background() -> Iterator[None]:
    """Inside the block, another thread hashes and writes what `put` is given. Leaving the block waits for it."""
    with ThreadPoolExecutor(1) as writer:
        token = _writer.set(writer)
        try:
            yield
        finally:
            _writer.reset(token)


def cache_folder() -> Path:
    return Path(os.environ.get("EDITMARK_CACHE") or user_cache_path("editmark", appauthor=False)).expanduser()


def tensor_digest(tensor: Tensor) -> str:
    data = tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
    return hashlib.sha256(data.data).hexdigest()
