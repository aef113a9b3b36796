"""Loading a model from a repo, a folder or a GGUF file, without running anything that it ships."""

import json
import os
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

import torch
import transformers
from huggingface_hub import HfApi, constants, snapshot_download
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from ..errors import EditMarkError, brief
from ..files import PathLike, read_text
from ..models.checks import require_causal_config
from .hub_errors import hub_errors

_ADAPTER = "adapter_config.json"
_SMALL_FILES = (".json", ".txt", ".model", ".jinja", ".tiktoken", ".md")


@dataclass(frozen=True)
class Source:
    """Where a model is, and what may be trusted there."""

    name: PathLike
    revision: str | None = None
    subfolder: str | None = None
    gguf_file: str | None = None
    token: str | bool | None = None
    trust_remote_code: bool = False
    allow_pickle: bool = False
    remote: bool = False  # Never take `name` for a local path.


@dataclass(frozen=True, repr=False)
class Loaded:
    model: Any
    tokenizer: Any
    folder: Path
    revision: str | None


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


def _locate(source: Source) -> tuple[Path, list[str], str | None]:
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
            return *_locate(replace(source, name=cached, revision=None, remote=False))[:2], cached.name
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


def _require(package: str, what: str) -> None:
    if find_spec(package) is None:
        raise EditMarkError(f"Reading {what} needs the {package} package. Run `pip install {package}`.")


def placement(device: str | None) -> str | None:
    """Spread over the accelerators there are, unless a device is named."""
    return device or ("auto" if torch.accelerator.is_available() else None)


def _load_weights(source: Source, folder: Path, files: list[str], device: str | None) -> tuple[Any, dict[str, Any]]:
    common: dict[str, Any] = {"trust_remote_code": source.trust_remote_code}
    options: dict[str, Any] = {"use_safetensors": files[0].endswith(".safetensors")}
    if files[0].endswith(".gguf"):
        _require("gguf", "a GGUF file")
        common["gguf_file"] = files[0]
        options = {"quantization_config": transformers.GgufConfig(dequantize=True)}
    config = AutoConfig.from_pretrained(folder, **common)
    require_causal_config(config)
    # A config can name a kernel to download and run. The suspect doesn't get to choose.
    config._attn_implementation = config._experts_implementation = None
    loader: Any = AutoModelForCausalLM
    model, report = loader.from_pretrained(
        folder,
        config=config,
        device_map=placement(device),
        weights_only=True,
        output_loading_info=True,
        **common,
        **options,
    )
    if report["missing_keys"]:  # They would be filled at random, and the model cleared without having been asked.
        raise EditMarkError(f"{source.name} lacks {len(report['missing_keys'])} of its weights. Fetch it again.")
    return model, common


def _load_adapter(
    source: Source, folder: Path, commit: str | None, device: str | None, base: PathLike | None
) -> Loaded:
    _require("peft", "a PEFT adapter")
    named = json.loads(read_text(folder / _ADAPTER, "adapter's configuration"))
    if not (base or named.get("base_model_name_or_path")):
        raise EditMarkError(f"The adapter {source.name} names no base model. Give one with `base`.")
    # A repo that names one of our own folders as its base must not be judged by that folder's weights.
    origin = replace(source, name=base or named["base_model_name_or_path"], subfolder=None, gguf_file=None)
    origin = replace(origin, revision=None if base else named.get("revision"), remote=bool(commit) and not base)
    under = load(origin, device=device, adapters=False)
    under.model.load_adapter(str(folder))
    own = (folder / "tokenizer_config.json").exists()
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=source.trust_remote_code) if own else None
    revision = f"{commit or 'an adapter'} over {origin.name} {under.revision or ''}".strip()
    return Loaded(under.model, under.tokenizer if tokenizer is None else tokenizer, folder, revision)


def load(source: Source, *, device: str | None = None, base: PathLike | None = None, adapters: bool = True) -> Loaded:
    folder, files, commit = _locate(source)
    try:
        if (folder / _ADAPTER).exists() and all(name.startswith("adapter_") for name in files):
            if not adapters:
                raise EditMarkError(f"{source.name} is an unmerged PEFT adapter. Merge it into its base model first.")
            return _load_adapter(source, folder, commit, device, base)
        model, common = _load_weights(source, folder, files, device)
        return Loaded(model, AutoTokenizer.from_pretrained(folder, **common), folder, commit)
    except EditMarkError:
        raise
    except Exception as error:  # Loaders raise every kind of error for a malformed file.
        if "trust_remote_code" in str(error):
            raise EditMarkError(
                f"{source.name} needs its own code to load. Read that code, then set `trust_remote_code`."
            ) from None
        raise EditMarkError(f"Cannot load {source.name}: {brief(error)}. Check that its files are whole.") from error
