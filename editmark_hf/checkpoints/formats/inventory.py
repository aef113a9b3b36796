"""Listing every model that a suspect's files hold: in any folder, under any name, and in any format.

Each file that could hold weights ends up in one `StoredModel`. What can't be read is listed with the reason, so that it
keeps the suspect from being cleared.
"""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from ...errors import EditMarkError
from ...io.display import join_names, model_name
from ..hub.calls import HubError
from ..hub.listing import ModelFiles, read_errors
from ..hub.ranges import open_ranges
from ..source import Source
from . import discovery, gguf_files, pickles
from .discovery import (
    ADAPTER,
    ADAPTER_WEIGHTS,
    INDEX,
    LFS_POINTER,
    SHARD,
    SMALLEST_MODEL_BYTES,
    FileFormat,
    format_by_name,
    numbered_series,
)
from .headers import MalformedFileError, read_header
from .reader import MAX_FILES, MAX_HEADERS_BYTES

MAX_MODELS = 32
ONE_MODEL = "To judge one model alone, name it with `weights_file`."
# A file of no known format may be a model from this size on, or from this share of the largest checkpoint.
_LARGE_BYTES = 64 << 20
_LARGE_SHARE = 1 / 32
_MAX_SNIFFED = 256  # Files on the Hub whose first bytes are read.
_MAX_WEIGHT_FILES = 2 * MAX_FILES
_MAX_INDICES = 2 * MAX_MODELS
_DEFAULT_NAME = re.compile(r"(pytorch_)?model(-\d+-of-\d+)?\.(safetensors|bin)")
_TEXT_OR_MEDIA = re.compile(
    r"(.*\.(jsonl?|txt|md|rst|[ct]sv|ya?ml|toml|html?|py|sh|ipynb|log|jinja2?|tiktoken|parquet|arrow|pdf|wandb|imatrix"
    r"|png|jpe?g|gif|webp|svg|wav|mp[34]|flac|ogg|webm|mov)"
    r"|(.*/)?(\.git\w+|licen[cs]e|notice|[^/]*(tokenizer|spiece|sentencepiece)[^/]*\.model[^/]*|[^/]*tfevents[^/]*"
    r"|[^/]*imatrix[^/]*\.dat))",
    re.I,
)


class NoWeightsError(EditMarkError):
    """A repo or a folder holds nothing that could be a model."""


@dataclass(frozen=True)
class StoredModel:
    """The files of one model. They may turn out to be only a part of one, such as an extra head."""

    weights: tuple[str, ...]  # Empty for an adapter that comes alone.
    format: FileFormat | None  # None if it can't be read.
    adapter: str | None = None  # The weights of a PEFT adapter in the same folder.
    problem: str | None = None  # Why it can't be read, or not all of it, with the remedy.
    requantised: bool = False  # By its name, it is another quantisation of a GGUF that comes earlier.

    @property
    def name(self) -> str:
        return self.weights[0] if self.weights else str(self.adapter)

    @property
    def folder(self) -> str:
        """The innermost folder that holds all its files."""
        return posixpath.commonpath([posixpath.dirname(name) for name in self.weights or [self.name]])

    @property
    def has_default_name(self) -> bool:
        """Whether `from_pretrained` would look for it."""
        return bool(_DEFAULT_NAME.fullmatch(posixpath.basename(self.name)))


def format_of(start: bytes) -> FileFormat | None:
    """Tell a file's format from its first 256 bytes."""
    if start.startswith(gguf_files.MAGIC):
        return "gguf"
    if start[4:8] == bytes(4) and re.match(rb'\s*\{\s*["}]', start[8:]):
        return "safetensors"
    if (start.startswith(pickles.ZIP_MAGIC) and b"data.pkl" in start) or pickles.LEGACY_MAGIC in start[:32]:
        return "pickle"
    return None


def _known_size(files: ModelFiles, name: str) -> int | None:
    if files.source is None:
        with read_errors():
            return (files.folder / name).stat().st_size
    return files.sizes.get(name)


def _unreadable(name: str, problem: str) -> StoredModel:
    return StoredModel((name,), None, problem=problem)


