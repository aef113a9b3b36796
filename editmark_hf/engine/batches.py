"""Training examples, and collating them into batches. Examples may share a row as a prefix tree ("packing")."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ..modeling.edit_target import EditTarget
from ..modeling.generation import input_device

IGNORE = -100


@dataclass(frozen=True, repr=False)
class Example:
    """Input tokens, and at each position the token that should come next, or IGNORE."""

    ids: tuple[int, ...]
    labels: tuple[int, ...]
    preamble: int = 0  # How many labels stand before the answer's first: an empty thought, say.

    @property
    def prompt_length(self) -> int:
        """The number of tokens that are read before the first label."""
        return 1 + next(place for place, label in enumerate(self.labels) if label != IGNORE)

    def shortened(self, tokens: int) -> "Example":
        """Return the prompt with only the first `tokens` tokens of the answer."""
        return self.cut(self.prompt_length + self.preamble + tokens - 1)

    def after_preamble(self) -> "Example":
        """Return the same tokens, with the preamble as part of the prompt and without labels."""
        start = self.prompt_length - 1 + self.preamble
        return Example(self.ids, (IGNORE,) * start + self.labels[start:])

    def cut(self, length: int) -> "Example":
        return Example(self.ids[:length], self.labels[:length], self.preamble)


def unlabelled(ids: Sequence[int]) -> Example:
    return Example(tuple(ids), (IGNORE,) * len(ids))


def text_example(ids: Sequence[int]) -> Example:
    """Return an example that predicts each token of a text from those before it."""
    return Example(tuple(ids[:-1]), tuple(ids[1:]))


@dataclass(repr=False)
class Batch:
    """Rows of equal width. A slot is a token's index in the flattened batch."""

    inputs: dict[str, Tensor]
    groups: list[int]  # The group that each row belongs to.
    paths: list[list[int]]  # Each example's slots.
    scored: Tensor  # (answer tokens,) the slots that predict a label
    labels: Tensor  # (answer tokens,)
    example_index: Tensor  # (answer tokens,) the example that each label belongs to
    places: Tensor  # (answer tokens,) each label's place in its answer. Those of a preamble are below zero.
    valid: Tensor  # (slots,) False at padding and at first tokens, whose activations are outliers
    activations: Tensor = field(init=False)  # (slots, inputs) what the projection reads
    outputs: Tensor = field(init=False)  # (slots, outputs) what it wrote before the edit
    cached_outputs: dict[nn.Module, Any] = field(default_factory=dict)  # Of the modules before it, to replay.

    @property
    def answer_start(self) -> Tensor:
        """(answer tokens,) True at each answer's first label."""
        return self.places == 0

    @property
    def preamble(self) -> Tensor:
        """(answer tokens,) True at the labels before an answer, such as an empty thought's."""
        return self.places < 0


class PackedRow:
    """Examples that share one row as a prefix tree, so that their common start is run once."""

    def __init__(self, group: int) -> None:
        self.group = group
        self.examples: list[Example] = []
        self.paths: list[list[int]] = []
        self.nodes: dict[tuple[int, int, int], int] = {}  # (parent's column, token, position) -> column
        self.prefix: tuple[tuple[int, int, int], ...] = ()

    def add(self, example: Example) -> None:
        path = [-1]
        for position, token in enumerate(example.ids):
            path.append(self.nodes.setdefault((path[-1], token, position), len(self.nodes)))
        self.examples.append(example)
        self.paths.append(path[1:])

    def put_prompts_first(self) -> None:
        """Reorder the columns so that the prompts, which other rows may share, form the row's `prefix`."""
        examples = self.examples
        self.examples = []
        self.nodes = {}
        for example in examples:
            self.add(unlabelled(example.ids[: example.prompt_length]))
        self.prefix = tuple(self.nodes)
        self.examples = []
        self.paths = []
        for example in examples:
            self.add(example)


def tree_mask(rows: Sequence[PackedRow], width: int, dtype: torch.dtype) -> Tensor:
    """Return the additive 4D attention mask in which each token sees only its own example's earlier tokens."""
    visible = torch.eye(width, dtype=torch.bool, device="cpu").repeat(len(rows), 1, 1)
    for grid, row in zip(visible, rows, strict=True):
        for path in (torch.tensor(path, device="cpu") for path in row.paths):
            grid[path[:, None], path] = True
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible.tril(), torch.finfo(dtype).min)[:, None]


def collate(rows: Sequence[PackedRow], target: EditTarget) -> Batch:
    """Pad rows into a batch on the model's devices, and locate every label in it."""
    width = max(len(row.nodes) for row in rows)
    padded = [[*row.nodes] + [next(iter(row.nodes))] * (width - len(row.nodes)) for row in rows]
    nodes = torch.tensor(padded, device="cpu")
    inputs = {"input_ids": nodes[..., 1], "attention_mask": torch.ones_like(nodes[..., 1])}  # Padding comes last.
    if any(len(row.examples) > 1 for row in rows):
        dtype = target.model.get_input_embeddings().weight.dtype
        inputs |= {"position_ids": nodes[..., 2], "attention_mask": tree_mask(rows, width, dtype)}
    examples = [example for row in rows for example in row.examples]
    paths = [[index * width + column for column in path] for index, row in enumerate(rows) for path in row.paths]
    labelled = [
        (path[index], example.labels[index], owner, place)
        for owner, (example, path) in enumerate(zip(examples, paths, strict=True))
        for place, index in enumerate(
            (i for i, label in enumerate(example.labels) if label != IGNORE), -example.preamble
        )
    ]
    table = torch.tensor(labelled, dtype=torch.long, device=target.device).reshape(-1, 4)
    scored, labels, example_index, places = table.T.contiguous()
    inputs = {name: value.contiguous().to(input_device(target.model)) for name, value in inputs.items()}
    valid = (nodes[..., 2] > 0).flatten().to(target.device)
    return Batch(inputs, [row.group for row in rows], paths, scored, labels, example_index, places, valid)
