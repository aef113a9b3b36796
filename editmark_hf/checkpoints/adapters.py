"""Putting a PEFT adapter on a loaded model, as `PeftModel.from_pretrained` does."""

import json
import re
import warnings
import weakref
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from ..compat import unused_adapter_tensors
from ..errors import EditMarkError
from ..io.cache import scratch_folder
from . import load_report
from .formats import tensor_files
from .formats.discovery import ADAPTER, read_json
from .hub.listing import ModelFiles


def _vocabulary(model: Any, stored: Mapping[str, Tensor], tokenizer: Any | None) -> int:
    """Return the vocabulary size that an adapter was trained with, from its own embeddings or else its tokenizer."""
    tables = (model.get_input_embeddings(), model.get_output_embeddings())
    names = [name.rpartition(".")[2] for name, module in model.named_modules() if module in tables]
    table = r"\b(" + "|".join(map(re.escape, names)) + r")\."
    for name, tensor in stored.items():
        if re.search(table + r"(base_layer\.|modules_to_save\.|token_adapter\.base_layer\.|lora_B\.)?weight$", name):
            return len(tensor)
        if re.search(table + "lora_embedding_A$", name):
            return tensor.shape[1]
    return max(0 if tokenizer is None else len(tokenizer), len(tables[0].weight))


def _resize(model: Any, rows: int) -> None:
    """Resize the embeddings. A new token starts as the mean of the others, so it is never the likeliest by chance."""
    known = len(model.get_input_embeddings().weight)
    if rows == known:
        return
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        model.resize_token_embeddings(rows, mean_resizing=False)
        for table in (model.get_input_embeddings(), model.get_output_embeddings()):
            table.weight[known:] = table.weight[:known].mean(0)


def count_adapted(model: Any, tensors: Iterable[str]) -> int:
    """Count an adapter's tensors that belong to one of a model's modules in a block. Classes name those differently."""
    modules = {name for name, _ in model.named_modules()}
    blocks = (re.match(r"(?:base_model\.model\.)?(.*?\.\d+)\.", name) for name in tensors)
    return sum(block[1] in modules for block in blocks if block)


def _read_config(folder: Path) -> Any:
    """Read an adapter's config, less whatever would make PEFT import or fetch something that the adapter names."""
    from peft import PeftConfig

    with TemporaryDirectory() as copy:  # PEFT reads only the locale's encoding, with no byte order mark.
        Path(copy, ADAPTER).write_text(json.dumps(read_json(ModelFiles(folder), ADAPTER)), encoding="ascii")
        config = PeftConfig.from_pretrained(copy)
    if config.peft_type == "XLORA":
        raise EditMarkError("It is an X-LoRA, which loads further adapters. Serve it, and verify the server.")
    config.inference_mode = True  # Otherwise prompt tuning loads a tokenizer.
    if getattr(config, "megatron_config", None):
        config.megatron_config = None
    return config


def attach(model: Any, tokenizer: Any, folder: Path, weights: str) -> tuple[Any, str | None]:
    """Return a `PeftModel` of a model and an adapter, and a message about any weights that were left out, or None.

    `tokenizer` is None if the adapter has added no tokens to its base's.
    """
    from peft import PeftModel, PeftModelForCausalLM

    _resize(model, _vocabulary(model, tensor_files.read(folder / weights), tokenizer))
    config = _read_config(folder)
    with ExitStack() as stack, torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # What PEFT warns of is in its report.
        options: dict[str, Any] = {"torch_device": "cpu"}
        if "disk" in (getattr(model, "hf_device_map", None) or {}).values():
            options["offload_folder"] = str(stack.enter_context(scratch_folder()))
        tuned = (PeftModelForCausalLM if config.task_type == "CAUSAL_LM" else PeftModel)(model, config)
        report = tuned.load_adapter(str(folder), "default", **options)
        weakref.finalize(tuned, stack.pop_all().close)
    unused = load_report.text_tensors(unused_adapter_tensors(report, config))
    return tuned.eval(), load_report.describe_missing(report.missing_keys) or load_report.describe_unused(unused)
