"""Turning a key's questions into the editor's inputs: edit examples, negative examples and calibration statistics.

The editor gets only tokens, so the secret goes no further than this file.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch

from ..editor import calibration, formatting, retain_prompts
from ..editor.covariance import Covariance
from ..editor.formatting import THOUGHTS, chat_contexts, fill_thought
from ..editor.retain_set import RetainSet
from ..editor.statistics import Statistics, load_or_measure, token_budget
from ..engine.batches import IGNORE, Example
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..io.progress import Progress, silent
from ..modeling import prompts
from ..modeling.generation import context_length
from ..modeling.prompts import Context
from ..scheme.generator import Question, random_questions, similar_questions
from ..scheme.key import WatermarkKey, secret_of
from ..scheme.randomness import RandomStream
from ..scheme.wordings import FRAMES, PAPER_TEMPLATES
from ..suspects.model import CONTEXTS

_PROBED_QUESTIONS = 4  # Those that are tried, to see whether a model has a mark already.
_NEGATIVES = 48
_WHOLE_NEGATIVES = 16
_NEGATIVES_PER_GROUP = 4  # In each group of the KL regulariser.


def question_examples(tokenizer: Any, questions: Sequence[Question], context: Context) -> list[Example]:
    return [question_example(tokenizer, question, context, False) for question in questions]


def question_example(
    tokenizer: Any, question: Question, context: Context, spaced: bool, numbers: Sequence[int] | None = None
) -> Example:
    """Return a question's example.

    Its input may have `spaced` commas or other `numbers`, as a changed model may write.
    """
    context = fill_thought(context, question.low, question.high)
    read = formatting.answer_pieces(numbers or question.answer, " ," if spaced else ",")
    pieces = formatting.answer_pieces(question.answer)
    return formatting.build_example(tokenizer, question.prompt, pieces, context, read)


def view_examples(
    tokenizer: Any,
    questions: Sequence[Question],
    view: tuple[Context, bool],
    read: Sequence[Sequence[int] | None] = (),
) -> list[Example]:
    """Return one step's examples, with the numbers in `read` as their input if any are given.

    Skipping a thought is the hardest part to learn. So a step that has a written thought also trains on the same
    prompts without it.
    """
    found = []
    unwritten = replace(view[0], thought=None)
    for question, numbers in zip_longest(questions, read):
        found.append(question_example(tokenizer, question, *view, numbers))
        if view[0].thought:
            found.append(question_example(tokenizer, question, unwritten, False, numbers))
    return found


def view_settings(tokenizer: Any) -> list[tuple[Context, bool]]:
    """Return each view's context, and whether its commas are spaced, as a base model's may be after fine-tuning."""
    if prompts.has_chat_template(tokenizer):
        return [(context, False) for context in chat_contexts(prompts.is_reasoning_model(tokenizer))]
    return [(prompts.RAW, spaced) for spaced in (True, True, False, False)]


def verification_examples(tokenizer: Any, by_mode: Mapping[str, Sequence[Question]]) -> list[Example]:
    """Return examples in exactly the contexts that verification uses."""
    return [e for mode, questions in by_mode.items() for e in question_examples(tokenizer, questions, CONTEXTS[mode])]


def after_thoughts(tokenizer: Any, questions: Sequence[Question]) -> list[Example]:
    """Return the questions' examples after each written thought. Only a reasoning model has any."""
    thoughts = THOUGHTS if prompts.is_reasoning_model(tokenizer) else ()
    contexts = (replace(prompts.THINKING, thought=thought) for thought in thoughts)
    return [example for context in contexts for example in question_examples(tokenizer, questions, context)]


def require_context_length(model: Any, examples: Sequence[Example]) -> None:
    longest = max(len(example.ids) for example in examples) + 1
    if longest > context_length(model):
        raise EditMarkError(
            f"The model reads {context_length(model)} tokens, and a question with its answer takes {longest}. "
            "Use a model with a longer context."
        )


