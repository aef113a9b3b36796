"""Running several sequences in one row under a tree mask, and probing whether a model supports that."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..modeling.generation import context_length, input_device
from .batches import PackedRow, tree_mask, unlabelled
from .oom import is_oom

ROW_TOKENS = 640
_UNSUPPORTED = (RuntimeError, ValueError, TypeError, IndexError, KeyError, AttributeError, AssertionError)


@contextmanager
def suppress_unsupported() -> Iterator[None]:
    """Swallow the errors of a model that can't take a shortcut. Running out of memory isn't one, and is raised."""
    try:
        yield
    except _UNSUPPORTED as error:
        if is_oom(error):
            raise


def logits_close(logits: Tensor, plain: Tensor) -> bool:
    """Say whether two passes agree but for rounding, as measured against the spread of the logits."""
    return bool((logits - plain).std(-1).max() < 0.1 * plain.std(-1).mean())


def widest_row(model: Any) -> int:
    """Return the most tokens in a packed row. Some models cut a fixed mask, or a local window, to the row's width."""
    return min(context_length(model), getattr(model.config, "window_size", None) or context_length(model))


def probe_tokens(model: Any, count: int) -> tuple[int, ...]:
    vocabulary = len(model.get_input_embeddings().weight)
    return tuple((97 + 379 * i) % vocabulary for i in range(count))


def next_token_logprobs(model: Any, row: PackedRow) -> Tensor:
    """Run a packed row, and return (examples, vocabulary) logprobs of the token after each example."""
    device = input_device(model)
    nodes = torch.tensor([[*row.nodes]], device=device)
    ends = [path[-1] for path in row.paths]
    inputs = {"input_ids": nodes[..., 1], "attention_mask": torch.ones_like(nodes[..., 1])}
    if len(row.nodes) > max(map(len, row.paths)):
        mask = tree_mask([row], len(row.nodes), model.get_input_embeddings().weight.dtype)
        inputs |= {"position_ids": nodes[..., 2], "attention_mask": mask.to(device)}
    with model.get_output_embeddings().register_forward_pre_hook(lambda _, args: (args[0][:, ends],)):
        logits: Tensor = model(**{name: value.contiguous() for name, value in inputs.items()}, use_cache=False).logits
    # A model may use its head's weights without calling it.
    return (logits[0] if logits.shape[1] == len(ends) else logits[0, ends]).float().log_softmax(-1)


def supports_packing(model: Any, *, exactly: bool = False) -> bool:
    """Probe whether a branch of a packed row gives the logits that it gives alone.

    Recurrent and convolutional layers ignore the mask, and so let one branch leak into the next. With `exactly`, even
    a leak that is as small as a rounding error counts, since an optimiser would learn to use it.
    """
    # Other attention kernels don't take a tree mask, and may crash the device rather than raise.
    if model.config._attn_implementation not in ("sdpa", "eager"):
        return False
    tokens = probe_tokens(model, 14)
    branch = [tokens[:2] + tokens[8:end] for end in range(9, 14)]

    def branch_after(*others: tuple[int, ...]) -> Tensor:
        row = PackedRow(0)
        for sequence in (*others, *branch):
            row.add(unlabelled(sequence))
        return next_token_logprobs(model, row)[len(others) :]

    with suppress_unsupported():
        packed = branch_after(tokens[:8])
        if not logits_close(packed, branch_after()):
            return False
        if not exactly:
            return True
        leak = (packed - branch_after(tokens[:2] + tokens[7:1:-1])).abs().max()
        return bool(leak <= 1e-4 * packed.std(-1).mean())
    return False
