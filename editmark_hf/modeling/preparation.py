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
from . import lora
from .lora_checks import require_ordinary_lora
from .mistral import MistralTokenizer, is_mistral_backend
from .weights import has_towers, is_bitsandbytes

_TEMPLATE_FILES = ("chat_template.json", "processor_config.json")


def unwrap(model: Any) -> Any:
    """Return the model inside `torch.compile`, DDP or DataParallel. It shares their weights."""
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return unwrap(model.module)
    inner = dict(model.named_children()).get("_orig_mod") if isinstance(model, nn.Module) else None
    return model if inner is None else unwrap(inner)


def without_peft_wrapper(model: Any) -> Any:
    """Return the transformers model inside a `PeftModel`, with any adapter layers still in it."""
    return model.get_base_model() if hasattr(type(model), "get_base_model") else model


def _needs_peft_wrapper(model: Any) -> bool:
    """Say whether an adapter may do some of its work in `PeftModel`'s forward pass, as prompt tuning and aLoRA do."""
    configs = getattr(model, "peft_config", {}).values()
    return any(one.peft_type != "LORA" or getattr(one, "alora_invocation_tokens", None) for one in configs)


def text_model(model: Any) -> Any:
    """Return the part of a model that writes text: the model itself, or an omni model's `thinker`.

    It is taken out of its `PeftModel` if it gives the same logits without.
    """
    model = unwrap(model)
    if not _needs_peft_wrapper(model):
        inner = unwrap(without_peft_wrapper(model))
        model = inner if lora.has_adapter(inner) else model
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
    if is_mistral_backend(tokenizer):
        return MistralTokenizer(tokenizer)
    if isinstance(tokenizer, MistralTokenizer):
        return tokenizer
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


def task_head_problem(config: Any) -> str | None:
    """Say what a checkpoint is, if its config names a class with another head than a language model's."""
    import transformers

    for name in getattr(config, "architectures", None) or ():
        task = re.fullmatch(r"\w+For([A-Z]\w+)", str(name))
        kind = getattr(transformers, name, None) if task else None
        if task and hasattr(kind, "can_generate") and not kind.can_generate():  # type: ignore[union-attr]
            words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", task[1]).lower()
            return f"It is a {name}, a model for {words}, and writes no text."
    return None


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
    if has_peft(model):
        raise EditMarkError("The model has an unmerged PEFT adapter. Merge it first: model = model.merge_and_unload().")


def has_peft(model: Any) -> bool:
    """Say whether a model has an adapter of any kind: in its layers, or in a `PeftModel` around it."""
    return lora.has_adapter(model) or without_peft_wrapper(model) is not model


def require_unsharded(model: Any) -> None:
    if any(type(p).__name__ in ("DTensor", "FlatParameter") or hasattr(p, "ds_id") for p in model.parameters()):
        raise EditMarkError(
            "The model is sharded over processes, as FSDP, ZeRO-3 and tensor parallelism do. "
            "Save it, and mark it in one process, with `editmark embed`."
        )


def _is_quantised(model: Any) -> bool:
    declared = getattr(model, "is_quantized", False) or getattr(model.config, "quantization_config", None)
    packed = any(
        not p.dtype.is_floating_point or p.dtype.itemsize < 2 or type(p) is not nn.Parameter for p in model.parameters()
    )
    return bool(declared or packed or any(_QUANTISED.search(type(module).__module__) for module in model.modules()))


def require_unquantised(model: Any) -> None:
    require_unsharded(model)
    if _is_quantised(model):
        raise EditMarkError(
            "The model is quantised, so its weights can't take the edit. "
            "Mark the float32, float16 or bfloat16 model, and quantise that."
        )


def require_writable_weights(model: Any) -> None:
    """Check that a model is unquantised, or else has an ordinary LoRA on a base that we can run backwards."""
    if not has_peft(model):
        require_unquantised(model)
        return
    require_unsharded(model)
    require_ordinary_lora(model)
    if _is_quantised(model) and not any(map(is_bitsandbytes, model.modules())):
        raise EditMarkError(
            "The adapter's base is quantised by another library than bitsandbytes. "
            "Load the adapter on the unquantised base, or on one in bitsandbytes' 4 or 8 bits, and mark it there."
        )


def require_editable(model: Any, tokenizer: Any) -> None:
    """Check that a model is a causal language model whose weights or LoRA can be edited, and fits its tokenizer."""
    require_causal(model)
    require_writable_weights(model)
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
