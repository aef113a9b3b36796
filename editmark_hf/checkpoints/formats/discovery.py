"""Finding which of a repo's or a folder's files loading needs, and fetching those alone."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Literal

from ...errors import EditMarkError
from ...io.display import join_names, model_name
from ...io.files import require_no_stream, user_path
from ...io.text import decode_text
from ..hub import listing
from ..hub.listing import ModelFiles
from ..hub.ranges import open_ranges
from ..source import Source
from . import gguf_files
from .headers import MalformedFileError, read_header

# Whatever a loader could take for the model: shards in any format, their indices, an adapter.
WEIGHT_FILE = re.compile(
    r"[^/]*\.(safetensors|gguf|h5|msgpack|ckpt|onnx|pt|pth|ot|tflite)|(pytorch|adapter)_model[^/]*\.bin"
    r"|[^/]*\.index\.[\w.]*json|adapter_config\.json"
)
_SETTINGS = re.compile(r"(\w*config|tokenizer|vocab|merges|\w+_tokens\w*|chat_template|spiece|tekken|.*\.index)\.\w+")
_SMALL_FILES = (".json", ".txt", ".model", ".jinja", ".tiktoken", ".md")
_MAX_RECORD_BYTES = 32 << 20
_BLOB = re.compile(r"(.*/)?sha256[-:][0-9a-f]{64}")
_GGUF_COMPANION = re.compile(r"(.*/)?[^/]*(mmproj|imatrix)[^/]*", re.I)

SHARD = re.compile(r"(.*)[-_.]\d{1,9}-of-(\d{1,9})(.*)")
LFS_POINTER = re.compile(rb"version https://git-lfs\S+\s+oid \S+\s+size (\d{1,18})")
SMALLEST_MODEL_BYTES = 32 << 10
SAFETENSORS = "model.safetensors"
PICKLED = "pytorch_model.bin"
INDEX = ".index.json"
ADAPTER = "adapter_config.json"
ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")


FileFormat = Literal["safetensors", "gguf", "pickle"]


def format_by_name(name: str) -> FileFormat | None:
    """Return the format of a file whose name says that it holds a model's weights."""
    if name.endswith(".safetensors"):
        return "safetensors"
    if gguf_files.is_gguf_name(name):
        return "gguf"
    return "pickle" if re.fullmatch(r"(.*/)?(pytorch|adapter)_model[^/]*\.bin", name) else None


def read_json(files: ModelFiles, name: str) -> Any:
    data = open_ranges(files, name).read(0, _MAX_RECORD_BYTES + 1)
    if len(data) > _MAX_RECORD_BYTES:
        raise EditMarkError(f"The model's {name} is over {_MAX_RECORD_BYTES >> 20} MB. Check that it is a model.")
    try:
        return json.loads(decode_text(data))
    except (ValueError, RecursionError):
        raise EditMarkError(f"The model's {name} is not JSON. Fetch it again.") from None


def shards_named_in(files: ModelFiles, index: str) -> list[str]:
    """Return the files that an index names. It is empty if the JSON is no index."""
    with suppress(KeyError, TypeError, AttributeError):
        return sorted({shard for shard in read_json(files, index)["weight_map"].values() if isinstance(shard, str)})
    return []


def numbered_series(names: Iterable[str]) -> tuple[dict[tuple[str, ...], bool], list[str]]:
    """Return each numbered series of shards with whether it is complete, and the files that are in none."""
    groups = defaultdict(list)
    for name in names:
        groups[shard.groups() if (shard := SHARD.fullmatch(name)) else None].append(name)
    loose = groups.pop(None, [])
    return {tuple(shards): len(shards) >= int(key[1]) for key, shards in groups.items() if key}, loose


def _first_checkpoint(files: ModelFiles, *entries: str) -> list[str]:
    """Return the files behind the first entry that exists: the file itself, or the shards that an index names."""
    for entry in (entry for entry in entries if entry in files.top()):
        if not entry.endswith(INDEX):
            return [entry]
        if (shards := shards_named_in(files, entry)) and all(map(files.has, shards)):
            return shards
        raise EditMarkError(f"The model lacks shards that its {entry} should name. Fetch it again.")
    return []


def safetensors_files(files: ModelFiles) -> list[str]:
    """Return the safetensors files that `from_pretrained` would read."""
    config = read_json(files, "config.json") if "config.json" in files.top() else None
    named = config.get("transformers_weights") if isinstance(config, dict) else None
    return _first_checkpoint(files, str(named) if ".safetensors" in str(named) else SAFETENSORS, SAFETENSORS + INDEX)


def _whole_safetensors(files: ModelFiles) -> list[str]:
    """Return what `from_pretrained` would read, or else the one complete series of shards that lacks a right index."""
    series = numbered_series(
        name for name in files.top() if name.startswith("model") and name.endswith(".safetensors")
    )[0]
    complete = [list(shards) for shards, is_complete in series.items() if is_complete]
    if len(complete) != 1:
        return safetensors_files(files)
    with suppress(EditMarkError):
        return safetensors_files(files) or complete[0]
    return complete[0]


def require_no_pointer(files: ModelFiles, names: Iterable[str]) -> None:
    """Refuse a local file that Git LFS has yet to fetch."""
    for name in names if files.source is None else ():
        if files.has(name) and LFS_POINTER.match(open_ranges(files, name).read(0, 256)):
            raise EditMarkError(f"{join_names([name])} is a Git LFS pointer, and not the file. Run `git lfs pull`.")


def index_files(files: ModelFiles, weights: list[str]) -> list[str]:
    """Return the index that names exactly these shards, if there is one."""

    def names_them(index: str) -> bool:
        with suppress(EditMarkError):
            return _first_checkpoint(files, index) == weights
        return False

    return [name for name in files.top() if name.endswith(INDEX) and names_them(name)]


