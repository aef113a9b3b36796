"""Saving a model from memory, and a folder's weights in shards of another size."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import EditMarkError, first_line
from ..io.files import link_or_copy, user_path
from ..modeling import lora
from ..modeling.preparation import has_peft, without_peft_wrapper
from .formats import tensor_files
from .formats.discovery import ADAPTER_WEIGHTS, fetch_model, index_files
from .formats.gguf_files import is_gguf
from .loading import load, require_savable
from .source import Source


@contextmanager
def write_errors() -> Iterator[None]:
    """Raise any failure to save as `EditMarkError`."""
    try:
        yield
    except EditMarkError:
        raise
    except Exception as error:  # safetensors has an error type of its own for a full disk.
        raise EditMarkError(f"Cannot save the model: {first_line(error)}. Mend that, and run again.") from error


def _save_adapter(model: Any, folder: Path, offline: bool) -> None:
    """Save the active adapter alone, at the top of the folder whatever its name, and without PEFT's draft of a card."""
    if without_peft_wrapper(model) is model:
        model.save_pretrained(folder)
        return
    (adapter,) = lora.active_adapters(model)
    # To tell whether the embeddings were resized, PEFT may ask the Hub.
    model.save_pretrained(folder, selected_adapters=[adapter], save_embedding_layers=False if offline else "auto")
    (folder / "README.md").unlink(missing_ok=True)
    if adapter != "default":
        for path in (folder / adapter).iterdir():
            path.rename(folder / path.name)
        (folder / adapter).rmdir()


def save_model(
    model: Any,
    tokenizer: Any,
    folder: Path,
    max_shard_size: int | str = "50GB",
    processor: Any = None,
    offline: bool = False,
) -> None:
    """Save a whole model, or else its active adapter, with its tokenizer."""
    with write_errors():
        if has_peft(model):
            _save_adapter(model, folder, offline)
        else:
            model.save_pretrained(folder, max_shard_size=max_shard_size)
        if processor is not None:
            processor.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        tensor_files.make_readable(folder)


def reload(folder: Path, trust_remote_code: bool, base: str | None = None) -> tuple[Any, Any]:
    """Load the user's own model and tokenizer from a folder."""
    loaded = load(Source(folder, base=base, trust_remote_code=trust_remote_code, own=True))
    return loaded.model, loaded.tokenizer


@contextmanager
def resharded(folder: Path, max_shard_size: str | None) -> Iterator[Path]:
    """Yield a temporary folder with a model's files, and its weights in shards of another size.

    Without a size, itself.
    """
    folder = user_path(folder)
    if not folder.is_dir():
        raise EditMarkError(f"{folder} is not a folder. Give the one that `editmark embed` wrote.")
    if max_shard_size is None:
        yield folder
        return
    files, weights = fetch_model(Source(folder))
    if weights[-1] in ADAPTER_WEIGHTS:
        raise EditMarkError("An adapter is always one file. Leave out `max_shard_size`.")
    with tempfile.TemporaryDirectory() as staged:
        with write_errors():
            if is_gguf(weights):
                loaded = load(Source(folder, own=True))
                require_savable(loaded)
                save_model(loaded.model, loaded.tokenizer, Path(staged), max_shard_size)
            else:
                tensor_files.write_shards(tensor_files.read_all(folder, weights), Path(staged), max_shard_size)
            replaced = {*weights, *index_files(files, weights)}
            for name in files.everything():
                if name not in replaced and not Path(staged, name).exists():
                    link_or_copy(folder.absolute() / name, Path(staged, name))
        yield Path(staged)
