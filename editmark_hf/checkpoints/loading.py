"""Loading a model from a repo, a folder or a GGUF file, without running anything that it ships."""

import copy
import re
import weakref
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import transformers
from transformers import AutoConfig, AutoTokenizer

from ..compat import add_bos_as_gguf_says, declare_gguf_version, gguf_arguments, peft_problem, require_package
from ..engine.memory import INFERENCE_MEMORY, MemoryEstimate, device_map_arguments
from ..engine.oom import translate_oom
from ..errors import EditMarkError, first_line
from ..io.cache import cache_folder, scratch_folder
from ..io.display import join_names, model_name
from ..io.files import link_or_copy
from ..modeling.preparation import processor_template, require_causal_config, task_head_problem, text_model
from ..modeling.projections import find_blocks
from . import adapters, load_report
from .formats import gguf_files, quantisation, tensor_files
from .formats.discovery import (
    ADAPTER,
    ADAPTER_WEIGHTS,
    INDEX,
    PICKLED,
    WEIGHT_FILE,
    fetch_model,
    index_files,
    read_json,
    safetensors_files,
)
from .hub.listing import ModelFiles
from .source import Source

_STAGED_GGUF = "model.gguf"
_COMPILED = "_orig_mod."  # What the state dict of a compiled model has in its names.


def _link_all(folder: Path, names: Iterable[str], into: Path) -> None:
    for name in names:
        link_or_copy(folder.absolute() / name, into / name)


def _loads_by_default(files: ModelFiles, weights: list[str]) -> bool:
    """Say whether `from_pretrained` would take these weights from their folder."""
    with suppress(EditMarkError):
        found = safetensors_files(files)
        return found == weights if found else weights == [PICKLED] or PICKLED + INDEX in index_files(files, weights)
    return False


def _stage_folder(
    source: Source, files: ModelFiles, weights: list[str], stack: ExitStack
) -> tuple[Path, Any, dict[str, Any]]:
    """Return a folder that transformers reads correctly, the model's config, and further `from_pretrained` arguments.

    That is the model's own folder, or a temporary one with a joined GGUF, dequantised weights, no adapter config,
    or only the chosen weights.
    """

    def temporary_folder(large: bool) -> Path:
        return stack.enter_context(scratch_folder()) if large else Path(stack.enter_context(TemporaryDirectory()))

    folder = files.folder
    arguments: dict[str, Any] = {"trust_remote_code": source.trust_remote_code}
    if gguf_files.is_gguf(weights):
        require_package("gguf", "a GGUF file")
        declare_gguf_version()
        # It stands alone, so that no neighbour's config or tokenizer is taken for its own.
        folder = temporary_folder(large=len(weights) > 1)
        if len(weights) > 1:
            gguf_files.join_parts(files.folder, weights, folder / _STAGED_GGUF)
        else:
            link_or_copy(files.folder.absolute() / weights[0], folder / _STAGED_GGUF)
        # Given a bare name, transformers prefers a file of that name in the working directory.
        named: dict[str, Any] = arguments | {"gguf_file": str(folder.absolute() / _STAGED_GGUF)}
        return folder, AutoConfig.from_pretrained(folder, **named), named
    config = AutoConfig.from_pretrained(folder, **arguments)
    stored = tensor_files.read_all(folder, weights)
    scaled = quantisation.needs_dequantising(stored)
    by_default = _loads_by_default(files, weights)
    # An adapter's config would send transformers to look for that adapter.
    if scaled or ADAPTER in files.top() or not by_default:
        folder = temporary_folder(large=scaled)
        _link_all(
            files.folder, (name for name in files.top() if not (WEIGHT_FILE.fullmatch(name) or name in weights)), folder
        )
        if scaled:
            quantisation.write_dequantised(stored, config, folder)
        elif by_default:
            _link_all(files.folder, [*weights, *index_files(files, weights)], folder)
        else:
            _link_all(files.folder, weights, folder)
            tensor_files.write_index(files.folder, weights, folder)
            vars(config).pop("transformers_weights", None)
    if any(_COMPILED in name for name in stored):
        arguments["key_mapping"] = {rf"^{re.escape(_COMPILED)}|(?<=\.){re.escape(_COMPILED)}": ""}
    return folder, config, arguments


