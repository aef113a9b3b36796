"""Refusing an adapter that can't be marked, with the way round."""

from typing import Any

from torch import nn

from ..errors import EditMarkError
from . import lora
from .projections import base_layer, find_blocks, is_adapter_layer, is_projection, named_projections

_MERGE = "Merge it, with `merge_and_unload()` or `editmark embed --merge`, and mark the whole model."
_PLAIN_INITIALISATIONS = (True, False, "gaussian", "orthogonal", "eva")  # The others change the base's weights.


def _unmarkable_kind(model: Any, config: Any) -> str | None:
    """Name what keeps an adapter from being an ordinary LoRA, if anything does."""
    if config.peft_type != "LORA":
        return f"is of the kind {getattr(config.peft_type, 'value', config.peft_type)}"
    if config.init_lora_weights not in _PLAIN_INITIALISATIONS:
        return f"was initialised with {config.init_lora_weights}, which changes the base's weights"
    if getattr(config, "target_parameters", None):
        return "has `target_parameters`"
    for name, layer in lora.lora_layers(model).items():
        if variants := [type(variant).__name__ for variant in layer.lora_variant.values()]:
            return f"uses {variants[0].removesuffix('Variant').removesuffix('Linear')}, a variant of LoRA"
        if not isinstance(base_layer(layer), nn.Embedding) and not is_projection(base_layer(layer)):
            return f"has a layer that isn't linear ({name})"
    for module in find_blocks(model)[1].modules():
        if hasattr(module, "modules_to_save") and any(named_projections(module)):
            return "keeps whole layers of the blocks in `modules_to_save`"
    return None


def require_ordinary_lora(model: Any) -> None:
    """Refuse an adapter that isn't one ordinary LoRA, switched on and not merged."""
    configs = getattr(model, "peft_config", {})
    if any(one.is_prompt_learning or getattr(one, "alora_invocation_tokens", None) for one in configs.values()):
        raise EditMarkError(
            "The adapter learns a prompt, or acts only after certain tokens, so it can't hold a mark and can't be "
            "merged. Mark its base model, and train the adapter on that."
        )
    if not lora.has_adapter(model):
        raise EditMarkError(
            "This PeftModel has no adapter layers left, so it would be saved with no tensors. "
            "Use the model that `merge_and_unload()` returned."
        )
    if any(layer.merged for layer in model.modules() if is_adapter_layer(layer)):
        raise EditMarkError(
            "The adapter is merged into its base for the time being. Call `unmerge_adapter()` to mark the adapter, "
            "or `merge_and_unload()` to mark the whole model."
        )
    if len(active := lora.active_adapters(model)) != 1 or active[0] not in configs:
        raise EditMarkError(
            f"The model has {len(active)} active adapters. Switch on the one to mark, with `set_adapter`."
        )
    if kind := _unmarkable_kind(model, configs[active[0]]):
        raise EditMarkError(f"The adapter {kind}, and only an ordinary LoRA can be marked. {_MERGE}")
    if any(value.is_meta for name, value in model.named_parameters() if ".lora_" in name):
        raise EditMarkError("The adapter is offloaded. Load it where it all fits, such as on the CPU (`--device cpu`).")
