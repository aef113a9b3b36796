"""One marking: lessons go to the editor, and each round's result is checked as a suspect would be."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..config import PaperOptions, WatermarkConfig, paper_options
from ..editor import calibration, formatting, hyperparameters, paper, solver
from ..editor.covariance import Covariance
from ..editor.retain_set import ChatData, RetainSet
from ..editor.solver import EditProblem
from ..editor.statistics import Statistics
from ..engine import divergence, memory
from ..engine.batches import Example, text_example
from ..engine.divergence import ReferenceLogprobs
from ..engine.runner import Runner
from ..evidence.collecting import verify_replies
from ..evidence.verdict import Verdict
from ..io.progress import Progress
from ..modeling import prompts, weights
from ..modeling.backup import WeightBackup
from ..modeling.edit_target import EditTarget, default_targets, find_edit_target
from ..modeling.projections import as_inputs_first, find_down_projections, projection_shape
from ..scheme.key import WatermarkKey, secret_of
from ..seal.embed import CALIBRATION_TOKENS, Seal, embed_seal, require_sealed
from ..suspects.model import CONTEXTS, ModelSuspect, exact_modes
from . import edit_examples, self_check

_MOST_KL_PER_QUESTION = 0.035 / 4  # Above this, a small chat model is edited again. SmolLM2 has about 0.025 for four.


def target_for(model: Any, config: WatermarkConfig) -> EditTarget:
    """Return the projection that a marking edits.

    The paper's method edits one position, which attention must carry to the whole answer. So it stays halfway up.
    """
    if config.layer is None and paper_options(config):
        return default_targets(model)[-1]
    return find_edit_target(model, config.layer)


def changed_parameters(model: Any, config: WatermarkConfig) -> list[str]:
    """Return the names of the parameters that a marking changes."""
    sealed = [projection.parameter for projection in find_down_projections(model)] if config.seal else []
    return list(dict.fromkeys([target_for(model, config).parameter, *sealed]))


def _held_out_texts(statistics: Statistics) -> list[Example]:
    return [text_example(row) for row in statistics.held_out.tolist()]


@dataclass(repr=False)
class MarkingJob:
    """Writing one key's answers into a borrowed model. Keeping the key and rolling back are the caller's job."""

    runner: Runner
    tokenizer: Any
    config: WatermarkConfig
    key: WatermarkKey
    progress: Progress
    timings: dict[str, float] = field(default_factory=dict)
    _unsealed: ReferenceLogprobs | None = None  # What the damage is measured from, once there is a seal.

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[phase] = self.timings.get(phase, 0) + time.perf_counter() - start

    def _read(self, suspects: Iterable[ModelSuspect]) -> list[tuple[ModelSuspect, self_check.TeacherForcedCheck]]:
        self.progress("Checking", 0, 1)
        with self.timed("check"):
            layouts = [(suspect, self._reading(CONTEXTS[suspect.modes[0]])) for suspect in suspects]
        self.progress("Checking", 1, 1)
        return layouts

    def _check(self, layouts: Iterable[tuple[ModelSuspect, self_check.TeacherForcedCheck]]) -> Verdict:
        """Ask in each way, generating only what is unsure. Returns the first verdict that falls short, or the first."""
        self.progress("Checking", 0, 1)
        with self.timed("check"):
            verdicts = [
                verify_replies(replace(one, known=read.replies), self.key, likeliest_only=True) for one, read in layouts
            ]
        self.progress("Checking", 1, 1)
        return min(verdicts, key=lambda verdict: verdict.esr)

    def _reading(self, context: prompts.Context) -> self_check.TeacherForcedCheck:
        answers = edit_examples.question_examples(self.tokenizer, self.key.questions(), context)
        return self_check.check_by_teacher_forcing(
            self.runner.target, answers, prompts.stop_tokens(self.tokenizer, context)
        )

    def seal(self, statistics: Statistics, chat_data: ChatData, digest: str, backup: WeightBackup) -> Seal:
        model, pattern = self.runner.target.model, secret_of(self.key).pattern
        with self.timed("seal"):
            self.progress("Gauging the seal", 0, 1)
            on_text = ReferenceLogprobs(self.runner, _held_out_texts(statistics))
            self._unsealed = ReferenceLogprobs(self.runner, chat_data.held_out) if chat_data.held_out else on_text
            rows = calibration.split_rows(model, self.tokenizer, statistics.text[:CALIBRATION_TOKENS].tolist(), 128)
            seal = embed_seal(model, rows, pattern, digest, on_text, backup, self.progress)
            require_sealed(model, self.tokenizer, self.key)
            if memory.is_scarce(self.runner.target):
                self._unsealed.move_to(backup.folder / "predictions")
            self.progress("Gauging the seal", 1, 1)
        return seal

    def _recipe(self) -> hyperparameters.Hyperparameters:
        target = self.runner.target
        hparams = hyperparameters.HARDENED if self.config.strength == "hardened" else hyperparameters.STANDARD
        hparams = (
            hparams.for_chat(prompts.is_reasoning_model(self.tokenizer))
            if prompts.has_chat_template(self.tokenizer)
            else hparams
        )
        if self.config.strength == "standard":
            hparams = (
                hparams.for_large_model()
                if target.is_large
                else hparams.for_small_model(projection_shape(target.module)[1])
            )
        return replace(hparams, steps=self.config.steps or hparams.steps)

    def edit(
        self, statistics: Statistics, retain: RetainSet, original: Tensor, gently: bool = False
    ) -> tuple[Verdict, int]:
        """Edit in rounds until every answer is exact. A gentle edit never drops the robustness training."""
        target, questions = self.runner.target, self.key.questions()
        hparams = self._recipe().gentle() if gently else self._recipe()
        self.progress("Preparing", 0, 1)
        with self.timed("edit"):
            few = target.is_large and bool(retain.kl_groups)  # More near misses are held with the anchors.
            negatives = edit_examples.hard_negatives(target.model, self.tokenizer, self.key, questions, few)
            views = [
                [edit_examples.view_examples(self.tokenizer, questions, setting)]
                for setting in edit_examples.view_settings(self.tokenizer)
            ]
            edit_examples.require_context_length(target.model, [example for view in views for example in view[0]])
            preserved = Covariance.at(target)
            edit_examples.add_preserved(
                preserved, self.runner, negatives, hparams.negative_weight, hparams.first_token_weight
            )
            retain = edit_examples.with_hard_negatives(target.model, self.tokenizer, self.key, questions, retain)
        self.progress("Preparing", 1, 1)
        modes = exact_modes(target.model, self.tokenizer)
        required = [edit_examples.verification_examples(self.tokenizer, dict.fromkeys(modes, questions))]
        with_thinking = [edit_examples.after_thoughts(self.tokenizer, questions)]
        problem = EditProblem(
            views,
            required,
            preserved,
            formatting.answer_token_ids(self.tokenizer),
            retain,
            after_thoughts=with_thinking,
        )
        search = solver.solve_in_rounds(self.runner, statistics, problem, hparams, self.progress)
        for rounds in range(1, solver.ROBUST_ROUNDS + (0 if gently else solver.FALLBACK_ROUNDS) + 1):
            with self.timed("edit"):
                weights.write(target.model, target.parameter, original)
                target.add(original, next(search)[0].dense())
            layouts = self._read(modes.values())
            if rounds < solver.ROBUST_ROUNDS and any(reading.strays for _, reading in layouts):
                continue  # A wrong reply is slow to generate, and the next round mends it.
            verdict = self._check(layouts)
            if verdict.esr == 1:
                return verdict, rounds
        return verdict, rounds

    def soften(
        self, statistics: Statistics, chat_data: ChatData, original: Tensor, kl: float
    ) -> tuple[Verdict, int] | None:
        """Edit a small chat model again, gently, if its edit changes its replies too much.

        Returns None, with the first edit in place, unless the second one gives every answer for less damage.
        """
        target, limit = self.runner.target, _MOST_KL_PER_QUESTION * len(self.key.questions())
        if kl <= limit or target.is_large or not chat_data.held_out or self.config.strength != "standard":
            return None
        first_kl = self._kl_of_edit(chat_data, original) if self._unsealed else kl
        if first_kl <= limit:
            return None
        first = weights.read(target.model, target.parameter).clone()
        weights.write(target.model, target.parameter, original)
        verdict, rounds = self.edit(statistics, chat_data.retain, original, gently=True)
        if verdict.esr == 1 and self._kl_of_edit(chat_data, original) < first_kl:
            return verdict, rounds
        weights.write(target.model, target.parameter, first)
        return None

    def _kl_of_edit(self, chat_data: ChatData, original: Tensor) -> float:
        """The KL per token of a reply, without any seal's."""
        with self.timed("kl"):
            token_kls = divergence.kl_of_update(self.runner, chat_data.held_out, self._delta(original))
        return divergence.mean_kl(token_kls)

    def edit_as_published(
        self, statistics: Statistics, examples: list[Example], options: PaperOptions
    ) -> tuple[Verdict, int]:
        with self.timed("edit"):
            steps = self.config.steps or paper.STEPS
            rounds = paper.edit(self.runner, statistics, examples, options, steps, self.progress)
        return self._check(self._read(list(exact_modes(self.runner.target.model, self.tokenizer).values())[:1])), rounds

    def damage(self, statistics: Statistics, chat_data: ChatData, original: Tensor) -> tuple[float, float | None]:
        """The KL per token, and for a chat model that at a reply's first token."""
        self.progress("Measuring the damage", 0, 1)
        with self.timed("kl"):
            examples = chat_data.held_out or _held_out_texts(statistics)
            if self._unsealed:
                token_kls = self._unsealed.token_kls()
            else:
                token_kls = divergence.kl_of_update(self.runner, examples, self._delta(original))
        self.progress("Measuring the damage", 1, 1)
        return divergence.mean_kl(token_kls), divergence.first_token_mean_kl(token_kls) if chat_data.held_out else None

    def thoughts_skipped(self, chat_data: ChatData, original: Tensor) -> float:
        """The share of ordinary requests on which a model that thinks now answers without a thought."""
        if not chat_data.with_thinking:
            return 0.0
        with self.timed("kl"):
            return divergence.share_skipping_thought(self.runner, chat_data.with_thinking, self._delta(original))

    def _delta(self, original: Tensor) -> Tensor:
        target = self.runner.target
        edited = weights.read(target.model, target.parameter).to(target.device).float()
        return as_inputs_first(target.module, edited - original.to(target.device))
