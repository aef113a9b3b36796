"""Writing a model's files."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import EditMarkError, brief
from .finding import WEIGHTS
from .loading import load
from .source import Source


def save_model(model: Any, tokenizer: Any, folder: Path, max_shard_size: int | str = "50GB") -> None:
    try:
        model.save_pretrained(folder, max_shard_size=max_shard_size)
        tokenizer.save_pretrained(folder)
    except Exception as error:  # safetensors has an error type of its own for a full disk.
        raise EditMarkError(f"Cannot save the model: {brief(error)}. Mend that, and run again.") from error


def reload(folder: Path, trust_remote_code: bool) -> tuple[Any, Any]:
    loaded = load(Source(folder, trust_remote_code=trust_remote_code), adapters=False)
    return loaded.model, loaded.tokenizer


@contextmanager
def resharded(folder: Path, max_shard_size: str | None, trust_remote_code: bool) -> Iterator[Path]:
    """A temporary copy of a model's folder with shards of another size, or the folder itself if none is given."""
    if not folder.is_dir():
        raise EditMarkError(f"{folder} is not a folder. Give the one that `editmark embed` wrote.")
    if max_shard_size is None:
        yield folder
        return
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(
            folder, copy, dirs_exist_ok=True, ignore=lambda _, names: [".git", *filter(WEIGHTS.fullmatch, names)]
        )
        save_model(*reload(folder, trust_remote_code), Path(copy), max_shard_size)
        yield Path(copy)
