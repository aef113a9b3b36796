"""Loading a model from a repo, a folder or a GGUF file, without running anything that it ships."""

import json
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from ..errors import EditMarkError, brief
from ..files import read_text
from ..models.checks import require_causal_config
from .finding import locate
from .source import Source

_ADAPTER = "adapter_config.json"


@dataclass(frozen=True, repr=False)
class Loaded:
    model: Any
    tokenizer: Any
    folder: Path
    revision: str | None


def _require(package: str, what: str) -> None:
    if find_spec(package) is None:
        raise EditMarkError(f"Reading {what} needs the {package} package. Run `pip install {package}`.")


def placement(device: str | None) -> str | None:
    """Spread over the accelerators there are, unless a device is named."""
    return device or ("auto" if torch.accelerator.is_available() else None)


def _load_weights(source: Source, folder: Path, files: list[str]) -> tuple[Any, dict[str, Any]]:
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
        device_map=placement(source.device),
        weights_only=True,
        output_loading_info=True,
        **common,
        **options,
    )
    if report["missing_keys"]:  # They would be filled at random, and the model cleared without having been asked.
        raise EditMarkError(f"{source.name} lacks {len(report['missing_keys'])} of its weights. Fetch it again.")
    return model, common


def _load_adapter(source: Source, folder: Path, commit: str | None) -> Loaded:
    _require("peft", "a PEFT adapter")
    base, named = source.base, json.loads(read_text(folder / _ADAPTER, "adapter's configuration"))
    if not (base or named.get("base_model_name_or_path")):
        raise EditMarkError(f"The adapter {source.name} names no base model. Give one with `base`.")
    # A repo that names one of our own folders as its base must not be judged by that folder's weights.
    origin = replace(source, name=base or named["base_model_name_or_path"], subfolder=None, gguf_file=None)
    origin = replace(origin, revision=None if base else named.get("revision"), remote=bool(commit) and not base)
    under = load(origin, adapters=False)
    under.model.load_adapter(str(folder))
    own = (folder / "tokenizer_config.json").exists()
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=source.trust_remote_code) if own else None
    revision = f"{commit or 'an adapter'} over {origin.name} {under.revision or ''}".strip()
    return Loaded(under.model, under.tokenizer if tokenizer is None else tokenizer, folder, revision)


def load(source: Source, *, adapters: bool = True) -> Loaded:
    folder, files, commit = locate(source)
    try:
        if (folder / _ADAPTER).exists() and all(name.startswith("adapter_") for name in files):
            if not adapters:
                raise EditMarkError(f"{source.name} is an unmerged PEFT adapter. Merge it into its base model first.")
            return _load_adapter(source, folder, commit)
        model, common = _load_weights(source, folder, files)
        return Loaded(model, AutoTokenizer.from_pretrained(folder, **common), folder, commit)
    except EditMarkError:
        raise
    except Exception as error:  # Loaders raise every kind of error for a malformed file.
        if "trust_remote_code" in str(error):
            raise EditMarkError(
                f"{source.name} needs its own code to load. Read that code, then set `trust_remote_code`."
            ) from None
        raise EditMarkError(f"Cannot load {source.name}: {brief(error)}. Check that its files are whole.") from error
