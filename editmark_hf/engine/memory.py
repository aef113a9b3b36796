"""Estimating the memory that an edit needs beside the weights, and placing weights to leave it. Sizes are in bytes."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import psutil
import torch
from accelerate.utils import get_max_memory

from ..errors import warn
from ..modeling.edit_target import EditTarget
from ..modeling.projections import projection_shape
from . import precision

CPU = torch.device("cpu")

_QUESTION_TOKENS = 64
_VIEWS = 24  # Contexts that each question is recorded in. A reasoning model has the most.
_BATCH_TOKENS = 1280
_RETAIN_TOKENS = 6000  # Recorded for the KL regulariser.
_RANK = 6144
_SAMPLED_TOKENS = 128 * 96  # In the cache of one batch of sampled text.
_SCORED_TOKENS = 256
_CALIBRATION_TOKENS = 12_000  # A large model's text, retain set and negative examples.


@dataclass(frozen=True)
class MemoryEstimate:
    """The memory that an edit needs beside the weights, by where it must be."""

    working: int  # On a device that runs the edited block, or those above it.
    metric: int  # On any one device: the covariance matrix, which is factorised in place.
    statistics: int  # On the CPU: the calibration activations, or their covariance where that is smaller.

    @property
    def in_words(self) -> str:
        working = self.working / 1e9
        anywhere = (self.metric + self.statistics) / 1e9
        return f"Editing needs about {working:.1f} GB beside the weights, and {anywhere:.1f} GB more on any device."


def estimate_memory(target: EditTarget, questions: int = 4) -> MemoryEstimate:
    """Estimate an edit's memory from shapes alone, so the model may be on the meta device.

    `benchmarks/memory.py` compares the estimate with a real run.
    """
    config = target.model.config.get_text_config()
    (inputs, hidden) = projection_shape(target.module)

    def setting(name: str, default: int) -> int:
        with suppress(Exception):  # It is missing, or differs from layer to layer.
            return int(getattr(config, name))
        return default

    size = target.model.get_input_embeddings().weight.dtype.itemsize
    blocks = len(target.blocks)
    routed = setting("num_experts_per_tok", 0) * setting("moe_intermediate_size", setting("intermediate_size", 0))
    token = size * (3 * (inputs + routed) + 10 * hidden)  # What one block keeps of one token.
    view = _QUESTION_TOKENS * (questions + 1)
    matrix = 4 * inputs * hidden
    basis = 4 * inputs * min(_RANK, inputs, _VIEWS * view)
    converted = 4 * sum(parameter.numel() for parameter in target.model.parameters())
    converted = converted if converted <= 2 * precision.KEPT_BYTES else 0
    resident = converted + (_VIEWS * view + _RETAIN_TOKENS) * token + basis + 8 * hidden**2 + matrix

    logits = 20 * _SCORED_TOKENS * target.model.get_input_embeddings().weight.shape[0]
    perturbed = 2 * max(parameter.numel() * size for parameter in target.blocks.parameters()) * (2 if routed else 1)
    step = min(view, _BATCH_TOKENS) * token * (blocks - target.index) + logits + perturbed
    heads = setting("num_attention_heads", 1)
    kv_cache = 2 * size * setting("head_dim", hidden // heads) * setting("num_key_value_heads", heads)
    sampling = _SAMPLED_TOKENS * (kv_cache * blocks + token)
    statistics = 2 * inputs * _CALIBRATION_TOKENS if target.is_large else 12 * inputs**2
    working = max(resident + max(step, 3 * basis, 3 * matrix), converted + sampling)
    return MemoryEstimate(working, 4 * inputs**2, statistics)


def free_memory(device: torch.device) -> int | None:
    """Return a device's free memory, or None if it can't say."""
    if device.type in ("cpu", "mps"):  # They share their memory.
        return int(psutil.virtual_memory().available)
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return None
    return int(backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.memory_allocated(device))


def device_with_room(devices: Sequence[torch.device], size: int) -> torch.device:
    """Return the first device with room for a large matrix, or else the CPU. MPS lacks much of the linear algebra."""
    return next((d for d in devices if d.type == "cpu" or (d.type != "mps" and (free_memory(d) or 0) >= size)), CPU)


def is_scarce(target: EditTarget) -> bool:
    """Say whether main memory is worth saving at some cost in time. It is when a large model is edited in it."""
    return target.is_large and target.device.type == "cpu"


def release(target: EditTarget) -> None:
    """Give freed memory back to the system, if it is scarce. glibc would keep up to a gigabyte of it."""
    if is_scarce(target) and sys.platform == "linux":
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Other C libraries lack it.
            trim(0)


def warn_if_short(target: EditTarget, questions: int) -> MemoryEstimate:
    """Estimate an edit's memory, and warn if less is free. An estimate can be wrong, so that is no error."""
    estimate = estimate_memory(target, questions)
    wanted = estimate.working + (estimate.metric + estimate.statistics if target.device.type in ("cpu", "mps") else 0)
    if (free := free_memory(target.device)) is not None and free < wanted:
        warn(f"{estimate.in_words} {target.device} has {free / 1e9:.1f} GB free. Leave more with `max_memory`.")
    return estimate


INFERENCE_MEMORY = MemoryEstimate(working=2 << 30, metric=0, statistics=0)
_HEADROOM = 0.95  # The allocator can't use every last byte.


def max_memory(available: dict[Any, int], needs: MemoryEstimate) -> dict[Any, int]:
    """Return `max_memory` for `from_pretrained`: each device's available memory, less what the work will need there.

    Which accelerator gets the edited block isn't known yet, so each keeps room for it. The factorisation may go to the
    CPU, and weights that fit nowhere stay on disk.
    """
    host = needs.metric + needs.statistics
    shared = 0 if "cpu" in available else host  # As on MPS.
    kept = {device: host if device == "cpu" else needs.working + shared for device in available}
    return {device: max(0, int(_HEADROOM * size) - kept[device]) for device, size in available.items()}


@contextmanager
def device_map_arguments(
    device: str | None, needs: Callable[[], MemoryEstimate] = lambda: INFERENCE_MEMORY
) -> Iterator[dict[str, Any]]:
    """Yield the `from_pretrained` arguments that place a model, for use inside the block.

    By default, on all accelerators.
    """
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    arguments: dict[str, Any] = {"device_map": device}
    if accelerator and device in (None, "auto"):
        arguments = {"device_map": "auto", "max_memory": max_memory(get_max_memory(), needs())}
    # transformers loads on several threads, which MPS can't take.
    serial = accelerator is not None and accelerator.type == "mps"
    with patch.dict(os.environ, HF_DEACTIVATE_ASYNC_LOAD="1") if serial else nullcontext():
        yield arguments
