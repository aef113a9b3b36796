"""A disposable cache of tensors, named by content. Anything wrong with an entry makes it a miss."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import torch
from platformdirs import user_cache_path
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .weights import tensor_digest


def folder() -> Path:
    return Path(os.environ.get("EDITMARK_CACHE") or user_cache_path("editmark", appauthor=False)).expanduser()


def _path(name: str) -> Path:
    return folder() / f"{name}.safetensors"


def _checksum(name: str, tensors: dict[str, Tensor]) -> str:
    parts = [(key, tuple(value.shape), value.dtype, tensor_digest(value)) for key, value in sorted(tensors.items())]
    return hashlib.sha256(repr((name, parts)).encode()).hexdigest()


def get(name: str) -> dict[str, Tensor] | None:
    with suppress(OSError, SafetensorError), torch.device("cpu"), safe_open(_path(name), "pt") as file:
        tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 - not a dict
        if (file.metadata() or {}).get("checksum") == _checksum(name, tensors):
            return tensors
    return None


def put(name: str, tensors: dict[str, Tensor]) -> None:
    tensors = {key: value.detach().cpu().contiguous() for key, value in tensors.items()}
    with suppress(OSError, SafetensorError):  # A full or read-only cache costs time, and nothing else.
        path = _path(name)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
            save_file(tensors, Path(drafts, "draft"), {"checksum": _checksum(name, tensors)})
            os.replace(Path(drafts, "draft"), path)
