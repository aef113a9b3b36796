"""Finding which of a repo's or a folder's files make up a model, and fetching those alone."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import EditMarkError
from ...io.display import join_names, model_name
from ...io.text import decode_text
from ..hub import listing
from ..hub.listing import ModelFiles
from ..hub.ranges import open_ranges
from ..source import Source
from . import gguf_files

# Whatever a loader could take for the model: shards in any format, their indices, an adapter.
WEIGHT_FILE = re.compile(
    r"[^/]*\.(safetensors|gguf|h5|msgpack|ckpt|onnx|pt|pth|ot|tflite)|(pytorch|adapter)_model[^/]*\.bin"
    r"|[^/]*\.index\.[\w.]*json|adapter_config\.json"
)
_SETTINGS = re.compile(r"(\w*config|tokenizer|vocab|merges|\w+_tokens\w*|chat_template|spiece|tekken|.*\.index)\.\w+")
_SMALL_FILES = (".json", ".txt", ".model", ".jinja", ".tiktoken", ".md")
_SHARD = re.compile(r"model(?:-\d+-of-(\d{1,9}))?\.safetensors")
_MAX_RECORD_BYTES = 32 << 20

SAFETENSORS, PICKLED, INDEX = "model.safetensors", "pytorch_model.bin", ".index.json"
ADAPTER = "adapter_config.json"
ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")


def _read_json(files: ModelFiles, name: str) -> Any:
    data = open_ranges(files, name).read(0, _MAX_RECORD_BYTES + 1)
    if len(data) > _MAX_RECORD_BYTES:
        raise EditMarkError(f"The model's {name} is over {_MAX_RECORD_BYTES >> 20} MB. Check that it is a model.")
    try:
        return json.loads(decode_text(data))
    except (ValueError, RecursionError):
        raise EditMarkError(f"The model's {name} is not JSON. Fetch it again.") from None


def _first_checkpoint(files: ModelFiles, *entries: str) -> list[str]:
    """The files behind the first of these that is there: itself, or an index's shards."""
    for entry in (entry for entry in entries if entry in files.top()):
        if not entry.endswith(INDEX):
            return [entry]
        with suppress(KeyError, TypeError, AttributeError):
            shards = sorted({*_read_json(files, entry)["weight_map"].values()})
            if shards and all(map(files.has, shards)):
                return shards
        raise EditMarkError(f"The model lacks shards that its {entry} should name. Fetch it again.")
    return []


def safetensors_files(files: ModelFiles) -> list[str]:
    """The safetensors files that `from_pretrained` reads, in its own order of preference."""
    config = _read_json(files, "config.json") if "config.json" in files.top() else None
    named = config.get("transformers_weights") if isinstance(config, dict) else None
    return _first_checkpoint(files, str(named) if ".safetensors" in str(named) else SAFETENSORS, SAFETENSORS + INDEX)


def index_files(files: ModelFiles, weights: list[str]) -> list[str]:
    """The index that names exactly these shards, if there is one."""

    def names_them(index: str) -> bool:
        with suppress(EditMarkError):
            return _first_checkpoint(files, index) == weights
        return False

    return [name for name in files.top() if name.endswith(INDEX) and names_them(name)]


def _gguf_files(source: Source, files: ModelFiles) -> list[str]:
    name = model_name(source.name)
    choices = [source.gguf_file] if source.gguf_file else gguf_files.find_models(files)
    if len(top := [choice for choice in choices if "/" not in choice]) == 1:
        choices = top
    if len(choices) > 1:
        raise EditMarkError(f"{name} has several GGUF files. Choose one with `gguf_file`: {join_names(choices, 8)}.")
    names = files.everything()
    for choice in choices:
        # A bare name will do for a file in a folder.
        within = [other for other in names if other.endswith(f"/{choice}")]
        if found := gguf_files.find_parts(choice, names) or (
            gguf_files.find_parts(within[0], names) if len(within) == 1 else []
        ):
            return found
        raise EditMarkError(f"{name} has no file {choice}. Check `gguf_file`.")
    return []