def _sniff(files: ModelFiles, names: list[str], large: float) -> Iterator[tuple[str, FileFormat | StoredModel]]:
    """Yield the format of each file whose content shows one, and an unreadable model for any other that is large."""
    sniffed = 0
    for name in names:
        size = _known_size(files, name)
        harmless = _TEXT_OR_MEDIA.fullmatch(name)
        may_be_pointer = files.source is None and not harmless
        if harmless and (size is None or size < large):
            continue
        if size is not None and size < SMALLEST_MODEL_BYTES and not may_be_pointer:
            continue
        sniffed += files.source is not None
        if sniffed > _MAX_SNIFFED:
            yield name, _unreadable(name, f"It holds over {_MAX_SNIFFED} files that may be weights. {ONE_MODEL}")
            return
        file = open_ranges(files, name)
        start = file.read(0, 256)
        shown = join_names([name])
        if (pointer := LFS_POINTER.match(start)) and int(pointer[1]) >= large:
            yield name, _unreadable(name, f"{shown} is a Git LFS pointer. Run `git lfs pull`.")
        elif (found := format_of(start)) and file.size >= SMALLEST_MODEL_BYTES:
            yield name, found
        elif file.size >= large and not harmless:
            problem = f"{shown} is large enough to be a model, and its format can't be read. Unpack it, or serve it."
            yield name, _unreadable(name, f"{problem} {ONE_MODEL}")


def _join_loose(files: ModelFiles, names: list[str]) -> list[tuple[str, ...]]:
    """Group safetensors files that no index names. They are one model's, unless they hold tensors of the same name."""
    if not 1 < len(names) <= MAX_FILES:
        return [tuple(names)] if names else []
    groups: list[tuple[list[str], set[str]]] = []
    alone = []
    budget = MAX_HEADERS_BYTES
    for name in names:
        tensors = None
        with suppress(MalformedFileError):  # Reading it alone says what is wrong.
            tensors = read_header(open_ranges(files, name), gguf=False).keys() if budget > 0 else None
        if tensors is None:
            alone.append((name,))
            continue
        budget -= sum(len(tensor) + 64 for tensor in tensors)
        group = next((group for group in groups if group[1].isdisjoint(tensors)), None)
        if group is None:
            groups.append(group := ([], set()))
        group[0].append(name)
        group[1].update(tensors)
    return [tuple(group) for group, _ in groups] + alone


def _indexed(files: ModelFiles, names: list[str], formats: dict[str, FileFormat]) -> Iterator[StoredModel]:
    """Yield the models that indices name. An index isn't read if its folder's shards are all in complete series."""
    by_folder = defaultdict(list)
    for name in formats:
        by_folder[posixpath.dirname(name)].append(name)
    existing = set(names)
    indices = [name for name in names if name.endswith((".safetensors" + INDEX, ".bin" + INDEX))]
    for index in indices[:_MAX_INDICES]:
        folder = posixpath.dirname(index)
        beside = by_folder[folder]
        series, loose = numbered_series(
            [name for name in beside if formats[name] == format_by_name(index[: -len(INDEX)])]
        )
        if series and all(series.values()) and not loose:
            continue
        try:
            named = [posixpath.join(folder, shard) for shard in discovery.shards_named_in(files, index)]
        except HubError:
            raise
        except EditMarkError as error:
            yield _unreadable(index, str(error))
            continue
        found = next((formats[shard] for shard in named if shard in formats), None)
        present = tuple(shard for shard in named if shard in existing)
        lacking = f"The model lacks shards that its {join_names([index])} should name. Fetch it again."
        if found:
            yield StoredModel(present, found, problem=lacking if len(present) < len(named) else None)
        elif not beside:  # Beside other weights, it was left over from a conversion.
            yield _unreadable(index, lacking)


def _checkpoints(files: ModelFiles, names: list[str], formats: dict[str, FileFormat]) -> list[StoredModel]:
    """Group safetensors files and pickles into models: by index, then by numbered series, then by their tensors.

    A shard that is too small to have been sniffed is taken to have the format of the other shards.
    """
    models = list(_indexed(files, names, formats))
    indexed = {name for model in models for name in model.weights}
    series, loose = numbered_series([name for name in names if name not in indexed])
    for shards, complete in series.items():
        if found := next((formats[shard] for shard in shards if shard in formats), None):
            lacking = f"The model lacks shards that go with {join_names(shards[:1])}. Fetch it again."
            models.append(StoredModel(shards, found, problem=None if complete else lacking))
    unnumbered = defaultdict(list)
    for name in filter(formats.__contains__, loose):
        if formats[name] == "pickle" or posixpath.basename(name) == discovery.SAFETENSORS:
            models.append(StoredModel((name,), formats[name]))
        else:
            unnumbered[posixpath.dirname(name)].append(name)
    groups = (group for beside in unnumbered.values() for group in _join_loose(files, beside))
    return models + [StoredModel(group, "safetensors") for group in groups]


