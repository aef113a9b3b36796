"""Copying a model's files with some matrices changed, and every other byte as it was."""

import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..io.progress import Progress
from ..modeling import weights
from ..modeling.projections import tied_names
from .formats import tensor_files
from .formats.discovery import SHARD, index_files, safetensors_files
from .formats.gguf_files import is_gguf
from .hub.listing import ModelFiles, read_errors
from .loading import LoadedModel, require_savable
from .saving import save_model, write_errors

_DIAGONAL_LENGTH = 8


@dataclass(frozen=True)
class TensorLocation:
    """Where one matrix is stored: `index` in the parameter's stack is `stored_index` in the file's.

    The file's matrix holds the parameter's rows from `start` to `stop`.
    """

    parameter: str
    index: int
    file: str
    key: str
    stored_index: int
    transposed: bool
    start: int
    stop: int


@dataclass(frozen=True, repr=False)
class _Stored:
    file: str
    key: str
    index: int
    matrix: Tensor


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


def _index_stored(loaded: LoadedModel, dtypes: set[torch.dtype]) -> tuple[dict[Any, list[_Stored]], bool]:
    """Return the files' matrices by their fingerprint in each dtype, and whether any is quantised."""
    by_fingerprint = defaultdict(list)
    quantised = False
    for file in loaded.weights:
        for key, stored in tensor_files.read(loaded.files.folder / file).items():
            if stored.ndim in (2, 3) and stored.is_floating_point():
                quantised |= stored.dtype.itemsize < 2
                for dtype in dtypes if stored.dtype.itemsize > 1 else ():
                    for index, fingerprint in _diagonals(stored, dtype):
                        by_fingerprint[dtype, fingerprint].append(_Stored(file, key, index, _as_stack(stored)[index]))
    return by_fingerprint, quantised


def _locate_rows(
    by_fingerprint: Mapping[Any, list[_Stored]], parameter: str, name: str, values: Tensor, rows: slice
) -> list[TensorLocation]:
    """Find these rows of each of a parameter's matrices, preferably under a name like `name`. Return all or none."""
    stack = _as_stack(values)[:, rows]
    places = []
    for index, fingerprint in _diagonals(stack, values.dtype):
        similar = by_fingerprint.get((values.dtype, fingerprint), [])
        similar = sorted(similar, key=lambda one: _name_similarity(one.key, one.index, name, index))
        equal = (
            TensorLocation(parameter, index, one.file, one.key, one.index, transposed, rows.start, rows.stop)
            for one in reversed(similar)
            for transposed in (False, True)
            if (one.matrix.T if transposed else one.matrix).to(values.dtype).equal(stack[index])
        )
        if (place := next(equal, None)) is None:
            return []
        places.append(place)
    return places


def locate_tensors(
    loaded: LoadedModel, parameters: Sequence[str], required: Collection[str] | None = None
) -> list[TensorLocation]:
    """Find where the parameters' matrices are stored. Loading renames, transposes and stacks them, so values decide.

    A parameter that isn't found is an error if it is `required`, as by default all are, and is otherwise left out.
    """
    model = loaded.model
    by_fingerprint, quantised = _index_stored(loaded, {model.get_parameter(name).dtype for name in parameters})
    places: list[TensorLocation] = []
    for parameter in parameters:
        values = weights.read(model, parameter).cpu()
        height = values.shape[-2]
        found = []
        for name in [parameter, *tied_names(model, parameter)]:  # A file may hold a tied one under each name.
            locate = partial(_locate_rows, by_fingerprint, parameter, name, values)
            if not (own := locate(slice(0, height))):  # Loading fuses each expert's `gate_proj` and `up_proj`.
                halves = locate(slice(0, height // 2)), locate(slice(height // 2, height))
                own = [*halves[0], *halves[1]] if all(halves) else []
            found += own
        if not found and (required is None or parameter in required):
            if quantised:
                raise EditMarkError("The checkpoint is quantised. Mark the unquantised model, and quantise that.")
            raise EditMarkError(
                f"{parameter} is not one tensor in the model's files. Choose another `layer`, or no `seal`."
            )
        places += dict.fromkeys(found)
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
    unlocated: Sequence[str] = ()  # Parameters that aren't in the files as they were loaded, and so must not change.

    @classmethod
    @read_errors()
    def plan(
        cls,
        loaded: LoadedModel,
        parameters: Sequence[str],
        into: Path,
        choose_files: ChooseFiles,
        required: Collection[str] | None = None,
    ) -> "CheckpointCopy":
        """Locate the parameters that will change, and check that the disk has room."""
        require_savable(loaded)
        files = loaded.files
        gguf = is_gguf(loaded.weights)
        places = None if gguf else locate_tensors(loaded, list(dict.fromkeys(parameters)), required)
        located = {*parameters} if places is None else {place.parameter for place in places}
        stored = loaded.model.state_dict() if gguf else tensor_files.read_all(files.folder, loaded.weights)
        outdated = [name for name in index_files(files, loaded.weights) if ".safetensors" not in name]
        kept = [name for name in choose_files(stored) if name not in outdated]
        require_room((files.folder / name for name in [*kept, *loaded.weights]), into)
        return cls(loaded, places, kept, [name for name in parameters if name not in located])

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
                    rows = (place.index, slice(place.start, place.stop))
                    _as_stack(reread)[rows] = _overwrite_matrix(path, place, stored, _as_stack(edited)[rows])
                if not reread.equal(edited):
                    weights.write(model, parameter, reread)
                    rounded = True
        progress("Writing files", steps, steps)
        return rounded
