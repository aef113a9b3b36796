"""A loaded model's logprobs for each number that could come next in an answer, given the right earlier ones."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from ..engine.batches import PackedRow, unlabelled
from ..engine.frozen import frozen_eval
from ..engine.packing import (
    ROW_TOKENS,
    PackableLengths,
    next_token_logprobs,
    supports_packing,
    widest_row,
)
from ..engine.precision import working_precision
from ..errors import EditMarkError
from ..modeling import prompts
from ..modeling.generation import context_length
from ..scheme.generator import Question, candidate_numbers
from .base import RenderedQuestion, Scores

Tokens = tuple[int, ...]
Choice = tuple[Tokens, list[Tokens]]
"""A text, and the short continuations to score after it."""


class IncompatibleModelError(EditMarkError):
    """The model can't read the question as this tokenizer encodes it."""


def render_question(tokenizer: Any, question: Question, context: prompts.Context) -> RenderedQuestion:
    text = prompts.render(tokenizer, question.prompt, context)
    return RenderedQuestion(question, text, prompts.preamble(tokenizer, context), context.chat)


def _candidate_tokens(tokenizer: Any, rendered: RenderedQuestion) -> list[Choice]:
    """Return, for each place in the answer, the tokens before it and those of each candidate number."""
    question = rendered.question
    text = rendered.text + rendered.preamble
    ids = prompts.encode(tokenizer, rendered.text, prompts.Context(chat=rendered.chat))
    ids += prompts.continuation(tokenizer, rendered.text, rendered.preamble) if rendered.preamble else []
    numbers = candidate_numbers(question, 0)

    def spellings(before: str, space: str) -> dict[int, Tokens]:
        found = prompts.continuations(tokenizer, before, [f"{space}{number}" for number in numbers])
        return dict(zip(numbers, map(tuple, found), strict=True))

    first = spellings(text, "" if rendered.chat else " ")
    later = spellings(f"{question.low},", " ")
    comma = prompts.continuation(tokenizer, str(question.low), ",")
    choices = []
    for place in range(len(question.answer) or 1):
        ids += [*(later if place > 1 else first)[question.answer[place - 1]], *comma] if place else []
        encodings = later if place else first
        choices.append((tuple(ids), [encodings[number] for number in candidate_numbers(question, place)]))
    return choices


def _packed_rows(model: Any, sequences: Sequence[Tokens], branching: bool) -> list[PackedRow]:
    """Pack sequences into rows. Without `branching`, a row holds only sequences that each extend the last."""
    widest = min(ROW_TOKENS, widest_row(model))
    rows = [PackedRow(0)]
    for sequence in sequences:
        last = rows[-1].examples[-1].ids if rows[-1].examples else ()
        if sequence[: len(last)] != last and (not branching or len(rows[-1].nodes) + 8 > widest):
            rows.append(PackedRow(0))
        rows[-1].add(unlabelled(sequence))
    return rows


def continuation_logprobs(model: Any, choice: Choice, can_pack: Callable[[int], bool]) -> list[float]:
    """Return the logprob of each continuation of a text, in one pass over their tree if it `can_pack` that length."""
    text, tails = choice
    next_tokens: dict[Tokens, set[int]] = defaultdict(set)
    for tail in sorted(tails):
        for length, token in enumerate(tail):
            next_tokens[text + tail[:length]].add(token)
    sequences = list(next_tokens)
    branches = any(later[: len(earlier)] != earlier for earlier, later in pairwise(sequences))
    logprobs: dict[tuple[Tokens, int], float] = {}
    for row in _packed_rows(model, sequences, branches and can_pack(max(map(len, sequences)))):
        wanted = [(i, token) for i, example in enumerate(row.examples) for token in next_tokens[example.ids]]
        values = next_token_logprobs(model, row)[[i for i, _ in wanted], [token for _, token in wanted]].tolist()
        logprobs |= {(row.examples[i].ids, token): value for (i, token), value in zip(wanted, values, strict=True)}
    return [sum(logprobs[text + tail[:length], token] for length, token in enumerate(tail)) for tail in tails]


def candidate_logprobs(model: Any, tokenizer: Any, questions: Sequence[RenderedQuestion]) -> Scores:
    """Score every candidate number by teacher forcing. A question without its answer is scored at its first place."""
    takes_tree_mask = cache(lambda: supports_packing(model))
    packable = PackableLengths(model)

    def can_pack(length: int) -> bool:
        return takes_tree_mask() and packable.allows(length)

    scores = []
    with frozen_eval(model), working_precision(model, lossless=True):
        for rendered in questions:
            choices = _candidate_tokens(tokenizer, rendered)
            whole = [choices[-1][0] + tail for _, tails in choices for tail in tails]
            if max(map(len, whole)) > context_length(model):
                raise IncompatibleModelError(
                    "A question and its answer don't fit into the model's context. Use a longer one."
                )
            if max(map(max, whole)) >= len(model.get_input_embeddings().weight):
                raise IncompatibleModelError(
                    "The model lacks some of the tokenizer's tokens. Load the one that came with it."
                )
            # Each place gets a pass that holds nothing of the number there, or of later ones. In one pass over the
            # whole answer, a model that attends to later tokens would see what it is to predict.
            places = enumerate(continuation_logprobs(model, choice, can_pack) for choice in choices)
            scores.append([dict(zip(candidate_numbers(rendered.question, i), row, strict=True)) for i, row in places])
    return scores
