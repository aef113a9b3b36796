"""Copying a model's files with some matrices changed, and every other byte as it was."""

import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..io.progress import Progress
from ..modeling import weights
from .formats import tensor_files
from .formats.discovery import SHARD, index_files, safetensors_files
from .formats.gguf_files import is_gguf
from .hub.listing import ModelFiles, read_errors
from .loading import LoadedModel, require_savable
from .saving import save_model, write_errors

_DIAGONAL_LENGTH = 8


@dataclass(frozen=True)
class TensorLocation:
    """Where one matrix is stored: `index` in the parameter's stack is `stored_index` in the file's."""

    parameter: str
    index: int
    file: str
    key: str
    stored_index: int
    transposed: bool


def _as_stack(values: Tensor) -> Tensor:
    """Return a view as (matrices, rows, columns)."""
    return values[None] if values.ndim == 2 else values


def _diagonals(values: Tensor, dtype: torch.dtype) -> Iterator[tuple[int, Any]]:
    """Yield a fingerprint of each matrix that transposing doesn't change: its sizes, and the start of its diagonal."""
    diagonals = _as_stack(values).diagonal(0, 1, 2)[:, :_DIAGONAL_LENGTH].to("cpu", dtype).tolist()
    return enumerate((*sorted(values.shape[-2:]), *diagonal) for diagonal in diagonals)


