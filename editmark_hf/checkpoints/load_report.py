"""Judging transformers' report of missing and unexpected weights: which of them could change the model's text."""

import re
from collections.abc import Iterable
from typing import Any

from torch import nn

from ..io.display import join_names

# Text passes through none of these.
_NOT_FOR_TEXT = re.compile(
    r"vision|visual|image|audio|speech|projector|talker|token2wav|(^|\.)(mtp|nextn|medusa|draft)", re.I
)
# Derived again on loading, or scales for activations and caches, which we don't round.
_HARMLESS = re.compile(
    r"((attn|attention)\.(masked_)?bias|inv_freq|causal_mask|position_ids|_extra_state|(cos|sin)_cached"
    r"|\.(input|output|activation|[qkv]|kv|prob)_(scale(_ub)?|zero_point)|\.scale_input|_quantizer\._?amax)$"
)


def _belongs_to_a_layer(model: Any, name: str) -> bool:
    """Say whether an unexpected tensor is in a block, or in a module that has weights. An extra head is in neither."""
    parts = name.split(".")
    settings = vars(model.config.get_text_config())
    module = model if hasattr(model, parts[0]) else model.base_model
    for part in parts:
        inner = dict(module.named_children()).get(part)
        if isinstance(module, nn.ModuleList):  # Blocks past the last may be a draft head's.
            return inner is not None or not any(settings[key] for key in settings if re.search("nextn|mtp", key))
        if inner is None:
            break
        module = inner
    stray_block = module is model.base_model and any(map(str.isdecimal, parts))
    return stray_block or any(True for _ in module.parameters(recurse=False))


def describe_missing(names: Iterable[str]) -> str | None:
    """Return a message about missing weights, or None. They are filled at random, so the model isn't the suspect."""
    if lacking := sorted(text_tensors(names)):
        return f"Its files lack {len(lacking)} of the model's weights: {join_names(lacking, 3)}. Fetch it again."
    return None


def describe_unused(names: Iterable[str]) -> str | None:
    """Return a message about tensors that loading didn't use, or None."""
    if names := sorted(names):
        return (
            f"Its files hold tensors that loading didn't use: {join_names(names, 3)}. "
            "They may change what the model says. "
            "Serve it as its card says, and verify the server."
        )
    return None


def unused_tensors(model: Any, names: Iterable[str]) -> list[str]:
    """Return the unexpected tensors that may bear on the model's text."""
    return [name for name in text_tensors(names) if not _HARMLESS.search(name) and _belongs_to_a_layer(model, name)]


def text_tensors(names: Iterable[str]) -> list[str]:
    """Leave out the tensors of vision and audio towers, and of draft heads."""
    return [name for name in names if not _NOT_FOR_TEXT.search(name)]