MemoryEstimator = Callable[[Any], MemoryEstimate]
"""Takes the model on the meta device, and says how much room the work on it will need."""

_TOKENIZER = re.compile(r"tokenizer|vocab|spiece|tekken")
_LOADERS = {
    "AutoModelForCausalLM": "MODEL_FOR_CAUSAL_LM_MAPPING",
    "AutoModelForImageTextToText": "MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING",
    "AutoModelForMultimodalLM": "MODEL_FOR_MULTIMODAL_LM_MAPPING",
    "AutoModelForSeq2SeqLM": "MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING",  # Some audio models are filed here.
}


@dataclass(frozen=True, repr=False)
class LoadedModel:
    model: Any  # A `PeftModel`, if it has an adapter.
    tokenizer: Any
    files: ModelFiles
    weights: list[str]  # Those of the files that the model was read from.
    revision: str | None
    base_model: "LoadedModel | None" = None  # The base, if this is an adapter that came alone.
    # Whether an adapter lay beside whole weights, which may or may not have it merged in.
    has_whole_weights: bool = False
    gguf: Path | None = None  # The whole GGUF file, if it came from one.
    # Says why this may not be the model in the files, and gives the remedy.
    inconclusive_reason: Callable[[], str | None] = lambda: None


def _empty_model(loader: Any, config: Any, source: Source) -> Any:
    with torch.device("meta"):
        if not hasattr(loader, "from_config"):
            return loader(copy.deepcopy(config))
        return loader.from_config(copy.deepcopy(config), trust_remote_code=source.trust_remote_code)


def _auto_class(config: Any, source: Source) -> Any:
    """Return the class to load with. A model may have one class with its towers and one without.

    An adapter's base gets the class whose modules the adapter names, and the user's own model the class that it was
    saved from. Otherwise the first is taken, since text needs no tower.
    """
    classes: dict[Any, str | None] = {}
    for name, known in _LOADERS.items():
        if name in (getattr(config, "auto_map", None) or ()):
            classes[getattr(transformers, name)] = None
        elif type(config) in getattr(transformers, known):
            classes[getattr(transformers, name)] = getattr(transformers, known)[type(config)].__name__
    if not classes:  # The text part of some multimodal models is saved from a class that no Auto class gives for it.
        named = (getattr(transformers, str(name), None) for name in config.architectures or ())
        fitting = (kind for kind in named if getattr(kind, "config_class", None) is type(config))
        return next(fitting, transformers.AutoModelForCausalLM)
    if len({*classes.values()}) == 1:
        return next(iter(classes))

    def fit(loader: Any) -> tuple[int, bool]:
        adapted = adapters.count_adapted(_empty_model(loader, config, source), source.adapted) if source.adapted else 0
        return adapted, source.own and classes[loader] in (config.architectures or ())

    return max(classes, key=fit)


def _require_enough_weights(model: Any, source: Source, stored_bytes: int) -> None:
    """Refuse files that hold under a bit for each of the config's weights. Loading would make up the rest."""
    count = sum(parameter.numel() for parameter in find_blocks(model)[1].parameters())
    if count > 8 * stored_bytes:
        raise EditMarkError(
            f"The config of {source.name} describes over {count:,} weights, and its files have only {stored_bytes:,} "
            "bytes. They may be an adapter or a part of a model. Give the whole model, or serve it."
        )


