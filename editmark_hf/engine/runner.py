"""Running teacher-forced batches through a model, cheaply and many times.

Two savings apply where a model allows them, which `Runner` finds out by trying:
- packing: examples share one row as a prefix tree, so there is no padding and a chat prefix runs once;
- replay: everything that runs before the edited projection runs once.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import groupby
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from ..io import cache
from ..modeling.edit_target import EditTarget
from ..modeling.generation import context_length
from ..modeling.weights import override_attribute
from . import recording
from .batches import IGNORE, Batch, Example, PackedRow, collate, text_example
from .packing import ROW_TOKENS, logits_close, suppress_unsupported

_VERSION = 2  # Raise it when packing or replay changes, so that each model is probed again.
_CPU_BATCH_TOKENS, _DEVICE_BATCH_TOKENS = 1024, 1280


def _probe_examples(target: EditTarget) -> list[Example]:
    """Two short examples that start alike."""
    vocabulary = target.model.get_input_embeddings().weight.shape[0]
    tokens = [(97 + 379 * i) % vocabulary for i in range(14)]
    return [text_example(tokens[:8]), text_example(tokens[:2] + tokens[8:])]


class Runner:
    """Runs batches through a model, with a change added to one projection's output."""

    def __init__(self, target: EditTarget, *, packed: bool = False, replay: bool = False) -> None:
        self.target, self.packed, self.replay = target, packed, replay

    @classmethod
    def for_weights(cls, target: EditTarget, digest: str) -> "Runner":
        """`fastest`, remembered for these weights and this implementation of them."""
        code = (
            type(target.model),
            transformers.__version__,
            target.model.config._attn_implementation,
            target.device.type,
        )
        name = "runner-" + hashlib.sha256(repr((_VERSION, digest, target.name, code)).encode()).hexdigest()[:32]
        if stored := cache.get(name):
            return cls(target, **{saving: bool(value) for saving, value in stored.items()})
        runner = cls.fastest(target)
        cache.put(name, {s: torch.tensor([getattr(runner, s)], device="cpu") for s in ("packed", "replay")})
        return runner

    @classmethod
    def fastest(cls, target: EditTarget) -> "Runner":
        """Use each saving only if it gives the same logits as the plain pass."""
        probe = _probe_examples(target)

        def logits(runner: Runner) -> Tensor:
            (batch,) = runner.batches(probe)
            runner.logits(batch)  # A model that changes a replayed tensor in place shows it on the second pass.
            return runner.logits(batch).log_softmax(-1)

        def isolated(runner: Runner) -> bool:
            # Recurrent and convolutional layers ignore the mask, and so let one branch leak into the next.
            other = [text_example(probe[0].ids[:2] + probe[0].labels[:0:-1]), probe[1]]
            first, second = (runner.logits(next(runner.collate(examples)))[-7:] for examples in (probe, other))
            return bool((first - second).abs().max() <= 1e-4 * first.std(-1).mean())

        plain = cls(target).logits(next(cls(target).collate(probe))).log_softmax(-1)
        # Other attention kernels don't take a tree's mask, and may crash the device rather than raise.
        for packed in (True, False) if target.model.config._attn_implementation in ("sdpa", "eager") else (False,):
            runner = cls(target, packed=packed, replay=True)
            with suppress_unsupported():
                if logits_close(logits(runner), plain) and (not packed or isolated(runner)):
                    return runner
        return cls(target)

    def can_share_prefixes(self) -> bool:
        """Whether continuing from recorded prompts gives the same logits as the plain pass."""
        probe = [Example(e.ids, (IGNORE,) * 3 + e.labels[3:]) for e in _probe_examples(self.target)]
        with suppress_unsupported():
            if self.packed:
                shared = self.logits(next(self.batches(probe, probe, prefixes={})))
                return logits_close(shared, self.logits(next(self.batches(probe, probe))))
        return False

    def _rows(self, groups: Sequence[Sequence[Example]]) -> list[PackedRow]:
        rows: list[PackedRow] = []
        # Some models cut a fixed mask, or a local window, to the width of the row.
        widest = min(
            context_length(self.target.model), getattr(self.target.model.config, "window_size", None) or math.inf
        )
        for group, examples in enumerate(groups):
            tokens = sum(len(example.ids) for example in examples)
            per_row = math.ceil(len(examples) / math.ceil(tokens / ROW_TOKENS)) if self.packed and tokens else 1
            for index, example in enumerate(examples):
                if index % per_row == 0 or len(rows[-1].nodes) + len(example.ids) > widest:
                    rows.append(PackedRow(group))
                rows[-1].add(example)
        return rows

    def _in_batches(self, rows: Sequence[PackedRow]) -> Iterator[Batch]:
        room = _CPU_BATCH_TOKENS if self.target.device.type == "cpu" else _DEVICE_BATCH_TOKENS
        per_batch = max(1, room // max((len(row.nodes) for row in rows), default=1))
        for start in range(0, len(rows), per_batch):
            yield collate(rows[start : start + per_batch], self.target)

    def collate(self, *groups: Sequence[Example]) -> Iterator[Batch]:
        """Lay examples out in batches of bounded size, and run nothing. Groups share no row."""
        return self._in_batches(self._rows(groups))

    def batches(
        self, *groups: Sequence[Example], prefixes: dict[Any, recording.RecordedPrefix] | None = None
    ) -> Iterator[Batch]:
        """Lay examples out, and run each batch up to the projection. Prompts that `stems` has met aren't run again."""
        rows = self._rows(groups)
        if prefixes is not None:
            for row in rows:
                if len(row.examples) > 1:
                    row.put_prompts_first()
            rows.sort(key=lambda row: row.prefix)
        for prefix, members in groupby(rows, key=lambda row: row.prefix):
            for batch in self._in_batches(list(members)):
                if prefixes is None or not prefix:
                    self.record(batch)
                else:
                    if prefix not in prefixes:
                        prefixes[prefix] = recording.RecordedPrefix(self.target, batch.inputs, len(prefix))
                    self._keep(batch, prefixes[prefix].continued(batch.inputs))
                yield batch

    def _keep(self, batch: Batch, found: recording.Recording) -> None:
        batch.activations = found.activations.flatten(0, -2)
        batch.outputs = found.outputs.flatten(0, -2)
        batch.cached_outputs = recording.without_inner_outputs(self.target, found)

    def record(self, batch: Batch) -> None:
        """Run a batch up to the projection, under the weights as they now are, and keep what later passes replay."""
        self._keep(batch, recording.record(self.target, batch.inputs, self.replay))

    def recorded_logits(self, batch: Batch, change: Tensor | None = None) -> Tensor:
        """Return a new batch's `logits`, and `record` it in the same pass."""
        found: list[Tensor] = []
        recorded = recording.record_pass(
            self.target, lambda: found.append(self.logits(batch, change)), self.replay, False
        )
        self._keep(batch, recorded)
        return found[0]

    def logits(self, batch: Batch, change: Tensor | None = None, tokens: Tensor | None = None) -> Tensor:
        """Float32 logits at the scored slots, with `change` (slots, outputs) added to the projection's output.

        With `tokens`, only their columns.
        """

        def add(module: nn.Module, args: Any, output: Tensor) -> Tensor:
            # Always a new tensor, since a model may add to it in place.
            return output.clone() if change is None else output + change.to(output).view(output.shape)

        def select(module: nn.Module, args: Any) -> tuple[Tensor]:
            return (args[0].flatten(0, -2)[batch.scored.to(args[0].device)][None],)

        model, head = self.target.model, self.target.model.get_output_embeddings()
        with ExitStack() as stack:
            if tokens is not None and type(head) is nn.Linear and not head.weight.is_meta:
                stack.enter_context(override_attribute(head, "forward", partial(_partial_logits, head, tokens)))
            for module, cached in batch.cached_outputs.items() if self.replay else ():
                stack.enter_context(override_attribute(module, "forward", _constant(cached)))
            stack.enter_context(self.target.module.register_forward_hook(add))
            stack.enter_context(head.register_forward_pre_hook(select))
            logits: Tensor = model(**batch.inputs, use_cache=False).logits
        return (logits[0] if tokens is None else logits[0][:, tokens.to(logits.device)]).float().to(self.target.device)


def _partial_logits(head: nn.Linear, tokens: Tensor, hidden: Tensor) -> Tensor:
    """The head's output at `tokens`, and zero elsewhere: the model may go on to scale or cap it at full width."""
    tokens, hidden = tokens.to(head.weight.device), hidden.to(head.weight.device)
    bias = None if head.bias is None else head.bias[tokens].float()
    some = nn.functional.linear(hidden.float(), head.weight[tokens].float(), bias)
    return some.new_zeros(*some.shape[:-1], head.out_features).scatter_(-1, tokens.expand(some.shape), some)


def _constant(cached: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: cached
