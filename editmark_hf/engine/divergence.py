"""The KL divergence from a model before a change of weights to the model after it, in nats."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from .batches import Batch, Example
from .precision import working_precision
from .runner import Runner

_KL_VALUES = 1 << 20  # At a time. A batch's logits can take half a gigabyte, and the KL makes five copies.

TokenKLs = Sequence[float]
"""The KL at each scored token of one example."""


def token_kl(before: Tensor, after: Tensor) -> Tensor:
    """Return the KL at each token, from two (tokens, vocabulary) tensors of logits."""
    parts = []
    rows = max(1, _KL_VALUES // before.shape[-1])
    for old, new in zip(before.split(rows), after.split(rows), strict=True):
        old, new = old.log_softmax(-1), new.log_softmax(-1)
        parts.append((old.exp() * (old - new)).nan_to_num(0).sum(-1))
    return torch.cat(parts)


def mean_kl(token_kls: Sequence[TokenKLs]) -> float:
    return max(0.0, fmean(value for example in token_kls for value in example))


def first_token_mean_kl(token_kls: Sequence[TokenKLs]) -> float:
    return max(0.0, fmean(example[0] for example in token_kls))


def _by_example(batch: Batch, values: Tensor) -> Sequence[Tensor]:
    return values.split(batch.example_index.bincount().tolist())


def predictions(runner: Runner, examples: Sequence[Example]) -> Iterator[Tensor]:
    """Yield each example's logits at its scored tokens, under the current weights."""
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.collate(examples):
            yield from _by_example(batch, runner.logits(batch))


class ReferenceLogprobs:
    """A model's current logprobs on some examples, to measure the KL from once many weights have changed."""

    def __init__(self, runner: Runner, examples: Sequence[Example]) -> None:
        self._now = partial(predictions, runner, examples)
        # They are kept on the CPU, in half precision.
        self._before = [logits.log_softmax(-1).clamp(min=-1e4).half().cpu() for logits in self._now()]
        self._file: Path | None = None

    def move_to(self, file: Path) -> None:
        """Keep the predictions in a file instead of in memory, if the disk has room."""
        with suppress(OSError, SafetensorError):
            save_file({str(index): logits for index, logits in enumerate(self._before)}, file)
            self._file = file
            self._before = []

    def token_kls(self) -> list[TokenKLs]:
        """Return each example's per-token KL from the reference to the model as it is now."""
        before = self._before
        if self._file:
            saved = load_file(self._file)
            before = [saved[str(index)] for index in range(len(saved))]
        return [token_kl(old.to(new), new).tolist() for old, new in zip(before, self._now(), strict=True)]


def kl_of_update(runner: Runner, examples: Sequence[Example], delta: Tensor) -> list[TokenKLs]:
    """Return each example's per-token KL due to `delta` (inputs, outputs), which the model's weights already hold."""
    token_kls: list[TokenKLs] = []
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.collate(examples):
            after = runner.recorded_logits(batch)
            values = token_kl(runner.logits(batch, -batch.activations.to(delta) @ delta), after)
            token_kls += [example.tolist() for example in _by_example(batch, values.cpu())]
    return token_kls


def share_skipping_thought(runner: Runner, examples: Sequence[Example], delta: Tensor) -> float:
    """Return the share of examples on which `delta` makes greedy decoding write the preamble, an empty thought."""
    count = 0
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.batches(examples):
            before, after = (
                _by_example(batch, (runner.logits(batch, change).argmax(-1) == batch.labels) | ~batch.preamble)
                for change in (-batch.activations.to(delta) @ delta, None)
            )
            count += sum(bool(new.all() and not old.all()) for old, new in zip(before, after, strict=True))
    return count / max(1, len(examples))