def _shared_ending(key: str, parameter: str) -> int:
    pairs = zip(key.split(".")[::-1], parameter.split(".")[::-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _name_similarity(key: str, stored_index: int, parameter: str, index: int) -> tuple[bool, int, bool]:
    """Score how well a stored name fits a parameter's, to choose among equal matrices such as upcycled experts."""
    theirs, ours = ([int(part) for part in re.findall(r"\.(\d+)(?=\.)", f".{name}")] for name in (key, parameter))
    numbered = theirs == [*ours, index] or (theirs == ours and stored_index == index)
    return numbered, _shared_ending(key, parameter), bool(re.search("down|w2|out", key))


def locate_tensors(loaded: LoadedModel, parameters: Sequence[str]) -> list[TensorLocation]:
    """Find where the parameters' matrices are stored. Loading renames, transposes and stacks them, so values decide."""
    shapes = {tuple(sorted(loaded.model.get_parameter(name).shape[-2:])) for name in parameters}
    dtypes = {loaded.model.get_parameter(name).dtype for name in parameters}
    by_fingerprint = defaultdict(list)
    quantised = False
    places = []
    for file in loaded.weights:
        for key, stored in tensor_files.read(loaded.files.folder / file).items():
            if stored.ndim in (2, 3) and stored.is_floating_point() and tuple(sorted(stored.shape[-2:])) in shapes:
                quantised |= stored.dtype.itemsize < 2
                for dtype in dtypes if stored.dtype.itemsize > 1 else ():
                    for stored_index, fingerprint in _diagonals(stored, dtype):
                        matrix = _as_stack(stored)[stored_index]
                        by_fingerprint[dtype, fingerprint].append((file, key, stored_index, matrix))
    for parameter in parameters:
        values = weights.read(loaded.model, parameter).cpu()
        for index, fingerprint in _diagonals(values, values.dtype):
            similar = by_fingerprint[values.dtype, fingerprint]
            similar = sorted(similar, key=lambda one: _name_similarity(one[1], one[2], parameter, index))
            equal = (
                TensorLocation(parameter, index, file, key, stored_index, transposed)
                for file, key, stored_index, stored in reversed(similar)
                for transposed in (False, True)
                if (stored.T if transposed else stored).to(values.dtype).equal(_as_stack(values)[index])
            )
            if (place := next(equal, None)) is None:
                raise EditMarkError(
                    "The checkpoint is quantised. Mark the unquantised model, and quantise that."
                    if quantised
                    else f"{parameter} is not one tensor in the model's files. Choose another `layer`, or no `seal`."
                )
            places.append(place)
    return places


_CONVERTED_SHARD = "5GB"


def to_stored_dtype(stored: Tensor, edited: Tensor) -> Tensor:
    """Convert `edited` to the dtype of `stored`, which it was loaded from, so that loading gives `edited` again.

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


def copy_file(source: Path, target: Path) -> None:
    """Copy a file's content, and a script's execute permission. The rest of its mode is that of any new file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    if source.stat().st_mode & 0o100 and target.suffix in ("", ".sh", ".py"):
        target.chmod(target.stat().st_mode | (target.stat().st_mode & 0o444) >> 2)


def copy_files(folder: Path, names: Sequence[str], into: Path, progress: Progress) -> None:
    """Copy files, and report that as all but the last step of writing. The caller reports that one."""
    for done, name in enumerate(names):
        progress("Writing files", done, len(names) + 1)
        copy_file(folder / name, into / name)


def _overwrite_matrix(path: Path, place: TensorLocation, stored: Tensor, edited: Tensor) -> Tensor:
    """Write one matrix over the `stored` one, and return it as loading would."""
    values = to_stored_dtype(stored, edited.T if place.transposed else edited)
    if not values.isfinite().all():
        raise EditMarkError(f"The edit overflows the file's {values.dtype}. Save the model in bfloat16 first.")
    tensor_files.overwrite(path, place.key, values, place.stored_index)
    return (values.T if place.transposed else values).to(edited.dtype)


ChooseFiles = Callable[[Mapping[str, Tensor]], list[str]]
"""Takes the model's stored tensors, and returns the names of the files to copy beside the weights."""


def require_room(paths: Iterable[Path], into: Path) -> None:
    size = sum(path.stat().st_size for path in paths)
    if size > (room := shutil.disk_usage(into).free):
        raise EditMarkError(f"The output takes {size / 1e9:.3g} GB, and its disk has {room / 1e9:.3g}. Make room.")


@dataclass(frozen=True, repr=False)
class CheckpointCopy:
    """A plan for the copy. It is made before the edit, so that whatever would stop it does so before the long work."""

    loaded: LoadedModel
    places: Sequence[TensorLocation] | None  # None for a GGUF, which has no tensor to patch, and is saved as loaded.
    kept: Sequence[str]  # The other files.

    @classmethod
    @read_errors()
    def plan(
        cls,
        loaded: LoadedModel,
        parameters: Sequence[str],
        into: Path,
        choose_files: ChooseFiles,
    ) -> "CheckpointCopy":
        """Locate the parameters that will change, and check that the disk has room."""
        require_savable(loaded)
        files = loaded.files
        gguf = is_gguf(loaded.weights)
        places = None if gguf else locate_tensors(loaded, list(dict.fromkeys(parameters)))
        stored = loaded.model.state_dict() if gguf else tensor_files.read_all(files.folder, loaded.weights)
        outdated = [name for name in index_files(files, loaded.weights) if ".safetensors" not in name]
        kept = [name for name in choose_files(stored) if name not in outdated]
        require_room((files.folder / name for name in [*kept, *loaded.weights]), into)
        return cls(loaded, places, kept)

    @property
    def converted(self) -> bool:
        """Whether the weights change their format. What we write is always safetensors, which can carry no code."""
        return not self.loaded.weights[0].endswith(".safetensors")

    def write(self, into: Path, progress: Progress) -> bool:
        """Write the copy. Return whether the files' dtype rounded the edit; the model is then set to what they hold."""
        model = self.loaded.model
        folder = self.loaded.files.folder
        names = [*self.kept, *([] if self.converted else self.loaded.weights)]
        steps = len(names) + 1
        with write_errors():
            copy_files(folder, names, into, progress)
            if self.places is None:
                save_model(model, self.loaded.tokenizer, into)
                return False
            if self.converted:
                tensor_files.write_shards(tensor_files.read_all(folder, self.loaded.weights), into, _CONVERTED_SHARD)
            elif SHARD.fullmatch(self.loaded.weights[0]) and not index_files(self.loaded.files, self.loaded.weights):
                tensor_files.write_index(into, self.loaded.weights, into)
            names = safetensors_files(ModelFiles(into)) if self.converted else self.loaded.weights
            files = [into / name for name in names]
            written = {path: tensor_files.read(path) for path in files}
            file_of = {key: path for path, stored_tensors in written.items() for key in stored_tensors}
            rounded = False
            for parameter, places in groupby(self.places, lambda place: place.parameter):
                edited = weights.read(model, parameter).cpu()
                reread = edited.clone()
                for place in places:
                    path = file_of[place.key] if self.converted else into / place.file
                    stored = _as_stack(written[path][place.key])[place.stored_index]
                    matrix = _as_stack(edited)[place.index]
                    _as_stack(reread)[place.index] = _overwrite_matrix(path, place, stored, matrix)
                if not reread.equal(edited):
                    weights.write(model, parameter, reread)
                    rounded = True
        progress("Writing files", steps, steps)
        return rounded
