"""Where a model's weights go when we load them, so that there is room left to work."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from accelerate.utils import get_max_memory

from ..engine.memory import Needs

ASKING = Needs(working=2 << 30, metric=0, statistics=0)
_HEADROOM = 0.95  # The allocator can't use every last byte.


def budget(available: dict[Any, int], needs: Needs) -> dict[Any, int]:
    """`max_memory`. Which accelerator gets the edited block isn't known yet, so each keeps room for it.

    The factorisation may go to the CPU, and weights that fit nowhere stay on disk.
    """
    host = needs.metric + needs.statistics
    shared = 0 if "cpu" in available else host  # As on MPS.
    kept = {device: host if device == "cpu" else needs.working + shared for device in available}
    return {device: max(0, int(_HEADROOM * size) - kept[device]) for device, size in available.items()}


@contextmanager
def placement(device: str | None, needs: Callable[[], Needs] = lambda: ASKING) -> Iterator[dict[str, Any]]:
    """`from_pretrained`'s arguments, to use inside the block. Without a device, all accelerators are used."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    arguments: dict[str, Any] = {"device_map": device}
    if accelerator and device in (None, "auto"):
        arguments = {"device_map": "auto", "max_memory": budget(get_max_memory(), needs())}
    # transformers loads on several threads, which MPS can't take.
    serial = accelerator is not None and accelerator.type == "mps"
    with patch.dict(os.environ, HF_DEACTIVATE_ASYNC_LOAD="1") if serial else nullcontext():
        yield arguments
