"""Running several sequences in one row under a tree mask, and probing whether a model supports that."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..modeling.generation import context_length, input_device, takes_positions
from .batches import PackedRow, tree_mask, unlabelled
from .oom import is_oom

ROW_TOKENS = 640
_SHORTEST_PROBE = 128
_WINDOW = re.compile(r"window(_size)?$|attention_chunk_size")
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
    ends = [path[-1] - len(row.nodes) for path in row.paths]  # From the end, since virtual tokens may come first.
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
    # Other attention kernels don't take a tree mask, and may crash the device rather than raise. A model that isn't
    # told its positions counts the row's columns, which may show only in a long row.
    if model.config._attn_implementation not in ("sdpa", "eager") or not takes_positions(model):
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


def attention_window(model: Any) -> int:
    """Return the most tokens that attend to each other in every layer, as far as the config says."""
    settings = model.config.get_text_config().to_dict()
    windows = [size for name, size in settings.items() if _WINDOW.search(name) and type(size) is int and size > 0]
    return min([context_length(model), *windows])


class PackableLengths:
    """Proves for which lengths of example a model gives the plain pass's logits under a tree mask.

    That mask takes the place of the model's own, so it undoes a sliding window or chunked attention. A probe covers
    every shorter length too, so few are needed.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._proved = 0
        self._refuted = attention_window(model) + 1

    def _probe(self, length: int) -> None:
        tokens = probe_tokens(self._model, length + 1)
        plain, packed = PackedRow(0), PackedRow(0)
        packed.add(unlabelled((tokens[0], tokens[-1])))
        for end in range(max(1, length - 3), length + 1):
            plain.add(unlabelled(tokens[:end]))
            packed.add(unlabelled(tokens[:end]))
        with suppress_unsupported(), torch.no_grad():
            if logits_close(next_token_logprobs(self._model, packed)[1:], next_token_logprobs(self._model, plain)):
                self._proved = length
                return
        self._refuted = length

    def allows(self, length: int) -> bool:
        """Say whether examples of up to this many tokens may be packed."""
        if self._proved < length < self._refuted:
            self._probe(min(max(_SHORTEST_PROBE, 1 << (length - 1).bit_length()), self._refuted - 1))
        if self._proved < length < self._refuted:
            self._probe(length)
        return length <= self._proved
