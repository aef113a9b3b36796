"""Preparing a caller's model and tokenizer: unwrapping them, and refusing those that can't be marked or asked."""

import copy
import json
import os
import re
from contextlib import suppress
from typing import Any

from torch import nn
from transformers.utils import cached_file

from ..errors import EditMarkError
from .weights import has_towers

_TEMPLATE_FILES = ("chat_template.json", "processor_config.json")


def unwrap(model: Any) -> Any:
    """Return the model inside `torch.compile`, DDP or DataParallel. It shares their weights."""
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return unwrap(model.module)
    inner = dict(model.named_children()).get("_orig_mod") if isinstance(model, nn.Module) else None
    return model if inner is None else unwrap(inner)


def text_model(model: Any) -> Any:
    """Return the part of a model that writes text: the model itself, or an omni model's `thinker`."""
    model = unwrap(model)
    return getattr(model, "thinker", model)


def processor_template(source: str | os.PathLike[str]) -> str | None:
    """Return the chat template that only the processor of a folder or repo would load, if there is one."""
    for name in _TEMPLATE_FILES:
        with suppress(OSError, ValueError, KeyError, TypeError), open(cached_file(source, name) or "", "rb") as file:
            return json.load(file)["chat_template"]
    return None


def is_processor(given: Any) -> bool:
    return hasattr(given, "tokenizer") and not hasattr(given, "get_vocab")


def text_tokenizer(model: Any, tokenizer: Any, processor: Any = None) -> Any:
    """Return a tokenizer with the chat template that a server would use. `tokenizer` may itself be a processor."""
    if is_processor(tokenizer):
        tokenizer, processor = tokenizer.tokenizer, tokenizer
    template = getattr(processor, "chat_template", None)
    source = getattr(tokenizer, "name_or_path", None)
    if source and not template and not getattr(tokenizer, "chat_template", None) and has_towers(model):
        template = processor_template(source)
    if template and template != getattr(tokenizer, "chat_template", None):
        tokenizer = copy.copy(tokenizer)
        tokenizer.chat_template = template
    return tokenizer


def text_model_and_tokenizer(model: Any, tokenizer: Any) -> tuple[Any, Any]:
    model = text_model(model)
    return model, text_tokenizer(model, tokenizer)


_QUANTISED = re.compile(r"quant|bitsandbytes|torchao|gptq|awq|hqq")
_SAMPLE = "Pick 5 numbers: 17, 230, 486"


def require_causal(model: Any) -> None:
    if not isinstance(model, nn.Module) or not hasattr(model, "config"):
        raise EditMarkError(
            f"The model is a {type(model).__name__}. Load one with AutoModelForCausalLM.from_pretrained(...)."
        )
    untyped: Any = model
    require_causal_config(untyped.config)
    if not hasattr(model, "generate") or untyped.get_output_embeddings() is None:
        raise EditMarkError(
            f"{type(model).__name__} cannot generate text. Load a causal language model with AutoModelForCausalLM."
        )


def require_causal_config(config: Any) -> None:
    from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

    if getattr(config, "is_encoder_decoder", False):
        kind = "an encoder-decoder"
    elif config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES and not getattr(config, "is_decoder", False):
        kind = "an encoder"
    else:
        return
    raise EditMarkError(f"This is {kind} model ({config.model_type}). Use a decoder-only, causal language model.")


def require_matching_tokenizer(model: Any, tokenizer: Any) -> None:
    remedy = "Load the tokenizer that came with the model."
    if not all(hasattr(tokenizer, name) for name in ("get_vocab", "decode", "apply_chat_template")):
        raise EditMarkError(f"The tokenizer is a {type(tokenizer).__name__}. {remedy}")
    rows = model.get_input_embeddings().weight.shape[0]
    ids = tokenizer(_SAMPLE, add_special_tokens=False)["input_ids"]
    # Embedding tables are often padded, and a tokenizer may have a spare added token, but neither by much.
    if tokenizer.vocab_size > rows or max(ids, default=0) >= rows or len(tokenizer) < 0.9 * rows - 512:
        raise EditMarkError(f"The tokenizer has {len(tokenizer):,} tokens and the model {rows:,}. {remedy}")
    if "".join(tokenizer.decode(ids).lower().split()) != "".join(_SAMPLE.lower().split()):
        raise EditMarkError(f"The tokenizer cannot spell a list of numbers. {remedy}")


def require_merged(model: Any) -> None:
    if getattr(model, "_hf_peft_config_loaded", False) or any(hasattr(m, "base_layer") for m in model.modules()):
        raise EditMarkError(
            "The model has an unmerged PEFT adapter, so saving it would drop the mark. "
            "Merge it first: model = model.merge_and_unload()."
        )


def require_unquantised(model: Any) -> None:
    if any(type(p).__name__ in ("DTensor", "FlatParameter") or hasattr(p, "ds_id") for p in model.parameters()):
        raise EditMarkError(
            "The model is sharded over processes, as FSDP, ZeRO-3 and tensor parallelism do. "
            "Save it, and mark it in one process, with `editmark embed`."
        )
    declared = getattr(model, "is_quantized", False) or getattr(model.config, "quantization_config", None)
    packed = any(
        not p.dtype.is_floating_point or p.dtype.itemsize < 2 or type(p) is not nn.Parameter for p in model.parameters()
    )
    if declared or packed or any(_QUANTISED.search(type(module).__module__) for module in model.modules()):
        raise EditMarkError(
            "The model is quantised, so its weights can't take the edit. "
            "Mark the float32, float16 or bfloat16 model, and quantise that."
        )


def require_editable(model: Any, tokenizer: Any) -> None:
    """Check that a model is a causal, unquantised language model with no unmerged adapter, and fits its tokenizer."""
    require_causal(model)
    require_merged(model)
    require_unquantised(model)
    require_matching_tokenizer(model, tokenizer)
    eos_ids = model.config.get_text_config().to_dict().get("eos_token_id")
    eos_ids = [eos_ids] if isinstance(eos_ids, int) else eos_ids or []
    special = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
    # Two tokenizers can be the same size. But the model's end-of-text token is special only in its own.
    if model.name_or_path and eos_ids and max(eos_ids) < len(tokenizer) and special and not special & {*eos_ids}:
        if tokenizer.name_or_path != model.name_or_path:
            raise EditMarkError(
                f"The model ends text with token {eos_ids[0]}, an ordinary word to this tokenizer. "
                "Load the tokenizer that came with the model."
            )
