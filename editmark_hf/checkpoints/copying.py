"""Writing a model's source again, with some matrices changed and nothing else."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..io.progress import Progress
from ..modeling import weights
from . import unmarked_copies
from .formats import tensor_files
from .formats.discovery import index_of, safe_weights
from .formats.gguf_files import is_gguf
from .hub.listing import Files, reading
from .loading import Loaded
from .places import Place, find_places, stack
from .saving import save_model, writing

_CONVERTED_SHARD = "5GB"


def restored_precision(stored: Tensor, edited: Tensor) -> Tensor:
    """`edited` in the dtype of `stored`, which it was loaded from. Rounded as loading does, that is `edited` again.

    A float32 matrix with only bfloat16's bits would give the layer away. So the bits that loading dropped return.
    """
    if stored.dtype.itemsize <= edited.dtype.itemsize:
        return edited.to(stored.dtype)
    plain, loaded = edited.to(stored.dtype), stored.to(edited.dtype)
    dropped = (stored / loaded - 1).nan_to_num(0, 0, 0) * plain
    result = plain
    for share in (0.25, 0.5, 1):  # The gap between neighbouring values differs from place to place.
        result = torch.where((plain + share * dropped).to(edited.dtype) == edited, plain + share * dropped, result)
    return torch.where(loaded == edited, stored, result)


def _copy(source: Path, target: Path) -> None:
    """The content, and a script's right to run. The rest of the mode is that of any new file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    if source.stat().st_mode & 0o100 and target.suffix in ("", ".sh", ".py"):
        target.chmod(target.stat().st_mode | (target.stat().st_mode & 0o444) >> 2)


def _patch(path: Path, place: Place, stored: Tensor, edited: Tensor) -> Tensor:
    """Write one matrix over the `stored` one, and return it as loading would."""
    values = restored_precision(stored, edited.T if place.transposed else edited)
    if not values.isfinite().all():
        raise EditMarkError(f"The edit overflows the file's {values.dtype}. Save the model in bfloat16 first.")
    tensor_files.overwrite(path, place.key, values, place.stored_index)
    return (values.T if place.transposed else values).to(edited.dtype)


@dataclass(frozen=True, repr=False)
class Copy:
    """Planned before the edit, so that whatever would stop it does so before the long work."""

    loaded: Loaded
    places: Sequence[Place] | None  # None for a GGUF, which has no tensor to patch, and is saved as loaded.
    kept: Sequence[str]  # The other files.
    twins: Sequence[str]
    secrets: Sequence[str]

    @classmethod
    @reading()
    def plan(cls, loaded: Loaded, parameters: Sequence[str], into: Path, is_secret: Callable[[Path], bool]) -> "Copy":
        files, gguf = loaded.files, is_gguf(loaded.weights)
        places = None if gguf else find_places(loaded, list(dict.fromkeys(parameters)))
        index = index_of(files, loaded.weights)
        others = [name for name in files.everything() if name not in {*loaded.weights, *index}]
        files.fetch(name for name in others if not unmarked_copies.by_name(name))
        stored = loaded.model.state_dict() if gguf else tensor_files.read_all(files.folder, loaded.weights)
        doubles = unmarked_copies.among(files.folder, others, stored)
        secrets = [name for name in others if name not in doubles and is_secret(files.folder / name)]
        kept = [name for name in others if name not in doubles and name not in secrets]
        kept += [name for name in index if ".safetensors" in name]
        size = sum((files.folder / name).stat().st_size for name in [*kept, *loaded.weights])
        if size > (room := shutil.disk_usage(into).free):
            raise EditMarkError(f"The output takes {size / 1e9:.3g} GB, and its disk has {room / 1e9:.3g}. Make room.")
        return cls(loaded, places, kept, doubles, secrets)

    @property
    def converted(self) -> bool:
        """Whether the weights change their format. What we write is always safetensors, which can carry no code."""
        return not self.loaded.weights[0].endswith(".safetensors")

    def write(self, into: Path, progress: Progress) -> bool:
        """Returns whether the file's dtype rounded the edit. The model is then set to what the file holds."""
        model, folder = self.loaded.model, self.loaded.files.folder
        names = [*self.kept, *([] if self.converted else self.loaded.weights)]
        with writing():
            for done, name in enumerate(names):
                progress("Writing files", done, len(names) + 1)
                _copy(folder / name, into / name)
            if self.places is None:
                save_model(model, self.loaded.tokenizer, into)
                return False
            if self.converted:
                tensor_files.write_shards(tensor_files.read_all(folder, self.loaded.weights), into, _CONVERTED_SHARD)
            files = [into / name for name in (safe_weights(Files(into)) if self.converted else self.loaded.weights)]
            written = {path: tensor_files.read(path) for path in files}
            homes = {key: path for path, held in written.items() for key in held}
            rounded = False
            for parameter, places in groupby(self.places, lambda place: place.parameter):
                edited = weights.read(model, parameter).cpu()
                reread = edited.clone()
                for place in places:
                    path = homes[place.key] if self.converted else into / place.file
                    stored = stack(written[path][place.key])[place.stored_index]
                    stack(reread)[place.index] = _patch(path, place, stored, stack(edited)[place.index])
                if not reread.equal(edited):
                    weights.write(model, parameter, reread)
                    rounded = True
        progress("Writing files", len(names) + 1, len(names) + 1)
        return rounded
