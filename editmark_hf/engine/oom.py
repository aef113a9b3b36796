"""Turning a device's out-of-memory error into one of ours, with a remedy."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..errors import EditMarkError, first_line

# Only the caching allocators raise OutOfMemoryError. The CPU's, MPS and NVIDIA's libraries raise RuntimeError.
_OOM_MESSAGE = re.compile(r"out of memory|can't allocate memory|not enough memory|ALLOC_FAILED|Cannot allocate memory")
_REMEDY = "Free some, or leave more with `max_memory` in from_pretrained, or use the CPU (`--device cpu`)."


class OutOfMemoryError(EditMarkError):
    """A device ran out of memory."""


def is_oom(error: BaseException) -> bool:
    by_message = isinstance(error, RuntimeError) and bool(_OOM_MESSAGE.search(str(error)))
    return by_message or isinstance(error, (torch.OutOfMemoryError, MemoryError))


@contextmanager
def translate_oom(advice: str = "") -> Iterator[None]:
    """Raise `OutOfMemoryError` if a device runs out of memory inside the block, with `advice` added to its text.

    The error says that the weights are as they were, so use this outside whatever restores them.
    """
    try:
        yield
    except OutOfMemoryError as error:
        traceback.clear_frames(error.__traceback__)
        raise OutOfMemoryError(f"{error} {advice}".strip()) from error.__cause__
    except (RuntimeError, MemoryError) as error:
        if not is_oom(error):
            raise
        traceback.clear_frames(error.__traceback__)  # A notebook keeps the last traceback, and so all its tensors.
        cause = first_line(error).partition(" GPU ")[0].rstrip(".")
        text = f"The device ran out of memory ({cause}). The weights are as they were. {_REMEDY} {advice}"
        raise OutOfMemoryError(text.strip()) from error
