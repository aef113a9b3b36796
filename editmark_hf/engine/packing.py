"""The log-probabilities of many short continuations of a text, in one pass over their prefix tree."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from .oom import is_oom

ROW_TOKENS = 640
_UNSUPPORTED = (RuntimeError, ValueError, TypeError, IndexError, KeyError, AttributeError, AssertionError)


@contextmanager
def suppress_unsupported() -> Iterator[None]:
    """Running out of memory says nothing about a saving, and must not be remembered as if it did."""
    try:
        yield
    except _UNSUPPORTED as error:
        if is_oom(error):
            raise


def logits_close(logits: Tensor, plain: Tensor) -> bool:
    return bool((logits - plain).std(-1).max() < 0.1 * plain.std(-1).mean())
