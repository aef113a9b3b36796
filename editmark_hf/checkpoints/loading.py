"""Loading a model from a repo, a folder or a GGUF file, without running anything that it ships."""

import copy
import json
import re
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import AutoTokenizer

from ..compat import add_bos_as_gguf_says, gguf_arguments, peft_problem
from ..engine.memory import Needs
from ..engine.oom import explained
from ..errors import EditMarkError, brief
from ..io.cache import scratch
from ..io.display import model_name, some
from ..io.files import cache_folder, read_text
from ..modeling.preparation import require_causal_config
from ..models.unwrapping import processor_template, writer
from . import adapters, load_report, staging
from .formats import gguf_files, quantisation
from .formats.discovery import ADAPTER, ADAPTER_WEIGHTS, INDEX, PICKLED, locate, safe_weights
from .hub.listing import Files
from .placing import ASKING, placement
from .source import Source

Foresight = Callable[[Any], Needs]
"""Takes the model on the meta device, and says how much room the work on it will need."""

_TOKENIZER = re.compile(r"tokenizer|vocab|spiece|tekken")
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
    under: "Loaded | None" = None  # The base of an adapter that came alone.
    beside: bool = False  # Whether an adapter lay beside whole weights, which may or may not have it merged in.
    doubt: Callable[[], str | None] = lambda: None  # Why this may not be the model in the files, and the remedy.


def _loader(config: Any) -> Any:
    """The first class that takes the model. The causal one may leave out a tower, which text doesn't need."""
    for name, known in _LOADERS.items():
        if name in (getattr(config, "auto_map", None) or ()) or type(config) in getattr(transformers, known):
            return getattr(transformers, name)
    return transformers.AutoModelForCausalLM


def _load_weights(source: Source, files: Files, weights: list[str], needs: Foresight | None) -> Loaded:
    with ExitStack() as stack:
        folder, config, common = staging.stage(source, files, weights, stack)
        model, report = _from_pretrained(source, folder, config, common, needs, stack)
        if source.tokenizer is None or "gguf_file" in common or any(map(_TOKENIZER.match, files.top())):
            tokenizer = AutoTokenizer.from_pretrained(folder if "gguf_file" in common else files.folder, **common)
        else:
            tokenizer = copy.copy(source.tokenizer)
        if "gguf_file" in common:
            add_bos_as_gguf_says(tokenizer, folder / staging.GGUF)
        model = writer(model)
        weakref.finalize(model, stack.pop_all().close)  # Weights that fit nowhere are read from disk as it runs.
    model.name_or_path = model.config.name_or_path = tokenizer.name_or_path = str(files.folder)
    if "gguf_file" not in common and (template := processor_template(files.folder)):  # Servers prefer it.
        tokenizer.chat_template = template
    unused = load_report.unused(model, (name.removeprefix("thinker.") for name in report["unexpected_keys"]))

    def doubt() -> str | None:
        if "gguf_file" in common and not source.gguf_file and len(others := gguf_files.models(files)) > 1:
            return f"It has several GGUF files, and one was read. Choose each with `gguf_file`: {some(others, 8)}."
        unread = gguf_files.unread(folder / staging.GGUF, model) if "gguf_file" in common else unused
        return load_report.missing(report["missing_keys"]) or load_report.unexplained(unread)

    if source.own and (lack := load_report.missing(report["missing_keys"])):
        raise EditMarkError(f"{source.name} is not whole. {lack}")
    return Loaded(model, tokenizer, files, weights, files.commit, doubt=doubt)


def _from_pretrained(
    source: Source, folder: Path, config: Any, common: dict[str, Any], needs: Foresight | None, stack: ExitStack
) -> tuple[Any, dict[str, Any]]:
    """Load the model, and return it with transformers' report. `stack` must stay open for as long as it runs."""
    options: dict[str, Any] = {"use_safetensors": bool(safe_weights(Files(folder)))}
    if "gguf_file" in common:
        options = gguf_arguments()
    require_causal_config(config)
    # A config can name a kernel to download and run. The suspect doesn't get to choose.
    config._attn_implementation = config._experts_implementation = None
    quantisation.dequantise_on_load(config)
    loader = _loader(config)

    def room() -> Needs:
        if needs is None:
            return ASKING
        with torch.device("meta"):
            return needs(writer(loader.from_config(copy.deepcopy(config), trust_remote_code=source.trust_remote_code)))

    with explained(), placement(source.device, room) as where:
        if where["device_map"] == "auto":  # Weights that are converted as they load, as experts are, go here.
            with suppress(OSError):  # Most models need none, so a read-only cache is no reason to stop.
                options["offload_folder"] = str(stack.enter_context(scratch()))
        return loader.from_pretrained(
            folder, config=config, weights_only=True, output_loading_info=True, **where, **common, **options
        )