def _load_weights(source: Source, files: ModelFiles, weights: list[str], needs: MemoryEstimator | None) -> LoadedModel:
    """Load a whole model and its tokenizer."""
    with ExitStack() as stack:
        folder, config, arguments = _stage_folder(source, files, weights, stack)
        gguf = folder / _STAGED_GGUF if "gguf_file" in arguments else None
        if (other_task := task_head_problem(config)) and source.own:
            raise EditMarkError(f"Cannot use {source.name}. {other_task} Mark the language model that it came from.")
        stored_bytes = sum((files.folder / name).stat().st_size for name in weights)
        model, report = _from_pretrained(source, folder, config, arguments, needs, stack, stored_bytes)
        if source.tokenizer is None or gguf or any(map(_TOKENIZER.match, files.top())):
            arguments.pop("key_mapping", None)
            tokenizer = AutoTokenizer.from_pretrained(folder if gguf else files.folder, **arguments)
        else:
            tokenizer = copy.copy(source.tokenizer)
        if gguf:
            add_bos_as_gguf_says(tokenizer, gguf)
            gguf_files.apply_rope_factors(gguf, model)
        model = text_model(model)
        weakref.finalize(model, stack.pop_all().close)  # Weights that fit nowhere are read from disk as it runs.
    model.name_or_path = model.config.name_or_path = tokenizer.name_or_path = str(files.folder)
    if not gguf and (template := processor_template(files.folder)):  # Servers prefer it.
        tokenizer.chat_template = template
    unused = load_report.unused_tensors(model, (name.removeprefix("thinker.") for name in report["unexpected_keys"]))

    def inconclusive_reason() -> str | None:
        if other_task:
            return f'{other_task} To look for its seal alone, give "seal" as `evidence`.'
        if missing := load_report.describe_missing(report["missing_keys"]):
            return missing
        if gguf:
            return load_report.describe_unused(gguf_files.dropped_by_loading(gguf, model, when_saved=False))
        return load_report.describe_unused(unused)

    if source.own and (lack := load_report.describe_missing(report["missing_keys"])):
        raise EditMarkError(f"{source.name} is not whole. {lack}")
    return LoadedModel(
        model, tokenizer, files, weights, files.commit, inconclusive_reason=inconclusive_reason, gguf=gguf
    )


def _from_pretrained(
    source: Source,
    folder: Path,
    config: Any,
    arguments: dict[str, Any],
    needs: MemoryEstimator | None,
    stack: ExitStack,
    stored_bytes: int,
) -> tuple[Any, dict[str, Any]]:
    """Load the model, and return it with transformers' report. `stack` must stay open for as long as it runs."""
    options: dict[str, Any] = {"use_safetensors": bool(safetensors_files(ModelFiles(folder)))}
    if "gguf_file" in arguments:
        options = gguf_arguments()
    require_causal_config(config)
    # A config can name a kernel to download and run. The suspect doesn't get to choose.
    config._attn_implementation = config._experts_implementation = None
    quantisation.dequantise_on_load(config)
    loader = _auto_class(config, source)
    empty = text_model(_empty_model(loader, config, source))
    _require_enough_weights(empty, source, stored_bytes)

    def memory_needed() -> MemoryEstimate:
        return INFERENCE_MEMORY if needs is None else needs(empty)

    with translate_oom(), device_map_arguments(source.device, memory_needed) as placement:
        if placement["device_map"] == "auto":  # Weights that are converted as they load, as experts are, go here.
            with suppress(OSError):  # Most models need none, so a read-only cache is no reason to stop.
                options["offload_folder"] = str(stack.enter_context(scratch_folder()))
        return loader.from_pretrained(
            folder, config=config, weights_only=True, output_loading_info=True, **placement, **arguments, **options
        )


def _load_base(source: Source, files: ModelFiles, needs: MemoryEstimator | None) -> LoadedModel:
    """Load an adapter's base model: the one that the user gave, or else the one that it names."""
    base = source.base
    named = read_json(ModelFiles(files.folder), ADAPTER)
    if not (base or named.get("base_model_name_or_path")):
        raise EditMarkError(f"The adapter {source.name} names no base model. Give one with `base`.")
    # A repo that names one of our own folders as its base must not be judged by that folder's weights.
    origin = replace(
        source, name=base or named["base_model_name_or_path"], subfolder=None, gguf_file=None, weights_file=None
    )
    origin = replace(origin, revision=None if base else named.get("revision"), remote=bool(files.commit) and not base)
    base_model = _load(origin, False, needs)
    return replace(base_model, revision=f"{model_name(origin.name)} {base_model.revision or ''}".strip())


