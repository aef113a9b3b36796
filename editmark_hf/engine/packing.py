"""The log-probabilities of many short continuations of a text, in one pass over their prefix tree."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ..modeling.generation import context_length, input_device
from ..models.examples import unlabelled
from .batches import Row, tree_mask
from .runner import ROW_TOKENS, alike, if_supported

Path = tuple[int, ...]


class Trees:
    """For a borrowed model. One that can't take a tree's mask gets a pass for each branch."""

    def __init__(self, model: Any) -> None:
        self._model = model
        # Some models cut a fixed mask, or a local window, to the width of the row.
        self._widest = min(ROW_TOKENS, context_length(model), getattr(model.config, "window_size", None) or ROW_TOKENS)

    def _pass(self, row: Row) -> Tensor:
        """(paths, vocabulary) log-probabilities after each of the row's paths."""
        model, device = self._model, input_device(self._model)
        nodes, ends = torch.tensor([[*row.nodes]], device=device), [path[-1] for path in row.paths]
        inputs = {"input_ids": nodes[..., 1], "attention_mask": torch.ones_like(nodes[..., 1])}
        if len(row.nodes) > max(map(len, row.paths)):
            mask = tree_mask([row], len(row.nodes), model.get_input_embeddings().weight.dtype)
            inputs |= {"position_ids": nodes[..., 2], "attention_mask": mask.to(device)}

        def select(module: nn.Module, args: Any) -> tuple[Tensor]:
            return (args[0][:, ends],)

        with model.get_output_embeddings().register_forward_pre_hook(select):
            logits: Tensor = model(
                **{name: value.contiguous() for name, value in inputs.items()}, use_cache=False
            ).logits
        # A model may use its head's weights without calling it.
        return (logits[0] if logits.shape[1] == len(ends) else logits[0, ends]).float().log_softmax(-1)

    def _rows(self, paths: Sequence[Path], branching: bool) -> list[Row]:
        rows = [Row(0)]
        for path in paths:
            last = rows[-1].examples[-1].ids if rows[-1].examples else ()
            if path[: len(last)] != last and (not branching or len(rows[-1].nodes) + 8 > self._widest):
                rows.append(Row(0))
            rows[-1].add(unlabelled(path))
        return rows

    @cached_property
    def _takes_trees(self) -> bool:
        # Other attention kernels don't take a tree's mask, and may crash the device rather than raise.
        if self._model.config._attn_implementation not in ("sdpa", "eager"):
            return False
        vocabulary = len(self._model.get_input_embeddings().weight)
        tokens = tuple((97 + 379 * i) % vocabulary for i in range(12))
        paths = [tokens[:10], tokens[:2] + tokens[10:]]
        with if_supported():  # Recurrent layers ignore the mask, and let one branch leak into the next.
            return alike(self._pass(self._rows(paths, True)[0])[1:], self._pass(self._rows(paths[1:], False)[0]))
        return False

    def log_probabilities(self, groups: Sequence[tuple[Path, Sequence[Path]]]) -> list[list[float]]:
        """Each group is a text and its continuations. No score depends on a later group: its tokens come after."""
        wanted: dict[Path, set[int]] = defaultdict(set)
        for text, tails in groups:
            for tail in sorted(tails):
                for length, token in enumerate(tail):
                    wanted[text + tail[:length]].add(token)
        found: dict[tuple[Path, int], float] = {}
        paths = list(wanted)
        branches = any(later[: len(path)] != path for path, later in pairwise(paths))
        for row in self._rows(paths, branches and self._takes_trees):
            pairs = [(i, example.ids, token) for i, example in enumerate(row.examples) for token in wanted[example.ids]]
            values = self._pass(row)[[pair[0] for pair in pairs], [pair[2] for pair in pairs]].tolist()
            found |= {pair[1:]: value for pair, value in zip(pairs, values, strict=True)}
        return [
            [sum(found[text + tail[:length], token] for length, token in enumerate(tail)) for tail in tails]
            for text, tails in groups
        ]
