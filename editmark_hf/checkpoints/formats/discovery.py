"""Finding which of a repo's or a folder's files make up a model, and fetching those alone."""

import json
import re
from contextlib import suppress
from typing import Any

from ...errors import EditMarkError
from ...io.display import join_names, model_name
from ...io.files import user_path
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

SAFETENSORS = "model.safetensors"
PICKLED = "pytorch_model.bin"
INDEX = ".index.json"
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
    """Return the files behind the first entry that exists: the file itself, or the shards that an index names."""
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
    """Return the safetensors files that `from_pretrained` would read."""
    config = _read_json(files, "config.json") if "config.json" in files.top() else None
    named = config.get("transformers_weights") if isinstance(config, dict) else None
    return _first_checkpoint(files, str(named) if ".safetensors" in str(named) else SAFETENSORS, SAFETENSORS + INDEX)


def index_files(files: ModelFiles, weights: list[str]) -> list[str]:
    """Return the index that names exactly these shards, if there is one."""

    def names_them(index: str) -> bool:
        with suppress(EditMarkError):
            return _first_checkpoint(files, index) == weights
        return False

    return [name for name in files.top() if name.endswith(INDEX) and names_them(name)]


def _gguf_files(source: Source, files: ModelFiles) -> list[str]:
    """Return the parts of the one GGUF model that the source means, or none if it has no GGUF."""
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
        found = gguf_files.find_parts(choice, names)
        if not found and len(within) == 1:
            found = gguf_files.find_parts(within[0], names)
        if found:
            return found
        raise EditMarkError(f"{name} has no file {choice}. Check `gguf_file`.")
    return []


def _weight_files(source: Source, files: ModelFiles) -> list[str]:
    """Return the weight files to load: a whole model's, an adapter's, or both, with the adapter last."""
    if _is_one_gguf(source):
        return files.everything()
    if source.gguf_file:
        return _gguf_files(source, files)
    name = model_name(source.name)
    adapter = _first_checkpoint(files, *ADAPTER_WEIGHTS) if ADAPTER in files.top() else []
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
        configs = [file for file in files.everything() if re.search(r"/(adapter_)?config\.json$", file)]
        inner = [file.rpartition("/")[0] for file in configs]
        hint = f" It has a model in {join_names(inner, 8)}." if inner else ""
        raise EditMarkError(f"{name} holds no model weights. Check the name, `revision` and `subfolder`.{hint}")
    return weights


def defining_files(files: ModelFiles, weights: list[str], code: bool) -> list[str]:
    """Return the files that decide what the model says: its weights, configs and tokenizer, and maybe its `code`."""
    if gguf_files.is_gguf(weights):
        return weights
    return weights + [name for name in files.top() if _SETTINGS.fullmatch(name) or (code and name.endswith(".py"))]


def _complete_shard_series(files: ModelFiles) -> list[str]:
    """Return the safetensors files if they are exactly one numbered series. That spares reading a large index."""
    names = [name for name in files.everything() if name.endswith(".safetensors")]
    counts = {int(found[1] or 1) if (found := _SHARD.fullmatch(name)) else 0 for name in names}
    return names if counts == {len(names)} else []


def range_readable_models(source: Source, files: ModelFiles) -> list[list[str]]:
    """Return the files of each model that can be read by ranges. Its tensors may have any names."""
    if source.gguf_file or _is_one_gguf(source):
        return [_weight_files(source, files)]
    if whole := _complete_shard_series(files) or safetensors_files(files):
        return [whole]
    if ADAPTER in files.top():
        return []
    loose = [name for name in files.top() if name.endswith(".safetensors")]
    return [loose] if loose else gguf_files.best_quantisations(files)


def _is_one_gguf(source: Source) -> bool:
    return not source.remote and user_path(source.name).is_file()


def list_files(source: Source) -> ModelFiles:
    """List a source's files, whether it is a repo, a folder or a GGUF file."""
    path = user_path(source.name)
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
    """Download all that loading needs. Return the source's files, and the names of those that hold the weights."""
    files = files or list_files(source)
    weights = _weight_files(source, files)
    endings = (*_SMALL_FILES, ".py") if source.trust_remote_code else _SMALL_FILES
    small = [name for name in files.top() if name.endswith(endings)]
    templates = [name for name in files.listed or () if name.startswith("additional_chat_templates/")]
    files.fetch([*small, *templates, *weights])
    return files, weights
