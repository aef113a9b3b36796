"""Loading a model from a repo, a folder or a GGUF file, without running anything that it ships."""

import copy
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import AutoConfig, AutoTokenizer

from ..display.text import model_name
from ..errors import EditMarkError, brief
from ..files import read_text
from ..models.checks import require_causal_config
from ..models.exhaustion import explained
from ..models.memory import Needs
from ..models.unwrapping import processor_template, writer
from .finding import ADAPTER, locate
from .listing import Files
from .placing import ASKING, placement
from .source import Source

Foresight = Callable[[Any], Needs]
"""Takes the model on the meta device, and says how much room the work on it will need."""

_LOADERS = {
    "AutoModelForCausalLM": "MODEL_FOR_CAUSAL_LM_MAPPING",
    "AutoModelForImageTextToText": "MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING",
    "AutoModelForMultimodalLM": "MODEL_FOR_MULTIMODAL_LM_MAPPING",
    "AutoModelForSeq2SeqLM": "MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING",  # Some that hear are filed here.
}


@dataclass(frozen=True, repr=False)
class Loaded:
    model: Any
    tokenizer: Any
    files: Files
    weights: list[str]  # Those of the files that the model was read from.
    revision: str | None


def _require(package: str, what: str) -> None:
    if find_spec(package) is None:
        raise EditMarkError(f"Reading {what} needs the {package} package. Run `pip install {package}`.")


def _loader(config: Any) -> Any:
    """The first class that takes the model. The causal one may leave out a tower, which text doesn't need."""
    for name, known in _LOADERS.items():
        if name in (getattr(config, "auto_map", None) or ()) or type(config) in getattr(transformers, known):
            return getattr(transformers, name)
    return transformers.AutoModelForCausalLM


def _load_weights(
    source: Source, folder: Path, files: list[str], needs: Foresight | None
) -> tuple[Any, dict[str, Any]]:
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
    loader = _loader(config)

    def room() -> Needs:
        if needs is None:
            return ASKING
        with torch.device("meta"):
            return needs(writer(loader.from_config(copy.deepcopy(config), trust_remote_code=source.trust_remote_code)))

    with explained(), placement(source.device, room) as where:
        model, report = loader.from_pretrained(
            folder, config=config, weights_only=True, output_loading_info=True, **where, **common, **options
        )
    if report["missing_keys"]:  # They would be filled at random, and the model cleared without having been asked.
        raise EditMarkError(f"{source.name} lacks {len(report['missing_keys'])} of its weights. Fetch it again.")
    return model, common


def _load_adapter(source: Source, files: Files, weights: list[str]) -> Loaded:
    _require("peft", "a PEFT adapter")
    folder, commit = files.folder, files.commit
    base, named = source.base, json.loads(read_text(folder / ADAPTER, "adapter's configuration"))
    if not (base or named.get("base_model_name_or_path")):
        raise EditMarkError(f"The adapter {source.name} names no base model. Give one with `base`.")
    # A repo that names one of our own folders as its base must not be judged by that folder's weights.
    origin = replace(source, name=base or named["base_model_name_or_path"], subfolder=None, gguf_file=None)
    origin = replace(origin, revision=None if base else named.get("revision"), remote=bool(commit) and not base)
    under = load(origin, adapters=False)
    under.model.load_adapter(str(folder))
    own = (folder / "tokenizer_config.json").exists()
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=source.trust_remote_code) if own else None
    revision = f"{commit or 'an adapter'} over {model_name(origin.name)} {under.revision or ''}".strip()
    return Loaded(under.model, under.tokenizer if tokenizer is None else tokenizer, files, weights, revision)


def load(source: Source, *, adapters: bool = True, needs: Foresight | None = None) -> Loaded:
    files, weights = locate(source)
    try:
        if (files.folder / ADAPTER).exists() and all(name.startswith("adapter_") for name in weights):
            if not adapters:
                raise EditMarkError(f"{source.name} is an unmerged PEFT adapter. Merge it into its base model first.")
            return _load_adapter(source, files, weights)
        model, common = _load_weights(source, files.folder, weights, needs)
        tokenizer = AutoTokenizer.from_pretrained(files.folder, **common)
        if "gguf_file" not in common and (template := processor_template(files.folder)):  # Servers prefer it.
            tokenizer.chat_template = template
        return Loaded(writer(model), tokenizer, files, weights, files.commit)
    except EditMarkError:
        raise
    except Exception as error:  # Loaders raise every kind of error for a malformed file.
        if "trust_remote_code" in str(error):
            raise EditMarkError(
                f"{source.name} needs its own code to load. Read that code, then set `trust_remote_code`."
            ) from None
        raise EditMarkError(f"Cannot load {source.name}: {brief(error)}. Check that its files are whole.") from error