def _weight_files(source: Source, files: ModelFiles) -> list[str]:
    """The whole model's, an adapter's, or both."""
    if _is_one_gguf(source):
        return files.everything()
    if source.gguf_file:
        return _gguf_files(source, files)
    name, adapter = (
        model_name(source.name),
        _first_checkpoint(files, *ADAPTER_WEIGHTS) if ADAPTER in files.top() else [],
    )
    whole = safetensors_files(files)
    if not (whole or adapter) and any(file.endswith(".gguf") for file in files.top()):
        whole = _gguf_files(source, files)
    if not whole and (source.allow_pickle or not adapter):
        whole = _first_checkpoint(files, PICKLED, PICKLED + INDEX)
    weights = whole + adapter or _gguf_files(source, files)
    if weights and weights[0].endswith(".bin") and not source.allow_pickle:
        raise EditMarkError(
            f"{name} has pickled weights, not safetensors, and a pickle can carry code. "
            "Set `allow_pickle` to read it with torch's tensors-only loader."
        )
    if not weights:
        inner = [
            file.rpartition("/")[0] for file in files.everything() if re.search(r"/(adapter_)?config\.json$", file)
        ]
        hint = f" It has a model in {join_names(inner, 8)}." if inner else ""
        raise EditMarkError(f"{name} holds no model weights. Check the name, `revision` and `subfolder`.{hint}")
    return weights


def defining_files(files: ModelFiles, weights: list[str], code: bool) -> list[str]:
    """The files that decide what the model says: its weights, settings and tokenizer."""
    return weights + [
        n
        for n in files.top()
        if not gguf_files.is_gguf(weights) and (_SETTINGS.fullmatch(n) or (code and n.endswith(".py")))
    ]


def _complete_shard_series(files: ModelFiles) -> list[str]:
    """Where the safetensors files are one whole series, its index isn't needed. A large model's takes megabytes."""
    names = [name for name in files.everything() if name.endswith(".safetensors")]
    counts = {int(found[1] or 1) if (found := _SHARD.fullmatch(name)) else 0 for name in names}
    return names if counts == {len(names)} else []


def range_readable_models(source: Source, files: ModelFiles) -> list[list[str]]:
    """The files of each model that can be read by ranges. No class has to know it, so any names will do."""
    if source.gguf_file or _is_one_gguf(source):
        return [_weight_files(source, files)]
    if whole := _complete_shard_series(files) or safetensors_files(files):
        return [whole]
    if ADAPTER in files.top():
        return []
    loose = [name for name in files.top() if name.endswith(".safetensors")]
    return [loose] if loose else gguf_files.best_quantisations(files)


def _is_one_gguf(source: Source) -> bool:
    return not source.remote and Path(source.name).expanduser().is_file()


def list_files(source: Source) -> ModelFiles:
    path = Path(source.name).expanduser()
    if source.remote or not path.exists():
        return listing.list_repo(source)
    if source.revision:
        raise EditMarkError(f"{path} is on this machine, so it has no revisions. Leave out `revision`.")
    if path.is_dir():
        return ModelFiles(path / (source.subfolder or ""))
    if ".gguf" in path.name.lower() or gguf_files.has_magic(path):
        return ModelFiles(path.parent, tuple(gguf_files.find_parts(path.name, ModelFiles(path.parent).top())))
    raise EditMarkError(f"{path} is a file, and not a GGUF. Give the model's folder.")


def fetch_model(source: Source, files: ModelFiles | None = None) -> tuple[ModelFiles, list[str]]:
    """The model's files, of which all that loading needs are then on this machine, and those that hold its weights."""
    files = files or list_files(source)
    weights = _weight_files(source, files)
    small = [name for name in files.top() if name.endswith(_SMALL_FILES + (".py",) * source.trust_remote_code)]
    files.fetch(
        [*small, *(name for name in files.listed or () if name.startswith("additional_chat_templates/")), *weights]
    )
    return files, weights
