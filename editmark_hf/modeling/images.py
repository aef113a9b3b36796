"""Running a model on images: through its processor and tower, or from the embeddings that its tower once gave.

An image reaches the language model as embeddings in the place of some tokens. Once they are known, each gets an id
above the vocabulary, and a prompt with an image can be batched, packed and replayed like any text.
"""

import copy
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..io.cache import tensor_digest
from .generation import input_device
from .preparation import is_processor
from .weights import has_towers, override_attribute

_MODALITIES = {"images": "vision|visual|image", "video": "video", "audio": "audio|speech"}
_TILING = re.compile(r"do_\w*split\w*|do_pan_and_scan|crop_to_patches")


def modalities(model: Any) -> list[str]:
    """Return what a model reads beside text: any of "images", "video" and "audio"."""
    settings = vars(model.config) if has_towers(model) else {}
    named = " ".join(name for name, value in settings.items() if value is not None and re.search("config$|token", name))
    return [modality for modality, pattern in _MODALITIES.items() if re.search(pattern, named)]


def image_processor_for(model: Any, given: Any) -> Any:
    """Return the processor that shows a model images in a chat: the given one, or else its source's. Or None."""
    if "images" not in modalities(model):
        return None
    processor = given if is_processor(given) else None
    for source in () if processor else dict.fromkeys(filter(None, (given.name_or_path, model.name_or_path))):
        with suppress(Exception):  # Loaders raise every kind of error, and the result says what wasn't measured.
            from transformers import AutoProcessor

            if is_processor(processor := AutoProcessor.from_pretrained(source, trust_remote_code=False)):
                break
    usable = getattr(processor, "image_processor", None) is not None and getattr(processor, "chat_template", None)
    return processor if usable else None


def without_tiling(processor: Any) -> Any:
    """Return a processor that shows an image whole. Cutting it into tiles can take 17 times as many tokens."""
    processor = copy.copy(processor)
    processor.image_processor = copy.copy(processor.image_processor)
    for name in filter(_TILING.fullmatch, dir(processor.image_processor)):
        setattr(processor.image_processor, name, False)
    return processor


def image_inputs(model: Any, processor: Any, image: Any, text: str) -> dict[str, Any]:
    """Return the model's inputs for a request about an image."""
    turn = {"role": "user", "content": [{"type": "image", "image": image}, {"type": "text", "text": text}]}
    inputs = processor.apply_chat_template(
        [turn], add_generation_prompt=True, tokenize=True, return_dict=True, return_tensors="pt"
    )
    return dict(inputs.to(input_device(model), model.get_input_embeddings().weight.dtype))


def with_reply(inputs: dict[str, Any], reply: list[int]) -> dict[str, Any]:
    """Return inputs with more text tokens after the prompt's."""
    ids = inputs["input_ids"]
    longer = {"input_ids": torch.cat([ids, torch.tensor([reply], dtype=ids.dtype, device=ids.device)], 1)}
    for name, value in inputs.items():
        if name != "input_ids" and isinstance(value, Tensor) and value.shape == ids.shape:
            longer[name] = nn.functional.pad(value, (0, len(reply)), value=int(name == "attention_mask"))
    return inputs | longer


@contextmanager
def remembering_images(model: Any, memory: dict[str, Any]) -> Iterator[None]:
    """Run the vision tower only once for each image inside the block, by keeping its outputs in `memory`."""

    def remembering(encode: Any) -> Any:
        def encode_once(*args: Any, **kwargs: Any) -> Any:
            name = "".join(tensor_digest(one) for one in (*args, *kwargs.values()) if isinstance(one, Tensor))
            if name not in memory:
                memory[name] = encode(*args, **kwargs)
            return memory[name]

        return encode_once

    with ExitStack() as stack:
        if encode := getattr(model.base_model, "get_image_features", None):
            stack.enter_context(override_attribute(model.base_model, "get_image_features", remembering(encode)))
        yield


class _Reached(Exception):  # noqa: N818 - a signal, not an error
    """Stops a forward pass where the language model starts."""


def image_embeddings(model: Any, inputs: dict[str, Any]) -> tuple[Tensor, set[int]]:
    """Return the embeddings that stand for a prompt's image, and the ids of the tokens that they replace."""
    seen: list[Any] = []

    def reach(module: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        seen.append(kwargs.get("inputs_embeds"))
        raise _Reached

    with suppress(_Reached), model.get_decoder().register_forward_pre_hook(reach, with_kwargs=True):
        model(**inputs, use_cache=False)
    ids = inputs["input_ids"][0]
    table = model.get_input_embeddings()
    known = ids < len(table.weight)
    replaced = ~known | (seen[0][0].to(ids.device) != table(ids * known)).any(-1)
    if not replaced.any():
        raise ValueError("the image doesn't reach the language model as embeddings")
    return seen[0][0].to(ids.device)[replaced], {*ids[replaced].tolist()}


@contextmanager
def extra_tokens(model: Any, embeddings: Tensor) -> Iterator[None]:
    """Let the model read ids above its vocabulary inside the block. The first stands for `embeddings[0]`."""
    table = model.get_input_embeddings()
    vocabulary = len(table.weight)
    embeddings = embeddings.to(input_device(model))
    pending: list[Tensor] = []  # The ids of the pass that is running, less the vocabulary's size.

    def hide(module: nn.Module, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]] | None:
        ids = kwargs.get("input_ids")
        if ids is None or kwargs.get("pixel_values") is not None:
            pending.clear()
            return None
        pending[:] = [ids - vocabulary]
        return args, kwargs | {"input_ids": ids * (ids < vocabulary)}

    def insert(module: nn.Module, args: Any, output: Tensor) -> Tensor:
        if not pending or pending[0].shape != output.shape[:-1]:
            return output
        rows = pending.pop().to(output.device)
        return torch.where(rows[..., None] >= 0, embeddings.to(output)[rows.clamp(min=0)], output)

    with model.register_forward_pre_hook(hide, with_kwargs=True), table.register_forward_hook(insert):
        yield
