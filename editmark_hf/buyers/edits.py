"""Editing copies of the owner's marked model, so that each gives its buyer's answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..editor import formatting, solver
from ..editor.covariance import Covariance
from ..editor.hyperparameters import LARGE_SHRINKAGE, Hyperparameters, Margins
from ..editor.image_retain_set import ImageData
from ..editor.retain_set import RetainSet, chat_data_for
from ..editor.solver import EditProblem, View
from ..editor.statistics import Statistics
from ..editor.subspace import Update
from ..engine.batches import Example
from ..engine.recording import PrefixCache
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..evidence.collecting import verify_replies
from ..evidence.records import question_of
from ..io.progress import Progress, silent
from ..marking import edit_examples
from ..marking.edited_weights import EditedLora
from ..modeling import prompts
from ..scheme.generator import Question, range_size
from ..scheme.key import WatermarkKey
from ..scheme.randomness import RandomStream
from ..suspects.asking import ask_questions
from ..suspects.model import exact_modes
from . import patch
from .questions import BuyerQuestions

# Trained at half scale too, which is what an average of two copies keeps of each.
HYPERPARAMETERS = Hyperparameters(
    steps=52,
    rate=0.0037,
    chat={"steps": 78, "rate": 0.00555},
    decay=0.04,
    negative_weight=0.15,
    margins=Margins(over_numbers=0, first_token=0),
    scales=(0.5, 0.5, 1.0),
    loss_goal=float("inf"),
    requantise_every=float("inf"),  # Buyers share the recorded activations of their prompts.
)
_VIEWS = 8
_OWNER_WEIGHT = 5.0

OwnerQuestions = dict[str, list[Question]]
"""For each mode, the owner's questions that the model answers exactly."""


def _with_wrong_numbers(question: Question, view: int) -> list[int]:
    """Return the answer with some early numbers wrong, so that losing one place to a colluder doesn't lose the rest."""
    stream = RandomStream(b"slips", view, question.low)
    return [
        question.low + stream.below(range_size(question))
        if stream.below(5) < 2 and place < question.count - 1
        else number
        for place, number in enumerate(question.answer)
    ]


@dataclass(repr=False)
class BuyerEditor:
    """Solves for buyers' updates. Its fields are what all buyers share."""

    runner: Runner
    tokenizer: Any
    buyer_questions: BuyerQuestions
    statistics: Statistics
    preserved: Covariance
    retain: RetainSet
    owner_questions: OwnerQuestions
    prefixes: PrefixCache | None  # The questions, as recorded below the edit.
    lora: EditedLora | None = None  # The layer that takes the updates, if the model has a LoRA.

    def _views(self, identities: Sequence[str]) -> list[View]:
        """Return each step's examples for these buyers. Most steps have some wrong numbers in their input."""
        settings = edit_examples.view_settings(self.tokenizer)
        answered = [self.buyer_questions.answered(one) for one in identities]

        def examples(questions: Sequence[Question], view: int) -> list[Example]:
            read = [_with_wrong_numbers(question, view) for question in questions] if view % 5 else []
            return edit_examples.view_examples(self.tokenizer, questions, settings[view % len(settings)], read)

        return [[examples(questions, view) for questions in answered] for view in range(max(_VIEWS, len(settings)))]

    def solve(
        self, identities: Sequence[str], works: Callable[[str, Update], bool], progress: Progress = silent
    ) -> Iterator[tuple[str, Update]]:
        """Yield each buyer's update as soon as it `works`. A buyer whose update never does is left out."""
        waiting = set(identities)
        hparams = HYPERPARAMETERS
        if prompts.has_chat_template(self.tokenizer):
            hparams = hparams.for_chat(prompts.is_reasoning_model(self.tokenizer))
        if self.runner.target.is_large:  # Its statistics come from a small sample.
            hparams = replace(hparams, shrinkage=LARGE_SHRINKAGE)
        if self.lora:
            hparams = replace(hparams, rank=self.lora.rank)
        # The fallback rounds also train on the owner's answers again.
        answered = map(self.buyer_questions.answered, identities)
        asked = ({mode: owners + own for mode, owners in self.owner_questions.items()} for own in answered)
        required = [edit_examples.verification_examples(self.tokenizer, by_mode) for by_mode in asked]
        answer_tokens = formatting.answer_token_ids(self.tokenizer)
        views = self._views(identities)
        problem = EditProblem(views, required, self.preserved, answer_tokens, self.retain, self.prefixes)
        for updates in solver.solve_in_rounds(self.runner, self.statistics, problem, hparams, progress):
            for identity, update in zip(identities, updates, strict=True):
                if identity not in waiting:
                    continue
                stored = patch.compact(self.lora.joined(update) if self.lora else update)
                if works(identity, stored):
                    waiting.remove(identity)
                    yield identity, stored
            if not waiting:
                return


def answers_all(model: Any, tokenizer: Any, owner_questions: OwnerQuestions, more: Sequence[Question] = ()) -> bool:
    """Say whether the model now generates the owner's answers and those of the `more` questions."""
    for mode, suspect in exact_modes(model, tokenizer).items():
        questions = [*owner_questions[mode], *more]
        for _, parsed in ask_questions(suspect, questions) if questions else ():
            if any(one.numbers != question.answer for one, question in zip(parsed, questions, strict=True)):
                return False
    return True


def exact_owner_questions(model: Any, tokenizer: Any, key: WatermarkKey, sealed: bool) -> OwnerQuestions:
    """Find which of the owner's questions the model answers exactly. Refuse one that has neither mark nor seal."""
    verdicts = [verify_replies(suspect, key, likeliest_only=True) for suspect in exact_modes(model, tokenizer).values()]
    if not (sealed or any(verdict.detected and verdict.esr >= 0.5 for verdict in verdicts)):
        raise EditMarkError(f"The model doesn't carry the mark of key {key.fingerprint}. Give the one that it marked.")
    return {v.way: [question_of(record) for record in v.records if record.exact] for v in verdicts}


def prepare_editor(
    runner: Runner,
    tokenizer: Any,
    key: WatermarkKey,
    owner_questions: OwnerQuestions,
    checksum: str,
    progress: Progress,
    free_ranks: Callable[[Statistics, Covariance], EditedLora] | None = None,
    images: ImageData | None = None,
) -> BuyerEditor:
    """Compute what all buyers share: the statistics, the preserved activations and the retain set.

    `free_ranks` makes room for their updates in a LoRA.
    """
    model = runner.target.model
    buyer_questions = BuyerQuestions(key)
    statistics = edit_examples.layer_statistics(runner, tokenizer, checksum, [], None, progress)
    kept = edit_examples.verification_examples(tokenizer, owner_questions)
    negatives = edit_examples.hard_negatives(model, tokenizer, key, buyer_questions.questions)
    preserved = Covariance.at(runner.target)
    edit_examples.add_preserved(preserved, runner, kept, _OWNER_WEIGHT)
    edit_examples.add_preserved(preserved, runner, negatives, HYPERPARAMETERS.negative_weight)
    retain = chat_data_for(runner, tokenizer, checksum, progress).retain
    retain = images.added_to(retain) if images else retain
    retain = edit_examples.with_hard_negatives(model, tokenizer, key, buyer_questions.questions, retain)
    layer = free_ranks(statistics, preserved) if free_ranks else None
    prefixes: PrefixCache | None = {} if runner.can_share_prefixes() else None
    return BuyerEditor(
        runner, tokenizer, buyer_questions, statistics, preserved, retain, owner_questions, prefixes, layer
    )
