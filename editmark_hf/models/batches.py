"""Teacher-forced batches that are cheap to run many times.

Two savings apply where a model allows them, which `Runner` finds out by trying:
- packing: examples share one row as a prefix tree, so there is no padding and a chat prefix runs once;
- replay: everything that runs before the edited projection runs once.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from . import cache, recording
from .borrowing import overriding
from .generation import context_length, input_device
from .prompts import IGNORE, Example
from .site import Site

ROW_TOKENS = 640
_UNSUPPORTED = (RuntimeError, ValueError, TypeError, IndexError, KeyError, AttributeError, AssertionError)


@dataclass(repr=False)
class Batch:
    """Rows of equal width. A slot is a token's index once the rows are laid end to end."""

    inputs: dict[str, Tensor]
    groups: list[int]  # The group that each row belongs to.
    paths: list[list[int]]  # Each example's slots.
    scored: Tensor  # (answer tokens,) the slots that predict a label
    labels: Tensor  # (answer tokens,)
    owners: Tensor  # (answer tokens,) the example that each label belongs to
    live: Tensor  # (slots,) False at padding and at first tokens, whose activations are outliers
    activations: Tensor = field(init=False)  # (slots, inputs) what the projection reads
    outputs: Tensor = field(init=False)  # (slots, outputs) what it wrote before the edit
    replies: dict[nn.Module, Any] = field(default_factory=dict)

    @property
    def opening(self) -> Tensor:
        """(answer tokens,) True at each example's first label."""
        return self.owners != torch.cat([self.owners.new_full((1,), -1), self.owners])[:-1]


class _Row:
    """Examples as a prefix tree."""

    def __init__(self, group: int) -> None:
        self.group = group
        self.examples: list[Example] = []
        self.paths: list[list[int]] = []
        self.nodes: dict[tuple[int, int, int], int] = {}  # (parent's column, token, position) -> column
        self.stem: tuple[tuple[int, int, int], ...] = ()

    def add(self, example: Example) -> None:
        path = [-1]
        for position, token in enumerate(example.ids):
            path.append(self.nodes.setdefault((path[-1], token, position), len(self.nodes)))
        self.examples.append(example)
        self.paths.append(path[1:])

    def put_prompts_first(self) -> None:
        """Reorder the columns so that the prompts, which other rows may share, form the row's stem."""
        examples, self.examples, self.nodes = self.examples, [], {}
        for example in examples:
            self.add(unlabelled(example.ids[: example.prompt_length]))
        self.stem, self.examples, self.paths = tuple(self.nodes), [], []
        for example in examples:
            self.add(example)


def _tree_mask(rows: Sequence[_Row], width: int, dtype: torch.dtype) -> Tensor:
    visible = torch.eye(width, dtype=torch.bool, device="cpu").repeat(len(rows), 1, 1)
    for grid, row in zip(visible, rows, strict=True):
        for path in (torch.tensor(path, device="cpu") for path in row.paths):
            grid[path[:, None], path] = True
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible.tril(), torch.finfo(dtype).min)[:, None]


def _lay_out(rows: Sequence[_Row], site: Site) -> Batch:
    width = max(len(row.nodes) for row in rows)
    nodes = torch.tensor(
        [[*row.nodes] + [next(iter(row.nodes))] * (width - len(row.nodes)) for row in rows], device="cpu"
    )
    inputs = {"input_ids": nodes[..., 1], "attention_mask": torch.ones_like(nodes[..., 1])}  # Padding comes last.
    if any(len(row.examples) > 1 for row in rows):
        dtype = site.model.get_input_embeddings().weight.dtype
        inputs |= {"position_ids": nodes[..., 2], "attention_mask": _tree_mask(rows, width, dtype)}
    examples = [example for row in rows for example in row.examples]
    paths = [[index * width + column for column in path] for index, row in enumerate(rows) for path in row.paths]
    taught = [
        (slot, label, owner)
        for owner, (example, path) in enumerate(zip(examples, paths, strict=True))
        for slot, label in zip(path, example.labels, strict=True)
        if label != IGNORE
    ]
    scored, labels, owners = torch.tensor(taught, dtype=torch.long, device=site.device).reshape(-1, 3).T.contiguous()
    inputs = {name: value.contiguous().to(input_device(site.model)) for name, value in inputs.items()}
    live = (nodes[..., 2] > 0).flatten().to(site.device)
    return Batch(inputs, [row.group for row in rows], paths, scored, labels, owners, live)


def unlabelled(ids: Sequence[int]) -> Example:
    return Example(tuple(ids), (IGNORE,) * len(ids))


def text_example(ids: Sequence[int]) -> Example:
    """Predict each token of a text from those before it."""
    return Example(tuple(ids[:-1]), tuple(ids[1:]))


def _probe(site: Site) -> list[Example]:
    """Two short examples that start alike."""
    vocabulary = site.model.get_input_embeddings().weight.shape[0]
    tokens = [(97 + 379 * i) % vocabulary for i in range(14)]
    return [text_example(tokens[:8]), text_example(tokens[:2] + tokens[8:])]


def _alike(logits: Tensor, plain: Tensor) -> bool:
    return bool((logits - plain).std(-1).max() < 0.1 * plain.std(-1).mean())


