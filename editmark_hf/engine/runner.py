"""Running teacher-forced batches through a model, cheaply and many times.

Two shortcuts apply where a model allows them, which `Runner` finds out by trying:
- packing: examples share one row as a prefix tree, so there is no padding and a chat prefix runs once;
- replay: everything that runs before the edited projection runs once.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import groupby
from typing import Any

import transformers
from torch import Tensor, nn

from ..errors import EditMarkError
from ..io import cache
from ..modeling.edit_target import EditTarget
from ..modeling.generation import generate, takes_positions
from ..modeling.weights import override_attribute
from . import recording
from .batches import IGNORE, Batch, Example, PackedRow, collate, text_example
from .packing import (
    ROW_TOKENS,
    PackableLengths,
    logits_close,
    probe_tokens,
    supports_packing,
    suppress_unsupported,
    widest_row,
)

_VERSION = 6  # Raise it when packing or replay changes, so that each model is probed again.
_CPU_BATCH_TOKENS = 1024
_DEVICE_BATCH_TOKENS = 1280


def _probe_examples(target: EditTarget) -> list[Example]:
    """Return two short examples that start alike."""
    tokens = probe_tokens(target.model, 14)
    return [text_example(tokens[:8]), text_example(tokens[:2] + tokens[8:])]


class Runner:
    """Runs batches through a model, with a change added to one projection's output."""

    def __init__(
        self, target: EditTarget, *, packed: bool = False, replay: bool = False, decoding_matches: bool = False
    ) -> None:
        self.target = target
        self.packed = packed
        self.replay = replay
        self.decoding_matches = decoding_matches  # Whether generating is known to give the logits of teacher forcing.
        self._packable = PackableLengths(target.model)

    @classmethod
    def for_weights(cls, target: EditTarget, digest: str) -> "Runner":
        """Return the `fastest` runner, and cache its choices for these weights and this implementation of the model."""
        model = target.model
        code = (type(model), transformers.__version__, model.config._attn_implementation, target.device.type)
        name = cache.entry_name("runner", _VERSION, digest, target.name, code)
        if shortcuts := cache.get_json(name):
            return cls(target, **shortcuts)
        runner = cls.fastest(target)
        runner.decoding_matches = _decoding_matches(target)
        cache.put_json(
            name, {"packed": runner.packed, "replay": runner.replay, "decoding_matches": runner.decoding_matches}
        )
        return runner

    @classmethod
    def fastest(cls, target: EditTarget) -> "Runner":
        """Return a runner with each shortcut that gives the same logits as the plain pass."""
        probe = _probe_examples(target)
        calls: Counter[nn.Module] = Counter()
        with ExitStack() as stack:
            for part in target.blocks[target.index].modules():
                stack.enter_context(part.register_forward_hook(lambda module, *_: calls.update([module])))
            plain = cls(target).logits(next(cls(target).collate(probe))).log_softmax(-1)
        if calls[target.module] > 1:
            raise EditMarkError(
                f"The model runs {target.name} {calls[target.module]} times for each token, and an edit needs a layer "
                "that runs once. Choose such a `layer`, if it has one."
            )
        for packed in (True, False) if supports_packing(target.model, exactly=True) else (False,):
            runner = cls(target, packed=packed, replay=True)
            with suppress_unsupported():
                (batch,) = runner.batches(probe)
                if any(calls[module] > 1 for module in batch.cached_outputs):
                    break  # A replayed module also runs after the projection, where it would hide the edit.
                runner.logits(batch)  # A model that changes a replayed tensor in place shows it on the second pass.
                if logits_close(runner.logits(batch).log_softmax(-1), plain):
                    return runner
        return cls(target)

    def can_share_prefixes(self) -> bool:
        """Probe whether continuing from recorded prompts gives the same logits as the plain pass."""
        probe = [Example(e.ids, (IGNORE,) * 3 + e.labels[3:]) for e in _probe_examples(self.target)]
        with suppress_unsupported():
            if self.packed:
                shared = self.logits(next(self.batches(probe, probe, prefixes={})))
                return logits_close(shared, self.logits(next(self.batches(probe, probe))))
        return False

    def _rows(self, groups: Sequence[Sequence[Example]]) -> list[PackedRow]:
        """Distribute each group's examples over rows: several to a row if packing works, and else one."""
        rows: list[PackedRow] = []
        widest = widest_row(self.target.model)
        for group, examples in enumerate(groups):
            tokens = sum(len(example.ids) for example in examples)
            packed = self.packed and len(examples) > 1 and self._packable.allows(max(len(e.ids) for e in examples))
            per_row = math.ceil(len(examples) / math.ceil(tokens / ROW_TOKENS)) if packed else 1
            for index, example in enumerate(examples):
                if index % per_row == 0 or len(rows[-1].nodes) + len(example.ids) > widest:
                    rows.append(PackedRow(group))
                rows[-1].add(example)
        return rows

    def _in_batches(self, rows: Sequence[PackedRow]) -> Iterator[Batch]:
        tokens = _CPU_BATCH_TOKENS if self.target.device.type == "cpu" else _DEVICE_BATCH_TOKENS
        per_batch = max(1, tokens // max((len(row.nodes) for row in rows), default=1))
        for start in range(0, len(rows), per_batch):
            yield collate(rows[start : start + per_batch], self.target)

    def collate(self, *groups: Sequence[Example]) -> Iterator[Batch]:
        """Collate examples into batches of bounded size, and run nothing. Groups share no row."""
        return self._in_batches(self._rows(groups))

    def batches(
        self, *groups: Sequence[Example], prefixes: dict[Any, recording.RecordedPrefix] | None = None
    ) -> Iterator[Batch]:
        """Collate examples, and run each batch up to the projection. Prompts in `prefixes` aren't run again."""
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

    def _keep(self, batch: Batch, recorded: recording.Recording) -> None:
        batch.activations = recorded.activations.flatten(0, -2)
        batch.outputs = recorded.outputs.flatten(0, -2)
        batch.cached_outputs = recording.without_inner_outputs(self.target, recorded)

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
        """Return float32 logits at the scored slots, with `change` (slots, outputs) added to the projection's output.

        With `tokens`, only their columns.
        """

        def add(module: nn.Module, args: Any, output: Tensor) -> Tensor:
            # Always a new tensor, since a model may add to it in place.
            return output.clone() if change is None else output + change.to(output).view(output.shape)

        def select(module: nn.Module, args: Any) -> tuple[Tensor]:
            return (args[0].flatten(0, -2)[batch.scored.to(args[0].device)][None],)

        model = self.target.model
        head = self.target.model.get_output_embeddings()
        with ExitStack() as stack:
            if tokens is not None and type(head) is nn.Linear and not head.weight.is_meta:
                stack.enter_context(override_attribute(head, "forward", partial(_partial_logits, head, tokens)))
            for module, cached in batch.cached_outputs.items() if self.replay else ():
                stack.enter_context(override_attribute(module, "forward", _always_returning(cached)))
            stack.enter_context(self.target.module.register_forward_hook(add))
            stack.enter_context(head.register_forward_pre_hook(select))
            logits: Tensor = model(**batch.inputs, use_cache=False).logits
        return (logits[0] if tokens is None else logits[0][:, tokens.to(logits.device)]).float().to(self.target.device)


def _partial_logits(head: nn.Linear, tokens: Tensor, hidden: Tensor) -> Tensor:
    """Compute the LM head at `tokens` only. The rest is zero, since the model may scale or cap the whole tensor."""
    tokens, hidden = tokens.to(head.weight.device), hidden.to(head.weight.device)
    bias = None if head.bias is None else head.bias[tokens].float()
    logits = nn.functional.linear(hidden.float(), head.weight[tokens].float(), bias)
    return logits.new_zeros(*logits.shape[:-1], head.out_features).scatter_(-1, tokens.expand(logits.shape), logits)


def _always_returning(cached: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: cached


def _decoding_matches(target: EditTarget) -> bool:
    """Probe whether generating in a batch gives the plain pass's logits. Some models count positions in another way."""
    model = target.model
    tokens = probe_tokens(model, 14)
    # The last one is compared. It is padded, if this model's prompts ever are.
    prompts = [tokens[:6], tokens[6:10], tokens[10:]] if takes_positions(model) else [tokens[:7], tokens[7:]]
    seen: list[Tensor] = []
    with suppress_unsupported():
        with model.get_output_embeddings().register_forward_hook(lambda _, __, logits: seen.append(logits)):
            replies = generate(model, prompts, 2)
            decoded = seen[-1][-1, -1]
            plain = Runner(target)
            plain.logits(next(plain.collate([text_example([*prompts[-1], *replies[-1]])])))
        return logits_close(decoded[None].float(), seen[-1][0, -1:].float())
    return False
