"""How far a change of weights moved a model's predictions. KL is from the model before to the model after, in nats."""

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
    """(tokens,) from two (tokens, vocabulary) logits."""
    parts, rows = [], max(1, _KL_VALUES // before.shape[-1])
    for old, new in zip(before.split(rows), after.split(rows), strict=True):
        old, new = old.log_softmax(-1), new.log_softmax(-1)
        parts.append((old.exp() * (old - new)).nan_to_num(0).sum(-1))
    return torch.cat(parts)


def mean_kl(token_kls: Sequence[TokenKLs]) -> float:
    return max(0.0, fmean(value for trail in token_kls for value in trail))


def first_token_mean_kl(token_kls: Sequence[TokenKLs]) -> float:
    return max(0.0, fmean(trail[0] for trail in token_kls))


def _by_example(batch: Batch, values: Tensor) -> Sequence[Tensor]:
    return values.split(batch.example_index.bincount().tolist())


def predictions(runner: Runner, examples: Sequence[Example]) -> Iterator[Tensor]:
    """Each example's logits at its scored tokens, under the weights as they stand."""
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.collate(examples):
            yield from _by_example(batch, runner.logits(batch))


class ReferenceLogprobs:
    """The predictions as they are now, to compare with once many weights have changed."""

    def __init__(self, runner: Runner, examples: Sequence[Example]) -> None:
        self._now = partial(predictions, runner, examples)
        # They wait on the CPU, in half the room.
        self._before = [logits.log_softmax(-1).clamp(min=-1e4).half().cpu() for logits in self._now()]
        self._file: Path | None = None

    def move_to(self, file: Path) -> None:
        """Keep the predictions in a file instead of in memory, if the disk has room."""
        with suppress(OSError, SafetensorError):
            save_file({str(index): logits for index, logits in enumerate(self._before)}, file)
            self._file, self._before = file, []

    def token_kls(self) -> list[TokenKLs]:
        before = self._before
        if self._file:
            saved = load_file(self._file)
            before = [saved[str(index)] for index in range(len(saved))]
        return [token_kl(old.to(new), new).tolist() for old, new in zip(before, self._now(), strict=True)]


def kl_of_update(runner: Runner, examples: Sequence[Example], delta: Tensor) -> list[TokenKLs]:
    """For a model that already holds `delta` (inputs, outputs)."""
    token_kls: list[TokenKLs] = []
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.collate(examples):
            after = runner.recorded_logits(batch)
            values = token_kl(runner.logits(batch, -batch.activations.to(delta) @ delta), after)
            token_kls += [trail.tolist() for trail in _by_example(batch, values.cpu())]
    return token_kls


def share_skipping_thought(runner: Runner, examples: Sequence[Example], delta: Tensor) -> float:
    """The share of examples whose whole preamble is the model's greedy choice with `delta`, and wasn't without."""
    count = 0
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.batches(examples):
            before, after = (
                _by_example(batch, (runner.logits(batch, change).argmax(-1) == batch.labels) | ~batch.preamble)
                for change in (-batch.activations.to(delta) @ delta, None)
            )
            count += sum(bool(new.all() and not old.all()) for old, new in zip(before, after, strict=True))
    return count / max(1, len(examples))