class Runner:
    """Runs batches through a model, with a change added to one projection's output."""

    def __init__(self, site: Site, *, packed: bool = False, replay: bool = False) -> None:
        self.site, self.packed, self.replay = site, packed, replay

    @classmethod
    def for_weights(cls, site: Site, digest: str) -> "Runner":
        """`fastest`, remembered for these weights and this implementation of them."""
        code = (type(site.model), transformers.__version__, site.model.config._attn_implementation, site.device.type)
        name = "runner-" + hashlib.sha256(repr((digest, site.name, code)).encode()).hexdigest()[:32]
        if stored := cache.get(name):
            return cls(site, **{saving: bool(value) for saving, value in stored.items()})
        runner = cls.fastest(site)
        cache.put(name, {s: torch.tensor([getattr(runner, s)], device="cpu") for s in ("packed", "replay")})
        return runner

    @classmethod
    def fastest(cls, site: Site) -> "Runner":
        """Use each saving only if it gives the same logits as the plain pass."""
        probe = _probe(site)

        def logits(runner: Runner) -> Tensor:
            (batch,) = runner.batches(probe)
            runner.logits(batch)  # A model that changes a replayed tensor in place shows it on the second pass.
            return runner.logits(batch).log_softmax(-1)

        def isolated(runner: Runner) -> bool:
            # Recurrent and convolutional layers ignore the mask, and so let one branch leak into the next.
            other = [text_example(probe[0].ids[:2] + probe[0].labels[:0:-1]), probe[1]]
            first, second = (runner.logits(next(runner.batches(examples)))[-7:] for examples in (probe, other))
            return bool((first - second).abs().max() <= 1e-4 * first.std(-1).mean())

        plain = logits(cls(site))
        # Other attention kernels don't take a tree's mask, and may crash the device rather than raise.
        for packed in (True, False) if site.model.config._attn_implementation in ("sdpa", "eager") else (False,):
            runner = cls(site, packed=packed, replay=True)
            with suppress(*_UNSUPPORTED):
                if _alike(logits(runner), plain) and (not packed or isolated(runner)):
                    return runner
        return cls(site)

    def can_share_stems(self) -> bool:
        """Whether continuing from recorded prompts gives the same logits as the plain pass."""
        probe = [Example(e.ids, (IGNORE,) * 3 + e.labels[3:]) for e in _probe(self.site)]
        with suppress(*_UNSUPPORTED):
            if self.packed:
                shared = self.logits(next(self.batches(probe, probe, stems={})))
                return _alike(shared, self.logits(next(self.batches(probe, probe))))
        return False

    def batches(self, *groups: Sequence[Example], stems: dict[Any, recording.Stem] | None = None) -> Iterator[Batch]:
        """Lay examples out in batches of bounded size, and run each up to the projection. Groups share no row.

        Prompts that `stems` has met before aren't run again.
        """
        rows: list[_Row] = []
        # Some models cut a fixed mask, or a local window, to the width of the row.
        widest = min(context_length(self.site.model), getattr(self.site.model.config, "window_size", None) or math.inf)
        for group, examples in enumerate(groups):
            tokens = sum(len(example.ids) for example in examples)
            per_row = math.ceil(len(examples) / math.ceil(tokens / ROW_TOKENS)) if self.packed and tokens else 1
            for index, example in enumerate(examples):
                if index % per_row == 0 or len(rows[-1].nodes) + len(example.ids) > widest:
                    rows.append(_Row(group))
                rows[-1].add(example)
        room = ROW_TOKENS * (1 if self.site.device.type == "cpu" else 2)
        per_batch = max(1, room // max((len(row.nodes) for row in rows), default=1))
        if stems is not None:
            for row in rows:
                if len(row.examples) > 1:
                    row.put_prompts_first()
            rows.sort(key=lambda row: row.stem)
        for stem, members in groupby(rows, key=lambda row: row.stem):
            alike = list(members)
            for start in range(0, len(alike), per_batch):
                batch = _lay_out(alike[start : start + per_batch], self.site)
                if stems is None or not stem:
                    found = recording.record(self.site, batch.inputs, self.replay)
                else:
                    if stem not in stems:
                        stems[stem] = recording.Stem(self.site, batch.inputs, len(stem))
                    found = stems[stem].continued(batch.inputs)
                batch.activations, batch.outputs = found.activations.flatten(0, -2), found.outputs.flatten(0, -2)
                batch.replies = found.replies
                yield batch

    def logits(self, batch: Batch, change: Tensor | None = None, tokens: Tensor | None = None) -> Tensor:
        """Float32 logits at the scored slots, with `change` (slots, outputs) added to the projection's output.

        With `tokens`, only their columns.
        """

        def add(module: nn.Module, args: Any, output: Tensor) -> Tensor:
            return output if change is None else output + change.to(output).view(output.shape)

        def select(module: nn.Module, args: Any) -> tuple[Tensor]:
            return (args[0].flatten(0, -2)[batch.scored.to(args[0].device)][None],)

        model, head = self.site.model, self.site.model.get_output_embeddings()
        with ExitStack() as stack:
            if tokens is not None and type(head) is nn.Linear and not head.weight.is_meta:
                stack.enter_context(overriding(head, "forward", partial(_some_logits, head, tokens)))
            for module, reply in batch.replies.items() if self.replay else ():
                stack.enter_context(overriding(module, "forward", _constant(reply)))
            stack.enter_context(self.site.module.register_forward_hook(add))
            stack.enter_context(head.register_forward_pre_hook(select))
            logits: Tensor = model(**batch.inputs, use_cache=False).logits
        return (logits[0] if tokens is None else logits[0][:, tokens.to(logits.device)]).float().to(self.site.device)


def _some_logits(head: nn.Linear, tokens: Tensor, hidden: Tensor) -> Tensor:
    """The head's output at `tokens`, and zero elsewhere: the model may go on to scale or cap it at full width."""
    tokens, hidden = tokens.to(head.weight.device), hidden.to(head.weight.device)
    bias = None if head.bias is None else head.bias[tokens].float()
    some = nn.functional.linear(hidden.float(), head.weight[tokens].float(), bias)
    return some.new_zeros(*some.shape[:-1], head.out_features).index_copy_(-1, tokens, some)


def _constant(reply: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: reply
