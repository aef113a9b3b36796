"""Writing a model's source again, with one matrix changed and nothing else."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import torch
from torch import Tensor

from ..display.progress import Progress
from ..errors import EditMarkError
from ..models import weights
from . import tensors, twins
from .finding import index_of
from .ggufs import is_gguf
from .listing import reading
from .loading import Loaded
from .saving import save_model, writing

_CONVERTED_SHARD = "5GB"


def _shared_ending(key: str, parameter: str) -> int:
    pairs = zip(key.split(".")[::-1], parameter.split(".")[::-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _stored_as(loaded: Loaded, parameter: str) -> tuple[str, str, bool]:
    """The file and key that hold a parameter, and whether it is transposed. Loading renames, so values decide."""
    values = weights.read(loaded.model, parameter).cpu()
    found = [(file, *item) for file in loaded.weights for item in tensors.read(loaded.files.folder / file).items()]
    for file, key, stored in sorted(found, key=lambda entry: -_shared_ending(entry[1], parameter)):
        if stored.ndim == 2 and stored.is_floating_point() and sorted(stored.shape) == sorted(values.shape):
            if stored.dtype.itemsize < 2:
                raise EditMarkError("The checkpoint is quantised. Mark the unquantised model, and quantise that.")
            for transposed in (False, True):
                if (stored.T if transposed else stored).to(values.dtype).equal(values):
                    return file, key, transposed
    raise EditMarkError("That layer is not one tensor in the model's files. Choose another `layer`.")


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


@dataclass(frozen=True, repr=False)
class Copy:
    """Planned before the edit, so that whatever would stop it does so before the long work."""

    loaded: Loaded
    parameter: str
    place: tuple[str, str, bool] | None  # None for a GGUF, which has no tensor to patch, and is saved as loaded.
    kept: Sequence[str]  # The other files.
    twins: Sequence[str]
    secrets: Sequence[str]

    @classmethod
    @reading()
    def plan(cls, loaded: Loaded, parameter: str, into: Path, is_secret: Callable[[Path], bool]) -> "Copy":
        files, gguf = loaded.files, is_gguf(loaded.weights)
        place = None if gguf else _stored_as(loaded, parameter)
        index = index_of(files, loaded.weights)
        others = [name for name in files.everything() if name not in {*loaded.weights, *index}]
        files.fetch(name for name in others if not twins.by_name(name))
        stored = loaded.model.state_dict() if gguf else tensors.read_all(files.folder, loaded.weights)
        doubles = twins.among(files.folder, others, stored)
        secrets = [name for name in others if name not in doubles and is_secret(files.folder / name)]
        kept = [name for name in others if name not in doubles and name not in secrets]
        kept += [name for name in index if ".safetensors" in name]
        size = sum((files.folder / name).stat().st_size for name in [*kept, *loaded.weights])
        if size > (room := shutil.disk_usage(into).free):
            raise EditMarkError(f"The output takes {size / 1e9:.3g} GB, and its disk has {room / 1e9:.3g}. Make room.")
        return cls(loaded, parameter, place, kept, doubles, secrets)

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
            if self.place is None:
                save_model(model, self.loaded.tokenizer, into)
                return False
            file, key, transposed = self.place
            edited = weights.read(model, self.parameter).cpu()
            values = restored_precision(tensors.read(folder / file)[key], edited.T if transposed else edited)
            if not values.isfinite().all():
                raise EditMarkError(f"The edit overflows the file's {values.dtype}. Save the model in bfloat16 first.")
            if self.converted:
                tensors.write_shards(
                    tensors.read_all(folder, self.loaded.weights) | {key: values}, into, _CONVERTED_SHARD
                )
            else:
                tensors.overwrite(into / file, key, values)
        progress("Writing files", len(names) + 1, len(names) + 1)
        reread = (values.T if transposed else values).to(edited.dtype)
        if rounded := not reread.equal(edited):
            weights.write(model, self.parameter, reread)
        return rounded
