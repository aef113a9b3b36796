"""Reading and writing whole weight files: safetensors, and pickles through torch's tensors-only loader."""

import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from huggingface_hub import split_torch_state_dict_into_shards
from safetensors.torch import load_file, save_file
from torch import Tensor

from .discovery import INDEX, PICKLED, SAFETENSORS


def read(path: Path, file_format: str | None = None) -> dict[str, Tensor]:
    """Return a file's tensors by name. It is memory-mapped, so a tensor costs nothing until it is used."""
    if (file_format or path.suffix[1:]) == "safetensors":
        return load_file(path)
    found: dict[str, Tensor] = {}

    def gather(item: object, name: str) -> None:
        if isinstance(item, Tensor):
            found[name] = item.detach()
        elif isinstance(item, (Mapping, list, tuple)):
            for key, value in item.items() if isinstance(item, Mapping) else enumerate(item):
                gather(value, f"{name}.{key}" if name else str(key))

    gather(torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path)), "")
    return found


def read_all(folder: Path, names: Sequence[str]) -> dict[str, Tensor]:
    return {key: tensor for name in names for key, tensor in read(folder / name).items()}


def write_index(folder: Path, names: Sequence[str], into: Path) -> None:
    """Write into a folder the index of these shards that `from_pretrained` looks for."""
    index = {"metadata": {}, "weight_map": {key: name for name in names for key in read(folder / name)}}
    whole = SAFETENSORS if names[0].endswith(".safetensors") else PICKLED
    (into / (whole + INDEX)).write_text(json.dumps(index, indent=2) + "\n", encoding="utf-8")


def overwrite(path: Path, key: str, values: Tensor, index: int = 0) -> None:
    """Put a matrix in the place of a tensor, or of one in its stack. No other byte of the safetensors file changes."""
    with path.open("r+b") as file:
        length = int.from_bytes(file.read(8), "little")
        entry = json.loads(file.read(length))[key]
        (start, end) = entry["data_offsets"]
        count = math.prod(entry["shape"][:-2])
        if end - start != count * values.nbytes or index >= count:
            raise ValueError("a tensor changed its size")
        file.seek(8 + length + start + index * values.nbytes)
        file.write(values.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)


def make_readable(folder: Path) -> None:
    """Give a folder's safetensors files the mode of any new file. The library writes them as private."""
    probe = folder / ".mode"
    probe.touch()
    mode = probe.stat().st_mode
    probe.unlink()
    for path in folder.glob("*.safetensors"):
        if not path.is_symlink():
            os.chmod(path, mode)


def write_shards(
    tensors: Mapping[str, Tensor], folder: Path, max_shard_size: int | str, make: Callable[[str], Tensor] | None = None
) -> None:
    """Write tensors as the shards and index that `from_pretrained` looks for, with one shard in memory at a time.

    With `make`, which computes a tensor from its name, `tensors` need only have the sizes.
    """
    # By size alone: a mapped file's tensors all share one storage.
    plan = split_torch_state_dict_into_shards(
        {key: torch.empty_like(tensor, device="meta") for key, tensor in tensors.items()},
        filename_pattern="model{suffix}.safetensors",
        max_shard_size=max_shard_size,
    )
    for name, keys in plan.filename_to_tensors.items():
        shard = {
            key: (make(key) if make else tensors[key]).clone(memory_format=torch.contiguous_format) for key in keys
        }
        save_file(shard, folder / name, {"format": "pt"})
    if plan.is_sharded:
        index = {"metadata": plan.metadata, "weight_map": plan.tensor_to_filename}
        (folder / (SAFETENSORS + INDEX)).write_text(json.dumps(index, indent=2) + "\n", encoding="utf-8")
    make_readable(folder)