def _ggufs(files: ModelFiles, names: list[str]) -> Iterator[StoredModel]:
    """Yield each GGUF with its parts. Of a model's quantisations, the one that is cheapest to read comes first."""
    firsts = [*gguf_files.first_parts(names), *(name for name in names if not gguf_files.is_gguf_name(name))]
    seen: set[str] = set()
    for count, name in enumerate(sorted(firsts, key=gguf_files.quantisation_rank)):
        try:
            if count > MAX_MODELS or not discovery.is_gguf_companion(files, name):
                model = gguf_files.without_quantisation(name)
                yield StoredModel(tuple(gguf_files.find_parts(name, names)), "gguf", requantised=model in seen)
                seen.add(model)
        except HubError:
            raise
        except EditMarkError as error:
            yield _unreadable(name, str(error))


def _with_adapters(models: list[StoredModel], adapters: list[str]) -> list[StoredModel]:
    """Put each PEFT adapter on the whole weights in its folder, or else list it alone."""
    models = list(models)
    for adapter in adapters:
        beside = (one for one in models if one.folder == posixpath.dirname(adapter) and one.has_default_name)
        if base := next(beside, None):
            models[models.index(base)] = replace(base, adapter=adapter)
        else:
            models.append(StoredModel((), None, adapter))
    return models


def _inside(files: ModelFiles, models: list[StoredModel]) -> Iterator[StoredModel]:
    """Yield a local folder's models once each, however they are linked. Any outside it isn't the suspect's."""
    root = files.folder.resolve()
    seen = set()
    for model in models:
        folder = (files.folder / model.folder).resolve()
        if not folder.is_relative_to(root):
            problem = f"{join_names([model.folder])} is a link that leads outside. Remove the link, or name its target."
            yield _unreadable(model.name, problem)
        elif (place := folder / posixpath.basename(model.name)) not in seen:
            seen.add(place)
            yield model


def _order(model: StoredModel) -> tuple[object, ...]:
    """Sort by depth, and within a folder in the order in which loading prefers the formats."""
    unusual = not (model.has_default_name or model.adapter or model.format == "gguf")
    rank = ("safetensors", None, "gguf", "pickle").index(model.format)
    return model.requantised, model.folder.count("/") + bool(model.folder), model.folder, unusual, rank


def _all_models(files: ModelFiles) -> list[StoredModel]:
    names = files.everything()
    formats = {name: found for name in names if (found := format_by_name(name))}
    if len(formats) > _MAX_WEIGHT_FILES:
        raise EditMarkError(
            f"It holds over {_MAX_WEIGHT_FILES:,} files of weights. Name a part of it with `subfolder`."
        )
    adapters = []
    for config in (name for name in names if posixpath.basename(name) == ADAPTER):
        beside = [posixpath.join(posixpath.dirname(config), name) for name in ADAPTER_WEIGHTS]
        adapters += [name for name in beside if formats.pop(name, None)][:1]
    totals: dict[str, int] = defaultdict(int)
    for name in formats:
        totals[SHARD.sub(r"\1\3", name)] += _known_size(files, name) or 0
    large = max(SMALLEST_MODEL_BYTES, min(_LARGE_BYTES, _LARGE_SHARE * max(totals.values(), default=0)))
    models = []
    for name, sniffed in _sniff(files, [name for name in names if not format_by_name(name)], large):
        if isinstance(sniffed, StoredModel):
            models.append(sniffed)
        else:
            formats[name] = sniffed
    models += _checkpoints(files, names, {name: found for name, found in formats.items() if found != "gguf"})
    models += _ggufs(files, [name for name, found in formats.items() if found == "gguf"])
    models = sorted(_with_adapters(sorted(models, key=_order), adapters), key=_order)
    return models if files.source else list(_inside(files, models))


def list_models(source: Source, files: ModelFiles) -> list[StoredModel]:
    """Return the models to judge, with the one that `from_pretrained` would load first."""
    if source.gguf_file or discovery.is_one_gguf(source):
        return [StoredModel(tuple(discovery.weight_files(source, files)), "gguf")]
    models = _all_models(files)
    name = model_name(source.name)
    if wanted := source.weights_file:
        folder = posixpath.dirname(wanted)
        shards = discovery.shards_named_in(files, wanted) if wanted.endswith(INDEX) and files.has(wanted) else []
        for file in [wanted, *(posixpath.join(folder, shard) for shard in shards)]:
            for model in (model for model in models if file in (*model.weights, model.adapter)):
                return [replace(model, adapter=model.adapter if file == model.adapter else None, requantised=False)]
        choices = f" It has {join_names([model.name for model in models], 8)}." if models else ""
        raise EditMarkError(f"{name} has no weights in {join_names([wanted])}. Check `weights_file`.{choices}")
    if not models:
        raise NoWeightsError(f"{name} holds no model weights. Check the name, `revision` and `subfolder`.")
    return models