def _load_adapter(source: Source, files: ModelFiles, weights: list[str], needs: MemoryEstimator | None) -> LoadedModel:
    """Load an adapter over the whole weights beside it, or else over its base model."""
    *whole, adapter = weights
    if whole and source.own:
        raise EditMarkError(
            f"{source.name} holds both whole weights and a PEFT adapter, so it isn't clear which to use. "
            "Move one of them away."
        )
    pickle_refused = adapter.endswith(".bin") and not source.allow_pickle
    problem = peft_problem()
    if whole and (pickle_refused or problem):
        remedy = "Set `allow_pickle`." if pickle_refused else problem
        inconclusive_reason = f"An adapter lies beside its weights, and wasn't read. {remedy}"
        return replace(_load_weights(source, files, whole, None), inconclusive_reason=lambda: inconclusive_reason)
    if problem:
        raise EditMarkError(f"{source.name} is a PEFT adapter. {problem}")
    source = replace(source, adapted=tuple(tensor_files.read(files.folder / adapter)))
    base_model = _load_weights(source, files, whole, None) if whole else _load_base(source, files, needs)
    tokenizer = base_model.tokenizer
    if not whole and (files.folder / "tokenizer_config.json").exists():
        tokenizer = AutoTokenizer.from_pretrained(files.folder, trust_remote_code=source.trust_remote_code)
    own_tokenizer = tokenizer if len(tokenizer) > len(base_model.tokenizer) or whole else None
    tuned, left_out = adapters.attach(base_model.model, own_tokenizer, files.folder, adapter)
    if left_out and source.own:
        raise EditMarkError(f"The adapter {source.name} doesn't fit its base. {left_out}")
    if not whole and {PICKLED, PICKLED + INDEX} & {*files.top()}:
        left_out = left_out or "Pickled weights lie beside its adapter, and weren't read. Set `allow_pickle`."
    loaded = LoadedModel(tuned, tokenizer, files, weights, files.commit)
    loaded = replace(loaded, inconclusive_reason=lambda: left_out or base_model.inconclusive_reason())
    if whole:
        return replace(loaded, has_whole_weights=True)
    return replace(loaded, revision=f"{files.commit or 'an adapter'} over {base_model.revision}", base_model=base_model)


def load(
    source: Source,
    *,
    needs: MemoryEstimator | None = None,
    files: ModelFiles | None = None,
    weights: list[str] | None = None,
) -> LoadedModel:
    """Load a model and its tokenizer. Give `files` if they are listed already, and `weights` to choose among them."""
    return _load(source, True, needs, files, weights)


def require_savable(loaded: LoadedModel) -> None:
    """Refuse a model from a GGUF file that would lose something on being saved by transformers."""
    if loaded.gguf and (lost := gguf_files.dropped_by_loading(loaded.gguf, loaded.model, when_saved=True)):
        raise EditMarkError(
            f"{join_names(loaded.weights, 1)} holds what transformers can't save: {join_names(lost, 3)}. "
            "Mark the model that it was converted from, and convert that again."
        )


def _load(
    source: Source,
    allow_adapter: bool,
    needs: MemoryEstimator | None = None,
    files: ModelFiles | None = None,
    weights: list[str] | None = None,
) -> LoadedModel:
    """Fetch and load a whole model or an adapter, and turn any loader's error into one with a remedy."""
    files, weights = fetch_model(source, files, weights)
    try:
        if weights[-1] not in ADAPTER_WEIGHTS:
            return _load_weights(source, files, weights, needs)
        if not allow_adapter:
            raise EditMarkError(f"The base {source.name} is itself a PEFT adapter. Merge it, and give that as `base`.")
        return _load_adapter(source, files, weights, needs)
    except EditMarkError:
        raise
    except Exception as error:  # Loaders raise every kind of error for a malformed file.
        if "trust_remote_code" in str(error):
            raise EditMarkError(
                f"{source.name} needs its own code to load. Read that code, then set `trust_remote_code`."
            ) from None
        raise EditMarkError(f"Cannot load {source.name}: {first_line(error)}. {_remedy(error, weights)}") from error


def _remedy(error: Exception, weights: list[str]) -> str:
    """Say what to do about a failure to load. A lack of room is no fault of the model's files."""
    if re.search(r"No space left|quota exceeded|not enough space", str(error), re.I):
        return f"The disk is full. Make room in {cache_folder()}, or set EDITMARK_CACHE."
    if re.search(r"offload|\bdisk\b", str(error), re.I):
        return "It doesn't fit in memory, and can't run from disk. Free some memory, or serve it and verify the server."
    if gguf_files.is_gguf(weights):
        return "If llama.cpp runs it, serve it and verify the server. Otherwise check that it is whole."
    return "Check that its files are whole."
