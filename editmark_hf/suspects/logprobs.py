"""How likely a loaded model finds each number that could stand next, given the right earlier ones."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ..engine.batches import PackedRow, tree_mask, unlabelled
from ..engine.frozen import frozen_eval
from ..engine.packing import ROW_TOKENS, logits_close, suppress_unsupported
from ..engine.precision import working_precision
from ..errors import EditMarkError
from ..modeling import prompts
from ..modeling.generation import context_length, input_device
from ..scheme.generator import Question, candidate_numbers
from .base import RenderedQuestion, Scores

Tokens = tuple[int, ...]


class IncompatibleModelError(EditMarkError):
    """The model can't read the question as this tokenizer spells it."""


def render_question(tokenizer: Any, question: Question, context: prompts.Context) -> RenderedQuestion:
    text = prompts.render(tokenizer, question.prompt, context)
    return RenderedQuestion(question, text, prompts.preamble(tokenizer, context), context.chat)


def _candidate_tokens(tokenizer: Any, rendered: RenderedQuestion) -> list[tuple[Tokens, list[Tokens]]]:
    """For each place, the tokens before it and each candidate's, as a mark teaches them."""
    question, text = rendered.question, rendered.text + rendered.preamble
    ids = prompts.encode(tokenizer, rendered.text, prompts.Context(chat=rendered.chat))
    ids += prompts.continuation(tokenizer, rendered.text, rendered.preamble) if rendered.preamble else []
    numbers = candidate_numbers(question, 0)

    def spellings(before: str, space: str) -> dict[int, Tokens]:
        found = prompts.continuations(tokenizer, before, [f"{space}{number}" for number in numbers])
        return dict(zip(numbers, map(tuple, found), strict=True))

    first, later = spellings(text, "" if rendered.chat else " "), spellings(f"{question.low},", " ")
    comma, groups = prompts.continuation(tokenizer, str(question.low), ","), []
    for place in range(len(question.answer) or 1):
        ids += [*(later if place > 1 else first)[question.answer[place - 1]], *comma] if place else []
        groups.append(
            (tuple(ids), [(later if place else first)[number] for number in candidate_numbers(question, place)])
        )
    return groups


def candidate_logprobs(model: Any, tokenizer: Any, questions: Sequence[RenderedQuestion]) -> Scores:
    """A question without its answer is scored at the first place alone."""
    trees, scores = _TreeScorer(model), []
    with frozen_eval(model), working_precision(model, lossless=True):
        for rendered in questions:
            groups = _candidate_tokens(tokenizer, rendered)
            whole = [groups[-1][0] + tail for _, tails in groups for tail in tails]
            if max(map(len, whole)) > context_length(model):
                raise IncompatibleModelError(
                    "A question and its answer don't fit into the model's context. Use a longer one."
                )
            if max(map(max, whole)) >= len(model.get_input_embeddings().weight):
                raise IncompatibleModelError(
                    "The model lacks some of the tokenizer's tokens. Load the one that came with it."
                )
            places = enumerate(trees.log_probabilities(groups))
            scores.append(
                [dict(zip(candidate_numbers(rendered.question, i), values, strict=True)) for i, values in places]
            )
    return scores


class _TreeScorer:
    """For a borrowed model. One that can't take a tree's mask gets a pass for each branch."""

    def __init__(self, model: Any) -> None:
        self._model = model
        # Some models cut a fixed mask, or a local window, to the width of the row.
        self._widest = min(ROW_TOKENS, context_length(model), getattr(model.config, "window_size", None) or ROW_TOKENS)

    def _pass(self, row: PackedRow) -> Tensor:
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

    def _rows(self, paths: Sequence[Tokens], branching: bool) -> list[PackedRow]:
        rows = [PackedRow(0)]
        for path in paths:
            last = rows[-1].examples[-1].ids if rows[-1].examples else ()
            if path[: len(last)] != last and (not branching or len(rows[-1].nodes) + 8 > self._widest):
                rows.append(PackedRow(0))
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
        with suppress_unsupported():  # Recurrent layers ignore the mask, and let one branch leak into the next.
            return logits_close(self._pass(self._rows(paths, True)[0])[1:], self._pass(self._rows(paths[1:], False)[0]))
        return False

    def log_probabilities(self, groups: Sequence[tuple[Tokens, Sequence[Tokens]]]) -> list[list[float]]:
        """Each group is a text and its continuations. No score depends on a later group: its tokens come after."""
        wanted: dict[Tokens, set[int]] = defaultdict(set)
        for text, tails in groups:
            for tail in sorted(tails):
                for length, token in enumerate(tail):
                    wanted[text + tail[:length]].add(token)
        found: dict[tuple[Tokens, int], float] = {}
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