def is_gguf_companion(files: ModelFiles, name: str) -> bool:
    """Say whether a GGUF is a projector or an importance matrix. Its name must say so, and its tensors must agree."""
    if not _GGUF_COMPANION.fullmatch(name) or name != gguf_files.joined_name(name):
        return False
    try:
        entries = read_header(open_ranges(files, name), gguf=True)
    except MalformedFileError:
        return open_ranges(files, name).read(SMALLEST_MODEL_BYTES, 1) == b""  # It is too short to be a model.
    return not any(re.fullmatch(r"blk\..*\.weight", tensor) for tensor in entries)


def _gguf_models(files: ModelFiles) -> list[str]:
    """Return the first file of each GGUF model."""
    named = [name for name in gguf_files.first_parts(files.everything()) if not is_gguf_companion(files, name)]
    blobs = filter(_BLOB.fullmatch, files.everything())
    return named or [name for name in blobs if open_ranges(files, name).read(0, 4) == gguf_files.MAGIC]


def _gguf_files(source: Source, files: ModelFiles) -> list[str]:
    """Return the parts of the one GGUF model that the source means, or none if it has no GGUF."""
    name = model_name(source.name)
    choices = [source.gguf_file] if source.gguf_file else _gguf_models(files)
    if len(top := [choice for choice in choices if "/" not in choice]) == 1:
        choices = top
    if len(choices) > 1:
        remedy = "Give the path of one" if source.own else "Choose one with `gguf_file`"
        raise EditMarkError(f"{name} has several GGUF files. {remedy}: {join_names(choices, 8)}.")
    names = files.everything()
    for choice in choices:
        # A bare name will do for a file in a folder.
        within = [other for other in names if other.endswith(f"/{choice}")]
        found = gguf_files.find_parts(choice, names)
        if not found and len(within) == 1:
            found = gguf_files.find_parts(within[0], names)
        if found:
            return found
        raise EditMarkError(f"{name} has no file {choice}. Check `gguf_file`.")
    return []


def weight_files(source: Source, files: ModelFiles) -> list[str]:
    """Return the weight files to load: a whole model's, an adapter's, or both, with the adapter last."""
    if is_one_gguf(source):
        return files.everything()
    if source.gguf_file:
        return _gguf_files(source, files)
    name = model_name(source.name)
    adapter = _first_checkpoint(files, *ADAPTER_WEIGHTS) if ADAPTER in files.top() else []
    whole = _whole_safetensors(files)
    if not (whole or adapter) and any(file.endswith(".gguf") for file in files.top()):
        whole = _gguf_files(source, files)
    if not whole and (source.allow_pickle or not adapter):
        whole = _first_checkpoint(files, PICKLED, PICKLED + INDEX)
    weights = whole + adapter or _gguf_files(source, files)
    if not weights:
        configs = [file for file in files.everything() if re.search(r"/(adapter_)?config\.json$", file)]
        inner = [file.rpartition("/")[0] for file in configs]
        hint = f" It has a model in {join_names(inner, 8)}." if inner else ""
        remedy = "Give the folder that does" if source.own else "Check the name, `revision` and `subfolder`"
        raise EditMarkError(f"{name} holds no model weights. {remedy}.{hint}")
    return weights


def defining_files(files: ModelFiles, weights: list[str], code: bool) -> list[str]:
    """Return the files that decide what the model says: its weights, configs and tokenizer, and maybe its `code`."""
    if gguf_files.is_gguf(weights):
        return weights
    return weights + [name for name in files.top() if _SETTINGS.fullmatch(name) or (code and name.endswith(".py"))]


def is_one_gguf(source: Source) -> bool:
    return not source.remote and user_path(source.name).is_file()


def list_files(source: Source) -> ModelFiles:
    """List a source's files, whether it is a repo, a folder or a GGUF file."""
    path = user_path(source.name)
    if source.remote or not path.exists():
        return listing.list_repo(source)
    if source.revision:
        raise EditMarkError(f"{path} is on this machine, so it has no revisions. Leave out `revision`.")
    require_no_stream(path, "Give the model's folder or its GGUF file.")
    if path.is_dir():
        folder = path / (source.subfolder or "")
        if not user_path(folder).resolve().is_relative_to(path.resolve()):
            raise EditMarkError(f"`subfolder` is a link that leads outside {path}. Name the other model itself.")
        return ModelFiles(folder)
    if ".gguf" in path.name.lower() or gguf_files.has_magic(path):
        return ModelFiles(path.parent, tuple(gguf_files.find_parts(path.name, ModelFiles(path.parent).top())))
    raise EditMarkError(f"{path} is a file, and not a GGUF. Give the model's folder.")


def fetch_model(
    source: Source, files: ModelFiles | None = None, weights: list[str] | None = None
) -> tuple[ModelFiles, list[str]]:
    """Download all that loading needs. Return the source's files, and the names of those that hold the weights.

    By default, the weights are those that `from_pretrained` would take.
    """
    files = files or list_files(source)
    weights = weights or weight_files(source, files)
    if weights[0].endswith(".bin") and not source.allow_pickle:
        raise EditMarkError(
            f"{model_name(source.name)} has pickled weights in {join_names(weights, 1)}, and a pickle can carry code. "
            "Set `allow_pickle` to load it with torch's tensors-only loader."
        )
    endings = (*_SMALL_FILES, ".py") if source.trust_remote_code else _SMALL_FILES
    small = [name for name in files.top() if name.endswith(endings)]
    templates = [name for name in files.listed or () if name.startswith("additional_chat_templates/")]
    require_no_pointer(files, [*weights, *small])
    files.fetch([*small, *templates, *weights])
    return files, weights
