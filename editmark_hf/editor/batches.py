"""Teacher-forced batches that are cheap to run many times.

Two savings apply where a model allows them, which `Runner` finds out by trying:
- packing: examples share one row as a prefix tree, so there is no padding and a chat prefix runs once;
- replay: everything that runs before the edited projection runs once.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from ..errors import EditMarkError
from . import cache
from .borrowing import overriding
from .generation import context_length, input_device
from .prompts import IGNORE, Example
from .site import Site

ROW_TOKENS = 640


class _Reached(Exception):  # noqa: N818 - a signal, not an error
    """Stops a forward pass at the edited projection."""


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


class _Row:
    """Examples as a prefix tree."""

    def __init__(self, group: int) -> None:
        self.group = group
        self.examples: list[Example] = []
        self.paths: list[list[int]] = []
        self.nodes: dict[tuple[int, int, int], int] = {}  # (parent's column, token, position) -> column

    def add(self, example: Example) -> None:
        path = [-1]
        for position, token in enumerate(example.ids):
            path.append(self.nodes.setdefault((path[-1], token, position), len(self.nodes)))
        self.examples.append(example)
        self.paths.append(path[1:])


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
    scored, labels, owners = torch.tensor(taught, dtype=torch.long, device=site.device).reshape(-1, 3).T
    inputs = {name: value.contiguous().to(input_device(site.model)) for name, value in inputs.items()}
    live = (nodes[..., 2] > 0).flatten().to(site.device)
    return Batch(inputs, [row.group for row in rows], paths, scored, labels, owners, live)


def unlabelled(ids: Sequence[int]) -> Example:
    return Example(tuple(ids), (IGNORE,) * len(ids))


def text_example(ids: Sequence[int]) -> Example:
    """Predict each token of a text from those before it."""
    return Example(tuple(ids[:-1]), tuple(ids[1:]))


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
        vocabulary = site.model.get_input_embeddings().weight.shape[0]
        tokens = [(97 + 379 * i) % vocabulary for i in range(14)]
        probe = [text_example(tokens[:8]), text_example(tokens[:2] + tokens[8:])]

        def logits(runner: Runner) -> Tensor:
            (batch,) = runner.batches(probe)
            runner.logits(batch)  # A model that changes a replayed tensor in place shows it on the second pass.
            return runner.logits(batch).log_softmax(-1)

        def isolated(runner: Runner) -> bool:
            # Recurrent and convolutional layers ignore the mask, and so let one branch leak into the next.
            other = [text_example(tokens[:2] + tokens[7:1:-1]), probe[1]]
            first, second = (runner.logits(next(runner.batches(examples)))[-7:] for examples in (probe, other))
            return bool((first - second).abs().max() <= 1e-4 * first.std(-1).mean())

        plain = logits(cls(site))
        # Other attention kernels don't take a tree's mask, and may crash the device rather than raise.
        for packed in (True, False) if site.model.config._attn_implementation in ("sdpa", "eager") else (False,):
            runner = cls(site, packed=packed, replay=True)
            with suppress(RuntimeError, ValueError, TypeError, IndexError, KeyError, AttributeError, AssertionError):
                if (logits(runner) - plain).std(-1).max() < 0.1 * plain.std(-1).mean():
                    if not packed or isolated(runner):
                        return runner
        return cls(site)

    def batches(self, *groups: Sequence[Example]) -> Iterator[Batch]:
        """Lay examples out in batches of bounded size, and run each up to the projection. Groups share no row."""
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
        for start in range(0, len(rows), per_batch):
            batch = _lay_out(rows[start : start + per_batch], self.site)
            self._record(batch)
            yield batch

    def _record(self, batch: Batch) -> None:
        site = self.site
        calls: Counter[nn.Module] = Counter()

        def remember(module: nn.Module, args: Any, output: Any) -> None:
            calls[module] += 1
            batch.replies[module] = output

        def stop(module: nn.Module, args: Any, output: Tensor) -> None:
            batch.activations = args[0].reshape(-1, args[0].shape[-1]).to(site.device)
            batch.outputs = output.reshape(-1, output.shape[-1])
            batch.replies[module] = output
            raise _Reached

        # The lower blocks, and whatever finishes inside the edited block before the projection does.
        lower = list(site.blocks[: site.index])
        parents = [m for m in site.blocks[site.index].modules() if any(part is site.module for part in m.modules())]
        earlier = [child for parent in parents for child in parent.children() if child not in parents]
        with ExitStack() as stack, suppress(_Reached), torch.no_grad():
            for module in [*lower[-1:], *earlier] if self.replay else []:
                stack.enter_context(module.register_forward_hook(remember))
            stack.enter_context(site.module.register_forward_hook(stop))
            site.model(**batch.inputs, use_cache=False)
        if not hasattr(batch, "outputs"):
            raise EditMarkError(f"The model never calls {site.name}. Choose another `layer`.")
        if self.replay:
            batch.replies = {module: reply for module, reply in batch.replies.items() if calls[module] <= 1}
            batch.replies |= dict.fromkeys(lower, batch.replies[lower[-1]])

    def logits(self, batch: Batch, change: Tensor | None = None) -> Tensor:
        """Float32 logits at the scored slots, with `change` (slots, outputs) added to the projection's output."""

        def add(module: nn.Module, args: Any, output: Tensor) -> Tensor:
            return output if change is None else output + change.to(output).view(output.shape)

        def select(module: nn.Module, args: Any) -> tuple[Tensor]:
            return (args[0].flatten(0, -2)[batch.scored.to(args[0].device)][None],)

        model = self.site.model
        with ExitStack() as stack:
            for module, reply in batch.replies.items() if self.replay else ():
                stack.enter_context(overriding(module, "forward", _constant(reply)))
            stack.enter_context(self.site.module.register_forward_hook(add))
            stack.enter_context(model.get_output_embeddings().register_forward_pre_hook(select))
            logits: Tensor = model(**batch.inputs, use_cache=False).logits
        return logits[0].float().to(self.site.device)


def _constant(reply: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: reply
