"""Putting a PEFT adapter on a loaded model."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..compat import adapter_leftovers
from ..modeling.weights import write
from . import load_report
from .formats import tensor_files


def _vocabulary(model: Any, stored: Mapping[str, Tensor], tokenizer: Any) -> int:
    """Return the vocabulary size that an adapter was trained with, from its own embeddings or else its tokenizer."""
    tables = (model.get_input_embeddings(), model.get_output_embeddings())
    names = [name.rpartition(".")[2] for name, module in model.named_modules() if module in tables]
    table = r"\b(" + "|".join(map(re.escape, names)) + r")\."
    for name, tensor in stored.items():
        if re.search(table + r"(base_layer\.|modules_to_save\.|token_adapter\.base_layer\.|lora_B\.)?weight$", name):
            return len(tensor)
        if re.search(table + "lora_embedding_A$", name):
            return tensor.shape[1]
    return max(len(tokenizer), len(tables[0].weight))


def _resize(model: Any, rows: int) -> None:
    """Resize the embeddings. A new token starts as the mean of the others, so it is never the likeliest by chance."""
    known = len(model.get_input_embeddings().weight)
    if rows == known:
        return
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        model.resize_token_embeddings(rows, mean_resizing=False)
        for table in (model.get_input_embeddings(), model.get_output_embeddings()):
            table.weight[known:] = table.weight[:known].mean(0)


def attach(model: Any, tokenizer: Any, folder: Path, weights: str) -> str | None:
    """Load an adapter into a model. Return a message about any weights that were left out, or None."""
    from peft import PeftConfig

    stored = tensor_files.read(folder / weights)
    _resize(model, _vocabulary(model, stored, tokenizer))
    report = model.load_adapter(peft_config=PeftConfig.from_pretrained(str(folder)), adapter_state_dict=stored)
    missing, unexpected = set(report.missing_keys), set(report.unexpected_keys)
    for name, reported, place in adapter_leftovers(model, stored, report.unexpected_keys):
        if stored[name].shape == (parameter := model.get_parameter(place)).shape:
            write(model, place, stored[name])
            unexpected.discard(reported)
            missing -= {key for key, tied in model.named_parameters(remove_duplicate=False) if tied is parameter}
    return load_report.describe_missing(missing) or load_report.describe_unused(load_report.text_tensors(unexpected))
