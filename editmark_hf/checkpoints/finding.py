"""Finding which of a repo's or a folder's files make up a model, and fetching those alone."""

import os
import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from huggingface_hub import HfApi, constants, snapshot_download

from ..errors import EditMarkError
from .hub_errors import hub_errors
from .source import Source

# Whatever a loader could take for the model: shards in any format, their indices, an adapter.
WEIGHTS = re.compile(
    r"[^/]*\.(safetensors|gguf|h5|msgpack|ckpt|onnx|pt|pth|ot|tflite)|(pytorch|adapter)_model[^/]*\.bin"
    r"|[^/]*\.index\.[\w.]*json|adapter_config\.json"
)
_SMALL_FILES = (".json", ".txt", ".model", ".jinja", ".tiktoken", ".md")


def _weight_files(source: Source, files: list[str]) -> list[str]:
    """Which of a folder's files hold the weights."""
    if source.gguf_file:
        if source.gguf_file not in files:
            raise EditMarkError(f"{source.name} has no file {source.gguf_file}. Check `gguf_file`.")
        return [source.gguf_file]
    safe, gguf, pickled = ([name for name in files if name.endswith(end)] for end in (".safetensors", ".gguf", ".bin"))
    if safe or len(gguf) == 1:
        return safe or gguf
    if gguf:
        raise EditMarkError(
            f"{source.name} has several GGUF files. Choose one with `gguf_file`: {', '.join(gguf[:8])}."
        )
    if pickled and not source.allow_pickle:
        raise EditMarkError(
            f"{source.name} has only pickled weights, not safetensors, and a pickle can carry code. "
            "Set `allow_pickle` to read it with torch's tensors-only loader."
        )
    if not pickled:
        raise EditMarkError(f"{source.name} holds no model weights. Check the name, `revision` and `subfolder`.")
    return pickled


def locate(source: Source) -> tuple[Path, list[str], str | None]:
    """A local folder with the model, its weight files, and the commit that they came from."""
    path, subfolder = Path(source.name).expanduser(), source.subfolder or ""
    if not source.remote and path.exists():
        if source.revision:
            raise EditMarkError(f"{path} is on this machine, so it has no revisions. Leave out `revision`.")
        if path.is_file():
            if path.suffix != ".gguf":
                raise EditMarkError(f"{path} is a file, and not a GGUF. Give the model's folder.")
            return path.parent, [path.name], None
        return path / subfolder, _weight_files(source, sorted(f.name for f in (path / subfolder).glob("*"))), None
    repo_id = os.fspath(source.name)
    with hub_errors(repo_id, "fetch"):
        if constants.HF_HUB_OFFLINE:
            cached = Path(snapshot_download(repo_id, revision=source.revision, local_files_only=True))
            return *locate(replace(source, name=cached, revision=None, remote=False))[:2], cached.name
        api = HfApi(token=source.token)
        # Everything is read at one commit, so a repo that changes meanwhile can't give a mixture.
        commit = api.model_info(repo_id, revision=source.revision or "main").sha
        paths = [PurePosixPath(name) for name in api.list_repo_files(repo_id, revision=commit)]
        files = [path.name for path in paths if path.parent == PurePosixPath(subfolder)]
        chosen = _weight_files(source, files)
        wanted = chosen + [f for f in files if f.endswith(_SMALL_FILES + (".py",) * source.trust_remote_code)]
        patterns = [str(PurePosixPath(subfolder, name)).replace("[", "[[]") for name in wanted]
        folder = snapshot_download(repo_id, revision=commit, allow_patterns=patterns, token=source.token)
    return Path(folder, subfolder), chosen, commit
