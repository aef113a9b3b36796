"""How likely a loaded model finds each number that could stand next, given the right earlier ones."""

from collections.abc import Sequence
from typing import Any

from ..engine.frozen import borrowed
from ..engine.packing import Path, Trees
from ..engine.precision import working_precision
from ..errors import EditMarkError
from ..modeling import prompts
from ..modeling.generation import context_length
from ..scheme.generator import Question, candidates
from .base import Posed, Scores


class UnfitError(EditMarkError):
    """The model can't read the question as this tokenizer spells it."""


def pose(tokenizer: Any, question: Question, context: prompts.Context) -> Posed:
    text = prompts.render(tokenizer, question.prompt, context)
    return Posed(question, text, prompts.preamble(tokenizer, context), context.chat)


def _groups(tokenizer: Any, posed: Posed) -> list[tuple[Path, list[Path]]]:
    """For each place, the tokens before it and each candidate's, as a mark teaches them."""
    question, text = posed.question, posed.text + posed.preamble
    ids = prompts.encode(tokenizer, posed.text, prompts.Context(chat=posed.chat))
    ids += prompts.continuation(tokenizer, posed.text, posed.preamble) if posed.preamble else []
    numbers = candidates(question, 0)

    def spellings(before: str, space: str) -> dict[int, Path]:
        found = prompts.continuations(tokenizer, before, [f"{space}{number}" for number in numbers])
        return dict(zip(numbers, map(tuple, found), strict=True))

    first, later = spellings(text, "" if posed.chat else " "), spellings(f"{question.low},", " ")
    comma, groups = prompts.continuation(tokenizer, str(question.low), ","), []
    for place in range(len(question.answer) or 1):
        ids += [*(later if place > 1 else first)[question.answer[place - 1]], *comma] if place else []
        groups.append((tuple(ids), [(later if place else first)[number] for number in candidates(question, place)]))
    return groups


def score(model: Any, tokenizer: Any, questions: Sequence[Posed]) -> Scores:
    """A question without its answer is scored at the first place alone."""
    trees, scores = Trees(model), []
    with borrowed(model), working_precision(model, faithful=True):
        for posed in questions:
            groups = _groups(tokenizer, posed)
            whole = [groups[-1][0] + tail for _, tails in groups for tail in tails]
            if max(map(len, whole)) > context_length(model):
                raise UnfitError("A question and its answer don't fit into the model's context. Use a longer one.")
            if max(map(max, whole)) >= len(model.get_input_embeddings().weight):
                raise UnfitError("The model lacks some of the tokenizer's tokens. Load the one that came with it.")
            places = enumerate(trees.log_probabilities(groups))
            scores.append([dict(zip(candidates(posed.question, i), values, strict=True)) for i, values in places])
    return scores
