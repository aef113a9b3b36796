"""From what a caller holds, such as a compiled model and a processor, to a plain model and tokenizer."""

import copy
import json
import os
from contextlib import suppress
from typing import Any

from torch import nn
from transformers.utils import cached_file

from ..modeling.weights import has_towers

_TEMPLATE_FILES = ("chat_template.json", "processor_config.json")


def unwrapped(model: Any) -> Any:
    """The model under `torch.compile`, DDP or DataParallel. It shares their weights."""
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return unwrapped(model.module)
    inner = dict(model.named_children()).get("_orig_mod") if isinstance(model, nn.Module) else None
    return model if inner is None else unwrapped(inner)


def writer(model: Any) -> Any:
    """The part that writes text. A model that also speaks is a thinker and a talker, with no pass of its own."""
    model = unwrapped(model)
    return getattr(model, "thinker", model)


def processor_template(source: str | os.PathLike[str]) -> str | None:
    """A chat template that only the processor of a folder or repo would load."""
    for name in _TEMPLATE_FILES:
        with suppress(OSError, ValueError, KeyError, TypeError), open(cached_file(source, name) or "", "rb") as file:
            return json.load(file)["chat_template"]
    return None


def is_processor(given: Any) -> bool:
    return hasattr(given, "tokenizer") and not hasattr(given, "get_vocab")


def text_tokenizer(model: Any, tokenizer: Any, processor: Any = None) -> Any:
    """A tokenizer with the chat template that a server would use. `tokenizer` may itself be a processor."""
    if is_processor(tokenizer):
        tokenizer, processor = tokenizer.tokenizer, tokenizer
    template, source = getattr(processor, "chat_template", None), getattr(tokenizer, "name_or_path", None)
    if source and not template and not getattr(tokenizer, "chat_template", None) and has_towers(model):
        template = processor_template(source)
    if template and template != getattr(tokenizer, "chat_template", None):
        tokenizer = copy.copy(tokenizer)
        tokenizer.chat_template = template
    return tokenizer


def plain(model: Any, tokenizer: Any) -> tuple[Any, Any]:
    model = writer(model)
    return model, text_tokenizer(model, tokenizer)
