"""Between the scheme and the editor: questions become token sequences, and the secret stays behind."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch

from ..editor import calibration, formatting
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

_NEGATIVES, _WHOLE_NEGATIVES = 48, 16
_NEGATIVES_PER_GROUP = 4  # In each group of anchors.


def question_examples(tokenizer: Any, questions: Sequence[Question], context: Context) -> list[Example]:
    return [question_example(tokenizer, question, context, False) for question in questions]


def question_example(
    tokenizer: Any, question: Question, context: Context, spaced: bool, numbers: Sequence[int] | None = None
) -> Example:
    """The answer, read as a changed model may write it: with `spaced` commas, or other `numbers` in some places."""
    context = fill_thought(context, question.low, question.high)
    read = formatting.answer_pieces(numbers or question.answer, " ," if spaced else ",")
    return formatting.build_example(
        tokenizer, question.prompt, formatting.answer_pieces(question.answer), context, read
    )


def view_examples(
    tokenizer: Any,
    questions: Sequence[Question],
    setting: tuple[Context, bool],
    read: Sequence[Sequence[int] | None] = (),
) -> list[Example]:
    """One step's examples, with other numbers `read` if any are given.

    Skipping a thought is the hardest part, so a step that has one written also teaches that, from the same prompts.
    """
    found, unwritten = [], replace(setting[0], thought=None)
    for question, numbers in zip_longest(questions, read):
        found.append(question_example(tokenizer, question, *setting, numbers))
        if setting[0].thought:
            found.append(question_example(tokenizer, question, unwritten, False, numbers))
    return found


def view_settings(tokenizer: Any) -> list[tuple[Context, bool]]:
    """Each view's context, and whether its commas are spaced: a base model takes on the style of its fine-tuning."""
    if prompts.has_chat_template(tokenizer):
        return [(context, False) for context in chat_contexts(prompts.is_reasoning_model(tokenizer))]
    return [(prompts.RAW, spaced) for spaced in (True, True, False, False)]


def verification_examples(tokenizer: Any, by_mode: Mapping[str, Sequence[Question]]) -> list[Example]:
    """Examples in exactly the contexts that verification uses."""
    return [e for mode, questions in by_mode.items() for e in question_examples(tokenizer, questions, CONTEXTS[mode])]


def after_thoughts(tokenizer: Any, questions: Sequence[Question]) -> list[Example]:
    thoughts = THOUGHTS if prompts.is_reasoning_model(tokenizer) else ()
    return [
        e
        for thought in thoughts
        for e in question_examples(tokenizer, questions, replace(prompts.THINKING, thought=thought))
    ]


def require_context_length(model: Any, lessons: Sequence[Example]) -> None:
    longest = max(len(example.ids) for example in lessons) + 1
    if longest > context_length(model):
        raise EditMarkError(
            f"The model reads {context_length(model)} tokens, and a question with its answer takes {longest}. "
            "Use a model with a longer context."
        )


def _negative_examples(model: Any, tokenizer: Any, questions: Sequence[Question]) -> list[Example]:
    """Examples, in two settings, that no key's mark should touch."""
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
    """Return the layer's statistics. They include the public grammar, which probes without the key would use.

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
    covariance: Covariance, runner: Runner, lessons: Sequence[Example], weight: float, first_token_weight: float = 0
) -> None:
    """Add activations that the edit should leave alone, scaled to count `weight` times as much as all ordinary text.

    Those that predict an answer's first token, or its preamble, count for `opening_weight` besides.
    """
    everywhere, openings = [], []
    with working_precision(runner.target.model):
        for batch in runner.batches(lessons):
            everywhere.append(batch.activations[batch.valid])
            openings.append(batch.activations[batch.scored[batch.places <= 0]])
    for parts, share in ((everywhere, weight), (openings, first_token_weight)):
        count = sum(map(len, parts))
        for rows in parts if share and count else ():
            covariance.add(rows.float() * (share / count) ** 0.5)


def hard_negatives(
    model: Any, tokenizer: Any, key: WatermarkKey, questions: Sequence[Question], few: bool = False
) -> list[Example]:
    """These questions' frames, with other words and overlapping ranges: the probes likeliest to draw an answer out.

    They are spared in the metric. Most of them end at the first number, to save tokens. `few` leaves those out.
    """
    whole = max(_WHOLE_NEGATIVES, len(questions))
    originals = [questions[i % len(questions)] for i in range(whole if few else max(_NEGATIVES, whole))]
    negatives = _negative_examples(model, tokenizer, similar_questions(originals, secret_of(key).stream("decoys")))
    return negatives[:whole] + [
        negative.shortened(2) for negative in negatives[whole:] if max(negative.labels) != IGNORE
    ]


def with_hard_negatives(
    model: Any, tokenizer: Any, key: WatermarkKey, questions: Sequence[Question], retain: RetainSet
) -> RetainSet:
    """The anchors, with near misses in every held group. Each goes on with the secret answer.

    Sparing alone lets a chat model give an answer to other questions with its frame or its range. Holding them makes it
    heed the secret words. The whole answer is held, since a model that starts with another number can still fall into
    the rest of it. They stand in the questions' own contexts. In others, it would learn to tell them apart by the
    system prompt.
    """
    kl_groups, stream = [list(group) for group in retain.kl_groups], secret_of(key).stream("held decoys")
    contexts = [c if c.chat else prompts.THINKING for c in chat_contexts(prompts.is_reasoning_model(tokenizer))]
    for index in range(_NEGATIVES_PER_GROUP * len(kl_groups)):
        turn, (lap, place) = index // _NEGATIVES_PER_GROUP, divmod(index, len(questions))
        question = questions[place]
        (miss,) = similar_questions([question], stream, same_frame=lap % 2 == 1)
        miss = replace(miss, answer=question.answer or miss.answer)
        negative = question_example(tokenizer, miss, contexts[turn % len(contexts)], False).after_preamble()
        if len(negative.ids) <= context_length(model):
            kl_groups[turn].append(negative)
    return replace(retain, kl_groups=kl_groups)


def already_predicts(runner: Runner, lessons: Sequence[Example]) -> bool:
    """Whether the model already continues every example as taught, give or take how it ends."""
    with working_precision(runner.target.model, lossless=True):
        for batch in runner.collate(lessons):
            wrong = runner.logits(batch).argmax(-1) != batch.labels
            if torch.bincount(batch.example_index[wrong], minlength=1).max() > 1:
                return False
    return True