def _base(source: Source, files: Files) -> Loaded:
    base, named = source.base, json.loads(read_text(files.folder / ADAPTER, "adapter's configuration"))
    if not (base or named.get("base_model_name_or_path")):
        raise EditMarkError(f"The adapter {source.name} names no base model. Give one with `base`.")
    # A repo that names one of our own folders as its base must not be judged by that folder's weights.
    origin = replace(source, name=base or named["base_model_name_or_path"], subfolder=None, gguf_file=None)
    origin = replace(origin, revision=None if base else named.get("revision"), remote=bool(files.commit) and not base)
    under = _load(origin, may_adapt=False)
    return replace(under, revision=f"{model_name(origin.name)} {under.revision or ''}".strip())


def _load_adapter(source: Source, files: Files, weights: list[str]) -> Loaded:
    *whole, adapter = weights
    sealed = adapter.endswith(".bin") and not source.allow_pickle
    problem = peft_problem()
    if whole and (sealed or problem):
        remedy = "Set `allow_pickle`." if sealed else problem
        doubt = f"An adapter lies beside its weights, and wasn't read. {remedy}"
        return replace(_load_weights(source, files, whole, None), doubt=lambda: doubt)
    if problem:
        raise EditMarkError(f"{source.name} is a PEFT adapter. {problem}")
    under = _load_weights(source, files, whole, None) if whole else _base(source, files)
    tokenizer = under.tokenizer
    if not whole and (files.folder / "tokenizer_config.json").exists():
        tokenizer = AutoTokenizer.from_pretrained(files.folder, trust_remote_code=source.trust_remote_code)
    gap = adapters.attach(under.model, tokenizer, files.folder, adapter)
    if not whole and {PICKLED, PICKLED + INDEX} & {*files.top()}:
        gap = gap or "Pickled weights lie beside its adapter, and weren't read. Set `allow_pickle`."
    loaded = Loaded(under.model, tokenizer, files, weights, files.commit, doubt=lambda: gap or under.doubt())
    if whole:
        return replace(loaded, beside=True)
    return replace(loaded, revision=f"{files.commit or 'an adapter'} over {under.revision}", under=under)


def load(source: Source, *, needs: Foresight | None = None, files: Files | None = None) -> Loaded:
    """`files` are the source's, if they have been listed already."""
    return _load(source, not source.own, needs, files)


def _load(source: Source, may_adapt: bool, needs: Foresight | None = None, files: Files | None = None) -> Loaded:
    files, weights = locate(source, files)
    try:
        if weights[-1] not in ADAPTER_WEIGHTS:
            return _load_weights(source, files, weights, needs)
        if not may_adapt:
            raise EditMarkError(f"{source.name} is an unmerged PEFT adapter. Merge it into its base model first.")
        return _load_adapter(source, files, weights)
    except EditMarkError:
        raise
    except Exception as error:  # Loaders raise every kind of error for a malformed file.
        if "trust_remote_code" in str(error):
            raise EditMarkError(
                f"{source.name} needs its own code to load. Read that code, then set `trust_remote_code`."
            ) from None
        raise EditMarkError(f"Cannot load {source.name}: {brief(error)}. {_remedy(error)}") from error


def _remedy(error: Exception) -> str:
    """Say what to do about a failure to load. A lack of room is no fault of the model's files."""
    if re.search(r"No space left|quota exceeded|not enough space", str(error), re.I):
        return f"The disk is full. Make room in {cache_folder()}, or set EDITMARK_CACHE."
    if re.search(r"offload|\bdisk\b", str(error), re.I):
        return "It doesn't fit in memory, and can't run from disk. Free some memory, or serve it and verify the server."
    return "Check that its files are whole."