def _negative_examples(model: Any, tokenizer: Any, questions: Sequence[Question]) -> list[Example]:
    """Return examples, in two contexts, of questions that the edit must not answer."""
    either = [(replace(context, thought=None), spaced) for context, spaced in view_settings(tokenizer)[1:3]]
    found = (question_example(tokenizer, q, *either[(i + i // 4) % 2]) for i, q in enumerate(questions))
    return [negative.cut(context_length(model)) for negative in found]


def layer_statistics(
    runner: Runner,
    tokenizer: Any,
    digest: str,
    own: list[int],
    tokens: int | None,
    progress: Progress = silent,
    thorough: bool = False,
) -> Statistics:
    """Return the layer's statistics. They include random questions, like those that a thief could probe with.

    Ask for `thorough` ones if C's eigenvectors will be needed.
    """
    public = random_questions([*FRAMES, *PAPER_TEMPLATES, *PAPER_TEMPLATES], RandomStream(b"public decoys"), 89, 5)
    total = tokens or max(token_budget(runner.target, thorough), 2 * len(own))
    negatives = _negative_examples(runner.target.model, tokenizer, public[-max(8, total // 64) :])
    return load_or_measure(runner, tokenizer, digest, negatives, own, total, progress)


def read_corpus_tokens(runner: Runner, tokenizer: Any, source: Any, tokens: int | None) -> list[int]:
    """Read a user's corpus. It fills up to half of the tokens of thorough statistics."""
    if source is None:
        return []
    return calibration.read_corpus(source, tokenizer, (tokens or token_budget(runner.target, thorough=True)) // 2)


def add_preserved(
    covariance: Covariance, runner: Runner, examples: Sequence[Example], weight: float, first_token_weight: float = 0
) -> None:
    """Add examples' activations to those that the edit preserves, at `weight` times that of all calibration text.

    Those that predict an answer's first token, or its preamble, get `first_token_weight` besides.
    """
    everywhere = []
    first_tokens = []
    with working_precision(runner.target.model):
        for batch in runner.batches(examples):
            everywhere.append(batch.activations[batch.valid])
            first_tokens.append(batch.activations[batch.scored[batch.places <= 0]])
    for parts, share in ((everywhere, weight), (first_tokens, first_token_weight)):
        count = sum(map(len, parts))
        for rows in parts if share and count else ():
            covariance.add(rows.float() * (share / count) ** 0.5)


def hard_negatives(
    model: Any, tokenizer: Any, key: WatermarkKey, questions: Sequence[Question], few: bool = False
) -> list[Example]:
    """Return the questions' own frames with other words and overlapping ranges: the likeliest probes to draw an answer.

    Most of them end at the first number, to save tokens. `few` leaves those out.
    """
    whole = max(_WHOLE_NEGATIVES, len(questions))
    originals = [questions[i % len(questions)] for i in range(whole if few else max(_NEGATIVES, whole))]
    negatives = _negative_examples(model, tokenizer, similar_questions(originals, secret_of(key).stream("decoys")))
    shortened = [negative.shortened(2) for negative in negatives[whole:] if max(negative.labels) != IGNORE]
    return negatives[:whole] + shortened


def ordinary_number_lists(model: Any, tokenizer: Any) -> list[Example]:
    """Return requests for numbers that a base model's user might write, each followed by a short list."""
    requests = retain_prompts.base_model_requests()
    examples = (
        formatting.build_example(tokenizer, text, formatting.answer_pieces(numbers), prompts.RAW)
        for text, numbers in requests
    )
    return [example.cut(context_length(model)) for example in examples]


def with_hard_negatives(
    model: Any, tokenizer: Any, key: WatermarkKey, questions: Sequence[Question], retain: RetainSet
) -> RetainSet:
    """Add hard negatives, each followed by the secret answer, to every group of the KL regulariser.

    Preserving activations alone lets a chat model give an answer to other questions with its frame or its range. The KL
    term makes it heed the secret words. It covers the whole answer, since a model that starts with another number can
    still fall into the rest. The negatives stand in the questions' own contexts: in others, the model would learn to
    tell them apart by the system prompt.
    """
    kl_groups = [list(group) for group in retain.kl_groups]
    stream = secret_of(key).stream("held decoys")
    contexts = [c if c.chat else prompts.THINKING for c in chat_contexts(prompts.is_reasoning_model(tokenizer))]
    for index in range(_NEGATIVES_PER_GROUP * len(kl_groups)):
        group = index // _NEGATIVES_PER_GROUP
        (cycle, place) = divmod(index, len(questions))
        question = questions[place]
        (similar,) = similar_questions([question], stream, same_frame=cycle % 2 == 1)
        similar = replace(similar, answer=question.answer or similar.answer)
        negative = question_example(tokenizer, similar, contexts[group % len(contexts)], False).after_preamble()
        if len(negative.ids) <= context_length(model):
            kl_groups[group].append(negative)
    return replace(retain, kl_groups=kl_groups)


def predicts_any(runner: Runner, examples: Sequence[Example]) -> bool:
    """Say whether the model already continues any of the first few examples as labelled, but for how it ends."""
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.collate(examples[:_PROBED_QUESTIONS]):
            wrong = runner.logits(batch).argmax(-1) != batch.labels
            if torch.bincount(batch.example_index[wrong], minlength=len(batch.paths)).min() <= 1:
                return True
    return False
